"""What passes between the coordinator and its workers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from mlqmc_cli.errors import MlqmcError, error_with_code
from mlqmc_cli.execute.wire import Packed

if TYPE_CHECKING:
    from mlqmc_cli.core.chunk import Chunk, Failure
    from mlqmc_cli.core.groups import Group, SampleRange
    from mlqmc_cli.execute.evaluator import Evaluator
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
        """Whether a sample that fails is left out. No answer waits for an extreme input."""
        return self.skip_failed or group.is_extreme


class Task(Protocol):
    def perform(self, evaluator: Evaluator) -> Any: ...


@dataclass(frozen=True)
class Batch:
    span: SampleRange
    # Samples that prove slower than expected must not keep finished ones from the disk.
    most_seconds: float = math.inf

    def perform(self, evaluator: Evaluator) -> Evaluated:
        return evaluator.evaluate(self.span, self.most_seconds)


@dataclass(frozen=True)
class Probe:
    """One sample that every pool evaluates, to compare their speeds and their results."""

    span: SampleRange

    def perform(self, evaluator: Evaluator) -> Evaluated:
        return evaluator.probe(self.span)


@dataclass(frozen=True)
class Relayed:
    """A task whose outcome an MPI rank only passes on. The rank then need not load NumPy."""

    task: Task

    def perform(self, evaluator: Evaluator) -> Packed:
        return Packed.of(self.task.perform(evaluator))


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
