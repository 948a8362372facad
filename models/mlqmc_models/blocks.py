"""Splitting a batch so that the work arrays of one block stay in the processor's cache."""

from collections.abc import Iterator

CACHED_VALUES = 2**15


def row_blocks(rows: int, values_per_row: int, values: int = CACHED_VALUES) -> Iterator[slice]:
    """Slices of `range(rows)` with about `values` work values each, and at least one row."""
    step = max(1, values // values_per_row)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))
