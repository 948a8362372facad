"""The bias left beyond the finest level, from the means of the corrections.

The automatic method weighs some thousands of hypotheses about those means,

    m_k = c 2^(-alpha k) + d 2^(-(alpha + delta) k) + irregular parts + sampling noise,

each linear and Gaussian in c and d, by their marginal likelihood. A single fitted rate is
fooled by noise, by coarse levels that are not yet asymptotic, and by a bias about to change
sign; here each of those leaves the sum of the unseen corrections uncertain, as it should be.

Where the mesh sizes h are known, k is log2(1 / h) and alpha is the scheme's order. Most of the
prior then goes to the formal order, or to the usual ones, and the rest stays free to overrule it.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.mesh_convergence import (
    CLEAR,
    SAFETY_OF_THREE,
    SAFETY_OF_TWO,
    observed,
    richardson_tail,
)
from mlqmc_cli.statistics.refinement import Meshes

# The last corrections are used; earlier ones too, until a few are clear of their noise.
_SHORTEST_WINDOW, _LONGEST_WINDOW, _CLEAR_CORRECTIONS = 6, 14, 3
# No order makes corrections fall by this factor. One that does comes from an unstable level.
_BLOW_UP = 1000.0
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
# Meshes that are not nested, or whose cell counts are rounded, each have an error constant of their
# own: its scatter and prior weight, and the sizes of d beside it.
_SCATTER_OF_CONSTANTS = ((0.04, 0.05), (0.12, 0.05), (0.3, 0.05))
_SECOND_SIZES = ((0.1, 0.6), (0.6, 0.4))
# With mesh sizes: the prior weight of the formal order, or else of each usual one. The rest goes to
# the hypotheses above.
_FORMAL_ORDER = 0.8
_USUAL_ORDERS = {1.0: 0.2, 2.0: 0.35, 3.0: 0.02, 4.0: 0.03}
# The prior weight that a value which the levels step through is a mesh size.
_LIKELY_SIZE = 0.8
# An observed order within this share of the formal one bears it out. Beyond, the limit that the
# grid convergence index sets to the spread fades as the square of the misfit.
_BORNE_OUT = 0.1
# The index in standard deviations: those of a 95% bound, and room for LEAST_REMAINING_BY_RATE.
_INDEX_IN_DEVIATIONS = 2.5


@dataclass(frozen=True)
class BiasEstimate:
    """Row j is about the bias that j more levels would leave."""

    centre: Floats  # the size of its expected value
    spread: Floats
    alpha: Floats
    sign: Floats  # of the first row's expected value
    gains: Floats  # (correction, column): how that value changes with each correction's mean
    drift: Floats  # in a field: how far off that value may be, as its shape changes with the level

    @property
    def rms(self) -> Floats:
        return np.hypot(self.centre, self.spread)

    @property
    def upper_rms(self) -> Floats:
        """`rms`, with the expected value raised by half a standard deviation."""
        return np.hypot(self.centre + self.spread / 2, self.spread)


@dataclass(frozen=True)
class RatePrior:
    """What the corrections' spread says about the rate of their means."""

    beta: float | None
    one_sidedness: float  # about |E dQ| / E|dQ|

    def log_weight(self, hypotheses: "_Hypotheses") -> Floats:
        alpha, (leading, second, *_) = hypotheses.alpha, hypotheses.sizes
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
    """The terms are c's, d's, an irregular part of each correction, and each level's own error."""

    log_prior: Floats
    alpha: Floats
    sizes: Floats  # (term, hypothesis), at the first level that is fitted
    ratios: Floats  # the same, from one level to the next
    positions: Floats | None = None  # (level, hypothesis), in place of the levels' numbers

    def subset(self, chosen: Ints) -> "_Hypotheses":
        return _Hypotheses(
            self.log_prior[chosen],
            self.alpha[chosen],
            self.sizes[:, chosen],
            self.ratios[:, chosen],
            None if self.positions is None else self.positions[:, chosen],
        )

    def also_at(self, positions: Floats) -> "_Hypotheses":
        """Each twice, since a value that the levels step through may or may not be a mesh size."""
        both = self.subset(np.tile(np.arange(count := len(self.alpha)), 2))
        either = np.column_stack([np.arange(len(positions)), positions])
        return replace(both, positions=np.repeat(either, count, axis=1))

    def at(self, positions: Floats) -> "_Hypotheses":
        return replace(self, positions=np.repeat(positions[:, None], len(self.alpha), axis=1))

    def terms(self, first: int, count: int) -> tuple[Floats, Floats]:
        """(term, level, hypothesis): each term, and the share of its sum that is left after it."""
        sizes, ratios = self.sizes[:, None], self.ratios[:, None]
        if self.positions is None:
            return sizes * ratios ** np.arange(first, first + count)[:, None], ratios
        powers = ratios ** self.positions[first : first + count + 1]
        left = ratios ** np.diff(self.positions[first : first + count + 1], axis=0)
        first_left = ratios ** self.positions[1]
        shares = (1 - left) / (1 - first_left)
        shares[3] = (1 - ratios[0]) / (1 - first_left[0])  # a level's own error is no difference
        return sizes * powers[:, :-1] * shares, left

    @functools.cached_property
    def by_level(self) -> Floats:
        return self.terms(0, _LONGEST_WINDOW + 1)[0]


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
        rates = finer_rates = [(float(given_alpha), 1.0)]
    # The weight and alpha, then the terms' sizes, and their fading beside the leading term.
    rows = [
        (p * q * r, alpha, (c, d, rough, 0), (1, 2 ** -(delta * min(max(alpha, 0.5), 1)), fade, 1))
        for (alpha, p), (c, d, delta, q), (rough, fade, r) in itertools.product(
            rates, _TERMS, _IRREGULARITY
        )
    ]
    rows += [
        (p * q * r * _HIDDEN_SLOW_TERM, alpha, (1, d, rough, 0), (1, 2 ** (alpha - slow), 1, 1))
        for (alpha, p), slow, (d, q), (rough, r) in itertools.product(
            rates, _SLOW_RATES, _SLOW_SIZES, _SLIGHT_IRREGULARITY
        )
        if alpha in _USUAL_RATES and slow <= 0.75 * alpha
    ]
    rows += [
        (p * r * _ANY_REFINEMENT, alpha, (1, 1, rough, 0), (1, 2 ** (alpha - alpha * step), 1, 1))
        for (alpha, p), step, (rough, r) in itertools.product(
            finer_rates, _ORDER_STEPS, _SLIGHT_IRREGULARITY
        )
    ]
    rows += [
        (p * q * r, alpha, (1, d, 0, scatter / (1 - 2**-alpha)), (1, 2 ** -(alpha / 2), 1, 1))
        for (alpha, p), (d, q), (scatter, r) in itertools.product(
            rates, _SECOND_SIZES, _SCATTER_OF_CONSTANTS
        )
    ]
    prior, alphas, sizes, fading = (np.array(each).T.copy() for each in zip(*rows, strict=True))
    return _Hypotheses(np.log(prior), alphas, sizes, fading * 2**-alphas)


def _mixture(parts: Sequence[tuple[float, _Hypotheses]]) -> _Hypotheses:
    """Of sets of hypotheses, each with its share of the prior. All have positions, or none."""
    priors = [np.log(share) + h.log_prior - np.logaddexp.reduce(h.log_prior) for share, h in parts]
    positions = [h.positions for _, h in parts if h.positions is not None]
    return _Hypotheses(
        np.concatenate(priors),
        np.concatenate([h.alpha for _, h in parts]),
        np.hstack([h.sizes for _, h in parts]),
        np.hstack([h.ratios for _, h in parts]),
        np.hstack(positions) if positions else None,
    )


@functools.lru_cache(maxsize=8)
def _on_meshes(order: float | None, is_guess: bool, steps: tuple[float, ...]) -> _Hypotheses:
    """For levels that are these `steps` apart in log2(1 / h). Here `alpha` is the order."""
    orders, any_rate = _USUAL_ORDERS if order is None else {order: _FORMAL_ORDER}, _hypotheses(None)
    parts = [(share, _hypotheses(each)) for each, share in orders.items()]
    sized = _mixture([*parts, (1 - sum(orders.values()), any_rate)]).at(np.cumsum([0, *steps]))
    if not is_guess:
        return sized
    by_level = replace(any_rate.at(np.arange(len(steps) + 1.0)), alpha=any_rate.alpha / steps[-1])
    return _mixture([(_LIKELY_SIZE, sized), (1 - _LIKELY_SIZE, by_level)])


class _Fit(NamedTuple):
    """Arrays are (column, hypothesis), or (column, level, hypothesis).

    A level's own error enters two corrections, so `lead`, `second` and `residual` are each less
    `carried` times the entry before. That makes the levels independent, with precision `weight`.
    """

    log_likelihood: Floats
    c: Floats
    d: Floats
    vcc: Floats
    vcd: Floats
    vdd: Floats
    lead: Floats
    second: Floats
    residual: Floats
    weight: Floats
    carried: Floats  # into the next level

    def subset(self, chosen: Ints) -> "_Fit":
        return _Fit(*(each[..., chosen] for each in self))


def _fit(hypotheses: _Hypotheses, means: Floats, noise: Floats) -> _Fit:
    """The likelihood of each hypothesis, and the posterior of c and d under it."""
    seen = means.shape[-1]
    lead, second, rough, own = hypotheses.by_level[:, : seen + 1]
    variance = noise[..., None] ** 2 + rough[:-1] ** 2 + own[:-1] ** 2 + own[1:] ** 2
    rows = np.array(np.broadcast_arrays(lead[:-1], second[:-1], means[..., None]))
    carried = np.empty_like(variance)
    for k in range(seen):
        carried[:, k] = -(own[k + 1] ** 2) / variance[:, k]
        if k + 1 < seen:
            variance[:, k + 1] += carried[:, k] * own[k + 1] ** 2
            rows[:, :, k + 1] -= carried[:, k] * rows[:, :, k]
    (lead, second, means), weight = rows, 1 / variance
    weighted_lead, weighted_second = weight * lead, weight * second
    pcc, pdd = 1 + (weighted_lead * lead).sum(-2), 1 + (weighted_second * second).sum(-2)
    pcd = (weighted_lead * second).sum(-2)
    bc, bd = (weighted_lead * means).sum(-2), (weighted_second * means).sum(-2)
    determinant = pcc * pdd - pcd**2
    c, d = (pdd * bc - pcd * bd) / determinant, (pcc * bd - pcd * bc) / determinant
    residual = means - c[..., None, :] * lead - d[..., None, :] * second
    misfit = (weight * residual**2).sum(-2) + c**2 + d**2
    log_likelihood = 0.5 * (np.log(weight).sum(-2) - np.log(determinant) - misfit)
    covariances = pdd / determinant, -pcd / determinant, pcc / determinant
    return _Fit(log_likelihood, c, d, *covariances, lead, second, residual, weight, carried)


def _weights(log_posterior: Floats) -> Floats:
    weights = np.exp(log_posterior - log_posterior.max(axis=-1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def _posterior(
    hypotheses: _Hypotheses, fit: _Fit, weights: Floats, levels_ahead: int, set_aside: float
) -> tuple[Floats, Floats]:
    """The mean and standard deviation of the bias, now and after each further level.

    Also the derivatives of the first mean, as (correction, column). A correction's mean moves the
    fit under each hypothesis, and also moves weight between hypotheses.
    """
    seen = fit.weight.shape[1]
    unseen = seen + np.arange(levels_ahead + 1.0)[:, None]
    (lead, second, rough, own), ratios = hypotheses.terms(seen, levels_ahead + 1)
    lead, second = lead / (1 - ratios[0]), second / (1 - ratios[1])
    c, d, vcc, vcd, vdd = (each[:, None] for each in (fit.c, fit.d, fit.vcc, fit.vcd, fit.vdd))
    # The last correction shows a part of the finest level's own error.
    shown = fit.carried[:, -1:] * (unseen == seen)
    tail = c * lead + d * second + shown * fit.residual[:, -1:]
    lead, second = lead - shown * fit.lead[:, -1:], second - shown * fit.second[:, -1:]
    by_c, by_d = vcc * lead + vcd * second, vcd * lead + vdd * second
    variance = by_c * lead + by_d * second + rough**2 / (1 - ratios[2] ** 2) + own**2 * (1 + shown)
    if set_aside:
        weights = _without_largest(weights, tail[:, 0] ** 2 + variance[:, 0], set_aside)
    mean = (weights[:, None] * tail).sum(-1)
    tail -= mean[..., None]
    variance = (weights[:, None] * (variance + tail**2)).sum(-1)

    gains = by_c[:, :1] * fit.lead + by_d[:, :1] * fit.second - tail[:, :1] * fit.residual
    gains *= fit.weight
    gains[:, -1] += fit.carried[:, -1]
    for k in reversed(range(seen - 1)):
        gains[:, k] -= fit.carried[:, k] * gains[:, k + 1]
    tails = np.array([mean.T, np.sqrt(np.maximum(variance, 0)).T])
    return tails, np.asarray((weights[:, None] * gains).sum(-1).T)


def _without_largest(weights: Floats, sizes: Floats, share: float) -> Floats:
    """The weights (column, hypothesis), less this share of them from the largest `sizes` down."""
    order, kept = np.argsort(-sizes, axis=-1, kind="stable"), np.empty_like(weights)
    ranked = np.take_along_axis(weights, order, -1)
    np.put_along_axis(kept, order, np.clip(ranked.cumsum(-1) - share, 0, ranked), -1)
    return np.asarray(kept / kept.sum(-1, keepdims=True))


def _corrections_used(means: Floats, std_errors: Floats) -> int:
    clear = np.cumsum((np.abs(means) >= 8 * std_errors)[::-1])
    wanted = int(np.searchsorted(clear, _CLEAR_CORRECTIONS)) + 1
    # Entry k: whether the last k + 2 corrections are all negligible beside the one before them.
    largest = np.maximum.accumulate((np.abs(means) + std_errors)[::-1])[1:-1]
    after_blow_up = np.flatnonzero(_BLOW_UP * largest < np.abs(means[::-1][2:])) + 2
    return int(min(max(wanted, _SHORTEST_WINDOW), _LONGEST_WINDOW, len(means), *after_blow_up))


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
    positions: Sequence[float] = (),
    set_aside: float = 0.0,
    meshes: Meshes | None = None,
) -> BiasEstimate:
    """The posterior of the sum of the corrections beyond the last level, and beyond each finer one.

    `means` and `std_errors` are (correction, column), from coarse to fine. Levels that refine
    unevenly have `positions`, from the coarse level of the first correction on. `meshes` start
    there too, and take their place. The hypotheses with the largest bias are left out, up to a
    probability of `set_aside`.
    """
    recent = recent_size(means, std_errors)
    ranked = np.argsort(-recent * (1 if importance is None else importance), kind="stable")
    gains = np.zeros_like(means)
    seen = _corrections_used(means[:, ranked[0]], std_errors[:, ranked[0]])
    positions = (meshes.positions if meshes else positions)[len(means) - seen :]
    means, std_errors = means[-seen:].T, std_errors[-seen:].T
    scale = (np.abs(means) + 2 * std_errors).max(axis=1)
    divisor = np.where(scale > 0, scale, 1.0)[:, None]
    means, noise = means / divisor, std_errors / divisor
    if meshes and _outruns(meshes.order, means[ranked[0]], noise[ranked[0]], positions):
        meshes = replace(meshes, order=None)
    hypotheses, longest_tail, step = _hypotheses(alpha), _LONGEST_TAIL, 1.0
    if len(positions) > seen and alpha is None:
        steps = np.pad(np.diff(positions), (0, _LONGEST_WINDOW + levels_ahead + 2), mode="edge")
        longest_tail /= min(steps[seen - 1], 1)
        if meshes:
            hypotheses, step = (
                _on_meshes(meshes.order, meshes.is_guess, tuple(steps)),
                steps[seen - 1],
            )
            rate_prior = rate_prior and RatePrior(rate_prior.beta and rate_prior.beta / step, 0.0)
        else:
            hypotheses = hypotheses.also_at(np.cumsum([0, *steps]))
    log_prior = hypotheses.log_prior + (rate_prior.log_weight(hypotheses) if rate_prior else 0)

    tails, alphas = np.zeros((2, levels_ahead + 1, len(means))), np.zeros(len(means))
    leading, others = ranked[:_LEADING_COLUMNS], ranked[_LEADING_COLUMNS:]
    fit = _fit(hypotheses, means[leading], noise[leading])
    weights = _weights(log_prior + fit.log_likelihood)
    alphas[leading] = weights @ hypotheses.alpha
    likely = np.flatnonzero(weights.max(axis=0) > 1e-6)
    tails[..., leading], gains[-seen:, leading] = _posterior(
        hypotheses.subset(likely), fit.subset(likely), weights[:, likely], levels_ahead, set_aside
    )
    if others.size:
        # A systematic sample of the leading columns' posterior serves the others as a prior.
        ranks = (np.arange(_SHORTLIST) + 0.5) / _SHORTLIST
        shortlist = hypotheses.subset(np.searchsorted(np.cumsum(weights.mean(axis=0)), ranks))
        for block in np.array_split(others, others.size // 2048 + 1):
            fit = _fit(shortlist, means[block], noise[block])
            weights = _weights(fit.log_likelihood)
            alphas[block] = weights @ shortlist.alpha
            found = _posterior(shortlist, fit, weights, levels_ahead, 0.0)
            tails[..., block], gains[-seen:, block] = found
    tails *= scale
    if meshes and alpha is None:
        tails = _beside_the_index(
            tails, (scale[:, None] * means).T, std_errors.T, positions, meshes.order
        )
    if seen >= 2:  # corrections that vanish fit no rate
        rms = np.hypot(*tails[:, 0])
        tails *= np.minimum(1, longest_tail * recent / np.where(rms > 0, rms, 1.0))
    no_drift, alphas = np.zeros_like(tails[0]), step * alphas
    return BiasEstimate(np.abs(tails[0]), tails[1], alphas, np.sign(tails[0, 0]), gains, no_drift)


def _outruns(order: float | None, means: Floats, noise: Floats, positions: Sequence[float]) -> bool:
    """Whether one column's last corrections fall faster than the formal order allows.

    Then a term of the opposite sign is cancelling them, and it may well be of a lower order.
    """
    if order is None or len(means) < 2:
        return False
    ratios = 2 ** np.diff(positions[len(means) - 2 : len(means) + 1])
    seen = observed(means[-2:, None], noise[-2:, None], ratios)
    return bool(seen.order[0] > (1 + _BORNE_OUT) * order)


def _beside_the_index(
    tails: Floats, means: Floats, noise: Floats, positions: Sequence[float], order: float | None
) -> Floats:
    """The posterior's mean and spread, held to the grid convergence index where that applies.

    One correction cannot test an order, so the bound is at least the index for two meshes. Two that
    bear the formal order out make it at most the index for three.
    """
    centre, spread = tails
    if len(means) == 1:
        return np.array([centre, np.maximum(spread, SAFETY_OF_TWO / CLEAR * np.abs(centre))])
    if order is None:
        return tails
    ratios = 2 ** np.diff(positions[len(means) - 2 : len(means) + 1])
    seen = observed(means[-2:], noise[-2:], ratios)
    richardson = richardson_tail(means[-1], ratios[1], seen.order)
    misfit = np.maximum(seen.high / order - 1, 1 - seen.low / order) / _BORNE_OUT
    most = SAFETY_OF_THREE * np.abs(richardson) / _INDEX_IN_DEVIATIONS * np.maximum(misfit, 1) ** 2
    own = np.flatnonzero((seen.behaviour == "monotonic") & (spread[0] > most) & (centre[0] != 0))
    kept = most[own] / spread[0, own]
    centre[:, own] *= kept + (1 - kept) * richardson[own] / centre[0, own]
    spread[:, own] *= kept
    return np.array([centre, spread])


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

    def unit(values: Floats) -> Floats:
        return values / np.maximum(norm(values), np.finfo(float).tiny)[..., None]

    means, std_errors = means[:, own], std_errors[:, own]
    noise = norm(std_errors)
    whole = weigh(np.sqrt(np.maximum(norm(means) ** 2 - noise**2, 0))[:, None], noise[:, None])
    shape = unit(unit(np.hypot(means[-2:], std_errors[-2:])).max(axis=0))
    estimate.centre[:, own], estimate.spread[:, own] = whole.centre * shape, whole.spread * shape
    estimate.alpha[own] = whole.alpha
    # The field can be extrapolated as far as its last corrections keep one shape.
    sign = np.sign(means[-1])
    change = norm(unit(means[-2:]) - sign * shape).max()
    if whole.sign[0] > 0:
        estimate.sign[own], estimate.gains[:, own] = sign, whole.gains
        estimate.drift[:, own] = tuning.DRIFT_OF_SHAPE * change * whole.centre
