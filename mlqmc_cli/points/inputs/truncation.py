"""A distribution of SciPy's, given that its value lies between two bounds.

Its quantile function is F^-1(F(low) + u (F(high) - F(low))). Far in a tail, SciPy's F or F^-1 may
have no digits left, and the quantiles then come from the density.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.points.inputs.distribution import (
    INSIDE,
    DistributionError,
    Marginal,
    Quantile,
    from_scipy,
    is_discrete,
)
from mlqmc_cli.points.inputs.tails import quantile_from_density

# With this much probability between the bounds, rounding in F moves no u by more than 1e-10.
_AMPLE = 1e-6
# With less, F must take the quantiles at these u back to within so much of them.
_PROBES, _TOLERANCE = np.array([[1e-4], [0.03], [0.31], [0.57], [0.93], [0.9999]]), 1e-7
# Of a smaller q, 1 - q keeps too little to be worth trying, and SciPy's search may never end.
_LOST = 1e-12
# A discrete value that misses a bound by less than this is on it: 0.1 + 2 is not 2.1.
_DECIMALS = 9


def truncated(frozen: Any, limits: Mapping[str, Floats]) -> Marginal:
    """`limits` are low, high or both. `frozen` has its parameters by name."""
    from scipy import stats

    if frozen.dist.name == "vonmises":  # whose F goes on rising beyond the turn that it samples
        frozen = stats.vonmises_line(**frozen.kwds)
    full = from_scipy(frozen)
    given = limits.get("low", np.array(-math.inf)), limits.get("high", np.array(math.inf))
    low, high = np.maximum(given[0], full.bounds[0]), np.minimum(given[1], full.bounds[1])
    if is_discrete(frozen) and not full.whole:
        marginal = _shifted(frozen, low, high)
    else:
        marginal = _between(frozen, low, high)
    return replace(marginal, warnings=_idle_bounds(frozen, *given))


def _idle_bounds(frozen: Any, low: Floats, high: Floats) -> tuple[str, ...]:
    """Warnings of bounds that lie outside the distribution, and so cut nothing off."""
    first, last = frozen.support()
    beyond = {"low": (low, low < first), "high": (high, high > last)}
    idle = [key for key, (at, is_out) in beyond.items() if np.all(is_out & np.isfinite(at))]
    lies = f"before truncation, its values lie between {np.min(first):g} and {np.max(last):g}"
    is_standard = np.all((first == frozen.dist.a) & (last == frozen.dist.b))
    is_uncut = np.all((low <= first) & (high >= last) & np.isfinite(last - first))
    if idle and is_standard and is_uncut and not is_discrete(frozen):  # surely meant as a range
        raise DistributionError(
            f"{' and '.join(idle)} would have no effect: {lies}. For another range, give its "
            "start as loc and its width as scale"
        )
    return tuple(f"{key} has no effect: {lies}" for key in idle)


def _shifted(frozen: Any, low: Floats, high: Floats) -> Marginal:
    """Of a discrete distribution whose loc is no whole number."""
    loc = frozen.kwds["loc"]
    low, high = np.round(low - loc, _DECIMALS), np.round(high - loc, _DECIMALS)
    counts = _between(frozen.dist(**frozen.kwds | {"loc": 0}), low, high)
    return Marginal(
        lambda u: loc + counts.quantile(u),
        bounds=(loc + counts.bounds[0], loc + counts.bounds[1]),
        size=counts.size,
        # An earlier release left out a value that lay on the lower bound.
        corrected=counts.corrected or bool(np.any(low == counts.bounds[0])),
    )


def _between(frozen: Any, low: Floats, high: Floats) -> Marginal:
    if whole := is_discrete(frozen):
        low, high = np.ceil(low), np.floor(high)
    if np.any(low > high if whole else low >= high):
        raise DistributionError(
            "it has no values between low and high. They are in the input's own units"
        )
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        by_inversion = _by_inversion(frozen, low, high)
        quantile = by_inversion or _by_entry(frozen, low, high)
    shape = np.broadcast(low, high).shape
    return Marginal(
        lambda u: np.clip(quantile(u), low, high),
        bounds=(low, high),
        whole=whole,
        size=shape[0] if shape else None,
        corrected=by_inversion is None,  # an earlier release used inversion regardless
    )


def _by_inversion(frozen: Any, low: Floats, high: Floats) -> Quantile | None:
    """None if it is not accurate."""
    below = low - 1 if is_discrete(frozen) else low
    # In the upper tail, only the survival function keeps its digits.
    is_upper = bool(np.all(frozen.cdf(below) > 0.5))
    share, inverse = (frozen.sf, frozen.isf) if is_upper else (frozen.cdf, frozen.ppf)
    first = share(below)
    between = share(high) - first

    def quantile(u: Floats) -> Floats:
        return np.asarray(inverse(np.clip(first + u * between, math.ulp(0), INSIDE[1])), float)

    if np.all(np.abs(between) >= _AMPLE):
        return quantile
    if not np.all(np.abs(between) > (_LOST if is_upper and _subtracts_from_one(frozen) else 0)):
        return None
    try:
        x = quantile(_PROBES)
    except (ArithmeticError, RuntimeError, ValueError):  # SciPy's search for a root has failed
        return None
    rounding = 4 * np.spacing(np.abs(x))
    sides = (x - 1, x) if is_discrete(frozen) else (x - rounding, x + rounding)
    before, after = ((share(side) - first) / between for side in sides)
    is_accurate = (before - _TOLERANCE <= _PROBES) & (after + _TOLERANCE >= _PROBES)
    if is_discrete(frozen):
        is_accurate &= np.abs(after - before - frozen.pmf(x) / np.abs(between)) <= _TOLERANCE
    return quantile if np.all(is_accurate & np.isfinite(x)) else None


def _subtracts_from_one(frozen: Any) -> bool:
    """Whether its isf(q) is SciPy's default, ppf(1 - q)."""
    from scipy import stats

    return type(frozen.dist)._isf in (stats.rv_continuous._isf, stats.rv_discrete._isf)


def _by_entry(frozen: Any, low: Floats, high: Floats) -> Quantile:
    """The entries of a vector may lie in different tails."""
    if not np.broadcast(low, high).ndim:
        return quantile_from_density(frozen, float(low), float(high))
    entries = []
    for own_low, own_high, *values in np.broadcast(low, high, *frozen.kwds.values()):
        own = frozen.dist(**dict(zip(frozen.kwds, values, strict=True)))
        entries.append(_between(own, own_low, own_high).quantile)

    def quantile(u: Floats) -> Floats:
        columns = np.broadcast_to(u, (len(u), len(entries))).T
        return np.column_stack([each(own) for each, own in zip(entries, columns, strict=True)])

    return quantile
