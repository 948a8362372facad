"""Splitting a batch so that the work arrays of one block stay in the processor's cache."""

from collections.abc import Iterator

import numpy as np

CACHED_VALUES = 2**15


def row_blocks(rows: int, values_per_row: int, values: int = CACHED_VALUES) -> Iterator[slice]:
    """Slices of `range(rows)` with about `values` work values each, and at least one row."""
    step = max(1, values // values_per_row)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def _keep_freed_memory() -> None:
    """Stop glibc from returning each block's work arrays to the system and faulting them back.

    That can double the time of a cheap model. Its threshold follows the largest array freed so
    far, up to 32 MB, and an array that is never touched costs nothing.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


_keep_freed_memory()
