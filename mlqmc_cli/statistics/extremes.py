"""What a few extreme inputs show of the variance that the ordinary samples have not met.

They are the furthest from the centre among many random points, so they lie within the inputs'
distribution, and each stands for one in so many. They are no part of the estimate.
"""

from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.designs import EXTREME_INPUTS, Design, key_of
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

# Beyond this, a solver has simply blown up; the cap keeps later products of squares finite.
_LARGEST = 1e60


def extreme_design(level: LevelStatistics, count: int) -> Design | None:
    """None if the level has so many inputs that a far point is hardly further in any direction."""
    design = Design(key_of(EXTREME_INPUTS), EXTREME_INPUTS)
    candidates = SampleRange(level.group.fine_alone.designed(design), 0, tuning.CANDIDATES)
    if level.coordinates is None:
        return None
    if len(level.coordinates(candidates.part(0, 1)).normal) > tuning.MOST_INPUTS_FOR_EXTREMES:
        return None
    squares = (level.coordinates(candidates).normal ** 2).sum(axis=0)
    furthest = np.argsort(-squares, kind="stable")[:count]
    return replace(design, numbers=tuple(sorted(furthest.tolist())))


def with_missed(statistics: RunStatistics) -> RunStatistics:
    if (extremes := statistics.extremes) is None:
        return statistics
    assert extremes.coordinates is not None
    points = extremes.coordinates(SampleRange(extremes.group, 0, extremes.samples))
    members = zip(*(chunk.values for chunk in extremes.chunks()), strict=True)
    values = dict(zip(extremes.group.levels, map(np.vstack, members), strict=True))

    def checked(level: LevelStatistics) -> LevelStatistics:
        if not set(level.group) <= set(values):
            return level
        fitted = level.control(points) if level.control else 0.0
        left = _term_at(level, values) - np.where(level.slope, 0, fitted)
        squares = np.minimum(np.abs(np.nan_to_num(left)), _LARGEST) ** 2
        squares *= squares > tuning.LARGER_THAN_SEEN * level.term.squared_jump
        by_their_chance = tuning.BEYOND_THE_EXTREMES * squares.sum(axis=0) / tuning.CANDIDATES
        # It may reach further in still, as far as the level's own samples leave open.
        by_succession = tuning.UNSEEN_JUMPS * squares.max(axis=0) / level.count
        return replace(level, missed=np.maximum(by_their_chance, by_succession))

    return replace(statistics, levels=tuple(map(checked, statistics.levels)))


def _term_at(level: LevelStatistics, values: dict[int, Floats]) -> Floats:
    """Less its mean, and less the multiple of the coarse member."""
    fine, coarse = values[level.level], values[level.group.levels[-1]]
    if level.coarse is None:
        return fine - level.term.mean
    mean = np.where(level.slope, level.correction.mean, level.term.mean)
    return np.asarray(fine - coarse - mean - level.slope * (coarse - level.coarse.mean))
