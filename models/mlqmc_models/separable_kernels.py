"""The compiled loops of a separable sum."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel
from mlqmc_models.separable import GROUP, AxisSum

# Unsigned indices spare numba's test for negative ones, which prevents vectorisation.
at = np.uint64
_CHUNK = 512  # columns whose values stay in the first-level cache


# Nothing here allocates, and counting references would cost as much as the shorter loops.
@kernel(_nrt=False, fastmath={"contract"})
def sum_axes(x: Floats, plan: tuple[AxisSum, ...], work: Floats, values: Floats) -> None:
    terms, partial, spare = work[0], work[1], work[2]
    for row in range(len(x)):
        for axis in range(len(plan)):
            factor, points, lengths, sources, absent = plan[axis]
            previous = partial if axis else x[row]
            for i in range(len(sources)):
                terms[i] = previous[sources[i]]
            for i in range(len(absent)):
                terms[absent[i]] = 0.0
            sums, columns = values[row] if axis == len(plan) - 1 else partial, lengths[0]
            for i in range(points * columns):
                sums[at(i)] = 0.0

            for start in range(0, columns, _CHUNK):
                offset = 0
                for group in range(len(lengths)):
                    length, mode = lengths[group], GROUP * group
                    # Four modes at two points a pass: fewer would wait for memory, not arithmetic.
                    for p in range(0, points, 2):
                        first = sums[p * columns :]
                        second = sums[(p + 1) * columns :] if p + 1 < points else spare
                        f0, g0 = factor[mode, p], factor[mode, p + 1]
                        f1, g1 = factor[mode + 1, p], factor[mode + 1, p + 1]
                        f2, g2 = factor[mode + 2, p], factor[mode + 2, p + 1]
                        f3, g3 = factor[mode + 3, p], factor[mode + 3, p + 1]
                        for i in range(start, min(start + _CHUNK, length)):
                            j = offset + i
                            a, b = terms[at(j)], terms[at(j + length)]
                            c, d = terms[at(j + 2 * length)], terms[at(j + 3 * length)]
                            first[at(i)] = first[at(i)] + f0 * a + f1 * b + f2 * c + f3 * d
                            second[at(i)] = second[at(i)] + g0 * a + g1 * b + g2 * c + g3 * d
                    offset += GROUP * length
