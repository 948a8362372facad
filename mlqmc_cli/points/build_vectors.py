"""`python -m mlqmc_cli.points.build_vectors` constructs the shipped generating vectors again."""

from pathlib import Path

import numpy as np

from mlqmc_cli.points.capacity import LATTICE_BITS, LATTICE_DIMENSION
from mlqmc_cli.points.lattice_cbc import construct_lattice
from mlqmc_cli.points.spec import Weights
from mlqmc_cli.points.weighting import lattice_weights

if __name__ == "__main__":
    weights = lattice_weights(Weights("product", 0.4, 0.75), LATTICE_DIMENSION)
    vector = construct_lattice(LATTICE_BITS, weights)
    np.save(Path(__file__).parent / "data" / "lattice.npy", vector.astype(np.uint32))
