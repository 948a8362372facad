"""Taking a field from one mesh to another."""

from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.cells import KINDS, CellKind
from mlqmc_cli.core.mesh import ROUNDING, Mesh

# A point is sought among the cells with the nearest centres: first a few, then more if it is in
# none of them, as happens beside thin cells or a sudden refinement.
_CANDIDATES = (8, 64, 512)
_PAIRS_AT_ONCE = 2**17
# In a curved cell, each step towards a point's reference coordinates gains about a digit.
_MOST_STEPS, _LEAST_STEP = 30, 1e-11
# A point that would need a larger move in those coordinates lies outside the cell.
_FURTHEST_MOVE = 0.3


def interpolation(source: Mesh, target: Mesh) -> Any:
    """The sparse matrix that takes a field on `source` to `target`.

    Values at points are interpolated linearly, or by a quadratic cell's shape functions. A cell
    takes the value of the cell that holds its centre, and a split one the mean of its parts.
    Raises ValueError if the meshes do not match.
    """
    from scipy import sparse

    if source.is_same(target):
        return sparse.eye_array(target.entries, format="csr")
    if source.points.shape[1] != target.points.shape[1]:
        raise ValueError("they have different numbers of coordinates")
    if source.entry_of_cell is None or target.entry_of_cell is None:
        # A mesh file may list points that belong to no cell, such as the centre of a hole.
        cells, weights = _locate(source, target.points, needed=np.unique(target.cells))
        rows, columns, weights = _nodal_weights(source, target.points, cells, weights)
    else:
        centres = target.points[target.cells].mean(axis=1)
        cells, _ = _locate(source, centres, needed=np.arange(len(centres)))
        rows, columns = target.entry_of_cell, source.entry_of_cell[cells]
        weights = target.cell_sizes / target.entry_sizes[rows]
    return sparse.csr_array((weights, (rows, columns)), shape=(target.entries, source.entries))


def _nodal_weights(source: Mesh, places: Floats, cells: Ints, shares: Floats) -> list[Any]:
    """The matrix's rows, columns and values, from what `_locate` found."""
    parts, end = [], len(source.cells)
    for name, nodes in reversed(source.quadratic.items()):
        kind = KINDS[name]
        start = end - len(kind.simplices) * len(nodes)
        held = np.flatnonzero((cells >= start) & (cells < end))
        for rows in np.array_split(held, 1 + len(held) * kind.nodes // _PAIRS_AT_ONCE):
            simplex, cell = np.divmod(cells[rows] - start, len(nodes))
            corners, own = kind.simplices[simplex], nodes[cell]
            weights = _shape_values(kind, source.points[own], corners, places[rows], shares[rows])
            parts.append((rows.repeat(kind.nodes), own.ravel(), weights.ravel()))
        end = start
    rows = np.flatnonzero(cells < end)
    linear = rows.repeat(shares.shape[1]), source.cells[cells[rows]].ravel(), shares[rows].ravel()
    rows, columns, weights = map(np.concatenate, zip(linear, *parts, strict=True))
    return [each[weights != 0] for each in (rows, columns, weights)]


def _shape_values(
    kind: CellKind, nodes: Floats, corners: Ints, places: Floats, shares: Floats
) -> Floats:
    """(place, node). Each place has its cell's `nodes`, and `shares` in the part with `corners`.

    The shares give its reference coordinates if the cell is straight. Otherwise they are the
    start of Newton's method, with the part's edges for the derivative.
    """
    nodes, reference = nodes - places[:, None], kind.reference[corners]
    part = np.take_along_axis(nodes, corners[..., None], axis=1)
    inverses = np.linalg.pinv(part[:, 1:] - part[:, :1]) @ (reference[:, 1:] - reference[:, :1])
    start = np.einsum("pk,pkr->pr", shares, reference)
    found, left = start.copy(), np.arange(len(start))
    for _ in range(_MOST_STEPS):
        gaps = np.einsum("pn,pnx->px", kind.shape_functions(found[left]), nodes[left])
        found[left] -= (steps := np.einsum("px,pxr->pr", gaps, inverses[left]))
        is_lost = np.abs(found[left] - start[left]).max(axis=1) > _FURTHEST_MOVE
        found[left[is_lost]] = start[left[is_lost]]
        if not len(left := left[~is_lost & (np.abs(steps).max(axis=1) > _LEAST_STEP)]):
            break
    weights = kind.shape_functions(found)
    weights[np.abs(weights) < ROUNDING] = 0  # so that a fixed boundary value stays exact
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _locate(source: Mesh, places: Floats, needed: Ints) -> tuple[Ints, Floats]:
    """The cell that holds each place, and the place's barycentric coordinates in it.

    A place just outside `source`, as on a curved boundary, moves to the nearest cell's boundary.
    Raises ValueError for a `needed` one that is further away than that cell is large.
    """
    from scipy.spatial import KDTree

    count = len(places)
    corners = source.points[source.cells]
    edges = corners[:, 1:] - corners[:, :1]
    # The pseudo-inverse also serves curves and surfaces in space.
    inverses, sizes = np.linalg.pinv(edges), np.linalg.norm(edges, axis=2).max(axis=1)
    tree, left = KDTree(corners.mean(axis=1)), np.arange(count)
    cells, gaps = np.zeros(count, np.int64), np.zeros(count)
    weights = np.zeros((count, source.cells.shape[1]))
    for candidates in (min(each, len(corners)) for each in _CANDIDATES):
        for part in np.array_split(left, 1 + len(left) * candidates // _PAIRS_AT_ONCE):
            points = places[part, None]
            near = tree.query(points[:, 0], candidates)[1].reshape(len(part), candidates)
            local = np.einsum("pcx,pcxk->pck", points - corners[near, 0], inverses[near])
            shares = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)
            shares[shares < ROUNDING] = 0  # so that a fixed boundary value stays exact
            shares /= shares.sum(axis=2, keepdims=True)
            gap = np.linalg.norm(np.einsum("pck,pckx->pcx", shares, corners[near]) - points, axis=2)
            best = np.arange(len(part)), gap.argmin(axis=1)
            cells[part], gaps[part], weights[part] = near[best], gap[best], shares[best]
        left = np.flatnonzero(gaps > ROUNDING * sizes[cells])
    if len(outside := needed[gaps[needed] > sizes[cells[needed]]]):
        raise ValueError(f"the point {places[outside[0]].tolist()} is far outside the first")
    return cells, weights


def interpolated(matrix: Any, values: Floats) -> Floats:
    """`values` are (sample, entry, ...)."""
    by_entry = np.moveaxis(values, 1, 0)
    mapped = (matrix @ by_entry.reshape(len(by_entry), -1)).reshape(
        matrix.shape[0], *by_entry.shape[1:]
    )
    return np.ascontiguousarray(np.moveaxis(mapped, 0, 1))
