"""After Giles: a stochastic differential equation whose second axis is the precision."""

import math
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks
from mlqmc_models.brownian import brownian_bridge
from mlqmc_models.options import EuropeanCall

_SPOT, _STRIKE, _RATE, _VOLATILITY = 100.0, 100.0, 0.05, 0.2
# By level of precision. The cost is that of hardware whose speed goes with the width of a number.
_PRECISIONS: tuple[Any, ...] = (np.float16, np.float64)
_COSTS = (0.25, 1.0)


class MixedPrecisionCall:
    """A European call by Milstein's scheme on 2^level[0] steps, in half precision or in double.

    Each step's increment is computed in that precision. The increments are added up in double
    precision, as compensated summation would do, or the rounding would grow with the steps.
    """

    results_version = 1
    axes, max_level, inputs = 2, (None, 1), "normal"

    @property
    def exact(self) -> float:
        return EuropeanCall().exact

    def dimension(self, level: tuple[int, int]) -> int:
        return 1 << level[0]

    def cost(self, level: tuple[int, int]) -> float:
        return self.dimension(level) * _COSTS[level[1]]

    def evaluate(self, level: tuple[int, int], x: Floats) -> Floats:
        steps, kind = self.dimension(level), _PRECISIONS[checks.existing_level(level[1], 1)]
        shocks = (_VOLATILITY * np.diff(brownian_bridge(checks.batch(x, steps)))).astype(kind)
        growth = shocks + shocks * shocks / kind(2) + kind((_RATE - _VOLATILITY**2 / 2) / steps)
        price = np.full(len(x), _SPOT)
        for each in growth.T:
            price += price.astype(kind) * each
        return np.asarray(math.exp(-_RATE) * np.maximum(price - _STRIKE, 0))
