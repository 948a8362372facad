"""The single-level test functions of Sorokin et al. (2025)."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks


class _Integrand(ABC):
    inputs = "uniform"
    max_level = 0

    def __init__(self, *, dimensions: int = 32) -> None:
        self.dimensions = checks.integer("dimensions", dimensions, 1, 100_000)

    def dimension(self, level: int) -> int:
        return self.dimensions

    def cost(self, level: int) -> float:
        return 1.0

    def evaluate(self, level: int, x: Floats) -> Floats:
        checks.existing_level(level, self.max_level)
        return self._values(checks.batch(x, self.dimensions))

    @abstractmethod
    def _values(self, x: Floats) -> Floats: ...


class SumXExp(_Integrand):
    """Σ x_j exp(x_j) less its mean: smooth and additive (one level)."""

    results_version = 1
    exact = 0.0

    def _values(self, x: Floats) -> Floats:
        from mlqmc_models.exponential import exponentiate

        exponentials = x.copy()
        exponentiate(exponentials.reshape(-1))
        return np.asarray(np.einsum("ij,ij->i", x, exponentials) - self.dimensions)


class _Ridge(_Integrand):
    """A function of one standard normal combination of the inputs, less its mean."""

    inputs = "normal"
    exact = 0.0

    @cached_property
    def _direction(self) -> Floats:
        weights = 0.5 ** np.arange(1.0, self.dimensions + 1)
        return np.asarray(weights / np.linalg.norm(weights))


class RidgeKink(_Ridge):
    """Ridge function max(u - 1, 0) less its mean: continuous with a kink (one level)."""

    results_version = 1

    def _values(self, x: Floats) -> Floats:
        mean = math.exp(-0.5) / math.sqrt(2 * math.pi) - math.erfc(math.sqrt(0.5)) / 2
        return np.asarray(np.maximum(x @ self._direction - 1, 0.0) - mean)


class RidgeJohnson(_Ridge):
    """Ridge function with Johnson's SU distribution, less its mean: heavy tails (one level)."""

    results_version = 1

    def _values(self, x: Floats) -> Floats:
        mean = -math.exp(0.5) * math.sinh(1.0)
        return np.asarray(np.sinh(x @ self._direction - 1) - mean)


class GenzCornerPeak(_Integrand):
    """Genz's corner peak (1 + Σ c_j x_j)^-(d+1), with c_j falling as j^-2 (one level)."""

    results_version = 1

    @cached_property
    def _coefficients(self) -> Floats:
        weights = np.arange(1.0, self.dimensions + 1) ** -2
        return np.asarray(weights / (4 * weights.sum()))

    @cached_property
    def exact(self) -> float:
        """The mean, from a^-(d+1) = ∫ t^d exp(-ta) dt / d!, which factorises over the inputs."""
        from scipy.integrate import quad

        d = self.dimensions

        def integrand(t: float) -> float:
            scaled = t * self._coefficients
            log_means = np.log(-np.expm1(-scaled) / scaled).sum()
            return math.exp(d * math.log(t) - t - math.lgamma(d + 1) + log_means)

        # The peak lies between d / 1.25 and d, and is about sqrt(d) wide.
        reach = 40 + 10 * math.sqrt(d)
        start, end = max(0.0, d / 1.25 - reach), d + reach
        pieces = np.linspace(start, end, 18)[1:-1]
        return float(quad(integrand, start, end, points=pieces, epsabs=0, epsrel=1e-10)[0])

    def _values(self, x: Floats) -> Floats:
        return np.asarray((1 + x @ self._coefficients) ** -(self.dimensions + 1.0))
