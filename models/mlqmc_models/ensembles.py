"""Three test problems with unlike models of the same inputs, whose covariances are known.

Level 0 is the cheapest model, and the last level is the reference.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks

# Gauss-Legendre nodes on each axis: enough to integrate these models' products to rounding.
_NODES = 32


class _Ensemble(ABC):
    inputs = "uniform"
    costs: tuple[float, ...]
    size: int

    @property
    def max_level(self) -> int:
        return len(self.costs) - 1

    def dimension(self, level: int) -> int:
        return self.size

    def cost(self, level: int) -> float:
        return self.costs[level]

    def evaluate(self, level: int, x: Floats) -> Floats:
        return self._of(checks.existing_level(level, self.max_level), checks.batch(x, self.size))

    @abstractmethod
    def _of(self, level: int, x: Floats) -> Floats: ...

    def covariance(self) -> Floats:
        """Of the levels, by quadrature."""
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        grid = np.indices((_NODES,) * self.size).reshape(self.size, -1).T
        values = [self._of(level, (nodes[grid] + 1) / 2) for level in range(len(self.costs))]
        return np.asarray(np.cov(values, aweights=weights[grid].prod(axis=1), ddof=0))


class Polynomial(_Ensemble):
    """x, x^2, ..., x^5 for a uniform x, each ten times as dear as the one before."""

    results_version = 1
    costs, size, exact = (1e-4, 1e-3, 1e-2, 0.1, 1.0), 1, 1 / 6

    def _of(self, level: int, x: Floats) -> Floats:
        return np.asarray(x[:, 0] ** (level + 1))


class Tunable(_Ensemble):
    """Gorodetsky, Geraci, Eldred and Jakeman's sqrt(2p + 1) (cos t x^p + sin t y^p)."""

    results_version = 1
    costs, size, exact = (0.01, 0.1, 1.0), 2, 0.0

    def _of(self, level: int, x: Floats) -> Floats:
        power, angle = ((1, math.pi / 6), (3, 1.0), (5, math.pi / 2))[level]
        terms = (2 * x - 1) ** power @ [math.cos(angle), math.sin(angle)]
        return np.asarray(math.sqrt(2 * power + 1) * terms)


class Ishigami(_Ensemble):
    """Qian, Peherstorfer, O'Malley, Vesselinov and Willcox's variants of the Ishigami function."""

    results_version = 1
    costs, size, exact = (0.001, 0.05, 1.0), 3, 2.5

    def _of(self, level: int, x: Floats) -> Floats:
        a, b, power = ((3, 0.9, 2), (4.75, 0.1, 4), (5, 0.1, 4))[level]
        z = math.pi * (2 * x - 1)
        return np.asarray(np.sin(z[:, 0]) * (1 + b * z[:, 2] ** power) + a * np.sin(z[:, 1]) ** 2)
