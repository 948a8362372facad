"""What more samples and more levels would cost and buy: the automatic method's predictions."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.estimate.bias import BiasEstimate
from mlqmc_cli.estimate.evidence import Evidence, LevelEvidence
from mlqmc_cli.estimate.frontier import Frontier, Outlook, Purchase
from mlqmc_cli.estimate.goal import ratio
from mlqmc_cli.estimate.guards import Guarded, guard
from mlqmc_cli.estimate.planners.base import Assessment, Planner, Points

_WARMUP_SAMPLES = 64
_FEWEST_SAMPLES = 8


def warmup_points(planner: Planner, cost_beside_coarsest: float) -> int:
    """About the same cost on each level, so that an expensive one gets only a few samples."""
    setting = planner.setting
    samples = max(
        2 ** math.ceil(math.log2(_WARMUP_SAMPLES / cost_beside_coarsest)), _FEWEST_SAMPLES
    )
    wanted = setting.warmup or min(samples, _WARMUP_SAMPLES) / setting.replications
    return min(planner.counts.up(wanted), planner.counts.most)


@dataclass(frozen=True)
class GuardedAssessment(Assessment):
    guarded: tuple[Guarded, ...] = ()  # by level in use
    noise: Floats | None = None  # (correction, column): the standard errors behind `tail`
    tail: BiasEstimate | None = None

    def counted_bias(self, tail: BiasEstimate) -> Floats:
        """Above the expected bias, since a run stops when it happens to look small."""
        # The slower the rate, the more an error in it is magnified, and always one way.
        raised = np.interp(tail.alpha, (0.7, 1.1), (1.2, 0.5)) * tail.spread
        # Noise that makes the corrections look small also moves the estimate the bias's way.
        linked = 0.7 + np.minimum(ratio(tail.spread, self.std_error), 0.7)
        if self.goal.confidence is None:
            return np.hypot(tail.centre + raised, linked * tail.spread)
        return np.asarray(tail.centre + np.maximum(raised, np.maximum(linked, 1) * tail.spread))

    def biases(self, doubt: float | None = None) -> Floats:
        """(more levels, criterion): as counted, or lowered by `doubt` standard deviations."""
        if (tail := self.tail) is None:
            return self.criteria.size(np.zeros((1, len(self.bias))))
        if doubt is None:
            return self.criteria.size(self.counted_bias(tail))
        return self.criteria.size(np.maximum(tail.centre - doubt * tail.spread, 0))


@dataclass(frozen=True)
class Option:
    """A way to finish: the counts, and the frontier that they lie on."""

    purchase: Purchase
    frontier: Frontier
    bias: Floats  # by criterion


@dataclass(frozen=True)
class Prospects:
    planner: Planner
    evidence: Evidence
    assessment: GuardedAssessment
    tolerance: Floats  # by criterion
    levels: tuple[LevelEvidence, ...]
    guarded: tuple[Guarded, ...]
    at_least: Points = field(default_factory=dict)

    @cached_property
    def _variance(self) -> Floats:
        by_column = np.array([level.error_variance for level in self.guarded])
        return self.assessment.criteria.variance(by_column)

    @cached_property
    def quantile(self) -> Floats:
        quantile = np.broadcast_to(self.assessment.quantile, self.assessment.estimate.shape)
        return self.assessment.criteria.size(quantile)

    def frontier(self, more_levels: int, unit: Floats) -> Frontier:
        """For the worst criterion on each level, with variances in units of `unit` squared."""
        planner, criteria = self.planner, self.assessment.criteria
        parts = ratio(self._variance, unit**2)
        worst, total = parts.max(axis=1), parts.sum(axis=0).max()
        if total > 0:  # levels that different outputs drive would otherwise be counted in full
            worst = worst * (total / worst.sum())
        outlooks = []
        for level, guarded, part, row in zip(self.levels, self.guarded, worst, parts, strict=True):
            decay = guarded.decay[criteria.column(int(np.argmax(row)), guarded.error_variance)]
            points = max(level.points, self.at_least.get(level.level, 0))
            variance = part * (level.points / points) ** decay
            point_cost = level.cost * level.replications
            outlooks.append(Outlook(level.level, level.points, points, variance, decay, point_cost))
        beta = self.assessment.rates.beta
        shrink = 2 ** -min(max(1.0 if beta is None else beta, 0.0), 4.0)
        for _ in range(more_levels):
            last = outlooks[-1]
            cost = planner.sample_cost(last.level + 1, self.evidence)
            points = warmup_points(planner, cost / self.levels[0].cost)
            variance = last.variance * shrink * (last.points / points) ** last.decay
            point_cost = cost * planner.setting.replications
            outlooks.append(Outlook(last.level + 1, 0, points, variance, last.decay, point_cost))
        return Frontier(outlooks, planner.counts)

    def cheapest(self, biases: Floats, margin: float = 1.0) -> Option | None:
        """The finest level and counts that meet the tolerance at the least predicted cost.

        Row j of `biases` is what j more levels would leave, by criterion.
        """
        best = None
        for more_levels, bias in enumerate(biases):
            allowed = self.planner.goal.allowed_std_error(bias, self.tolerance, self.quantile)
            if ((allowed <= 0) & ((bias > 0) | (self._variance.sum(axis=0) > 0))).any():
                continue
            frontier = self.frontier(more_levels, allowed)
            if (purchase := frontier.cheapest(1 / margin)) is None:
                continue
            if best and purchase.cost >= best.purchase.cost:
                break
            best = Option(purchase, frontier, bias)
        return best

    def most_accurate(self, biases: Floats, allowance: float) -> Option:
        """The finest level and counts with the least predicted error for `allowance`."""
        goal = self.planner.goal
        scored: list[tuple[float, Option]] = []
        for more_levels, bias in enumerate(biases):
            frontier = self.frontier(more_levels, self.tolerance / self.quantile)
            purchase = frontier.best_within(allowance, fill=True)
            if scored and purchase.cost > allowance:
                break
            worst_bias = ratio(bias, self.tolerance).max()
            error = goal.error(worst_bias, np.sqrt(purchase.variance), np.ones(()))
            scored.append((float(error), Option(purchase, frontier, bias)))
        return min(scored, key=lambda pair: pair[0])[1]

    def best_coarsest(self, biases: Floats) -> tuple[int, float]:
        """The best first level, and its remaining cost beside that of the present one."""
        present, setting = self.cheapest(biases), self.planner.setting
        if present is None or present.purchase.cost == 0:
            return self.levels[0].level, 1.0
        costs = [present.purchase.cost]
        for position, level in enumerate(self.levels[1:], start=1):
            if level.count < _WARMUP_SAMPLES:
                break
            first = level.as_coarsest()
            option = replace(
                self,
                levels=(first, *self.levels[position + 1 :]),
                guarded=(
                    guard(first, 0.0, setting.steepest, setting.rates.lambda_),
                    *self.guarded[position + 1 :],
                ),
            ).cheapest(biases)
            costs.append(option.purchase.cost if option else np.inf)
        return self.levels[int(np.argmin(costs))].level, min(costs) / costs[0]

    def best_coarsest_from_scratch(self) -> tuple[int, float]:
        """The same for a whole run: priced for a much smaller error, so sunk cost drops out."""
        assessment = self.assessment
        tighter = assessment.criteria.size(assessment.std_error * assessment.quantile) / 4
        return replace(self, tolerance=tighter).best_coarsest(np.zeros((1, len(tighter))))
