"""Draws from a posterior with a standard normal prior, by sequential Monte Carlo.

Particles pass through the densities start^(1 - beta) posterior^beta, as beta rises from 0 to 1 (Del
Moral, Doucet and Jasra, 2006). So every mode that the start covers keeps its share. After each step
they move by Metropolis proposals of two kinds. Draws from a mixture that is fitted to the particles
follow curved ridges and jump between modes. Differences of two particles (ter Braak, 2006) serve
where no mixture fits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.emulator.tails import resampled

LogLikelihood = Callable[[Floats], Floats]

# A step of beta leaves this share of the particles as the effective sample size.
_EFFECTIVE_SHARE = 0.35
_MOST_STEPS = 200
# Particles move until their correlation with where they began is below this, or so many times.
_DECORRELATED, _MOST_MOVES = 0.4, 12
# A mixture has up to so many components, and so many particles for each entry of a covariance.
_MOST_COMPONENTS, _PARTICLES_AN_ENTRY = 12, 8
# Fewer steps leave narrow modes in one wide component, and their shares then come out wrong.
_FITTING_STEPS = 20
# A small cluster borrows the shape of the others, with the weight of so many points a dimension.
_BORROWED = 0.2
# Its components are Student's t with this freedom, and the prior has this share beside them.
_FREEDOM, _SHARE_OF_PRIOR = 8.0, 0.03
_SHARE_OF_DIFFERENCES = 0.25
# Where chains do not move, a mean is taken to be off by this many standard deviations.
_ERROR_IF_STUCK = 0.3
# Beyond this score, probabilities round to 0 or 1. It bounds the prior.
_FARTHEST = 8.0


def log_prior(points: Floats) -> Floats:
    return np.asarray(-((points**2).sum(axis=1) + points.shape[1] * np.log(2 * np.pi)) / 2)


@dataclass(frozen=True)
class Mixture:
    """Without components, it is the prior."""

    shares: Floats  # the prior has what they leave
    centres: Floats
    factors: Floats  # Cholesky's, of the components' scale matrices

    @classmethod
    def prior(cls, dimension: int) -> "Mixture":
        return cls(np.zeros(0), np.zeros((0, dimension)), np.zeros((0, dimension, dimension)))

    @classmethod
    def fitted(cls, points: Floats, random: np.random.Generator) -> "Mixture":
        """By expectation-maximisation, from clusters around points that lie far apart."""
        count, dimension = points.shape
        components = np.clip(count // (_PARTICLES_AN_ENTRY * dimension**2), 2, _MOST_COMPONENTS)
        standard = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
        distances = [((standard - standard[0]) ** 2).sum(axis=1)]
        while len(distances) < components and (nearest := np.min(distances, axis=0)).any():
            seed = random.choice(count, p=nearest / nearest.sum())
            distances.append(((standard - standard[seed]) ** 2).sum(axis=1))
        belongs = np.eye(len(distances))[np.argmin(distances, axis=0)].T
        for _ in range(_FITTING_STEPS):
            found = cls._of_clusters(points, belongs)
            belongs = softmax(found._log_parts(points), axis=0)
        return found

    @classmethod
    def _of_clusters(cls, points: Floats, belongs: Floats) -> "Mixture":
        sizes = belongs.sum(axis=1) + 1e-9
        centres = belongs @ points / sizes[:, None]
        offsets = points - centres[:, None]
        sums = (offsets * belongs[..., None]).transpose(0, 2, 1) @ offsets
        pooled, borrowed = sums.sum(axis=0) / len(points), _BORROWED * points.shape[1]
        pooled += np.diag(1e-10 * pooled.diagonal() + 1e-30)
        scales = (sums + borrowed * pooled) / (sizes + borrowed)[:, None, None]
        shares = (1 - _SHARE_OF_PRIOR) * sizes / sizes.sum()
        return cls(shares, centres, np.asarray(np.linalg.cholesky(scales), float))

    @cached_property
    def _inverses(self) -> Floats:
        return np.asarray(np.linalg.inv(self.factors).transpose(0, 2, 1), float)

    def _log_parts(self, points: Floats) -> Floats:
        """(component, point)."""
        half, dimension = _FREEDOM / 2, points.shape[1]
        squares = (((points - self.centres[:, None]) @ self._inverses) ** 2).sum(axis=-1)
        constant = gammaln(half + dimension / 2) - gammaln(half)
        constant -= dimension / 2 * np.log(_FREEDOM * np.pi)
        heights = np.log(self.shares) - np.log(self.factors.diagonal(0, 1, 2)).sum(axis=1)
        falls = (half + dimension / 2) * np.log1p(squares / _FREEDOM)
        return np.asarray(constant + heights[:, None] - falls)

    def log_density(self, points: Floats) -> Floats:
        of_prior = np.log1p(-self.shares.sum()) + log_prior(points)
        return np.asarray(np.logaddexp.reduce(np.vstack([of_prior, self._log_parts(points)])))

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        found = random.standard_normal((count, self.centres.shape[1]))
        own = np.searchsorted(np.cumsum(self.shares), random.random(count))
        chosen = own < len(self.shares)
        widths = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (chosen.sum(), 1)))
        offsets = (self.factors[own[chosen]] @ found[chosen, :, None])[..., 0]
        found[chosen] = self.centres[own[chosen]] + widths * offsets
        return found


class Particles:
    def __init__(
        self, log_likelihood: LogLikelihood, start: Mixture, count: int, seed: tuple[int, ...]
    ) -> None:
        """Brings them from `start` to the posterior."""
        self._log_likelihood, self._start = log_likelihood, start
        self._random = np.random.default_rng(seed)
        self._points = start.draw(count, self._random)
        self._excess = self._excess_at(self._points)
        self._beta = 0.0
        for step in range(1, _MOST_STEPS + 1):
            self._reweigh(1 - self._beta if step == _MOST_STEPS else self._next_step())
            self._decorrelate()
            if self._beta >= 1:
                break
        self.mixture = Mixture.fitted(self._points, self._random)
        self._states = [self._points]

    def _excess_at(self, points: Floats) -> Floats:
        """The logarithm of the posterior over the start."""
        inside = points.clip(-_FARTHEST, _FARTHEST)
        found = self._log_likelihood(inside) + log_prior(points) - self._start.log_density(points)
        return np.where((inside == points).all(axis=1) & np.isfinite(found), found, -1e300)

    def _next_step(self) -> float:
        excess = self._excess - self._excess.max()
        step = 1 - self._beta
        while step > 1e-290:
            weights = np.exp(step * excess)
            if weights.sum() ** 2 >= _EFFECTIVE_SHARE * len(weights) * (weights @ weights):
                break
            step /= 1.2
        return step

    def _reweigh(self, step: float) -> None:
        weights = np.exp(step * self._excess - logsumexp(step * self._excess))
        chosen = self._random.permutation(resampled(weights, len(weights)))
        self._points, self._excess = self._points[chosen], self._excess[chosen]
        self._beta = 1.0 if step == 1 - self._beta else self._beta + step

    def _decorrelate(self) -> None:
        self.mixture, before = Mixture.fitted(self._points, self._random), self._points
        for _ in range(_MOST_MOVES):
            self._move()
            if _correlations(before, self._points).max() < _DECORRELATED:
                break

    def _move(self) -> None:
        points, random, mixture = self._points, self._random, self.mixture
        count, dimension = points.shape
        proposed = mixture.draw(count, random)
        gain = mixture.log_density(points) - mixture.log_density(proposed)
        walks = np.flatnonzero(random.random(count) < _SHARE_OF_DIFFERENCES)
        first, second = points[random.integers(count, size=(2, len(walks)))]
        # The best scale for a normal density, and down to a thirtieth of it for a thin ridge.
        scales = 2.38 / np.sqrt(2 * dimension) * 30.0 ** -(random.random((len(first), 1)) ** 2)
        proposed[walks], gain[walks] = points[walks] + scales * (first - second), 0.0
        excess = self._excess_at(proposed)
        gain += self._start.log_density(proposed) - self._start.log_density(points)
        accepted = np.log(random.random(count)) < gain + self._beta * (excess - self._excess)
        self._points = np.where(accepted[:, None], proposed, points)
        self._excess = np.where(accepted, excess, self._excess)

    def draws(self, count: int) -> Floats:
        """Each particle goes on as a Markov chain, and the chains take turns."""
        while len(self._states) * len(self._points) < count:
            self._move()
            self._states.append(self._points)
        return np.vstack(self._states)[:count]

    def error_of_mean(self, values: Floats) -> Floats:
        """For values (draw, column) at whole turns of `draws`."""
        chains = values.reshape(-1, len(self._points), values.shape[1])
        variance = chains.mean(axis=0).var(axis=0) / chains.shape[1]
        # Chains with one ancestor agree by more than chance, unless they have forgotten it.
        memory = np.maximum(_correlations(chains[0], chains[-1]) - 3 / chains.shape[1] ** 0.5, 0)
        return np.asarray(np.hypot(variance**0.5, _ERROR_IF_STUCK * memory * values.std(axis=0)))


def _correlations(first: Floats, second: Floats) -> Floats:
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    sizes = first.std(axis=0) * second.std(axis=0)
    return np.asarray((first * second).mean(axis=0) / np.where(sizes > 0, sizes, np.inf))
