"""The sum of the corrections beyond the finest level, and the error that adding it leaves."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.bias import BiasEstimate
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.mesh_convergence import CLEAR, observed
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
    width = means.shape[1]
    setting = replace(setting, meshes=setting.meshes or setting.likely_meshes)
    one_sidedness = np.full(width, tuning.NEUTRAL_ONE_SIDEDNESS)
    corrections = Corrections(means, noise, np.full(width, np.nan), one_sidedness)
    set_aside = tuning.SHARE_SET_ASIDE * (1 - (setting.goal.confidence or tuning.CALIBRATED_AT))
    found = weigh_corrections(setting, finest, corrections, np.ones(width), {}, None, set_aside)
    moved = ((found.gains * noise) ** 2).sum(axis=0)
    left = left_after_extrapolating(found, share_from_noise(found, moved))
    if 2 <= len(means) < tuning.FEWEST_CORRECTIONS * setting.pooled and not setting.rates.alpha:
        before, last = np.abs(means[-2:])
        slow = 1.0 if setting.meshes else tuning.SLOW_RATIO  # sizes can explain a slow fall
        barely_falls = last - CLEAR * noise[-1] > slow * before
        left[0] = np.maximum(left[0], tuning.LEFT_BY_SLOW_RATIO * barely_falls * last)
    doubt = tuning.DEVIATIONS_OF_PRECISE_MEANS * setting.goal.quantile() * left
    return Extrapolation(found.sign * found.centre[0], found.gains, doubt, found.alpha)


def weigh_corrections(
    setting: Setting,
    finest: int,
    corrections: Corrections,
    importance: Floats,
    fields: dict[int, slice],
    l2_weights: Floats | None,
    set_aside: float,
) -> BiasEstimate:
    """The bias of the level `finest`, at which the corrections end, and of each finer one."""
    count, ahead = len(corrections.means), len(setting.finer_than(finest))
    pooled = min(setting.pooled, count)
    estimate = bias_of_outputs(
        corrections.pooled(pooled),
        math.ceil(ahead / pooled),
        setting.rates.alpha and setting.rates.alpha * setting.step * pooled,
        importance,
        fields,
        l2_weights,
        setting.positions_for(finest, count - count % pooled)[::pooled],
        set_aside,
        setting.meshes_for(finest, count - count % pooled, pooled),
    )
    return by_single_levels(estimate, pooled, count, ahead)


def share_from_noise(tail: BiasEstimate, moved: Floats) -> Floats:
    """Of the tail's variance, given the variance by which the corrections' noise moves it."""
    return np.minimum(ratio(moved, tail.spread[0] ** 2), tuning.MOST_COUNTED_AS_NOISE)


def left_after_extrapolating(tail: BiasEstimate, counted_as_noise: Floats | float) -> Floats:
    """The standard deviation of each row's bias, less the share that counts as sampling error."""
    least = np.interp(tail.alpha, *tuning.LEAST_REMAINING_BY_RATE) * tail.centre
    least = np.hypot(least, tail.drift)
    spread = tail.spread * np.sqrt(1 - counted_as_noise)
    # More levels will be extrapolated from more data than there are now.
    share = ratio(spread[0], tail.rms[0])
    share = share * tuning.SPREAD_AFTER_A_LEVEL ** np.arange(len(spread))[:, None]
    return np.asarray(np.hypot(np.minimum(spread, share * tail.rms), least))


def order_warning(
    setting: Setting, finest: int, means: Floats, noise: Floats, label: str | Callable[[int], str]
) -> str:
    """A sentence if the last two corrections contradict `levels.order`, and otherwise none.

    `means` and `noise` are as for `extrapolation`. Of an output that `label` names, the entry with
    the largest last correction is judged. If `label` names each column, then each is.
    """
    meshes = setting.meshes_for(finest, 2) if len(means) >= 2 else None
    if meshes is None or meshes.order is None:
        return ""
    means, noise = (np.reshape(each, (len(means), -1))[-2:] for each in (means, noise))
    seen = observed(means, noise, 2 ** np.diff(meshes.positions[:3]))
    columns = [int(np.argmax(np.abs(means[-1])))] if isinstance(label, str) else range(len(means.T))
    contradicts = seen.contradicts(meshes.order)
    if (column := next((each for each in columns if contradicts[each]), None)) is None:
        return ""
    shown = {"oscillating": "oscillates", "diverging": "does not converge"}.get(
        str(seen.behaviour[column]), f"converges at order {seen.order[column]:.2g}"
    )
    return (
        f"On the last three meshes {label if isinstance(label, str) else label(column)} {shown}, "
        f"although levels.order is {meshes.order:g}. The error is wider for that. The meshes may "
        "be too coarse, or the solution not smooth: see `mlqmc report convergence`."
    )
