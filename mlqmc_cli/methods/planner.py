"""A planner asks for counts per group, given an assessment. It keeps no state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.core.groups import Counts, Group, by_level, is_ladder, telescoping
from mlqmc_cli.core.summary import Status
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.levels import RunStatistics

Points = dict[int, float]  # points per replication, by level, for the telescoping sum


@dataclass(frozen=True)
class Decision:
    """Either the counts to reach next, or how the run ends."""

    counts: Counts | None = None
    status: Status = "running"
    reason: str = ""
    cost_to_go: float | None = None

    @property
    def points(self) -> Points:
        return by_level(self.counts or {})


def next_round(points: Points, reason: str, cost_to_go: float | None = None) -> Decision:
    return Decision(telescoping(points), reason=reason, cost_to_go=cost_to_go)


def keeping(counts: Counts, decision: Decision) -> Decision:
    """With these groups too in its round, if it has one. New extreme inputs replace old ones."""
    if not decision.counts:
        return decision
    has_new = any(group.is_extreme for group in decision.counts)
    kept = {group: n for group, n in counts.items() if not (has_new and group.is_extreme)}
    return replace(decision, counts=decision.counts | kept)


@dataclass(frozen=True)
class Forecast:
    """The counts that a run is expected to end with."""

    points: Points
    optimal: dict[int, float]
    theta: float | None = None
    note: str = ""
    # In place of `points` and `optimal`, if the groups are not those of a telescoping sum.
    groups: Counts | None = None
    optimal_groups: Mapping[Group, float] | None = None

    @classmethod
    def of_groups(cls, counts: Counts, note: str = "") -> "Forecast":
        return cls({}, {}, note=note, groups=counts)

    @property
    def counts(self) -> Counts:
        return self.groups or telescoping(self.points)

    @property
    def unrounded(self) -> dict[Group, float]:
        if self.groups:
            return dict(self.optimal_groups or self.groups)
        return {group: self.optimal[group.level] for group in self.counts}


class Planner(ABC):
    adapts = True  # False: the counts are set beforehand

    def __init__(self, setting: Setting) -> None:
        self.setting, self.goal, self.allowed = setting, setting.goal, setting.allowed

    @abstractmethod
    def start(self, stored: Mapping[int, float]) -> Counts:
        """The first round, given the points that an earlier run left on its levels."""

    def resume(self, stored: Counts) -> Counts:
        """The same, given the counts of all its groups."""
        return self.start(by_level(stored))

    @abstractmethod
    def decide(self, assessment: Assessment) -> Decision: ...

    @abstractmethod
    def forecast(self, assessment: Assessment) -> Forecast: ...

    def forecast_without_samples(self) -> Forecast | None:
        return None

    def first_levels(self, stored: Mapping[int, float], corrections: int) -> list[int]:
        setting, ladder = self.setting, self.setting.ladder
        fewest = ladder if setting.exact_levels else ladder[: corrections * setting.pooled + 1]
        levels = [level for level in ladder if level <= max([*fewest, *stored])]
        first = min(min(stored), levels[-1]) if stored and setting.drop_coarse else 0
        return [level for level in levels if level >= first]

    def sample_cost(self, level: int, statistics: RunStatistics) -> float:
        """Of one sample on a level in use, or on a finer one."""
        finest, step = statistics.levels[-1], self.setting.step
        if level <= finest.level:
            return next(each.cost for each in statistics.levels if each.level >= level)
        if self.setting.cost:
            return self.setting.cost(Group.of(level, level - step))
        gamma = self.setting.rates.gamma
        if gamma is None:
            previous = statistics.levels[max(len(statistics.levels) - 2, 0)]
            gamma = max(np.log2(finest.fine_cost / previous.fine_cost), 0.5) / step
        fine_cost = finest.fine_cost * 2 ** (gamma * (level - finest.level))
        return float(fine_cost * (1 + 2 ** -(gamma * step)))

    def price(self, points: Points, statistics: RunStatistics) -> float:
        """The cost of the samples that `points` adds."""
        have = statistics.points
        return self.setting.replications * sum(
            self.allowed.new_points(have.get(level, 0), count) * self.sample_cost(level, statistics)
            for level, count in points.items()
        )

    def cost_of(self, group: Group, statistics: RunStatistics) -> float:
        """Of one sample of any group that this planner may ask for."""
        if group.is_extreme:
            return sum(level.fine_cost for level in statistics.levels if level.level in group)
        return self.sample_cost(group.level, statistics)

    def price_of(self, counts: Counts, statistics: RunStatistics) -> float:
        """`price`, for any groups."""
        if is_ladder(counts) and statistics.is_ladder:
            return self.price(by_level(counts), statistics)
        have = statistics.counts
        return self.setting.replications * sum(
            self.allowed.new_points(have.get(group, 0), count) * self.cost_of(group, statistics)
            for group, count in counts.items()
        )

    def exhausted(self, assessment: Assessment) -> Decision:
        """How a run ends that can have no more samples."""
        if assessment.statistics.allowance < math.inf:
            return self.out_of_budget(assessment)
        return self.out_of_points(assessment)

    def out_of_budget(self, assessment: Assessment) -> Decision:
        if not self.goal.has_tolerance:
            return Decision(status="complete", reason="The budget is spent.")
        return unconverged(
            f"The budget ran out while {assessment.shortfall()}. Raise [budget] or loosen the "
            "tolerance, and run again: every sample is reused."
        )

    def out_of_points(self, assessment: Assessment) -> Decision:
        if not self.goal.has_tolerance:
            return Decision(status="complete", reason="The point set has no more points.")
        advice = "" if self.allowed.most >= 2**32 else 'use sampler.kind = "sobol", '
        advice += "" if self.setting.iid else "raise sampler.replications, "
        return unconverged(
            f"The tolerance needs more than the {self.allowed.most:,} points that this point set "
            f"has: {assessment.shortfall()}. To go on, {advice}{'or ' if advice else ''}"
            "loosen the tolerance."
        )

    def out_of_levels(self, assessment: Assessment, criterion: int) -> Decision:
        last, criteria = self.setting.ladder[-1], assessment.criteria
        bias = criteria.size(assessment.bias)[criterion]
        finding = (
            "one level cannot show the bias"
            if np.isnan(bias)
            else f"the bias of {criteria.label(criterion)} is about {number(bias)}, too much for "
            f"a tolerance of {number(assessment.error_scale[criterion])}"
        )
        setting, remedy = self.setting, self.setting.beyond_last
        if unused := setting.last - last:
            remedy = (
                f"Set levels.coarsest = {setting.coarsest + unused}, so that steps of "
                f"{setting.step} levels end on level {setting.last}"
            )
        return unconverged(
            f"The levels ran out at level {last}: {finding}. {remedy}, loosen "
            f"the tolerance, or set levels.finest = {last} to aim at that level's mean."
        )


def unconverged(reason: str) -> Decision:
    return Decision(status="unconverged", reason=reason)


def near_zero(assessment: Assessment, criterion: int) -> Decision:
    criteria = assessment.criteria
    return unconverged(
        f"The mean of {criteria.label(criterion)} cannot be told from zero "
        f"({number(criteria.size(assessment.estimate)[criterion])} with an error of "
        f"{number(criteria.size(assessment.error)[criterion])}), so a relative tolerance cannot "
        "be met. Add tolerance.absolute."
    )


CONVERGED = Decision(status="converged", reason="The tolerance is met.")
