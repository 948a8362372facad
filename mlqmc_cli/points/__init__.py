"""Point sets as pure functions of an address. Importing this loads nothing heavy."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mlqmc_cli.points.capacity import check_spec, limits
from mlqmc_cli.points.spec import PointLimits, PointSpec, PointStream, Weights

if TYPE_CHECKING:
    from mlqmc_cli.points.bits import Words

__all__ = [
    "PointLimits",
    "PointSpec",
    "PointStream",
    "Weights",
    "check_spec",
    "limits",
    "open_stream",
    "unshifted_integers",
]


def open_stream(spec: PointSpec, level: int, dimension: int) -> PointStream:
    """The points of one level. A stream keeps scratch space, so give each thread its own."""
    from mlqmc_cli.points import streams

    return streams.open_stream(spec, level, dimension)


def unshifted_integers(
    spec: PointSpec, level: int, dimension: int, points: int, replication: int = 0
) -> Words:
    """The first `points` points of a net or lattice, times 2^52, without shift or tent.

    Row i is x_i XOR x_0 for a net, scrambling included, and x_i - x_0 mod 1 for a lattice:
    the arguments of a shift-invariant kernel. Padded coordinates are left out.
    """
    from mlqmc_cli.points import streams

    return streams.unshifted_integers(spec, level, dimension, points, replication)
