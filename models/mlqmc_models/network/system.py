"""The linear systems, seen as networks of conductances."""

from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats


class Networks(NamedTuple):
    """A batch of systems  leak_i u_i + Σ_j link_ij (u_i - u_j) = source_i  on a box of cells.

    `links[sample, axis]` joins each cell to the next one along the axis, and is 0 for the last.
    `leak` and `source` have the shape `(samples, *box)`. A Dirichlet face adds its conductance to
    the leak, and that times its value to the source. All arrays are contiguous.
    """

    links: Floats
    leak: Floats
    source: Floats


class SolverError(RuntimeError):
    """A system could not be solved to the accuracy asked for."""


def on_interior_nodes(along_x: Floats, along_y: Floats, source: Floats) -> Networks:
    """Systems on a square mesh of n intervals a side, whose boundary nodes are held at 0.

    The conductances of the edges that touch an interior node have the shapes `(samples, n, n - 1)`
    and `(samples, n - 1, n)`. `source` broadcasts to `(samples, n - 1, n - 1)`.
    """
    rows, side, _ = along_y.shape
    links, leak = np.zeros((rows, 2, side, side)), np.zeros((rows, side, side))
    links[:, 0, :-1] = along_x[:, 1:-1]
    links[:, 1, :, :-1] = along_y[:, :, 1:-1]
    for end in 0, -1:
        leak[:, end] += along_x[:, end]
        leak[:, :, end] += along_y[:, :, end]
    return Networks(links, leak, np.broadcast_to(source, leak.shape).copy())
