"""Array type names shared across the package, and the memory behind arrays."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Ints = NDArray[np.int64]


def keep_freed_memory() -> None:
    """glibc returns freed work arrays to the system and faults them back in for the next batch.

    That can double the time of a cheap model. It stops doing so below the size of the largest
    array freed so far, up to 32 MB, and an array that is never touched costs nothing.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
