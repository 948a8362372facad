"""Outputs that have never varied. Each may be an event that is too rare to have shown yet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.statistics.goal import Criteria, Goal
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

# An event that n samples do not show has a chance below 3 / n, at 95% confidence.
RULE_OF_THREE = -math.log(0.05)
_SHORT_ARRAY = 8


@dataclass(frozen=True)
class ConstantOutput:
    name: str
    level: LevelStatistics  # whose samples bound the chance of another value
    columns: Flags  # over the whole layout
    is_flag: bool  # always 0 or always 1, so that an event would move it by 1
    alone: bool  # no output that the tolerance binds has varied
    is_whole: bool  # if not, only some entries of an array


def constant_outputs(
    statistics: RunStatistics, criteria: Criteria, events: frozenset[str]
) -> list[ConstantOutput]:
    """`events` are known to be probabilities, so each of their entries counts by itself."""
    first, finest = statistics.levels[0], max(statistics.levels, key=lambda level: level.level)
    varies = np.any([level.fine.variance != 0 for level in statistics.levels], axis=0)
    is_flag = np.all([lv.fine.mean == first.fine.mean for lv in statistics.levels], axis=0)
    is_flag &= np.isin(first.fine.mean, (0, 1))
    alone, found = not varies[criteria.columns].any(), []
    for name, own in statistics.layout.columns.items():
        columns = np.zeros_like(varies)
        columns[own] = ~varies[own]
        whole = bool(columns[own].all())
        # In a short array, a 0 or 1 is an output like any other. In a field it is a boundary.
        if not whole and name not in events:
            columns &= is_flag & (own.stop - own.start <= _SHORT_ARRAY)
            columns &= name not in statistics.refined
        if columns.any():
            flag = bool(is_flag[columns].all())
            # An event may happen on fine levels only. Those are searched unless the output is
            # one among others, and may well be a true constant.
            level = finest if flag and whole and (alone or name in events) else first
            found.append(ConstantOutput(name, level, columns, flag, alone, whole))
    return found


def error_in_one_sample(goal: Goal) -> float:
    """Over n, the error of a probability whose event is absent from n samples.

    That is the bound -ln(1 - confidence) / n, which is the rule of three at 95%. A root-mean-square
    error is such that 1.96 times it is that bound.
    """
    return RULE_OF_THREE / 1.96 if goal.confidence is None else -math.log1p(-goal.confidence)


def least_errors(constants: Sequence[ConstantOutput], goal: Goal, width: int) -> Floats:
    """By column: 0, but for flags that have never varied."""
    errors = np.zeros(width)
    for each in constants:
        errors[each.columns] = each.is_flag * min(error_in_one_sample(goal) / each.level.count, 1)
    return errors
