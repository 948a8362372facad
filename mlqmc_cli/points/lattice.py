"""Shifted rank-1 lattices in radical-inverse order: x_i = (phi_2(i) z + shift) mod 1."""

import numpy as np
from numpy.typing import NDArray

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.on_demand import compiled_in
from mlqmc_cli.points.bits import BELOW_ONE, DIGIT_MASK, DIGITS, EXPONENT_OF_ONE, Words
from mlqmc_cli.points.digital import bundle_bits
from mlqmc_cli.points.splitmix import random_words

REVERSED_BYTES = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], np.uint64)
SPARE_DIGITS = np.uint64(DIGITS - 32)


@compiled_in("mlqmc_cli.points.kernels.lattice")
def fill_rows(
    out: Floats, skip: int, row: int, bits: int, vector: NDArray[np.uint32], offsets: Words
) -> None:
    """Writes bundles of 2^bits points from number `row` on, less the first `skip` values."""
    firsts = (row + np.arange(-(-(skip + out.size) // vector.size))) << bits
    radicals = sum(REVERSED_BYTES[firsts >> 8 * byte & 255] << 24 - 8 * byte for byte in range(4))
    words = (np.multiply.outer(radicals, vector) << SPARE_DIGITS) + offsets
    values = (words & DIGIT_MASK | EXPONENT_OF_ONE).view(np.float64)
    out[:] = values.reshape(-1)[skip : skip + out.size] - BELOW_ONE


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
            radicals = REVERSED_BYTES[: 2**self._bits, None, None] << (DIGITS - 8)
            shifts = shifts + radicals * vector.astype(np.uint64)
        self._offsets = shifts.reshape(-1)

    def fill(self, out: Floats, start: int) -> None:
        row, skip = divmod(start * self._dimension, self._vector.size)
        fill_rows(out.reshape(-1), skip, row, self._bits, self._vector, self._offsets)
