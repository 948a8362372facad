"""The linear systems, seen as networks of conductances."""

from typing import NamedTuple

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
