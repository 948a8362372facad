"""Models with known answers that set traps for an adaptive method."""

import numpy as np


class SignChange:
    """The bias h - 6 h^2 crosses zero between levels 2 and 3, and peaks where corrections vanish."""

    inputs = "normal"
    exact = float(np.exp(0.125))

    def dimension(self, level):
        return 3

    def cost(self, level):
        return 2.0**level

    def evaluate(self, level, x):
        h = 2.0**-level
        return np.exp(0.4 * x[:, 0] + 0.3 * x[:, 1]) + h - 6 * h * h + 0.3 * h * x[:, 2]
