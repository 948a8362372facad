"""The mesh that a field output lives on, and interpolation from one mesh to another."""

import base64
import math
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats, Ints

# A point is sought among the cells with the nearest centres: first a few, then more if it is in
# none of them, as happens beside thin cells or a sudden refinement.
_CANDIDATES = (8, 64, 512)
_PAIRS_AT_ONCE = 2**17
_ROUNDING = 1e-9  # as a share of a cell's size
# Of a flat cell, or a point in no cell. With a weight of 0, an infinite error would become NaN.
_LEAST_SIZE = 1e-100


@dataclass(frozen=True, eq=False)
class Mesh:
    """Line segments, triangles or tetrahedra. A field has a value at each point or cell."""

    points: Floats  # (point, coordinate)
    cells: Ints  # (cell, corner)
    # For a field in cells, the entry that each cell takes. The parts of a quadrilateral or
    # hexahedron share one.
    entry_of_cell: Ints | None = None

    @property
    def per_cell(self) -> bool:
        return self.entry_of_cell is not None

    @property
    def entries(self) -> int:
        """The length of the field."""
        return len(self.points) if self.entry_of_cell is None else int(self.entry_of_cell.max()) + 1

    @cached_property
    def cell_sizes(self) -> Floats:
        """Lengths, areas or volumes, also of curves and surfaces in space."""
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        volumes: Floats = np.linalg.svd(edges, compute_uv=False).prod(axis=1)
        return np.maximum(volumes / math.factorial(edges.shape[1]), _LEAST_SIZE)

    @cached_property
    def entry_sizes(self) -> Floats:
        """The part of the domain that each entry stands for. A cell's corners share it equally."""
        owners = self.cells if self.entry_of_cell is None else self.entry_of_cell[:, None]
        shares = np.repeat(self.cell_sizes / owners.shape[1], owners.shape[1])
        return np.maximum(np.bincount(owners.ravel(), shares, self.entries), _LEAST_SIZE)

    @property
    def places(self) -> Floats:
        """(entry, coordinate): the points, or the centroids of the cells."""
        if self.entry_of_cell is None:
            return self.points
        centres = self.points[self.cells].mean(axis=1) * self.cell_sizes[:, None]
        sums = [np.bincount(self.entry_of_cell, coordinate) for coordinate in centres.T]
        return np.asarray(np.transpose(sums / self.entry_sizes))

    def norm_weights(self, shape: tuple[int, ...]) -> Floats:
        """For a flattened field of this shape: a mean with these is the mean over the domain."""
        return np.repeat(self.entry_sizes / self.entry_sizes.mean(), math.prod(shape[1:]))

    def is_same(self, other: "Mesh") -> bool:
        own, others = (() if m.entry_of_cell is None else m.entry_of_cell for m in (self, other))
        return self.has_same_cells(other) and np.array_equal(own, others)

    def has_same_cells(self, other: "Mesh") -> bool:
        return (
            self.points.shape == other.points.shape
            and np.array_equal(self.cells, other.cells)
            and np.abs(self.points - other.points).max() <= _ROUNDING * np.ptp(self.points)
        )

    def as_json(self) -> dict[str, Any]:
        arrays = {"points": self.points.astype("<f8"), "cells": self.cells.astype("<i8")}
        if self.entry_of_cell is not None:
            arrays["entry_of_cell"] = self.entry_of_cell[:, None].astype("<i8")
        return {
            name: [array.shape[1], base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()]
            for name, array in arrays.items()
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Mesh":
        def array(name: str, kind: str) -> Any:
            columns, text = stored[name]
            return np.frombuffer(zlib.decompress(base64.b64decode(text)), kind).reshape(-1, columns)

        entries = array("entry_of_cell", "<i8")[:, 0] if "entry_of_cell" in stored else None
        return cls(array("points", "<f8"), array("cells", "<i8"), entries)


def interpolation(source: Mesh, target: Mesh) -> Any:
    """The sparse matrix that takes a field on `source` to `target`.

    Values at points are interpolated linearly. A cell takes the value of the cell that holds its
    centre, and a split one the mean of its parts. Raises ValueError if the meshes do not match.
    """
    from scipy import sparse

    if source.is_same(target):
        return sparse.eye_array(target.entries, format="csr")
    if source.points.shape[1] != target.points.shape[1]:
        raise ValueError("they have different numbers of coordinates")
    if source.entry_of_cell is None or target.entry_of_cell is None:
        # A mesh file may list points that belong to no cell, such as the centre of a hole.
        cells, weights = _locate(source, target.points, needed=np.unique(target.cells))
        rows, columns = np.repeat(np.arange(len(cells)), weights.shape[1]), source.cells[cells]
    else:
        centres = target.points[target.cells].mean(axis=1)
        cells, _ = _locate(source, centres, needed=np.arange(len(centres)))
        rows, columns = target.entry_of_cell, source.entry_of_cell[cells]
        weights = target.cell_sizes / target.entry_sizes[rows]
    entries = (weights.ravel(), (rows, columns.ravel()))
    return sparse.csr_array(entries, shape=(target.entries, source.entries))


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
            shares[shares < _ROUNDING] = 0  # so that a fixed boundary value stays exact
            shares /= shares.sum(axis=2, keepdims=True)
            gap = np.linalg.norm(np.einsum("pck,pckx->pcx", shares, corners[near]) - points, axis=2)
            best = np.arange(len(part)), gap.argmin(axis=1)
            cells[part], gaps[part], weights[part] = near[best], gap[best], shares[best]
        left = np.flatnonzero(gaps > _ROUNDING * sizes[cells])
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
