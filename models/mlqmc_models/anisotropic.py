"""Diffusion in a cube that is refined axis by axis, after Haji-Ali, Nobile and Tempone.

-div(a grad u) = 1, with u = 0 on the boundary and a = 1 + exp(2 Y1 F121 + 2 Y2 F877). The F are
products of sines and cosines, and the Y are uniform on (-1, 1). The output is 100 times the mean of
u under a normal density.
"""

import functools
import math

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks
from mlqmc_models.blocks import row_blocks
from mlqmc_models.network.system import SolverError

Index = tuple[int, int, int]

_MODES = ((1, 2, 1), (8, 7, 7))
_CENTRE, _WIDTH = (0.5, 0.2, 0.6), 0.16
# The output's error is about the square of the residual, as conjugate gradients minimise energy.
_RESIDUAL, _MOST_ITERATIONS = 1e-8, 500
_AXES = (1, 2, 3)


def _wave(mode: int, x: Floats) -> Floats:
    return np.asarray(
        np.sin((mode + 1) * np.pi * x / 2) if mode % 2 else np.cos(mode * np.pi * x / 2)
    )


def _product(factors: list[Floats]) -> Floats:
    return np.asarray(functools.reduce(np.multiply.outer, factors))


class AnisotropicDiffusion:
    """Finite differences on 4·2^level intervals along each axis.

    `work` is the power of the number of cells that a solve is declared to cost: 1 for multigrid,
    and 2 for a sparse direct solver.
    """

    results_version = 1
    axes, max_level, inputs = 3, 8, "uniform"
    exact = 1.33010

    def __init__(self, *, work: float = 2.0) -> None:
        self.work = checks.between("work", work, 1, 3)

    def dimension(self, level: Index) -> int:
        return 2

    def cost(self, level: Index) -> float:
        return float(math.prod(4 << each for each in level) ** self.work)

    def evaluate(self, level: Index, x: Floats) -> Floats:
        sides = [4 << checks.existing_level(each, self.max_level) for each in level]
        y = 2 * checks.batch(x, 2) - 1
        nodes = [np.arange(1, side) / side for side in sides]
        density = _product(
            [
                np.exp(-0.5 * ((own - at) / _WIDTH) ** 2)
                for own, at in zip(nodes, _CENTRE, strict=True)
            ]
        )
        weights = 100 * density / ((2 * math.pi * _WIDTH**2) ** 1.5 * math.prod(sides))
        result = np.empty(len(y))
        for rows in row_blocks(len(y), math.prod(sides)):
            result[rows] = np.tensordot(_solve(sides, _conductances(sides, y[rows])), weights, 3)
        return result


def _conductances(sides: list[int], y: Floats) -> list[Floats]:
    """By axis: a / h^2 at the middle of each edge along it, as (sample, *edges)."""
    found = []
    for axis, side in enumerate(sides):
        places = [np.arange(1, each) / each for each in sides]
        places[axis] = (np.arange(side) + 0.5) / side
        shapes = [_product(list(map(_wave, modes, places))) for modes in _MODES]
        found.append(side**2 * (1 + np.exp(2 * np.tensordot(y, shapes, 1))))
    return found


def _solve(sides: list[int], conductances: list[Floats]) -> Floats:
    """Conjugate gradients, preconditioned by the Laplacian, which does not mind stretched cells."""
    from scipy.fft import dstn, idstn

    eigenvalues = functools.reduce(
        np.add.outer, [(2 * n * np.sin(np.pi * np.arange(1, n) / (2 * n))) ** 2 for n in sides]
    )

    def operator(u: Floats) -> Floats:
        fluxes = (a * np.diff(u, 1, k, 0, 0) for k, a in zip(_AXES, conductances, strict=True))
        return np.asarray(-sum(np.diff(flux, 1, k) for k, flux in zip(_AXES, fluxes, strict=True)))

    def dot(a: Floats, b: Floats) -> Floats:
        return np.asarray(np.einsum("sijk,sijk->s", a, b)[:, None, None, None])

    residual = np.ones((len(conductances[0]), *eigenvalues.shape))
    u, direction, before, first = np.zeros_like(residual), np.zeros_like(residual), np.ones(1), None
    for _ in range(_MOST_ITERATIONS):
        smoothed = idstn(dstn(residual, 1, axes=_AXES) / eigenvalues, 1, axes=_AXES)
        size = dot(residual, smoothed)
        first = size if first is None else first
        # A sample stops by its own residual, so that it does not depend on the others.
        if not (goes_on := size > _RESIDUAL**2 * first).any():
            return u
        direction = smoothed + goes_on * size / before * direction
        image = operator(direction)
        step = goes_on * size / np.maximum(dot(direction, image), np.finfo(float).tiny)
        u, residual, before = u + step * direction, residual - step * image, size + ~goes_on
    raise SolverError("conjugate gradients did not converge")
