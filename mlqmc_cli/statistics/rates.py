"""The rates alpha, beta, gamma and lambda, and what they predict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.statistics.quantity import Quantity

# The coarsest corrections are the furthest from their asymptotic rate.
_LEVELS_FITTED = 6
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


def mean_rates(statistics: RunStatistics, columns: slice = _ALL) -> Floats:
    """alpha by column: how fast the corrections' means fall, over the last few levels."""
    levels = statistics.corrections[-_LEVELS_FITTED:]
    means = np.array([level.correction.mean[columns] for level in levels])
    return decays([level.level for level in levels], np.abs(means))


def variance_rates(statistics: RunStatistics, columns: slice = _ALL) -> Floats:
    """beta by column: how fast the corrections' variances fall, over the last few levels."""
    levels = statistics.corrections[-_LEVELS_FITTED:]
    variances = np.array([level.correction.variance[columns] for level in levels])
    # Few samples of a heavy-tailed correction say little about its variance.
    trust = np.minimum([level.count / level.correction.kurtosis[columns] for level in levels], 10.0)
    return decays([level.level for level in levels], variances, trust)


def variance_decay(quantity: Quantity, prior: tuple[float, float] = (0.0, 0.0)) -> Floats:
    """2 lambda by column: minus the least-squares slope of log variance over log points.

    `prior` is a slope and its weight, which draws the fit towards it while the sizes are few.
    """
    sizes, variances, _ = quantity.last_sizes()
    steps, largest = np.log2(sizes) - np.log2(sizes).mean(), variances.max(axis=0)
    logs = np.log2(np.maximum(variances / np.where(largest > 0, largest, 1), 2.0**-100))
    return np.asarray((prior[0] * prior[1] - steps @ logs) / (prior[1] + steps @ steps))


def fitted_lambda(quantity: Quantity, column: int) -> float | None:
    """None for iid points, a single size, or a rule without error."""
    variances = quantity.last_sizes()[1][:, column] if quantity.by_size else np.empty(0)
    can_fit = len(variances) > 1 and variances.all()
    return float(variance_decay(quantity)[column] / 2) if can_fit else None


def fit_rates(statistics: RunStatistics, column: int) -> Rates:
    """Least-squares rates over the last few levels; None where there are too few."""
    iid = statistics.levels[0].iid
    corrections = statistics.corrections[-_LEVELS_FITTED:]
    own = slice(column, column + 1)
    costed = corrections if len(corrections) > 1 else statistics.levels
    growth = decay([level.level for level in costed], [level.fine_cost for level in costed])
    return Rates(
        alpha=_only(mean_rates(statistics, own)) if corrections else None,
        beta=_only(variance_rates(statistics, own)) if corrections else None,
        gamma=None if growth is None else -growth + 0.0,
        lambda_=0.5 if iid else _fit_lambda([lv.correction for lv in statistics.levels], column),
    )


def _fit_lambda(levels: Sequence[Quantity], column: int) -> float | None:
    fits = [
        (rate, np.log2(quantity.by_size[-1].points) ** 2)
        for quantity in levels
        if (rate := fitted_lambda(quantity, column)) is not None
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
