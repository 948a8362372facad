"""The distribution of one input, from its parameters as engineers or SciPy state them."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.points.inputs.distribution import (
    ONLY_NORMAL,
    DistributionError,
    Marginal,
    from_scipy,
)
from mlqmc_cli.points.inputs.truncation import truncated

_SCIPY_NAMES = {
    "normal": "norm",
    "gaussian": "norm",
    "lognormal": "lognorm",
    "weibull": "weibull_min",
    "gumbel": "gumbel_r",
    "triangular": "triang",
    "exponential": "expon",
}
_BY_BOUNDS = ("uniform", "loguniform", "triang", "integer")
_COMMON_KEYS = ("mean", "std", "cov", "low", "mode", "high", "loc", "scale")
_OTHER_KINDS = ("integer", "choice", "constant", "data")
# The range of Weibull shapes that is searched. It covers a cov from 1e-4 to beyond 100.
_WEIBULL_SHAPES = (0.1, 2e4)


def plain_name(name: object) -> str:
    name = str(name).strip().lower()
    joined = name.replace("-", "").replace("_", "").replace(" ", "")
    return _SCIPY_NAMES.get(joined, joined if joined in _BY_BOUNDS else name)


def with_plain_keys(given: Mapping[Any, Any]) -> dict[str, Any]:
    """In lower case, except those of one letter: SciPy has both n and N."""
    table: dict[str, Any] = {}
    for written, value in given.items():
        key = str(written).strip()
        key = re.sub(r"[\s-]+", "_", key.lower()) if len(key) > 1 else key
        if key in table:
            raise DistributionError(f"'{key}' is given twice, in two spellings. Keep one")
        table[key] = value
    return table


def marginal_of(name: str, given: Mapping[str, Any]) -> Marginal:
    """`given` holds the distribution's parameters, and no other keys."""
    family = plain_name(name)
    table = {key: _numbers(name, key, value) for key, value in given.items()}
    if len({value.size for value in table.values() if value.ndim}) > 1:
        raise DistributionError("its lists of parameters differ in length")
    size = next((value.size for value in table.values() if value.ndim), None)
    if "low" in table and "high" in table and np.any(table["low"] >= table["high"]):
        raise DistributionError("low must be below high")
    has_moments = bool({"mean", "std", "cov"} & set(table))
    is_placed = bool({"loc", "scale"} & set(table))
    if family == "uniform" and not (is_placed or has_moments):
        return _uniform(name, table, size)
    is_scipys = family != "integer" and (is_placed or bool({"a", "b", "c"} & set(table)))
    if family in _BY_BOUNDS and family != "uniform" and not is_scipys:
        found = from_scipy(_by_bounds(name, family, table))
        if family != "loguniform":
            return found
        # SciPy's own formula, without its checks, which take most of a search over designs.
        low, high = np.log(table["low"]), np.log(table["high"])
        return replace(found, quantile=lambda u: np.exp(low + u * (high - low)))
    keys = () if family == "randint" else ("low", "high")  # there they are SciPy's parameters
    limits = {key: table.pop(key) for key in keys if key in table}
    if family == "norm" and not table:
        table, has_moments = {"mean": np.zeros(()), "std": np.ones(())}, True
    ends = _range_of_beta(limits) if family == "beta" and not is_placed else ()
    if family in _BY_MOMENTS and has_moments:
        mean, std = _mean_and_std(name, table)
        if family == "uniform" and not limits:
            reach = math.sqrt(3) * std
            return _uniform(name, {"low": mean - reach, "high": mean + reach}, size)
        if family in ("norm", "lognorm") and not limits:
            return _normal_or_lognormal(family, mean, std, size)
        table = _BY_MOMENTS[family](mean, std, *ends)
    if ends:
        frozen = _frozen(name, family, table | {"loc": ends[0], "scale": ends[1] - ends[0]})
        # Beside shapes, an earlier release took this range for a truncation.
        return replace(from_scipy(frozen), corrected=not has_moments)
    frozen = _frozen(name, family, table)
    return truncated(frozen, limits) if limits else from_scipy(frozen)


def _range_of_beta(limits: Mapping[str, Floats]) -> tuple[Floats, ...]:
    """Low and high, if they reach beyond [0, 1] and so cannot be a truncation."""
    low, high = (
        np.where(np.isfinite(bound := limits.get(key, end)), bound, end)
        for key, end in (("low", 0.0), ("high", 1.0))
    )
    if np.any(low >= high):
        raise DistributionError("for a range other than 0 to 1, give beta both low and high")
    return (low, high) if np.any(low < 0) or np.any(high > 1) else ()


def _numbers(name: str, key: str, value: Any) -> Floats:
    def number(item: Any) -> float:
        if isinstance(item, bool):
            raise TypeError
        if isinstance(item, str) and item.strip().endswith("%") and key == "cov":
            return float(item.strip()[:-1]) / 100
        return float(item)

    try:
        is_list = isinstance(value, list | tuple) or np.ndim(value) > 0
        numbers = np.array(list(map(number, value)) if is_list else number(value))
        if numbers.size and not np.isnan(numbers).any():
            return numbers
    except (TypeError, ValueError, OverflowError):
        pass
    if key not in _COMMON_KEYS and key not in _shapes(name):
        raise DistributionError(f"{name} has no parameter '{key}'")
    hint = ". Write a share of the mean as cov" * ("%" in str(value) and key == "std")
    raise DistributionError(f"'{key}' of {name} must be a number, not {value!r}{hint}")


def _shapes(name: str) -> list[str]:
    from scipy import stats

    return (getattr(getattr(stats, plain_name(name), None), "shapes", None) or "").split(", ")


def require_keys(
    name: str, table: Mapping[str, Any], required: Sequence[str], optional: Sequence[str] = ()
) -> None:
    takes = f"{name} takes {', '.join([*required, *optional])}"
    if plain_name(name) in _BY_MOMENTS and "mean" not in required:
        takes += "; or else mean, with std or cov"
    if unknown := [key for key in table if key not in (*required, *optional)]:
        raise DistributionError(f"{takes}; it has no parameter '{unknown[0]}'")
    if missing := [key for key in required if key not in table]:
        raise DistributionError(f"{takes}; '{missing[0]}' is missing")


def _mean_and_std(name: str, table: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    require_keys(name, table, ["mean"], ["std", "cov"])
    if ("std" in table) == ("cov" in table):
        raise DistributionError("give one of std and cov (the std as a share of the mean)")
    mean = table["mean"]
    std = table["std"] if "std" in table else table["cov"] * np.abs(mean)
    if not (np.isfinite(mean).all() and np.isfinite(std).all() and np.all(std > 0)):
        raise DistributionError(
            'the spread must be finite and above 0. A fixed input has distribution = "constant"'
            + "; with a mean of 0, give std" * ("cov" in table)
        )
    if plain_name(name) in ("lognorm", "weibull_min", "gamma") and np.any(mean <= 0):
        raise DistributionError(f"{name} needs a mean above 0: that of the input itself")
    return mean, std


def _uniform(name: str, table: dict[str, Floats], size: int | None) -> Marginal:
    table = table or {"low": np.zeros(()), "high": np.ones(())}
    require_keys(name, table, ["low", "high"])
    low, width = table["low"], table["high"] - table["low"]
    if not np.isfinite(width).all():
        raise DistributionError("low and high must be finite")
    return Marginal(
        lambda u: low + width * u,
        moments=lambda: (low + width / 2, width / math.sqrt(12)),
        bounds=(low, table["high"]),
        size=size,
    )


def _normal_or_lognormal(family: str, mean: Floats, std: Floats, size: int | None) -> Marginal:
    """Without SciPy, whose import would take each worker longer than many runs do."""
    shape = _lognormal(mean, std) if family == "lognorm" else {}

    def from_normal(z: Floats) -> Floats:
        return shape["scale"] * np.exp(shape["s"] * z) if shape else mean + std * z

    def quantile(u: Floats) -> Floats:
        from scipy.special import ndtri

        return from_normal(ndtri(u))

    bounds = (0.0 if shape else -math.inf, math.inf)
    return Marginal(quantile, from_normal, lambda: (mean, std), bounds, size=size)


def _by_bounds(name: str, family: str, table: dict[str, Floats]) -> Any:
    from scipy import stats

    require_keys(name, table, ["low", "mode", "high"] if family == "triang" else ["low", "high"])
    low, high = table["low"], table["high"]
    if family == "integer":
        if np.any(low % 1) or np.any(high % 1):
            raise DistributionError("low and high must be whole numbers")
        return stats.randint(low, high + 1)
    if family == "loguniform":
        if np.any(low <= 0):
            raise DistributionError("low must be above 0: give the bounds, not their logarithms")
        return stats.loguniform(low, high)
    if np.any(table["mode"] < low) or np.any(table["mode"] > high):
        raise DistributionError("mode must lie between low and high")
    return stats.triang((table["mode"] - low) / (high - low), low, high - low)


def _lognormal(mean: Floats, std: Floats) -> dict[str, Floats]:
    variance = np.log1p((std / mean) ** 2)
    return {"s": np.sqrt(variance), "scale": mean * np.exp(-variance / 2)}


def _weibull(mean: Floats, std: Floats) -> dict[str, Floats]:
    """The shape c solves Gamma(1 + 2/c) / Gamma(1 + 1/c)^2 = 1 + cov^2."""
    from scipy import optimize, special

    def shape(cov: float) -> float:
        def excess(c: float) -> float:
            return math.lgamma(1 + 2 / c) - 2 * math.lgamma(1 + 1 / c) - math.log1p(cov**2)

        if excess(_WEIBULL_SHAPES[0]) * excess(_WEIBULL_SHAPES[1]) > 0:
            raise DistributionError(f"a cov of {cov:g} is beyond the Weibull shapes supported")
        return float(optimize.brentq(excess, *_WEIBULL_SHAPES, xtol=1e-14))

    c = np.vectorize(shape)(std / mean)
    return {"c": c, "scale": mean / special.gamma(1 + 1 / c)}


def _gumbel(mean: Floats, std: Floats) -> dict[str, Floats]:
    scale = std * math.sqrt(6) / math.pi
    return {"loc": mean - np.euler_gamma * scale, "scale": scale}


def _beta(mean: Floats, std: Floats, low: Any = 0.0, high: Any = 1.0) -> dict[str, Floats]:
    if np.any(mean <= low) or np.any(mean >= high):
        raise DistributionError("the mean of beta must lie between 0 and 1, or low and high")
    most = np.sqrt((mean - low) * (high - mean))
    if np.any(std >= most):
        raise DistributionError(f"with this mean, beta needs a std below {np.min(most):.4g}")
    total, share = (most / std) ** 2 - 1, (mean - low) / (high - low)
    return {"a": share * total, "b": (1 - share) * total}


_BY_MOMENTS: dict[str, Callable[..., dict[str, Floats]]] = {
    "uniform": lambda mean, std: {"loc": mean - math.sqrt(3) * std, "scale": math.sqrt(12) * std},
    "norm": lambda mean, std: {"loc": mean, "scale": std},
    "lognorm": _lognormal,
    "weibull_min": _weibull,
    "gumbel_r": _gumbel,
    "gamma": lambda mean, std: {"a": (mean / std) ** 2, "scale": std**2 / mean},
    "beta": _beta,
}


def _frozen(name: str, family: str, table: Mapping[str, Floats]) -> Any:
    from scipy import stats

    families = {
        key.lower(): each
        for key, each in vars(stats).items()
        if isinstance(each, stats.rv_continuous | stats.rv_discrete)
    }
    if family in _OTHER_KINDS:
        raise DistributionError(f"{name} needs an input with a name, such as [model.inputs.load]")
    if family not in families:
        if hasattr(getattr(stats, family, None), "rvs"):
            raise DistributionError(f"{name} cannot be used: {ONLY_NORMAL}")
        offered = [*_SCIPY_NAMES, *_OTHER_KINDS, *families, "multivariate_normal"]
        hint = suggest(family, offered) if len(family) > 2 else ""
        hint = hint if hint.startswith("Did") else "See the list in its manual"
        raise DistributionError(f"scipy.stats has no distribution '{family}'. {hint}")
    found = families[family]
    shapes = found.shapes.split(", ") if found.shapes else []
    optional = ["loc", "scale"] if isinstance(found, stats.rv_continuous) else ["loc"]
    require_keys(name, table, shapes, optional)
    return found(**table)


def as_table(frozen: Any) -> dict[str, Any] | None:
    """A frozen distribution of scipy.stats as a study would state it. None for anything else."""
    from scipy import stats

    if type(frozen).__name__ == "multivariate_normal_frozen":
        return {"distribution": "multivariate_normal", "mean": frozen.mean, "cov": frozen.cov}
    name = str(getattr(getattr(frozen, "dist", None), "name", ""))
    if not hasattr(stats, name) or type(getattr(stats, name)) is not type(frozen.dist):
        return None
    family = getattr(stats, name)
    names = [*(family.shapes.split(", ") if family.shapes else []), "loc", "scale"]
    arguments = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return {"distribution": family.name} | {k: np.asarray(v).tolist() for k, v in arguments.items()}
