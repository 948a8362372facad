"""Statistics of a distribution: moments, probabilities, quantiles and CVaR.

Each is linearised at an estimate of the distribution: T(F) is about the mean under F of an
influence function. That mean can be estimated like any other, and its error is that of T.
An emulator's draws are free, so it takes each statistic of them directly.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.alignment import Map
from mlqmc_cli.statistics.distribution import CentralMoments, Distribution, smooth_step

MOMENTS = ("variance", "std", "skewness", "kurtosis")

Influence = Callable[[Floats], Floats]  # of values (sample, column)

# An influence's slope is measured over this share of the standard deviation, at so many values.
_SLOPE_STEP, _VALUES_FOR_SLOPE = 1e-2, 1024
# A quantile is taken to be an atom for certain once F's jump passes it by so many standard errors.
_SURELY_IN_ATOM = 5.0
# Where the probability is just that of a jump's edge, no number of samples tells the two sides
# apart. Probabilities that differ by this share of the tail are therefore taken to be alike.
_ALIKE_PROBABILITIES = 0.02
# Of draws, a smoothed probability has a step of this share of their spread, and a smoothed
# quantile averages over this share of its tail to either side.
_SMOOTHED_STEP, _SMOOTHED_TAIL = 0.15, 0.15


@dataclass(frozen=True)
class Linearisation:
    """All by column."""

    influence: Influence
    # The statistic of a resolution whose values the map takes to this distribution.
    before: Callable[[Map], Floats]
    # It changes by `sensitivity` times d if the values that bear on it move by d. Those are this
    # `share` of all values.
    sensitivity: Floats
    share: Floats
    # If the influence is a step: its height, and its smoothed form for so many samples.
    step: Floats | None = None
    smoothed: Callable[[int], Influence] | None = None

    def for_correction(self, samples: int) -> Influence:
        return self.smoothed(samples) if self.smoothed else self.influence


class Functional(ABC):
    @abstractmethod
    def linearised(self, distribution: Distribution) -> Linearisation: ...

    @abstractmethod
    def of_draws(self, values: Floats, weights: Floats, smoothed: bool = False) -> Floats:
        """From values (..., draw, column) with weights that sum to 1, as (..., column).

        If `smoothed`, it follows small changes of few draws, at the price of a small bias.
        """

    def of(self, distribution: Distribution) -> Floats:
        """Its value, by column."""
        return distribution.mean_of(self.linearised(distribution).influence)


@dataclass(frozen=True)
class Moment(Functional):
    name: str  # "mean", or one of MOMENTS

    def value(self, moments: CentralMoments) -> Floats:
        return np.sqrt(moments.variance) if self.name == "std" else getattr(moments, self.name)

    def of_draws(self, values: Floats, weights: Floats, smoothed: bool = False) -> Floats:
        offsets = values - values[..., :1, :]  # so that a constant keeps its exact value
        if self.name == "mean":
            return np.asarray(values[..., 0, :] + weights @ offsets)
        offsets -= (weights @ offsets)[..., None, :]
        variance = np.asarray(weights @ offsets**2)
        if self.name in ("variance", "std"):
            return variance if self.name == "variance" else np.sqrt(variance)
        standard = offsets / np.sqrt(np.where(variance > 0, variance, np.nan))[..., None, :]
        square = standard * standard  # a power takes many times as long
        return np.asarray(weights @ (square * (standard if self.name == "skewness" else square)))

    def linearised(self, distribution: Distribution) -> Linearisation:
        moments = distribution.moments
        value, spread = self.value(moments), np.sqrt(moments.second)
        unit, gamma, kappa = (
            np.where(spread > 0, spread, np.inf),
            moments.skewness,
            moments.kurtosis,
        )

        def influence(y: Floats) -> Floats:
            if self.name == "mean":
                return y
            z = (y - moments.mean) / unit
            square = z * z
            if self.name == "skewness":
                return (square - 3) * z - 1.5 * gamma * (square - 1)
            if self.name == "kurtosis":
                return square * square - 4 * gamma * z - 2 * kappa * (square - 1)
            variance = (y - moments.mean) ** 2 + moments.mean_variance
            if self.name == "variance":
                return variance
            return (variance + moments.variance) / np.where(value > 0, 2 * value, np.inf)

        def before(line: Map) -> Floats:
            if self.name == "mean":
                return line.inverse(value)
            stretch = np.where(line.moves, line.stretch, 1)
            return np.asarray(value / stretch ** {"variance": 2, "std": 1}.get(self.name, 0))

        # With g the influence's slope, the sensitivity is E|g| and the share (E|g|)^2 / E g^2.
        pilot = distribution.pilot[:: -(-len(distribution.pilot) // _VALUES_FOR_SLOPE)]
        change = np.abs(influence(pilot + _SLOPE_STEP * spread) - influence(pilot))
        slope = change / (_SLOPE_STEP * unit)
        sensitivity, square = slope.mean(axis=0), (slope**2).mean(axis=0)
        share = np.divide(sensitivity**2, square, np.ones_like(square), where=square > 0)
        return Linearisation(influence, before, sensitivity, share)


@dataclass(frozen=True)
class Probability(Functional):
    """Of a value strictly above the threshold, or strictly below it."""

    threshold: float
    is_below: bool = False

    def of_draws(self, values: Floats, weights: Floats, smoothed: bool = False) -> Floats:
        margins = (values - self.threshold) * (-1 if self.is_below else 1)
        if not smoothed:
            return np.asarray(weights @ (margins > 0))
        window = _SMOOTHED_STEP * margins.std(axis=-2, keepdims=True)
        return np.asarray(weights @ smooth_step(margins, window))

    def linearised(self, distribution: Distribution) -> Linearisation:
        edge, sign = np.full(distribution.width, float(self.threshold)), -1 if self.is_below else 1
        # The bandwidth that suits a density, which falls as n^(-1/3).
        reach = distribution.window(edge, distribution.count ** (2 / 3))

        def before(line: Map) -> Floats:
            mapped = np.nextafter(line(edge), -np.inf) if self.is_below else line(edge)
            nearby = mapped[:, None] + np.outer(reach, np.linspace(-0.5, 0.5, 9))
            below = distribution.cdf(nearby).mean(axis=1)
            return np.asarray(below if self.is_below else 1 - below)

        def smoothed(samples: int) -> Influence:
            window = distribution.window(edge, samples)
            return lambda y: smooth_step(sign * (y - edge), window)

        low, below, high = (distribution.cdf(edge + side * reach) for side in (-1, 0, 1))
        return Linearisation(
            lambda y: (sign * (y - edge) > 0).astype(float),
            before,
            sensitivity=(high - low) / np.where(reach > 0, 2 * reach, np.inf),
            share=np.minimum(below, 1 - below),
            step=np.ones_like(edge),
            smoothed=smoothed,
        )


@dataclass(frozen=True)
class Quantile(Functional):
    """Bahadur's influence function: q + (p - 1{y <= q}) / f(q), with the density f."""

    probability: float

    def of_draws(self, values: Floats, weights: Floats, smoothed: bool = False) -> Floats:
        p = self.probability
        reach = min(p, 1 - p) * (_SMOOTHED_TAIL if smoothed else 1e-6)
        return _mean_between(values, weights, p - reach, p + reach)

    def linearised(self, distribution: Distribution) -> Linearisation:
        p = np.full(distribution.width, self.probability)
        value, tail = distribution.quantile(p), np.minimum(p, 1 - p)
        # Wide enough to hold many samples, and narrow enough for the density to be about constant.
        step = tail * np.minimum(0.5, 1.5 * (tail * distribution.count) ** (-1 / 3))
        step = np.clip(2 * distribution.cdf_error(value), step, 0.75 * tail)
        slope = (distribution.quantile(p + step) - distribution.quantile(p - step)) / (2 * step)
        edge, below = value, p
        if (is_atom := distribution.distance_to_atom(value) == 0).any():
            at_atom = self._at_atom(distribution, value)
            edge, below, slope = np.where(is_atom, at_atom, (edge, below, slope))

        def smoothed(samples: int) -> Influence:
            window = distribution.window(edge, samples) * ~is_atom
            return lambda y: value + slope * (below - 1 + smooth_step(y - edge, window))

        return Linearisation(
            lambda y: value + slope * (below - (y <= edge)),
            lambda line: line.inverse(value),
            sensitivity=np.ones_like(p),
            share=tail,
            step=slope,
            smoothed=smoothed,
        )

    def _at_atom(self, distribution: Distribution, atom: Floats) -> Floats:
        """The side of F's jump that may yet pass the probability, F there, and a slope.

        The slope turns F's error into gap * sqrt(chance that the quantile lies across the gap).
        """
        p = self.probability
        sides = np.stack([np.nextafter(atom, -np.inf), atom], axis=1)
        edges, doubt = distribution.cdf(sides), distribution.cdf_doubt(sides)
        gaps = np.abs(distribution.quantile(edges + doubt * [-1, 1]) - atom[:, None])
        margin = np.abs(edges - p) / doubt
        chance = (margin < _SURELY_IN_ATOM) * np.exp(-(margin**2) / 2) / 2
        slopes = gaps * np.sqrt(chance) / np.maximum(doubt, _ALIKE_PROBABILITIES * min(p, 1 - p))
        worst = np.arange(len(atom)), slopes.argmax(axis=1)
        return np.array([sides[worst], edges[worst], slopes[worst]])


@dataclass(frozen=True)
class TailMean(Functional):
    """CVaR, by Rockafellar and Uryasev's formula: the mean of q + max(y - q, 0) / (1 - p)."""

    probability: float

    def of_draws(self, values: Floats, weights: Floats, smoothed: bool = False) -> Floats:
        return _mean_between(values, weights, self.probability, 1.0)

    def linearised(self, distribution: Distribution) -> Linearisation:
        tail = np.full(distribution.width, 1 - self.probability)
        edge = distribution.quantile(1 - tail)
        value = edge + distribution.mean_of(lambda y: np.maximum(y - edge, 0)) / tail
        return Linearisation(
            lambda y: edge + np.maximum(y - edge, 0) / tail,
            lambda line: line.inverse(value),
            sensitivity=np.ones_like(tail),
            share=tail,
        )


def _mean_between(values: Floats, weights: Floats, low: float, high: float) -> Floats:
    """The mean of the quantile function between two probabilities."""
    order = np.argsort(values := np.moveaxis(values, -2, -1), axis=-1)
    ordered = np.take_along_axis(values, order, -1)
    shares = np.diff(np.cumsum(weights[order], axis=-1).clip(low, high), axis=-1, prepend=low)
    offsets = (shares * (ordered - ordered[..., :1])).sum(axis=-1) / shares.sum(axis=-1)
    return np.asarray(ordered[..., 0] + offsets)
