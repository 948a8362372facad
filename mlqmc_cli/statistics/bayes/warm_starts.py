"""Warm starts that keep a fit a pure function of its samples.

The kernel for n points always starts from the kernel for the size below, whether or not a run
stopped there. A resumed run therefore finds the same kernels as an uninterrupted one.
"""

from collections.abc import Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.bayes.design import Design
from mlqmc_cli.statistics.bayes.likelihood import EPSILON, Kernel, fit, screened

FEWEST_POINTS, MOST_POINTS = 2**4, 2**22
EVERY_DOUBLING = tuple(
    1 << bits for bits in range(FEWEST_POINTS.bit_length() - 1, MOST_POINTS.bit_length())
)

# Large sizes start near their optimum, and get fewer of their costly evaluations.
_FEWEST_EVALUATIONS, _MOST_EVALUATIONS = 6, 25
_WORK_A_RUNG = 2**23
_FEWEST_TO_SCREEN = 64
_TRANSFORM_AS_COORDINATES = 12


class FitSchedule:
    def __init__(self, design: Design, fit_sizes: Sequence[int] = EVERY_DOUBLING) -> None:
        self.design, self.fit_sizes = design, fit_sizes
        self._kernels = [Kernel.typical(design.dimension)]

    def kernels(self, samples: Floats) -> tuple[Kernel, Kernel]:
        """Those of the last two sizes that the samples reach. Rows of `samples` share a kernel."""
        reached = sum(size_index <= samples.shape[1] for size_index in self.fit_sizes)
        for points in self.fit_sizes[len(self._kernels) - 1 : reached]:
            self._kernels.append(self._climb(samples[:, :points]))
        return self._kernels[reached - 1], self._kernels[reached]

    def _climb(self, samples: Floats) -> Kernel:
        values, size = standardised(samples)
        if not size.any():
            return self._kernels[-1]
        points = samples.shape[1]
        work = points * (self.design.dimension + _TRANSFORM_AS_COORDINATES)
        evaluations = min(max(_WORK_A_RUNG // work, _FEWEST_EVALUATIONS), _MOST_EVALUATIONS)
        # No frequency is known to be smaller than the rounding of the samples.
        power = self.design.spectrum(values[size > 0]) ** 2 + points * EPSILON**2
        best = fit(self.design, self._kernels[-1], power, evaluations)
        if points >= _FEWEST_TO_SCREEN and (other := screened(self.design, best[1], power)):
            best = min(best, fit(self.design, other, power, evaluations), key=lambda pair: pair[0])
        return best[1]


def standardised(samples: Floats) -> tuple[Floats, Floats]:
    """Each row's deviations from its mean over the largest of them, and that largest.

    A failed sample counts as the mean, as it does in the estimate. The gap shows as noise.
    """
    failed = np.isnan(samples)
    first = np.take_along_axis(samples, failed.argmin(axis=1)[:, None], axis=1)
    values = np.where(failed, 0.0, samples - first)  # exactly 0 for a constant row
    values -= values.sum(axis=1, keepdims=True) / np.maximum((~failed).sum(axis=1)[:, None], 1)
    values[failed] = 0.0
    size = np.abs(values).max(axis=1)
    return values / np.where(size > 0, size, 1)[:, None], size
