"""An exponential that compiles to vector instructions.

Without AVX-512, NumPy and numba call the C library once for each double, and that would take
most of the time of a lognormal model on a coarse grid.
"""

import math

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel

# Adding this rounds to an integer k and leaves the biased exponent of 2^k in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
# ln 2 in two parts, the first short enough that its product with k is exact.
_LN2_HEAD = 0.693359375
_LN2_TAIL = -2.1219444005469058e-4
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_LIMIT = 708.0


@kernel(fastmath={"contract"})
def exponentiate(values: Floats) -> None:
    """Replace a contiguous vector by its exponential, to two units in the last place.

    Arguments beyond ±708, the range of normal doubles, give infinity and 0.
    """
    for i in range(values.size):
        value = values[i]
        rounded = value * (1 / math.log(2)) + _ROUNDER
        power = rounded - _ROUNDER
        rest = value - power * _LN2_HEAD - power * _LN2_TAIL
        series = 0.0
        for coefficient in _TAYLOR:
            series = series * rest + coefficient
        result = series * np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
        values[i] = math.inf if value > _LIMIT else 0.0 if value < -_LIMIT else result
