"""A probability's corrections say little while its output is still on the way to the threshold.

They are near zero then, and only the output's own corrections show that finer levels will cross it.
"""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.predictions import with_next_level
from mlqmc_cli.methods.planner import Decision, Planner, next_round, unconverged
from mlqmc_cli.methods.terms import bias_beyond
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.levels import LevelStatistics

_VALUES_READ = 2**20
# The share that may cross is an upper estimate, so it may be so many times what was extrapolated.
_OVER_EXTRAPOLATED = 1.5
# A correction's slope in the output counts once it is this many standard errors from zero.
_CLEAR_SLOPE = 3.0


def threshold_ahead(planner: Planner, assessment: Assessment) -> Decision | None:
    """None if no probability that has met its tolerance could still move by more than that."""
    statistics, criteria, setting = assessment.statistics, assessment.criteria, planner.setting
    if setting.exact_levels or not statistics.is_ladder:
        return None
    extrapolated = np.abs(assessment.estimate - statistics.estimate)
    for each in setting.derived:
        if each.threshold is None or each.name not in criteria.names:
            continue
        moved = np.zeros(statistics.layout.width)
        moved[statistics.layout.columns[each.name]] = _share_within_bias(each, assessment)
        unexplained = np.maximum(moved - _OVER_EXTRAPOLATED * extrapolated, 0)
        if not (criteria.size(unexplained) > assessment.tolerance).any():
            continue
        finest, more = statistics.levels[-1].level, with_next_level(planner, statistics)
        can_go_on = planner.adapts and finest < setting.last
        if can_go_on and (price := planner.price(more, statistics)) <= statistics.allowance:
            return next_round(more, "the bias needs more levels", price)
        return unconverged(
            f"On level {finest}, {each.of} is still so biased that up to "
            f"{number(100 * moved.max(), 2)}% of its values may cross the threshold of "
            f"{each.name} on finer levels. Allow more levels, or set levels.finest = {finest} to "
            "aim at that level."
        )
    return None


def _share_within_bias(derived: Derived, assessment: Assessment) -> Floats:
    """The coarsest level's samples stand in for the finest's, by a line from level to level."""
    statistics = assessment.statistics
    own, first = statistics.layout.columns[derived.of], statistics.levels[0]
    threshold = on_first = np.full(own.stop - own.start, derived.threshold)
    changes, stretch = list[tuple[Floats, Floats]](), np.ones_like(threshold)
    for level in reversed(statistics.corrections):
        change, noise, slope = _change_at(threshold, level, own)
        changes.insert(0, (change, noise))
        threshold = threshold - change
        if level.level > first.level:
            on_first, stretch = threshold, stretch * (1 - slope)
    means, noise = np.swapaxes(changes, 0, 1)
    shift = stretch * bias_beyond(means, noise, assessment.setting)
    above, below, count = np.zeros(len(shift)), np.zeros(len(shift)), 0
    for chunk in first.chunks():
        margin = chunk.values[0][:, own] - on_first
        above += ((margin > 0) & (margin < shift)).sum(axis=0)
        below += ((margin <= 0) & (-margin < shift)).sum(axis=0)
        if (count := count + len(margin)) * len(shift) >= _VALUES_READ:
            break
    return np.asarray(np.maximum(above, below) / count)


def _change_at(value: Floats, level: LevelStatistics, own: slice) -> tuple[Floats, Floats, Floats]:
    """The correction where the fine output has this value, its noise, and its slope there."""
    assert level.coarse is not None
    fine, coarse, change = (q.variance[own] for q in (level.fine, level.coarse, level.correction))
    slope = np.clip(ratio(fine - coarse + change, 2 * fine), -1, 0.5) * (fine > 0)
    noise = ratio(np.maximum(change - slope**2 * fine, 0), fine * max(level.count - 2, 1))
    is_clear = slope**2 > _CLEAR_SLOPE**2 * noise
    slope, distance = slope * is_clear, (value - level.fine.mean[own]) * is_clear
    variance = (
        np.nan_to_num(level.term.error_variance[own]) + np.where(is_clear, noise, 0) * distance**2
    )
    return level.term.mean[own] + slope * distance, np.sqrt(variance), slope
