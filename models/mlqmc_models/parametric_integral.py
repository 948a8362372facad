"""The parametric integral of Gantner (2016), section 4.1."""

import math
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks
from mlqmc_models.blocks import row_blocks

_LARGEST_TABLE = 2**24  # terms x nodes


def _van_der_corput_weights(intervals: int) -> Floats:
    # Its first 2^m points are the multiples of 2^-m below 1; the next is 2^-(m+1).
    weights = np.zeros(2 * intervals + 1)
    weights[:-1:2] = weights[1] = 1 / (intervals + 1)
    return weights


def _trapezoidal_weights(intervals: int) -> Floats:
    weights = np.full(intervals + 1, 1 / intervals)
    weights[[0, -1]] /= 2
    return weights


def _simpson_weights(intervals: int) -> Floats:
    weights = 4 / 3 * _trapezoidal_weights(intervals)
    weights[::2] -= _trapezoidal_weights(intervals // 2) / 3
    return weights


# Each gives weights on an equidistant grid over [0, 1], with zeros where it has no node.
_RULES = {
    "van-der-corput": _van_der_corput_weights,
    "trapezoidal": _trapezoidal_weights,
    "simpson": _simpson_weights,
}


class ParametricIntegral:
    """Integral over x of 1 / (π + Σ (2 y_j - 1) j^-decay sin(jπx)), by quadrature.

    Level l uses 2^(l0 + l) + 1 nodes. The error for one y falls with order 1 for
    "van-der-corput", 2 for "trapezoidal" and 4 for "simpson".
    """

    results_version = 1
    inputs = "uniform"

    def __init__(
        self,
        *,
        quadrature: str = "trapezoidal",
        terms: int = 10,
        decay: float = 2.0,
        l0: int = 1,
    ) -> None:
        self.quadrature = checks.choice("quadrature", quadrature, _RULES)
        self.terms = checks.integer("terms", terms, 1, 4096)
        self.decay = checks.positive("decay", decay)
        self.l0 = checks.integer("l0", l0, 0, 10)
        if self.quadrature == "simpson" and self.l0 == 0:
            raise ValueError("l0 = 0 gives 2 nodes, but Simpson's rule needs 3; use l0 = 1 or more")
        self._amplitudes = np.arange(1.0, self.terms + 1) ** -self.decay
        if self._amplitudes.sum() >= math.pi:
            raise ValueError(
                f"decay = {decay!r} lets the amplitudes of {terms} terms add up to more than π, so "
                "the denominator could vanish; raise decay or lower terms"
            )
        self.max_level = int(math.log2(_LARGEST_TABLE / self.terms)) - self.l0
        self._tables: dict[tuple[int, ...], tuple[Floats, Floats]] = {}

    def dimension(self, level: int) -> int:
        return self.terms

    def cost(self, level: int) -> float:
        return float(2 ** (self.l0 + level) + 1)

    def evaluate(self, level: int, x: Floats) -> Floats:
        (integrals,) = self._integrate((checks.existing_level(level, self.max_level),), x)
        return np.asarray(integrals)

    def evaluate_pair(self, level: int, x: Floats) -> tuple[Floats, Floats]:
        checks.existing_level(level, self.max_level, lowest=1)
        fine, coarse = self._integrate((level, level - 1), x)
        return fine, coarse

    @cached_property
    def exact(self) -> float:
        """The mean of the exact integral: 1/a = ∫ exp(-ta) dt factorises over the inputs."""
        from scipy.integrate import quad_vec

        # The mean over y is smooth and periodic in x: the midpoint rule converges geometrically.
        nodes = 256 + 2 * self.terms
        sizes = np.abs(self._basis((np.arange(nodes // 2) + 0.5) / nodes))
        margin = math.pi - sizes.sum(axis=0)

        def mean_exponential(t: float) -> float:
            scaled = np.maximum(2 * t * sizes, 1e-300)
            return float(np.mean(np.exp(-t * margin) * np.prod(-np.expm1(-scaled) / scaled, 0)))

        return float(quad_vec(mean_exponential, 0, math.inf, epsrel=1e-13)[0])

    def _basis(self, nodes: Floats) -> Floats:
        frequencies = math.pi * np.arange(1, self.terms + 1)
        return self._amplitudes[:, None] * np.sin(np.outer(frequencies, nodes))

    def _table(self, levels: tuple[int, ...]) -> tuple[Floats, Floats]:
        """The basis at the first level's nodes, and a row of weights there for each level."""
        if levels not in self._tables:
            rules = [_RULES[self.quadrature](2 ** (self.l0 + level)) for level in levels]
            weights = np.zeros((len(rules), len(rules[0])))
            for coarsening, rule in enumerate(rules):
                weights[coarsening, :: 2**coarsening] = rule
            used = np.flatnonzero(weights[0])
            basis = self._basis(used / (len(rules[0]) - 1))
            self._tables[levels] = basis, np.ascontiguousarray(weights[:, used])
        return self._tables[levels]

    def _integrate(self, levels: tuple[int, ...], x: Floats) -> Floats:
        x = checks.batch(x, self.terms)
        basis, weights = self._table(levels)
        integrals = np.empty((len(levels), len(x)))
        for rows in row_blocks(len(x), basis.shape[1]):
            values = (2 * x[rows] - 1) @ basis
            values += math.pi
            integrals[:, rows] = weights @ np.divide(1.0, values, out=values).T
        return integrals
