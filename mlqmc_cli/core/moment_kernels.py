"""The kernels of moments.py, which says what they do."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel


@kernel(fastmath={"reassoc", "contract"})
def central_moments(values: Floats, moments: Floats) -> None:
    count, width = values.shape
    if width == 1:  # the reductions vectorise along the samples
        # Not through `ravel`: loading a kernel that uses it takes 30 ms longer.
        pivot, total = values[0, 0], 0.0
        for i in range(count):
            total += values[i, 0] - pivot  # a constant stays exact; a large mean does not cancel
        mean = pivot + total / count
        second = third = fourth = 0.0
        for i in range(count):
            deviation = values[i, 0] - mean
            square = deviation * deviation
            second += square
            third += square * deviation
            fourth += square * square
        moments[0, 0], moments[1, 0], moments[2, 0], moments[3, 0] = mean, second, third, fourth
        return
    for i in range(count):
        for j in range(width):
            moments[0, j] += values[i, j] - values[0, j]
    for j in range(width):
        moments[0, j] = values[0, j] + moments[0, j] / count
    for i in range(count):
        for j in range(width):
            deviation = values[i, j] - moments[0, j]
            square = deviation * deviation
            moments[1, j] += square
            moments[2, j] += square * deviation
            moments[3, j] += square * square


@kernel()
def cell_sums(
    values: Floats, centre: Floats, start: int, first_octave: int, counts: Floats, sums: Floats
) -> None:
    replications = counts.shape[1]
    point, replication = divmod(start, replications)
    octave = first_octave
    for i in range(values.shape[0]):
        if not np.isnan(values[i, 0]):
            counts[octave - first_octave, replication] += 1
            for j in range(values.shape[1]):
                sums[octave - first_octave, replication, j] += values[i, j] - centre[j]
        replication += 1
        if replication == replications:
            replication = 0
            point += 1
            if point >> octave:
                octave += 1
