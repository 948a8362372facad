"""The kernel of points/tent.py."""

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import BELOW_ONE


@kernel()
def fold(values: Floats) -> None:
    for i in range(values.size):
        values[i] = min(2.0 * min(values[i], 1.0 - values[i]), BELOW_ONE)
