"""Trials: a few samples at chosen points, which test the error and are no part of the estimate.

A trial's point stands for a known share of the inputs. If a term there is far from anything that
its own samples have shown, it has variance that they have missed.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.designs import Design, Trial, key_of
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.resolutions import encoded
from mlqmc_cli.points.inputs.listed import ListedValue
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.levels import LevelStatistics, Members, RunStatistics

# Beyond this, a solver has simply blown up; the cap keeps later products of squares finite.
LARGEST = 1e60
# What a term's samples are expected to hold so many times is absent once in 20,000 runs.
_SURELY_MET = 10
# So many of a term's points are searched for a listed value, or for its largest spikes.
_POINTS_SEARCHED = 2**16
# The next level is tried at so many of the spikes.
_SPIKES_TRIED = 4

# For the groups of a term and a trial: the largest event that the trial can have met, by column.
LargestEvent = Callable[[Group, Group], Floats | float]


def extreme_design(level: LevelStatistics, count: int) -> Design | None:
    """The points furthest from the centre among many random ones.

    None if the level has so many inputs that a far point is hardly further in any direction.
    """
    design = Design(key_of(Trial.EXTREME_INPUTS), Trial.EXTREME_INPUTS)
    candidates = SampleRange(level.group.fine_alone.designed(design), 0, tuning.CANDIDATES)
    if level.coordinates is None:
        return None
    if len(level.coordinates(candidates.part(0, 1)).normal) > tuning.MOST_INPUTS_FOR_EXTREMES:
        return None
    squares = (level.coordinates(candidates).normal ** 2).sum(axis=0)
    furthest = np.argsort(-squares, kind="stable")[:count]
    return replace(design, numbers=tuple(sorted(furthest.tolist())))


def listed_design(
    level: LevelStatistics, listed: Sequence[ListedValue], statistics: RunStatistics
) -> Design | None:
    """A point for each listed value that neither this term's samples nor a trial of it has had."""
    tried = {
        row
        for group in statistics.trial_counts
        if group.design and set(level.group) <= set(group)
        for row in group.design.table
    }
    untried = [
        value
        for value in listed
        if value.chance * level.count < _SURELY_MET and value.scores not in tried
    ]
    if not untried or level.coordinates is None:
        return None
    searched = SampleRange(level.group, 0, min(level.samples, _POINTS_SEARCHED))
    normal = level.coordinates(searched).normal
    if not (unmet := [value for value in untried if not value.is_among(normal)]):
        return None
    return Design(
        key_of(Trial.LISTED_VALUES, list(map(encoded, level.group))),
        Trial.LISTED_VALUES,
        table=tuple(value.scores for value in unmet),
        weights=tuple(value.chance for value in unmet),
    )


def spike_design(level: LevelStatistics, column: int, centre: float) -> Design | None:
    """The few points of a term or a trial where its finest member is furthest from `centre`."""
    design = level.group.design or Design(level.group.stream)
    chunks = itertools.takewhile(lambda chunk: chunk.span.start < _POINTS_SEARCHED, level.chunks())
    values = np.concatenate([chunk.values[0][:, column] for chunk in chunks])
    furthest = np.argsort(-np.nan_to_num(np.abs(values - centre)), kind="stable")[:_SPIKES_TRIED]
    if design.table:
        return None  # the listed values are tried on the next level anyway
    numbers = np.array(design.numbers or range(len(values)))[furthest]
    # Each stands for one of the points that it was picked from.
    share = (
        design.weights[0]
        if design.weights
        else 1 / (tuning.CANDIDATES if design.numbers else level.samples)
    )
    return Design(
        design.stream,
        Trial.SPIKES,
        numbers=tuple(numbers.tolist()),
        weights=(share,) * len(numbers),
    )


def members_of(trial: LevelStatistics) -> Members:
    return tuple(map(np.vstack, zip(*(chunk.values for chunk in trial.chunks()), strict=True)))


def with_missed(
    statistics: RunStatistics, largest_event: LargestEvent = lambda term, trial: np.inf
) -> RunStatistics:
    """Each term gets the largest variance that a trial of its members shows it to have missed."""

    def checked(level: LevelStatistics) -> LevelStatistics:
        for trial in statistics.trials:
            if trial.group.serves != Trial.FAILED_POINTS and set(level.group) <= set(trial.group):
                missed = _missed(level, trial, largest_event(level.group, trial.group))
                level = replace(level, missed=np.maximum(level.missed, missed))
        return level

    return replace(statistics, levels=tuple(map(checked, statistics.levels)))


def unexpected(level: LevelStatistics, trial: LevelStatistics) -> Floats:
    """(point, column): the sizes of the residuals that are beyond the term's own, and else 0."""
    sizes = np.minimum(np.abs(np.nan_to_num(_residuals(level, trial))), LARGEST)
    return np.asarray(sizes * (sizes**2 > tuning.LARGER_THAN_SEEN * level.term.squared_jump))


def _missed(
    level: LevelStatistics, trial: LevelStatistics, largest_event: Floats | float
) -> Floats:
    """By column: sum w r^2, over the unexpected residuals r, with chances w."""
    assert trial.group.design is not None
    sizes = unexpected(level, trial)
    # A round that was cut short has only the first samples.
    if (chances := np.array(trial.group.design.weights[: len(sizes)])).size:
        chances *= chances * level.count < _SURELY_MET
        # The mean lacks sum w r while the samples lack a listed value, however many they are.
        at_least = bool(trial.group.design.table) * level.count * (chances @ sizes) ** 2
        return np.asarray(np.maximum(chances @ sizes**2, at_least))
    by_their_chance = tuning.BEYOND_THE_EXTREMES * (sizes**2).sum(axis=0) / tuning.CANDIDATES
    # The event may reach further in still, as far as the term's own samples leave open.
    event = np.minimum(sizes.max(axis=0), largest_event)
    by_succession = tuning.UNSEEN_JUMPS * event**2 / level.count
    return np.asarray(np.maximum(by_their_chance, by_succession))


def _residuals(level: LevelStatistics, trial: LevelStatistics) -> Floats:
    """The term at the trial's points, less its mean and what its fits predict."""
    assert trial.coordinates is not None
    values = dict(zip(trial.group, members_of(trial), strict=True))
    members = tuple(values[each] for each in level.group)
    left = level.term_at(members) - level.term.mean
    if level.control:
        left = left - level.control(trial.coordinates(SampleRange(trial.group, 0, trial.samples)))
    if level.coarse is None or not np.any(level.slope):
        return left
    by_slope = level.correction.mean + level.slope * (members[-1] - level.coarse.mean)
    return np.where(level.slope, level.term_at(members) - by_slope, left)
