"""A sharp test of the telescoping sum, for models that couple their own levels.

A pair's coarse values have the mean that the sum of the levels below estimates. Giles' check
compares means as if they came from iid points. Here they have the accuracy of the rule, and the
fits on the levels below take most of the coarse values' variance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.control_variates import points_to_fit
from mlqmc_cli.statistics.folds import quantity_of
from mlqmc_cli.statistics.goal import ratio, student_over_normal
from mlqmc_cli.statistics.guards import Guarded, guard
from mlqmc_cli.statistics.hidden import hidden_variances
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.quantity import Quantity
from mlqmc_cli.statistics.weights import level_weights

# In guarded standard errors. A sound model must pass on every level of every run.
_DEVIATIONS = 5.0
# A few replications leave an error uncertain. Student's correction for that is taken this far out,
# and not at the limit itself, since the guards allow for some of it.
_STUDENT_AT = 3.0
# A rule's variance is taken to fall no faster than this with its points, which is the safe side.
_STEEPEST = 2.0
# Models may solve in single precision, and round fine and coarse values differently.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Gap:
    """By column: the mean of a level's coarse values, less the sum of the levels below."""

    size: Floats
    limit: Floats  # what chance could explain; NaN if that is unknown

    @property
    def over_limit(self) -> Floats:
        return np.nan_to_num(ratio(np.abs(self.size), self.limit))


def gaps(statistics: RunStatistics, columns: Ints) -> Iterator[Gap]:
    """For each level after the coarsest. `columns` are outputs of the model itself."""
    levels = statistics.levels
    hidden = hidden_variances(statistics)
    guarded = (guard(lv, hidden[lv.group], _STEEPEST, None) for lv in statistics.levels)
    variances = np.array([_with_student(each) for each in guarded])
    deviations = np.sqrt(_DEVIATIONS**2 + 2 * np.log(len(columns)))  # the largest of so many
    for number, level in enumerate(levels[1:], 1):
        below = levels[:number]
        # Skipped samples leave two groups with different means of the level that they share.
        if any(each.count < each.samples for each in (*below, level)):
            return
        total = np.sum([each.term.mean[columns] for each in below], axis=0)
        of_total = (level_weights(below) ** 2 * variances[:number]).sum(axis=0)[columns]
        mean, variance = _coarse_mean(below, level, columns)
        limit = deviations * np.sqrt(variance + of_total) + _ROUNDING * np.abs(total)
        yield Gap(mean - total, limit)


def _coarse_mean(
    below: Sequence[LevelStatistics], level: LevelStatistics, columns: Ints
) -> tuple[Floats, Floats]:
    """With its error variance: from the moments, or with the fits if that is surer."""
    assert level.coarse is not None
    # The moments give no rule's error for the coarse values, but those of fine and correction do.
    as_fine = below[-1].fine
    of_fine = _error_variance(
        level, level.fine, as_fine.variance - level.coarse.variance, as_fine.squared_jump
    )
    of_correction = _error_variance(level, level.correction, 0.0, 0.0)
    mean = level.coarse.mean[columns]
    variance = ((np.sqrt(of_fine) + np.sqrt(of_correction)) ** 2)[columns]
    if (fitted := _less_fits(below, level, columns)) is None:
        return mean, variance
    left = [each.correction if np.any(each.slope) else each.term for each in below]
    lacking = sum(each.variance[columns] for each in left) - fitted.correction.variance
    spike = np.max([each.squared_jump for each in left], axis=0)[columns]
    with_fits = _error_variance(fitted, fitted.correction, lacking, spike)
    is_surer = with_fits < variance
    return np.where(is_surer, fitted.correction.mean, mean), np.where(is_surer, with_fits, variance)


def _error_variance(
    level: LevelStatistics, quantity: Quantity, lacking: Floats | float, spike: Floats | float
) -> Floats:
    """Few samples may be `lacking` variance, or a squared `spike`, that other levels have met."""
    hidden = np.maximum(lacking, 0) + spike / level.count
    return _with_student(guard(replace(level, controlled=quantity), hidden, _STEEPEST, None))


def _with_student(guarded: Guarded) -> Floats:
    factor = student_over_normal(_STUDENT_AT, np.maximum(guarded.degrees_of_freedom, 2))
    return np.asarray(guarded.error_variance * factor**2)


def _less_fits(
    below: Sequence[LevelStatistics], level: LevelStatistics, columns: Ints
) -> LevelStatistics | None:
    """The first coarse values, less the control variates of the levels below."""
    controls = [each.control for each in below if each.control]
    points = points_to_fit(level)
    span = SampleRange(level.group, 0, int(points * level.replications))
    if not controls or level.coordinates is None or span.size < tuning.FEWEST_OF_DEAREST:
        return None
    parts = []
    for chunk in level.chunks():
        parts.append(chunk.values[-1][: span.stop - chunk.span.start, columns])
        if chunk.span.stop >= span.stop:
            break
    coordinates = level.coordinates(span)
    values = np.vstack(parts) - sum(control(coordinates)[:, columns] for control in controls)
    left = quantity_of(level, points, lambda: iter([Chunk(span, values=(values,))]))
    return replace(level, points=points, count=span.size, correction=left)
