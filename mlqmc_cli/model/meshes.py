"""The meshes of a model's field outputs, from its `output_meshes(level)` or the study's files."""

import contextlib
import functools
import importlib
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.core.mesh import Mesh, interpolated, interpolation
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.model.labels import ShapeError
from mlqmc_cli.model.outputs import Named
from mlqmc_cli.model.source import model_traceback
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec

# By meshio's name: a cell's corners as simplices.
_SIMPLICES = {
    "line": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quad": [[0, 1, 2], [0, 2, 3]],
    "tetra": [[0, 1, 2, 3]],
    "hexahedron": [[0, a, b, 6] for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
}
_BY_DIMENSION_AND_CORNERS = {(2, 4): "quad", (3, 4): "tetra", (3, 8): "hexahedron"}


class OutputMeshes:
    def __init__(self, spec: ModelSpec, model: Any) -> None:
        self._spec, self._member = spec, getattr(model, "output_meshes", None)
        self._files = {
            name: [spec.existing(f"outputs.{name}.mesh", file) for file in files]
            for name, files in spec.meshes.items()
        }
        for name in spec.per_cell:
            if name not in self._files and self._member is None:
                raise ModelKeyError(f"outputs.{name}.per_cell", "needs a mesh. Set mesh beside it")
        self.on = functools.cache(self._on)
        self.matrices = functools.cache(self._matrices)

    def __bool__(self) -> bool:
        return bool(self._files) or self._member is not None

    def _on(self, level: int) -> dict[str, Mesh]:
        try:
            given = {} if self._member is None else self._member(level)
        except Exception as error:
            raise MlqmcError(
                f"The model's output_meshes({level}) failed:\n{model_traceback(error)}"
            ) from None
        if not isinstance(given, Mapping):
            raise InputError('output_meshes(level) must return a dict, such as {"q": mesh}.')
        files = {name: each[min(level, len(each) - 1)] for name, each in self._files.items()}
        found = {}
        for name, mesh in {**given, **files}.items():
            try:
                found[name] = as_mesh(mesh, self._spec.folder, name in self._spec.per_cell)
            except (ValueError, TypeError) as error:
                raise InputError(f"The mesh of {name} on level {level}: {error}.") from None
        return found

    def _matrices(self, level: int) -> dict[str, Any]:
        """From the level below."""
        coarse, fine, found = self.on(level - 1), self.on(level), {}
        if set(coarse) != set(fine):
            raise InputError(f"Levels {level - 1} and {level} give meshes for different outputs.")
        for name, mesh in fine.items():
            if mesh.per_cell != coarse[name].per_cell:
                raise InputError(
                    f"{name} is in cells on only one of levels {level - 1} and {level}. Give it "
                    "the same way on all levels."
                )
            try:
                found[name] = interpolation(coarse[name], mesh)
            except ValueError as error:
                raise InputError(
                    f"The meshes of {name} on levels {level - 1} and {level} do not cover one "
                    f"domain: {error}. Check their geometry and units."
                ) from None
        return found

    def check(self, level: int, outputs: Named) -> None:
        for name in self.on(level):
            if name not in outputs:
                raise ShapeError(f"{name} has a mesh, but the outputs are {', '.join(outputs)}")
        self._check_lengths(level, outputs)

    def _check_lengths(self, level: int, outputs: Named) -> None:
        for name, mesh in self.on(level).items():
            if name in outputs and (shape := outputs[name].shape[1:])[:1] != (mesh.entries,):
                kind = "cell" if mesh.per_cell else "point"
                in_cells = (
                    f'. For one in each cell, give the mesh as (mesh, "cells"), or set '
                    f"model.outputs.{name}.per_cell = true"
                )
                raise ShapeError(
                    f"{name} has the shape {shape} on level {level}, but its mesh has "
                    f"{mesh.entries:,} {kind}s. Return a value, or a row, for each {kind}"
                    + ("" if mesh.per_cell else in_cells)
                )

    def prolong(self, level: int, outputs: Named) -> Named:
        """Any of the outputs of `level - 1`, on the meshes of `level`."""
        self._check_lengths(level - 1, outputs)
        matrices = self.matrices(level)
        return {
            name: interpolated(matrices[name], values) if name in matrices else values
            for name, values in outputs.items()
        }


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
        given = _read(folder / given)
    if hasattr(given, "cells_dict"):
        top = max((block.dim for block in given.cells), default=0)
        blocks = [(block.type, block.data) for block in given.cells if block.dim == top]
        return _checked(given.points, blocks)
    if hasattr(given, "p") and hasattr(given, "t"):
        if len(given.t) == 8:
            raise ValueError("scikit-fem orders a hexahedron its own way. Pass to_meshio(mesh)")
        given = given.p.T, given.t.T
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[1]) == 2:
        points, cells = np.asarray(given[0], float), np.asarray(given[1])
        points = points.reshape(len(points), -1)
        corners = cells.shape[1]
        kind = {2: "line", 3: "triangle"}.get(corners, f"{corners}-cornered")
        spanned = int(np.count_nonzero(np.ptp(points, axis=0)))
        return _checked(points, [(_BY_DIMENSION_AND_CORNERS.get((spanned, corners), kind), cells)])
    axis = np.asarray(given, float)
    if axis.ndim != 1 or not 0 < len(np.unique(axis)) == len(axis):
        raise ValueError("give (points, cells), a mesh file, or the distinct values of an axis")
    order = np.argsort(axis)
    order = order[::-1] if axis[0] > axis[-1] else order  # a falling axis lists its cells that way
    return _checked(axis[:, None], [("line", np.column_stack([order[:-1], order[1:]]))])


def _read(path: Path) -> Any:
    try:
        meshio = importlib.import_module("meshio")
    except ImportError:
        raise ValueError("reading it needs meshio. Install it with `pip install meshio`") from None
    try:
        with contextlib.redirect_stdout(sys.stderr):
            return meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot parse
        reason = "" if isinstance(error, SystemExit) else f" ({error})"
        raise ValueError(f"meshio cannot read {path}{reason}") from None


def _checked(points: Any, blocks: list[tuple[str, Any]]) -> Mesh:
    points, parts, entries, first = np.array(points, float), [], [], 0
    if not 1 <= points.shape[1] <= 3 or not np.isfinite(points).all():
        raise ValueError("the points must be finite, with one row of 1 to 3 coordinates each")
    for kind, cells in blocks:
        if kind not in _SIMPLICES:
            raise ValueError(f"its cells are {kind}. Use linear cells: {', '.join(_SIMPLICES)}")
        parts += [cells[:, corners] for corners in _SIMPLICES[kind]]
        entries += [first + np.arange(len(cells))] * len(_SIMPLICES[kind])
        first += len(cells)
    if not sum(map(len, parts)):
        raise ValueError("it has no cells")
    cells = np.concatenate(parts)
    if cells.dtype.kind not in "iu" or cells.min() < 0 or cells.max() >= len(points):
        raise ValueError(f"the cells must hold whole numbers from 0 to {len(points) - 1}")
    while points.shape[1] >= cells.shape[1] and not points[:, -1].any():  # files pad with z = 0
        points = points[:, :-1]
    return Mesh(points, cells.astype(np.int64), np.concatenate(entries))
