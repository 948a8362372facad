"""The nonlinear Darcy problem of Sorokin et al. (2025)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks
from mlqmc_models.blocks import row_blocks
from mlqmc_models.network.multigrid import solve_by_multigrid
from mlqmc_models.network.system import Networks, SolverError, on_interior_nodes
from mlqmc_models.random_field import MAX_TERMS, RandomField

_MAX_LEVEL = 8  # one sample then takes about 1 GB
_TOLERANCE = 1e-8
_FIRST_TOLERANCE = 1e-4  # the first solve ignores the cubic term, so it need not be accurate
_NEWTON_STEPS = 100


class _Fields(NamedTuple):
    forcing: Callable[[Floats], Floats]
    along_x: Callable[[Floats], Floats]
    along_y: Callable[[Floats], Floats]


def _solve_with_cubic_term(networks: Networks, weight: float) -> Floats:
    """Newton's method for A q + weight·q³ = source; each sample stops when it has converged."""
    solutions = solve_by_multigrid(networks, 0.0, _FIRST_TOLERANCE)
    goals = _TOLERANCE * np.abs(networks.source).max(axis=(1, 2))
    rows, q = np.arange(len(solutions)), solutions
    for _ in range(_NEWTON_STEPS):
        links, leak, source = networks
        squares = weight * q * q
        linearised = Networks(links, leak + 3 * squares, source + 2 * squares * q)
        step = solve_by_multigrid(linearised, q, _TOLERANCE) - q
        # All that the linearisation leaves out of (q + step)³.
        residuals = weight * np.abs(step * step * (3 * q + step)).max(axis=(1, 2))
        solutions[rows] = q + step
        unfinished = residuals > goals[rows]
        if not unfinished.any():
            return solutions
        rows = rows[unfinished]
        networks, q = Networks(*(array[unfinished] for array in networks)), solutions[rows]
    raise SolverError(
        f"Newton's method did not converge in {_NEWTON_STEPS} steps; lower variance or "
        "forcing_variance"
    )


class NonlinearDarcy:
    """The maximum of q for -∇·(exp(a)∇q) + q³ = g on the unit square, by finite differences.

    q = 0 on the boundary. The Gaussian fields a and g are independent, a with Gaussian covariance
    and g with exponential covariance in the 1-norm. Level l has 8·2^l intervals a side, `terms`
    Karhunen-Loève terms for a, and `forcing_terms`·2^l for g.

    The inputs alternate between g and a, each by decreasing eigenvalue, and the further terms of
    g follow. So the important inputs lead, and a coarser level takes the leading columns.
    """

    results_version = 1
    inputs = "normal"

    def __init__(
        self,
        *,
        variance: float = 1.0,
        forcing_variance: float = 1.0,
        correlation_length: float = 0.5,
        terms: int = 32,
        forcing_terms: int = 64,
    ) -> None:
        self.log_conductivity = RandomField(
            dimensions=2,
            covariance="gaussian",
            variance=checks.between("variance", variance, 0, 100),
            correlation_length=correlation_length,
            terms=terms,
        )
        self.forcing_variance = checks.between("forcing_variance", forcing_variance, 0, 1e12)
        self.forcing_terms = checks.integer("forcing_terms", forcing_terms, 1, 10_000)
        self.max_level = min(_MAX_LEVEL, int(math.log2(MAX_TERMS / self.forcing_terms)))
        terms = self.log_conductivity.terms
        alternating = min(terms, self.forcing_terms)
        self._conductivity_columns = np.arange(terms) + np.minimum(
            np.arange(terms) + 1, alternating
        )
        self._fields: dict[int, _Fields] = {}

    def dimension(self, level: int) -> int:
        return self.log_conductivity.terms + (self.forcing_terms << level)

    def cost(self, level: int) -> float:
        return float((8 << level) ** 2)

    def evaluate(self, level: int, x: Floats) -> Floats:
        from mlqmc_models.exponential import exponentiate

        fields, n = self._fields_of(level), 8 << level
        x = checks.batch(x, self.dimension(level))
        maxima = np.empty(len(x))
        for rows in row_blocks(len(x), n * n):
            inputs = x[rows][:, self._conductivity_columns]
            along_x, along_y = fields.along_x(inputs), fields.along_y(inputs)
            exponentiate(along_x.reshape(-1))
            exponentiate(along_y.reshape(-1))
            forcing = fields.forcing(np.delete(x[rows], self._conductivity_columns, axis=1))
            q = _solve_with_cubic_term(on_interior_nodes(along_x, along_y, forcing / n**2), n**-2)
            maxima[rows] = q.max(axis=(1, 2), initial=0.0)
        return maxima

    def _fields_of(self, level: int) -> _Fields:
        """g at the interior nodes, and a at the midpoints of the edges that touch them."""
        if level not in self._fields:
            n = 8 << checks.existing_level(level, self.max_level)
            nodes, midpoints = np.arange(1, n) / n, (np.arange(n) + 0.5) / n
            forcing = RandomField(
                dimensions=2,
                variance=self.forcing_variance,
                correlation_length=self.log_conductivity.correlation_length,
                terms=self.forcing_terms << level,
            )
            self._fields[level] = _Fields(
                forcing.on_grid([nodes, nodes]),
                self.log_conductivity.on_grid([midpoints, nodes]),
                self.log_conductivity.on_grid([nodes, midpoints]),
            )
        return self._fields[level]
