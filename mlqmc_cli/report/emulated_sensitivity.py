"""Sobol' indices and main effects for a run that the emulator answered."""

from functools import partial

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.points.inputs.independent import Groups
from mlqmc_cli.report.sensitivity_fit import CONSTANT, Fit
from mlqmc_cli.report.stored_emulator import NEEDS_THE_MODEL, emulator_of_outputs, has_errors
from mlqmc_cli.statistics.emulator.emulator import Draws, Emulator
from mlqmc_cli.statistics.surrogate import Coordinates
from mlqmc_cli.store.reading import RunReader

# A main effect averages over the other inputs on so many points.
_POINTS_FOR_EFFECTS = 256
# Averaging over the inputs need be no more accurate than this, in an index.
_ENOUGH = 1e-3


def emulated_fit(reader: RunReader, name: str, groups: Groups) -> Fit | str:
    if not has_errors(reader, name):
        return "the runs are too few"
    if name not in (stored := emulator_of_outputs(reader)).outputs:
        return NEEDS_THE_MODEL
    own = stored.emulator.layout.columns[name]
    if not (varies := stored.varies[own]).any():
        return CONSTANT
    answer = stored.questioner.sobol_indices(groups, own, _ENOUGH)
    effect = partial(_main_effect, stored.emulator, own.start)
    return Fit(
        answer.value, stored.error_of(answer), stored.explained[own] * varies, varies, effect
    )


def _main_effect(emulator: Emulator, column: int, coordinate: int, points: Coordinates) -> Floats:
    space, block, given = emulator.space, emulator.block_of(column), points.normal[coordinate]
    cloud = space.cloud(emulator.seed, "effects", _POINTS_FOR_EFFECTS)
    scores = np.tile(cloud.scores, (1 + len(given), 1, 1))  # the first copy gives the mean
    scores[1:, :, coordinate] = given[:, None]
    draws = Draws(block, space.features_of(space.at(scores.reshape(-1, space.dimension))))
    values = block.expanded(draws.best, np.flatnonzero(block.columns == column))
    means = values.reshape(len(scores), -1) @ cloud.weights
    return np.asarray(means[1:] - means[0])
