"""The mesh that a field output lives on, and linear interpolation from one mesh to another."""

import base64
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats, Ints

# A point is sought among the cells with the nearest centres: first a few, then more if it is in
# none of them, as happens beside thin cells or a sudden refinement.
_CANDIDATES = (8, 64, 512)
_PAIRS_AT_ONCE = 2**17
_ROUNDING = 1e-9  # as a share of a cell's size


@dataclass(frozen=True, eq=False)
class Mesh:
    """Line segments, triangles or tetrahedra. A field has a value at each point."""

    points: Floats  # (point, coordinate)
    cells: Ints  # (cell, corner)

    def is_same(self, other: "Mesh") -> bool:
        return (
            self.points.shape == other.points.shape
            and np.array_equal(self.cells, other.cells)
            and np.abs(self.points - other.points).max() <= _ROUNDING * np.ptp(self.points)
        )

    def as_json(self) -> dict[str, Any]:
        arrays = {"points": self.points.astype("<f8"), "cells": self.cells.astype("<i8")}
        return {
            name: [array.shape[1], base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()]
            for name, array in arrays.items()
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Mesh":
        def array(name: str, kind: str) -> Any:
            columns, text = stored[name]
            return np.frombuffer(zlib.decompress(base64.b64decode(text)), kind).reshape(-1, columns)

        return cls(array("points", "<f8"), array("cells", "<i8"))


def interpolation(source: Mesh, target: Mesh) -> Any:
    """The sparse matrix that takes values at the points of `source` to those of `target`.

    A point just outside `source`, as on a curved boundary, takes a value from the nearest cell's
    boundary. Raises ValueError for one that is further away than that cell is large.
    """
    from scipy import sparse
    from scipy.spatial import KDTree

    count = len(target.points)
    if source.is_same(target):
        return sparse.eye_array(count, format="csr")
    if source.points.shape[1] != target.points.shape[1]:
        raise ValueError("they have different numbers of coordinates")
    corners = source.points[source.cells]
    edges = corners[:, 1:] - corners[:, :1]
    # The pseudo-inverse also serves curves and surfaces in space.
    inverses, sizes = np.linalg.pinv(edges), np.linalg.norm(edges, axis=2).max(axis=1)
    tree, left = KDTree(corners.mean(axis=1)), np.arange(count)
    cells, gaps = np.zeros(count, np.int64), np.zeros(count)
    weights = np.zeros((count, source.cells.shape[1]))
    for candidates in (min(each, len(corners)) for each in _CANDIDATES):
        for part in np.array_split(left, 1 + len(left) * candidates // _PAIRS_AT_ONCE):
            points = target.points[part, None]
            near = tree.query(points[:, 0], candidates)[1].reshape(len(part), candidates)
            local = np.einsum("pcx,pcxk->pck", points - corners[near, 0], inverses[near])
            shares = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)
            shares[shares < _ROUNDING] = 0  # so that a fixed boundary value stays exact
            shares /= shares.sum(axis=2, keepdims=True)
            gap = np.linalg.norm(np.einsum("pck,pckx->pcx", shares, corners[near]) - points, axis=2)
            best = np.arange(len(part)), gap.argmin(axis=1)
            cells[part], gaps[part], weights[part] = near[best], gap[best], shares[best]
        left = np.flatnonzero(gaps > _ROUNDING * sizes[cells])
    # A mesh file may list points that belong to no cell, such as the centre of a hole.
    used = np.unique(target.cells)
    if len(outside := used[gaps[used] > sizes[cells[used]]]):
        raise ValueError(f"the point {target.points[outside[0]].tolist()} is far outside the first")
    rows = np.repeat(np.arange(count), weights.shape[1])
    entries = (weights.ravel(), (rows, source.cells[cells].ravel()))
    return sparse.csr_array(entries, shape=(count, len(source.points)))


def interpolated(matrix: Any, values: Floats) -> Floats:
    """`values` are (sample, point, ...)."""
    by_point = np.moveaxis(values, 1, 0)
    mapped = (matrix @ by_point.reshape(len(by_point), -1)).reshape(
        matrix.shape[0], *by_point.shape[1:]
    )
    return np.ascontiguousarray(np.moveaxis(mapped, 0, 1))
