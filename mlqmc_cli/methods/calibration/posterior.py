"""A posterior as either estimator gives it, and its means as further columns of an assessment."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.summary import POSTERIOR_MEAN
from mlqmc_cli.errors import InputError
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.statistics.measurements import Calibration

# The draws carry predictions of the outputs with up to so many entries.
_SHORT_OUTPUT = 32


@dataclass(frozen=True)
class Posterior:
    """The last axis is the label, unless it is said to be the reading."""

    KEPT: ClassVar[int] = 2048  # the draws that a run file keeps

    labels: list[str]
    mean: Floats
    std: Floats
    error: Floats  # the root-mean-square numerical error of the mean
    draws: Floats
    scores: Floats  # of the draws
    outputs: dict[str, Floats]  # predictions at the draws that are kept, each in its own shape
    # As (draw, reading), for the first draws: the model's values and their numerical errors.
    predicted: Floats
    doubts: Floats
    noise: Floats


def measured_columns(calibration: Calibration, statistics: RunStatistics) -> Ints:
    """Each reading's."""
    for name in {each.output for each in calibration.readings} & statistics.refined:
        raise InputError(
            f"calibration.noise: {name} has another grid on each level, so its entries are no "
            "fixed places. Return its values at the sensors as an output of their own."
        )
    return calibration.columns_in(statistics.layout)


def short_outputs(layout: Layout, values: Floats) -> dict[str, Floats]:
    return {n: each for n, each in layout.unpack(values).items() if each[0].size <= _SHORT_OUTPUT}


def with_means(layout: Layout, labels: list[str]) -> Layout:
    return replace(
        layout, outputs=layout.outputs + tuple((POSTERIOR_MEAN + each, ()) for each in labels)
    )


def goal_with_means(goal: Goal, layout: Layout, labels: list[str], tolerances: Floats) -> Goal:
    """The study's own tolerance for the outputs in `layout`, if any, and these for the means."""

    def by_name(given: object) -> dict[str, float]:
        if isinstance(given, int | float):
            return dict.fromkeys(goal.outputs or layout.names, given)
        return dict(given) if isinstance(given, dict) else {}

    # A parameter that the data fixes exactly, as it may a listed value, has no spread.
    least = np.maximum(tolerances, np.finfo(float).tiny).tolist()
    own = {POSTERIOR_MEAN + label: each for label, each in zip(labels, least, strict=True)}
    absolute, relative = by_name(goal.absolute) | own, by_name(goal.relative) or None
    return replace(goal, absolute=absolute, relative=relative, outputs=None)
