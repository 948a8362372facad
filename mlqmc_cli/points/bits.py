"""Fixed-point coordinates: a word holds 52 binary digits, the first as its top bit."""

import ctypes
import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint64]
Scalar = TypeVar("Scalar", np.float64, np.uint64)

DIGITS = 52
DIGIT_MASK = np.uint64(2**DIGITS - 1)

# Digits under the exponent of 1.0 read as a double in [1, 2). Taking away BELOW_ONE leaves the
# exact midpoint of the cell of width 2^-52, which is never 0 or 1.
EXPONENT_OF_ONE = np.uint64(0x3FF << DIGITS)
ABOVE_ZERO = 2.0**-53
BELOW_ONE = 1.0 - ABOVE_ZERO


def aligned_empty(shape: tuple[int, ...], dtype: type[Scalar]) -> NDArray[Scalar]:
    """Starts on a cache line. NumPy's own arrays may not, which splits every other vector store."""
    space = np.empty(math.prod(shape) + 8, dtype)
    address = ctypes.addressof(ctypes.c_char.from_buffer(space.data))  # space.ctypes is slow
    return np.ndarray(shape, dtype, space, -address % 64)


def interlace(words: Words, factor: int) -> Words:
    """Merges the digits of each `factor` neighbours on the last axis: Gantner's (10)."""
    if factor == 1:
        return words
    dimension = words.shape[-1] // factor
    merged = np.zeros((*words.shape[:-1], dimension), np.uint64)
    for position in range(DIGITS):
        digit, component = divmod(position, factor)
        source = words[..., component : dimension * factor : factor]
        merged |= ((source >> (DIGITS - 1 - digit)) & 1) << (DIGITS - 1 - position)
    return merged
