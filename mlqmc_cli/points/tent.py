"""The tent transform, which gives a lattice rule the accuracy it has on periodic integrands."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.on_demand import compiled_in
from mlqmc_cli.points.bits import BELOW_ONE


@compiled_in("mlqmc_cli.points.kernels.tent")
def fold(values: Floats) -> None:
    """Overwrites u with 1 - |2u - 1|, kept strictly inside (0, 1)."""
    np.minimum(2.0 * np.minimum(values, 1.0 - values), BELOW_ONE, out=values)
