"""One number as a function of the inputs, on each level and in the limit of ever finer ones.

    limit(x) = sum_l term_l(x) + t + tau (term_L(x) - mean of term_L)

The tail t is extrapolated from the corrections' means, and tau from the parts of them that vary
as the last one does. A value of one sign may be taken by its logarithm throughout.
"""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.statistics.emulator.term import (
    PATHS,
    Term,
    guess_for_first,
    guess_from_correction,
    guess_from_value,
    shares_beyond,
)


class Extrapolation(Protocol):
    """What the emulator takes from methods/extrapolation.py."""

    @property
    def tail(self) -> Floats: ...
    @property
    def gains(self) -> Floats: ...
    @property
    def doubt(self) -> Floats: ...
    @property
    def alpha(self) -> Floats: ...


Extrapolate = Callable[[Floats, Floats], Extrapolation]  # from corrections and their noise

# The logarithm is chosen on so many runs.
_RUNS_FOR_TRANSFORM = 60
# It is not taken if two levels' logarithms differ by more than this, as they do near a zero; nor if
# it leaves so many times the doubt about the values themselves.
_FARTHEST_LEVELS, _MOST_DOUBT = 1.5, 3.0
# Nor if a threshold lies beyond zero, or within this share of the runs' distance from it.
_NEAR_ZERO = 0.1
# A logarithm goes at most so many times the range of the runs beyond that range.
_FARTHEST_LOGARITHM = 2.0
# To find the doubt that no further runs remove, the corrections' noise is cut to this share.
_NEARLY_EXACT = 0.1
_ROUNDING = 1e-9
# Under a logarithm, the limit's mean is at least this share of the finest level's.
_LEAST_LIMIT = 0.05


class TermRuns(NamedTuple):
    points: Ints  # their numbers, which are the same on every level
    features: Floats
    fine: Floats
    coarse: Floats | None
    batches: Ints


@dataclass(frozen=True)
class Transform:
    """log(sign * y), or y itself if the sign is 0."""

    sign: float = 0.0
    highest: float = np.inf

    def forward(self, values: Floats) -> Floats:
        return np.log(self.sign * values) if self.sign else values

    def inverse(self, values: Floats) -> Floats:
        return self.sign * np.exp(np.minimum(values, self.highest)) if self.sign else values


@dataclass(frozen=True)
class Context:
    """What all ladders of one emulator share."""

    features: Floats  # of a cloud of the inputs
    weights: Floats
    are_meshes: bool  # if not, the levels are unlike models, and no correction resembles another
    extrapolate: Extrapolate | None  # None if the finest level is the target
    is_focused: bool = False  # then misses elsewhere say nothing of the error on the cloud
    has_reused_runs: bool = False  # which may have been chosen for another distribution


class Ladder:
    def __init__(
        self,
        runs: Sequence[TermRuns],
        context: Context,
        seed: tuple[int, ...],
        thresholds: Sequence[float] = (),
    ) -> None:
        self.context, self._seed = context, seed
        self.transform = _best_transform(runs, context, thresholds)
        self.terms: list[Term] = []
        # Row l: the combination of the terms before it that term l leans on.
        self._leaning = np.tril(np.ones((len(runs), len(runs))), -1)
        if context.are_meshes:
            self._leaning = np.eye(len(runs), k=-1)
        for position, own in enumerate(runs):
            self.terms.append(self._fitted(own, runs[position - 1], (*seed, position)))

    def on(self, context: Context) -> "Ladder":
        """The same fit, extrapolated from the corrections on another cloud."""
        found = copy.copy(self)
        found.context = context
        for name in vars(self):
            if isinstance(getattr(Ladder, name, None), cached_property):
                delattr(found, name)
        return found

    def _fitted(self, runs: TermRuns, earlier: TermRuns, seed: tuple[int, ...]) -> Term:
        values, features = self.transform.forward(runs.fine), runs.features
        shares, usual = shares_beyond(features, self.context.features, self.context.weights)
        beyond = max(shares.max() - usual, 0.0) * self.context.has_reused_runs
        if runs.coarse is None:
            guess, below = guess_for_first(values, features.shape[1]), np.zeros(len(values))
            return Term(guess, features, below, values, runs.batches, seed, beyond)
        below, first, last = self.transform.forward(runs.coarse), self.terms[0], self.terms[-1]
        values = values - below
        if len(self.terms) == 1 or not self.context.are_meshes:
            guess = replace(guess_from_value(values, last, first.scale), centre=first.guess.offset)
        else:
            known = dict(zip(earlier.points.tolist(), last.values, strict=True))
            predicted = zip(runs.points.tolist(), self.term_means(features)[-1], strict=True)
            below = np.array([known.get(point, value) for point, value in predicted])
            guess = guess_from_correction(values, below, last)
        return Term(guess, features, below, values, runs.batches, seed, beyond)

    def term_means(self, features: Floats) -> Floats:
        """As (term, point)."""
        means = np.zeros((len(self._leaning), len(features)))
        for position, term in enumerate(self.terms):
            means[position] = term.mean(features, self._leaning[position] @ means)
        return means[: len(self.terms)]

    def belows(self, term_means: Floats) -> Floats:
        """What each term leans on."""
        return self._leaning @ term_means

    def term_deviations(self, features: Floats, term_means: Floats) -> Floats:
        """Of each term's own process, as (term, path, point)."""
        if features is self.context.features:
            return self._on_cloud[1]
        return self._deviations(features, term_means) + self._on_cloud[2]

    def _deviations(self, features: Floats, term_means: Floats) -> Floats:
        pairs = zip(self.terms, self.belows(term_means), strict=True)
        return np.array([term.deviations(features, below) for term, below in pairs])

    @cached_property
    def _on_cloud(self) -> tuple[Floats, Floats, Floats]:
        """The terms' means and deviations, and the offsets that give each its least error."""
        means = self.term_means(self.context.features)
        own = self._deviations(self.context.features, means)
        least = np.array([term.least_error_of_mean(self.context.features) for term in self.terms])
        least *= not self.context.is_focused
        lacking = np.sqrt(np.maximum(least**2 - (own @ self.context.weights).var(axis=1), 0))
        random = np.random.default_rng([*self._seed, len(least)])
        offsets = lacking[:, None, None] * random.standard_normal((len(least), PATHS, 1))
        return means, own + offsets, offsets

    @property
    def typical_deviation(self) -> float:
        return float(self._on_cloud[1].sum(axis=0).std())

    @cached_property
    def _carried(self) -> Floats:
        """Entry (l, k): how term l moves with the own process of term k."""
        slopes = np.array([term.slope for term in self.terms])
        identity = np.eye(len(slopes))
        return np.asarray(np.linalg.inv(identity - slopes[:, None] * self._leaning), float)

    @cached_property
    def _weights(self) -> Floats:
        """Those with which a small change on the cloud moves the mean, or its logarithm."""
        if not self.transform.sign:
            return self.context.weights
        values = self.transform.inverse(self._on_cloud[0].sum(axis=0)) * self.context.weights
        return np.asarray(values / values.sum())

    @cached_property
    def corrections(self) -> tuple[Floats, Floats]:
        """Their means and their parts along the last one's shape, with standard errors.

        Each is (correction, 2). A mesh's error is a series in the value, and not in its logarithm.
        So there the means are those of the value, as shares of the finest level's.
        """
        means, own, _ = self._on_cloud
        measures = np.column_stack([self._weights, self._weights * self._shape(means)])
        paths = np.tensordot(self._carried[1:], own, 1)
        found, noise = means[1:] @ measures, np.sqrt(((paths @ measures) ** 2).mean(axis=1))
        if self.transform.sign:
            by_level = self.transform.inverse(np.cumsum(means, axis=0)) @ self.context.weights
            found[:, 0] = np.diff(by_level) / by_level[-1]
        return found, noise

    @cached_property
    def _last_moments(self) -> tuple[float, float]:
        last, weights = self._on_cloud[0][-1], self._weights
        mean = float(last @ weights)
        # A correction that is the same everywhere has no shape but that of its errors.
        unsure = np.tensordot(self._carried[-1], self._on_cloud[1], 1).var(axis=1).mean()
        variance = (last - mean) ** 2 @ weights + unsure + (_ROUNDING * mean) ** 2
        return mean, float(np.sqrt(variance)) or 1.0

    def _shape(self, term_means: Floats) -> Floats:
        """The last correction, with the mean 0 and a variance of up to 1."""
        mean, spread = self._last_moments
        return np.asarray((term_means[-1] - mean) / spread)

    @cached_property
    def extrapolation(self) -> Extrapolation | None:
        if self.context.extrapolate is None or len(self.terms) < 2:
            return None
        return self.context.extrapolate(*self.corrections)

    @cached_property
    def doubt_ahead(self) -> Floats:
        """After each further level, and with enough runs: shares of the present doubt.

        As (level, 2), for the tail's mean and for its shape.
        """
        if self.context.extrapolate is None or self.extrapolation is None:
            return np.ones((1, 2))
        means, noise = self.corrections
        least, now = self.context.extrapolate(means, _NEARLY_EXACT * noise), self.extrapolation
        return np.minimum(least.doubt, now.doubt) / np.where(now.doubt[0] > 0, now.doubt[0], 1)

    def limit(self, term_means: Floats) -> Floats:
        """Before the inverse transform, like the next three."""
        finest = term_means.sum(axis=0)
        if (found := self.extrapolation) is None:
            return np.asarray(finest)
        tail = found.tail[0]
        if self.transform.sign:
            tail = np.log(max(1 + tail, _LEAST_LIMIT))
        return np.asarray(finest + tail + found.tail[1] * self._shape(term_means))

    @cached_property
    def influences(self) -> tuple[Floats, Floats]:
        """How the limit moves with each term's own process: at the same point, and by its mean."""
        at_point, by_mean = np.ones(len(self.terms)), np.zeros(len(self.terms))
        if found := self.extrapolation:
            tau = found.tail[1] / self._last_moments[1]
            by_mean[1:] = found.gains[:, 0]
            at_point[-1] += tau
            by_mean[-1] -= tau
        return at_point @ self._carried, by_mean @ self._carried

    @cached_property
    def shifts(self) -> Floats:
        """(term, path): what each term's error adds to the tail, and so to every point."""
        means = self._on_cloud[1] @ self._weights
        return np.asarray(self.influences[1][:, None] * means)

    def deviations(self, features: Floats, term_means: Floats) -> Floats:
        """Of the limit, as (term, path, point). They add up over the terms."""
        own = self.term_deviations(features, term_means)
        return self.influences[0][:, None, None] * own + self.shifts[..., None]

    def variance(self, features: Floats, term_means: Floats) -> Floats:
        """That of `deviations`, roughly and quickly: from the likeliest hyperparameters alone."""
        found = np.zeros(len(features))
        for term, below, factor in zip(
            self.terms, self.belows(term_means), self.influences[0], strict=True
        ):
            found += (factor * term.widening) ** 2 * term.mean_and_variance(features, below)[1]
        return found

    def mesh_doubts(self, term_means: Floats) -> Floats:
        """How far the tail's mean, and its shape, may be off, as (2, point)."""
        ones = np.ones(term_means.shape[1])
        if self.extrapolation is None:
            return np.array([0 * ones, 0 * ones])
        doubts = self.extrapolation.doubt[0].copy()
        if self.transform.sign:
            doubts[0] = np.log1p(doubts[0] / max(1 + self.extrapolation.tail[0], _LEAST_LIMIT))
        return np.asarray(doubts[:, None] * np.array([ones, self._shape(term_means)]))

    @cached_property
    def noise_by_path(self) -> Floats:
        """The scatter about a path, which a spread or a quantile includes.

        A level's own noise cancels in the sum, while inputs that the runs have not resolved look
        like noise and stay. Where the runs cannot tell which it is, the paths cover both.
        """
        variances = np.array([term.noise_by_path**2 for term in self.terms])
        stays = np.zeros_like(variances)
        stays[0] = 1.0
        if len(self.terms) > 1:
            stays[0] -= np.minimum(variances[1] / np.maximum(variances[0], 1e-300), 1)
        shares = np.random.default_rng([*self._seed, PATHS]).uniform(stays, 1)
        return np.asarray(np.sqrt((shares * variances).sum(axis=0)))


def _best_transform(
    runs: Sequence[TermRuns], context: Context, thresholds: Sequence[float]
) -> Transform:
    """The logarithm, if every value has one sign and the first level is likelier that way."""
    pairs = [(each.fine, each.coarse) for each in runs if each.coarse is not None]
    everything = np.concatenate([runs[0].fine, *itertools.chain(*pairs)])
    features, values = (each[:_RUNS_FOR_TRANSFORM] for each in (runs[0].features, runs[0].fine))
    sign = float(np.sign(everything[0]))
    if not (sign * everything > 0).all() or not np.ptp(np.log(sign * values)):
        return Transform()
    if any(np.abs(np.log(fine / coarse)).max() > _FARTHEST_LEVELS for fine, coarse in pairs):
        return Transform()
    if any(sign * each < _NEAR_ZERO * np.abs(everything).min() for each in thresholds):
        return Transform()  # under a logarithm, a margin could never be used up
    logs = np.log(sign * everything)
    logarithm = Transform(sign, logs.max() + _FARTHEST_LOGARITHM * np.ptp(logs))

    def evidence_and_doubt(transform: Transform) -> tuple[float, float]:
        y, none = transform.forward(values), np.zeros(len(values), int)
        term = Term(guess_for_first(y, features.shape[1]), features, 0.0 * none, y, none, ())
        mean, variance = term.mean_and_variance(context.features, 0 * context.weights)
        doubt = np.abs(transform.inverse(mean + 2 * np.sqrt(variance)) - transform.inverse(mean))
        return term.log_evidence - abs(transform.sign) * y.sum(), float(doubt @ context.weights)

    (evidence, doubt), (plain, its_doubt) = map(evidence_and_doubt, (logarithm, Transform()))
    return logarithm if evidence > plain and doubt < _MOST_DOUBT * its_doubt else Transform()
