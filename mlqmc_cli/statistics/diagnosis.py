"""Warnings and advice that a run's statistics give about its model."""

from collections.abc import Sequence

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.wording import number
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.constant_outputs import ConstantOutput
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.statistics.output_bias import pooled_means
from mlqmc_cli.statistics.quantity import Quantity

HIGH_KURTOSIS = 100.0
_FEWEST_FOR_VARIANCE = 16
# No discretisation is this accurate on its coarsest level, as a share of the output's spread.
_NO_CHANGE = 1e-8
# Corrections below this share of it may be an iterative solver's noise, which never falls.
_SOLVER_NOISE = 1e-4
# Both are at least this share of the output's size, for its rounding.
_ROUNDING = 1e-14
# The slowest order that is usual. Noise must rule it out before an output is said to diverge.
_SLOWEST_ORDER = 0.5
# Importance sampling would pay for a flag below this chance, in a run of so many samples.
_RARE, _MANY_SAMPLES = 0.01, 4096


def weak_coupling(statistics: RunStatistics, columns: Ints) -> list[str]:
    last = [level for level in statistics.corrections if level.count >= _FEWEST_FOR_VARIANCE][-2:]

    def pooled(variance: Floats) -> Floats:
        """Over each mesh: beside a fixed boundary, a cell can vary less than its correction."""
        variance = variance.copy()
        for name, weights in statistics.layout.weights.items():
            own = statistics.layout.columns[name]
            variance[own] = np.mean(weights * variance[own])
        return variance[columns]

    loose = [pooled(lv.correction.variance) > 1.2 * pooled(lv.fine.variance) for lv in last]
    if len(loose) == 2 and last[-1] is statistics.corrections[-1] and (loose[0] & loose[1]).any():
        label = statistics.layout.label(columns[np.argmax(loose[0] & loose[1])])
        return [
            f"Weak or broken coupling: on the finest levels the corrections of {label} "
            "vary more than the output itself, so the levels save nothing. Fine and coarse must "
            "use the same random input: take all randomness from x."
        ]
    return []


def levels_change_nothing(statistics: RunStatistics) -> list[str]:
    first, corrections = statistics.levels[0].fine, statistics.corrections
    squares = [level.correction.mean**2 + level.correction.variance for level in corrections]
    if not (squares and first.variance.any()) or np.isnan(squares).any():
        return []
    if (np.sqrt(squares) > _negligible(first, _NO_CHANGE)).any():
        return []
    return [
        f"No output changes from level {corrections[0].group[-1]} to level "
        f"{corrections[-1].level}, so the model was taken to be exact there. If it has a "
        "discretisation error, that is not in the error: check that the level reaches the solver, "
        "or raise levels.coarsest to where the meshes differ."
    ]


def _negligible(output: Quantity, share: float) -> Floats:
    """By column. An offset says nothing of accuracy, so the mean counts only for a constant."""
    scale = np.where(output.variance > 0, np.sqrt(output.variance), np.abs(output.mean))
    return np.maximum(share * scale, _ROUNDING * np.abs(output.mean))


def diverging(statistics: RunStatistics, pooled: int = 1) -> dict[str, str]:
    """A warning for each output whose last corrections do not fall. An array is judged whole."""
    corrections = statistics.corrections
    if len(corrections) < 2 * pooled:
        return {}
    means = np.array([level.term.mean for level in corrections])
    noise = np.sqrt(np.nan_to_num([level.term.error_variance for level in corrections]))
    means, noise = (each[-3:] for each in pooled_means(means, noise, pooled))
    negligible = _negligible(statistics.levels[0].fine, _SOLVER_NOISE)
    flat, slowest = 2 ** -(np.array([tuning.FLAT_RATE, _SLOWEST_ORDER]) * (len(means) - 1))
    found = {}
    for name, own in statistics.layout.columns.items():
        sizes, margins, least = (
            np.hypot.reduce(each[..., own], axis=-1, initial=0)  # whose squares may overflow
            for each in (means, 2 * noise, negligible)
        )
        is_flat = sizes[-1] > max(flat * sizes[:-1].max(), least)
        if is_flat and sizes[-1] - margins[-1] > slowest * (sizes + margins)[:-1].max():
            found[name] = (
                f"The corrections of {name} do not decay (the last are "
                f"{', '.join(number(size, 2) for size in sizes)}), so it does not converge on "
                "these levels, and its value depends on the mesh. Look for a singularity, such as "
                "a sharp corner or a point load, or use finer levels."
            )
    return found


def high_kurtosis(statistics: RunStatistics, columns: Ints) -> list[str]:
    kurtosis = np.array([level.correction.kurtosis[columns] for level in statistics.levels])
    if kurtosis.max() <= HIGH_KURTOSIS:
        return []
    row, column = np.unravel_index(np.argmax(kurtosis), kurtosis.shape)
    return [
        f"High kurtosis ({number(kurtosis.max())}) of {statistics.layout.label(columns[column])} "
        f"on level {statistics.levels[row].level}: a few rare samples carry its variance, so the "
        "error estimate is less sure. Smooth a discontinuous output if you can, or confirm the "
        "error with `mlqmc verify`."
    ]


def rare_flags(
    statistics: RunStatistics, names: Sequence[str], derived: Sequence[Derived]
) -> list[str]:
    """Advice on the outputs among `names` that the model gives as 1 for a rare event, else 0."""
    first, sources = statistics.levels[0], {each.name: each.of for each in derived}
    found = []
    for name in dict.fromkeys(sources.get(name, name) for name in names):
        own = statistics.layout.columns[name]
        mean, variance = first.fine.mean[own], first.fine.variance[own] * (1 - 1 / first.count)
        if (
            len(mean) == 1
            and 0 <= mean < _RARE
            and np.isclose(variance, mean * (1 - mean), 1e-9, 0)
        ):
            found.append(name)
    return [
        f"{name} is a flag for a rare event, which only plain sampling can count. Return the "
        'margin to failure in its place, and ask for [derived] with statistic = "below" or '
        '"exceedance". That typically takes a few thousand runs, however rare the event.'
        for name in (found if first.count >= _MANY_SAMPLES else ())
    ]


def no_variation(constants: Sequence[ConstantOutput]) -> list[str]:
    if not constants:
        return []
    level = min((each.level for each in constants), key=lambda level: level.count)
    names = ", ".join(each.name if each.is_whole else f"part of {each.name}" for each in constants)
    return [
        f"No variation was seen in {names}. With "
        f"{level.count:,} samples on level {level.level}, an event rarer than about "
        f"{number(min(3 / level.count, 1), 2)} could have been missed."
    ]
