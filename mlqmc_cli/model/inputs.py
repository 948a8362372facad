"""Input distributions: from points of the unit cube to what the model takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.model.spec import ModelKeyError
from mlqmc_cli.points.spec import PointStream

_ALIASES = {"normal": "norm", "gaussian": "norm"}
_TYPICAL_SHAPE = (64, 1024)
_ONLY_NORMAL = "of the multivariate distributions, only the normal works"


@dataclass(frozen=True)
class _Block:
    """One coordinate, or several correlated ones."""

    transform: Callable[[Floats], Floats]
    from_normal: bool = False
    width: int | None = None  # None: each coordinate is transformed by itself


@dataclass(frozen=True)
class _PlainRandom:
    dimension: int

    def uniform(self, start: int, stop: int) -> Floats:
        return np.random.default_rng(0).random((stop - start, self.dimension))

    def normal(self, start: int, stop: int) -> Floats:
        return np.random.default_rng(0).standard_normal((stop - start, self.dimension))


class Inputs:
    """One distribution for every coordinate, or a list that covers them in order."""

    def __init__(self, description: Any) -> None:
        listed = isinstance(description, list | tuple)
        self._blocks = [_block(item) for item in (description if listed else [description])]
        sized = listed or self._blocks[0].width is not None
        self.dimension = sum(block.width or 1 for block in self._blocks) if sized else None

    @property
    def unbounded(self) -> bool:
        return any(block.from_normal for block in self._blocks)

    def typical(self, dimension: int) -> Floats:
        """A few rows of the first inputs, drawn without a point set, to check a study with."""
        return self.draw(_PlainRandom(min(dimension, _TYPICAL_SHAPE[1])), 0, _TYPICAL_SHAPE[0])

    def draw(self, stream: PointStream, start: int, stop: int) -> Floats:
        if self.dimension is None:
            block = self._blocks[0]
            points = stream.normal if block.from_normal else stream.uniform
            return block.transform(points(start, stop))
        x = stream.uniform(start, stop)
        normal = stream.normal(start, stop) if any(b.from_normal for b in self._blocks) else x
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


def _block(item: Any) -> _Block:
    if isinstance(item, str):
        item = {"distribution": item}
    if isinstance(item, Mapping):
        return _named({str(key).strip(): value for key, value in item.items()})
    if hasattr(item, "cov") and hasattr(item, "dim"):
        if "multivariate_normal" not in type(item).__name__:
            raise ModelKeyError("inputs", _ONLY_NORMAL)
        return _correlated_normal(item.mean, item.cov)
    quantile = getattr(item, "ppf", None) or getattr(item, "icdf", None)
    if quantile is None and hasattr(item, "rvs"):
        raise ModelKeyError("inputs", _ONLY_NORMAL)
    if quantile is None:
        raise ModelKeyError(
            "inputs",
            f'expected "uniform", "normal" or a scipy.stats distribution, not {item!r}',
        )
    try:
        median = np.asarray(quantile(0.5), dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelKeyError("inputs", f"the distribution cannot be used: {error}") from None
    if not np.isfinite(median).all():
        raise ModelKeyError("inputs", "a distribution's parameters are outside their valid range")
    width = median.size if median.ndim else None
    return _Block(lambda points: np.asarray(quantile(points), dtype=float), width=width)


def _named(table: dict[str, Any]) -> _Block:
    table = {key.lower() if len(key) > 1 else key: value for key, value in table.items()}
    name = str(table.pop("distribution", "")).strip().lower()
    name = _ALIASES.get(name, name)
    if not name:
        raise ModelKeyError("inputs", 'a table needs its name: { distribution = "lognorm", s = 1 }')
    if name in ("uniform", "norm") and not table:
        return _Block(_unchanged, from_normal=name == "norm")
    if name == "multivariate_normal":
        arguments = _arguments(name, table, ["cov"], ["mean"])
        return _correlated_normal(arguments.get("mean", 0.0), arguments["cov"])

    from scipy import stats

    families = {
        key.lower(): family
        for key, family in vars(stats).items()
        if isinstance(family, stats.rv_continuous | stats.rv_discrete)
    }
    if name not in families:
        if hasattr(getattr(stats, name, None), "rvs"):
            raise ModelKeyError("inputs", f"{name} cannot be used: {_ONLY_NORMAL}")
        offered = [*families, "normal", "multivariate_normal"]
        hint = suggest(name, offered) if len(name) > 2 else ""
        hint = hint if hint.startswith("Did") else "See the list in its manual"
        raise ModelKeyError("inputs", f"scipy.stats has no distribution '{name}'. {hint}")
    family = families[name]
    shapes = family.shapes.split(", ") if family.shapes else []
    optional = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
    return _block(family(**_arguments(name, table, shapes, optional)))


def _arguments(
    name: str, table: dict[str, Any], required: list[str], optional: list[str]
) -> dict[str, Floats]:
    takes = f"{name} takes {', '.join(required + optional)}"
    arguments = {}
    for key, value in table.items():
        if key not in required + optional:
            raise ModelKeyError("inputs", f"{takes}; it has no parameter '{key}'")
        try:
            arguments[key] = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise ModelKeyError(
                "inputs", f"'{key}' of {name} must be a number, not {value!r}"
            ) from None
    if missing := [key for key in required if key not in arguments]:
        raise ModelKeyError("inputs", f"{takes}; '{missing[0]}' is missing")
    return arguments


def _correlated_normal(mean: Any, covariance: Any) -> _Block:
    covariance = np.atleast_2d(np.asarray(covariance, dtype=float))
    size = len(covariance)
    if covariance.shape != (size, size) or np.size(mean) not in (1, size):
        raise ModelKeyError("inputs", "cov must be a square matrix, and mean as long as its side")
    spread = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(spread > 0, spread, 1.0)
    correlation = covariance / np.outer(scale, scale)
    if not np.isfinite(correlation).all() or not np.allclose(correlation, correlation.T):
        raise ModelKeyError("inputs", "cov must be finite and symmetric")
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < -1e-10:
        raise ModelKeyError("inputs", "cov has a negative eigenvalue, so it is not a covariance")
    # Unlike eigenvectors, both factors are unique: every machine draws the same inputs.
    if eigenvalues[0] > 1e-10:
        factor = np.linalg.cholesky(correlation)
    else:
        factor = (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T
    factor = scale[:, None] * factor
    centre = np.broadcast_to(np.ravel(mean).astype(float), size)

    def transform(normal: Floats) -> Floats:
        taken = normal.shape[1]
        if taken < size and np.any(factor[:taken, taken:]):
            raise ValueError("a level takes only some coordinates of a singular covariance")
        return np.asarray(centre[:taken] + normal @ factor[:taken, :taken].T)

    return _Block(transform, from_normal=True, width=size)
