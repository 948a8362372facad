"""The sum of the corrections beyond the finest level, from the corrections' means alone."""

import math
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.output_bias import Corrections, bias_of_outputs, by_single_levels


class Extrapolation(NamedTuple):
    """By column. Row j of `doubt` is what would be left after j more levels."""

    tail: Floats  # to be added to the finest level's value
    gains: Floats  # (correction, column): how `tail` changes with each correction's mean
    doubt: Floats  # the error that this leaves: a root mean square, or a bound at the confidence
    alpha: Floats


def extrapolation(setting: Setting, finest: int, means: Floats, noise: Floats) -> Extrapolation:
    """`means` and their standard errors `noise` are (correction, column), and end at `finest`.

    `doubt` leaves out what the noise does to `tail`, which the caller counts through `gains`.
    """
    count, width = means.shape
    pooled, ahead = min(setting.pooled, count), len(setting.finer_than(finest))
    corrections = Corrections(means, noise, np.full(width, np.nan), np.ones(width))
    found = bias_of_outputs(
        corrections.pooled(pooled),
        math.ceil(ahead / pooled),
        setting.rates.alpha and setting.rates.alpha * setting.step * pooled,
        np.ones(width),
        {},
        None,
        setting.positions_for(finest, count - count % pooled)[::pooled],
        tuning.SHARE_SET_ASIDE * (1 - (setting.goal.confidence or 1)),
    )
    found = by_single_levels(found, pooled, count, ahead)
    moved = ((found.gains * noise) ** 2).sum(axis=0)
    variance = found.spread**2
    variance[0] = np.maximum(variance[0] - moved, (1 - tuning.MOST_COUNTED_AS_NOISE) * variance[0])
    share = np.sqrt(variance[0]) / np.where(found.rms[0] > 0, found.rms[0], 1)
    share = share * tuning.SPREAD_AFTER_A_LEVEL ** np.arange(ahead + 1)[:, None]
    least = np.interp(found.alpha, *tuning.LEAST_REMAINING_BY_RATE) * found.centre
    spread = np.hypot(np.minimum(np.sqrt(variance), share * found.rms), least)
    deviations = tuning.EXTRAPOLATION_DEVIATIONS[setting.goal.confidence is not None]
    tail = found.sign * found.centre[0]
    return Extrapolation(tail, found.gains, deviations * spread, found.alpha)
