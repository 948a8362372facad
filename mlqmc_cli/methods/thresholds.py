"""A probability's corrections say little while its output is still on the way to the threshold.

They are near zero then, and only the output's own corrections show that finer levels will cross it.
"""

from collections.abc import Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.predictions import another_level
from mlqmc_cli.methods.planner import Decision, Planner, unconverged
from mlqmc_cli.methods.terms import bias_beyond
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.levels import LevelStatistics

_VALUES_READ = 2**20
# The share that may cross is an upper estimate, so it may be so many times what was extrapolated.
_OVER_EXTRAPOLATED = 1.5
# A correction's slope in the output counts once it is this many standard errors from zero.
_CLEAR_SLOPE = 3.0
# A correction is sampled until so many of its samples should have crossed the threshold.
_CROSSINGS = 12


def threshold_ahead(planner: Planner, assessment: Assessment) -> Decision | None:
    """None if no probability that has met its tolerance could still move by more than that."""
    statistics, criteria, setting = assessment.statistics, assessment.criteria, planner.setting
    if setting.exact_levels or not statistics.is_ladder:
        return None
    extrapolated = np.abs(assessment.estimate - statistics.estimate)
    for each in setting.derived:
        if each.threshold is None or each.name not in criteria.names:
            continue
        *crossing, within_bias = _shares_crossing(each, assessment)
        if more := _unseen_crossings(each, crossing, planner, assessment):
            return more
        moved = np.zeros(statistics.layout.width)
        moved[statistics.layout.columns[each.name]] = within_bias
        unexplained = np.maximum(moved - _OVER_EXTRAPOLATED * extrapolated, 0)
        if not (criteria.size(unexplained) > assessment.tolerance).any():
            continue
        finest = statistics.levels[-1].level
        return another_level(planner, assessment) or unconverged(
            f"On level {finest}, {each.of} is still so biased that up to "
            f"{number(100 * moved.max(), 2)}% of its values may cross the threshold of "
            f"{each.name} on finer levels. Allow more levels, or set levels.finest = {finest} to "
            "aim at that level."
        )
    return None


def _unseen_crossings(
    derived: Derived, crossing: Sequence[Floats], planner: Planner, assessment: Assessment
) -> Decision | None:
    """More samples for a correction that has shown none of the crossings that it should have."""
    statistics, criteria = assessment.statistics, assessment.criteria
    own, shares = statistics.layout.columns[derived.name], np.zeros(statistics.layout.width)
    for level, expected in zip(statistics.levels[1:], crossing, strict=True):
        is_open = (level.correction.variance[own] == 0) & (level.count * expected < _CROSSINGS)
        shares[own] = expected * (is_open & (level.correction.mean[own] == 0))
        if (criteria.size(shares) > assessment.tolerance).any():
            counts = {level.group: planner.allowed.up(4 * level.points)}
            more = planner.if_affordable(counts, "looking for rare events", statistics)
            if more and planner.adapts:
                return more
            return unconverged(
                f"On level {level.level}, about {number(100 * shares.max(), 2)}% of the values of "
                f"{derived.of} should cross the threshold of {derived.name}, but none of its "
                f"{level.count:,} samples did. Allow more samples."
            )
    return None


def _shares_crossing(derived: Derived, assessment: Assessment) -> list[Floats]:
    """The share of the values that cross the threshold on each correction, and on all further ones.

    The coarsest level's samples stand in for each level's, by a line from level to level.
    """
    statistics = assessment.statistics
    own, first = statistics.layout.columns[derived.of], statistics.levels[0]
    given = threshold = np.full(own.stop - own.start, derived.threshold)
    changes, stretch = list[tuple[Floats, Floats]](), np.ones_like(given)
    on_first = given[None]  # each level's threshold, taken down to the level in hand
    for level in reversed(statistics.corrections):
        change, noise, slope = _change_at(threshold, level, own)
        changes.insert(0, (change, noise))
        threshold = threshold - change
        if level.level > first.level:
            on_first = np.vstack([given, on_first - _change_at(on_first, level, own)[0]])
            stretch = stretch * (1 - slope)
    means, noise = np.swapaxes(changes, 0, 1)
    shift = stretch * bias_beyond(means, noise, assessment.setting, statistics.levels[-1].level)
    edges = np.vstack([on_first, on_first[-1] - shift, on_first[-1] + shift])
    above, count = np.zeros_like(edges), 0
    for chunk in first.chunks():
        above += [(chunk.values[0][:, own] > edge).sum(axis=0) for edge in edges]
        if (count := count + chunk.span.size) * len(shift) >= _VALUES_READ:
            break
    by_level, beyond = above[:-2] / count, above[-2:] / count
    return [*np.abs(np.diff(by_level, axis=0)), np.abs(beyond - by_level[-1]).max(axis=0)]


def _change_at(value: Floats, level: LevelStatistics, own: slice) -> tuple[Floats, Floats, Floats]:
    """The correction where the fine output has this value, its noise, and its slope there."""
    assert level.coarse is not None
    fine, coarse, change = (q.variance[own] for q in (level.fine, level.coarse, level.correction))
    slope = np.clip(ratio(fine - coarse + change, 2 * fine), -1, 0.5) * (fine > 0)
    noise = ratio(np.maximum(change - slope**2 * fine, 0), fine * max(level.count - 2, 1))
    is_clear = slope**2 > _CLEAR_SLOPE**2 * noise
    distance = value - level.fine.mean[own]
    on_line = level.correction.mean[own] + slope * distance
    variance = np.where(is_clear, noise * (fine + distance**2), level.term.error_variance[own])
    change = np.where(is_clear, on_line, level.term.mean[own])
    return change, np.sqrt(np.nan_to_num(variance)), slope * is_clear
