"""Inputs known by their position: one distribution for all, or a list that covers them in order."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.errors import ModelKeyError
from mlqmc_cli.points.inputs.base import Inputs
from mlqmc_cli.points.inputs.copula import ROUNDING, square_root
from mlqmc_cli.points.inputs.distribution import (
    ONLY_NORMAL,
    DistributionError,
    Marginal,
    from_scipy,
)
from mlqmc_cli.points.inputs.marginals import (
    as_table,
    marginal_of,
    plain_name,
    require_keys,
    with_plain_keys,
)
from mlqmc_cli.points.spec import PointStream


@dataclass(frozen=True)
class _Block:
    """One coordinate, or several correlated ones."""

    transform: Callable[[Floats], Floats]
    from_normal: bool = False
    width: int | None = None  # None: each coordinate is transformed by itself
    marginal: Marginal | None = None
    is_correlated: bool = False


class UnnamedInputs(Inputs):
    def __init__(self, description: Any) -> None:
        listed = isinstance(description, list | tuple)
        items = description if listed else [description]
        try:
            self._blocks = [_block(item) for item in items]
        except DistributionError as error:
            raise ModelKeyError("inputs", str(error)) from None
        sized = listed or self._blocks[0].width is not None
        self.dimension = sum(block.width or 1 for block in self._blocks) if sized else None
        self.unbounded = any(block.from_normal for block in self._blocks)
        tables = list(map(_as_json, items))
        self.description = None if None in tables else tables if listed else tables[0]

    @property
    def marginals(self) -> dict[str, Marginal]:
        return {
            f"inputs[{position}]" if len(self._blocks) > 1 else "inputs": block.marginal
            for position, block in enumerate(self._blocks)
            if block.marginal
        }

    @property
    def correlated_blocks(self) -> list[range]:
        edges = [0, *itertools.accumulate(block.width or 1 for block in self._blocks)]
        return [range(*edges[k : k + 2]) for k, b in enumerate(self._blocks) if b.is_correlated]

    def draw(self, stream: PointStream, start: int, stop: int) -> Floats:
        if self.dimension is None:
            block = self._blocks[0]
            points = stream.normal if block.from_normal else stream.uniform
            return block.transform(points(start, stop))
        x = stream.uniform(start, stop)
        normal = stream.normal(start, stop) if self.unbounded else x
        first = 0
        for block in self._blocks:
            if first >= x.shape[1]:
                break
            columns = slice(first, first + (block.width or 1))
            x[:, columns] = block.transform((normal if block.from_normal else x)[:, columns])
            first = columns.stop
        return x


def _unchanged(points: Floats) -> Floats:
    return points


def _is_multivariate(item: Any) -> bool:
    return hasattr(item, "cov") and hasattr(item, "dim")


def _as_json(item: Any) -> Any:
    return item if isinstance(item, str | Mapping) else as_table(item)


def _block(item: Any) -> _Block:
    if _is_multivariate(item):
        if "multivariate_normal" not in type(item).__name__:
            raise DistributionError(ONLY_NORMAL)
        return _correlated_normal(item.mean, item.cov)
    if not isinstance(item, str | Mapping):
        return _independent(from_scipy(item))
    table = with_plain_keys({"distribution": item} if isinstance(item, str) else item)
    if not (name := str(table.pop("distribution", "")).strip().lower()):
        raise DistributionError('a table needs its name: { distribution = "lognorm", s = 1 }')
    if plain_name(name) in ("uniform", "norm") and not table:
        return _Block(_unchanged, from_normal=plain_name(name) == "norm")
    if name == "multivariate_normal":
        require_keys(name, table, ["cov"], ["mean"])
        return _correlated_normal(table.get("mean", 0.0), table["cov"])
    return _independent(marginal_of(name, table))


def _independent(marginal: Marginal) -> _Block:
    transform = marginal.from_normal or marginal.quantile
    return _Block(transform, marginal.from_normal is not None, marginal.size, marginal)


def _correlated_normal(mean: Any, covariance: Any) -> _Block:
    try:
        mean, covariance = np.asarray(mean, float), np.atleast_2d(np.asarray(covariance, float))
    except (TypeError, ValueError):
        raise DistributionError("mean and cov of multivariate_normal must be numbers") from None
    size = len(covariance)
    if covariance.shape != (size, size) or np.size(mean) not in (1, size):
        raise DistributionError("cov must be a square matrix, and mean as long as its side")
    spread = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(spread > 0, spread, 1.0)
    correlation = covariance / np.outer(scale, scale)
    if not np.isfinite(correlation).all() or not np.allclose(correlation, correlation.T):
        raise DistributionError("cov must be finite and symmetric")
    if np.linalg.eigvalsh(correlation)[0] < -ROUNDING:
        raise DistributionError("cov has a negative eigenvalue, so it is not a covariance")
    factor = scale[:, None] * square_root(correlation)
    centre = np.broadcast_to(np.ravel(mean), size)

    def transform(normal: Floats) -> Floats:
        taken = normal.shape[1]
        if taken < size and np.any(factor[:taken, taken:]):
            raise ValueError("a level takes only some coordinates of a singular covariance")
        return np.asarray(centre[:taken] + normal @ factor[:taken, :taken].T)

    is_correlated = bool(np.triu(correlation, 1).any())
    return _Block(transform, from_normal=True, width=size, is_correlated=is_correlated)
