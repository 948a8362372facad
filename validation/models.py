"""Models with known answers that set traps for an adaptive method."""

import math

import numpy as np
from mlqmc_models.brownian import brownian_bridge
from scipy import integrate, stats


class Doubling:
    inputs = "normal"

    def cost(self, level):
        return 2.0**level


class SignChange(Doubling):
    """The bias h - 6 h^2 crosses zero after level 2, and peaks where the corrections vanish."""

    exact = float(np.exp(0.125))

    def dimension(self, level):
        return 3

    def evaluate(self, level, x):
        h = 2.0**-level
        return np.exp(0.4 * x[:, 0] + 0.3 * x[:, 1]) + h - 6 * h * h + 0.3 * h * x[:, 2]


class Survival(Doubling):
    """The chance that a Brownian path stays below 1: a jump, and a bias of half order."""

    exact = 2 * stats.norm.cdf(1) - 1

    def dimension(self, level):
        return 4 << level

    def evaluate(self, level, x):
        return brownian_bridge(x, 1.0).max(axis=1) < 1


class RareExceedance(Doubling):
    """A 2% event of a quantity that has a second-order error."""

    exact = stats.norm.sf(2.05)

    def dimension(self, level):
        return 5

    def evaluate(self, level, x):
        return x[:, :4].sum(axis=1) / 2 + 4.0**-level * (0.3 + 0.5 * x[:, 4]) > 2.05


class BarrierCall(Doubling):
    """A down-and-out call (spot and strike 100, barrier 85), monitored on 8 * 2^level dates."""

    rate, volatility, barrier = 0.05, 0.2, 85.0

    @property
    def exact(self):
        def call(spot):
            upper = (math.log(spot / 100) + self.rate) / self.volatility + self.volatility / 2
            strike = 100 * math.exp(-self.rate)
            return spot * stats.norm.cdf(upper) - strike * stats.norm.cdf(upper - self.volatility)

        reflection = (self.barrier / 100) ** (2 * self.rate / self.volatility**2 - 1)
        return call(100) - reflection * call(self.barrier**2 / 100)

    def dimension(self, level):
        return 8 << level

    def evaluate(self, level, x):
        drift = (self.rate - self.volatility**2 / 2) * np.linspace(0, 1, x.shape[1] + 1)
        logs = drift + self.volatility * brownian_bridge(x, 1.0)
        alive = logs.min(axis=1) > math.log(self.barrier / 100)
        return math.exp(-self.rate) * alive * 100 * np.maximum(np.expm1(logs[:, -1]), 0)


class ExitTime(Doubling):
    """The time until a Brownian path is first seen above 1, or 1 if it never is."""

    exact = integrate.quad(lambda t: 2 * stats.norm.cdf(t**-0.5) - 1, 0, 1)[0]

    def dimension(self, level):
        return 4 << level

    def evaluate(self, level, x):
        above = brownian_bridge(x, 1.0) > 1
        return np.where(above.any(axis=1), above.argmax(axis=1) / x.shape[1], 1.0)


class MeanReversion(Doubling):
    """E[X(1)^2] for dX = -2 X dt + dW by Euler steps on plain increments, with no bridge."""

    exact = math.exp(-4) + (1 - math.exp(-4)) / 4

    def dimension(self, level):
        return 4 << level

    def restrict(self, level, x):
        return (x[:, ::2] + x[:, 1::2]) / math.sqrt(2)

    def evaluate(self, level, x):
        steps = x.shape[1]
        damping = (1 - 2 / steps) ** np.arange(steps, -1, -1)
        return (damping[0] + x @ damping[1:] / math.sqrt(steps)) ** 2


class Logistic(Doubling):
    """Logistic growth with a random rate and start, by Heun's second-order method."""

    inputs = "uniform"
    exact = integrate.dblquad(
        lambda u, v: 1 / (1 + (1 / (0.05 + 0.2 * v) - 1) * math.exp(-1 - 4 * u)), 0, 1, 0, 1
    )[0]

    def dimension(self, level):
        return 2

    def evaluate(self, level, x):
        steps = 2 << level
        rate, size = (1 + 4 * x[:, 0]) / steps, 0.05 + 0.2 * x[:, 1]
        for _ in range(steps):
            first = rate * size * (1 - size)
            size = size + (first + rate * (size + first) * (1 - size - first)) / 2
        return size


class NestedRisk(Doubling):
    """E[max(E[Y | X], 0)] with 2^level inner samples."""

    exact = 1 / math.sqrt(2 * math.pi)

    def dimension(self, level):
        return 1 + 2**level

    def evaluate(self, level, x):
        return np.maximum(x[:, 0] + x[:, 1:].mean(axis=1), 0)


class HeavyAlternating(Doubling):
    """A heavy lognormal output whose bias changes sign on every level."""

    exact = math.exp(0.625)

    def dimension(self, level):
        return 3

    def evaluate(self, level, x):
        return np.exp(x[:, 0] + 0.5 * x[:, 1]) * (1 + (-0.4) ** level * (0.2 + 0.2 * x[:, 2]))


class LateOnset(Doubling):
    """Corrections that grow for three levels before they fall."""

    exact = 1.0

    def dimension(self, level):
        return 4

    def evaluate(self, level, x):
        unresolved = 1 / (1 + 4.0 ** (level - 2.5))
        return x[:, 0] ** 2 + x[:, 1] * x[:, 2] + unresolved * (0.5 + 0.4 * x[:, 3])


class PipeFailure(Doubling):
    """The chance that a decaying wall thickness, by Euler steps, ends below a random limit."""

    inputs = "uniform"
    exact = integrate.quad(
        lambda u: np.clip((0.5 - math.exp(-2 * u)) / 0.4, 0, 1), 0, 1, points=[0.3466]
    )[0]

    def dimension(self, level):
        return 2

    def evaluate(self, level, x):
        steps = 4 << level
        return (1 - 2 * x[:, 0] / steps) ** steps < 0.1 + 0.4 * x[:, 1]


class TruncatedSeries(Doubling):
    """exp(sum_j x_j / (2 j)), cut off after 2^(level + 1) terms."""

    exact = math.exp(math.pi**2 / 48)

    def dimension(self, level):
        return 2 << level

    def evaluate(self, level, x):
        return np.exp(x @ (0.5 / np.arange(1, x.shape[1] + 1)))
