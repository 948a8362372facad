"""Shifted rank-1 lattices in radical-inverse order: x_i = (phi_2(i) z + shift) mod 1."""

import numpy as np
from numpy.typing import NDArray

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import BELOW_ONE, DIGIT_MASK, DIGITS, EXPONENT_OF_ONE, Words
from mlqmc_cli.points.digital import bundle_bits
from mlqmc_cli.points.splitmix import random_words

_REVERSED_BYTES = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], np.uint64)
_SPARE_DIGITS = np.uint64(DIGITS - 32)


@kernel()
def _rows(
    out: Floats, skip: int, row: int, bits: int, vector: NDArray[np.uint32], offsets: Words
) -> None:
    """Writes bundles of 2^bits points from number `row` on, less the first `skip` values."""
    done = 0
    while done < out.size:
        mirrored = np.uint64(0)
        for byte in range(4):
            mirrored = (mirrored << np.uint64(8)) | _REVERSED_BYTES[
                ((row << bits) >> (8 * byte)) & 255
            ]
        radical = np.uint64(np.uint32(mirrored))
        count = min(vector.size - skip, out.size - done)
        target, components, shifts = out[done : done + count], vector[skip:], offsets[skip:]
        for j in range(count):
            word = ((radical * np.uint64(components[j])) << _SPARE_DIGITS) + shifts[j]
            target[j] = np.uint64(word & DIGIT_MASK | EXPONENT_OF_ONE).view(np.float64) - BELOW_ONE
        done += count
        skip = 0
        row += 1


class ShiftedLattice:
    """Exact in 52-bit integers. Without a `key` it is not shifted."""

    def __init__(self, vector: Ints, replications: int, key: int | None) -> None:
        self._dimension = len(vector)
        if key is None:
            shifts = np.zeros((replications, len(vector)), np.uint64)
        else:
            shifts = random_words(key, 0, replications, len(vector))
        self._bits = bundle_bits(shifts.size)
        self._vector = np.tile(vector.astype(np.uint32), replications << self._bits)
        if self._bits:
            # phi_2 adds over the bits of an index, so a bundle's low bits join the shift.
            radicals = _REVERSED_BYTES[: 2**self._bits, None, None] << (DIGITS - 8)
            shifts = shifts + radicals * vector.astype(np.uint64)
        self._offsets = shifts.reshape(-1)

    def fill(self, out: Floats, start: int) -> None:
        row, skip = divmod(start * self._dimension, self._vector.size)
        _rows(out.reshape(-1), skip, row, self._bits, self._vector, self._offsets)
