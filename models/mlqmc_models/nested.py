"""The nested example of Gantner (2016), section 4.3.3: several MPI ranks share each sample."""

from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks
from mlqmc_models.blocks import row_blocks
from mlqmc_models.parametric_integral import ParametricIntegral


class NestedIntegral:
    """The parametric integral, with its quadrature nodes dealt out among the ranks of `comm`.

    Level l takes the mean over 2^(l0 + l) equidistant nodes, the midpoints of equal intervals.
    """

    results_version = 1
    inputs = "uniform"

    def __init__(self, *, terms: int = 10, decay: float = 2.0, l0: int = 1) -> None:
        self._whole = ParametricIntegral(terms=terms, decay=decay, l0=l0)
        self.max_level = self._whole.max_level

    @property
    def exact(self) -> float:
        return self._whole.exact

    def dimension(self, level: int) -> int:
        return self._whole.terms

    def cost(self, level: int) -> float:
        return float(2 ** (self._whole.l0 + level))

    def evaluate(self, level: int, x: Floats, comm: Any = None) -> Floats:
        whole, x = self._whole, checks.batch(x, self._whole.terms)
        count = 2 ** (whole.l0 + checks.existing_level(level, self.max_level))
        rank, size = (0, 1) if comm is None else (comm.Get_rank(), comm.Get_size())
        nodes = (np.arange(rank, count, size) + 0.5) / count
        orders = np.arange(1.0, whole.terms + 1)[:, None]
        basis = orders**-whole.decay * np.sin(np.pi * orders * nodes)
        own = np.empty(len(x))
        for rows in row_blocks(len(x), max(len(nodes), 1)):
            own[rows] = (1 / (np.pi + (2 * x[rows] - 1) @ basis)).sum(axis=1) / count
        if size == 1:
            return own
        comm.Allreduce(own, total := np.empty_like(own))
        return total
