"""Variance, standard deviation, skewness and kurtosis from multilevel means of powers."""

import functools

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.moments import merged
from mlqmc_cli.report.sums import Average, OutputSamples, std_error
from mlqmc_cli.statistics.higher_moments import MOMENTS, shape, shape_changes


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
        all_moments = (chunk.moments for chunk in samples.index.chunks(span))
        moments = functools.reduce(merged, all_moments, None)
        assert moments is not None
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
