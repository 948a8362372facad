"""The ways to finish a run on a ladder: with its present levels, or with some more."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.counts import HALF_A_POINT
from mlqmc_cli.methods.allocation import Allocator, Option, Plan
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.guarded import GuardedAssessment
from mlqmc_cli.methods.planner import Decision, Planner, Points, next_round
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.terms import Term
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics


def warmup_points(planner: Planner, cost_beside_coarsest: float) -> int:
    """About the same cost on each level, so that an expensive one gets only a few samples."""
    setting = planner.setting
    samples = max(
        2 ** math.ceil(math.log2(max(tuning.WARMUP_SAMPLES / cost_beside_coarsest, 1))),
        tuning.FEWEST_SAMPLES,
    )
    wanted = setting.warmup or min(samples, tuning.WARMUP_SAMPLES) / setting.replications
    return min(planner.allowed.up(wanted), planner.allowed.most)


def points_for_fewest(setting: Setting) -> float:
    """The points per replication that give the fewest samples that any level may have."""
    points = tuning.FEWEST_OF_DEAREST / setting.replications
    can_halve = points <= HALF_A_POINT and setting.replications % 2 == 0
    return HALF_A_POINT if can_halve else setting.allowed.up(points)


def points_of_dearest(setting: Setting) -> float:
    """What a dear finest level may start with. Infinite where it takes its whole warm-up."""
    is_for_means = not (setting.derived or setting.axis_ends)
    if not (setting.fits and is_for_means) or setting.warmup or setting.bayesian:
        return math.inf
    return points_for_fewest(setting)


def is_predicted(level: LevelStatistics, assessment: Assessment) -> bool:
    """Whether control variates give this correction point by point, in every output that counts."""
    left, whole = (
        each.variance[assessment.criteria.columns] for each in (level.term, level.correction)
    )
    return bool(level.coarse and level.controlled and (left <= tuning.PREDICTED * whole).all())


def shows_rate(setting: Setting, statistics: RunStatistics) -> bool:
    """Whether the corrections are enough to test a rate, or none is needed."""
    if setting.estimator == "plain" or setting.rates.alpha or setting.exact_levels:
        return True
    return len(statistics.corrections) >= tuning.FEWEST_CORRECTIONS * setting.pooled


def with_next_level(planner: Planner, statistics: RunStatistics) -> Points:
    """The present points, and a warm-up on one more level."""
    level = statistics.levels[-1].level + planner.setting.step
    cost = planner.sample_cost(level, statistics) / statistics.levels[0].cost
    return statistics.points | {level: warmup_points(planner, cost)}


def another_level(planner: Planner, assessment: Assessment) -> Decision | None:
    """For a bias that the estimated error leaves out. None if the study allows no further level."""
    statistics = assessment.statistics
    if not (planner.adapts and planner.setting.finer_than(statistics.levels[-1].level)):
        return None
    price = planner.price(points := with_next_level(planner, statistics), statistics)
    is_affordable = price <= statistics.allowance
    return next_round(points, "the bias needs more levels", price) if is_affordable else None


@dataclass(frozen=True)
class Predictions:
    planner: Planner
    assessment: GuardedAssessment

    @property
    def statistics(self) -> RunStatistics:
        return self.assessment.statistics

    @cached_property
    def allocator(self) -> Allocator:
        return Allocator(self.assessment, most_growth=tuning.MOST_GROWTH)

    @cached_property
    def present(self) -> list[Term]:
        pairs = zip(self.statistics.levels, self.assessment.guarded, strict=True)
        return [Term.of(level, guarded, self.assessment) for level, guarded in pairs]

    def terms(self, more_levels: int) -> list[Term]:
        """The present levels' terms, and those of so many more as the rates foretell them."""
        planner, statistics, terms = self.planner, self.statistics, list(self.present)
        beta, setting, finest = self.assessment.rates.beta, planner.setting, statistics.levels[-1]
        shrink = 2 ** -min(max(1.0 if beta is None else setting.step * beta, 0.0), 4.0)
        # With a budget alone, nothing would complete a warm-up that proves too short.
        may_start_short = planner.goal.has_tolerance and is_predicted(finest, self.assessment)
        if more_levels:  # only the finest level may have less than a warm-up
            terms[-1] = terms[-1].with_at_least(warmup_points(planner, math.inf))
        for further in range(1, more_levels + 1):
            last = terms[-1]
            cost = planner.sample_cost(finest.level + further * setting.step, statistics)
            points: float = warmup_points(planner, cost / statistics.levels[0].cost)
            is_dear = points * setting.replications * cost > tuning.DEAR_LEVEL * statistics.spent
            if is_dear and may_start_short:
                points = min(points, points_of_dearest(setting))
            variance = last.variance * shrink * (last.points / points) ** last.decay
            terms.append(Term(0, points, variance, last.decay, cost, most_in_a_round=finest.points))
        return self._magnified_last(terms)

    def _magnified_last(self, terms: list[Term]) -> list[Term]:
        """Extrapolation magnifies the noise of whichever levels are then the finest."""
        more_levels = len(terms) - len(self.present)
        if self.assessment.magnified is None or not more_levels:
            return terms
        factors = self.assessment.magnified[:, self.assessment.worst_column]
        now = np.pad(factors, (0, more_levels), mode="edge")
        then = np.pad(factors, (more_levels, 0), constant_values=1)
        return [
            replace(term, variance=term.variance * change)
            for term, change in zip(terms, then / now, strict=True)
        ]

    def options(self, biases: Floats) -> Iterator[Option]:
        """Row j of `biases` is what j more levels would leave, by criterion."""
        return (Option(self.terms(more_levels), bias) for more_levels, bias in enumerate(biases))

    def cheapest(self, biases: Floats) -> Plan | None:
        """The finest level and counts that meet the tolerance at the least predicted cost."""
        return self.allocator.cheapest(self.options(biases))

    def most_accurate(self, biases: Floats, cost: float) -> Plan:
        return self.allocator.most_accurate(self.options(biases), cost)

    def spend_budget(self) -> Decision:
        """The next round towards the least error for what the budget leaves."""
        allowance, biases = self.statistics.allowance, self.assessment.biases
        early = self.most_accurate(biases(0.0), allowance)
        points = self.allocator.stage(early, tuning.STAGE, self.new_levels(early))
        if points and self.allocator.price(early.terms, points) <= allowance:
            return self.decision(points, "approaching", early)
        return self.round_of(self.most_accurate(biases(), allowance), "spending the rest")

    def sharpened(self) -> Plan | None:
        """More samples on the finest levels, where their noise is what keeps the bias large."""
        assessment, allowed, terms = self.assessment, self.planner.allowed, list(self.present)
        last = range(len(terms))[1:][-2:]
        for position in last:
            terms[position] = terms[position].with_at_least(allowed.up(4 * terms[position].have))
        if assessment.noise is None or not last or max(t.points for t in terms) > allowed.most:
            return None
        noise = assessment.noise.copy()
        noise[-len(last) :] /= 2
        bias = assessment.criteria.size(assessment.counted_bias(assessment.weigh_bias(noise))[0])
        worst = assessment.worst
        if bias[worst] > tuning.SHARPENED_BIAS * assessment.biases()[0, worst]:
            return None
        return self.allocator.cheapest([Option(terms, bias)])

    def new_levels(self, plan: Plan) -> int:
        """How many of the plan's new levels a round begins. Each may show the next needless."""
        levels, new = self.statistics.levels, plan.terms[len(self.present) :]
        whole = warmup_points(self.planner, math.inf)
        if not new or levels[-1].points < whole:
            return 0  # the noise of a short warm-up may be all that makes the bias look large
        is_sampled = [t.have >= n for t, n in zip(self.present, plan.points, strict=False)]
        last = [level.correction for level in self.statistics.all_levels[-2:]]
        # Two corrections that vanish show an exact level, once they have the samples for it.
        if not any(each.mean.any() or each.variance.any() for each in last):
            return int(all(is_sampled))
        # With jumps the rate is unsure, and a needless level must be searched for them to the end.
        if self._has_jumps:
            return int(is_sampled[-1] or self._shows_finest_mean)
        warm_ups = np.cumsum([self.allocator.price([term], [term.points]) for term in new])
        cheap = int(np.searchsorted(warm_ups, self.statistics.spent)) * (new[0].points >= whole)
        return min(max(cheap, 1), (len(new) + 1) // 2)

    def beyond_any_plan(self) -> Decision | None:
        """For a bias that no plan removes: a further level, once the finest has shown its mean."""
        planner, finest = self.planner, self.statistics.levels[-1]
        if self._has_jumps and not self._shows_finest_mean and finest.count < tuning.SEARCH_RUNS:
            counts = {finest.group: planner.allowed.up(tuning.CAUTIOUS_GROWTH * finest.points)}
            return planner.if_affordable(counts, "measuring the bias", self.statistics)
        return another_level(planner, self.assessment)

    @property
    def _kurtosis(self) -> Floats:
        """Of the worst output's corrections, by level."""
        column = self.assessment.worst_column
        return np.array([level.correction.kurtosis[column] for level in self.statistics.all_levels])

    @property
    def has_rare_jumps(self) -> bool:
        """Whether some level shows them, or the finest has yet to show any correction."""
        finest = self.statistics.all_levels[-1].correction
        is_rare = self._kurtosis[1:].max(initial=0) > tuning.KURTOSIS_OF_RARE_JUMPS
        return bool(is_rare or finest.variance[self.assessment.worst_column] == 0)

    @property
    def _has_jumps(self) -> bool:
        """Rare ones, or any on the last two levels."""
        return self.has_rare_jumps or bool(self._kurtosis[-2:].max() > tuning.KURTOSIS_OF_JUMPS)

    @property
    def _shows_finest_mean(self) -> bool:
        """Not while jumps that the finest correction has yet to show could outweigh its mean."""
        column, guarded = self.assessment.worst_column, self.assessment.guarded[-1]
        mean, variance = (
            self.statistics.levels[-1].term.mean[column],
            guarded.error_variance[column],
        )
        return bool(guarded.suspected[column] <= 0.5 or mean**2 > variance)

    def by_level(self, points: Sequence[float]) -> Points:
        """The counts of a plan or a round, without the levels that it does not begin."""
        levels = self.statistics.levels
        numbers = [*(lv.level for lv in levels), *self.planner.setting.finer_than(levels[-1].level)]
        return {level: count for level, count in zip(numbers, points, strict=False) if count}

    def round_of(self, plan: Plan, reason: str) -> Decision:
        """The plan's next round, or how the run ends if there can be none."""
        if not (points := self.allocator.next_round(plan, self.new_levels(plan))):
            return self.planner.exhausted(self.assessment)
        return self.decision(points, reason, plan)

    def decision(self, points: Sequence[float], reason: str, plan: Plan) -> Decision:
        """Until a rate shows, the cost of new levels would only alarm, and is not forecast."""
        to_go, price = plan.cost, self.allocator.price(plan.terms, points)
        if not self.is_foreseeable(plan):
            present = self.allocator.to_finish(self.present, plan.room)
            to_go = present.cost if present else 0
        decision = next_round(self.by_level(points), reason, max(to_go, price))
        return replace(decision, is_forecast=True)

    def is_foreseeable(self, plan: Plan) -> bool:
        """Not if it has new levels while the corrections are too few to rule out a slow rate."""
        return shows_rate(self.planner.setting, self.statistics) or len(plan.terms) == len(
            self.present
        )

    def exceeds_budget(self, plan: Plan) -> bool:
        """A plan that is not foreseeable may be far too dear, so it counts only near the end."""
        spent, allowance = self.statistics.spent, self.statistics.allowance
        is_near_end = allowance < tuning.MOST_GROWTH * spent
        return plan.cost > allowance and (is_near_end or self.is_foreseeable(plan))
