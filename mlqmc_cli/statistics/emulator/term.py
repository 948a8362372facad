"""One term of the telescoping sum as a function of the inputs, with an error that is earned."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.statistics.emulator.hyperparameters import Posterior, Prior
from mlqmc_cli.statistics.emulator.kernel import CURVATURE, NOISE, ROUGHNESS, SMOOTH, Kernel, Sites
from mlqmc_cli.statistics.emulator.process import Paths, Process

KERNELS, PATHS_A_KERNEL = 12, 8
PATHS = KERNELS * PATHS_A_KERNEL
# The hyperparameters are fitted to so many runs at most. Further runs only condition the process.
_MOST_FITTED = 300
# No model is a draw from the process, so even a term that predicts well is widened by this.
LEAST_WIDENING = 1.25
# No batch tests how it extrapolates, which it does with too much confidence. So it is widened by so
# many times more if all of an input's distribution lies beyond its runs.
_WIDENING_BEYOND = 3.0
# A batch's misses are pooled with so many runs that are just as far off as was predicted.
_RUNS_OF_TRUST = 1.0
# The error of a term's mean is at least this share of its typical miss over the root of its runs,
# once it has so many. A run's weight there falls by this rate with its excess squared distance.
_SHARE_OF_MISSES, _RUNS_FOR_MISSES, _FAR_RUNS = 0.8, 8, 0.3
# Runs within this distance, in standard deviations of the features, are always near a cloud.
_NEAR_RUNS = 0.2
# A term is noisy if noise makes this share of its misses. A miss of so many deviations is a jump.
_NOISY, _JUMP = 0.6, 30.0
# One run shows what a choice does there, and further ones how that varies with the other inputs.
RUNS_OF_A_VALUE = 3
# A batch is predicted only from at least so many earlier runs.
_FEWEST_TO_PREDICT = 2
# An input that a coarser term ignores may matter to the next: the logarithm of the most by which
# an inherited length exceeds the usual one.
_LONGEST_INHERITED = 2.0
# Corrections are taken to fall by at most this factor a level, whatever their few runs show.
_STEEPEST_FALL, _USUAL_FALL = 20.0, 0.35
# The second correction differs from a multiple of the first by about this share of its spread.
# Later ones differ by this share of what the one before did, and by at least that of their size.
_FIRST_CHANGE_OF_SHAPE, _NEXT_CHANGE_OF_SHAPE, _LEAST_CHANGE_OF_SHAPE = 0.2, 0.7, 0.003
# That guess counts for so many runs beside those that show the difference.
_TRUST_IN_GUESS = 0.3
# The priors' standard deviations, in logarithms: for each length and for their common factor; and
# for the other hyperparameters, of a term that resembles none before it, or the correction below.
_LENGTH_DEVIATIONS = (1.0, 0.7)
_UNSURE, _FAIRLY_SURE = (2.0, 1.5, 1.2, 1.5, 3.5), (1.0, 0.8, 0.8, 1.0, 1.2)
_USUAL_SHAPE = np.array([0.1, 0.03])  # the curvature and the roughness


@dataclass(frozen=True)
class Guess:
    """What is expected before the runs: offset + slope * (below - centre) + scale * process."""

    offset: float
    scale: float
    prior: Prior
    centre: float = 0.0
    slope: float = 0.0
    slope_deviation: float = 0.0
    variation: float = 0.0  # of the process over the inputs, if `below` is a correction too
    spread: float = 0.0  # that the slope then gives it


def shares_beyond(runs: Floats, cloud: Floats, weights: Floats) -> tuple[Floats, float]:
    """By column, the cloud's share outside the runs' range; and what random runs would leave."""
    outside = (cloud < runs.min(axis=0)) | (cloud > runs.max(axis=0))
    return weights @ outside, 2 / (len(runs) + 1)


def usual_lengths(features: int) -> Floats:
    """Logarithms. With more inputs, each bends the output less."""
    return np.full(features, np.log(2 + features**0.5))


def _inherited_lengths(logs: Floats) -> Floats:
    return np.minimum(logs[:SMOOTH], usual_lengths(len(logs) + SMOOTH) + _LONGEST_INHERITED)


def guess_for_first(values: Floats, features: int) -> Guess:
    prior = _prior(usual_lengths(features), 1.0, _USUAL_SHAPE, 1e-3, _UNSURE)
    varies = np.ptp(values) > 0
    return Guess(float(values.mean() if varies else values[0]), varies * float(values.std()), prior)


def guess_from_value(values: Floats, below: "Term", spread_below: float) -> Guess:
    """For the difference from a coarser model, which may vary in step with that model's value."""
    size, logs = _rms(values), below.best.kernel.logs
    lengths = (_inherited_lengths(logs) + usual_lengths(len(logs) + SMOOTH)) / 2
    noise = np.clip(below.noise / (size or 1), 1e-3, 0.3)
    prior = _prior(lengths, 0.2, np.maximum(_shape(logs), _USUAL_SHAPE), noise, _UNSURE)
    slope_deviation = 0.7 * size / spread_below if spread_below else 0.0
    return Guess(0.0, size, prior, slope_deviation=slope_deviation)


def guess_from_correction(values: Floats, at_same_points: Floats, below: "Term") -> Guess:
    """A finer mesh's correction is nearly a multiple of the one before, so one run can fix it."""
    spread_below = below.spread
    size_below = float(np.hypot(below.values.mean(), spread_below))
    if not size_below:
        return guess_from_value(values, below, 0.0)
    variation = below.unexplained or _FIRST_CHANGE_OF_SHAPE * spread_below / size_below
    variation = max(variation, _LEAST_CHANGE_OF_SHAPE)
    # As if one more run, with the weight of that variation, had shown the usual fall.
    weight = (variation * size_below) ** 2
    squares = float(at_same_points @ at_same_points)
    slope = (float(values @ at_same_points) + _USUAL_FALL * weight) / (squares + weight)
    size = max(_rms(values), abs(slope) * size_below, size_below / _STEEPEST_FALL)
    fall, logs = size / size_below, below.best.kernel.logs
    # Rounding does not fall with the mesh size, and the scatter of remeshing falls in full.
    noise = np.clip(below.noise / fall**0.5 / size_below, 1e-4, 1)
    prior = _prior(_inherited_lengths(logs), variation, _shape(logs), noise, _FAIRLY_SURE)
    centre = float(below.values.mean())
    slope_deviation = min(variation * size / (spread_below or np.inf), fall)
    leaning = centre, slope, slope_deviation, variation, abs(slope) * spread_below
    return Guess(slope * centre, size, prior, *leaning)


def _shape(logs: Floats) -> Floats:
    return np.exp(logs[[CURVATURE, ROUGHNESS]])


def _prior(
    lengths: Floats, variation: float, shape: Floats, noise: float, deviations: tuple[float, ...]
) -> Prior:
    """The sizes are in units of the term's scale."""
    centre = np.r_[lengths, np.log([variation / 2, variation, *shape, noise])]
    return Prior(
        centre,
        np.r_[np.full(len(lengths), _LENGTH_DEVIATIONS[0]), deviations],
        _LENGTH_DEVIATIONS[1],
    )


def _rms(values: Floats) -> float:
    return float(np.hypot.reduce(values, initial=0) / len(values) ** 0.5)


class Term:
    def __init__(
        self,
        guess: Guess,
        features: Floats,
        below: Floats,
        values: Floats,
        batches: Ints,
        seed: tuple[int, ...],
        beyond: float = 0.0,
    ) -> None:
        """The runs are in the order of their `batches`. `beyond` is an input's share past them."""
        self._least_widening = LEAST_WIDENING * (1 + _WIDENING_BEYOND * beyond)
        self.guess, self.values, self._seed = guess, values, seed
        self.scale: float = guess.scale
        self._sites = self.sites(features, below)
        self._scaled = (values - self._guessed(below)) / (guess.scale or 1)
        self._below, self._earlier = below, int((batches < batches[-1]).sum())
        self.is_tested = self._earlier >= _FEWEST_TO_PREDICT
        start = self._before_last_batch.kernel.logs if self.is_tested else None
        self._fitted = self._likeliest(len(values), start)
        self.best = self._conditioned(self._fitted.kernel, len(values))

    def sites(self, features: Floats, below: Floats) -> Sites:
        guess = self.guess
        return Sites(features, (below - guess.centre) * guess.slope_deviation / (guess.scale or 1))

    def _guessed(self, below: Floats) -> Floats:
        return self.guess.offset + self.guess.slope * (below - self.guess.centre)

    def _posterior(self, runs: int) -> Posterior:
        chosen = np.linspace(0, runs - 1, min(runs, _MOST_FITTED)).round().astype(int)
        return Posterior(self.guess.prior, self._sites[chosen], self._scaled[chosen])

    def _likeliest(self, runs: int, start: Floats | None) -> Process:
        """An earlier optimum saves steps, but it may be the wrong one for what came since."""
        posterior = self._posterior(runs)
        found = posterior.likeliest(start)
        if start is not None and np.abs(found.kernel.logs - start)[SMOOTH:].max() > 1:
            return max(found, posterior.likeliest(), key=posterior.log_density)
        return found

    def _conditioned(self, kernel: Kernel, runs: int) -> Process:
        return Process(kernel, self._sites[:runs], self._scaled[:runs])

    @cached_property
    def _before_last_batch(self) -> Process:
        return self._likeliest(self._earlier, None)

    @property
    def log_evidence(self) -> float:
        """Of the values in their own unit, for comparing transforms."""
        return self.best.log_likelihood - len(self.values) * float(np.log(self.scale))

    @property
    def slope(self) -> float:
        return self.guess.slope + self.guess.slope_deviation * self.best.slope

    @property
    def spread(self) -> float:
        """Over the inputs. Few runs may not show it, but what the term leans on does."""
        return float(np.hypot(self.values.std(), self.guess.spread * (len(self.values) < 3)))

    @property
    def unexplained(self) -> float:
        """The share by which the next correction should differ from a multiple of this one."""
        if not self.guess.variation:
            return 0.0
        basis = np.column_stack([np.ones(len(self.values)), self._below - self.guess.centre])
        left = self._scaled - basis @ np.linalg.lstsq(basis, self._scaled)[0]
        freedom = max(len(left) - 2, 0)
        seen = left @ left + self.guess.variation**2 * _TRUST_IN_GUESS
        fading = _NEXT_CHANGE_OF_SHAPE if freedom else 1.0
        return fading * float(np.sqrt(seen / (freedom + _TRUST_IN_GUESS)))

    @property
    def noise(self) -> float:
        return self.scale * float(np.exp(self.best.kernel.logs[NOISE]))

    @cached_property
    def processes(self) -> list[Process]:
        """One for each draw of the hyperparameters."""
        random, runs = np.random.default_rng([*self._seed, 0]), len(self.values)
        kernels = self._posterior(runs).draws(self._fitted, KERNELS, random)
        return [self._conditioned(kernel, runs) for kernel in kernels]

    @cached_property
    def _paths(self) -> list[Paths]:
        random = np.random.default_rng([*self._seed, 1])
        return [Paths(each, PATHS_A_KERNEL, random) for each in self.processes]

    @cached_property
    def last_batch(self) -> tuple[Floats, Floats]:
        """Its values and their standard deviations, as the runs before it predicted them."""
        random, earlier = np.random.default_rng([*self._seed, 2]), self._earlier
        kernels = self._posterior(earlier).draws(self._before_last_batch, KERNELS // 2, random)
        processes = [self._conditioned(kernel, earlier) for kernel in kernels]
        predictions = [each.mean_and_variance(self._sites[earlier:]) for each in processes]
        means, variances = np.swapaxes(predictions, 0, 1)
        noise = np.mean([each.noise_variance for each in processes])
        deviations = np.sqrt(means.var(axis=0) + variances.mean(axis=0) + noise)
        predicted = self._guessed(self._below[earlier:]) + self.scale * means.mean(axis=0)
        return predicted, self.scale * deviations

    def left_out(self) -> tuple[Floats, Floats]:
        """Each run's value and its standard deviation, as all the others predict it."""
        mean, variance = self.best.left_out()
        return self._guessed(self._below) + self.scale * mean, self.scale * np.sqrt(variance)

    @cached_property
    def typical_miss(self) -> float:
        return self._miss_among(np.ones(len(self.values)))

    def _miss_among(self, weights: Floats) -> float:
        """Of a run that is left out, as a root mean square. Runs far out count for less."""
        features = self._sites.features
        excess = ((features**2).sum(axis=1) - features.shape[1]).clip(0)
        central = np.exp(-_FAR_RUNS * excess / max(features.shape[1] / 4, 1) ** 0.5)
        misses = (self.values - self.left_out()[0]) / (self.scale or 1)
        mean_square = np.average(misses**2, weights=weights * (central + 1e-12))
        return self.scale * float(np.sqrt(mean_square))

    def least_error_of_mean(self, cloud: Floats) -> float:
        """A share of what the misses would leave if they were independent, whatever the kernel.

        Where the cloud holds some features fixed, as at one design, the runs near those count.
        """
        if len(self.values) < _RUNS_FOR_MISSES:
            return 0.0
        is_fixed = np.ptp(cloud, axis=0) == 0
        squares = ((self._sites.features - cloud[0])[:, is_fixed] ** 2).sum(axis=1)
        reach = np.sort(squares)[_RUNS_FOR_MISSES - 1] + _NEAR_RUNS**2
        weights = np.exp(-squares / reach)
        runs = weights.sum() ** 2 / (weights @ weights)
        return _SHARE_OF_MISSES * self._miss_among(weights) / math.sqrt(runs)

    @cached_property
    def surprise(self) -> float:
        """The last batch's misses over their predicted size, as a root mean square."""
        if not (self.is_tested and self.scale):
            return 1.0
        predicted, deviations = self.last_batch
        squares = ((self.values[self._earlier :] - predicted) / deviations) ** 2
        return float(np.sqrt((squares.sum() + _RUNS_OF_TRUST) / (len(squares) + _RUNS_OF_TRUST)))

    @property
    def is_noisy(self) -> bool:
        """Whether noise makes most of its misses, so that further runs only average it away."""
        return len(self.values) >= _RUNS_FOR_MISSES and self.noise > _NOISY * self.typical_miss

    @property
    def largest_jump(self) -> float:
        """The last batch's largest miss that is far beyond what any smooth function would give."""
        if not (self.is_tested and self.scale):
            return 0.0
        predicted, deviations = self.last_batch
        misses = np.abs(self.values[self._earlier :] - predicted)
        is_jump = misses > _JUMP * deviations
        # A listed value may well act unlike the others, which its first few runs are there to show.
        for column in self._sites.features.T:
            if len(np.unique(column)) <= 2:
                earlier, latest = np.split(column, [self._earlier])
                is_jump &= (latest[:, None] == earlier).sum(axis=1) >= RUNS_OF_A_VALUE
        return float(misses[is_jump].max(initial=0))

    @cached_property
    def widening(self) -> float:
        """The factor on the process's own error.

        The process has since learnt from what surprised it. So the surprise counts only as far as
        the present error is still smaller than those misses.
        """
        if self.surprise <= 1:
            return self._least_widening
        misses = self.values[self._earlier :] - self.last_batch[0]
        beyond_present = np.median(np.abs(misses) / self.left_out()[1][self._earlier :]) / 0.67
        return self._least_widening * float(np.clip(beyond_present, 1, self.surprise))

    def mean(self, features: Floats, below: Floats) -> Floats:
        return self._guessed(below) + self.scale * self.best.mean(self.sites(features, below))

    def mean_and_variance(self, features: Floats, below: Floats) -> tuple[Floats, Floats]:
        """With the likeliest hyperparameters alone, and not widened."""
        mean, variance = self.best.mean_and_variance(self.sites(features, below))
        return self._guessed(below) + self.scale * mean, self.scale**2 * variance

    def deviations(self, features: Floats, below: Floats) -> Floats:
        """How the term may differ from `mean`, as (path, point)."""
        if not self.scale:
            return np.zeros((PATHS, len(below)))
        sites = self.sites(features, below)
        paths = np.vstack([each.at(sites) for each in self._paths])
        centre = paths.mean(axis=0)
        widened = centre + self.widening * (paths - centre)
        return np.asarray(self.scale * (widened - self.best.mean(sites)))

    @property
    def noise_by_path(self) -> Floats:
        variances = [each.kernel.noise_variance for each in self.processes]
        return np.asarray(self.scale * np.sqrt(np.repeat(variances, PATHS_A_KERNEL)))
