"""Sums of products of one-dimensional functions on a tensor grid, one axis at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_models import checks

GROUP = 4  # modes that one pass over a row of sums adds


class AxisSum(NamedTuple):
    """How to sum out the last mode index, leaving a column for each combination of the others.

    A truncated expansion fills a small corner of the box of mode indices. With the columns
    ordered by how many modes they have, each mode concerns only the leading ones.
    """

    factor: Floats  # modes by points, padded with zeros to whole groups and pairs
    points: int
    lengths: Ints  # the columns that each group of modes concerns
    sources: NDArray[np.uint32]  # where the values of each mode and column are, in that order
    absent: NDArray[np.uint32]  # entries of `sources` that stand for no term


def _plan(modes: Ints, positions: Ints, factor: Floats) -> tuple[AxisSum, Ints, Ints]:
    """One axis's sum, with the modes and positions of the terms that it leaves.

    `positions[t]` says where the values of term t lie, for the points of the axes already summed.
    """
    others, owner = np.unique(modes[:, :-1], axis=0, return_inverse=True)
    padded = np.pad(factor, [(0, -len(factor) % GROUP), (0, factor.shape[1] % 2)])
    terms = np.full((len(padded), len(others)), -1)
    terms[modes[:, -1], owner.ravel()] = np.arange(len(modes))
    depths = len(terms) - np.argmax(terms[::-1] >= 0, axis=0)
    order = np.argsort(-depths, kind="stable")
    firsts = range(0, depths.max(), GROUP)
    groups = [terms[first : first + GROUP, order[depths[order] > first]] for first in firsts]
    listed = np.concatenate([group.ravel() for group in groups])

    points, width = factor.shape[1], positions.shape[1]
    axis_sum = AxisSum(
        np.ascontiguousarray(padded),
        points,
        np.array([group.shape[1] * width for group in groups]),
        positions[listed].ravel().astype(np.uint32),
        np.flatnonzero(np.repeat(listed < 0, width)).astype(np.uint32),
    )
    sums = np.arange(points * len(others) * width).reshape(points, len(others), width)
    return axis_sum, others[order], sums.transpose(1, 0, 2).reshape(len(others), -1)


class SeparableSum:
    """Σ_t x_t Π_a factors[a][modes[t, a]], without a matrix of grid points by terms.

    `factors[a]` has a row for each mode and a column for each coordinate of axis `a`. The rows of
    `modes` are distinct. Inputs have `columns` columns; any beyond the terms have no effect.
    """

    def __init__(self, modes: Ints, factors: Sequence[Floats], columns: int) -> None:
        self._columns = columns
        self._shape = tuple(factor.shape[1] for factor in factors)
        self._sums: list[AxisSum] = []
        if len(factors) == 1:
            self._matrix = factors[0][modes[:, 0]]
            return
        positions = np.arange(len(modes))[:, None]
        for factor in factors[:0:-1]:
            axis_sum, modes, positions = _plan(modes, positions, factor)
            self._sums.append(axis_sum)
        self._sums.append(_plan(modes, positions, factors[0])[0])
        self._work_size = max(
            *(len(axis_sum.sources) for axis_sum in self._sums),
            *(axis_sum.points * axis_sum.lengths[0] for axis_sum in self._sums[:-1]),
        )

    def __call__(self, x: Floats) -> Floats:
        x = checks.batch(x, self._columns)
        if not self._sums:
            return x[:, : len(self._matrix)] @ self._matrix

        from mlqmc_models.separable_kernels import sum_axes

        values = np.empty((len(x), *self._shape))
        flat = values.reshape(len(x), math.prod(self._shape))
        sum_axes(x, tuple(self._sums), np.empty((3, self._work_size)), flat)
        return values
