"""The default method's errors: upper estimates, which a run can stop on."""

from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.bias import BiasEstimate
from mlqmc_cli.statistics.goal import Criteria, ratio, student_over_normal
from mlqmc_cli.statistics.guards import Guarded, guard_levels
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.statistics.weights import level_weights


@dataclass(frozen=True)
class GuardedAssessment(Assessment):
    guarded: tuple[Guarded, ...] = ()  # by level in use
    noise: Floats | None = None  # (correction, column): the standard errors behind `tail`
    tail: BiasEstimate | None = None
    # (level, column): the factors in `guarded` by which extrapolation magnifies the variances.
    magnified: Floats | None = None

    def counted_bias(self, tail: BiasEstimate) -> Floats:
        """Above the expected bias, since a run stops when that happens to look small."""
        raised = np.interp(tail.alpha, *tuning.BIAS_DEVIATIONS_BY_RATE) * tail.spread
        least, most_added = tuning.BIAS_LINKED_TO_NOISE
        linked = least + np.minimum(ratio(tail.spread, self.std_error), most_added)
        if self.goal.confidence is None:
            return np.hypot(tail.centre + raised, linked * tail.spread)
        return np.asarray(tail.centre + np.maximum(raised, np.maximum(linked, 1) * tail.spread))

    def expected_bias(self, tail: BiasEstimate, deviations: float) -> Floats:
        return np.maximum(tail.centre - deviations * tail.spread, 0)

    def biases(self, deviations: float | None = None) -> Floats:
        """(more levels, criterion): as counted, or lowered by so many standard deviations."""
        if (tail := self.tail) is None:
            return self.criteria.size(np.zeros((1, len(self.bias))))
        if deviations is None:
            return self.criteria.size(self.counted_bias(tail))
        return self.criteria.size(self.expected_bias(tail, deviations))


class GuardedEstimator(Estimator):
    def measure(self, statistics: RunStatistics) -> GuardedAssessment:
        setting, given = self.setting, self.setting.rates
        coarsest, corrections = guard_levels(statistics, setting.steepest, given.lambda_)
        guarded = tuple(
            replace(each, error_variance=each.error_variance * weight**2)
            for each, weight in zip(
                (coarsest, *corrections[len(statistics.dropped) :]),
                level_weights(statistics.levels),
                strict=True,
            )
        )
        freedom = _pooled_freedom(guarded)
        if self.goal.confidence is None:  # so that twice the error is a 95% interval
            factor = student_over_normal(1.96, np.maximum(freedom, 2)) ** 2
            guarded = tuple(replace(g, error_variance=g.error_variance * factor) for g in guarded)
        variance = np.array([level.error_variance for level in guarded])
        criteria, no_bias = Criteria(self.goal, statistics.layout), np.zeros(variance.shape[1])
        found = GuardedAssessment(
            setting,
            statistics,
            criteria,
            variance,
            no_bias,
            self.goal.quantile(freedom),
            guarded=guarded,
        )
        if not setting.exact_levels:
            found = _with_bias(found, np.sqrt([level.error_variance for level in corrections]))
        rates, tail, column = self.rates(found), found.tail, found.worst_column
        if tail and len(corrections) > 1 and rates.alpha is not None and tail.rms[0, column] > 0:
            rates = replace(rates, alpha=given.alpha or float(tail.alpha[column]) / setting.step)
        return replace(found, rates=rates)


def _with_bias(assessment: GuardedAssessment, noise: Floats) -> GuardedAssessment:
    if not len(noise) or np.isnan(noise).any():
        return replace(assessment, bias=np.full_like(assessment.bias, np.nan))
    tail = assessment.weigh_bias(noise)
    return replace(assessment, bias=assessment.counted_bias(tail)[0], noise=noise, tail=tail)


def _pooled_freedom(guarded: tuple[Guarded, ...]) -> Floats:
    """Welch and Satterthwaite's degrees of freedom for a sum of variances."""
    variance = np.array([level.error_variance for level in guarded])
    shares = ratio(variance, variance.sum(axis=0))
    inverse = (shares**2 / np.array([level.degrees_of_freedom for level in guarded])).sum(axis=0)
    return np.asarray(1 / np.maximum(inverse, 1e-6))
