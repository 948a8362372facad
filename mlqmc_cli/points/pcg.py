"""The numbers of NumPy's `Generator(PCG64DXSM).random`, from a faster loop, and never 0."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import ABOVE_ZERO, Words

Wide = tuple[np.uint64, np.uint64]  # the high and low halves of 128 bits

_ZERO, _ONE = np.uint64(0), np.uint64(1)
_MULTIPLIER = np.uint64(0xDA942042E4DD58B5)


def _lower_multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c modulo 2^128, for which numba has no integers."""
    wide, half, pair = ir.IntType(128), ir.IntType(64), types.UniTuple(types.uint64, 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def joined(halves: Any) -> Any:
            high, low = (builder.zext(builder.extract_value(halves, i), wide) for i in range(2))
            return builder.or_(builder.shl(high, wide(64)), low)

        first, second, third = map(joined, arguments)
        result = builder.add(builder.mul(first, second), third)
        halves = builder.lshr(result, wide(64)), result
        return context.make_tuple(builder, pair, [builder.trunc(each, half) for each in halves])

    return pair(pair, pair, pair), generate


_multiply_add: Callable[[Wide, Wide, Wide], Wide] = intrinsic(_lower_multiply_add)


@kernel(inline="always")
def _uniform(state: Wide) -> float:
    word, low = state
    word = (word ^ (word >> np.uint64(32))) * _MULTIPLIER
    word = (word ^ (word >> np.uint64(48))) * (low | _ONE)
    return max(float(np.int64(word >> np.uint64(11))) * ABOVE_ZERO, ABOVE_ZERO)


@kernel(inline="always")
def _ahead(state: Wide, increment: Wide, steps: int) -> Wide:
    """Brown's jump, by repeated squaring of the step."""
    factor, term = (_ZERO, _MULTIPLIER), increment
    while steps:
        if steps & 1:
            state = _multiply_add(state, factor, term)
        term = _multiply_add(term, factor, term)
        factor = _multiply_add(factor, factor, (_ZERO, _ZERO))
        steps >>= 1
    return state


@kernel(_nrt=False)
def draw(out: Floats, origin: Words, skipped: int) -> None:
    """The draws after the first `skipped`, from the state and the increment in `origin`."""
    increment, half = (origin[2], origin[3]), len(out) // 2
    first = _ahead((origin[0], origin[1]), increment, skipped)
    second = _ahead(first, increment, half)
    # Both halves at once: alone, each step would wait for the one before.
    for i in range(half):
        out[i], out[np.uint64(half + i)] = _uniform(first), _uniform(second)
        first = _multiply_add(first, (_ZERO, _MULTIPLIER), increment)
        second = _multiply_add(second, (_ZERO, _MULTIPLIER), increment)
    if len(out) % 2:
        out[-1] = _uniform(second)
