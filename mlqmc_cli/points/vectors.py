"""Generating vectors that ship with the package."""

from functools import cache
from pathlib import Path

import numpy as np

from mlqmc_cli.arrays import Ints


@cache
def default_lattice() -> Ints:
    return np.load(Path(__file__).parent / "data" / "lattice.npy").astype(np.int64)
