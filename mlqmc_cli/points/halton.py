"""The Halton sequence, plain or with every digit permuted by a random map a -> (h a + e) mod b.

Such a map sends two different digits to a uniform pair of different digits, so the variance is
that of full random permutations, without a table as long as the base.
"""

import math
from functools import cache

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import ABOVE_ZERO, BELOW_ONE
from mlqmc_cli.points.capacity import HALTON_DIMENSION
from mlqmc_cli.points.kernels.splitmix import random_word
from mlqmc_cli.points.spec import INDEX_BITS
from mlqmc_cli.points.splitmix import random_words


@cache
def _radices(dimension: int) -> tuple[Ints, Ints]:
    """The first primes, and how many digits an index has in each."""
    bound = int(dimension * math.log(dimension * math.log(dimension)))  # Rosser's, from 6 on
    is_prime = np.ones(bound, bool)
    is_prime[:2] = False
    for factor in range(2, math.isqrt(bound) + 1):
        if is_prime[factor]:
            is_prime[factor * factor :: factor] = False
    bases = np.flatnonzero(is_prime)[:dimension]
    return bases, np.ceil(INDEX_BITS / np.log2(bases)).astype(np.int64)


@kernel()
def _seek(
    wheels: Ints, totals: Ints, index: int, bases: Ints, starts: Ints, key: np.uint64, mix: bool
) -> None:
    """Sets one replication's odometer: per digit its image, step, image of 0 and place value."""
    for j in range(totals.size):
        base, rest, total = bases[j], index, 0
        place = 1
        for wheel in range(starts[j + 1] - 1, starts[j] - 1, -1):
            wheels[wheel, 3] = place
            place *= base
        for wheel in range(starts[j], starts[j + 1]):
            step, origin = 1, 0
            if mix:
                word = np.int64(random_word(key, wheel) >> np.uint64(1))
                step, origin = 1 + (word // base) % (base - 1), word % base
            image = (origin + step * (rest % base)) % base
            rest //= base
            place = wheels[wheel, 3]
            wheels[wheel, 0] = image * place
            wheels[wheel, 1] = step * place
            wheels[wheel, 2] = origin * place
            wheels[wheel, 3] = base * place
            total += image * place
        totals[j] = total


@kernel()
def _walk(
    out: Floats,
    start: int,
    wheels: Ints,
    totals: Ints,
    at: Ints,
    bases: Ints,
    starts: Ints,
    cells: Floats,
    jitter: Floats,
    key: np.uint64,
    mix: bool,
) -> None:
    index = start // at.size
    lane = start - index * at.size
    for row in range(out.shape[0]):
        if at[lane] == index - 1:
            for j in range(out.shape[1]):
                wheel = np.uint64(starts[j])
                change = 0
                while True:
                    before = wheels[lane, wheel, 0]
                    after = before + wheels[lane, wheel, 1]
                    after -= wheels[lane, wheel, 3] * (after >= wheels[lane, wheel, 3])
                    wheels[lane, wheel, 0] = after
                    change += after - before
                    if after != wheels[lane, wheel, 2]:  # back at the image of 0 means a carry
                        break
                    wheel += np.uint64(1)
                totals[lane, j] += change
        else:
            lane_key = random_word(random_word(key, lane), 1)
            _seek(wheels[lane], totals[lane], index, bases, starts, lane_key, mix)
        at[lane] = index
        for j in range(out.shape[1]):
            value = (totals[lane, j] + jitter[lane, j]) / cells[j]
            out[row, j] = min(max(value, ABOVE_ZERO), BELOW_ONE)
        lane += 1
        if lane == at.size:
            lane = 0
            index += 1


class Halton:
    """Digits are summed as integers, so a point does not depend on the way to it."""

    def __init__(self, replications: int, dimension: int, key: int | None) -> None:
        rounded = min(max(64, 1 << (dimension - 1).bit_length()), HALTON_DIMENSION)
        bases, digits = (table[:dimension] for table in _radices(rounded))
        starts = np.concatenate([[0], np.cumsum(digits)])
        shape = (replications, dimension)
        # Past an index's last digit, the permuted zeros add up to one uniform number.
        jitter = np.zeros(shape)
        if key is not None:
            jitter += random_words(key, 0, *shape) * 2.0**-64
        self._wheels = np.empty((replications, starts[-1], 4), np.int64)
        self._totals = np.empty(shape, np.int64)
        self._at = np.full(replications, -2)  # no index follows this one
        cells = (bases**digits).astype(np.float64)
        self._constants = (bases, starts, cells, jitter, np.uint64(key or 0), key is not None)

    def fill(self, out: Floats, start: int) -> None:
        _walk(out, start, self._wheels, self._totals, self._at, *self._constants)
