"""The error of one term, as an upper estimate that a run can stop on.

A run that stops as soon as its estimated error is small enough selects for estimates that happen
to be low. So each term's error variance is

    (what its samples show, raised for their kurtosis and for chance) + hidden / n,

where `hidden` is variance that other evidence suggests and its n samples lack (see hidden.py).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.goal import Goal, ratio, student_over_normal
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.quantity import Quantity
from mlqmc_cli.statistics.rates import variance_decay


@dataclass(frozen=True)
class Guarded:
    """One term's error, column by column."""

    error_variance: Floats
    degrees_of_freedom: Floats
    decay: Floats  # error_variance will fall as points^-decay
    suspected: Floats  # the share of error_variance that the samples have not shown

    def times(self, factor: Floats | float) -> "Guarded":
        return replace(self, error_variance=self.error_variance * factor)


def pooled(guarded: Sequence[Guarded], goal: Goal) -> tuple[list[Guarded], Floats]:
    """The terms of a sum as they count, and the standard errors in a bound.

    The degrees of freedom are Welch and Satterthwaite's. For a root-mean-square error, the
    variances are widened so that twice the error is a 95% interval.
    """
    variance = np.array([each.error_variance for each in guarded])
    shares = ratio(variance, variance.sum(axis=0))
    inverse = (shares**2 / np.array([each.degrees_of_freedom for each in guarded])).sum(axis=0)
    freedom = np.maximum(1 / np.maximum(inverse, 1e-6), 2)
    factor = student_over_normal(1.96, freedom) ** 2 if goal.confidence is None else 1.0
    return [each.times(factor) for each in guarded], goal.quantile(freedom)


def guard(
    level: LevelStatistics, hidden: Floats | float, steepest: float, lambda_: float | None
) -> Guarded:
    """`hidden` is variance that the level's samples may have missed."""
    quantity, count = level.term, level.count
    kurtosis = np.maximum(quantity.kurtosis, 3)
    if quantity.projected is not None:
        shown = quantity.error_variance
        freedom = np.full_like(shown, quantity.degrees_of_freedom)
        later = quantity.projected[1]
        gain = np.divide(shown, later, out=np.full_like(shown, 4.0), where=later > 0)
        decay = np.clip(np.log2(np.maximum(gain, 1)) / 2, 1, steepest)
    elif quantity.by_size:
        shown, freedom, decay = _along_points(quantity, count, level.replications, steepest)
        if lambda_ is not None:
            decay = np.full_like(decay, 2 * lambda_)
    else:
        shown = tuning.IID_MARGIN * _upper_variance(quantity, count) / count
        freedom = np.maximum(np.minimum(2 * count / (kurtosis - 1), count - 1), 2)
        decay = np.ones_like(shown)
    total = shown + hidden / count
    suspected = np.divide(hidden / count, total, out=np.zeros_like(total), where=total > 0)
    return Guarded(
        total,
        freedom,
        decay + tuning.DECAY_OF_SUSPICION * suspected,
        suspected,
    )


def _upper_variance(quantity: Quantity, count: int) -> Floats:
    """The sample variance V, plus a few of its standard deviations V sqrt((kurtosis - 1) / n)."""
    uncertainty = np.sqrt((np.maximum(quantity.kurtosis, 3) - 1) / count)
    return np.asarray(quantity.variance * (1 + tuning.VARIANCE_DEVIATIONS * uncertainty))


def _along_points(
    quantity: Quantity, count: int, replications: int, steepest: float
) -> tuple[Floats, ...]:
    """The error variance pooled over the last few sizes of the rule, its freedom and its decay."""
    present, (sizes, variances, freedoms) = quantity.by_size[-1], quantity.last_sizes()
    decay = variance_decay(quantity, (tuning.TYPICAL_DECAY, tuning.WEIGHT_OF_TYPICAL_DECAY))
    # A variance of exactly 0 comes from a step, on which no rule does better than 1 / n^2.
    has_zero = (variances <= 1e-24 * variances.max(axis=0)).any(axis=0)
    decay = np.clip(decay, 1, np.where(has_zero, 2, steepest))
    carried = variances * (sizes[:, None] / present.points) ** decay
    weights = freedoms[-tuning.SIZES_POOLED :]
    variance = np.maximum(
        present.variance, weights @ carried[-tuning.SIZES_POOLED :] / weights.sum()
    )
    agreed = present.variance <= tuning.AGREEMENT_BY_CHANCE * carried.max(axis=0)
    variance = np.where(agreed, np.maximum(variance, carried.mean(axis=0)), variance)
    # With a heavy tail, a rule's error is mostly that of its one most extreme point, and a few
    # replications usually miss it: that point adds about (excess kurtosis / 2) V / n^2.
    excess = np.maximum(quantity.kurtosis - 3, 0) + tuning.UNSEEN_KURTOSIS / count
    tails = excess / 2 * quantity.variance / present.points**2
    tails = np.minimum(tails, _upper_variance(quantity, count) / present.points)
    variance = np.clip(tails, variance, tuning.MOST_FOR_TAILS * variance)
    freedom = present.degrees_of_freedom * (1 + 0.5 * min(len(sizes) - 1, 2))
    return variance / replications, np.full_like(variance, freedom), decay
