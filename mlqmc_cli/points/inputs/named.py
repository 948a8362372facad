"""Inputs that have names: the tables under [model.inputs], in their order."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core import limits
from mlqmc_cli.errors import ModelKeyError
from mlqmc_cli.points.inputs.base import Inputs
from mlqmc_cli.points.inputs.copula import copula_of
from mlqmc_cli.points.inputs.distribution import INSIDE, DistributionError, Marginal
from mlqmc_cli.points.inputs.listed import ListedValue, values_of
from mlqmc_cli.points.inputs.variables import Variable, variable_of
from mlqmc_cli.points.spec import PointStream

_FEW_VALUES = 32  # a longer list is treated like a continuous input


def are_named(description: Any) -> bool:
    """Not if it is the table of one distribution, which has a name and numbers."""
    if not isinstance(description, Mapping):
        return False
    keys = {str(key).strip().lower(): value for key, value in description.items()}
    has_tables = not all(isinstance(value, int | float | list) for value in keys.values())
    return has_tables and not isinstance(keys.get("distribution"), str)


def check_names(names: Iterable[str]) -> None:
    for name in names:
        if not name.isidentifier() or name == "level":
            raise ModelKeyError(
                f"inputs.{name}",
                "cannot name an input. Use letters, digits and _, and any name but level",
            )


class NamedInputs(Inputs):
    dimension: int

    def __init__(
        self,
        tables: Mapping[str, Any],
        correlations: Mapping[str, Mapping[str, float]],
        folder: Path,
    ) -> None:
        self.variables: list[Variable] = []
        self.correlations, self.dimension = correlations, 0
        check_names(tables)
        for name, table in tables.items():
            try:
                variable = replace(variable_of(name, table, folder), start=self.dimension)
            except DistributionError as error:
                raise ModelKeyError(f"inputs.{name}", str(error)) from None
            self.variables.append(variable)
            self.dimension = variable.coordinates.stop
        if not 1 <= self.dimension <= limits.DIMENSION:
            raise ModelKeyError(
                "inputs",
                f"has {self.dimension:,} random numbers; it needs 1 to {limits.DIMENSION:,}",
            )
        self.random = [each for each in self.variables if each.marginal]
        self._copula = copula_of(correlations, self.labels(self.dimension) if correlations else [])
        self._correlated = set(self._copula.coordinates if self._copula else ())
        self.unbounded = any(map(self._is_from_normal, self.random))
        self.description = (
            {each.name: {**each.table, "unit": each.unit} for each in self.variables if each.table}
            if all(each.table for each in self.variables)
            else None
        )

    @property
    def fewest_coordinates(self) -> int:
        """A coarse level may take only the leading entries of a last vector."""
        return max([self.random[-1].start, *self._correlated]) + 1

    @property
    def marginals(self) -> dict[str, Marginal]:
        return {f"inputs.{each.name}": each.marginal for each in self.variables if each.marginal}

    @property
    def listed(self) -> dict[int, tuple[float, ...]]:
        return {
            coordinate: each.marginal.chances
            for each in self.random
            if each.marginal and 1 < len(each.marginal.chances) <= _FEW_VALUES
            for coordinate in each.coordinates
            if coordinate not in self._correlated
        }

    @property
    def listed_values(self) -> tuple[ListedValue, ...]:
        return tuple(value for each in self.random for value in values_of(each, self._copula))

    def _is_from_normal(self, variable: Variable) -> bool:
        assert variable.marginal is not None
        is_correlated = any(each in variable.coordinates for each in self._correlated)
        return is_correlated or variable.marginal.from_normal is not None

    def draw(self, stream: PointStream, start: int, stop: int) -> Floats:
        from_normal = list(map(self._is_from_normal, self.random))
        x = stream.normal(start, stop) if any(from_normal) else stream.uniform(start, stop)
        uniform = stream.uniform(start, stop) if len(set(from_normal)) > 1 else x
        if self._copula:
            self._copula.correlate(x)
        for variable, is_normal in zip(self.random, from_normal, strict=True):
            marginal, own = variable.marginal, variable.coordinates
            assert marginal is not None
            points = (x if is_normal else uniform)[:, own.start : own.stop]
            taken = points.shape[1]
            if marginal.size and taken < marginal.size:
                points = np.pad(points, ((0, 0), (0, marginal.size - taken)), constant_values=0.5)
            if not is_normal:
                values = marginal.quantile(points)
            elif marginal.from_normal:
                values = marginal.from_normal(points)
            else:
                from scipy.special import ndtr

                values = marginal.quantile(ndtr(points).clip(*INSIDE))
            x[:, own.start : own.stop] = values[:, :taken]
        return x

    def by_name(self, x: Floats) -> dict[str, Any]:
        return {each.name: each.value_in(x) for each in self.variables}

    def labels(self, dimension: int) -> list[str]:
        return [label for each in self.random for label in each.labels][:dimension]

    @property
    def units(self) -> dict[str, str]:
        return {each.name: each.unit for each in self.variables if each.unit}

    def identity(self) -> dict[str, Any]:
        """What determines the samples, which a unit does not."""
        tables = {each.name: dict(each.table or {}) for each in self.variables}
        for table in tables.values():
            if table.get("distribution") == "data":
                digest = hashlib.sha256(repr(table["values"]).encode()).hexdigest()
                table["values"] = f"{len(table['values'])} values with the hash {digest[:16]}"
        return {
            "inputs": tables,
            "input_order": [each.name for each in self.random],
            "correlations": self.correlations or None,
        }
