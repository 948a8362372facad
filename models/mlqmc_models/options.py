"""Discounted option payoffs under geometric Brownian motion, on 8·2^level time steps."""

import math
from abc import ABC, abstractmethod

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks
from mlqmc_models.brownian import brownian_bridge


def _normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


class _Option(ABC):
    inputs = "normal"
    max_level = 20  # a path then takes 64 MB
    fixed_batch_sizes = False

    def __init__(self, spot: float, rate: float, volatility: float, maturity: float) -> None:
        self.spot = checks.positive("spot", spot)
        self.rate = checks.between("rate", rate, -1, 1)
        self.volatility = checks.positive("volatility", volatility)
        self.maturity = checks.positive("maturity", maturity)
        self._discount = math.exp(-self.rate * self.maturity)
        self._log_drift = (self.rate - self.volatility**2 / 2) * self.maturity

    def dimension(self, level: int) -> int:
        return 8 << level

    def cost(self, level: int) -> float:
        return float(self.dimension(level))

    def evaluate(self, level: int, x: Floats) -> Floats:
        return self._discounted(level, x, (1,))[0]

    def evaluate_pair(self, level: int, x: Floats) -> tuple[Floats, Floats]:
        fine, coarse = self._discounted(level, x, (1, 2))
        return fine, coarse

    def _discounted(self, level: int, x: Floats, strides: tuple[int, ...]) -> list[Floats]:
        checks.existing_level(level, self.max_level, lowest=len(strides) - 1)
        payoffs = self._payoffs(checks.batch(x, self.dimension(level)), strides)
        return [self._discount * payoff for payoff in payoffs]

    def _payoffs(self, x: Floats, strides: tuple[int, ...]) -> list[Floats]:
        paths = brownian_bridge(x, self.maturity)
        return [self._payoff(paths, stride) for stride in strides]

    @abstractmethod
    def _payoff(self, paths: Floats, stride: int) -> Floats:
        """The payoff at maturity from every `stride`-th time of the Brownian paths."""

    def _lognormal_call(self, strike: float, mean: float, deviation: float) -> float:
        """The discounted mean of max(spot·exp(Z) - strike, 0) for a normal Z."""
        moneyness = (math.log(self.spot / strike) + mean) / deviation
        forward = self.spot * math.exp(mean + deviation**2 / 2)
        return self._discount * (
            forward * _normal_cdf(moneyness + deviation) - strike * _normal_cdf(moneyness)
        )


class AsianOption(_Option):
    """Geometric Asian call, averaged over 8·2^level monitoring dates after time 0."""

    results_version = 1

    def __init__(
        self,
        *,
        spot: float = 100.0,
        strike: float = 100.0,
        rate: float = 0.05,
        volatility: float = 0.2,
        maturity: float = 1.0,
        backend: str = "numba",
    ) -> None:
        super().__init__(spot, rate, volatility, maturity)
        self.strike = checks.positive("strike", strike)
        self.backend = checks.backend(backend)
        self.fixed_batch_sizes = self.backend == "jax"

    @property
    def exact(self) -> float:
        """The price under continuous averaging."""
        deviation = self.volatility * math.sqrt(self.maturity / 3)
        return self._lognormal_call(self.strike, self._log_drift / 2, deviation)

    def _payoff(self, paths: Floats, stride: int) -> Floats:
        dates = (paths.shape[1] - 1) // stride
        # NumPy multiplies by a vector much faster than it sums short or strided rows.
        weights = np.zeros(paths.shape[1])
        weights[stride::stride] = self.volatility / dates
        return self._of_average(paths @ weights, dates)

    def _payoffs(self, x: Floats, strides: tuple[int, ...]) -> list[Floats]:
        if self.backend != "jax":
            return super()._payoffs(x, strides)
        from mlqmc_models.jax_paths import path_means

        means = zip(path_means(x, self.maturity, strides), strides, strict=True)
        steps = x.shape[1]
        return [self._of_average(self.volatility * mean, steps // stride) for mean, stride in means]

    def _of_average(self, noise: Floats, dates: int) -> Floats:
        """`noise` is the random part of the mean log price over the dates."""
        log_average = noise + self._log_drift * (dates + 1) / (2 * dates)
        payoff: Floats = np.maximum(self.spot * np.exp(log_average) - self.strike, 0.0)
        return payoff


class LookbackOption(_Option):
    """Lookback call: the final price less its minimum over 8·2^level monitoring dates."""

    results_version = 1

    def __init__(
        self,
        *,
        spot: float = 100.0,
        rate: float = 0.05,
        volatility: float = 0.2,
        maturity: float = 1.0,
    ) -> None:
        super().__init__(spot, rate, volatility, maturity)

    @property
    def exact(self) -> float:
        """The price under continuous monitoring."""
        deviation = self.volatility * math.sqrt(self.maturity)
        lower = self._log_drift / deviation
        upper = lower + deviation
        discounted = self._discount * _normal_cdf(lower)
        if abs(self.rate * self.maturity) > 1e-8:
            reflected = self.volatility**2 / (2 * self.rate) * (discounted - _normal_cdf(-upper))
        else:  # the limit of the expression above, which is 0/0 at rate 0
            density = math.exp(-(upper**2) / 2) / math.sqrt(2 * math.pi)
            reflected = deviation * (density - upper * _normal_cdf(-upper))
        return self.spot * (_normal_cdf(upper) - discounted + reflected)

    def _payoff(self, paths: Floats, stride: int) -> Floats:
        from mlqmc_models.path_kernels import lowest_values

        dates = (paths.shape[1] - 1) // stride
        lowest = lowest_values(paths, stride, self._log_drift / dates, self.volatility)
        final = self._log_drift + self.volatility * paths[:, -1]
        payoff: Floats = self.spot * (np.exp(final) - np.exp(lowest))
        return payoff


class _TimeSteppedCall(_Option):
    def __init__(
        self,
        *,
        spot: float = 100.0,
        strike: float = 100.0,
        rate: float = 0.05,
        volatility: float = 0.2,
        maturity: float = 1.0,
        scheme: str = "euler",
    ) -> None:
        super().__init__(spot, rate, volatility, maturity)
        self.strike = checks.positive("strike", strike)
        self.scheme = checks.choice("scheme", scheme, ("euler", "milstein"))

    def _final_price(self, paths: Floats, stride: int) -> Floats:
        from mlqmc_models.path_kernels import compound_growth

        step = self.maturity * stride / (paths.shape[1] - 1)
        quadratic = self.volatility**2 / 2 if self.scheme == "milstein" else 0.0
        constant = 1 + (self.rate - quadratic) * step
        return self.spot * compound_growth(paths, stride, constant, self.volatility, quadratic)


class EuropeanCall(_TimeSteppedCall):
    """European call, by 8·2^level steps of the `scheme` "euler" or "milstein"."""

    results_version = 1

    @property
    def exact(self) -> float:
        """The Black-Scholes price."""
        deviation = self.volatility * math.sqrt(self.maturity)
        return self._lognormal_call(self.strike, self._log_drift, deviation)

    def _payoff(self, paths: Floats, stride: int) -> Floats:
        return np.maximum(self._final_price(paths, stride) - self.strike, 0.0)


class DigitalCall(_TimeSteppedCall):
    """Digital call paying 1, by 8·2^level steps of the `scheme` "euler" or "milstein"."""

    results_version = 1

    @property
    def exact(self) -> float:
        """The Black-Scholes price."""
        deviation = self.volatility * math.sqrt(self.maturity)
        moneyness = (math.log(self.spot / self.strike) + self._log_drift) / deviation
        return self._discount * _normal_cdf(moneyness)

    def _payoff(self, paths: Floats, stride: int) -> Floats:
        return (self._final_price(paths, stride) > self.strike).astype(np.float64)
