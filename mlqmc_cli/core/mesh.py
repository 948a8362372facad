"""The mesh that a field output lives on."""

import base64
import math
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.cells import KINDS

ROUNDING = 1e-9  # as a share of a cell's size
# Of a flat cell, or a point in no cell. With a weight of 0, an infinite error would become NaN.
_LEAST_SIZE = 1e-100


@dataclass(frozen=True, eq=False)
class Mesh:
    """Line segments, triangles or tetrahedra. A field has a value at each point or cell."""

    points: Floats  # (point, coordinate)
    cells: Ints  # (cell, corner)
    # For a field in cells, the entry that each cell takes. The parts of a split cell share one.
    entry_of_cell: Ints | None = None
    # By kind, the nodes of quadratic cells. Their parts end `cells`, by kind, part and cell.
    quadratic: dict[str, Ints] = field(default_factory=dict)

    @property
    def per_cell(self) -> bool:
        return self.entry_of_cell is not None

    @property
    def entries(self) -> int:
        """The length of the field."""
        return len(self.points) if self.entry_of_cell is None else int(self.entry_of_cell.max()) + 1

    @cached_property
    def _first_copies(self) -> Ints:
        """For each cell, the first in the same place. Groups and pieces of a file may overlap."""
        return _first_equal_rows(np.sort(_first_equal_rows(self.points)[self.cells]))

    @property
    def distinct_cells(self) -> Ints:
        """The numbers of the cells that repeat no earlier one."""
        return np.unique(self._first_copies)

    @cached_property
    def cell_sizes(self) -> Floats:
        """Lengths, areas or volumes, also of curves and surfaces in space. Copies share one."""
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        volumes: Floats = np.linalg.svd(edges, compute_uv=False).prod(axis=1)
        volumes /= np.bincount(self._first_copies)[self._first_copies]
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
            and np.abs(self.points - other.points).max() <= ROUNDING * np.ptp(self.points)
        )

    def as_json(self) -> dict[str, Any]:
        arrays = {"points": self.points.astype("<f8"), "cells": self.cells.astype("<i8")}
        if self.entry_of_cell is not None:
            arrays["entry_of_cell"] = self.entry_of_cell[:, None].astype("<i8")
        arrays |= {kind: nodes.astype("<i8") for kind, nodes in self.quadratic.items()}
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
        quadratic = {kind: array(kind, "<i8") for kind in KINDS if kind in stored}
        return cls(array("points", "<f8"), array("cells", "<i8"), entries, quadratic)


def _first_equal_rows(rows: Any) -> Ints:
    """For each row, the number of the first that equals it. Several times faster than np.unique."""
    order = np.lexsort(rows.T)
    is_new = np.concatenate([[True], np.any(rows[order[1:]] != rows[order[:-1]], axis=1)])
    firsts = np.empty(len(rows), np.int64)
    firsts[order] = order[is_new][np.cumsum(is_new) - 1]
    return firsts
