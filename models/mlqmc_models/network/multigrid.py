"""Conjugate gradients with a multigrid preconditioner, matrix-free.

The iteration runs in single precision, which halves both the arithmetic and the memory traffic.
It only supplies corrections: the solution and the residual that decides convergence are doubles.
"""

import math
import threading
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
# Fresh memory costs a tenth of a solve, so each thread keeps its work space, of up to 240 MB.
_kept, _MOST_CELLS_KEPT = threading.local(), 2**21


def _aligned_zeros(count: int, size: int, dtype: type[np.floating[Any]]) -> Vector:
    """Rows that start on cache lines, and not all on the same set of the cache."""
    pitch = (-(-size // 16) | 1) * 16
    memory = np.zeros(count * pitch + 16, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + count * pitch].reshape(count, pitch)


def _work_space(box: tuple[int, ...], dtype: type[np.floating[Any]]) -> tuple[Vector, Vector]:
    """For the exact and the rough vectors. Its padding is 0."""
    if kept := vars(_kept).pop(str((box, dtype)), None):
        return kept[0], kept[1]
    layout = layout_for(box)
    exact = _aligned_zeros(len(box) + 5, layout.finest_size, np.float64)
    return exact, _aligned_zeros(len(box) + 7, layout.size, dtype)


def _solve_until_failure(
    networks: Networks, solutions: Floats, rows: range, tolerance: float, precision: _Precision
) -> int:
    """Solve these rows in order, and return the first that is left unsolved."""
    from mlqmc_models.network.iteration import solve_rows

    box = solutions.shape[1:]
    axes, layout = len(box), layout_for(box)
    exact, rough = _work_space(box, precision.dtype)
    unsolved = solve_rows(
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
    # A failure may leave NaN in the padding.
    if unsolved == rows.stop and math.prod(box) <= _MOST_CELLS_KEPT:
        vars(_kept)[str((box, precision.dtype))] = exact, rough
    return unsolved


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
