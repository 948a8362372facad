"""A probability's corrections are all zero while its output is still on the way to the threshold.

Only the output's own bias shows that finer levels will cross it.
"""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.predictions import with_next_level
from mlqmc_cli.methods.planner import Decision, Planner, next_round, unconverged
from mlqmc_cli.statistics.derived import Derived

_VALUES_READ = 2**20


def threshold_ahead(planner: Planner, assessment: Assessment) -> Decision | None:
    """None if no probability that has met its tolerance could still move by more than that."""
    statistics, criteria, setting = assessment.statistics, assessment.criteria, planner.setting
    if setting.exact_levels or not statistics.is_ladder:
        return None
    for each in setting.derived:
        if each.threshold is None or each.name not in criteria.names:
            continue
        columns = statistics.layout.columns[each.name]
        moved = np.zeros(statistics.layout.width)
        if (blind := statistics.levels[-1].fine.variance[columns] == 0).any():
            moved[columns] = blind * _share_within_bias(each, assessment)
        if not (criteria.size(moved) > assessment.tolerance).any():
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
    """The coarsest level's samples, moved to the finest level's mean, stand in for that level's."""
    assert derived.threshold is not None
    statistics = assessment.statistics
    own, first = statistics.layout.columns[derived.of], statistics.levels[0]
    extrapolated = np.abs(assessment.estimate - statistics.estimate)
    bias = np.nan_to_num(assessment.bias + extrapolated)[own]
    threshold = derived.threshold - (statistics.estimate - first.term.mean)[own]
    above, below, count = np.zeros(len(bias)), np.zeros(len(bias)), 0
    for chunk in first.chunks():
        margin = chunk.values[0][:, own] - threshold
        above += ((margin > 0) & (margin < bias)).sum(axis=0)
        below += ((margin <= 0) & (-margin < bias)).sum(axis=0)
        if (count := count + len(margin)) * len(bias) >= _VALUES_READ:
            break
    return np.asarray(np.maximum(above, below) / count)
