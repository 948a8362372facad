"""What passes between the coordinator and its workers, and the interface of a pool of them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from mlqmc_cli.chunk import Chunk, Failure, Window
    from mlqmc_cli.errors import MlqmcError
    from mlqmc_cli.execute.evaluator import Evaluator
    from mlqmc_cli.model.simulation import ModelSpec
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


class Task(Protocol):
    def perform(self, evaluator: Evaluator) -> Any: ...


@dataclass(frozen=True)
class Batch:
    window: Window

    def perform(self, evaluator: Evaluator) -> Evaluated:
        return evaluator.evaluate(self.window)


@dataclass
class Evaluated:
    chunks: list[Chunk] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    began: float = 0.0
    seconds: float = 0.0  # in the points and the model
    cold: bool = False


@dataclass(frozen=True)
class Lost:
    """The worker died or hung; `suspects` were in the model at the time, if that is known."""

    kind: str
    message: str
    suspects: tuple[int, int] | None = None


@dataclass(frozen=True)
class Fatal:
    """The worker cannot go on, whatever the sample."""

    error: MlqmcError


@dataclass(frozen=True)
class Reply:
    worker: int
    task: Any
    outcome: Any


class Pool(Protocol):
    @property
    def capacity(self) -> int:
        """How many workers there are, or may be."""

    @property
    def evaluates_inline(self) -> bool:
        """Whether `submit` does the work itself, in this process."""

    @property
    def idle(self) -> int: ...

    @property
    def busy(self) -> int: ...

    def submit(self, task: Task) -> None:
        """To an idle worker."""

    def collect(self, patience: float) -> list[Reply]:
        """Waits up to `patience` seconds for a reply."""

    def expect(self, seconds: float) -> None:
        """This much work is waiting: start the workers that it is worth."""

    def close(self) -> None: ...
