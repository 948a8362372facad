"""The published algorithms: Robbe et al.'s 1 and 2, and Giles' for a root-mean-square error.

Departures from Robbe et al.: their (20) is a heuristic, so it only proposes counts, and the
variance measured over the replications decides. All levels l <= L are updated, not l < L, and the
first four warm up in one round. In both algorithms, alpha is fitted for each output.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Counts, telescoping
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.planner import (
    CONVERGED,
    Decision,
    Forecast,
    Planner,
    near_zero,
    next_round,
)
from mlqmc_cli.methods.published.allocation import optimal_points
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.rates import mean_rates

_WARMUP = 16
_GILES_THETA = 0.25
_SLOWEST_RATE = 0.5


def extrapolated_bias(means: Floats, alpha: float | Floats, points: int) -> Floats:
    """Robbe et al.'s (13) from the last correction, or Giles' test from the last three."""
    recent = np.abs(means[::-1][:points])
    ages = np.arange(len(recent))[:, None]
    return np.asarray((recent * 2.0 ** (-alpha * ages)).max(axis=0) / (2**alpha - 1))


def _alphas(assessment: Assessment) -> Floats:
    """By column, since outputs may converge at different orders."""
    statistics, given = assessment.statistics, assessment.setting.rates.alpha
    if given or not statistics.corrections:
        return np.full_like(assessment.estimate, given or 1.0)
    fitted = mean_rates(statistics)
    for column, own in assessment.fields().items():
        fitted[own] = fitted[column]
    return np.where(np.isnan(fitted), 1.0, np.maximum(fitted, _SLOWEST_RATE))


class FormulaEstimator(Estimator):
    def bias(self, assessment: Assessment) -> Floats:
        """Extrapolated from the last correction; with an rmse, from each of the last three."""
        if not (corrections := assessment.statistics.corrections):
            return super().bias(assessment)
        means = np.array([level.correction.mean for level in corrections])
        return extrapolated_bias(
            means, _alphas(assessment), 3 if self.goal.confidence is None else 1
        )


class FormulaPlanner(Planner):
    @property
    def _giles(self) -> bool:
        return self.goal.confidence is None

    @property
    def _warmup(self) -> int:
        return min(self.allowed.up(self.setting.warmup or _WARMUP), self.allowed.most)

    def start(self, stored: Mapping[int, float]) -> Counts:
        levels = self.first_levels(stored, corrections=2 if self._giles else 3)
        return telescoping({level: max(self._warmup, stored.get(level, 0)) for level in levels})

    def shares(self, bias: Floats, tolerance: Floats) -> tuple[Floats, Floats]:
        """The parts of the tolerance for bias and for statistical error."""
        if self.goal.theta is not None:
            for_bias, for_sampling = map(np.array, self.goal.shares(self.goal.theta))
        elif self.setting.exact_levels:
            for_bias, for_sampling = np.zeros(()), np.ones(())
        elif self._giles:
            for_bias, for_sampling = map(np.array, self.goal.shares(_GILES_THETA))
        else:
            for_bias = np.array(0.5)
            for_sampling = 1 - np.minimum(ratio(bias, tolerance), 0.5)
        return for_bias, for_sampling

    def proposal(self, variance: Floats, cost: Floats, lambda_: float | None) -> Floats:
        """Formula (20), for variances in units of the squared standard error allowed."""
        lambda_ = self.setting.working_lambda(lambda_)
        return optimal_points(variance, cost, 1.0, self.setting.replications, lambda_)

    def _scaled_variances(self, assessment: Assessment, allowed: Floats) -> Floats:
        """Each level's variance for its worst output, with Giles' guard."""
        by_column = np.array([level.correction.variance for level in assessment.statistics.levels])
        variance = ratio(assessment.criteria.variance(by_column), allowed**2).max(axis=1)
        if self._giles:
            costs = [level.cost for level in assessment.statistics.levels]
            for i in range(2, len(variance)):
                variance[i] = max(variance[i], variance[i - 1] * costs[i - 1] / costs[i] / 2)
        return np.asarray(variance)

    def _targets(self, assessment: Assessment) -> tuple[Floats, Floats]:
        """By criterion: the bias and the standard error to stay within."""
        size = assessment.criteria.size
        tolerance = assessment.next_tolerance
        for_bias, for_sampling = self.shares(np.nan_to_num(size(assessment.bias)), tolerance)
        return for_bias * tolerance, for_sampling * tolerance / assessment.quantile

    def decide(self, assessment: Assessment) -> Decision:
        statistics = assessment.statistics
        if (hopeless := assessment.indistinguishable_from_zero()).any():
            return near_zero(assessment, int(np.argmax(hopeless)))
        criteria, have = assessment.criteria, statistics.points
        allowed_bias, allowed = self._targets(assessment)
        cost = np.array([level.cost for level in statistics.levels])
        variance = self._scaled_variances(assessment, allowed)
        proposal = self.proposal(variance, cost, assessment.rates.lambda_)
        if self.setting.iid and proposal.max() > self.allowed.most:
            return self.out_of_points(assessment)
        parts = ratio(criteria.variance(assessment.level_variance), allowed**2)
        measured = parts.sum(axis=0).max()
        points = dict(have)
        if self.setting.iid or measured > 1:  # (20) proposes, and the measured variance decides
            for level, wanted in zip(have, proposal, strict=True):
                if wanted > have[level] * (1.01 if measured <= 1 else 1):
                    points[level] = min(self.allowed.up(wanted), self.allowed.most)
        if points == have and measured > 1:
            doubling = np.array([2 * count <= self.allowed.most for count in have.values()])
            if parts[~doubling].sum(axis=0).max() > 1:
                return self.out_of_points(assessment)
            value = doubling * parts.max(axis=1) / (cost * list(have.values()))
            points[list(have)[int(np.argmax(value))]] *= 2
        if points == have:
            too_biased = ~(criteria.size(assessment.bias) <= allowed_bias)
            if too_biased.any():
                if max(have) == self.setting.last:
                    return self.out_of_levels(assessment, int(np.argmax(too_biased)))
                points[max(have) + 1] = self._warmup
            elif assessment.within_tolerance.all():
                return CONVERGED
            else:
                points = {level: min(2 * n, self.allowed.most) for level, n in have.items()}
                if points == have:
                    return self.out_of_points(assessment)
        if (price := self.price(points, statistics)) > statistics.allowance:
            return self.out_of_budget(assessment)
        reason = "the bias test failed" if len(points) > len(have) else "counts from the formula"
        return next_round(points, reason=reason, cost_to_go=price)

    def forecast(self, assessment: Assessment) -> Forecast:
        statistics = assessment.statistics
        rates, levels = assessment.rates, list(statistics.points)
        allowed_bias = self._targets(assessment)[0]
        size, bias = assessment.criteria.size, np.nan_to_num(assessment.bias)
        shrink = 2 ** -_alphas(assessment)
        while (size(bias) > allowed_bias).any() and levels[-1] < self.setting.last:
            levels.append(levels[-1] + 1)
            bias = bias * shrink
        allowed = self._targets(replace(assessment, bias=bias))[1]
        variance = self._scaled_variances(assessment, allowed)
        ahead = np.arange(1, len(levels) - len(variance) + 1)
        beta = max(rates.beta or 1.0, _SLOWEST_RATE)
        variance = np.append(variance, variance[-1] * 2.0 ** (-beta * ahead))
        cost = np.array([self.sample_cost(level, statistics) for level in levels])
        optimal = dict(zip(levels, self.proposal(variance, cost, rates.lambda_), strict=True))
        for_bias, for_sampling = self.shares(size(bias), assessment.error_scale)
        theta = for_bias**2 if self._giles else for_sampling
        return Forecast(
            {
                level: max(self.allowed.up(wanted), statistics.points.get(level, self._warmup))
                for level, wanted in optimal.items()
            },
            optimal,
            float(np.broadcast_to(theta, allowed.shape)[assessment.worst]),
        )
