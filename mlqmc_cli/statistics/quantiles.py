"""A scalar output's quantile, from the multilevel sum of its distribution function."""

from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import difference
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

# The knots are the first so many values of each level, and those furthest out in the tail.
_KNOTS = 2048


class Quantile(NamedTuple):
    value: float
    slope: float  # of the quantile in the probability: one over the density
    samples_beyond: float  # expected in the nearer tail, on the coarsest level


def quantile(statistics: RunStatistics, column: int, probability: float) -> Quantile:
    levels, tail = statistics.levels, min(probability, 1 - probability)
    knots = np.unique(np.concatenate([_knots(level, column) for level in levels]))
    below = np.sum([_distribution(level, column, knots) for level in levels], axis=0)
    # Noisy corrections make the sum go down in places. Sorting is the rearrangement of
    # Chernozhukov, Fernandez-Val and Galichon (Econometrica 78, 2010), which never does harm.
    below = np.sort(below)
    beyond = tail * levels[0].count
    # Wide enough to hold many samples, and narrow enough for the density to be about constant.
    step = tail * min(0.5, 1.5 * beyond ** (-1 / 3))
    places = np.searchsorted(below, probability + np.array([-step, 0, step]))
    low, value, high = knots[np.minimum(places, len(knots) - 1)]
    return Quantile(float(value), float((high - low) / (2 * step)), beyond)


def _knots(level: LevelStatistics, column: int) -> Floats:
    first = ends = np.empty(0)
    for chunk in level.chunks():
        values = chunk.values[0][:, column]
        values = values[~np.isnan(values)]
        first = np.concatenate([first, values[: 8 * _KNOTS - len(first)]])
        ends = np.sort(np.concatenate([ends, values]))
        ends = np.concatenate([ends[:_KNOTS], ends[_KNOTS:][-_KNOTS:]])
    return np.concatenate([first, ends])


def _distribution(level: LevelStatistics, column: int, knots: Floats) -> Floats:
    counts = np.zeros(len(knots))
    for chunk in level.chunks():
        for sign, values in zip(difference(level.group), chunk.values, strict=True):
            counts += sign * np.searchsorted(np.sort(values[:, column]), knots, side="right")
    return counts / level.count
