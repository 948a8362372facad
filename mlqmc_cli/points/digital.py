"""Digital nets in base 2, in natural order, with linear scrambling and a digital shift.

All replications of one point form one long row. Going from point i - 1 to point i flips the index
bits up to the lowest set one, so a row changes by one XOR with a running sum of matrix columns.
"""

from collections.abc import Callable

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.on_demand import compiled_in
from mlqmc_cli.points.bits import BELOW_ONE, DIGITS, EXPONENT_OF_ONE, Words, aligned_empty
from mlqmc_cli.points.splitmix import counters, random_word, random_words

# Given a count, a C-ordered table whose entry [k, j] is column k of coordinate j's generating
# matrix. It may have more coordinates than are used, and has fewer columns only if the net does.
Columns = Callable[[int], Words]

_SHORT_ROW = 64
_BUNDLE_WIDTH = 256
_KERNELS = "mlqmc_cli.points.kernels.digital"


def bundle_bits(width: int) -> int:
    """Rows too short for vector instructions are made in bundles of 2^bits points."""
    return ((_BUNDLE_WIDTH - 1) // width).bit_length()


@compiled_in(_KERNELS)
def scramble(out: Words, columns: Words, first: int, key: np.uint64, comb: np.uint64) -> None:
    """Sets out[k, r, j] to a random unit lower triangle times column first + k of coordinate j.

    `comb` marks how far below the first digit that digit acts: only on its own component.
    """
    count, replications, dimension = out.shape
    given = columns[first : first + count, None, :dimension]
    keys, used = (
        random_word(key, counters(replications)[:, None]),
        np.bitwise_or.reduce(given, None),
    )
    out[:] = given
    for digit in range(DIGITS):
        place = DIGITS - 1 - digit
        if (reach := comb >> np.uint64(digit)) and int(used) >> place & 1:
            digit_keys = random_word(keys, np.full(1, digit + 1, np.uint64))
            out ^= (random_word(digit_keys, counters(dimension)) & reach) * (given >> place & 1)


@compiled_in(_KERNELS)
def walk(out: Floats, start: int, state: Words, at: Ints, steps: Words) -> None:
    """Writes the values of all rows, one after the other, from number `start` on.

    Row n is position n // lanes of lane n % lanes. A lane's `state` is at the even position
    2 * `at`; steps[0] leads to the odd one after it, and steps[k] is the sum of columns 1 to k.
    The kernel moves the state along.
    """
    lanes, width = state.shape
    first, skip = divmod(start, width)
    positions, own = np.divmod(first + np.arange(-(-(skip + out.size) // width)), lanes)
    flips = at[own] ^ (positions >> 1)
    flips = (flips ^ (flips >> 1)) << 1 | positions & 1  # by the Gray code
    words = state[own]
    for k in range(int(flips.max(initial=0)).bit_length()):
        rows = np.flatnonzero(flips >> k & 1)
        words[rows] ^= steps[k, own[rows]]
    out[:] = words.view(np.float64).reshape(-1)[skip : skip + out.size] - BELOW_ONE


class DigitalNet:
    """A net or sequence whose columns are fetched and scrambled only once an index needs them.

    Without a `key` it is not randomised. With `scrambled_components` = a, each of the a components
    that were interlaced into a coordinate is scrambled on its own, which keeps the order of
    convergence; with 0 there is only the shift.
    """

    def __init__(
        self,
        columns: Columns,
        replications: int,
        dimension: int,
        key: int | None,
        scrambled_components: int,
    ) -> None:
        self._columns = columns
        self._shape = (replications, dimension)
        self._key = np.uint64(key or 0)
        self._comb = np.uint64(0)
        if key is not None and scrambled_components:
            self._comb = np.uint64((2 ** (DIGITS - 1) - 1) // (2**scrambled_components - 1))
        if key is None:
            state = np.zeros(self._shape, np.uint64)
        else:
            state = random_words(key, 0, replications, dimension)
            state >>= 64 - DIGITS
        state |= EXPONENT_OF_ONE

        self._bundle_bits = 0
        if dimension < _SHORT_ROW:
            low_columns = self._randomised_columns(0, bundle_bits(state.size))
            self._bundle_bits = len(low_columns)  # fewer than asked for, if the net is tiny
            state = state[None]
            for column in low_columns:
                state = np.concatenate([state, state ^ column])
            state = state.reshape(1, -1)
        self._state = aligned_empty(state.shape, np.uint64)
        self._state[:] = state
        self._at = np.zeros(len(state), np.int64)
        self._steps = np.empty((0, *state.shape), np.uint64)
        self._reach = replications << self._bundle_bits  # the samples that these steps lead to

    def fill(self, out: Floats, start: int) -> None:
        if start + len(out) > self._reach:
            self._extend_steps(start + len(out) - 1)
        walk(out.reshape(-1), start * self._shape[1], self._state, self._at, self._steps)

    def _extend_steps(self, last_sample: int) -> None:
        replications = self._shape[0]
        needed = (last_sample // replications >> self._bundle_bits).bit_length()
        known, bits = len(self._steps), self._bundle_bits
        fresh = self._randomised_columns(bits + known, bits + needed)
        steps = aligned_empty((needed, *self._state.shape), np.uint64)
        steps[:known] = self._steps
        steps[known:].reshape(len(fresh), 2**bits, -1)[:] = fresh.reshape(len(fresh), 1, -1)
        for k in range(max(known, 2), needed):
            steps[k] ^= steps[k - 1]
        self._steps, self._reach = steps, replications << bits + needed

    def _randomised_columns(self, first: int, stop: int) -> Words:
        table = self._columns(stop)
        out = np.empty((min(stop, len(table)) - first, *self._shape), np.uint64)
        scramble(out, table, first, self._key, self._comb)
        return out
