"""Whether the samples that failed lie anywhere in particular among the inputs."""

import numpy as np

from mlqmc_cli.arrays import Ints
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.statistics.levels import LevelStatistics

_SAMPLES_READ = 2**13
_DEGREE = 3
# The chance that scattered failures pass for a region, in one look. A run takes about ten.
_FALSE_ALARM = 1e-4


def failures_in_a_region(level: LevelStatistics) -> Ints:
    """The numbers of a term's first failed samples; none if they may be scattered at random.

    This is Neyman's smooth test. Over m scattered points, sqrt(m) times the mean of an orthonormal
    polynomial of a uniform coordinate is standard normal. Each coordinate is tested, and all
    at once.
    """
    numbers = np.zeros(0, int)
    if level.count == level.samples or level.coordinates is None:
        return numbers
    for chunk in level.chunks():
        failed = chunk.span.start + np.flatnonzero(np.isnan(chunk.values[0][:, 0]))
        numbers = np.append(numbers, failed[failed < _SAMPLES_READ])
        if chunk.span.stop >= _SAMPLES_READ:
            break
    if not len(numbers):
        return numbers
    from scipy.special import chdtrc

    uniform = level.coordinates(SampleRange(level.group, 0, numbers[-1] + 1)).uniform[:, numbers]
    means = np.polynomial.legendre.legvander(2 * uniform - 1, _DEGREE).mean(axis=1)[:, 1:]
    squares = len(numbers) * means**2 @ (2 * np.arange(1, _DEGREE + 1) + 1)
    of_one = len(squares) * chdtrc(_DEGREE, squares.max())
    of_all = chdtrc(_DEGREE * len(squares), squares.sum())
    return numbers if min(of_one, of_all) < _FALSE_ALARM else numbers[:0]
