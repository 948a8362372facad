"""Variance, standard deviation, skewness and kurtosis from multilevel means of powers."""

import functools
from collections.abc import Callable

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.estimate.tally import merged
from mlqmc_cli.report.sums import Average, Source, std_error

MOMENTS = ("variance", "std", "skewness", "kurtosis")
_COMPLEX_STEP = 1e-30


def _shape(powers: Floats, mean_variance: Floats) -> Floats:
    """MOMENTS from the means of the powers 1 to 4, which are in the last axis."""
    m1, m2, m3, m4 = np.moveaxis(powers, -1, 0)
    second = m2 - m1**2
    third = m3 - 3 * m1 * m2 + 2 * m1**3
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    # Samples lie closer to their own mean than to the true one, by that mean's variance.
    variance = second + mean_variance
    return np.array([variance, np.sqrt(variance), third / second**1.5, fourth / second**2])


def _linearised(f: Callable[[Floats], Floats], at: Floats, steps: Floats) -> Floats:
    """The derivatives of f along each of `steps`: the delta method, by complex steps."""
    return np.asarray(f(at + 1j * _COMPLEX_STEP * steps).imag / _COMPLEX_STEP)


def moments_of(powers: Average, scale: Floats) -> dict[str, Floats]:
    """`powers` are those of the output less a centre, over `scale`."""
    mean_variance = np.nan_to_num(std_error(powers.noise[..., 0]) ** 2)
    shape = functools.partial(_shape, mean_variance=mean_variance)
    with np.errstate(all="ignore"):
        values = shape(powers.value)
        errors = std_error(_linearised(shape, powers.value, powers.noise).swapaxes(0, 1))
        errors[1] = np.where(errors[0] == 0, 0.0, errors[1])
        errors[~np.isfinite(values)] = np.nan
        units = (scale**2, scale, 1.0, 1.0)
        return {
            name + suffix: part * unit
            for suffix, parts in (("", values), ("_std_error", errors))
            for name, part, unit in zip(MOMENTS, parts, units, strict=True)
        }


def powers_from_tallies(source: Source, centre: Floats) -> Average:
    """For a run that kept moments only. Their noise would need moments that it did not keep."""
    total = np.zeros((len(centre), 4))
    for window in source.windows:
        tallies = (chunk.tally for chunk in source.stock.chunks(window))
        tally = functools.reduce(merged, tallies, None)
        assert tally is not None
        columns = source.columns_on(window.level, slice(0, len(centre)))
        sides = tally.moments[1:] if tally.paired else tally.moments
        for sign, side in zip((1, -1), sides[..., columns], strict=False):
            d, (c2, c3, c4) = side[0] - centre, side[1:] / tally.count
            about_centre = [
                d,
                c2 + d**2,
                c3 + 3 * d * c2 + d**3,
                c4 + 4 * d * c3 + 6 * d**2 * c2 + d**4,
            ]
            total += sign * np.transpose(about_centre)
    return Average(total, np.full((1, *total.shape), np.nan))
