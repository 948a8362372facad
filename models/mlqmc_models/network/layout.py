"""Where the cells of a hierarchy of grids lie in one long vector.

Cells are coloured like a chessboard, and each colour of each grid is one contiguous span. Rows
and planes are padded to odd lengths, which puts every neighbour at a fixed distance in the other
colour's span. A sweep is then a single vectorised loop, however small the grid. Padding has no
links, so it takes no part in the solution.
"""

import itertools
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlqmc_cli.arrays import Ints

RED, BLACK = 0, 1
_VECTOR = 8  # spans are whole vectors of single-precision numbers


Vector = NDArray[Any]


class Vectors(NamedTuple):
    """An operator and its work space in the order of a `Layout`, in one precision."""

    links: tuple[Vector, ...]
    diagonal: Vector
    inverse_diagonal: Vector
    source: Vector
    solution: Vector
    scratch: Vector


class Layout(NamedTuple):
    # [grid, colour]: start, stop, the distance to the next cell of the row, and what a step to
    # the next row and to the next plane adds to that distance.
    spans: Ints
    # The position of each cell of the finest grid, in C order.
    slots: NDArray[np.uint32]
    # Rows first_parent[grid]:first_parent[grid + 1] of `parents` are the cells of the next
    # coarser grid: their own position, and that of their first child.
    parents: NDArray[np.uint32]
    first_parent: Ints
    # [grid, child]: the distance from the first child; the bits of `child` are its coordinates.
    children: Ints
    row_length: int  # of the finest grid
    finest_size: int
    size: int


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


@lru_cache(maxsize=32)
def layout_for(box: tuple[int, ...]) -> Layout:
    """The layout of a box of two or three dimensions, halved until one cell is left."""
    spans, positions, children = [], [], []
    corners = np.array(list(itertools.product((0, 1), repeat=len(box))))
    ends = [0]
    while True:
        pitches, extent = np.empty(len(box), dtype=np.int64), 1
        for axis in reversed(range(len(box))):
            pitches[axis] = extent | 1
            extent = int(pitches[axis]) * _round_up(box[axis], 2)
        count = _round_up((extent + 1) // 2, _VECTOR)
        margin = _round_up(pitches[0] // 2 + 1, _VECTOR)
        red, gap = ends[-1] + margin, count + margin
        ends.append(int(red + 2 * gap))
        steps = pitches[-2] // 2, pitches[0] // 2
        spans.append(
            [(red, red + count, gap, *steps), (red + gap, red + gap + count, 1 - gap, *steps)]
        )

        flat = reduce(np.add.outer, map(np.multiply, map(np.arange, box), pitches))
        positions.append(np.asarray(red + flat // 2 + flat % 2 * gap, dtype=np.uint32))
        children.append(corners @ pitches // 2 + corners @ pitches % 2 * gap)
        if max(box) == 1:
            break
        box = tuple((side + 1) // 2 for side in box)

    every_second = (slice(None, None, 2),) * len(box)
    parents = [
        np.column_stack([coarse.ravel(), fine[every_second].ravel()])
        for fine, coarse in itertools.pairwise(positions)
    ]
    return Layout(
        spans=np.array(spans, dtype=np.int64),
        slots=positions[0].ravel(),
        parents=np.concatenate([np.empty((0, 2), dtype=np.uint32), *parents]),
        first_parent=np.cumsum([0, *map(len, parents)]),
        children=np.array(children),
        row_length=positions[0].shape[-1],
        finest_size=ends[1],
        size=ends[-1],
    )
