"""Variance, standard deviation, skewness and kurtosis from multilevel means of powers."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.core.moments import Moments, merged
from mlqmc_cli.report.sums import Average, OutputSamples, std_error
from mlqmc_cli.statistics.higher_moments import MOMENTS, shape, shape_changes

# A variance within this many standard errors of zero gives a standard deviation that is mostly
# noise. Above that, the sum over levels is preferred since it has no bias.
_CLEAR_OF_ZERO = 2.0
# So few at a time that `leading` gives a thousand samples of each level, for a spread to 2%.
_ENTRIES_AT_ONCE = 512


def shape_statistics(powers: Average, scale: Floats) -> dict[str, Floats]:
    """`powers` are those of the output less a centre, over `scale`."""
    mean_variance = np.nan_to_num(std_error(powers.noise[..., 0]) ** 2)
    with np.errstate(all="ignore"):
        values = shape(powers.value, mean_variance)
        errors = std_error(shape_changes(powers.value, mean_variance, powers.noise).swapaxes(0, 1))
        errors[1] = np.where(errors[0] == 0, 0.0, errors[1])
        errors[~np.isfinite(values)] = np.nan
        units = (scale**2, scale, 1.0, 1.0)
        return {
            name + suffix: part * unit
            for suffix, parts in (("", values), ("_std_error", errors))
            for name, part, unit in zip(MOMENTS, parts, units, strict=True)
        }


def powers_from_moments(samples: OutputSamples, centre: Floats) -> Average:
    """For a run that kept moments only. Their noise would need moments that it did not keep."""
    total = np.zeros((len(centre), 4))
    for span, coefficients in zip(samples.spans, samples.coefficients, strict=True):
        moments = _moments_of(samples, span)
        columns = samples.columns_on(span.level, slice(0, len(centre)))
        for sign, side in zip(coefficients, moments.of_members[..., columns], strict=True):
            d, (c2, c3, c4) = side[0] - centre, side[1:] / moments.count
            about_centre = [
                d,
                c2 + d**2,
                c3 + 3 * d * c2 + d**3,
                c4 + 4 * d * c3 + 6 * d**2 * c2 + d**4,
            ]
            total += sign * np.transpose(about_centre)
    return Average(total, np.full((1, *total.shape), np.nan))


def _moments_of(samples: OutputSamples, span: SampleRange) -> Moments:
    all_moments = (chunk.moments for chunk in samples.index.chunks(span))
    moments = functools.reduce(merged, all_moments, None)
    assert moments is not None
    return moments


def lost_in_noise(found: dict[str, Any]) -> Flags:
    """The entries whose variance, as a sum over levels, is negative or cannot be told from zero."""
    return np.asarray(
        found["variance"] < _CLEAR_OF_ZERO * np.nan_to_num(found["variance_std_error"])
    )


def with_variance_by_ratios(
    found: dict[str, Any], chosen: Flags, samples: OutputSamples, kept: bool
) -> dict[str, Any]:
    """The `chosen` entries get a variance that cannot be negative, and no skewness or kurtosis.

    They keep the standard error of the sum. `kept` says whether the run has its samples.
    """
    variance, error = found["variance"].copy(), found["variance_std_error"]
    step = _ENTRIES_AT_ONCE if kept else len(chosen)
    for start in np.unique(np.flatnonzero(chosen) // step) * step:
        block = slice(start, min(start + step, len(chosen)))
        by_ratios = _product_of_ratios(_member_variances(samples, block, kept))
        variance[block] = np.where(chosen[block], by_ratios, variance[block])
    std = np.sqrt(variance)
    # Not the delta method, which divides by a standard deviation that may be zero.
    new = {"variance": variance, "std": std, "std_std_error": np.sqrt(variance + error) - std}
    for name in ("skewness", "kurtosis"):
        new[name] = new[f"{name}_std_error"] = np.nan
    return found | {key: np.where(chosen, values, found[key]) for key, values in new.items()}


def _member_variances(samples: OutputSamples, block: slice, kept: bool) -> list[Floats]:
    """By level, as (member, entry)."""
    if kept:  # less the first sample, so that a constant has a variance of exactly zero
        return [
            np.array([(side - side[0]).var(axis=0, ddof=min(len(side) - 1, 1)) for side in members])
            for members in samples.leading(block)
        ]
    found = []
    for span in samples.spans:
        moments = _moments_of(samples, span)
        squares = moments.of_members[:, 1, samples.columns_on(span.level, block)]
        found.append(squares / max(moments.count - 1, 1))
    return found


def _product_of_ratios(levels: Sequence[Floats]) -> Floats:
    """The coarsest level's variance, times each correction's fine variance over its coarse one.

    Both come from the same few samples, so most of their noise cancels. Where the coarse values
    are constant, as beside a fixed boundary, the fine variance is added instead.
    """
    variance = levels[0][0]
    for fine, *_, coarse in levels[1:]:
        scales = (variance > 0) & (coarse > 0)
        variance = np.where(scales, variance * fine / np.where(scales, coarse, 1), variance + fine)
    return np.asarray(variance)
