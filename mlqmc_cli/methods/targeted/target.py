"""What the method asks of a derived output that has samples of its own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Counts
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.planner import Decision, Planner
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

# A level is added while the bias is above this share of the tolerance. Above the next, a run ends.
MOST_BIAS, HOPELESS_BIAS = 0.5, 0.9


def entries_of(level: LevelStatistics, output: str, member: int = 0) -> Floats:
    """(sample, entry). Failed samples are NaN."""
    parts = []
    for chunk in level.chunks():
        assert chunk.layout is not None
        parts.append(chunk.values[member][:, chunk.layout.columns[output]])
    return np.concatenate(parts)


def values_of(level: LevelStatistics, output: str, member: int = 0) -> Floats:
    """The same for a scalar output, by sample."""
    return entries_of(level, output, member)[:, 0]


@dataclass(frozen=True)
class Finding:
    """By column of the one output."""

    estimate: Floats
    variance: Floats
    quantile: Floats
    bias: Floats
    spread: Floats  # of one sample of plain Monte Carlo


@dataclass(frozen=True)
class State:
    """What a target's samples show. Each kind of target adds what it plans from."""

    is_active: bool = False  # if not, the ladder's own samples answer, as for any other output
    finding: Finding | None = None  # None while there is no better one than the ladder's
    details: dict[str, Any] = field(default_factory=dict)  # for the summary


class Target(ABC):
    summary_key: str

    def __init__(self, derived: Derived, planner: Planner) -> None:
        self.derived, self.name = derived, derived.name
        self.planner, self.setting = planner, planner.setting

    @abstractmethod
    def assess(self, statistics: RunStatistics) -> State: ...

    @abstractmethod
    def decide(self, state: Any, assessment: Assessment) -> Decision | None:
        """A round's counts need name only the groups that change. None if it needs nothing."""

    def _ask(self, counts: Counts, reason: str, assessment: Assessment) -> Decision:
        """The round with these counts, or the end of the run if the budget does not cover it."""
        statistics = assessment.statistics
        if self.planner.price_of(statistics.counts | counts, statistics) > statistics.allowance:
            return self.planner.out_of_budget(assessment)
        return Decision(counts, reason=f"{reason} ({self.name})")

    def forecast(self, state: Any, assessment: Assessment) -> Decision | None:
        """The counts that it is expected to end with, as far as they can be told."""
        return self.decide(state, assessment)
