"""Points as CSV or .npy, written block by block."""

from collections.abc import Iterator
from itertools import chain
from typing import IO

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.errors import InputError
from mlqmc_cli.points import limits, open_stream
from mlqmc_cli.points.spec import PointSpec

_BLOCK_VALUES = 2**16


def point_blocks(
    spec: PointSpec, level: int, dimension: int, points: int, normal: bool
) -> Iterator[Floats]:
    """The samples of the first `points` points. What cannot be had is refused before any block."""
    bounds = limits(spec)
    first = 0
    if not bounds.extensible:
        if points.bit_count() != 1 or not bounds.fewest_points <= points <= bounds.points:
            sizes = f"a power of two up to {bounds.points:,}"
            if bounds.fewest_points == bounds.points:
                sizes = f"all {bounds.points:,}"
            raise InputError(f"This rule is not extensible: ask for {sizes}, not {points:,}.")
        first = points * spec.replications
    stop = first + points * spec.replications
    stream = open_stream(spec, level, dimension)
    stream.uniform(stop - 1, stop)
    draw = stream.normal if normal else stream.uniform
    rows = max(1, _BLOCK_VALUES // dimension)
    return (draw(start, min(start + rows, stop)) for start in range(first, stop, rows))


def write_csv(file: IO[bytes], blocks: Iterator[Floats]) -> None:
    for row in chain.from_iterable(block.tolist() for block in blocks):
        file.write(",".join(map(repr, row)).encode() + b"\n")


def write_npy(file: IO[bytes], blocks: Iterator[Floats], shape: tuple[int, int]) -> None:
    header = {"descr": np.dtype(np.float64).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    for block in blocks:
        file.write(block.tobytes())
