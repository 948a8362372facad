"""A planner asks for counts per group, given an assessment. It keeps no state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.core.groups import Counts, Group, Role, by_level, is_ladder, telescoping
from mlqmc_cli.core.resolutions import Resolution, plain_level
from mlqmc_cli.core.summary import Status
from mlqmc_cli.core.wording import error_name, number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.levels import RunStatistics

Points = dict[int, float]  # points per replication, by level, for the telescoping sum


@dataclass(frozen=True)
class Decision:
    """Either the counts to reach next, or how the run ends."""

    counts: Counts | None = None
    status: Status = "running"
    reason: str = ""
    cost_to_go: float | None = None
    is_forecast: bool = False  # whether that is for the rest of the run, and not just this round
    notice: str = ""  # a change of method, which the user is told of and the summary keeps

    @property
    def points(self) -> Points:
        return by_level(self.counts or {})

    def including(self, counts: Counts) -> "Decision":
        """With at least these counts in its round, if it has one."""
        if not (own := self.counts):
            return self
        return replace(self, counts=own | {g: max(n, own.get(g, 0)) for g, n in counts.items()})


def next_round(points: Points, reason: str, cost_to_go: float | None = None) -> Decision:
    return Decision(telescoping(points), reason=reason, cost_to_go=cost_to_go)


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
    is_firm: bool = True  # False: the run may well cost many times more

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
    takes_trials = False  # only guarded errors count what a trial shows

    def __init__(self, setting: Setting) -> None:
        self.setting, self.goal, self.allowed = setting, setting.goal, setting.allowed

    @abstractmethod
    def start(self, stored: Mapping[int, float]) -> Counts:
        """The first round, given the points that an earlier run left on its levels."""

    def resume(self, stored: Counts) -> Counts:
        """The same, given the counts of all its groups.

        An unfinished trial is left out. It is asked for again if it is still needed.
        """
        counts = self.resume_terms({g: n for g, n in stored.items() if g.is_sampled})
        in_use = {member for group in counts for member in group} if self.takes_trials else ()
        return counts | {
            group: count
            for group, count in stored.items()
            if group.design
            and group.role is Role.TRIAL
            and group.resolution in in_use
            and round(count * self.setting.replications) == group.design.size
        }

    def resume_terms(self, stored: Counts) -> Counts:
        return self.start(by_level(stored))

    @abstractmethod
    def decide(self, assessment: Assessment) -> Decision: ...

    @abstractmethod
    def forecast(self, assessment: Assessment) -> Forecast: ...

    def forecast_without_samples(self) -> Forecast | None:
        return None

    def likely_next(self, asked: Counts, forecast: Callable[[], Forecast | None]) -> list[Counts]:
        """Counts that later rounds are likely to reach, the likeliest first, for idle workers.

        They only extend the groups of the round in hand: forecasts of new groups are often wrong,
        and the points of a table are chosen by the round that adds it.
        """
        streams = {g: n for g, n in asked.items() if g.is_sampled}
        found = forecast() if streams else None
        # A forecast from before these groups began, as the emulator's is, says nothing of them.
        expected = (
            found.counts
            if found and len(found.counts.keys() & streams) > len(streams) // 2
            else None
        )
        down, most = self.allowed.down, tuning.CAUTIOUS_GROWTH
        foreseen: Counts = {
            group: down(most * n if expected is None else min(most * n, expected.get(group, 0)))
            for group, n in streams.items()
        }
        # Forecasts seldom foresee a doubling, and the fewest samples are often doubled twice.
        terms = {group: n for group, n in streams.items() if not group.serves}
        fewest = tuning.FEWEST_OF_DEAREST / self.setting.replications
        doubled: Counts = {group: down(2 * n) for group, n in terms.items()}
        return [foreseen, doubled, {g: down(4 * n) for g, n in terms.items() if n <= fewest}]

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

    def cost_and_runs(self, counts: Counts) -> tuple[float, int]:
        """Of these counts from nothing. The cost is 0 unless it is declared."""
        replications = self.setting.replications
        samples = {g: round(n * replications) for g, n in counts.items() if not g.is_reused}
        cost = self.setting.cost or (lambda group: 0.0)
        runs = sum(count * len(group) for group, count in samples.items())
        return sum(count * cost(group) for group, count in samples.items()), runs

    def price(self, points: Points, statistics: RunStatistics) -> float:
        """The cost of the samples that `points` adds."""
        have = statistics.points
        return self.setting.replications * sum(
            self.allowed.new_points(have.get(level, 0), count) * self.sample_cost(level, statistics)
            for level, count in points.items()
        )

    def cost_of(self, group: Group, statistics: RunStatistics) -> float:
        """Of one sample of any group that this planner may ask for."""
        if self.setting.cost:
            return self.setting.cost(group)
        for level in statistics.levels + statistics.auxiliary:
            if tuple(level.group) == tuple(group):
                return level.cost
        terms = statistics.levels + statistics.auxiliary
        alone = {level.group.resolution: level.fine_cost for level in terms}
        if set(group) <= set(alone):
            return sum(alone[member] for member in group)
        if not statistics.is_ladder:
            return max(level.cost for level in statistics.levels)
        return self.sample_cost(max(group.level, statistics.levels[0].level), statistics)

    def price_of(self, counts: Counts, statistics: RunStatistics) -> float:
        """`price`, for any groups."""
        if is_ladder(counts) and statistics.is_ladder:
            return self.price(by_level(counts), statistics)
        have = statistics.counts
        return self.setting.replications * sum(
            self.allowed.new_points(have.get(group, 0), count) * self.cost_of(group, statistics)
            for group, count in counts.items()
        )

    def if_affordable(
        self, more: Mapping[Group, float], reason: str, statistics: RunStatistics
    ) -> Decision | None:
        """A round that changes only these counts. None if it adds nothing or exceeds the budget."""
        price = self.price_of(counts := {**statistics.counts, **more}, statistics)
        is_affordable = 0 < price <= statistics.allowance
        return Decision(counts, reason=reason, cost_to_go=price) if is_affordable else None

    def cheapest_group(self, statistics: RunStatistics) -> Group:
        """Where a rare event costs least to find."""
        return statistics.levels[0].group

    def beyond_failures(self, statistics: RunStatistics) -> Resolution:
        """A resolution that may solve the points at which samples failed."""
        failing = max(level.level for level in statistics.levels if level.count < level.samples)
        return min(failing + self.setting.step, statistics.levels[-1].level)

    def avoid_failures(
        self, failing: Group, finer: Resolution, statistics: RunStatistics
    ) -> Decision:
        """What to do about a region of the inputs that `finer` solves and `failing` does not."""
        kept = [level for level in statistics.levels if level.level >= plain_level(finer)]
        if self.setting.drop_coarse and kept and kept[0].count == kept[0].samples:
            points = {level.level: level.points for level in kept}
            return next_round(points, f"starting at level {finer}, since coarser ones fail")
        return cheap_model_fails(
            f"Level {failing[-1]}", f"level {finer}", f"Set levels.coarsest above {failing.level}"
        )

    def exhausted(self, assessment: Assessment) -> Decision:
        """How a run ends that can have no more samples."""
        has_points = max(assessment.statistics.counts.values()) < self.allowed.most
        if has_points and assessment.statistics.allowance < math.inf:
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


def cheap_model_fails(cheap: str, finer: str, remedy: str) -> Decision:
    return unconverged(
        f"{cheap} fails in a region of the inputs where {finer} does not, so the skipped samples "
        f"bias the estimate. {remedy}, or make it return a rough value there. "
        "`mlqmc report failures` lists the inputs."
    )


def near_zero(assessment: Assessment, criterion: int) -> Decision:
    criteria = assessment.criteria
    return unconverged(
        f"The mean of {criteria.label(criterion)} cannot be told from zero "
        f"({number(criteria.size(assessment.estimate)[criterion])} with "
        f"{number(criteria.size(assessment.error)[criterion], 2)} as its "
        f"{error_name(assessment.goal.confidence)}), so a relative tolerance cannot "
        "be met. Add tolerance.absolute."
    )


CONVERGED = Decision(status="converged", reason="The tolerance is met.")
