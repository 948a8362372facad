"""The meshes of a model's field outputs, from its `output_meshes(level)` or the study's files."""

import functools
from collections.abc import Mapping
from typing import Any

from mlqmc_cli.core.interpolation import interpolated, interpolation
from mlqmc_cli.core.mesh import Mesh
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.model.labels import ShapeError
from mlqmc_cli.model.mesh_forms import as_mesh
from mlqmc_cli.model.outputs import Named
from mlqmc_cli.model.source import model_traceback
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec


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
                repeats = (
                    ", also where the mesh repeats one. Gmsh's format 2 does for overlapping "
                    "physical groups, and its format 4 does not"
                ) * (len(mesh.distinct_cells) < len(mesh.cells))
                raise ShapeError(
                    f"{name} has the shape {shape} on level {level}, but its mesh has "
                    f"{mesh.entries:,} {kind}s. Return a value, or a row, for each {kind}"
                    + (repeats if mesh.per_cell else in_cells)
                )

    def prolong(self, level: int, outputs: Named) -> Named:
        """Any of the outputs of `level - 1`, on the meshes of `level`."""
        self._check_lengths(level - 1, outputs)
        matrices = self.matrices(level)
        return {
            name: interpolated(matrices[name], values) if name in matrices else values
            for name, values in outputs.items()
        }
