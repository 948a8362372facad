"""Cross-fitting: each fold of a group's samples is corrected by a fit to the other folds.

A fit is then independent of the samples that it corrects, so a poor one adds noise but no bias.
Control variates, level weights and Sobol' indices all fit in this way.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.quantity import Quantity

ROWS_AT_ONCE = 2**13  # bounds the memory of a fit's values


def folds_of(numbers: Ints, replications: int, folds: int) -> Ints:
    """The fold of each sample with these numbers. A fold has whole replications."""
    return np.asarray((numbers % replications if replications > 1 else numbers) % folds)


@dataclass(frozen=True)
class Folds:
    count: int
    replications: int

    @classmethod
    def of(cls, level: LevelStatistics, most: int) -> "Folds":
        """Up to `most`, so that none is empty."""
        independent = level.count if level.iid else level.replications
        return cls(min(most, level.count, independent), level.replications)

    def members(self, span: SampleRange) -> Flags:
        """(fold, sample): whether the fold holds the sample."""
        folds = folds_of(np.arange(span.start, span.stop), self.replications, self.count)
        return np.asarray(folds == np.arange(self.count)[:, None])

    def sums_of_others(self, blocks: Iterable[tuple[SampleRange, Floats]]) -> Floats:
        """(..., fold, column): the sums of (..., sample, column) over all other folds."""
        sums = np.asarray(sum(self.members(span).astype(float) @ each for span, each in blocks))
        return np.asarray(sums.sum(axis=-2, keepdims=True) - sums)

    def held_out(self, span: SampleRange, evaluate: Callable[[int, Flags], Floats]) -> Floats:
        """(sample, ...): `evaluate(fold, its samples)` for each fold, in the samples' order."""
        members = self.members(span)
        parts = [evaluate(fold, own) for fold, own in enumerate(members)]
        values = np.empty((span.size, *parts[0].shape[1:]))
        for own, part in zip(members, parts, strict=True):
            values[own] = part
        return values


def with_fold_correlation(residual: Quantity, terms: int, samples: int) -> Quantity:
    """With its variances widened, by a factor of up to 2, for fits with so many terms.

    Each fold's samples enter the other folds' fits, so the folds' errors are correlated.
    """
    shared = min(tuning.SAMPLES_PER_TERM_FOR_DOUBLING * (terms + 1) / samples, 1)
    return residual.plus_noise(residual, np.array(shared))


def quantity_of(
    level: LevelStatistics, points: float, chunks: Callable[[], Iterator[Chunk]]
) -> Quantity:
    """The statistics of other values at a level's first `points`."""
    return level.of_chunks(level.group, points, level.replications, level.iid, chunks).fine


def less_fit(
    level: LevelStatistics, fitted: Callable[[SampleRange, Floats], Floats], terms: int
) -> Quantity:
    """A level's correction less a cross-fit, which is given some samples' coarse values."""

    def residuals() -> Iterator[Chunk]:
        for span, correction, coarse in blocks_of(level, level.samples):
            yield Chunk(span, values=(correction - fitted(span, coarse),))

    return with_fold_correlation(quantity_of(level, level.points, residuals), terms, level.count)


def blocks_of(level: LevelStatistics, count: int) -> Iterator[tuple[SampleRange, Floats, Floats]]:
    """The first `count` samples in blocks: their numbers, corrections and coarse values."""
    for chunk in level.chunks():
        first, members = chunk.span.start, chunk.values
        for start in range(0, min(chunk.span.stop, count) - first, ROWS_AT_ONCE):
            rows = slice(start, min(start + ROWS_AT_ONCE, count - first))
            fine, coarse = members[0][rows], members[-1][rows]
            span = SampleRange(level.group, first + start, first + start + len(fine))
            yield span, fine - coarse if len(members) > 1 else fine, coarse
        if chunk.span.stop >= count:
            return
