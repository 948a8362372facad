"""E[f(E[Y | X])], with the number of inner samples as the level."""

import math
from collections.abc import Callable

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks

_MOST_INPUTS = 2**22


class NestedExpectation:
    """A model for E[outer(E[inner(X, Z) | X])], where X and Z are standard normal vectors.

    `inner(x, z)` gets x as (samples, 1, outer_inputs) and z as (samples, inner samples,
    inner_inputs), and returns (samples, inner samples, ...). `outer` gets its mean over the inner
    samples. Level l takes `first` · 2^l of those.

    The coarse half of a correction is the mean of `outer` over both halves of the same inner
    samples. The linear part of the error then cancels, and beta is 2 for a smooth `outer` and 1.5
    for a kink, in place of 1 (Giles, Acta Numerica 24, 2015, section 9).
    """

    inputs, antithetic = "normal", True

    def __init__(
        self,
        inner: Callable[[Floats, Floats], Floats],
        outer: Callable[[Floats], Floats],
        *,
        outer_inputs: int = 1,
        inner_inputs: int = 1,
        first: int = 2,
    ) -> None:
        self._inner, self._outer = inner, outer
        self._outer_inputs = checks.integer("outer_inputs", outer_inputs, 1, 2**16)
        self._inner_inputs = checks.integer("inner_inputs", inner_inputs, 1, 2**12)
        self._first = checks.integer("first", first, 1, 2**8)
        self.max_level = int(math.log2(_MOST_INPUTS / (self._first * self._inner_inputs)))

    def cost(self, level: int) -> float:
        return float(self._first << level)

    def pair_cost(self, level: int) -> float:
        return self.cost(level)

    def dimension(self, level: int) -> int:
        return self._outer_inputs + (self._first << level) * self._inner_inputs

    def evaluate(self, level: int, x: Floats) -> Floats:
        return self._outer(self._inner_values(level, x).mean(axis=1))

    def evaluate_pair(self, level: int, x: Floats) -> tuple[Floats, Floats]:
        first, second = (half.mean(axis=1) for half in np.split(self._inner_values(level, x), 2, 1))
        return self._outer((first + second) / 2), (self._outer(first) + self._outer(second)) / 2

    def _inner_values(self, level: int, x: Floats) -> Floats:
        x = checks.batch(x, self.dimension(checks.existing_level(level, self.max_level)))
        z = x[:, self._outer_inputs :].reshape(len(x), self._first << level, self._inner_inputs)
        values = np.asarray(self._inner(x[:, None, : self._outer_inputs], z))
        if values.shape[:2] != z.shape[:2]:
            raise ValueError(
                f"inner returned the shape {values.shape}; it must begin with {z.shape[:2]}, "
                "a value for each sample and inner sample"
            )
        return values


class ValueOfInformation(NestedExpectation):
    """What it is worth to learn X before deciding on a project that yields X + noise Z - price."""

    results_version = 1

    def __init__(self, *, price: float = 0.5, noise: float = 1.0) -> None:
        self.price, self.noise = checks.positive("price", price), checks.positive("noise", noise)
        super().__init__(self._yield, self._if_worth_it)

    def _yield(self, x: Floats, z: Floats) -> Floats:
        return np.asarray((x + self.noise * z - self.price)[..., 0])

    @staticmethod
    def _if_worth_it(expected: Floats) -> Floats:
        return np.asarray(np.maximum(expected, 0))

    @property
    def exact(self) -> float:
        density = math.exp(-(self.price**2) / 2) / math.sqrt(2 * math.pi)
        return density - self.price * math.erfc(self.price / math.sqrt(2)) / 2
