"""Weights on the levels, for corrections that are largely proportional to the output.

The levels below a correction estimate the mean of its coarse member, which is thus a control
variate. A slope b on it multiplies those levels by 1 + b: b = 0 is the plain sum. As with the
fits, each fold of the samples takes its slope from the others.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.control_variates import gains, quantity_of
from mlqmc_cli.statistics.folds import folds_of
from mlqmc_cli.statistics.levels import LevelStatistics, Quantity

_FOLDS = 8
# Below this, the coarse level is mostly noise or spikes. It is then dropped, which is safer.
_LEAST_SLOPE = -0.5


class Weights:
    """Remembers each level's last result, since most levels stay the same from round to round."""

    def __init__(self, steepest: float) -> None:
        self._steepest = steepest
        self._known: dict[Group, tuple[object, tuple[Quantity, Floats]]] = {}

    def applied(self, levels: Sequence[LevelStatistics]) -> Iterator[LevelStatistics]:
        """`levels` are a telescoping sum."""
        below, is_whole = np.zeros_like(levels[0].term.mean), True
        for level in levels:
            # Skipped samples leave two groups with different means of the level that they share.
            is_whole &= level.count == level.samples and not level.widened
            weighted = self._weighted(level, below) if is_whole and _is_promising(level) else level
            below = below + weighted.term.mean
            yield weighted

    def _weighted(self, level: LevelStatistics, below: Floats) -> LevelStatistics:
        assert level.coarse is not None
        key = (level.samples, level.correction.mean.tobytes(), level.coarse.mean.tobytes())
        if self._known.get(level.group, (None,))[0] != key:
            self._known[level.group] = key, _less_coarse(level)
        left, slope = self._known[level.group][1]
        left = left.affine(np.ones_like(slope), slope * (below - level.coarse.mean))
        better = gains(level, left, self._steepest) & (slope > _LEAST_SLOPE)
        if not better.any():
            return level
        return replace(level, controlled=left.where(better, level.term), slope=better * slope)


def _is_promising(level: LevelStatistics) -> bool:
    """From the moments alone, since the rest reads every sample twice."""
    if level.coarse is None or level.count < tuning.FEWEST_OF_DEAREST:
        return False
    own, coarse = level.correction.variance, level.coarse.variance
    covariance = (level.fine.variance - coarse - own) / 2
    left = own - covariance * np.divide(covariance, coarse, np.zeros_like(own), where=coarse > 0)
    return bool((left < tuning.WORTHWHILE_FIT * level.term.variance).any())


def _less_coarse(level: LevelStatistics) -> tuple[Quantity, Floats]:
    """The correction less a multiple of the coarse member's deviation, and the mean multiple."""
    assert level.coarse is not None
    centre, mean = level.coarse.mean, level.correction.mean
    folds = min(_FOLDS, level.count, level.count if level.iid else level.replications)

    def parts() -> Iterator[tuple[Chunk, Ints, Floats, Floats]]:
        for chunk in level.chunks():
            fold = folds_of(np.arange(chunk.span.start, chunk.span.stop), level.replications, folds)
            yield chunk, fold, chunk.values[-1] - centre, chunk.values[0] - chunk.values[-1] - mean

    sums = np.zeros((5, folds, len(mean)))
    for _, fold, x, y in parts():
        in_fold = (fold == np.arange(folds)[:, None]).astype(float)
        sums += [in_fold @ each for each in (np.ones_like(x), x, y, x * x, x * y)]
    count, x, y, xx, xy = sums.sum(axis=1, keepdims=True) - sums
    spread = xx - x * x / count
    slopes = np.divide(xy - x * y / count, spread, np.zeros_like(x), where=spread > 1e-12 * xx)

    def residuals() -> Iterator[Chunk]:
        for chunk, fold, x, y in parts():
            yield Chunk(chunk.span, values=(mean + y - slopes[fold] * x,))

    slope = (sums[0] * slopes).sum(axis=0) / level.count
    return quantity_of(level, level.points, residuals, terms=1), slope


def level_weights(levels: Sequence[LevelStatistics]) -> Floats:
    """(level, column): how the sum changes with each level's term."""
    ones = np.ones_like(levels[0].term.mean)
    factors = [ones, *(ones + level.slope for level in levels[:0:-1])]
    return np.cumprod(factors, axis=0)[::-1]
