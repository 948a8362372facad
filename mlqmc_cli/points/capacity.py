"""Whether a point set can be had, and how large it is. Imports nothing heavy."""

import math
from functools import lru_cache
from typing import get_args

from mlqmc_cli.errors import InputError
from mlqmc_cli.points.files import read_rule
from mlqmc_cli.points.rule import Rule
from mlqmc_cli.points.spec import (
    INDEX_BITS,
    MOST_INTERLACING,
    Kind,
    PointLimits,
    PointSpec,
    Weights,
)

SOBOL_DIMENSION = 21_201
HALTON_DIMENSION = 150_000  # bases stay below 2^21, so that 2^32 points have exact digits
CONSTRUCTED_BITS = 20
CONSTRUCTED_DIMENSION = 10_000

FILE_FORMATS: dict[Kind, tuple[str, ...]] = {
    "lattice": ("lattice",),
    "sobol": ("soboljk",),
    "ipl": ("plattice",),
    "net": ("dnet", "plattice", "soboljk"),
}
_WEIGHT_KINDS = {"lattice": ("product", "pod"), "ipl": ("product", "spod")}


def check_spec(spec: PointSpec) -> None:
    """Raises InputError if the options contradict each other or the file does not serve."""
    limits(spec)


def limits(spec: PointSpec) -> PointLimits:
    _check_options(spec)
    if spec.file is not None:
        return _file_limits(spec, read_rule(spec.file))
    if spec.kind == "iid":
        return PointLimits(2**40, 2**31 - 1)
    if spec.kind == "sobol":
        return PointLimits(2**INDEX_BITS, SOBOL_DIMENSION // spec.interlacing)
    if spec.kind == "halton":
        return PointLimits(2**INDEX_BITS, HALTON_DIMENSION)
    listed = spec.weights.values if spec.weights else None
    dimension = len(listed) if listed else CONSTRUCTED_DIMENSION
    return PointLimits(2**CONSTRUCTED_BITS, dimension, extensible=spec.kind == "lattice")


def _check_options(spec: PointSpec) -> None:
    kind = spec.kind
    if kind not in get_args(Kind):
        raise InputError(f"There are no {kind!r} points: use one of {', '.join(get_args(Kind))}.")
    if not 0 <= spec.seed < 2**63:
        raise InputError(f"The seed is {spec.seed}: use a whole number from 0 to 2^63 - 1.")
    if spec.replications < 1:
        raise InputError(f"There are {spec.replications} replications: use at least 1.")
    if kind == "iid" and not spec.randomize:
        raise InputError("iid points are always random: randomise them, or use another kind.")
    if spec.file is None and kind == "net":
        raise InputError("A net comes from a file: give a dnet, plattice or soboljk file.")
    if spec.file is not None and kind not in FILE_FORMATS:
        raise InputError(f"{kind} points take no file: remove it, or use the kind that it holds.")

    if spec.interlacing != 1 and kind not in ("sobol", "ipl", "net"):
        raise InputError(f"{kind} points cannot be interlaced: use sobol, ipl or net.")
    fewest = 2 if kind == "ipl" and spec.file is None else 1
    if not fewest <= spec.interlacing <= MOST_INTERLACING:
        raise InputError(
            f"The interlacing is {spec.interlacing}: use {fewest} to {MOST_INTERLACING} for {kind}."
        )
    if spec.weights is not None:
        if spec.file is not None:
            raise InputError("Weights construct a rule and a file gives one: keep one of the two.")
        check_weights(spec.weights, kind)


@lru_cache(maxsize=16)
def check_weights(weights: Weights, kind: Kind) -> None:
    if kind not in _WEIGHT_KINDS:
        raise InputError(f"{kind} points take no weights: remove them, or use lattice or ipl.")
    if weights.kind not in _WEIGHT_KINDS[kind]:
        raise InputError(
            f"{weights.kind} weights do not fit {kind} points: "
            f"use {' or '.join(_WEIGHT_KINDS[kind])}."
        )
    sizes = (weights.scale,) if weights.values is None else weights.values
    if not sizes or not all(0 < size < math.inf for size in sizes):
        raise InputError("Weights must be positive and finite: check their scale or their list.")
    if not 0 <= weights.decay < math.inf:
        raise InputError(f"The weights' decay is {weights.decay}: use p >= 0, as in j^-p.")


@lru_cache(maxsize=16)
def _extensible(rule: Rule) -> bool:
    return rule.extensible


def _file_limits(spec: PointSpec, rule: Rule) -> PointLimits:
    if rule.format not in FILE_FORMATS[spec.kind]:
        fitting = [kind for kind, formats in FILE_FORMATS.items() if rule.format in formats]
        raise InputError(
            f"{spec.file} is a {rule.format} file, which does not give {spec.kind} points: "
            f"use the kind {' or '.join(fitting)}."
        )
    if rule.points.bit_count() != 1:
        raise InputError(
            f"{spec.file} is a lattice of {rule.points:,} points, but points are taken in powers "
            "of two. Use a lattice of 2^m points; `mlqmc points construct` makes one."
        )
    if rule.interlacing not in (None, spec.interlacing):
        raise InputError(
            f"{spec.file} was built for interlacing {rule.interlacing}, not {spec.interlacing}: "
            f"set the interlacing to {rule.interlacing}."
        )
    dimension = len(rule.rows) // spec.interlacing
    if dimension == 0:
        raise InputError(
            f"{spec.file} has {len(rule.rows)} components, too few for one coordinate with "
            f"interlacing {spec.interlacing}. Use less interlacing or a longer file."
        )
    if _extensible(rule):
        return PointLimits(rule.points, dimension)
    return PointLimits(rule.points, dimension, extensible=False, fewest_points=rule.points)
