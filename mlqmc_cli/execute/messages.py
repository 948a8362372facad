"""The job that a worker starts with, and the replies that it sends."""

from __future__ import annotations

import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mlqmc_cli.core.groups import Role
from mlqmc_cli.errors import MlqmcError, error_with_code

if TYPE_CHECKING:
    from mlqmc_cli.core.chunk import Chunk, Failure
    from mlqmc_cli.core.groups import Group, SampleRange
    from mlqmc_cli.model.spec import ModelSpec
    from mlqmc_cli.points.spec import PointSpec


@dataclass(frozen=True)
class Job:
    """All that a worker needs to turn addresses into samples."""

    model: ModelSpec
    points: PointSpec
    keep_samples: bool = True
    keep_inputs: bool = False
    retries: int = 0
    skip_failed: bool = False
    timeout: float | None = None
    import_path: tuple[str, ...] = ()
    working_folder: str | None = None
    source_hashes: Mapping[str, str] = field(default_factory=dict)  # as the coordinator found them
    environment: Mapping[str, str] = field(default_factory=dict)
    pool: str | None = None

    def skips(self, group: Group) -> bool:
        """Whether a sample that fails is left out."""
        return self.skip_failed or group.may_fail

    def keeps_values(self, group: Group) -> bool:
        """Or only their moments. A trial is judged sample by sample."""
        return self.keep_samples or group.role is Role.TRIAL


@dataclass
class Evaluated:
    chunks: list[Chunk] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    began: float = 0.0
    seconds: float = 0.0  # in the points and the model
    cold: bool = False
    unfinished: SampleRange | None = None
    timing_run: tuple[int, float] | None = None  # samples and seconds of a probe's timing run
    fatal: Fatal | None = None  # what ended the batch, after these chunks


@dataclass(frozen=True)
class Ready:
    max_level: int | None
    fixed_batch_sizes: bool = False
    host: str = field(default_factory=socket.gethostname)


@dataclass(frozen=True)
class Lost:
    """The worker died or hung; `suspects` were in the model at the time, if that is known."""

    kind: str
    message: str
    suspects: tuple[int, int] | None = None
    final: bool = False  # MPI ranks are stuck in the model, and cannot be replaced


@dataclass(frozen=True)
class Fatal:
    """The worker cannot go on, whatever the sample."""

    error: MlqmcError

    @classmethod
    def of(cls, error: MlqmcError, place: str = "") -> Fatal:
        """As a plain error, since subclasses do not survive pickling."""
        return cls(error_with_code(f"{place}{error}", error.exit_code))


@dataclass(frozen=True)
class Reply:
    worker: int
    task: Any
    outcome: Any
