"""Variance, standard deviation, skewness and kurtosis, as functions of the means of powers."""

import numpy as np

from mlqmc_cli.arrays import Floats

MOMENTS = ("variance", "std", "skewness", "kurtosis")
_COMPLEX_STEP = 1e-30


def shape(powers: Floats, mean_variance: Floats) -> Floats:
    """MOMENTS from the means of the powers 1 to 4, which are in the last axis.

    Samples lie closer to their own mean than to the true one, by that mean's variance. Adding it
    is Bessel's correction, for any sampling.
    """
    m1, m2, m3, m4 = np.moveaxis(powers, -1, 0)
    second = m2 - m1**2
    third = m3 - 3 * m1 * m2 + 2 * m1**3
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    variance = second + mean_variance
    with np.errstate(all="ignore"):
        return np.array([variance, np.sqrt(variance), third / second**1.5, fourth / second**2])


def shape_changes(powers: Floats, mean_variance: Floats, steps: Floats) -> Floats:
    """The derivatives of `shape` along each of `steps`: the delta method, by complex steps."""
    return np.asarray(
        shape(powers + 1j * _COMPLEX_STEP * steps, mean_variance).imag / _COMPLEX_STEP
    )
