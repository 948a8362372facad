"""Errors of a functional that its samples' scatter cannot show."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.draws import Draws
from mlqmc_cli.statistics.functionals import Influence, Linearisation

# The scatter shows a term's noise once several times the first number of samples bear on the
# statistic, and does so in full from the second on.
_SAMPLES_TO_SHOW_NOISE, _ENOUGH_SAMPLES = 3.0, 20
# A tail is fitted to this share of the samples, up to so many of them and so many values in all.
_SHARE_IN_TAIL, _MOST_IN_TAIL, _MOST_VALUES = 0.25, 256, 2**20
# Its index is raised by its standard error, about 1.2 / sqrt(samples), but by at most the second
# number. Few samples can put the index anywhere, so it is kept within the last limits.
_INDEX_ERROR, _MOST_RAISED, _INDEX_LIMITS = 1.2, 0.25, (-0.3, 0.4)
# Beyond the last of n samples, the tail is summed at these probabilities, in units of 1 / n.
_BEYOND = 4.0 ** -np.arange(5) / 2
_WEIGHTS = 1.5 * _BEYOND  # the probability of the stretch around each
# A fit may be so many times further off beyond the samples than in the last few.
_GROWTH_OF_MISFIT, _OUTERMOST = 1.0, 4


def of_few_samples(linear: Linearisation, count: int, residual: Floats) -> Floats:
    """The error variance of a term in which hardly a sample bears on the statistic.

    With k such samples, which may each be off by the residual r, it is sensitivity^2 r^2 / (1 + k).
    It fades as those samples come to show it themselves.
    """
    bearing = count * linear.share
    unshown = np.exp(-bearing / _SAMPLES_TO_SHOW_NOISE) * (bearing < _ENOUGH_SAMPLES)
    return np.asarray(unshown * (linear.sensitivity * residual) ** 2 / (1 + bearing))


class Tails:
    """An output's two tails, continued beyond its samples.

    Each is a generalised Pareto distribution: at the probability u, it lies beyond its start u0 by
    beta ((u0 / u)^xi - 1) / xi. That is fitted by probability-weighted moments (Hosking and Wallis,
    Technometrics, 1987). A tail that ends in an atom is not continued.
    """

    def __init__(self, draws: Draws, width: int) -> None:
        most = min(_MOST_IN_TAIL, _MOST_VALUES // width)
        self._count, size = draws.count, max(min(int(_SHARE_IN_TAIL * draws.count), most), 1)
        ends = np.array(draws.extremes(size + 1))  # (side, rank, column)
        excess, ranks = np.abs(ends[:, :size] - ends[:, -1:]), np.arange(size)[:, None]
        mean = excess.mean(axis=1, keepdims=True)
        weighted = ((ranks + 0.35) / size * excess).mean(axis=1, keepdims=True)
        index = 2 - mean / np.where(mean > 2 * weighted, mean - 2 * weighted, np.inf)
        index = np.clip(index + min(_INDEX_ERROR / size**0.5, _MOST_RAISED), *_INDEX_LIMITS)
        index[index == 0] = np.finfo(float).eps
        reach = mean * (1 - index) * np.expm1(index * np.log(size / _BEYOND[:, None])) / index
        self._length, self._last = excess[:, 0], ends[:, :1]
        further = np.maximum(reach - excess[:, :1], 0) * (ends[:, :1] != ends[:, :2][:, -1:])
        self._beyond = self._last + np.array([-further[0], further[1]])

    def unreached(self, influence: Influence) -> Floats:
        """(side, column): what the tails beyond the samples add to the influence's mean."""
        sides = zip(self._last, self._beyond, strict=True)
        added = [_WEIGHTS @ (influence(far) - influence(last)) for last, far in sides]
        return np.array(added) / self._count

    def trust_in(self, output: Floats, fitted: Floats) -> Floats:
        """(side, column): the share of the tails that a fit, which reaches further, accounts for.

        That is 1, less its miss in the outermost samples as a share of the tail's length.
        """
        misses = np.take_along_axis(np.abs(output - fitted), np.argsort(output, axis=0), axis=0)
        miss = np.array([misses[:_OUTERMOST].max(axis=0), misses[-_OUTERMOST:].max(axis=0)])
        length = np.where(self._length > 0, self._length, np.inf)
        return np.asarray(np.maximum(1 - _GROWTH_OF_MISFIT * miss / length, 0))
