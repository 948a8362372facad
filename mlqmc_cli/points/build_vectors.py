"""`python -m mlqmc_cli.points.build_vectors` constructs the shipped generating vectors again."""

import numpy as np

from mlqmc_cli.points import vectors
from mlqmc_cli.points.capacity import CONSTRUCTED_BITS, CONSTRUCTED_DIMENSION
from mlqmc_cli.points.spec import Weights

INTERLACED_BITS = 16
# Weights, interlacing and dimension; each is built for every size up to 2^INTERLACED_BITS.
INTERLACED_CASES = (
    (vectors.INTERLACED_WEIGHTS, 2, 1024),
    (vectors.INTERLACED_WEIGHTS, 3, 128),
    (vectors.INTERLACED_WEIGHTS, 4, 128),
    (Weights("product", decay=3), 3, 128),
    (Weights("product", decay=4), 4, 128),
    (Weights("spod", decay=2), 2, 1024),
    (Weights("spod", decay=3), 3, 128),
    (Weights("spod", decay=4), 4, 128),
)


def write_interlaced() -> None:
    built = {
        vectors.vector_name(bits, interlacing, weights): vectors.build_interlaced(
            weights, dimension, bits, interlacing
        ).astype(np.uint16)
        for weights, interlacing, dimension in INTERLACED_CASES
        for bits in range(1, INTERLACED_BITS + 1)
    }
    np.savez_compressed(vectors.INTERLACED_FILE, **built)  # type: ignore[arg-type]


def write_lattice() -> None:
    vector = vectors.build_lattice(vectors.LATTICE_WEIGHTS, CONSTRUCTED_DIMENSION, CONSTRUCTED_BITS)
    np.save(vectors.LATTICE_FILE, vector.astype(np.uint32))


if __name__ == "__main__":
    print(f"Constructing {vectors.INTERLACED_FILE}", flush=True)
    write_interlaced()
    print(f"Constructing {vectors.LATTICE_FILE}", flush=True)
    write_lattice()
