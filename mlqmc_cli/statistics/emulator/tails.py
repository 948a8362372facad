"""Importance sampling on an emulator, for a small probability or a far quantile.

The proposal is a mixture of unit normal densities around points that fail, or that may fail for
all the emulator knows. So it covers the regions of failure that further runs could yet reveal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.statistics.emulator.emulator import Draws, Emulator
from mlqmc_cli.statistics.emulator.space import REPLICATIONS, Cloud, normal_scores
from mlqmc_cli.statistics.functionals import Functional, Probability, Quantile, TailMean

# A tail is far if it has less than this chance.
FAR = 0.02
# The search starts from normal densities of these widths. The first two stay in every proposal,
# which keeps each weight small, with this many in sixteen of its points.
_WIDTHS, _DEFENSIVE = (1.0, 1.7, 2.5, 3.3), 4
_SEARCH_POINTS, _SEARCHES, _CENTRES = 2**11, 3, 48
# A point may fail if the limit is within about so many of the emulator's standard deviations.
_DOUBT = 1.5
# No normal score goes beyond this, where a probability of 1e-15 is left.
_FARTHEST = 8.0
# A density below exp(-this) is taken as that, since arithmetic near underflow is slow.
_FAINTEST = 600.0
# The densities at so many points fit into the processor's cache.
_AT_ONCE = 256


@dataclass(frozen=True)
class _Mixture:
    centres: Floats  # a row for each component; all have the same share
    widths: Floats

    def cloud(self, normal: Floats) -> Cloud:
        """Each component gets a stretch of the points, and so of every replication."""
        own = (
            np.arange(len(normal)) // REPLICATIONS * len(self.widths) * REPLICATIONS // len(normal)
        )
        scores = self.centres[own] + self.widths[own, None] * normal
        squares = (scores**2).sum(axis=1)
        # A component's log density is linear in a point's scores and their sum of squares.
        slopes = np.vstack([self.centres.T, np.full(len(self.widths), -0.5)]) / self.widths**2
        offsets = slopes[-1] * (self.centres**2).sum(axis=1) - normal.shape[1] * np.log(self.widths)
        parts = np.array_split(np.column_stack([scores, squares]), -(-len(scores) // _AT_ONCE))
        # A point is never far from its own component, so the sum cannot underflow.
        density = np.concatenate(
            [np.exp((part @ slopes + offsets).clip(-_FAINTEST)).mean(axis=1) for part in parts]
        )
        weights = np.exp(-squares / 2) / density / len(normal)
        return Cloud.of(scores.clip(-_FARTHEST, _FARTHEST), weights)


class Tail:
    """The part of one column's distribution that a probability, a quantile or a CVaR is about."""

    def __init__(self, emulator: Emulator, column: int, functional: Functional) -> None:
        assert isinstance(functional, Probability | Quantile | TailMean)
        self.emulator, self.functional, self.column = emulator, functional, column
        self.block = emulator.block_of(column)
        self._own = np.flatnonzero(self.block.columns == column)
        values = self.values(Draws(self.block, emulator.cloud_features).best)
        if isinstance(functional, Probability):
            below = float(emulator.cloud.weights @ (values < functional.threshold))
        else:
            below = functional.probability
        self.sign = -1.0 if below < 0.5 else 1.0  # of the tail's side
        self.is_far = min(below, 1 - below) < FAR

    def values(self, components: Floats) -> Floats:
        return self.block.expanded(components, self._own)[..., 0]

    def edge(self, values: Floats, weights: Floats) -> float:
        if isinstance(self.functional, Probability):
            return self.functional.threshold
        quantile = Quantile(self.functional.probability)
        return float(quantile.of_draws(values[:, None], weights)[0])

    def margins(self, cloud: Cloud) -> tuple[Floats, Floats]:
        """How far each point lies inside the tail, and the emulator's doubt about that."""
        space = self.emulator.space
        draws = Draws(self.block, space.features_of(space.at(cloud.scores)))
        values = self.values(draws.best)
        doubts = np.sqrt(((self.values(draws.with_doubts()) - values) ** 2).sum(axis=0))
        floor = 1e-3 * np.sqrt(np.cov(values, aweights=cloud.weights)) + np.finfo(float).tiny
        return self.sign * (values - self.edge(values, cloud.weights)), np.maximum(doubts, floor)

    @cached_property
    def _mixture(self) -> _Mixture:
        emulator, dimension = self.emulator, self.emulator.space.dimension
        mixture = _Mixture(np.zeros((len(_WIDTHS), dimension)), np.array(_WIDTHS))
        kept = _CENTRES * _DEFENSIVE // (16 - _DEFENSIVE)
        for search in range(_SEARCHES):
            normal = normal_scores(emulator.seed, f"search {search}", _SEARCH_POINTS, dimension)
            margins, doubts = self.margins(cloud := mixture.cloud(normal))
            chosen = resampled(_chances(margins, doubts, cloud.weights), _CENTRES)
            centres = np.vstack([np.zeros((kept, dimension)), cloud.scores[chosen]])
            mixture = _Mixture(centres, np.r_[np.repeat(_WIDTHS[:2], kept // 2), np.ones(_CENTRES)])
        return mixture

    def cloud(self, points: int) -> Cloud:
        emulator = self.emulator
        if not self.is_far:
            return emulator.space.cloud(emulator.seed, "values", points)
        return self._mixture.cloud(
            normal_scores(emulator.seed, "tail", points, emulator.space.dimension)
        )


def _chances(margins: Floats, doubts: Floats, weights: Floats) -> Floats:
    """Of a point that may be in the tail. Where none may, those that come nearest."""
    least = max(-np.quantile(margins, 0.99), 0) / 8
    with np.errstate(divide="ignore"):
        logs = log_ndtr(margins / np.maximum(_DOUBT * doubts, least)) + np.log(weights)
    return np.asarray(np.exp(logs - logs.max()))


def resampled(chances: Floats, count: int) -> Ints:
    """Systematic resampling: so many positions, each about as often as its chance says."""
    totals = np.cumsum(chances)
    return np.asarray(np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1]))
