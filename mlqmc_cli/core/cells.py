"""The kinds of cells, by meshio's names: their nodes in VTK's order, parts and shape functions."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats, Ints

_SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
_TRIANGLE = [(0, 0), (1, 0), (0, 1)]
# Of each reference cell. The pyramid's apex is at the origin, which keeps its basis simple.
_CORNERS: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [*_TRIANGLE],
    "quad": [*_SQUARE],
    "tetra": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "hexahedron": [(*corner, z) for z in (-1, 1) for corner in _SQUARE],
    "wedge": [(*corner, z) for z in (0, 1) for corner in _TRIANGLE],
    "pyramid": [*((*corner, -1) for corner in _SQUARE), (0, 0, 0)],
}
# Each further node of a quadratic cell lies amid these corners: edges, faces, and the centre.
_AMID = {
    "line": "01",
    "triangle": "01 12 20",
    "quad": "01 12 23 30 0123",
    "tetra": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567",
    "wedge": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "pyramid": "01 12 23 30 04 14 24 34 0123",
}
_QUADRATIC_NODES = {
    "line": [3],
    "triangle": [6],
    "quad": [8, 9],
    "tetra": [10],
    "hexahedron": [20, 27],
    "wedge": [15, 18],
    "pyramid": [13, 14],
}
_LINEAR_SIMPLICES = {
    "line": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quad": [[0, 1, 2], [0, 2, 3]],
    "tetra": [[0, 1, 2, 3]],
    "hexahedron": [[0, a, b, 6] for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
    "wedge": [[0, 1, 2, 5], [0, 1, 5, 4], [0, 4, 5, 3]],
    "pyramid": [[0, 1, 2, 4], [0, 2, 3, 4]],
}
_ROUNDING = 1e-9
_NEAR_APEX = 1e-12  # the pyramid's basis divides by the distance from its apex


@dataclass(frozen=True)
class CellKind:
    shape: str
    nodes: int

    @property
    def corners(self) -> int:
        return len(_CORNERS[self.shape])

    @property
    def dimension(self) -> int:
        return len(_CORNERS[self.shape][0])

    @property
    def is_quadratic(self) -> bool:
        return self.nodes > self.corners

    @cached_property
    def from_corners(self) -> Floats:
        """(node, corner): the weights that place each node in a cell with straight edges."""
        corners = np.eye(self.corners)
        amid = [corners[list(map(int, each))].mean(axis=0) for each in _AMID[self.shape].split()]
        return np.vstack([corners, amid])[: self.nodes]

    @cached_property
    def reference(self) -> Floats:
        """(node, coordinate) in the reference cell."""
        return np.asarray(self.from_corners @ np.array(_CORNERS[self.shape], float))

    @cached_property
    def simplices(self) -> Ints:
        """(simplex, corner): lines, triangles or tetrahedra that fill it and use all nodes."""
        if not self.is_quadratic:
            return np.array(_LINEAR_SIMPLICES[self.shape])
        from scipy.spatial import ConvexHull

        # The Delaunay triangulation is the lower hull of the nodes lifted onto a paraboloid.
        # Uneven heights break the ties, which each version of Qhull might break in its own way.
        heights = (self.reference**2).sum(axis=1) + 0.01 * np.sin(np.arange(self.nodes) ** 2)
        hull = ConvexHull(np.column_stack([self.reference, heights]))
        return np.unique(np.sort(hull.simplices[hull.equations[:, -2] < -_ROUNDING]), axis=0)

    def shape_functions(self, places: Floats) -> Floats:
        """(place, node), of a quadratic cell at these reference coordinates."""
        return np.asarray(self._monomials(places) @ self._coefficients)

    @cached_property
    def _coefficients(self) -> Floats:
        return np.asarray(np.linalg.inv(self._monomials(self.reference)), float)

    def _monomials(self, places: Floats) -> Floats:
        if self.shape == "pyramid":
            places = np.column_stack([places[:, :2], np.minimum(places[:, 2], -_NEAR_APEX)])
        return np.asarray((places[:, None] ** self._exponents).prod(axis=2))

    @cached_property
    def _exponents(self) -> Ints:
        """A cell without nodes on its faces has the first of them: the serendipity space."""
        powers = list(itertools.product(range(3), repeat=self.dimension))
        if self.shape in ("triangle", "tetra"):
            powers = [each for each in powers if sum(each) <= 2]
        elif self.shape == "wedge":
            powers = [(i, j, k) for i, j, k in powers if i + j <= 2]
        elif self.shape == "pyramid":
            powers = [(i, j, k - min(i, j)) for i, j, k in powers if max(i, j) + k <= 2]
        return np.array(sorted(powers, key=lambda each: (each.count(2), sum(each)))[: self.nodes])


KINDS = {shape: CellKind(shape, len(corners)) for shape, corners in _CORNERS.items()} | {
    f"{shape}{nodes}": CellKind(shape, nodes)
    for shape, counts in _QUADRATIC_NODES.items()
    for nodes in counts
}
