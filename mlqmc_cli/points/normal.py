"""The inverse normal distribution function at full double accuracy, in vector instructions.

The rational approximations are those of Wichura's algorithm AS 241. One pass takes every value
as central, and a second redoes the 15% that lie in the tails, so that neither has a branch.
"""

import math

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import DIGIT_MASK, EXPONENT_OF_ONE, Words

Coefficients = tuple[float, float, float, float, float, float, float, float]

# fmt: off
_CENTRE_ABOVE = (
    3.3871328727963666080e0, 1.3314166789178437745e2, 1.9715909503065514427e3,
    1.3731693765509461125e4, 4.5921953931549871457e4, 6.7265770927008700853e4,
    3.3430575583588128105e4, 2.5090809287301226727e3,
)
_CENTRE_BELOW = (
    1.0, 4.2313330701600911252e1, 6.8718700749205790830e2,
    5.3941960214247511077e3, 2.1213794301586595867e4, 3.9307895800092710610e4,
    2.8729085735721942674e4, 5.2264952788528545610e3,
)
_TAIL_ABOVE = (
    1.42343711074968357734e0, 4.63033784615654529590e0, 5.76949722146069140550e0,
    3.64784832476320460504e0, 1.27045825245236838258e0, 2.41780725177450611770e-1,
    2.27238449892691845833e-2, 7.74545014278341407640e-4,
)
_TAIL_BELOW = (
    1.0, 2.05319162663775882187e0, 1.67638483018380384940e0,
    6.89767334985100004550e-1, 1.48103976427480074590e-1, 1.51986665636164571966e-2,
    5.47593808499534494600e-4, 1.05075007164441684324e-9,
)
_FAR_ABOVE = (
    6.65790464350110377720e0, 5.46378491116411436990e0, 1.78482653991729133580e0,
    2.96560571828504891230e-1, 2.65321895265761230930e-2, 1.24266094738807843860e-3,
    2.71155556874348757815e-5, 2.01033439929228813265e-7,
)
_FAR_BELOW = (
    1.0, 5.99832206555887937690e-1, 1.36929880922735805310e-1,
    1.48753612908506148525e-2, 7.86869131145613259100e-4, 1.84631831751005468180e-5,
    1.42151175831644588870e-7, 2.04426310338993978564e-15,
)
# fmt: on
_CENTRE_RADIUS = 0.425
_FAR_PROBABILITY = math.exp(-25.0)
_ATANH_SERIES = (2 / 3, 2 / 5, 2 / 7, 2 / 9, 2 / 11, 2 / 13, 2 / 15, 2 / 17)
_LOG_TWO = math.log(2.0)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)
_CHUNK = 1024  # with its scratch space, this stays in the first-level cache
_FUSED = {"contract"}


@kernel(fastmath=_FUSED)
def _polynomial(c: Coefficients, x: float) -> float:
    return c[0] + x * (
        c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * (c[5] + x * (c[6] + x * c[7])))))
    )


@kernel(fastmath=_FUSED, inline="always")
def _log(p: float) -> float:
    """log(2^e m) = e log 2 + 2 atanh((m - 1) / (m + 1)); a library call would not vectorise."""
    word = np.float64(p).view(np.uint64) + (EXPONENT_OF_ONE - _ROOT_HALF)
    exponent = np.uint64((word >> np.uint64(52)) | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    mantissa = np.uint64((word & DIGIT_MASK) + _ROOT_HALF).view(np.float64)
    s = float((mantissa - 1.0) / (mantissa + 1.0))
    return float(exponent) * _LOG_TWO + s * (2.0 + s * s * _polynomial(_ATANH_SERIES, s * s))


@kernel(fastmath=_FUSED)
def _invert(values: Floats, places: Words, tails: Floats, quantiles: Floats) -> None:
    for begin in range(0, values.size, _CHUNK):
        chunk = values[begin : begin + _CHUNK]
        count = np.uint64(0)
        for i in range(chunk.size):
            places[count] = i
            count += np.uint64(abs(chunk[i] - 0.5) > _CENTRE_RADIUS)
        for i in range(np.int64(count)):
            tails[i] = chunk[places[i]]

        for i in range(chunk.size):
            q = chunk[i] - 0.5
            r = _CENTRE_RADIUS**2 - q * q
            chunk[i] = q * _polynomial(_CENTRE_ABOVE, r) / _polynomial(_CENTRE_BELOW, r)

        # Two short loops overlap better in the processor than one long chain of operations.
        for i in range(np.int64(count)):
            quantiles[i] = math.sqrt(-_log(min(tails[i], 1.0 - tails[i]))) - 1.6
        for i in range(np.int64(count)):
            r = quantiles[i]
            quantiles[i] = _polynomial(_TAIL_ABOVE, r) / _polynomial(_TAIL_BELOW, r)

        for i in range(np.int64(count)):
            size = quantiles[i]
            p = min(tails[i], 1.0 - tails[i])
            if p < _FAR_PROBABILITY:
                r = math.sqrt(-math.log(p)) - 5.0
                size = _polynomial(_FAR_ABOVE, r) / _polynomial(_FAR_BELOW, r)
            chunk[places[i]] = math.copysign(size, tails[i] - 0.5)


def to_normal(uniform: Floats) -> Floats:
    """Overwrites a C-ordered array of values strictly inside (0, 1) with their normal quantiles."""
    if not uniform.flags.c_contiguous or uniform.dtype != np.float64:
        raise ValueError("to_normal works in place, on a C-ordered array of doubles")
    _invert(uniform.reshape(-1), np.empty(_CHUNK, np.uint64), np.empty(_CHUNK), np.empty(_CHUNK))
    return uniform
