"""The rates alpha, beta, gamma and lambda, and what they predict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mlqmc_cli.estimate.evidence import Evidence, Series

# The coarsest corrections are the furthest from their asymptotic rate.
_LEVELS_FITTED = 6
_RUNGS_FITTED = 7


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


def decay(steps: ArrayLike, values: ArrayLike, weights: ArrayLike = 1.0) -> float | None:
    """r in values ~ 2^(-r steps), by least squares on the positive values."""
    x, y, w = np.broadcast_arrays(np.asarray(steps, float), np.asarray(values, float), weights)
    usable = (y > 0) & np.isfinite(y) & (w > 0)
    if usable.sum() < 2:
        return None
    x, y, w = x[usable], np.log2(y[usable]), w[usable]
    x = x - w @ x / w.sum()
    return float(-((w * x) @ (y - y[0])) / ((w * x) @ x)) + 0.0


def variance_decay(series: Series, column: int) -> float | None:
    """2 lambda: how fast a replication's variance falls with its points."""
    rungs = series.rungs[-_RUNGS_FITTED:]
    sizes, variances = [r.points for r in rungs], [r.variance[column] for r in rungs]
    if 0 < len(rungs) < 3 and sizes[0] > 1:
        sizes, variances = [1, *sizes], [series.variance[column], *variances]
    return decay(np.log2(sizes), variances)


def fit_rates(evidence: Evidence, column: int, iid: bool) -> Rates:
    corrections = evidence.corrections[-_LEVELS_FITTED:]
    steps = [level.level for level in corrections]
    series = [level.correction for level in corrections]
    # Few samples of a heavy-tailed correction say little about its variance.
    trust = [min(c.count / c.correction.kurtosis[column], 10.0) for c in corrections]
    costed = corrections if len(corrections) > 1 else evidence.levels
    growth = decay([level.level for level in costed], [level.fine_cost for level in costed])
    return Rates(
        alpha=decay(steps, [abs(each.mean[column]) for each in series]),
        beta=decay(steps, [each.variance[column] for each in series], trust),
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
