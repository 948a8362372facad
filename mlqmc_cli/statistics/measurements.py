"""The measurements, their noise, and which inputs they calibrate.

A point of the posterior is a row of standard normal scores: one for each calibrated coordinate,
and then one for each unknown noise level. So its prior is the standard normal density.
"""

import math
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.designs import key_of
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.points.inputs import Inputs

# An unknown noise level is log-uniform, from this share of the readings' range to so many times
# the largest of them.
_LEAST_NOISE, _MOST_NOISE = 1e-5, 3.0


@dataclass(frozen=True)
class Reading:
    line: int  # of the table
    experiment: int  # rows with the same conditions are one experiment
    output: str
    index: tuple[int, ...]
    value: float
    noise: float | None  # its standard deviation, unless that is unknown

    @property
    def label(self) -> str:
        return f"{self.output}[{', '.join(map(str, self.index))}]" if self.index else self.output

    def column_in(self, layout: Layout) -> int:
        if (shape := layout.shapes.get(self.output)) is None:
            raise InputError(
                f"calibration.noise: the model has no output '{self.output}'. "
                + suggest(self.output, layout.names)
            )
        if math.prod(shape) == 1 and not any(self.index):
            return int(layout.columns[self.output].start)
        if len(self.index) != len(shape) or np.any(np.greater_equal(self.index, shape)):
            own = layout.columns[self.output]
            raise InputError(
                f"calibration.data: the column '{self.label}' is no entry of that output. The "
                f"model gives {layout.label(own.start)}"
                + (f" to {layout.label(own.stop - 1)}." if shape else " as one number.")
            )
        return int(layout.columns[self.output].start + np.ravel_multi_index(self.index, shape))


@dataclass(frozen=True, eq=False)
class Calibration:
    readings: tuple[Reading, ...]
    inputs: Inputs
    dimension: int
    fixed: list[int]  # the coordinates that the table sets
    conditions: Floats  # their scores, as (experiment, fixed)
    tolerance: float  # of a posterior mean, in posterior standard deviations

    @cached_property
    def free(self) -> list[int]:
        return [j for j in range(self.dimension) if j not in self.fixed]

    @cached_property
    def values(self) -> Floats:
        return np.array([each.value for each in self.readings])

    @cached_property
    def experiments(self) -> Ints:
        return np.array([each.experiment for each in self.readings])

    @cached_property
    def unknown(self) -> dict[str, Ints]:
        """The readings of each output whose noise is inferred."""
        names = dict.fromkeys(each.output for each in self.readings if each.noise is None)
        return {n: np.flatnonzero([each.output == n for each in self.readings]) for n in names}

    @property
    def unknowns(self) -> int:
        return len(self.free) + len(self.unknown)

    @cached_property
    def labels(self) -> list[str]:
        """Of the calibrated coordinates, and then of the unknown noise levels."""
        inputs = self.inputs.labels(self.dimension)
        return [*(inputs[j] for j in self.free), *(f"noise of {name}" for name in self.unknown)]

    @cached_property
    def key(self) -> int:
        """Differs for any other data or noise."""
        return key_of(
            [astuple(each)[1:] for each in self.readings], self.fixed, self.conditions.tolist()
        )

    def columns_in(self, layout: Layout) -> Ints:
        """Each reading's. Raises InputError if the model does not give one."""
        return np.array([each.column_in(layout) for each in self.readings])

    @cached_property
    def _given(self) -> Floats:
        return np.array([each.noise or 0.0 for each in self.readings])

    def unknown_noise(self, scores: Floats) -> Floats:
        """From (point, unknown noise level) to the same."""
        found = np.empty_like(scores)
        for k, own in enumerate(self.unknown.values()):
            largest = np.abs(self.values[own]).max()
            low, high = _LEAST_NOISE * (np.ptp(self.values[own]) or largest), _MOST_NOISE * largest
            found[:, k] = low * (high / low) ** ndtr(scores[:, k])
        return found

    def noise_at(self, points: Floats) -> Floats:
        """Standard deviations, as (point, reading)."""
        return self.noise_with(self.unknown_noise(points[:, len(self.free) :]))

    def noise_with(self, levels: Floats) -> Floats:
        """The same, for these rows of the unknown levels."""
        found = np.tile(self._given, (len(levels), 1))
        for own, level in zip(self.unknown.values(), levels.T, strict=True):
            found[:, own] = level[:, None]
        return found

    def scores_of(self, points: Floats, conditions: Floats) -> Floats:
        """Of all the model's inputs, for a row of `conditions` each."""
        found = np.empty((len(points), self.dimension))
        found[:, self.free], found[:, self.fixed] = points[:, : len(self.free)], conditions
        return found

    def in_turn(self, points: Floats) -> Floats:
        """The scores of each point in one experiment. They take turns."""
        turns = np.arange(len(points)) % len(self.conditions)
        return self.scores_of(points, self.conditions[turns])

    def in_every_experiment(self, points: Floats) -> Floats:
        """The scores, as (point x experiment, coordinate)."""
        return self.in_turn(np.repeat(points, len(self.conditions), axis=0))

    def values_at(self, points: Floats) -> Floats:
        """In their own units, as (point, label)."""
        x = self.inputs.at_scores(self.in_turn(points))[:, self.free]
        return np.hstack([x, self.unknown_noise(points[:, len(self.free) :])])
