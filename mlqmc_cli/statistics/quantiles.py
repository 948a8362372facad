"""A scalar output's quantile, from the multilevel sum of its distribution function."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import difference
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

# The knots are the first so many values of each level, and those furthest out in the tail.
_KNOTS = 2048

Offsets = Mapping[int, Floats | float]  # by level


class Quantile(NamedTuple):
    value: float
    slope: float  # of the quantile in the probability: one over the density
    samples_beyond: float  # expected in the nearer tail, on the coarsest level


def quantile_change(column: int, probability: float, level: LevelStatistics) -> Floats:
    """The quantile of a correction's first fine values, less that of their coarse partners."""
    pairs = np.empty((2, 0))
    for chunk in level.chunks():
        pairs = np.hstack([pairs, [chunk.values[end][:, column] for end in (0, -1)]])
        if pairs.shape[1] >= _KNOTS:
            break
    fine, coarse = np.nanquantile(pairs[:, :_KNOTS], probability, axis=1, method="inverted_cdf")
    return np.array([fine - coarse])


def quantile(
    statistics: RunStatistics, column: int, probability: float, offsets: Offsets
) -> Quantile:
    """`offsets` are taken from each level's values. The sum telescopes whatever they are."""
    levels, tail = statistics.levels, min(probability, 1 - probability)
    knots = np.unique(
        np.concatenate([_knots(level, column) - offsets[level.level] for level in levels])
    )
    below = np.sum([_distribution(level, column, knots, offsets) for level in levels], axis=0)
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


def _distribution(level: LevelStatistics, column: int, knots: Floats, offsets: Offsets) -> Floats:
    counts, signs = np.zeros(len(knots)), level.coefficients or difference(level.group)
    for chunk in level.chunks():
        for sign, member, values in zip(signs, level.group, chunk.values, strict=True):
            ordered = np.sort(values[:, column] - offsets[member])
            counts += sign * np.searchsorted(ordered, knots, side="right")
    return counts / level.count
