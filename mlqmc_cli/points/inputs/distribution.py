"""One input's distribution as a quantile function, from SciPy's or from a list of values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats

ONLY_NORMAL = "of the multivariate distributions, only the normal works"
# A quantile function may be infinite at 0 and 1, to which far probabilities round.
INSIDE = (2.0**-1000, 1 - 2.0**-53)

Quantile = Callable[[Floats], Floats]


class DistributionError(ValueError):
    """The caller knows which input it is about."""


@dataclass(frozen=True)
class Marginal:
    """Its parameters may be arrays, with an entry for each coordinate of a vector."""

    quantile: Quantile
    from_normal: Callable[[Floats], Floats] | None = None  # the same, where that is simpler
    moments: Callable[[], tuple[Any, Any]] | None = None  # the mean and the standard deviation
    bounds: tuple[Any, Any] = (-math.inf, math.inf)
    whole: bool = False  # whether all its values are whole numbers
    size: int | None = None
    warnings: tuple[str, ...] = ()  # about keys that have no effect
    corrected: bool = False  # whether an earlier release drew wrong values for the same keys
    chances: tuple[float, ...] = ()  # of listed values, in their order along the unit interval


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
        whole=is_discrete(frozen) and not np.any(median % 1),
        size=median.size if median.ndim else None,
        chances=() if median.ndim else _chances_of_two_values(frozen),
    )


def _chances_of_two_values(frozen: Any) -> tuple[float, ...]:
    """Of a distribution such as Bernoulli's, which lists its values as a choice does."""
    if not is_discrete(frozen) or np.ptp(frozen.support()) != 1:
        return ()
    first = float(frozen.cdf(frozen.support()[0]))
    return (first, 1 - first) if 0 < first < 1 else ()


def is_discrete(frozen: Any) -> bool:
    return hasattr(getattr(frozen, "dist", None), "pmf")


def discrete(values: Floats, weights: Floats) -> Marginal:
    """One of `values`, which are in the order in which the unit interval passes through them."""
    shares = weights / weights.sum()
    edges, mean = np.cumsum(shares)[:-1], shares @ values
    return Marginal(
        lambda u: values[np.searchsorted(edges, u, side="right")],
        moments=lambda: (mean, math.sqrt(shares @ (values - mean) ** 2)),
        bounds=(values[shares > 0].min(), values[shares > 0].max()),
        chances=tuple(shares[shares > 0].tolist()),
    )
