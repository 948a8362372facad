"""One named input, from its table in the study."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core import limits
from mlqmc_cli.core.tabular import TableError, read_table
from mlqmc_cli.points.inputs.distribution import DistributionError, Marginal, discrete, from_scipy
from mlqmc_cli.points.inputs.marginals import (
    as_table,
    marginal_of,
    plain_name,
    require_keys,
    with_plain_keys,
)
from mlqmc_cli.points.inputs.whole_numbers import WholeNumbers

# Moments that have no closed form come from the quantiles at so many evenly spaced normal scores,
# up to the largest, beyond which a probability of 1e-12 is left.
_SCORES, _LARGEST_SCORE = 20_001, 7.0
# Listed values beyond this are quantities, such as a modulus in Pa, and index nothing.
_LARGEST_INDEX = 10**6


@dataclass(frozen=True)
class Variable:
    name: str
    table: dict[str, Any] | None  # enough to make it again; None if only Python can express it
    unit: str = ""
    marginal: Marginal | None = None  # None for a constant
    size: int | None = None  # None for a scalar
    constant: Any = None
    choices: tuple[str, ...] = ()  # of text, whose position is what x holds
    start: int = 0  # its first coordinate

    @property
    def coordinates(self) -> range:
        return range(self.start, self.start + (self.size or 1) * (self.marginal is not None))

    @property
    def labels(self) -> list[str]:
        if self.marginal is None:
            return []
        return [f"{self.name}[{i}]" for i in range(self.size)] if self.size else [self.name]

    def value_in(self, x: Floats) -> Any:
        """An array for rows of samples; for one sample, a scalar is a plain number or text."""
        if self.marginal is None:
            return self.constant
        own = self.coordinates
        values: Any = x[..., own.start : own.stop] if self.size else x[..., own.start]
        if self.choices:
            values = np.array(self.choices)[values.astype(int)]
        elif self.marginal.whole and not (x.ndim > 1 and self._is_large_choice):
            values = np.asarray(values, int).view(WholeNumbers)
        else:
            values = values.astype(float)
        return values if values.ndim else values.item()

    @property
    def _is_large_choice(self) -> bool:
        """Floating-point numbers are safe even where a library drops the type WholeNumbers."""
        assert self.marginal is not None
        is_listed = "values" in (self.table or {})
        return is_listed and bool(np.abs(self.marginal.bounds).max() > _LARGEST_INDEX)

    def summary(self) -> dict[str, Any]:
        """What shows a wrong parametrisation. For a vector, of its entries pooled."""
        about = {"name": self.name, "unit": self.unit or None, "size": self.size}
        about["distribution"] = (self.table or {}).get("distribution", "other")
        if (marginal := self.marginal) is None:
            return about | {"value": self.constant}
        if self.choices:
            assert self.table is not None
            weights = np.array(self.table.get("weights", [1.0] * len(self.choices)))
            return about | {"shares": dict(zip(self.choices, weights / weights.sum(), strict=True))}
        mean, std = marginal.moments() if marginal.moments else _moments_by_quadrature(marginal)
        usual = marginal.quantile(np.array([[0.001], [0.999]]))
        return about | {
            "mean": float(np.mean(mean)),
            "std": float(np.sqrt(np.mean(np.square(std)) + np.var(mean))),
            "low": float(np.min(marginal.bounds[0])),
            "high": float(np.max(marginal.bounds[1])),
            "usual_range": [float(usual[0].min()), float(usual[1].max())],
        }


def _moments_by_quadrature(marginal: Marginal) -> tuple[Floats, Floats]:
    from scipy.special import ndtr

    scores = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, max(_SCORES // (marginal.size or 1), 99))
    weights, values = np.exp(-(scores**2) / 2), marginal.quantile(ndtr(scores)[:, None])
    mean = np.average(values, 0, weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, 0, weights))


def variable_of(name: str, given: Any, folder: Path) -> Variable:
    if isinstance(given, str):
        given = {"distribution": given}
    elif isinstance(given, int | float | list):
        given = {"value": given}
    elif not isinstance(given, Mapping):
        marginal = from_scipy(given)
        return Variable(name, as_table(given), marginal=marginal, size=marginal.size)
    table = with_plain_keys(given)
    unit, size = table.pop("unit", ""), table.pop("size", None)
    if not isinstance(unit, str):
        raise DistributionError(f"unit must be text in quotes, not {unit!r}")
    if size is not None and (type(size) is not int or not 1 <= size <= limits.DIMENSION):
        raise DistributionError(f"size must be a count from 1 to {limits.DIMENSION:,}")
    implied = {"value": "constant", "values": "choice", "file": "data"}
    kind = table.pop("distribution", None) or next((implied[k] for k in table if k in implied), "")
    if not (isinstance(kind, str) and kind.strip()):
        raise DistributionError('needs a distribution, such as distribution = "normal"')
    kind = kind.strip().lower()
    if kind == "constant":
        require_keys(kind, table, ["value"])
        value = table["value"] if size is None else [table["value"]] * size
        entries = value if isinstance(value, list) else [value]
        if not all(isinstance(each, int | float | str) for each in entries):
            raise DistributionError("value must be a number or text, or a list of them")
        return Variable(name, {"distribution": kind, "value": value}, unit, constant=value)
    if kind == "data" and set(table) != {"values"}:
        table = {"values": _measured(table, name, unit, folder)}
    if kind in ("choice", "data"):
        marginal, choices = _choice(table)
    elif plain_name(kind) == "multivariate_normal":
        raise DistributionError("name each input, and relate them under [model.correlations]")
    else:
        marginal, choices = marginal_of(kind, table), ()
    if size and marginal.size not in (None, size):
        raise DistributionError(f"size is {size}, but its parameters have {marginal.size} entries")
    table = {"distribution": kind, **table} | ({"size": size} if size else {})
    return Variable(name, table, unit, marginal, size or marginal.size, choices=choices)


def _choice(table: Mapping[str, Any]) -> tuple[Marginal, tuple[str, ...]]:
    require_keys("choice", table, ["values"], ["weights"])
    values = table["values"]
    kinds = set(map(type, values)) if isinstance(values, list) else set()
    is_text = kinds == {str}
    if not is_text and not (kinds and kinds <= {int, float} and np.isfinite(values).all()):
        raise DistributionError("values must be a list of numbers, or a list of text")
    if is_text and len(set(values)) < len(values):
        raise DistributionError("a value is listed twice. Use weights to make it likelier")
    given = table.get("weights", [1] * len(values))
    if not (isinstance(given, list) and set(map(type, given)) <= {int, float}):
        raise DistributionError("weights must be a list of numbers")
    weights = np.array(given, float)
    if len(weights) != len(values) or np.any(weights < 0) or not 0 < weights.sum() < np.inf:
        raise DistributionError(f"needs {len(values)} weights, none negative and not all 0")
    if is_text:
        return discrete(np.arange(len(values), dtype=float), weights), tuple(values)
    # Rising values keep the input monotonic in its coordinate, as a rank correlation needs.
    order = np.argsort(values, kind="stable")
    marginal = discrete(np.array(values, float)[order], weights[order])
    return replace(marginal, whole=kinds == {int}), ()


def _measured(table: Mapping[str, Any], name: str, unit: str, folder: Path) -> list[float]:
    require_keys("data", table, ["file"], ["column", "decimal_mark"])
    file, column, mark = table["file"], table.get("column", name), table.get("decimal_mark")
    if not isinstance(file, str) or "\0" in file or type(column) not in (str, int):
        raise DistributionError("file must be a path, and column a name or a position")
    if mark not in (None, ".", ","):
        raise DistributionError('decimal_mark must be "." or ","')
    try:
        found = read_table(folder / file.replace("\\", "/"), [column], mark)
        position = found.position(column)
        found.require_unit(column, unit)
        # Columns of measurements often differ in length.
        rows = [row for row in found.rows if row.cells[position]]
        values = [found.number(row, position) for row in rows]
    except TableError as error:
        raise DistributionError(f"{file}: {error}") from None
    for row, value in zip(rows, values, strict=True):
        if not np.isfinite(value):
            raise DistributionError(f"{file}: line {row.line}: {row.cells[position]} is no value")
    if not 2 <= len(values) <= limits.MEASUREMENTS:
        raise DistributionError(
            f"{file} has {len(values):,} values; it needs from 2 to {limits.MEASUREMENTS:,}"
        )
    return sorted(values)
