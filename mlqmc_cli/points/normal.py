"""The inverse normal distribution function at full double accuracy, by Wichura's algorithm AS 241.

This form and the kernel round alike in every step, so a point does not depend on which made it.
"""

import math
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.on_demand import compiled_in
from mlqmc_cli.points.bits import DIGIT_MASK, EXPONENT_OF_ONE

Coefficients = tuple[float, float, float, float, float, float, float, float]

# fmt: off
CENTRE_ABOVE = (
    3.3871328727963666080e0, 1.3314166789178437745e2, 1.9715909503065514427e3,
    1.3731693765509461125e4, 4.5921953931549871457e4, 6.7265770927008700853e4,
    3.3430575583588128105e4, 2.5090809287301226727e3,
)
CENTRE_BELOW = (
    1.0, 4.2313330701600911252e1, 6.8718700749205790830e2,
    5.3941960214247511077e3, 2.1213794301586595867e4, 3.9307895800092710610e4,
    2.8729085735721942674e4, 5.2264952788528545610e3,
)
TAIL_ABOVE = (
    1.42343711074968357734e0, 4.63033784615654529590e0, 5.76949722146069140550e0,
    3.64784832476320460504e0, 1.27045825245236838258e0, 2.41780725177450611770e-1,
    2.27238449892691845833e-2, 7.74545014278341407640e-4,
)
TAIL_BELOW = (
    1.0, 2.05319162663775882187e0, 1.67638483018380384940e0,
    6.89767334985100004550e-1, 1.48103976427480074590e-1, 1.51986665636164571966e-2,
    5.47593808499534494600e-4, 1.05075007164441684324e-9,
)
FAR_ABOVE = (
    6.65790464350110377720e0, 5.46378491116411436990e0, 1.78482653991729133580e0,
    2.96560571828504891230e-1, 2.65321895265761230930e-2, 1.24266094738807843860e-3,
    2.71155556874348757815e-5, 2.01033439929228813265e-7,
)
FAR_BELOW = (
    1.0, 5.99832206555887937690e-1, 1.36929880922735805310e-1,
    1.48753612908506148525e-2, 7.86869131145613259100e-4, 1.84631831751005468180e-5,
    1.42151175831644588870e-7, 2.04426310338993978564e-15,
)
# fmt: on
CENTRE_RADIUS = 0.425
FAR_PROBABILITY = math.exp(-25.0)
ATANH_SERIES = (2 / 3, 2 / 5, 2 / 7, 2 / 9, 2 / 11, 2 / 13, 2 / 15, 2 / 17)
LOG_TWO = math.log(2.0)
ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
CHUNK = 1024  # of the kernel: with its scratch space, this stays in the first-level cache
_SPLITTER = 2.0**27 + 1


def _halves(a: Any) -> tuple[Any, Any]:
    """Of 26 bits each, so that their products are exact (Dekker)."""
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def _fma(a: Any, b: Any, c: Any) -> Floats:
    """a b + c with one rounding, from the exact errors of the product and of the sum."""
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    error = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    total = product + c
    part = total - product
    return np.asarray(total + ((product - (total - part)) + (c - part) + error))


def _polynomials(x: Floats, *polynomials: Coefficients) -> Floats:
    coefficients = np.transpose(polynomials)[::-1, :, None]
    found: Floats = coefficients[0]
    for each in coefficients[1:]:
        found = _fma(x, found, each)
    return found


def _log(p: Floats) -> Floats:
    """log(2^e m) = e log 2 + 2 atanh((m - 1) / (m + 1)); a library call would not vectorise."""
    words = p.view(np.uint64) + (EXPONENT_OF_ONE - ROOT_HALF)
    mantissa = ((words & DIGIT_MASK) + ROOT_HALF).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    of_mantissa = s * _fma(s * s, _polynomials(s * s, ATANH_SERIES)[0], 2.0)
    return _fma((words >> 52) - 1023.0, LOG_TWO, of_mantissa)


@compiled_in("mlqmc_cli.points.kernels.normal")
def invert(values: Floats, *_scratch: Any) -> None:
    q, p = values - 0.5, np.minimum(values, 1.0 - values)
    above, below = _polynomials(_fma(-q, q, CENTRE_RADIUS**2), CENTRE_ABOVE, CENTRE_BELOW)
    values[:] = q * above / below
    if (tails := np.abs(q) > CENTRE_RADIUS).any():
        above, below = _polynomials(np.sqrt(-_log(p[tails])) - 1.6, TAIL_ABOVE, TAIL_BELOW)
        values[tails] = np.copysign(above / below, q[tails])
    if (far := p < FAR_PROBABILITY).any():
        # NumPy's own logarithm may round otherwise than the C library's.
        roots = np.sqrt([-math.log(each) for each in p[far]])
        above, below = _polynomials(roots - 5.0, FAR_ABOVE, FAR_BELOW)
        values[far] = np.copysign(above / below, q[far])


def to_normal(uniform: Floats) -> Floats:
    """Overwrites a C-ordered array of values strictly inside (0, 1) with their normal quantiles."""
    if not uniform.flags.c_contiguous or uniform.dtype != np.float64:
        raise ValueError("to_normal works in place, on a C-ordered array of doubles")
    invert(uniform.reshape(-1), np.empty(CHUNK, np.uint64), np.empty(CHUNK), np.empty(CHUNK))
    return uniform
