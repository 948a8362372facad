"""What the coordinator asks a worker to do with its evaluator."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from mlqmc_cli.execute.wire import Packed

if TYPE_CHECKING:
    from mlqmc_cli.core.groups import SampleRange
    from mlqmc_cli.execute.evaluator import Evaluator
    from mlqmc_cli.execute.messages import Evaluated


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
