"""A mesh in any of the forms that a model or a study may give, checked and split into simplices."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.cells import KINDS, CellKind
from mlqmc_cli.core.mesh import Mesh
from mlqmc_cli.model.mesh_files import blocks_of, read_mesh
from mlqmc_cli.model.vtu import Block

# So many cells of a kind, from all over the mesh, show the order of its nodes.
_CELLS_FOR_ORDER = 500
# A node that belongs amid its corners is off by less than this share of the cell's size, on
# average over the mesh. On a quarter of a circle it is off by 0.21.
_MOST_OFF_CENTRE = 0.25


def as_mesh(given: Any, folder: Path, per_cell: bool = False) -> Mesh:
    """`given` may also be (mesh, "cells") or (mesh, "points"), to say where the values are.

    The length of a field could not say: a mesh may have as many cells as points.
    """
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], str):
        given, where = given
        if where not in ("cells", "points"):
            raise ValueError(f'values are in "cells" or at "points", not {where!r}')
        per_cell |= where == "cells"
    mesh = _with_cells(given, folder)
    return mesh if per_cell else replace(mesh, entry_of_cell=None)


def _with_cells(given: Any, folder: Path) -> Mesh:
    """From a file, a mesh of meshio or scikit-fem, (points, cells), or the values of an axis."""
    if isinstance(given, str | os.PathLike):
        return _checked(*read_mesh(folder / given))
    if hasattr(given, "cells_dict"):
        return _checked(given.points, blocks_of(given))
    if hasattr(given, "p") and hasattr(given, "t"):
        if len(given.t) == 8:
            raise ValueError("scikit-fem orders a hexahedron its own way. Pass to_meshio(mesh)")
        given = given.p.T, given.t.T
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[1]) == 2:
        points, cells = np.asarray(given[0], float), np.asarray(given[1])
        points = points.reshape(len(points), -1)
        return _checked(points, [(_kind_by_nodes(points, cells), 0, cells)])
    axis = np.asarray(given, float)
    if axis.ndim != 1 or not 0 < len(np.unique(axis)) == len(axis):
        raise ValueError("give (points, cells), a mesh file, or the distinct values of an axis")
    order = np.argsort(axis)
    order = order[::-1] if axis[0] > axis[-1] else order  # a falling axis lists its cells that way
    return _checked(axis[:, None], [("line", 1, np.column_stack([order[:-1], order[1:]]))])


def _kind_by_nodes(points: Floats, cells: Ints) -> str:
    count, spanned = cells.shape[1], np.count_nonzero(np.ptp(points, axis=0))
    if count in (2, 3):
        return "line" if count == 2 else "triangle"
    names = [n for n, kind in KINDS.items() if kind.nodes == count and kind.dimension <= spanned]
    names.sort(key=lambda name: KINDS[name].dimension)
    # In space, six nodes may be a wedge or a quadratic triangle, and eight have two readings too.
    if len(names) > 1 and (flat := KINDS[names[0]]).is_quadratic:
        _require_points(cells, len(points))
        if _off_centre(flat, points[cells]) < _MOST_OFF_CENTRE:
            return names[0]
    return names[-1] if names else f"{count}-cornered"


def _require_points(cells: Ints, count: int) -> None:
    if cells.dtype.kind not in "iu" or np.any((cells < 0) | (cells >= count)):
        raise ValueError(f"the cells must hold whole numbers from 0 to {count - 1}")


def _checked(points: Any, blocks: list[Block]) -> Mesh:
    """Of the cells of the highest dimension."""
    points = np.array(points, float)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not np.isfinite(points).all():
        raise ValueError("the points must be finite, with one row of 1 to 3 coordinates each")
    if not (blocks := [block for block in blocks if len(block[2])]):
        raise ValueError("it has no cells")
    top, first = max(dimension for _, dimension, _ in blocks), 0
    numbered: list[tuple[str, Ints, Ints]] = []  # each block with its cells' entries
    for name, _, cells in (block for block in blocks if block[1] == top):
        if name not in KINDS or cells.shape[1] < KINDS[name].nodes:
            raise ValueError(f"it has cells {_called(name)}. Use these: {', '.join(KINDS)}")
        _require_points(cells, len(points))
        numbered.append((name, cells.astype(np.int64), first + np.arange(len(cells))))
        first += len(cells)
    mesh = _split(points, numbered)
    while points.shape[1] >= mesh.cells.shape[1] and not points[:, -1].any():  # files pad with 0
        points = points[:, :-1]
    return replace(mesh, points=points)


def _called(name: str) -> str:
    return name if name.startswith("of ") else f"of the kind {name}"


def _split(points: Floats, blocks: list[tuple[str, Ints, Ints]]) -> Mesh:
    """The linear blocks in their order, and then one block for each quadratic kind."""
    ordered, quadratic = [block for block in blocks if not KINDS[block[0]].is_quadratic], {}
    for name, kind in KINDS.items():
        if kind.is_quadratic and (own := [block for block in blocks if block[0] == name]):
            cells = np.concatenate([block[1][:, : kind.nodes] for block in own])
            quadratic[name] = _in_vtks_order(kind, points, cells)
            ordered.append((name, quadratic[name], np.concatenate([block[2] for block in own])))
    parts = [
        (cells[:, corners], entries)
        for name, cells, entries in ordered
        for corners in KINDS[name].simplices
    ]
    simplices, entry_of_cell = map(np.concatenate, zip(*parts, strict=True))
    return Mesh(points, simplices, entry_of_cell, quadratic)


def _in_vtks_order(kind: CellKind, points: Floats, cells: Ints) -> Ints:
    """Formats differ in the order of the nodes beyond the corners, and meshio converts only some.

    So each of those nodes takes the place that it lies nearest to, if that fits much better.
    """
    from scipy.optimize import linear_sum_assignment

    nodes, corners = points[cells[:: 1 + len(cells) // _CELLS_FOR_ORDER]], kind.corners
    if kind.shape == "line":  # Abaqus lists the middle second
        is_swapped = _off_centre(kind, nodes[:, [0, 2, 1]]) < _off_centre(kind, nodes)
        order = [0, 2, 1] if is_swapped else [0, 1, 2]
    else:
        costs = (_distances(kind, nodes) ** 2).sum(axis=0)
        places, best = linear_sum_assignment(costs)
        is_better = costs[places, best].sum() < np.trace(costs) / 2
        order = [*range(corners), *(corners + (best if is_better else places))]
    if _off_centre(kind, nodes[:, order]) > _MOST_OFF_CENTRE:
        raise ValueError(
            f"the nodes of its {kind.shape}{kind.nodes} cells do not lie along their edges. List "
            "each cell's corners first, in VTK's order"
        )
    return cells[:, order]


def _distances(kind: CellKind, nodes: Floats) -> Floats:
    """(cell, place, node) for those beyond the corners, as shares of the cell's size."""
    corners, further = np.split(nodes, [kind.corners], axis=1)
    places = kind.from_corners[kind.corners :] @ corners
    sizes = np.linalg.norm(corners - corners[:, :1], axis=2).max(axis=1, initial=1e-100)
    distances = np.linalg.norm(places[:, :, None] - further[:, None], axis=3)
    return np.asarray(distances / sizes[:, None, None])


def _off_centre(kind: CellKind, nodes: Floats) -> float:
    """Of the node that is furthest from its place, on average over the cells."""
    some = nodes[:: 1 + len(nodes) // _CELLS_FOR_ORDER]
    return float(np.diagonal(_distances(kind, some).mean(axis=0)).max())
