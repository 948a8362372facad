"""The one pass over stored samples from which all statistics beyond the mean follow."""

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.jit import kernel


@kernel()
def add_samples(
    values: Floats,
    batches: Ints,
    sign: float,
    centre: Floats,
    scale: Floats,
    shift: Floats,
    stretch: Floats,
    knots: Floats,
    powers: Floats,
    cells: Floats,
    extremes: Floats,
) -> None:
    """Adds `sign` times each sample to its batch's sums.

    `powers` sums the standardised values to the powers 1 to 4. Cell k of a column holds the values
    in (knots[k - 1], knots[k]]: their number, and the sum of the shares of the cell above them.
    The cells take the values shifted and stretched, as alignment.py explains.
    """
    last = knots.shape[1] - 1
    for j in range(values.shape[1]):
        for i in range(values.shape[0]):
            value, batch = values[i, j], batches[i]
            z, power = (value - centre[j]) / scale[j], sign
            for order in range(4):
                power *= z
                powers[batch, j, order] += power
            value = shift[j] + stretch[j] * value
            extremes[j, 0], extremes[j, 1] = min(extremes[j, 0], value), max(extremes[j, 1], value)
            below, length = 0, last
            while length > 1:  # a bisection without branches, which random data would mispredict
                half = length >> 1
                below += half * (knots[j, below + half] < value)
                length -= half
            low, high = knots[j, below], knots[j, below + 1]
            cells[batch, j, below + 1, 0] += sign
            if np.isfinite(high - low):
                cells[batch, j, below + 1, 1] += sign * (high - value) / (high - low)
