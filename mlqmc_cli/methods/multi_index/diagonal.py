"""What refining all axes together would cost, from the indices that lie on the diagonal."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlqmc_cli.core.groups import Group
from mlqmc_cli.methods.auto.estimator import AutoEstimator
from mlqmc_cli.methods.auto.planner import AutoPlanner
from mlqmc_cli.methods.auto.predictions import Predictions
from mlqmc_cli.methods.multi_index.estimator import IndexAssessment
from mlqmc_cli.statistics.levels import LevelStatistics

# One correction shows no rate, so no cost can be predicted from it.
_FEWEST_LEVELS = 3
# A few samples give each ratio of sizes to within a factor of about two.
_SLOWER_THAN_PRODUCT = 3.0


def cost_on_ladder(assessment: IndexAssessment, planner: AutoPlanner) -> float:
    """Of a whole run, with extrapolation but without fits.

    Infinite if it cannot be told, or if the differences fall as a product: forecasts are noisy, and
    there is no way back from the ladder.
    """
    indices = (tuple(k for _ in assessment.grid.axes) for k in itertools.count())
    diagonal = [
        assessment.by_index[k]
        for k in itertools.takewhile(assessment.by_index.__contains__, indices)
    ]
    if len(diagonal) < _FEWEST_LEVELS or _falls_as_product(assessment, len(diagonal) - 1):
        return math.inf
    levels = tuple(_as_correction(each, planner) for each in diagonal)
    statistics = replace(assessment.statistics, levels=levels, allowance=math.inf)
    ladder = AutoEstimator(planner.setting).measure(statistics)
    if (plan := Predictions(planner, ladder).cheapest(ladder.biases(0.0))) is None:
        return math.inf
    pairs = zip(plan.terms, plan.points, strict=True)
    return planner.setting.replications * sum(term.sample_cost * points for term, points in pairs)


def _falls_as_product(assessment: IndexAssessment, last: int) -> bool:
    """Whether the diagonal's last step shrinks a difference as much as the axes' steps together."""
    axes, column = assessment.grid.axes, assessment.worst_column

    def size(moved: Sequence[int], level: int) -> float:
        quantity = assessment.by_index[tuple(level * (k in moved) for k in axes)].correction
        return float(np.sqrt(quantity.mean**2 + quantity.variance)[column])

    on_diagonal = size(axes, last) * math.prod(size([k], last - 1) for k in axes)
    as_product = size(axes, last - 1) * math.prod(size([k], last) for k in axes)
    return on_diagonal <= _SLOWER_THAN_PRODUCT * as_product


def _as_correction(mixed: LevelStatistics, planner: AutoPlanner) -> LevelStatistics:
    """The first and last corners of a mixed difference on the diagonal are two plain levels."""
    group = Group(dict.fromkeys((mixed.level, mixed.group.levels[-1])))
    pair = mixed.transformed(lambda corners: (corners[0], corners[-1])[: len(group)])
    cost = planner.setting.cost(group) if planner.setting.cost else mixed.cost
    return replace(pair, group=group, cost=cost)
