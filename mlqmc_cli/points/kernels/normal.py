"""The kernel of points/normal.py, in vector instructions.

One pass takes every value as central, and a second redoes the 15% that lie in the tails, so that
neither has a branch.
"""

import math
from typing import Any

import numpy as np
from numba import float64
from numba.extending import intrinsic

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import DIGIT_MASK, EXPONENT_OF_ONE, Words
from mlqmc_cli.points.normal import (
    ATANH_SERIES,
    CENTRE_ABOVE,
    CENTRE_BELOW,
    CENTRE_RADIUS,
    CHUNK,
    FAR_ABOVE,
    FAR_BELOW,
    FAR_PROBABILITY,
    LOG_TWO,
    ROOT_HALF,
    TAIL_ABOVE,
    TAIL_BELOW,
    Coefficients,
)

_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)


@intrinsic  # type: ignore[untyped-decorator]
def _fused(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c with one rounding, on every processor."""
    return float64(float64, float64, float64), lambda _, builder, __, given: builder.fma(*given)


fma: Any = _fused


@kernel()
def _polynomial(c: Coefficients, x: float) -> float:
    upper = fma(x, fma(x, fma(x, c[7], c[6]), c[5]), c[4])
    return float(fma(x, fma(x, fma(x, fma(x, upper, c[3]), c[2]), c[1]), c[0]))


@kernel(inline="always")
def _log(p: float) -> float:
    word = np.float64(p).view(np.uint64) + (EXPONENT_OF_ONE - ROOT_HALF)
    exponent = np.uint64((word >> np.uint64(52)) | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    mantissa = np.uint64((word & DIGIT_MASK) + ROOT_HALF).view(np.float64)
    s = float((mantissa - 1.0) / (mantissa + 1.0))
    of_mantissa = s * fma(s * s, _polynomial(ATANH_SERIES, s * s), 2.0)
    return float(fma(float(exponent), LOG_TWO, of_mantissa))


@kernel()
def invert(values: Floats, places: Words, tails: Floats, quantiles: Floats) -> None:
    for begin in range(0, values.size, CHUNK):
        chunk = values[begin : begin + CHUNK]
        count = np.uint64(0)
        for i in range(chunk.size):
            places[count] = i
            count += np.uint64(abs(chunk[i] - 0.5) > CENTRE_RADIUS)
        for i in range(np.int64(count)):
            tails[i] = chunk[places[i]]

        for i in range(chunk.size):
            q = chunk[i] - 0.5
            r = fma(-q, q, CENTRE_RADIUS**2)
            chunk[i] = q * _polynomial(CENTRE_ABOVE, r) / _polynomial(CENTRE_BELOW, r)

        # Two short loops overlap better in the processor than one long chain of operations.
        for i in range(np.int64(count)):
            quantiles[i] = math.sqrt(-_log(min(tails[i], 1.0 - tails[i]))) - 1.6
        for i in range(np.int64(count)):
            r = quantiles[i]
            quantiles[i] = _polynomial(TAIL_ABOVE, r) / _polynomial(TAIL_BELOW, r)

        for i in range(np.int64(count)):
            size = quantiles[i]
            p = min(tails[i], 1.0 - tails[i])
            if p < FAR_PROBABILITY:
                r = math.sqrt(-math.log(p)) - 5.0
                size = _polynomial(FAR_ABOVE, r) / _polynomial(FAR_BELOW, r)
            chunk[places[i]] = math.copysign(size, tails[i] - 0.5)
