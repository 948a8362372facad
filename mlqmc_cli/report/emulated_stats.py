"""Statistics beyond the mean for a run that the emulator answered.

Its runs lie at chosen points, and are no sample. So every figure is asked of the emulator.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import counted
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.emulator.estimator import stepping_outputs
from mlqmc_cli.report.curves import CDF_POINTS, LEAST_PROBABILITY
from mlqmc_cli.report.stored_emulator import (
    NEEDS_THE_MODEL,
    StoredEmulator,
    emulator_of_outputs,
    has_errors,
)
from mlqmc_cli.statistics.constant_outputs import RULE_OF_THREE
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.distribution import MOST_COLUMNS_WITH_NOISE, Distribution
from mlqmc_cli.statistics.functionals import Functional, Linearisation, Quantile
from mlqmc_cli.store.reading import RunReader

Json = dict[str, Any]

# The density has a bin for so many steps of the distribution function's grid.
_STEPS_A_BIN = 4
# An output is said to be predicted poorly if less than this share of its variance is explained.
_WELL_EXPLAINED = 0.95
# Few of the runs for a mean lie in a tail with less than this chance.
_FAR_TAIL = 0.005
_ADVICE = "A [derived] statistic is estimated during the run, with the model at hand."


def emulated_statistics(
    reader: RunReader, name: str, wanted: Sequence[Derived], notes: list[str]
) -> Json:
    """Each statistic's values and errors by entry, under its name. Empty if none can be given."""
    if not has_errors(reader, name):
        notes.append("The runs are too few for statistics beyond the mean. Raise the budget.")
        return {}
    try:
        stored = emulator_of_outputs(reader)
    except InputError as error:
        notes.append(f"There are no statistics beyond the mean. {error} {_ADVICE}")
        return {}
    if name not in stored.outputs:
        notes.append(f"{name} has no statistics here, since {NEEDS_THE_MODEL}. {_ADVICE}")
        return {}
    own, first = stored.emulator.layout.columns[name], stored.emulator.terms[0][0]
    unseen = min(RULE_OF_THREE / len(first), 1)
    notes.append(
        f"The emulator has {counted(stored.runs, 'run')} at chosen points. A jump or a peak with "
        f"a chance below {unseen:.0%} may be missing from it, and would change these figures "
        "by more than their errors say."
    )
    if is_stepping := stored.varies[own].any() and name in stepping_outputs(stored.emulator):
        wanted = [each for each in wanted if each.statistic in ("variance", "std")]
        notes.append(
            f"{name} takes only a few separate values, which an emulator smooths. So it gets no "
            "quantiles, probabilities or density, and its spread is rough."
        )
    elif (explained := stored.explained[own]).min() < _WELL_EXPLAINED:
        where = " in some entries" * (len(explained) > 1)
        notes.append(
            f"The emulator explains only {explained.min():.0%} of the variance of {name}{where}, "
            "so the shape of its distribution is rough."
        )
    varies = stored.varies[own]
    found = {each.name: _asked(stored, each, own, notes) for each in wanted}
    for key in {"skewness", "kurtosis"} & set(found):
        found[key] = np.where(varies, found[key], np.nan)
    if not varies.any():
        notes.append(f"{name} has not varied, so it has no skewness or kurtosis.")
    elif len(varies) <= MOST_COLUMNS_WITH_NOISE and not is_stepping:
        return found | {"curves": _curves(stored, own), "atoms": [] if len(varies) == 1 else None}
    return found


def _enough(stored: StoredEmulator, own: slice) -> float:
    """Only a single number that varies is worth more points than the fewest."""
    return 0.0 if own.stop - own.start == 1 and stored.varies[own].all() else np.inf


def _asked(stored: StoredEmulator, asked: Derived, own: slice, notes: list[str]) -> Floats:
    """As (value or error, entry)."""
    assert asked.functional is not None
    entries, p = own.stop - own.start, asked.probability or 0.5
    if entries > 1 and min(p, 1 - p) < LEAST_PROBABILITY:
        notes.append(
            f"A quantile of {asked.of} lies too far in the tail to be given for an array. Return "
            "the entry of interest as an output of its own."
        )
        return np.full((2, entries), np.nan)
    answer = stored.questioner.functional(asked.functional, own, _enough(stored, own))
    chances = np.array(p) if asked.threshold is None else answer.value
    if stored.varies[own].any() and np.minimum(chances, 1 - chances).min() < _FAR_TAIL:
        notes.append(
            f"A figure for {asked.of} lies far in a tail, where the emulator may only extrapolate. "
            "As a [derived] statistic with a tolerance, it gets runs there."
        )
    return np.array([answer.value, stored.error_of(answer)])


@dataclass(frozen=True)
class _Curves(Functional):
    """Of one column: F at the evenly spaced `x`, and then the probability of each bin."""

    low: float
    high: float

    @property
    def x(self) -> Floats:
        return np.linspace(self.low, self.high, CDF_POINTS)

    def linearised(self, distribution: Distribution) -> Linearisation:
        raise NotImplementedError("samples have curves.py")

    def of_draws(self, values: Floats, weights: Floats, smoothed: bool = False) -> Floats:
        steps = (values[..., 0] - self.low) / ((self.high - self.low or 1) / (CDF_POINTS - 1))
        rows = steps.reshape(-1, len(weights))
        if smoothed:
            cdf = _ramped(rows, weights)
        else:
            cdf = _cumulated(np.ceil(rows), np.broadcast_to(weights, rows.shape))
        both = np.hstack([cdf, np.diff(cdf[:, ::_STEPS_A_BIN])])
        return both.reshape(*values.shape[:-2], -1)


def _cumulated(places: Floats, weights: Floats) -> Floats:
    """By row, the weight at or below each whole place on the grid."""
    width = CDF_POINTS + 1
    cells = places.clip(0, CDF_POINTS).astype(int) + width * np.arange(len(places))[:, None]
    sums = np.bincount(cells.ravel(), weights.ravel(), width * len(places))
    return np.asarray(np.cumsum(sums.reshape(-1, width), axis=1)[:, :-1], float)


def _ramped(steps: Floats, weights: Floats) -> Floats:
    """With each draw spread over about a bin, so that F follows a small change of it."""
    below = np.floor(steps + 0.5)
    late = weights * (steps + 0.5 - below)
    cdf = _cumulated(below, weights - late) + _cumulated(below + 1, late)
    return np.asarray(uniform_filter1d(cdf, _STEPS_A_BIN + 1, mode="nearest"))


def _curves(stored: StoredEmulator, own: slice) -> dict[str, Floats]:
    """By column, with the keys of `curves.curves`."""
    questioner, enough, columns = stored.questioner, _enough(stored, own), []
    ends = [Quantile(p) for p in (LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)]
    for column in range(own.start, own.stop):
        block = stored.emulator.block_of(column)
        values = block.expanded(
            questioner.draws(block).best, np.flatnonzero(block.columns == column)
        )
        grid = _Curves(
            *(end.of_draws(values, stored.emulator.cloud.weights).item() for end in ends)
        )
        answer = questioner.functional(grid, slice(column, column + 1), enough)
        (cdf, mass), (cdf_error, mass_error) = (
            np.split(each, [CDF_POINTS]) for each in (answer.value, stored.error_of(answer))
        )
        edges = grid.x[::_STEPS_A_BIN]
        width = edges[1] - edges[0] or np.nan
        columns.append(
            {
                "x": grid.x,
                "cdf": np.maximum.accumulate(cdf.clip(0, 1)),
                "cdf_std_error": cdf_error,
                "edges": edges,
                "pdf": np.maximum(mass, 0) / width,
                "pdf_std_error": mass_error / width,
            }
        )
    return {key: np.array([each[key] for each in columns]) for key in columns[0]}
