"""Limit states with standard normal inputs and known probabilities. Failure is a value below 0."""

import math

import numpy as np
from scipy import integrate, stats


class Limit:
    inputs, max_level, size = "normal", 0, 2

    def dimension(self, level):
        return self.size

    def cost(self, level):
        return 1.0


class FourBranches(Limit):
    exact = 2.222795e-3

    def evaluate(self, level, x):
        along, across = x.sum(axis=1) / 2**0.5, x[:, 0] - x[:, 1]
        return np.minimum(3 + 0.1 * across**2 - np.abs(along), 7 / 2**0.5 - np.abs(across))


class HundredInputs(Limit):
    size, exact = 100, stats.norm.sf(3.5)

    def evaluate(self, level, x):
        return 3.5 - x.sum(axis=1) / 10


class OneInAMillion(Limit):
    exact = stats.norm.sf(4.7534)

    def evaluate(self, level, x):
        return 4.7534 - x.sum(axis=1) / 2**0.5


class Beam(Limit):
    """A cantilever's tip deflection against its limit, with lognormal load, stiffness and depth."""

    size, exact = 4, stats.norm.sf(3.734)
    powers = np.array([0.2, -0.05, -0.09, 0.03])

    def evaluate(self, level, x):
        return math.exp(3.734 * np.linalg.norm(self.powers)) - np.exp(x @ self.powers)


class HiddenMode(Limit):
    """A second way to fail, which the margin shows no sign of until it is near."""

    size, exact = 20, 1 - stats.norm.cdf(4.0) * stats.norm.cdf(3.7)

    def evaluate(self, level, x):
        return np.minimum(4 - x[:, :9].sum(axis=1) / 3, 30 * (3.7 + x[:, 15]))


class TwoSides(Limit):
    size, exact = 50, 2 * stats.norm.sf(3.8)

    def evaluate(self, level, x):
        return 3.8 - np.abs(x.sum(axis=1)) / 50**0.5


class Parabola(Limit):
    """It curves towards the origin, and has two likeliest points."""

    exact = integrate.quad(lambda t: stats.norm.pdf(t) * stats.norm.sf(5 - t * t / 2), -9, 9)[0]

    def evaluate(self, level, x):
        return 5 - x[:, 1] - x[:, 0] ** 2 / 2


class Sphere(Limit):
    """It fails in every direction."""

    size, exact = 5, stats.chi2.sf(25, 5)

    def evaluate(self, level, x):
        return 25 - (x**2).sum(axis=1)


class Bowl(Limit):
    """Problem RP63 of TNO's reliability challenge. It fails where most inputs are small at once."""

    size = 100
    exact = stats.norm.expect(lambda t: stats.chi2.cdf(45 + 10 * t, 99), lb=-4.5, ub=9)

    def evaluate(self, level, x):
        return 0.1 * (x[:, 1:] ** 2).sum(axis=1) - 4.5 - x[:, 0]


class Shell(Limit):
    """It fails where half of its inputs are large together."""

    size, exact = 60, stats.chi2.sf(68, 30)

    def evaluate(self, level, x):
        return 68**0.5 - np.linalg.norm(x[:, ::2], axis=1)


class BothAtOnce(Limit):
    size, exact = 6, stats.norm.sf(2.5) ** 2

    def evaluate(self, level, x):
        return np.maximum(2.5 - x[:, 0], 2.5 - x[:, 3])


class Misplaced(Limit):
    """Its coarsest level puts the probability a thousand times too low."""

    size, max_level, exact = 5, None, stats.norm.sf(3.7)

    def cost(self, level):
        return 4.0**level

    def evaluate(self, level, x):
        error = 1.5 + 0.1 * x[:, 0] + 0.2 * np.sin(2 * x[:, 4])
        return 3.7 - x[:, :4].sum(axis=1) / 2 + 4.0**-level * error


class LateMode(Misplaced):
    """Of its two ways to fail, the coarse levels get one right and all but hide the other."""

    size, exact = 2, 2 * stats.norm.sf(4)

    def evaluate(self, level, x):
        return 14 - np.maximum(10 + x[:, 0], (10 + x[:, 1]) * (1 - 0.1 * 4.0**-level))
