"""Generating vectors: shipped with the package, or else constructed once and cached."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from mlqmc_cli.arrays import Ints
from mlqmc_cli.points.capacity import CONSTRUCTED_BITS, CONSTRUCTED_DIMENSION
from mlqmc_cli.points.polynomials import primitive_modulus
from mlqmc_cli.points.spec import Weights
from mlqmc_cli.points.weighting import interlaced_weights, lattice_weights

LATTICE_FILE = Path(__file__).parent / "data" / "lattice.npy"
INTERLACED_FILE = Path(__file__).parent / "data" / "interlaced.npz"

# gamma_j is about 0.3 / j: a slow decay costs little on problems whose own decay is fast.
LATTICE_WEIGHTS = Weights("product", scale=0.4, decay=0.75)
INTERLACED_WEIGHTS = Weights("product", scale=1.0, decay=2.0)

# Raise this when a construction changes its results, so that older cache files are passed over.
_CONSTRUCTION_VERSION = 1
_WORTH_ANNOUNCING = 2**24  # points times components: about a second


def vector_name(bits: int, interlacing: int, weights: Weights) -> str:
    """Tells constructions apart, but for their dimension. Interlacing 1 is a rank-1 lattice."""
    numbers = weights.values or (weights.scale, weights.decay)
    identity = (_CONSTRUCTION_VERSION, weights.values is None, [float(x) for x in numbers])
    digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:20]
    return f"m{bits}-a{interlacing}-{weights.kind}-{digest}"


def build_lattice(weights: Weights, dimension: int, bits: int, fewest_bits: int = 1) -> Ints:
    from mlqmc_cli.points.lattice_cbc import construct_lattice

    return construct_lattice(bits, lattice_weights(weights, dimension), fewest_bits)


def build_interlaced(weights: Weights, dimension: int, bits: int, interlacing: int) -> Ints:
    from mlqmc_cli.points.ipl_cbc import construct_interlaced

    set_weights = interlaced_weights(weights, dimension, interlacing)
    return construct_interlaced(primitive_modulus(bits), interlacing, set_weights)


def _on_demand(
    weights: Weights, dimension: int, bits: int, interlacing: int, build: Callable[[int], Ints]
) -> Ints:
    from mlqmc_cli.points.cache import cached_vector

    def construct(known: int) -> Ints:
        # Doubling spares a study whose dimension grows with the level a construction on each.
        most = len(weights.values) if weights.values else CONSTRUCTED_DIMENSION
        size = max(dimension, min(2 * known // interlacing, most))
        if size * interlacing * 2**bits >= _WORTH_ANNOUNCING:
            print(
                f"Constructing a rule of 2^{bits} points in {size:,} dimensions (first use only).",
                file=sys.stderr,
            )
        return build(size)

    name, length = vector_name(bits, interlacing, weights), dimension * interlacing
    return cached_vector(name, length, construct)[:length]


@cache
def shipped_lattice() -> Ints:
    return np.asarray(np.load(LATTICE_FILE), np.int64)


@lru_cache(maxsize=256)
def lattice_vector(weights: Weights | None, dimension: int) -> Ints:
    if weights is None or weights == LATTICE_WEIGHTS:
        return shipped_lattice()[:dimension]
    bits = CONSTRUCTED_BITS
    return _on_demand(weights, dimension, bits, 1, lambda size: build_lattice(weights, size, bits))


def interlaced_vector(weights: Weights | None, dimension: int, bits: int, interlacing: int) -> Ints:
    """Polynomials for the modulus `primitive_modulus(bits)`, `interlacing` to a coordinate."""
    chosen = weights or INTERLACED_WEIGHTS
    with np.load(INTERLACED_FILE) as reader:
        shipped = reader.get(vector_name(bits, interlacing, chosen), ())
    if len(shipped) >= dimension * interlacing:
        return np.asarray(shipped[: dimension * interlacing], np.int64)
    return _on_demand(
        chosen,
        dimension,
        bits,
        interlacing,
        lambda size: build_interlaced(chosen, size, bits, interlacing),
    )
