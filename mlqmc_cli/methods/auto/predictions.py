"""What more samples and more levels would cost and buy: the automatic method's predictions."""

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.frontier import Allocation, Frontier, VarianceModel
from mlqmc_cli.methods.auto.guarded import GuardedAssessment
from mlqmc_cli.methods.auto.policy import Policy
from mlqmc_cli.methods.planner import Decision, Planner, Points, next_round
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.guards import Guarded, guard, spikes_not_met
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


def is_predicted(level: LevelStatistics, assessment: Assessment) -> bool:
    """Whether control variates give this correction point by point, in every output that counts."""
    left, whole = (
        each.variance[assessment.criteria.columns] for each in (level.term, level.correction)
    )
    return bool(level.coarse and level.controlled and (left <= tuning.PREDICTED * whole).all())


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
class Candidate:
    """A way to finish: the counts, and the frontier that they lie on."""

    allocation: Allocation
    frontier: Frontier
    bias: Floats  # by criterion


@dataclass(frozen=True)
class Predictions:
    planner: Planner
    assessment: GuardedAssessment
    tolerance: Floats  # by criterion
    levels: tuple[LevelStatistics, ...]
    guarded: tuple[Guarded, ...]
    at_least: Points = field(default_factory=dict)

    @property
    def statistics(self) -> RunStatistics:
        return self.assessment.statistics

    @property
    def policy(self) -> Policy:
        return Policy.of(self.planner.setting)

    @cached_property
    def _variance(self) -> Floats:
        by_column = np.array([level.error_variance for level in self.guarded])
        return self.assessment.criteria.variance(by_column)

    @cached_property
    def quantile(self) -> Floats:
        quantile = np.broadcast_to(self.assessment.quantile, self.assessment.estimate.shape)
        return self.assessment.criteria.size(quantile)

    @cached_property
    def _are_predicted(self) -> bool:
        """With a budget alone, nothing would complete a warm-up that proves too short."""
        return self.planner.goal.has_tolerance and is_predicted(self.levels[-1], self.assessment)

    def frontier(self, more_levels: int, unit: Floats) -> Frontier:
        """For the worst criterion on each level, with variances in units of `unit` squared."""
        planner, criteria = self.planner, self.assessment.criteria
        parts = ratio(self._variance, unit**2)
        worst, total = parts.max(axis=1), parts.sum(axis=0).max()
        if total > 0:  # levels that different outputs drive would otherwise be counted in full
            worst = worst * (total / worst.sum())
        models = []
        for level, guarded, part, row in zip(self.levels, self.guarded, worst, parts, strict=True):
            decay = guarded.decay[criteria.column(int(np.argmax(row)), guarded.error_variance)]
            points = max(level.points, self.at_least.get(level.level, 0))
            variance = part * (level.points / points) ** decay
            point_cost = level.cost * level.replications
            models.append(
                VarianceModel(level.level, level.points, points, variance, decay, point_cost)
            )
        beta, step = self.assessment.rates.beta, planner.setting.step
        shrink = 2 ** -min(max(1.0 if beta is None else step * beta, 0.0), 4.0)
        for _ in range(more_levels):
            last = models[-1]
            cost = planner.sample_cost(last.level + step, self.statistics)
            points = warmup_points(planner, cost / self.levels[0].cost)
            warm_up = points * planner.setting.replications * cost
            if warm_up > tuning.DEAR_LEVEL * self.statistics.spent and self._are_predicted:
                points = min(points, self.policy.points_of_dearest)
            variance = last.variance * shrink * (last.points / points) ** last.decay
            point_cost = cost * planner.setting.replications
            models.append(
                VarianceModel(last.level + step, 0, points, variance, last.decay, point_cost)
            )
        return Frontier(self._magnified_last(models), planner.allowed)

    def _magnified_last(self, models: list[VarianceModel]) -> list[VarianceModel]:
        """Extrapolation magnifies the noise of whichever levels are then the finest."""
        more_levels = len(models) - len(self.levels)
        if self.assessment.magnified is None or not more_levels:
            return models
        factors = self.assessment.magnified[-len(self.levels) :, self.assessment.worst_column]
        now = np.pad(factors, (0, more_levels), mode="edge")
        then = np.pad(factors, (more_levels, 0), constant_values=1)
        return [
            replace(model, variance=model.variance * change)
            for model, change in zip(models, then / now, strict=True)
        ]

    def cheapest(self, biases: Floats, margin: float = 1.0) -> Candidate | None:
        """The finest level and counts that meet the tolerance at the least predicted cost.

        Row j of `biases` is what j more levels would leave, by criterion.
        """
        best = None
        for more_levels, bias in enumerate(biases):
            allowed = self.planner.goal.allowed_std_error(bias, self.tolerance, self.quantile)
            if ((allowed <= 0) & ((bias > 0) | (self._variance.sum(axis=0) > 0))).any():
                continue
            frontier = self.frontier(more_levels, allowed)
            if (allocation := frontier.cheapest(1 / margin)) is None:
                continue
            if best and allocation.cost >= best.allocation.cost:
                break
            best = Candidate(allocation, frontier, bias)
        return best

    def most_accurate(self, biases: Floats, allowance: float) -> Candidate:
        """The finest level and counts with the least predicted error for `allowance`."""
        goal = self.planner.goal
        scored: list[tuple[float, Candidate]] = []
        for more_levels, bias in enumerate(biases):
            frontier = self.frontier(more_levels, self.tolerance / self.quantile)
            allocation = frontier.best_within(allowance, fill=True)
            if scored and allocation.cost > allowance:
                break
            worst_bias = ratio(bias, self.tolerance).max()
            error = goal.error(worst_bias, np.sqrt(allocation.variance), np.ones(()))
            scored.append((float(error), Candidate(allocation, frontier, bias)))
        return min(scored, key=lambda pair: pair[0])[1]

    def best_coarsest(self, biases: Floats) -> tuple[int, float]:
        """The best first level, and what the present levels would still cost with it, as a share.

        Levels yet to be added are left out: their cost is a guess, which would drown the saving.
        """
        plan, setting = self.cheapest(biases), self.planner.setting
        if plan is None:
            return self.levels[0].level, 1.0
        unit = setting.goal.allowed_std_error(plan.bias, self.tolerance, self.quantile)
        parts, present = plan.allocation.parts, len(self.levels)
        variance = 1 - parts[present:].sum()

        def cost(predictions: "Predictions") -> float:
            allocation = predictions.frontier(0, unit).cheapest(variance)
            return allocation.cost if allocation else np.inf

        if not 0 < (costs := [cost(self)])[0] < np.inf:
            return self.levels[0].level, 1.0
        for position, (below, level) in enumerate(itertools.pairwise(self.levels), start=1):
            is_last_for_now = position + 1 == present < len(parts)
            fewest = tuning.SAMPLES_TO_START_AT[is_last_for_now]
            if level.count < fewest or not self._may_drop(below, level):
                break
            first = level.as_coarsest()
            own = guard(first, 0.0, setting.steepest, setting.rates.lambda_)
            levels, guarded = self.levels[position + 1 :], self.guarded[position + 1 :]
            costs.append(cost(replace(self, levels=(first, *levels), guarded=(own, *guarded))))
        return self.levels[int(np.argmin(costs))].level, min(costs) / costs[0]

    def _may_drop(self, below: LevelStatistics, level: LevelStatistics) -> bool:
        """If `below` is far from `level`, or has spikes and lies just above an unstable level.

        Spikes that `level` has not met may be a true rare event, unless a level is seen to blow up.
        """
        far = level.correction.variance >= self.policy.harmful_variance * level.fine.variance
        harmful = far & (~spikes_not_met(below, level) | _blows_up(level))
        # Extreme inputs show the same: spikes on `below` that this correction takes out again.
        harmful |= lacks_spikes(below) & lacks_spikes(level)
        for dropped in self.statistics.dropped[-1:]:
            harmful |= spikes_not_met(below, level) & _blows_up(dropped)
        return bool(harmful[self.assessment.worst_column])

    @property
    def first_level_blows_up(self) -> bool:
        """Whether the first correction varies far more than the output on its fine level does."""
        if len(self.levels) < 2:
            return False
        level, column = self.levels[1], self.assessment.worst_column
        spikes = np.maximum(level.correction.squared_jump, level.missed)
        return bool(0 < tuning.DWARFED * level.fine.squared_jump[column] < spikes[column])

    def best_coarsest_from_scratch(self) -> tuple[int, float]:
        """The same for a whole run: priced for a much smaller error, so sunk cost drops out."""
        assessment = self.assessment
        tighter = assessment.criteria.size(assessment.std_error * assessment.quantile) / 4
        return replace(self, tolerance=tighter).best_coarsest(np.zeros((1, len(tighter))))


def lacks_spikes(level: LevelStatistics) -> Flags:
    """By column: whether extreme inputs show far more of it than its own samples do."""
    return np.asarray(level.missed > tuning.HARMFUL_VARIANCE * level.fine.variance)


def _blows_up(level: LevelStatistics) -> Flags:
    """By column: whether the coarse member has far larger spikes than the fine, at equal points."""
    assert level.coarse is not None
    return level.coarse.squared_jump > tuning.UNSTABLE_SPIKE**2 * level.fine.squared_jump
