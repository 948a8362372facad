"""What refining all axes together would cost, from the indices that lie on the diagonal."""

import itertools
import math
from dataclasses import replace

from mlqmc_cli.core.groups import Group
from mlqmc_cli.methods.auto.estimator import AutoEstimator
from mlqmc_cli.methods.auto.planner import AutoPlanner
from mlqmc_cli.methods.multi_index.estimator import IndexAssessment
from mlqmc_cli.statistics.levels import LevelStatistics

# One correction shows no rate, so no cost can be predicted from it.
_FEWEST_LEVELS = 3


def cost_on_ladder(assessment: IndexAssessment, planner: AutoPlanner) -> float:
    """Of a whole run, with extrapolation but without fits. Infinite if it cannot be told."""
    indices = (tuple(k for _ in assessment.grid.axes) for k in itertools.count())
    diagonal = [
        assessment.by_index[k]
        for k in itertools.takewhile(assessment.by_index.__contains__, indices)
    ]
    if len(diagonal) < _FEWEST_LEVELS:
        return math.inf
    levels = tuple(_as_correction(each, planner) for each in diagonal)
    statistics = replace(assessment.statistics, levels=levels, allowance=math.inf)
    forecast = planner.forecast(AutoEstimator(planner.setting).measure(statistics))
    if forecast.note:
        return math.inf
    return planner.setting.replications * sum(
        points * planner.sample_cost(level, statistics) for level, points in forecast.points.items()
    )


def _as_correction(mixed: LevelStatistics, planner: AutoPlanner) -> LevelStatistics:
    """The first and last corners of a mixed difference on the diagonal are two plain levels."""
    group = Group(dict.fromkeys((mixed.level, mixed.group.levels[-1])))
    pair = mixed.transformed(lambda corners: (corners[0], corners[-1])[: len(group)])
    cost = planner.setting.cost(group) if planner.setting.cost else mixed.cost
    return replace(pair, group=group, cost=cost)
