"""Quantiles between two bounds far in a tail, from the logarithm of the density.

The logarithm is taken to be linear between nodes, which is exact for an exponential tail.
"""

from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.points.inputs.distribution import DistributionError, Quantile, is_discrete

# The first nodes are at these distances from each bound, so that they find a tail of any width.
_DISTANCES = 2.0 ** np.arange(-1074, 1001)
# A stretch with less than this share of the probability is dropped. No u can tell.
_NEGLIGIBLE = 1e-18
# A stretch with the share p is cut into so many times p^(1/3) pieces. Its error falls as
# p / pieces^2, so this needs the fewest for a total error in u of about 1e-7.
_PIECES = 2048
# The share of the probability that may lie next to nodes where the density has underflowed.
_MOST_LOST = 1e-9
_MOST_WHOLE_NUMBERS = 2**22  # 32 MB for each table


def quantile_from_density(frozen: Any, low: float, high: float) -> Quantile:
    """Of one entry. The density must be largest at a bound, or nearly even between them."""
    nodes = np.concatenate([[low, high], low + _DISTANCES, high - _DISTANCES])
    nodes = np.floor(nodes) if is_discrete(frozen) else nodes
    nodes = np.unique(nodes[np.isfinite(nodes) & (nodes >= low) & (nodes <= high)])
    if np.isinf([low, high]).any():
        outwards = 1 if np.isfinite(low) else -1
        nodes = _up_to_the_end_of_the_tail(frozen, nodes[::outwards])[::outwards]
    return (_of_whole_numbers if is_discrete(frozen) else _of_real_numbers)(frozen, nodes)


def _up_to_the_end_of_the_tail(frozen: Any, nodes: Floats) -> Floats:
    """`nodes` lead away from the bound. Further out, SciPy's formulas may overflow into noise."""
    logs = _log_density(frozen, nodes)
    masses = logs[1:] + np.log(np.abs(nodes[1:] - nodes[0]))
    ends = np.flatnonzero(masses < np.maximum.accumulate(masses) + np.log(_NEGLIGIBLE))
    if not len(ends):
        raise _too_far()
    return nodes[: ends[0] + 2]


def _too_far() -> DistributionError:
    return DistributionError(
        "low and high are so far in its tail that its values there cannot be computed. Check that "
        "they are in the input's own units, or choose a distribution that lies between them"
    )


def _log_density(frozen: Any, nodes: Floats) -> Floats:
    """Less its largest value. Where SciPy gives no number, or a pole, it is -inf."""
    try:
        logs = np.asarray((frozen.logpmf if is_discrete(frozen) else frozen.logpdf)(nodes), float)
    except (ArithmeticError, RuntimeError, TypeError, ValueError):
        raise _too_far() from None
    if not (known := np.isfinite(logs)).any():
        raise _too_far()
    return np.where(known, logs - logs[known].max(), -np.inf)


def _most_between(nodes: Floats, logs: Floats) -> Floats:
    """For each stretch, its width times the larger density at its ends. They add up to 1."""
    most = np.log(np.diff(nodes)) + np.maximum(logs[:-1], logs[1:])
    shares = np.exp(most - most.max())
    return np.asarray(shares / shares.sum())


def _of_whole_numbers(frozen: Any, nodes: Floats) -> Quantile:
    logs = _log_density(frozen, nodes)
    likely = np.flatnonzero(logs > np.log(_NEGLIGIBLE))
    first, last = nodes[np.clip([likely[0] - 1, likely[-1] + 1], 0, len(nodes) - 1)]
    if last - first >= _MOST_WHOLE_NUMBERS:
        raise _too_far()
    values = np.arange(first, last + 1)
    weights = np.exp(_log_density(frozen, values))
    edges = np.cumsum(weights)[:-1] / weights.sum()
    return lambda u: values[np.searchsorted(edges, u, side="right")]


def _of_real_numbers(frozen: Any, nodes: Floats) -> Quantile:
    from scipy.special import exprel

    shares = _most_between(nodes, _log_density(frozen, nodes))
    pieces = [
        np.linspace(nodes[i], nodes[i + 1], 2 + int(_PIECES * np.cbrt(shares[i])))
        for i in np.flatnonzero(shares > _NEGLIGIBLE)
    ]
    nodes = np.unique(np.concatenate(pieces))
    logs = _log_density(frozen, nodes)
    most, rises = _most_between(nodes, logs), np.diff(logs)
    if most[~np.isfinite(rises)].sum() > _MOST_LOST:
        raise _too_far()
    kept = np.isfinite(rises) & (most > 0)
    starts, widths, rises = nodes[:-1][kept], np.diff(nodes)[kept], rises[kept]
    falls = -np.maximum(np.abs(rises), np.finfo(float).eps)  # from each piece's denser end
    ends = np.cumsum(most[kept] * exprel(falls))
    edges = np.concatenate([[0], ends / ends[-1]])

    def quantile(u: Floats) -> Floats:
        i = np.searchsorted(edges, u).clip(1, len(starts)) - 1
        share = (u - edges[i]) / (edges[i + 1] - edges[i])
        is_rising = rises[i] > 0
        with np.errstate(divide="ignore"):
            way = np.log1p(np.where(is_rising, 1 - share, share) * np.expm1(falls[i])) / falls[i]
        return np.asarray(starts[i] + widths[i] * np.where(is_rising, 1 - way, way).clip(0, 1))

    return quantile
