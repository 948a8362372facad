"""The rates alpha, beta, gamma and lambda, and what they predict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mlqmc_cli.arrays import Floats
from mlqmc_cli.estimate.evidence import Evidence, Series

# The coarsest corrections are the furthest from their asymptotic rate.
_LEVELS_FITTED = 6
_RUNGS_FITTED = 7
_ALL = slice(None)


@dataclass(frozen=True)
class Rates:
    alpha: float | None = None
    beta: float | None = None
    gamma: float | None = None
    lambda_: float | None = None

    def or_else(self, other: "Rates") -> "Rates":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Rates(*(mine if mine is not None else theirs for mine, theirs in pairs))

    def as_json(self) -> dict[str, float | None]:
        return {name.rstrip("_"): value for name, value in vars(self).items()}


def decays(steps: ArrayLike, values: Floats, weights: ArrayLike = 1.0) -> Floats:
    """By column, r in values ~ 2^(-r steps): least squares on the positive values, or NaN."""
    x, y, w = np.broadcast_arrays(np.asarray(steps, float)[:, None], values, weights)
    usable = (y > 0) & np.isfinite(y) & (w > 0)
    y, w = np.log2(np.where(usable, y, 1.0)), np.where(usable, w, 0.0)
    # From a value of its own, so that equal values have a rate of exactly 0.
    y = y - np.where(usable, y, np.inf).min(axis=0, initial=np.inf)
    with np.errstate(invalid="ignore", divide="ignore"):
        x = x - (w * x).sum(axis=0) / w.sum(axis=0)
        rates = -(w * x * y).sum(axis=0) / (w * x * x).sum(axis=0) + 0.0
    return np.where(usable.sum(axis=0) >= 2, rates, np.nan)


def decay(steps: ArrayLike, values: ArrayLike, weights: ArrayLike = 1.0) -> float | None:
    y, w = (np.asarray(each, float).reshape(-1, 1) for each in (values, weights))
    return _only(decays(steps, y, w))


def _only(rates: Floats) -> float | None:
    return None if np.isnan(rates[0]) else float(rates[0])


def mean_rates(evidence: Evidence, columns: slice = _ALL) -> Floats:
    """alpha by column."""
    levels = evidence.corrections[-_LEVELS_FITTED:]
    means = np.array([level.correction.mean[columns] for level in levels])
    return decays([level.level for level in levels], np.abs(means))


def variance_rates(evidence: Evidence, columns: slice = _ALL) -> Floats:
    """beta by column."""
    levels = evidence.corrections[-_LEVELS_FITTED:]
    variances = np.array([level.correction.variance[columns] for level in levels])
    # Few samples of a heavy-tailed correction say little about its variance.
    trust = np.minimum([level.count / level.correction.kurtosis[columns] for level in levels], 10.0)
    return decays([level.level for level in levels], variances, trust)


def variance_decay(series: Series, column: int) -> float | None:
    """2 lambda: how fast a replication's variance falls with its points."""
    rungs = series.rungs[-_RUNGS_FITTED:]
    sizes, variances = [r.points for r in rungs], [r.variance[column] for r in rungs]
    if 0 < len(rungs) < 3 and sizes[0] > 1:
        sizes, variances = [1, *sizes], [series.variance[column], *variances]
    return decay(np.log2(sizes), variances)


def fit_rates(evidence: Evidence, column: int, iid: bool) -> Rates:
    corrections = evidence.corrections[-_LEVELS_FITTED:]
    own = slice(column, column + 1)
    costed = corrections if len(corrections) > 1 else evidence.levels
    growth = decay([level.level for level in costed], [level.fine_cost for level in costed])
    return Rates(
        alpha=_only(mean_rates(evidence, own)) if corrections else None,
        beta=_only(variance_rates(evidence, own)) if corrections else None,
        gamma=None if growth is None else -growth + 0.0,
        lambda_=0.5 if iid else _fit_lambda([lv.correction for lv in evidence.levels], column),
    )


def _fit_lambda(levels: Sequence[Series], column: int) -> float | None:
    fits = [
        (slope / 2, np.log2(series.rungs[-1].points) ** 2)
        for series in levels
        if (slope := variance_decay(series, column)) is not None
    ]
    if not fits:
        return None
    slopes, weights = zip(*fits, strict=True)
    return float(np.average(slopes, weights=weights))


def complexity(rates: Rates) -> tuple[float, float] | None:
    """(p, q) in cost ~ eps^-p |log eps|^q: Theorem 1 of Robbe, Nuyens and Vandewalle."""
    alpha, beta, gamma, lambda_ = rates.alpha, rates.beta, rates.gamma, rates.lambda_
    if alpha is None or beta is None or gamma is None or lambda_ is None:
        return None
    if alpha <= 0 or lambda_ <= 0:
        return None
    excess = gamma - beta / (2 * lambda_)
    if abs(excess) < 0.05 * gamma:  # equal, as far as fitted rates can tell
        return 1 / lambda_, 1 / (2 * lambda_) + 1
    return 1 / lambda_ + max(excess, 0) / alpha, 0.0
