"""Stand-ins for solvers that were set aside until the automatic estimator was finished."""

import numpy as np
from scipy import integrate
from scipy.special import ndtr

from validation.solvers import Bracket, Solver, normal_mean, scatter, uniform_mean


def _peclet(x):
    return 2 + 4 * x[:, 0] * (0.5 + x[:, 1])


class Upwind(Solver):
    """The middle of a boundary layer, by upwind differences, whose solution is a power."""

    inputs, growth, size, tolerance = "uniform", 4.0, 2, 2e-4
    exact = uniform_mean(lambda x: 1 / (1 + np.exp(_peclet(x) / 2)), 2)

    def evaluate(self, level, x):
        cells = 8 << level
        return 1 / (1 + (1 + _peclet(x) / cells) ** (cells / 2))


class PointValue(Bracket):
    """Linear elements at a point: an error of h^2 log h."""

    growth, tolerance = 4.0, 2e-4

    def evaluate(self, level, x):
        return self.smooth(x) * (1 + 4.0**-level * (0.04 + 0.05 * level + 0.01 * x[:, 3]))


def _flow(x):
    return np.sqrt(1 + x[:, 0]) * (1 + x[:, 1] * x[:, 2]) / (2 + x[:, 3] + 0.5 * x[:, 4] ** 2)


class Valve(Solver):
    """Orders 1.5 and 2, with five uniform inputs."""

    inputs, size, tolerance = "uniform", 5, 2e-4
    exact = uniform_mean(_flow, 5, 7)

    def evaluate(self, level, x):
        h = 2.0**-level
        return _flow(x) * (1 + 0.05 * h**1.5 * (1 + x[:, 0]) + 0.08 * h * h * x[:, 3])


class PeakStress(Solver):
    """The largest of three sites' stresses, which the mesh resolves unequally."""

    tolerance = 5e-4
    _means = np.array([1.0, 0.95, 0.9])

    @property
    def exact(self):
        return integrate.quad(lambda t: 1 - ndtr((t - self._means) / 0.1).prod(), 0, 2)[0]

    def evaluate(self, level, x):
        resolved = 1 - 4.0**-level * np.array([0.2, 0.08, 0.03])
        return ((self._means + 0.1 * x[:, :3]) * resolved).max(axis=1) * (1 + 0.1 * x[:, 3])


class Voxels(Solver):
    """A wall whose thickness is rounded up to whole cells."""

    inputs, size, tolerance = "uniform", 2, 1e-3
    exact = float(np.log(1.37 / 0.8) / 0.57 * 1.1)

    def evaluate(self, level, x):
        cells = 10 * 2**level
        return (1 + 0.2 * x[:, 1]) * cells / np.ceil((0.8 + 0.57 * x[:, 0]) * cells)


class LooseIterations(Bracket):
    """Second order, and an iteration that stops early by a residual which only halves."""

    tolerance = 4e-4

    def evaluate(self, level, x):
        h = 2.0**-level
        return self.smooth(x) * (1 + 0.15 * h * h - 0.004 * h * (1 + scatter(x, level)))


def _emission(x):
    return np.exp(0.2 * x[:, 0]), 1 + 0.05 * x[:, 1]


def _cooled(x):
    rate, start = _emission(x)
    return (start**-3 + 3 * rate) ** (-1 / 3)


class Cooling(Solver):
    """Radiative cooling by semi-implicit steps."""

    growth, size, tolerance = 2.0, 2, 5e-5
    exact = normal_mean(_cooled, 2, 20)

    def evaluate(self, level, x):
        (rate, temperature), steps = _emission(x), 2 << level
        for _ in range(steps):
            temperature = temperature / (1 + rate / steps * temperature**3)
        return temperature


class Truss(Solver):
    """Sixty bars of uniform stiffness, in no order of importance."""

    inputs, growth, size, tolerance = "uniform", 4.0, 60, 2e-4
    _forces = 1 / (1 + np.arange(60) * 37 % 60)
    exact = float(np.log(1.3 / 0.7) / 0.6)

    def evaluate(self, level, x):
        compliance = 1 / (0.7 + 0.6 * x) @ self._forces / self._forces.sum()
        return compliance - 0.07 * 4.0**-level * compliance**2
