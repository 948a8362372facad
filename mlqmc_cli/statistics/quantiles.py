"""A scalar output's quantile, from the multilevel sum of its distribution function."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.groups import difference
from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

# The knots are the first so many values of each level, and those furthest out in the tail.
_KNOTS = 2048

Offsets = Mapping[Resolution, Floats | float]


class Quantile(NamedTuple):
    value: float
    slope: float  # of the quantile in the probability: one over the density
    samples_beyond: float  # expected in the nearer tail, on the coarsest level
    # The probability to linearise about, and whether it is that of values strictly below. They
    # differ from the one asked for at an atom, where the distribution function jumps over it.
    below: float
    is_strict: bool


def leading_values(level: LevelStatistics, column: int) -> Floats:
    """(member, sample), of the first samples that did not fail."""
    found = np.empty((len(level.group), 0))
    for chunk in level.chunks():
        found = np.hstack([found, [each[:, column] for each in chunk.values]])
        if found.shape[1] >= _KNOTS:
            break
    return found[:, ~np.isnan(found[0])][:, :_KNOTS]


def has_atoms(values: Floats) -> Flags:
    """By column of (sample, ...): whether some values repeat, and not all."""
    repeats = np.diff(np.sort(values, axis=0), axis=0) == 0
    return np.asarray(repeats.any(axis=0) & ~repeats.all(axis=0))


def lines_to_first(members: Floats) -> Floats:
    """(member, shift and stretch, ...): they give each member the first's mean, spread and sign.

    `members` is (member, sample, ...). Where any has an atom, the others become constants: a moved
    atom would put probability where the first has none.
    """
    means = members.mean(axis=1)
    deviations = members - means[:, None]
    spreads, signs = deviations.std(axis=1), np.sign((deviations * deviations[0]).sum(axis=1))
    stretch = signs * spreads[0] / np.where(spreads > 0, spreads, np.inf)
    stretch *= ~has_atoms(members.swapaxes(0, 1)).any(axis=0)
    stretch[0] = 1
    return np.stack([means[0] - stretch * means, stretch], axis=1)


def quantile_changes(
    statistics: RunStatistics, column: int, probability: float
) -> tuple[dict[int, float], set[int]]:
    """By level, the quantile of a correction's first fine values less that of their partners.

    A quantile that is an atom, such as a cap, moves as the samples in it do. The set has the levels
    on which none has shown that yet, or whose samples end in an atom short of the quantile.
    """
    atom = _atom(statistics.levels[0], column, probability) if statistics.is_ladder else None
    changes, unseen, stays = {}, set[int](), False
    for level in statistics.corrections if statistics.is_ladder else ():
        pairs = leading_values(level, column)
        fine, coarse = np.quantile(pairs[[0, -1]], probability, axis=1, method="inverted_cdf")
        changes[level.level] = float(fine - coarse)
        if level.level <= statistics.levels[0].level:
            continue
        if atom is None:
            if max(np.sum(pairs[0] == fine), np.sum(pairs[-1] == coarse)) > 1:
                unseen.add(level.level)
            continue
        moved = np.sort(pairs[0, pairs[-1] == atom])
        repeated = moved[1:][moved[1:] == moved[:-1]]
        if (pairs[0] == atom).any() or (stays and not len(repeated)):
            changes[level.level], stays = 0.0, True
        elif len(repeated):
            before, atom = atom, repeated[len(repeated) // 2]
            changes[level.level], stays = float(atom - before), False
        else:
            unseen.add(level.level)
    return changes, unseen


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
    low, value, high = knots[places := np.minimum(places, len(knots) - 1)]
    slope, edges = (high - low) / (2 * step), np.append(0, below)[places[1] : places[1] + 2]
    is_atom = _ties(levels[0], column, value, offsets[levels[0].level]) > 1
    is_strict = probability < edges.mean()
    chance = edges[0 if is_strict else 1] if is_atom else probability
    return Quantile(float(value), float(slope), beyond, float(chance), bool(is_atom and is_strict))


def _atom(level: LevelStatistics, column: int, probability: float) -> float | None:
    """The level's own quantile, if several samples have that value."""
    knots = np.unique(_knots(level, column))
    place = np.searchsorted(_distribution(level, column, knots, {level.level: 0.0}), probability)
    value = float(knots[min(int(place), len(knots) - 1)])
    return value if _ties(level, column, value, 0.0) > 1 else None


def _ties(level: LevelStatistics, column: int, value: float, offset: Floats | float) -> int:
    return sum(int(np.sum(each.values[0][:, column] - offset == value)) for each in level.chunks())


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
