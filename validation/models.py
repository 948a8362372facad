"""Models with known answers that set traps for an adaptive method."""

import numpy as np
from mlqmc_models.brownian import brownian_bridge
from scipy import stats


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
