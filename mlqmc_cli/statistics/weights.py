"""Weights on the levels, for corrections that are largely proportional to the output.

The levels below a correction estimate the mean of its coarse member, which is thus a control
variate. A slope b on it multiplies those levels by 1 + b: b = 0 is the plain sum. The slope
is cross-fitted (folds.py).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.control_variates import gains
from mlqmc_cli.statistics.folds import Folds, blocks_of, less_fit
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.quantity import Quantity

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
    centre, folds = level.coarse.mean, Folds.of(level, _FOLDS)

    def products() -> Iterator[tuple[SampleRange, Floats]]:
        for span, correction, coarse in blocks_of(level, level.samples):
            x, y = coarse - centre, correction - level.correction.mean
            yield span, np.array([np.ones_like(x), x, y, x * x, x * y])

    count, x, y, xx, xy = folds.sums_of_others(products())
    spread = xx - x * x / count
    slopes = np.divide(xy - x * y / count, spread, np.zeros_like(x), where=spread > 1e-12 * xx)

    def fitted(span: SampleRange, coarse: Floats) -> Floats:
        return folds.held_out(span, lambda fold, own: slopes[fold] * (coarse[own] - centre))

    mean_slope = ((level.count - count) * slopes).sum(axis=0) / level.count
    return less_fit(level, fitted, terms=1), mean_slope


def level_weights(levels: Sequence[LevelStatistics]) -> Floats:
    """(level, column): how the sum changes with each level's term."""
    ones = np.ones_like(levels[0].term.mean)
    factors = [ones, *(ones + level.slope for level in levels[:0:-1])]
    return np.cumprod(factors, axis=0)[::-1]
