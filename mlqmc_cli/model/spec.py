"""The study's [model] table, in a form that travels to workers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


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

    command: list[str] | None = None
    template: str | None = None
    input_file: str | None = None
    output_file: str | None = None
    output_pattern: str | None = None
    files: list[str] | None = None

    url: str | None = None
    name: str | None = None
    config: dict[str, Any] | list[dict[str, Any]] | None = None
    retries: int | None = None

    # From the rest of the study, for a program.
    workspace: Path | None = None
    timeout: float | None = None
    cores: tuple[int, ...] = (1,)  # by level; the last entry holds beyond
