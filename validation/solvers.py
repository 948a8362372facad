"""Cheap stand-ins for engineers' solvers.

Each knows its `exact` mean, and the root-mean-square `tolerance` that it is run at.
"""

import itertools

import numpy as np
from scipy import integrate
from scipy.special import ndtr


def normal_mean(function, dimension, nodes=40):
    """By a tensor Gauss-Hermite rule."""
    return _tensor_mean(function, dimension, *np.polynomial.hermite_e.hermegauss(nodes))


def uniform_mean(function, dimension, nodes=24):
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return _tensor_mean(function, dimension, (points + 1) / 2, weights)


def _tensor_mean(function, dimension, points, weights):
    index = np.array(list(itertools.product(range(len(points)), repeat=dimension)))
    return float((weights / weights.sum())[index].prod(axis=1) @ function(points[index]))


def scatter(x, level):
    """Between -1 and 1, and unrelated for any two inputs or levels, as after remeshing."""
    return 2 * (1e5 * (level + 1.37) * (x[:, 0] + 0.7 * x[:, 1]) % 1) - 1


class Solver:
    inputs, growth, size = "normal", 8.0, 4

    def dimension(self, level):
        return self.size

    def cost(self, level):
        return self.growth**level


class Bracket(Solver):
    """A smooth 3-D solve of second order."""

    exact, tolerance = float(np.exp(0.5 * (0.1**2 + 0.15**2 + 0.06**2))), 2e-4

    def smooth(self, x):
        return np.exp(0.1 * x[:, 0] - 0.15 * x[:, 1] + 0.06 * x[:, 2]) * (1 + 0.05 * x[:, 3])

    def evaluate(self, level, x):
        h2 = 4.0**-level
        return self.smooth(x) * (1 - h2 * (0.12 + 0.02 * x[:, 2]) + 0.03 * h2 * h2)


class Gentle(Bracket):
    """First order, on meshes refined by 1.3 a level."""

    growth, tolerance = 1.3**3, 4e-3

    def evaluate(self, level, x):
        h = 1.3**-level
        return self.smooth(x) * (1 - h * (0.05 + 0.01 * x[:, 2]) + 0.02 * h * h)


class Corner(Bracket):
    """A re-entrant corner: a small term of order 2/3 hides behind a large one of order 2."""

    growth, tolerance = 4.0, 1e-3

    def evaluate(self, level, x):
        h = 2.0**-level
        return self.smooth(x) * (1 - 0.3 * h * h - 0.02 * h ** (2 / 3))


class Snap(Solver):
    """A smooth response with a jump on 1% of the inputs. Coarse meshes jump less often."""

    growth, tolerance = 4.0, 4e-3
    exact = float(np.exp(0.02) + 3 * ndtr(-2.33))

    def evaluate(self, level, x):
        h2 = 4.0**-level
        snaps = 0.6 * x[:, 1] + 0.8 * x[:, 2] > 2.33 + 1.5 * h2
        return np.exp(0.2 * x[:, 0]) * (1 - 0.1 * h2) + 3.0 * snaps


class Stiff(Solver):
    """Explicit Euler steps, of which the coarse ones are unstable for the largest decay rates."""

    growth, size, tolerance = 2.0, 2, 2e-3
    exact = normal_mean(lambda x: np.exp(-2 * np.exp(0.5 * x[:, 0])), 1, 80)

    def evaluate(self, level, x):
        steps = 4 << level
        return (1 - 2 * np.exp(0.5 * x[:, 0]) / steps) ** steps * (1 + 0.1 * x[:, 1])


class Plate(Solver):
    """Deflection as load L^4 / (E t^3), of second order on meshes refined by 1.5."""

    growth, size, tolerance = 1.5**3, 6, 5e-4
    slopes = np.array([0.15, 0.04, -0.05, -0.12, 0.01, 0.02])
    exact = float(np.exp(slopes @ slopes / 2))

    def evaluate(self, level, x):
        h = 1.5**-level
        error = h**2 * (0.2 - 0.03 * x[:, 4]) - 0.06 * h**3
        return np.exp(x @ self.slopes) * (1 - error)


class QuadraticElements(Bracket):
    """Fourth order, with a term of fifth."""

    tolerance = 2e-5

    def evaluate(self, level, x):
        h = 2.0**-level
        return self.smooth(x) * (1 + h**4 * (0.08 + 0.02 * x[:, 0]) + 0.05 * h**5)


class Remeshed(Bracket):
    """Each input and level has a mesh of its own, and no two levels the same error constant."""

    tolerance = 5e-4

    def evaluate(self, level, x):
        constant = 0.1 * (1 + 0.3 * np.sin(2.4 * level**2 + 1))
        return self.smooth(x) * (1 - 4.0**-level * (constant + 0.03 * scatter(x, level)))


class Rounded(Bracket):
    """A solver that prints three decimals."""

    tolerance = 3e-4

    def evaluate(self, level, x):
        return np.round(super().evaluate(level, x), 3)


class AdaptiveSteps(Solver):
    """Euler steps whose number follows the decay rate, so that the error is a sawtooth in it."""

    inputs, growth, size, tolerance = "uniform", 2.0, 2, 1e-4
    exact = float((np.exp(-0.5) - np.exp(-2.5)) / 2 * 1.25)

    def evaluate(self, level, x):
        rate = 0.5 + 2 * x[:, 0]
        steps = np.ceil(3 * rate * 2**level)
        return (1 - rate / steps) ** steps * (1 + 0.5 * x[:, 1])


class Contact(Solver):
    """A force that sets in once a gap closes; coarse meshes close it late."""

    tolerance = 3e-4
    exact = float(1 + 0.5 * (np.exp(-0.045) / np.sqrt(2 * np.pi) - 0.3 * ndtr(-0.3)))

    def evaluate(self, level, x):
        h2 = 4.0**-level
        closing = 0.8 * x[:, 0] - 0.6 * x[:, 1] - 0.3 - 0.25 * h2
        return 1 + 0.05 * x[:, 2] + 0.5 * np.maximum(closing, 0) * (1 + 0.1 * x[:, 3] - 0.1 * h2)


def _amplification(x, h2=0.0):
    tuning = (0.8 + 0.4 * x[:, 0]) / (1 + 0.08 * h2)
    return 1 / np.hypot(1 - tuning**2, 2 * (0.04 + 0.03 * x[:, 1]) * tuning)


class Resonance(Solver):
    """A lightly damped mode inside the band of excitation; coarse meshes are too stiff."""

    inputs, growth, size, tolerance = "uniform", 4.0, 2, 2e-3
    exact = uniform_mean(_amplification, 2, 120)

    def evaluate(self, level, x):
        return _amplification(x, 4.0**-level)


class FortyInputs(Solver):
    """Forty inputs, in no order of importance."""

    size, tolerance = 40, 5e-4
    slopes = 0.12 / (1 + np.arange(40) * 17 % 40) ** 0.7 * (-1.0) ** np.arange(40)
    exact = float(np.exp(slopes @ slopes / 2))

    def evaluate(self, level, x):
        h2 = 4.0**-level
        return np.exp(x @ self.slopes) * (1 - h2 * (0.1 + 0.02 * x[:, 23]) + 0.02 * h2**1.5)


def _tapered_rod(x, along, weights):
    stiffness = np.exp(0.1 * x[:, :1] + 0.3 * x[:, 1:2] * np.cos(3 * along)) * (1.2 - along)
    return ((1 + 0.2 * x[:, 2:3]) * (1 - along) + 0.3) / stiffness @ weights


class Rod(Solver):
    """The end of a tapered rod, by linear elements with one Gauss point, whose sum this is."""

    growth, size, tolerance = 4.0, 3, 2e-4
    _along, _weights = np.polynomial.legendre.leggauss(60)

    @property
    def exact(self):
        return normal_mean(
            lambda x: _tapered_rod(x, (self._along + 1) / 2, self._weights / 2), 3, 12
        )

    def evaluate(self, level, x):
        cells = 2 << level
        return _tapered_rod(x, (np.arange(cells) + 0.5) / cells, np.full(cells, 1 / cells))


def _pole(x):
    return -(0.2 + 0.3 * x[:, 0]) + 1j * (4 + 2 * x[:, 1])


class Oscillator(Solver):
    """A damped oscillator by Heun's steps."""

    inputs, growth, size, tolerance = "uniform", 2.0, 3, 1e-4
    exact = uniform_mean(lambda x: np.exp(_pole(x)).real, 2)

    def evaluate(self, level, x):
        step = _pole(x) / (steps := 8 << level)
        return ((1 + step + step**2 / 2) ** steps).real * (0.8 + 0.4 * x[:, 2])


class SlowOrder(Bracket):
    """A bias of order 0.2."""

    growth, tolerance = 1.5, 1e-2

    def evaluate(self, level, x):
        return self.smooth(x) * (1 - 2.0 ** (-0.2 * level) * (0.1 + 0.02 * x[:, 2]))


class ThirdMode(Solver):
    """A bar's third frequency, with consistent masses, on meshes refined by about 1.5."""

    growth, size, tolerance = 1.5**3, 3, 2e-3
    exact = float(3 * np.pi * np.exp((0.04**2 + 0.015**2 + 0.02**2) / 2))

    def evaluate(self, level, x):
        cells = round(6 * 1.5**level)
        cosine = np.cos(3 * np.pi / cells)
        speed = np.exp(0.04 * x[:, 0] - 0.015 * x[:, 1] - 0.02 * x[:, 2])
        return speed * cells * np.sqrt(6 * (1 - cosine) / (2 + cosine))


class Crack(Bracket):
    """A singular term of first order against a regular one, on meshes refined by sqrt(2)."""

    growth, tolerance = 2**1.5, 1e-3

    def evaluate(self, level, x):
        h = 2 ** (-level / 2)
        return self.smooth(x) * (1 - h * (0.06 + 0.01 * x[:, 1]) + 0.1 * h * h)


class Slight(Bracket):
    """Meshes refined by only 1.1 a level, whose first corrections hardly fall."""

    growth, tolerance = 1.1**3, 4e-3

    def evaluate(self, level, x):
        h = 1.1**-level
        return self.smooth(x) * (1 - h * (0.05 + 0.01 * x[:, 2]) + 0.02 * h * h)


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


def _quench_rate(x):
    return 2.2 * np.exp(0.35 * x[:, 0] + 0.25 * x[:, 1])


class UnstableLevels(Solver):
    """Third-order Runge-Kutta. Each of the first levels is unstable, for ever fewer inputs."""

    growth, size, tolerance = 2.0, 3, 1e-3
    exact = normal_mean(lambda x: np.exp(-_quench_rate(x)), 2)

    def evaluate(self, level, x):
        z = _quench_rate(x) / (steps := 1 << level)
        return (1 - z + z**2 / 2 - z**3 / 6) ** steps * (1 + 0.1 * x[:, 2])
