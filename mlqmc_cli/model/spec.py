"""The study's [model] table, in a form that travels to workers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlqmc_cli.errors import InputError


class ModelKeyError(InputError):
    """A key of [model] is wrong; the caller knows which file and line it came from."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(f"model.{key}: {reason}")
        self.key, self.reason = f"model.{key}", reason


@dataclass(frozen=True)
class ModelSpec:
    entry: str | None
    folder: Path
    parameters: Mapping[str, Any] = field(default_factory=dict)
    dimension: int | list[int] | None = None
    inputs: Any = None
    cost: list[float] | None = None
    vectorized: bool | None = None
    max_level: int | None = None
    batch_size: int | None = None
    files: list[str] | None = None
    repeatable: bool = True

    command: list[str] | None = None
    template: list[str] | None = None
    input_file: str | None = None
    output_file: str | None = None
    output_pattern: str | None = None
    decimal_mark: str | None = None
    accept_exit_codes: list[int] | None = None
    failure_pattern: str | None = None

    url: str | None = None
    name: str | None = None
    config: dict[str, Any] | list[dict[str, Any]] | None = None
    retries: int | None = None

    # From the rest of the study, for a program.
    workspace: Path | None = None
    timeout: float | None = None
    cores: tuple[int, ...] = (1,)  # by level; the last entry holds beyond

    def existing(self, key: str, name: str) -> Path:
        """The file that `key` names; for `files`, a folder will do."""
        path = self.folder / Path(name).expanduser()
        if not (path.is_file() or (key == "files" and path.is_dir())):
            raise ModelKeyError(key, f"there is no file {path}. Paths start at the study's folder")
        return path
