"""The likelihood on an emulator: readings ~ N(emulated values, noise^2 + the emulator's errors).

One number's errors, those of the mesh included, are correlated across experiments. They enter as
U U^T for a few columns U, so that a hundred readings of one error do not average it away.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.statistics.emulator.emulator import Block, Draws, Emulator
from mlqmc_cli.statistics.measurements import Calibration

# A block's errors have up to so many columns U. What those leave counts as independent.
_MOST_DIRECTIONS, _MOST_ACROSS_EXPERIMENTS = 24, 6
# Errors are correlated as exp(-r^2 / 2), for the distance r of the conditions' features over this.
_CORRELATION_LENGTH = 1.0
_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class Measured:
    """A block of the emulator, and the readings that are of its columns."""

    block: Block
    readings: Ints
    columns: Ints  # within the block
    experiments: Ints

    def values(self, components: Floats) -> Floats:
        """From (..., point, experiment, component) to (..., point, reading)."""
        return np.asarray(self.block.centre[self.columns] + self.parts(components).sum(axis=-1))

    def parts(self, components: Floats) -> Floats:
        """The same by component, without the centre."""
        return components[..., self.experiments, :] * self.block.basis[:, self.columns].T


@dataclass(frozen=True)
class Prediction:
    """Of the readings at some points. Arrays are (point, reading)."""

    values: Floats
    doubts: Floats  # the standard deviations of their errors
    log_likelihood: Floats  # by point
    gradient: Floats  # of that, by the values


class EmulatedLikelihood:
    def __init__(self, emulator: Emulator, calibration: Calibration, mesh_factor: float) -> None:
        """The emulator's doubts about the mesh are `mesh_factor` standard deviations."""
        self.emulator, self.calibration, self.mesh_factor = emulator, calibration, mesh_factor
        columns = calibration.columns_in(emulator.layout)
        self.measured = [
            Measured(
                block,
                own,
                np.searchsorted(block.columns, columns[own]),
                calibration.experiments[own],
            )
            for block in emulator.blocks
            if len(own := np.flatnonzero(np.isin(columns, block.columns)))
        ]

    def __call__(self, points: Floats) -> Floats:
        return self.predicted(points).log_likelihood

    def features(self, points: Floats) -> Floats:
        space = self.emulator.space
        return space.features_of(space.at(self.calibration.in_every_experiment(points)))

    def by_experiment(self, components: Floats) -> Floats:
        """Splits the axis of `features` into (point, experiment)."""
        *lead, _, count = components.shape
        return components.reshape(*lead, -1, len(self.calibration.conditions), count)

    def predicted(self, points: Floats, caution: float = 1.0, mesh: bool = True) -> Prediction:
        """`caution` is a factor on the emulator's standard deviations."""
        size = len(points) * len(self.calibration.readings) * _MOST_DIRECTIONS
        parts = [
            self._predicted(part, caution, mesh)
            for part in np.array_split(points, min(1 + size // _VALUES_AT_ONCE, len(points)))
        ]
        return Prediction(*map(np.concatenate, zip(*parts, strict=True)))

    def _predicted(self, points: Floats, caution: float, mesh: bool) -> tuple[Floats, ...]:
        features, noise = self.features(points), self.calibration.noise_at(points)
        (values, doubts, gradient), logs = np.empty((3, *noise.shape)), np.zeros(len(points))
        for each in self.measured:
            own, draws = each.readings, Draws(each.block, features)
            errors = np.stack(list(self._errors(each.block, draws, features, caution, mesh)), -1)
            errors = each.parts(self.by_experiment(errors))
            values[:, own] = each.values(self.by_experiment(draws.best))
            doubts[:, own] = np.sqrt((errors**2).sum(axis=-1))
            shapes = self._shapes[each.experiments, : max(_MOST_DIRECTIONS // errors.shape[-1], 1)]
            shared = (errors[..., None] * shapes[:, None]).reshape(*errors.shape[:2], -1)
            left = np.maximum(1 - (shapes**2).sum(axis=1), 0) * doubts[:, own] ** 2
            residuals = self.calibration.values[own] - values[:, own]
            log, gradient[:, own] = _normal(residuals, np.sqrt(noise[:, own] ** 2 + left), shared)
            logs += log
        return values, doubts, logs, gradient

    def _errors(
        self, block: Block, draws: Draws, features: Floats, caution: float, mesh: bool
    ) -> Iterator[Floats]:
        """Each component's standard deviation. A solver's scatter about its trend counts too."""
        for ladder, means, best in zip(block.ladders, draws.term_means, draws.best.T, strict=True):
            variance = ladder.variance(features, means) + np.median(ladder.noise_by_path) ** 2
            if mesh:
                variance += ((ladder.mesh_doubts(means) / self.mesh_factor) ** 2).sum(axis=0)
            deviation = caution * np.sqrt(variance)
            yield (
                np.abs(best) * np.expm1(deviation.clip(0, 5))
                if ladder.transform.sign
                else deviation
            )

    @cached_property
    def _shapes(self) -> Floats:
        """The leading factors of the errors' correlation, as (experiment, factor)."""
        features = self.features(np.zeros((1, self.calibration.unknowns))) / _CORRELATION_LENGTH
        squares = ((features[:, None] - features) ** 2).sum(axis=-1)
        sizes, vectors = np.linalg.eigh(np.exp(-squares / 2))
        return np.asarray(vectors * np.sqrt(sizes.clip(0)))[:, ::-1][:, :_MOST_ACROSS_EXPERIMENTS]


def _normal(residuals: Floats, deviations: Floats, shared: Floats) -> tuple[Floats, Floats]:
    """The log-density for C = diag(deviations^2) + shared shared^T, and C^-1 residuals."""
    scaled, columns = residuals / deviations, shared / deviations[..., None]
    inner = columns.transpose(0, 2, 1) @ columns
    diagonal = np.arange(inner.shape[-1])
    # Woodbury's identity. The share of the diagonal keeps a huge matrix positive definite.
    inner[:, diagonal, diagonal] = 1 + (1 + 1e-12) * inner[:, diagonal, diagonal]
    amounts = np.linalg.solve(inner, columns.transpose(0, 2, 1) @ scaled[..., None])
    left = scaled - (columns @ amounts)[..., 0]
    squares = (left**2).sum(axis=1) + (amounts**2).sum(axis=(1, 2))
    size = np.log(deviations).sum(axis=1) + np.linalg.slogdet(inner)[1] / 2
    return -squares / 2 - size, left / deviations


def exact_log_likelihood(residuals: Floats, noise: Floats) -> Floats:
    """With no error but the noise. The readings are on the last axis."""
    return np.asarray(-((residuals / noise) ** 2 / 2 + np.log(noise)).sum(axis=-1))
