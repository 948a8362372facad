"""Compiled loops: a product kernel's first Gram column, its gradient, and the Hadamard transform.

Points are made again on every pass, a block at a time. `low[j]` is coordinate j of the first block,
and the bits of a block's number say which rows of `high` move it to its place.
"""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import DIGIT_MASK, EXPONENT_OF_ONE, Words

SMOOTHNESSES = 4
_EXPONENT = np.uint64(0x7FF << 52)
_ONE = np.uint64(1)
_VECTOR_SUMS = {"reassoc", "contract"}


@kernel()
def _place(offsets: Words, high: Words, block: int, digital: bool) -> None:
    for j in range(len(offsets)):
        offsets[j] = 0
    for bit in range(len(high)):
        if (block >> bit) & 1:
            for j in range(len(offsets)):
                offsets[j] = offsets[j] ^ high[bit, j] if digital else offsets[j] + high[bit, j]


@kernel()
def _base_kernels(out: Floats, low: Words, j: int, offset: np.uint64, digital: bool) -> None:
    """The four one-dimensional kernels, roughest first. Each has mean 0, and is 1 at 0."""
    if digital:
        for i in range(low.shape[1]):
            # A word holds z = sum of x_a 4^-a over the digits x_a. Its leading bit is t^2.
            z = np.uint64((low[j, i] ^ offset) | EXPONENT_OF_ONE).view(np.float64) - 1.0
            leading = np.float64(z).view(np.uint64) & _EXPONENT
            t = np.uint64((leading + EXPONENT_OF_ONE) >> _ONE).view(np.float64)
            out[0, i] = 1.0 - 3.0 * t
            out[1, i] = 1.0 - 7.0 * np.uint64(leading).view(np.float64)
            out[2, i] = 1.0 - z * (30.0 - 90.0 * z)
            out[3, i] = 1.0 - 6.0 * z
    else:
        for i in range(low.shape[1]):
            x = np.uint64((low[j, i] + offset) & DIGIT_MASK | EXPONENT_OF_ONE).view(np.float64)
            u = (x - 1.0) * (2.0 - x)  # Bernoulli's polynomials of even degree are ones in u
            out[0, i] = 1.0 - 6.0 * u
            out[1, i] = 1.0 - 30.0 * u * u
            out[2, i] = 1.0 - u * u * (21.0 + 42.0 * u)
            out[3, i] = 1.0 - u * u * (20.0 + u * (40.0 + 30.0 * u))


@kernel(fastmath={"contract"})
def gram_column(
    out: Floats, first: int, low: Words, high: Words, digital: bool, shares: Floats, mix: Floats
) -> None:
    """prod(1 - w + w k) - prod(1 - w) from block `first` on, with w = shares and k = mix . base.

    The recurrence never forms either product, whose difference would cancel for small weights.
    """
    dimension, size = low.shape
    offsets, base = np.empty(dimension, np.uint64), np.empty((SMOOTHNESSES, size))
    for block in range(len(out) // size):
        _place(offsets, high, first + block, digital)
        column = out[block * size : (block + 1) * size]
        for i in range(size):
            column[i] = 0.0
        constant = 1.0
        for j in range(dimension):
            _base_kernels(base, low, j, offsets[j], digital)
            w = shares[j]
            a, b, c, d = w * mix[0], w * mix[1], w * mix[2], w * mix[3]
            for i in range(size):
                term = a * base[0, i] + b * base[1, i] + c * base[2, i] + d * base[3, i]
                column[i] = column[i] * (1.0 - w + term) + constant * term
            constant *= 1.0 - w


@kernel(fastmath=_VECTOR_SUMS)
def gram_sensitivity(
    out: Floats, pull: Floats, low: Words, high: Words, digital: bool, shares: Floats, mix: Floats
) -> None:
    """Adds to out[j, m] the sum over points of pull * base kernel m * all factors but the j-th.

    Products from both ends leave a factor out without dividing by it: it can be zero.
    """
    dimension, size = low.shape
    offsets, base = np.empty(dimension, np.uint64), np.empty((SMOOTHNESSES, size))
    before, after = np.empty((dimension + 1, size)), np.empty(size)
    for block in range(len(pull) // size):
        _place(offsets, high, block, digital)
        for i in range(size):
            before[0, i], after[i] = pull[block * size + i], 1.0
        for j in range(dimension - 1):
            _base_kernels(base, low, j, offsets[j], digital)
            w, here, following = shares[j], before[j], before[j + 1]
            a, b, c, d = w * mix[0], w * mix[1], w * mix[2], w * mix[3]
            for i in range(size):
                term = a * base[0, i] + b * base[1, i] + c * base[2, i] + d * base[3, i]
                following[i] = here[i] * (1.0 - w + term)
        for j in range(dimension - 1, -1, -1):
            _base_kernels(base, low, j, offsets[j], digital)
            w, here = shares[j], before[j]
            a, b, c, d = w * mix[0], w * mix[1], w * mix[2], w * mix[3]
            sum_a = sum_b = sum_c = sum_d = 0.0
            for i in range(size):
                others = here[i] * after[i]
                sum_a += others * base[0, i]
                sum_b += others * base[1, i]
                sum_c += others * base[2, i]
                sum_d += others * base[3, i]
                term = a * base[0, i] + b * base[1, i] + c * base[2, i] + d * base[3, i]
                after[i] *= 1.0 - w + term
            out[j, 0] += sum_a
            out[j, 1] += sum_b
            out[j, 2] += sum_c
            out[j, 3] += sum_d


@kernel()
def hadamard(values: Floats, length: int) -> None:
    """Transforms each run of `length` values in place. `length` is a power of two, at least 4."""
    for at in range(0, len(values), 4):
        a, b, c, d = values[at], values[at + 1], values[at + 2], values[at + 3]
        values[at], values[at + 1] = (a + b) + (c + d), (a - b) + (c - d)
        values[at + 2], values[at + 3] = (a + b) - (c + d), (a - b) - (c - d)
    half = 4
    while half < length:
        for at in range(0, len(values), 2 * half):
            left, right = np.uint64(at), np.uint64(at + half)  # unsigned, so that it vectorises
            for i in range(np.uint64(half)):
                a, b = values[left + i], values[right + i]
                values[left + i], values[right + i] = a + b, a - b
        half *= 2
