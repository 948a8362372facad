"""How far each level refines the one below, as far as a study shows it."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# Rounding a count of cells makes steps differ by less than this factor.
_UNEVEN = 1.3
# Costs say less than mesh sizes do, so the last of their first few steps must shrink to this share.
_FIRST_STEPS, _SHRINKING = 5, 0.6
# Levels whose costs grow by less than the first factor differ too little to show a rate, and each
# still takes its warm-up. They are skipped until a step multiplies the cost by the second.
_GENTLE_GROWTH, _GROWTH_OF_A_STEP = 1.9, 3.0
# Where the finest level is the target no rate is needed, so a ladder of so many levels is thinned
# too. Most of its levels would only take their warm-up.
_LONG_LADDER = 10
# A mesh size stands for the cost of a solve in so many dimensions.
_DIMENSIONS = 3
FEWEST_STEPS = 4


@dataclass(frozen=True)
class Meshes:
    """What is known of the levels' mesh sizes h, and of the order p in an error of C h^p."""

    positions: tuple[float, ...]  # log2(1 / h), by level
    order: float | None = None  # the formal one
    is_guess: bool = False  # h is a value that the levels step through, and may be no mesh size

    @classmethod
    def of(cls, sizes: Sequence[float], order: float | None = None) -> "Meshes | None":
        return cls(tuple(-math.log2(size) for size in sizes), order) if sizes else None


def likely_meshes(parameters: Iterable[Sequence[Any]]) -> Meshes | None:
    """From the values of `per_level` that move one way, if they all do so by the same ratios."""
    listed = list(filter(None, map(_steps, parameters)))
    if not listed or not all(
        math.isclose(a, b, rel_tol=0.01)
        for each in listed
        for a, b in zip(each, listed[0], strict=False)
    ):
        return None
    return Meshes((0.0, *itertools.accumulate(listed[0])), is_guess=True)


def wanted_step(
    parameters: Iterable[Sequence[Any]], costs: Sequence[float], has_target: bool
) -> int:
    """How many levels one correction should span.

    By the list of `per_level` that changes most, which may be a mesh size, or else by the `costs`.
    """
    by_size = [_DIMENSIONS * np.array(each) for each in filter(None, map(_steps, parameters))]
    by_cost = _steps(costs) if len(costs) > FEWEST_STEPS and costs[-1] > costs[0] else []
    steps = max(by_size, key=np.sum, default=np.array(by_cost))
    limit = _GROWTH_OF_A_STEP if has_target and len(steps) >= _LONG_LADDER else _GENTLE_GROWTH
    if not len(steps) or max([*steps, *by_cost]) >= math.log2(limit):
        return 1
    return math.ceil(math.log2(_GROWTH_OF_A_STEP) / float(np.mean(steps)))


def _steps(values: Sequence[Any]) -> list[float]:
    """In powers of two. Empty unless the values are positive numbers that move one way."""
    if not all(isinstance(value, int | float) and value > 0 for value in values):
        return []
    steps = np.diff(np.log2(np.array(values, float)))
    move_one_way = len(steps) > 1 and abs(np.sign(steps).sum()) == len(steps)
    return np.abs(steps).tolist() if move_one_way else []


def uneven_positions(
    parameters: Iterable[Sequence[Any]], costs: Sequence[float]
) -> tuple[float, ...]:
    """Each level's log2(1 / h) from the first, or nothing if the levels refine by one ratio.

    `parameters` are the lists of `per_level`, one of which may be a mesh size h. Without such
    a list, `costs` that grow ever more slowly show the same, up to a power.
    """
    if listed := list(filter(None, map(_steps, parameters))):
        uneven = [steps for steps in listed if max(steps) > _UNEVEN * min(steps)]
        steps = min(uneven, key=lambda each: each[-1] / each[0], default=[])
    else:
        steps = _steps(costs)
        first = steps[:_FIRST_STEPS]
        never_grow = (np.diff(first) < 1e-9).all()  # equal steps may differ by rounding
        shrink = first and first[-1] < _SHRINKING * first[0] and never_grow
        steps = [step / first[0] for step in steps] if shrink else []
    return (0.0, *itertools.accumulate(steps)) if steps and math.isfinite(sum(steps)) else ()
