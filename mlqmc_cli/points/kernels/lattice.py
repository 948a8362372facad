"""The kernel of points/lattice.py, which says what it does."""

import numpy as np
from numpy.typing import NDArray

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import BELOW_ONE, DIGIT_MASK, EXPONENT_OF_ONE, Words
from mlqmc_cli.points.lattice import REVERSED_BYTES, SPARE_DIGITS


@kernel()
def fill_rows(
    out: Floats, skip: int, row: int, bits: int, vector: NDArray[np.uint32], offsets: Words
) -> None:
    done = 0
    while done < out.size:
        mirrored = np.uint64(0)
        for byte in range(4):
            digits = ((row << bits) >> (8 * byte)) & 255
            mirrored = (mirrored << np.uint64(8)) | REVERSED_BYTES[digits]
        radical = np.uint64(np.uint32(mirrored))
        count = min(vector.size - skip, out.size - done)
        target, components, shifts = out[done : done + count], vector[skip:], offsets[skip:]
        for j in range(count):
            word = ((radical * np.uint64(components[j])) << SPARE_DIGITS) + shifts[j]
            target[j] = np.uint64(word & DIGIT_MASK | EXPONENT_OF_ONE).view(np.float64) - BELOW_ONE
        done += count
        skip = 0
        row += 1
