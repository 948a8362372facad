"""Conjugate gradients with a multigrid preconditioner, matrix-free.

The iteration runs in single precision, which halves both the arithmetic and the memory traffic.
It only supplies corrections: the solution and the residual that decides convergence are doubles.
"""

from typing import Any, NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models.network.layout import Vector, Vectors, layout_for
from mlqmc_models.network.system import Networks, SolverError


class _Precision(NamedTuple):
    dtype: type[np.floating[Any]]
    reduction: float  # of the residual, that one run of conjugate gradients can be trusted with
    iterations: int


_SINGLE = _Precision(np.float32, 2e-5, 100)
_DOUBLE = _Precision(np.float64, 1e-12, 2000)


def _aligned_zeros(count: int, size: int, dtype: type[np.floating[Any]]) -> Vector:
    """Rows that start on cache lines, and not all on the same set of the cache."""
    pitch = (-(-size // 16) | 1) * 16
    memory = np.zeros(count * pitch + 16, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + count * pitch].reshape(count, pitch)


def _solve_until_failure(
    networks: Networks, solutions: Floats, rows: range, tolerance: float, precision: _Precision
) -> int:
    """Solve these rows in order, and return the first that is left unsolved."""
    from mlqmc_models.network.iteration import solve_rows

    box = solutions.shape[1:]
    axes, layout = len(box), layout_for(box)
    exact = _aligned_zeros(axes + 5, layout.finest_size, np.float64)
    rough = _aligned_zeros(axes + 7, layout.size, precision.dtype)
    return solve_rows(
        networks.links.reshape(len(solutions), axes, -1),
        networks.leak.reshape(len(solutions), -1),
        networks.source.reshape(len(solutions), -1),
        solutions.reshape(len(solutions), -1),
        rows.start,
        rows.stop,
        layout,
        Vectors(tuple(exact[:axes]), *exact[axes:]),
        Vectors(tuple(rough[:axes]), *rough[axes:-2]),
        rough[-2],
        rough[-1],
        tolerance,
        precision.reduction,
        precision.iterations,
    )


def solve_by_multigrid(networks: Networks, guess: Floats | float, tolerance: float) -> Floats:
    """Solutions on a box of two or three dimensions, from a `guess` that broadcasts to them.

    With each equation divided by its diagonal entry, the residual's norm is at most `tolerance`
    times the source's, or as small as rounding allows. A sample's result does not depend on the
    others in the batch.
    """
    solutions = np.empty(networks.source.shape)
    solutions[...] = guess
    row, rows = 0, len(solutions)
    while row < rows:
        row = _solve_until_failure(networks, solutions, range(row, rows), tolerance, _SINGLE)
        if row < rows:
            # Extreme contrasts defeat single precision. This version is compiled only if needed.
            alone = range(row, row + 1)
            if _solve_until_failure(networks, solutions, alone, tolerance, _DOUBLE) == row:
                raise SolverError(
                    f"conjugate gradients did not reach the residual {tolerance:g} on a grid of "
                    f"{' x '.join(map(str, solutions.shape[1:]))}: the coefficient is not finite, "
                    "or varies too much for double precision; lower its variance"
                )
            row += 1
    return solutions
