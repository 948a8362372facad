"""The default method's errors: upper estimates, which a run can stop on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.bias import BiasEstimate
from mlqmc_cli.statistics.goal import Criteria, ratio
from mlqmc_cli.statistics.guards import Guarded, guard, pooled
from mlqmc_cli.statistics.hidden import hidden_variances
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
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


Kind = TypeVar("Kind", bound=GuardedAssessment)


def with_sampling_error(
    kind: type[Kind], setting: Setting, statistics: RunStatistics, hidden: Mapping[Group, Floats]
) -> Kind:
    """An assessment of any sum of independent terms, with no bias yet."""
    weighted = (
        _guard(level, hidden, setting).times(weight**2)
        for level, weight in zip(statistics.levels, level_weights(statistics.levels), strict=True)
    )
    guarded, quantile = pooled(list(weighted), setting.goal)
    variance = np.array([each.error_variance for each in guarded])
    criteria, no_bias = Criteria(setting.goal, statistics.layout), np.zeros(variance.shape[1])
    return kind(setting, statistics, criteria, variance, no_bias, quantile, guarded=tuple(guarded))


def _guard(level: LevelStatistics, hidden: Mapping[Group, Floats], setting: Setting) -> Guarded:
    return guard(level, hidden[level.group], setting.steepest, setting.rates.lambda_)


class GuardedEstimator(Estimator):
    def measure(self, statistics: RunStatistics) -> GuardedAssessment:
        setting, given, corrections = self.setting, self.setting.rates, statistics.corrections
        hidden = hidden_variances(statistics)
        found = with_sampling_error(GuardedAssessment, setting, statistics, hidden)
        if not setting.exact_levels:
            guarded = (_guard(level, hidden, setting) for level in corrections)
            found = _with_bias(found, np.sqrt([each.error_variance for each in guarded]))
        rates, tail, column = self.rates(found), found.tail, found.worst_column
        if tail and len(corrections) > 1 and rates.alpha is not None and tail.rms[0, column] > 0:
            rates = replace(rates, alpha=given.alpha or float(tail.alpha[column]) / setting.step)
        return replace(found, rates=rates)


def _with_bias(assessment: GuardedAssessment, noise: Floats) -> GuardedAssessment:
    if not len(noise) or np.isnan(noise).any():
        return replace(assessment, bias=np.full_like(assessment.bias, np.nan))
    tail = assessment.weigh_bias(noise)
    return replace(assessment, bias=assessment.counted_bias(tail)[0], noise=noise, tail=tail)
