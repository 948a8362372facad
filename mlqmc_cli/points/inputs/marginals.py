"""The distribution of one input, from its parameters as engineers or SciPy state them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import suggest

ONLY_NORMAL = "of the multivariate distributions, only the normal works"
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


class DistributionError(ValueError):
    """The caller knows which input it is about."""


@dataclass(frozen=True)
class Marginal:
    """Its parameters may be arrays, with an entry for each coordinate of a vector."""

    quantile: Callable[[Floats], Floats]
    from_normal: Callable[[Floats], Floats] | None = None  # the same, where that is simpler
    moments: Callable[[], tuple[Any, Any]] | None = None  # the mean and the standard deviation
    bounds: tuple[Any, Any] = (-math.inf, math.inf)
    whole: bool = False  # whether all its values are whole numbers
    size: int | None = None


def plain_name(name: object) -> str:
    name = str(name).strip().lower()
    joined = name.replace("-", "").replace("_", "").replace(" ", "")
    return _SCIPY_NAMES.get(joined, joined if joined in _BY_BOUNDS else name)


def marginal_of(name: str, given: Mapping[str, Any]) -> Marginal:
    """`given` holds the distribution's parameters, and no other keys."""
    family = plain_name(name)
    table = {key: _numbers(name, key, value) for key, value in given.items()}
    if len({value.size for value in table.values() if value.ndim}) > 1:
        raise DistributionError("its lists of parameters differ in length")
    size = next((value.size for value in table.values() if value.ndim), None)
    if "low" in table and "high" in table and np.any(table["low"] >= table["high"]):
        raise DistributionError("low must be below high")
    if family == "uniform" and not {"loc", "scale"} & set(table):
        return _uniform(name, table, size)
    if family == "norm" and not {"mean", "std", "cov", "loc", "scale"} & set(table):
        table |= {"mean": np.zeros(()), "std": np.ones(())}
    if family in _BY_BOUNDS and not {"loc", "scale", "a", "b", "c"} & set(table):
        return from_scipy(_by_bounds(name, family, table))
    takes_bounds = family == "randint"
    limits: dict[str, Floats] = {
        key: table.pop(key) for key in ("low", "high") if key in table and not takes_bounds
    }
    if family in _BY_MOMENTS and {"mean", "std", "cov"} & set(table):
        mean, std = _mean_and_std(name, table)
        if family in ("norm", "lognorm") and not limits:
            return _normal_or_lognormal(family, mean, std, size)
        table = _BY_MOMENTS[family](mean, std, limits)
    frozen = _frozen(name, family, table)
    return _truncated(frozen, limits, size) if limits else from_scipy(frozen)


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
    if {"mean", "std", "cov"} & set(table):
        mean, std = _mean_and_std(name, table)
        table = {"low": mean - math.sqrt(3) * std, "high": mean + math.sqrt(3) * std}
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
    shape = _lognormal(mean, std, {}) if family == "lognorm" else {}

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


def _lognormal(mean: Floats, std: Floats, limits: dict[str, Floats]) -> dict[str, Floats]:
    variance = np.log1p((std / mean) ** 2)
    return {"s": np.sqrt(variance), "scale": mean * np.exp(-variance / 2)}


def _weibull(mean: Floats, std: Floats, limits: dict[str, Floats]) -> dict[str, Floats]:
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


def _gumbel(mean: Floats, std: Floats, limits: dict[str, Floats]) -> dict[str, Floats]:
    scale = std * math.sqrt(6) / math.pi
    return {"loc": mean - np.euler_gamma * scale, "scale": scale}


def _beta(mean: Floats, std: Floats, limits: dict[str, Floats]) -> dict[str, Floats]:
    """Bounds that reach beyond [0, 1] cannot be a truncation, and so are its range."""
    low, high = limits.get("low", np.zeros(())), limits.get("high", np.ones(()))
    if np.any(low < 0) or np.any(high > 1):
        limits.clear()
    else:
        low, high = np.zeros(()), np.ones(())
    if np.any(mean <= low) or np.any(mean >= high):
        raise DistributionError("the mean of beta must lie between 0 and 1, or low and high")
    most = np.sqrt((mean - low) * (high - mean))
    if np.any(std >= most):
        raise DistributionError(f"with this mean, beta needs a std below {np.min(most):.4g}")
    total, share = (most / std) ** 2 - 1, (mean - low) / (high - low)
    return {"a": share * total, "b": (1 - share) * total, "loc": low, "scale": high - low}


_BY_MOMENTS: dict[str, Callable[[Floats, Floats, dict[str, Floats]], dict[str, Floats]]] = {
    "norm": lambda mean, std, limits: {"loc": mean, "scale": std},
    "lognorm": _lognormal,
    "weibull_min": _weibull,
    "gumbel_r": _gumbel,
    "gamma": lambda mean, std, limits: {"a": (mean / std) ** 2, "scale": std**2 / mean},
    "beta": _beta,
}


def _frozen(name: str, family: str, table: Mapping[str, Floats]) -> Any:
    from scipy import stats

    families = {
        key.lower(): each
        for key, each in vars(stats).items()
        if isinstance(each, stats.rv_continuous | stats.rv_discrete)
    }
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


def from_scipy(frozen: Any) -> Marginal:
    """Of anything with a quantile function."""
    quantile = getattr(frozen, "ppf", None) or getattr(frozen, "icdf", None)
    if quantile is None:
        raise DistributionError(
            ONLY_NORMAL
            if hasattr(frozen, "rvs")
            else f'expected "uniform", "normal" or a scipy.stats distribution, not {frozen!r}'
        )
    try:
        median = np.asarray(quantile(0.5), dtype=float)
    except (TypeError, ValueError) as error:
        raise DistributionError(f"the distribution cannot be used: {error}") from None
    if not np.isfinite(median).all():
        raise DistributionError("a distribution's parameters are outside their valid range")
    return Marginal(
        lambda u: np.asarray(quantile(u), dtype=float),
        moments=(lambda: (frozen.mean(), frozen.std())) if hasattr(frozen, "std") else None,
        bounds=frozen.support() if hasattr(frozen, "support") else (-math.inf, math.inf),
        whole=_is_discrete(frozen) and not np.any(median % 1),
        size=median.size if median.ndim else None,
    )


def _is_discrete(frozen: Any) -> bool:
    return hasattr(getattr(frozen, "dist", None), "pmf")


def _truncated(frozen: Any, limits: Mapping[str, Floats], size: int | None) -> Marginal:
    whole = from_scipy(frozen)
    low = np.maximum(limits.get("low", -math.inf), whole.bounds[0])
    high = np.minimum(limits.get("high", math.inf), whole.bounds[1])
    if whole.whole:
        low, high = np.ceil(low), np.floor(high)
    below = low - 1 if whole.whole else low
    # In the upper tail, only the survival function keeps its digits.
    is_upper = bool(np.all(frozen.cdf(below) > 0.5))
    share, inverse = (frozen.sf, frozen.isf) if is_upper else (frozen.cdf, frozen.ppf)
    first, last = share(below), share(high)
    if not np.all((low <= high) & (first != last)):
        raise DistributionError(
            "it has no values between low and high. They are in the input's own units"
        )
    return Marginal(
        lambda u: np.clip(inverse(first + u * (last - first)), low, high),
        bounds=(low, high),
        whole=whole.whole,
        size=size,
    )


def discrete(values: Floats, weights: Floats) -> Marginal:
    """One of `values`, which are in the order in which the unit interval passes through them."""
    shares = weights / weights.sum()
    edges, mean = np.cumsum(shares)[:-1], shares @ values
    return Marginal(
        lambda u: values[np.searchsorted(edges, u, side="right")],
        moments=lambda: (mean, math.sqrt(shares @ (values - mean) ** 2)),
        bounds=(values[shares > 0].min(), values[shares > 0].max()),
    )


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
