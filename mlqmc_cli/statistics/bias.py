"""The bias left beyond the finest level, from the means of the corrections.

The automatic method weighs some thousands of hypotheses about those means,

    m_k = c 2^(-alpha k) + d 2^(-(alpha + delta) k) + irregular part + sampling noise,

each linear and Gaussian in c and d, by their marginal likelihood. A single fitted rate is
fooled by noise, by coarse levels that are not yet asymptotic, and by a bias about to change
sign; here each of those leaves the sum of the unseen corrections uncertain, as it should be.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.statistics import tuning

# The last corrections are used; earlier ones too, until a few are clear of their noise.
_SHORTEST_WINDOW, _LONGEST_WINDOW, _CLEAR_CORRECTIONS = 6, 14, 3
# Arrays with more entries than this are judged by the hypotheses that fit their largest ones.
_LEADING_COLUMNS = 12
_SHORTLIST = 16
# No correction that decays at all leaves more than this many times its own size.
_LONGEST_TAIL = 10.0

_RATES = np.concatenate(
    [np.arange(0.1, 1.19, 0.1), np.arange(1.25, 2.6, 0.125), np.arange(2.75, 4.1, 0.25), [5, 6, 8]]
)
# Numerical methods have whole or half orders more often than not.
_USUAL_RATES = {0.5: 0.16, 1.0: 0.36, 1.5: 0.03, 2.0: 0.2, 3.0: 0.03, 4.0: 0.02}
# (size of c, size of d, delta, prior weight), in units of the largest correction. Below first
# order, delta is in units of alpha: an expansion in powers of sqrt(h) goes on in such powers.
_TERMS = (
    (1.0, 0.0, 1.0, 0.10),
    (1.0, 0.3, 0.5, 0.05),
    (1.0, 0.05, 1.0, 0.10),
    (1.0, 0.3, 1.0, 0.20),
    (1.0, 1.0, 0.5, 0.05),
    (1.0, 1.0, 1.0, 0.20),
    (1.0, 1.0, 2.0, 0.08),
    (0.15, 1.0, 1.0, 0.08),
    (0.15, 1.0, 2.0, 0.05),
    (5.0, 5.0, 1.0, 0.06),
    (5.0, 5.0, 2.0, 0.03),
)
# (size of the irregular part, its fading per level beside the leading term, prior weight)
_IRREGULARITY = (
    (0.004, 1.0, 0.40),
    (0.03, 1.0, 0.25),
    (0.4, 0.35, 0.15),
    (0.2, 1.0, 0.10),
    (1.0, 1.0, 0.10),
)
# A corner or a crack adds a small term of a low order, which the leading one hides on coarse
# levels: the prior weight of each such order, the orders, and (size, weight) as above.
_HIDDEN_SLOW_TERM = 0.03
_SLOW_RATES = (0.35, 0.5, 2 / 3, 0.8, 1.0, 4 / 3)
_SLOW_SIZES = ((0.02, 0.5), (0.1, 0.5))
_SLIGHT_IRREGULARITY = ((0.002, 0.6), (0.03, 0.4))
# Meshes refined by any ratio give any rate, and the next order's rate is a multiple of it: the
# prior weight of each multiple, the multiples, and the rates.
_ANY_REFINEMENT = 0.05
_ORDER_STEPS = (1.5, 2.0)
_FINER_RATES = np.geomspace(0.2, 3, 80)


@dataclass(frozen=True)
class BiasEstimate:
    """Row j is about the bias that j more levels would leave."""

    centre: Floats  # the size of its expected value
    spread: Floats
    alpha: Floats
    sign: Floats  # of the first row's expected value; 0 where only a norm is known
    gains: Floats  # (correction, column): how that value changes with each correction's mean

    @property
    def rms(self) -> Floats:
        return np.hypot(self.centre, self.spread)


@dataclass(frozen=True)
class RatePrior:
    """What the corrections' spread says about the rate of their means."""

    beta: float | None
    one_sidedness: float  # about |E dQ| / E|dQ|

    def log_weight(self, hypotheses: "_Hypotheses") -> Floats:
        alpha, (leading, second, _) = hypotheses.alpha, hypotheses.sizes
        # Errors that mostly cancel in the mean have a weak order above their pathwise one.
        one_sided = np.interp(self.one_sidedness, *tuning.WEIGHT_BY_ONE_SIDEDNESS)
        # A slow term that hides behind a faster one gains nothing from this.
        weight = np.where(
            alpha < tuning.SLOW_RATE,
            np.where(second < leading, one_sided, min(one_sided, 0.5)),
            0.0,
        )
        if self.beta is not None:
            weight -= np.interp(self.beta / 2 - alpha, *tuning.PENALTY_BY_SHORTFALL)
        return weight


@dataclass(frozen=True)
class _Hypotheses:
    log_prior: Floats
    alpha: Floats
    sizes: Floats  # (leading, second, irregular; hypothesis), at the first level that is fitted
    ratios: Floats  # the same, from one level to the next

    def subset(self, chosen: Ints) -> "_Hypotheses":
        return _Hypotheses(
            self.log_prior[chosen],
            self.alpha[chosen],
            self.sizes[:, chosen],
            self.ratios[:, chosen],
        )

    @functools.cached_property
    def by_level(self) -> Floats:
        """(term, level, hypothesis)"""
        return np.asarray(
            self.sizes[:, None] * self.ratios[:, None] ** np.arange(_LONGEST_WINDOW)[:, None]
        )


@functools.cache
def _hypotheses(given_alpha: float | None) -> _Hypotheses:
    if given_alpha is None:
        density = np.exp(-0.5 * (np.log(_RATES / 1.3) / 0.7) ** 2) / _RATES * np.gradient(_RATES)
        weights = density / density.sum() * (1 - sum(_USUAL_RATES.values()))
        for rate, weight in _USUAL_RATES.items():
            weights[np.argmin(abs(_RATES - rate))] += weight
        rates = list(zip(_RATES, weights, strict=True))
        density = np.exp(-0.5 * (np.log(_FINER_RATES / 1.3) / 0.7) ** 2)
        finer_rates = list(zip(_FINER_RATES, density / density.sum(), strict=True))
    else:
        rates = finer_rates = [(given_alpha, 1.0)]
    table = np.array(
        [
            (p * q * r, alpha, c, d, rough, 1.0, 2 ** -(delta * min(max(alpha, 0.5), 1)), fade)
            for (alpha, p), (c, d, delta, q), (rough, fade, r) in itertools.product(
                rates, _TERMS, _IRREGULARITY
            )
        ]
        + [
            (p * q * r * _HIDDEN_SLOW_TERM, alpha, 1.0, d, rough, 1.0, 2 ** (alpha - slow), 1.0)
            for (alpha, p), slow, (d, q), (rough, r) in itertools.product(
                rates, _SLOW_RATES, _SLOW_SIZES, _SLIGHT_IRREGULARITY
            )
            if alpha in _USUAL_RATES and slow <= 0.75 * alpha
        ]
        + [
            (p * r * _ANY_REFINEMENT, alpha, 1.0, 1.0, rough, 1.0, 2 ** (alpha - alpha * step), 1.0)
            for (alpha, p), step, (rough, r) in itertools.product(
                finer_rates, _ORDER_STEPS, _SLIGHT_IRREGULARITY
            )
        ]
    ).T.copy()
    return _Hypotheses(np.log(table[0]), table[1], table[2:5], table[5:] * 2 ** -table[1])


def _fit(hypotheses: _Hypotheses, means: Floats, noise: Floats) -> Floats:
    """Per hypothesis: log-likelihood, then the posterior of (c, d): means and covariances."""
    lead, second, rough = hypotheses.by_level[:, : means.shape[-1]]
    means = means[..., None]
    weight = 1 / (noise[..., None] ** 2 + rough**2)
    weighted_lead, weighted_second = weight * lead, weight * second
    pcc, pdd = 1 + (weighted_lead * lead).sum(-2), 1 + (weighted_second * second).sum(-2)
    pcd = (weighted_lead * second).sum(-2)
    bc, bd = (weighted_lead * means).sum(-2), (weighted_second * means).sum(-2)
    determinant = pcc * pdd - pcd**2
    c, d = (pdd * bc - pcd * bd) / determinant, (pcc * bd - pcd * bc) / determinant
    residual = means - c[..., None, :] * lead - d[..., None, :] * second
    misfit = (weight * residual**2).sum(-2) + c**2 + d**2
    log_likelihood = 0.5 * (np.log(weight).sum(-2) - np.log(determinant) - misfit)
    return np.array(
        [log_likelihood, c, d, pdd / determinant, -pcd / determinant, pcc / determinant]
    )


def _weights(log_posterior: Floats) -> Floats:
    weights = np.exp(log_posterior - log_posterior.max(axis=-1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def _tails(hypotheses: _Hypotheses, fit: Floats, weights: Floats, unseen: Floats) -> Floats:
    """Mean and standard deviation of the sum of the corrections from each of `unseen` on."""
    sizes, ratios = hypotheses.sizes[:, None], hypotheses.ratios[:, None]
    lead, second, rough = sizes * ratios ** unseen[:, None]
    lead, second = lead / (1 - ratios[0]), second / (1 - ratios[1])
    _, c, d, vcc, vcd, vdd = fit[:, :, None]
    tail = c * lead + d * second
    variance = vcc * lead**2 + 2 * vcd * lead * second + vdd * second**2
    variance += rough**2 / (1 - ratios[2] ** 2)
    mean = (weights[:, None] * tail).sum(-1)
    variance = (weights[:, None] * (variance + (tail - mean[..., None]) ** 2)).sum(-1)
    return np.array([mean.T, np.sqrt(np.maximum(variance, 0)).T])


def _gains(
    hypotheses: _Hypotheses, fit: Floats, weights: Floats, means: Floats, noise: Floats
) -> Floats:
    """(correction, column): the derivatives of the expected sum of the unseen corrections.

    A mean moves the fit under each hypothesis, and also moves weight between hypotheses.
    """
    seen = means.shape[-1]
    lead, second, rough = hypotheses.by_level[:, :seen]
    ahead = (hypotheses.sizes * hypotheses.ratios**seen / (1 - hypotheses.ratios))[:2]
    _, c, d, vcc, vcd, vdd = fit[:, :, None]
    tail = c * ahead[0] + d * ahead[1]
    tail -= (weights[:, None] * tail).sum(-1, keepdims=True)
    within = (vcc * ahead[0] + vcd * ahead[1]) * lead + (vcd * ahead[0] + vdd * ahead[1]) * second
    between = tail * (c * lead + d * second - means[..., None])
    precision = 1 / (noise[..., None] ** 2 + rough**2)
    return np.asarray((weights[:, None] * precision * (within + between)).sum(-1).T)


def _corrections_used(means: Floats, std_errors: Floats) -> int:
    clear = np.cumsum((np.abs(means) >= 8 * std_errors)[::-1])
    wanted = int(np.searchsorted(clear, _CLEAR_CORRECTIONS)) + 1
    return min(max(wanted, _SHORTEST_WINDOW), _LONGEST_WINDOW, len(means))


def recent_size(means: Floats, std_errors: Floats) -> Floats:
    return np.asarray((np.abs(means[-2:]) + std_errors[-2:]).max(axis=0))


def estimate_bias(
    means: Floats,
    std_errors: Floats,
    levels_ahead: int = 0,
    *,
    alpha: float | None = None,
    rate_prior: RatePrior | None = None,
    importance: Floats | None = None,
) -> BiasEstimate:
    """The posterior of the sum of the corrections beyond the last level, and beyond each finer one.

    `means` and `std_errors` are (correction, column), from coarse to fine.
    """
    recent = recent_size(means, std_errors)
    ranked = np.argsort(-recent * (1 if importance is None else importance), kind="stable")
    gains = np.zeros_like(means)
    seen = _corrections_used(means[:, ranked[0]], std_errors[:, ranked[0]])
    means, std_errors = means[-seen:].T, std_errors[-seen:].T
    scale = (np.abs(means) + 2 * std_errors).max(axis=1)
    divisor = np.where(scale > 0, scale, 1.0)[:, None]
    means, noise = means / divisor, std_errors / divisor
    hypotheses = _hypotheses(alpha)
    log_prior = hypotheses.log_prior + (rate_prior.log_weight(hypotheses) if rate_prior else 0)

    unseen = seen + np.arange(levels_ahead + 1.0)
    tails, alphas = np.zeros((2, len(unseen), len(means))), np.zeros(len(means))
    leading, others = ranked[:_LEADING_COLUMNS], ranked[_LEADING_COLUMNS:]
    fit = _fit(hypotheses, means[leading], noise[leading])
    weights = _weights(log_prior + fit[0])
    alphas[leading] = weights @ hypotheses.alpha
    likely = np.flatnonzero(weights.max(axis=0) > 1e-6)
    posterior = hypotheses.subset(likely), fit[..., likely], weights[:, likely]
    tails[..., leading] = _tails(*posterior, unseen)
    gains[-seen:, leading] = _gains(*posterior, means[leading], noise[leading])
    if others.size:
        # A systematic sample of the leading columns' posterior serves the others as a prior.
        ranks = (np.arange(_SHORTLIST) + 0.5) / _SHORTLIST
        shortlist = hypotheses.subset(np.searchsorted(np.cumsum(weights.mean(axis=0)), ranks))
        for block in np.array_split(others, others.size // 2048 + 1):
            fit = _fit(shortlist, means[block], noise[block])
            weights = _weights(fit[0])
            alphas[block] = weights @ shortlist.alpha
            tails[..., block] = _tails(shortlist, fit, weights, unseen)
            gains[-seen:, block] = _gains(shortlist, fit, weights, means[block], noise[block])
    tails *= scale
    if seen >= 2:  # corrections that vanish fit no rate
        rms = np.hypot(*tails[:, 0])
        tails *= np.minimum(1, _LONGEST_TAIL * recent / np.where(rms > 0, rms, 1.0))
    return BiasEstimate(np.abs(tails[0]), tails[1], alphas, np.sign(tails[0, 0]), gains)


def field_bias(
    estimate: BiasEstimate,
    own: slice,
    means: Floats,
    std_errors: Floats,
    l2_weights: Floats | None,
    weigh: Callable[[Floats, Floats], BiasEstimate],
) -> None:
    """Replaces a field's part of `estimate` by the bias in its norm, shaped like its corrections.

    At one node the corrections jump as it passes from interpolated to computed; their norm falls
    steadily.
    """

    def norm(values: Floats) -> Floats:
        squares = values**2
        if l2_weights is None:
            return np.asarray(np.sqrt(squares.max(axis=-1)))
        return np.asarray(np.sqrt((squares * l2_weights[own]).mean(axis=-1)))

    means, std_errors = means[:, own], std_errors[:, own]
    noise = norm(std_errors)
    whole = weigh(np.sqrt(np.maximum(norm(means) ** 2 - noise**2, 0))[:, None], noise[:, None])
    shape = np.hypot(means[-2:], std_errors[-2:])
    shape = (shape / np.maximum(norm(shape), np.finfo(float).tiny)[:, None]).max(axis=0)
    shape /= max(float(norm(shape)), np.finfo(float).tiny)
    estimate.centre[:, own], estimate.spread[:, own] = whole.centre * shape, whole.spread * shape
    estimate.alpha[own] = whole.alpha


def extrapolated_bias(means: Floats, alpha: float | Floats, points: int) -> Floats:
    """Robbe et al.'s (13) from the last correction, or Giles' test from the last three."""
    recent = np.abs(means[::-1][:points])
    ages = np.arange(len(recent))[:, None]
    return np.asarray((recent * 2.0 ** (-alpha * ages)).max(axis=0) / (2**alpha - 1))
