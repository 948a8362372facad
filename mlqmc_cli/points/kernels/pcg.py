"""The numbers of NumPy's `Generator(PCG64DXSM).random`, from a vectorised loop, and never 0."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import ABOVE_ZERO, Words

Wide = tuple[np.uint64, np.uint64]  # the high and low halves of 128 bits

_ZERO, _ONE = np.uint64(0), np.uint64(1)
_HALF, _LOW_HALF = np.uint64(32), np.uint64(2**32 - 1)
_LEADING_53 = np.uint64(2**64 - 2**11)
_MULTIPLIER = np.uint64(0xDA942042E4DD58B5)
# Consecutive states that advance side by side, each by this many steps at a time.
_LANES = 64


@kernel(forceinline=True, no_cpython_wrapper=True)
def _multiply_add(a: Wide, b: Wide, c: Wide) -> Wide:
    """a b + c modulo 2^128, from products of 32 bits: vector units give no wider ones whole."""
    a0, a1, b0, b1 = a[1] & _LOW_HALF, a[1] >> _HALF, b[1] & _LOW_HALF, b[1] >> _HALF
    low = a0 * b0 + (c[1] & _LOW_HALF)
    cross = a1 * b0 + (low >> _HALF) + (c[1] >> _HALF)
    middle = a0 * b1 + (cross & _LOW_HALF)
    high = a1 * b1 + (cross >> _HALF) + (middle >> _HALF) + a[0] * b[1] + a[1] * b[0] + c[0]
    return high, middle << _HALF | low & _LOW_HALF


@kernel(inline="always")
def _uniform(state: Wide) -> float:
    word, low = state
    word = (word ^ (word >> _HALF)) * _MULTIPLIER
    word = (word ^ (word >> np.uint64(48))) * (low | _ONE)
    return max(float(word & _LEADING_53) * 2.0**-64, ABOVE_ZERO)


@kernel(no_cpython_wrapper=True)
def _leap(increment: Wide, steps: int) -> tuple[Wide, Wide]:
    """The factor and the term that make so many steps at once, by Brown's repeated squaring."""
    factor, term = (_ZERO, _ONE), (_ZERO, _ZERO)
    power = (_ZERO, _MULTIPLIER)
    while steps:
        if steps & 1:
            factor = _multiply_add(factor, power, (_ZERO, _ZERO))
            term = _multiply_add(term, power, increment)
        increment = _multiply_add(increment, power, increment)
        power = _multiply_add(power, power, (_ZERO, _ZERO))
        steps >>= 1
    return factor, term


@kernel()
def draw(out: Floats, origin: Words, skipped: int) -> None:
    """The draws after the first `skipped`, from the state and the increment in `origin`."""
    increment = (origin[2], origin[3])
    factor, term = _leap(increment, skipped)
    state = _multiply_add((origin[0], origin[1]), factor, term)
    high, low = np.empty(_LANES, np.uint64), np.empty(_LANES, np.uint64)
    for lane in range(_LANES):
        high[lane], low[lane] = state
        state = _multiply_add(state, (_ZERO, _MULTIPLIER), increment)
    factor, term = _leap(increment, _LANES)
    for first in range(0, len(out), _LANES):
        for lane in range(min(_LANES, len(out) - first)):
            state = high[lane], low[lane]
            out[np.uint64(first + lane)] = _uniform(state)
            high[lane], low[lane] = _multiply_add(state, factor, term)
