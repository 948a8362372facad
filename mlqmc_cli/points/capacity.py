"""Whether a point set can be had, and how large it is. Imports nothing heavy."""

from __future__ import annotations

from mlqmc_cli.errors import InputError
from mlqmc_cli.points.spec import PointLimits, PointSpec

INDEX_BITS = 32
SOBOL_DIMENSION = 21_201
HALTON_DIMENSION = 150_000  # bases stay below 2^21, so that 2^32 points have exact digits
LATTICE_BITS = 20
LATTICE_DIMENSION = 10_000


def check_spec(spec: PointSpec) -> None:
    limits(spec)


def limits(spec: PointSpec) -> PointLimits:
    if spec.kind == "iid":
        return PointLimits(2**40, 2**31 - 1)
    if spec.kind == "sobol":
        return PointLimits(2**INDEX_BITS, SOBOL_DIMENSION // spec.interlacing)
    if spec.kind == "halton":
        return PointLimits(2**INDEX_BITS, HALTON_DIMENSION)
    if spec.kind == "lattice":
        return PointLimits(2**LATTICE_BITS, LATTICE_DIMENSION)
    raise InputError(f"Unknown kind of point set {spec.kind!r}.")
