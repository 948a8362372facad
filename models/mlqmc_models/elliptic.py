"""The one-dimensional elliptic problem of Sorokin et al. (2025)."""

import math
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks
from mlqmc_models.blocks import row_blocks

# Gauss-Hermite nodes for each input in `exact`; later inputs matter less.
_HERMITE_NODES = (12, 12, 8, 7, 6, 5, 5, 5)
_LARGEST_TABLE = 2**24  # terms x intervals


def _moment_weights(positions: Floats, lengths: Floats | float) -> Floats:
    """Rows that take 1/a to its integrals against 1 and x, over (0, 1) and over (0, 1/2)."""
    whole = np.array([np.ones_like(positions), positions]) * lengths
    return np.vstack([whole, whole * (positions < 0.5)])


def _midpoint_value(moments: Floats) -> Floats:
    """u(1/2), from a u' = c - x with the c that makes u(1) = 0. It holds on a grid as well."""
    total, total_x, left, left_x = moments
    return np.asarray(total_x / total * left - left_x)


class Elliptic1D:
    """u(1/2) for -(a u')' = 1 on (0, 1) with a lognormal coefficient, by finite differences.

    log a = Σ x_k sin(kπ·)/k, u = 0 at both ends, and level l has 2^(l+2) intervals. A face takes
    the mean of a at its two interior nodes, an end face the value at its one interior node.
    """

    results_version = 1
    inputs = "normal"

    def __init__(self, *, terms: int = 8) -> None:
        self.terms = checks.integer("terms", terms, 1, 4096)
        self.max_level = int(math.log2(_LARGEST_TABLE / max(self.terms, 8))) - 2
        self._tables: dict[int, tuple[Floats, Floats]] = {}

    def dimension(self, level: int) -> int:
        return self.terms

    def cost(self, level: int) -> float:
        return float(4 << level)

    def evaluate(self, level: int, x: Floats) -> Floats:
        (values,) = self._solve((checks.existing_level(level, self.max_level),), x)
        return np.asarray(values)

    def evaluate_pair(self, level: int, x: Floats) -> tuple[Floats, Floats]:
        checks.existing_level(level, self.max_level, lowest=1)
        fine, coarse = self._solve((level, level - 1), x)
        return fine, coarse

    @cached_property
    def exact(self) -> float | None:
        """The mean of the continuous problem, by Gauss rules; None beyond 8 terms."""
        if self.terms > len(_HERMITE_NODES):
            return None
        nodes, lengths = np.polynomial.legendre.leggauss(24)
        positions = np.concatenate([nodes + 1, nodes + 3]) / 4
        moment_weights = _moment_weights(positions, np.tile(lengths, 2) / 4)

        # 1/a is a product over the inputs. With these in two groups, a matrix product gives the
        # moments on the whole tensor grid.
        factors = [np.ones((1, len(positions)))] * 2
        weights = [np.ones(1)] * 2
        for k, mode in enumerate(self._basis(positions).T):
            inputs, masses = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES[k])
            product = factors[k % 2][:, None] * np.exp(-np.outer(inputs, mode))
            factors[k % 2] = product.reshape(-1, len(positions))
            weights[k % 2] = np.kron(weights[k % 2], masses / masses.sum())
        mean = 0.0
        for rows in row_blocks(len(weights[0]), len(weights[1])):
            moments = (moment_weights[:, None] * factors[0][rows]) @ factors[1].T
            mean += float(weights[0][rows] @ _midpoint_value(moments) @ weights[1])
        return mean

    def _basis(self, positions: Floats) -> Floats:
        k = np.arange(1, self.terms + 1)
        return np.asarray(np.sin(math.pi * np.outer(positions, k)) / k)

    def _table(self, level: int) -> tuple[Floats, Floats]:
        """The basis at the interior nodes, and the moment weights of half the faces' 1/a."""
        if level not in self._tables:
            intervals = 4 << level
            self._tables[level] = (
                self._basis(np.arange(1, intervals) / intervals),
                _moment_weights((np.arange(intervals) + 0.5) / intervals, 2 / intervals),
            )
        return self._tables[level]

    def _solve(self, levels: tuple[int, ...], x: Floats) -> Floats:
        from mlqmc_models.exponential import exponentiate

        x = checks.batch(x, self.terms)
        basis, _ = self._table(levels[0])
        values = np.empty((len(levels), len(x)))
        for rows in row_blocks(len(x), len(basis)):
            nodal = basis @ x[rows].T
            exponentiate(nodal.reshape(-1))
            for index, level in enumerate(levels):
                faces = np.empty((len(nodal) + 1, nodal.shape[1]))
                np.add(nodal[:-1], nodal[1:], out=faces[1:-1])
                faces[0], faces[-1] = 2 * nodal[0], 2 * nodal[-1]
                moments = self._table(level)[1] @ np.divide(1.0, faces, out=faces)
                values[index, rows] = _midpoint_value(moments)
                nodal = nodal[1::2]
        return values
