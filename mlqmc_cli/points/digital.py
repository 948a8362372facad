"""Digital nets in base 2, in natural order, with linear scrambling and a digital shift.

All replications of one point form one long row. Going from point i - 1 to point i flips the index
bits up to the lowest set one, so a row changes by one XOR with a running sum of matrix columns.
"""

from collections.abc import Callable

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import BELOW_ONE, DIGITS, EXPONENT_OF_ONE, Words
from mlqmc_cli.points.splitmix import random_word, random_words

# Given a count, a C-ordered table whose entry [k, j] is column k of coordinate j's generating
# matrix. It may have more coordinates than are used, and has fewer columns only if the net does.
Columns = Callable[[int], Words]

_SHORT_ROW = 64
_BUNDLE_WIDTH = 256
_ONE = np.uint64(1)


def bundle_bits(width: int) -> int:
    """Rows too short for vector instructions are made in bundles of 2^bits points."""
    return ((_BUNDLE_WIDTH - 1) // width).bit_length()


@kernel()
def _scramble(
    out: Words, columns: Words, first: int, key: np.uint64, depth: int, comb: np.uint64
) -> None:
    """Adds to out[k, r, j] the product of a random strictly lower triangle with column first + k.

    `comb` marks how far below itself a digit may act: only on its own interlaced component.
    """
    for replication in range(out.shape[1]):
        replication_key = random_word(key, replication)
        for digit in range(depth):
            digit_key = random_word(replication_key, digit + 1)
            place = np.uint64(DIGITS - 1 - digit)
            reach = comb >> np.uint64(digit)
            for k in range(out.shape[0]):
                source = columns[first + k]
                target = out[k, replication]
                used = np.uint64(0)
                for j in range(target.size):
                    used |= source[j]
                if (used >> place) & _ONE:
                    for j in range(target.size):
                        chosen = np.uint64(0) - ((source[j] >> place) & _ONE)
                        target[j] ^= random_word(digit_key, j) & reach & chosen


@kernel()
def _walk(out: Floats, skip: int, first: int, state: Words, at: Ints, steps: Words) -> None:
    """Writes rows from number `first` on, less the first `skip` values.

    Row n belongs to lane n % lanes, whose `state` is at position `at` and moves to n // lanes.
    """
    lanes, width = state.shape
    position = first // lanes
    lane = first - position * lanes
    done = 0
    while done < out.size:
        words = state[lane]
        flips = at[lane] ^ position
        flips ^= flips >> 1  # the Gray code says which running sums make up the change
        at[lane] = position
        count = min(width - skip, out.size - done)
        target = out[done : done + count]
        written = False
        k = 0
        while flips:
            if flips == 1 and count == width:
                step = steps[k, lane]
                for j in range(width):
                    word = words[j] ^ step[j]
                    words[j] = word
                    target[j] = np.uint64(word).view(np.float64) - BELOW_ONE
                written = True
            elif flips & 1:
                step = steps[k, lane]
                for j in range(width):
                    words[j] ^= step[j]
            flips >>= 1
            k += 1
        if not written:
            part = words[skip:]
            for j in range(count):
                target[j] = np.uint64(part[j]).view(np.float64) - BELOW_ONE
        done += count
        skip = 0
        lane += 1
        if lane == lanes:
            lane = 0
            position += 1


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
        self._key = key
        self._scrambled_components = scrambled_components
        if key is None:
            state = np.zeros(self._shape, np.uint64)
        else:
            state = random_words(key, 0, replications, dimension)
            state >>= 64 - DIGITS
        state |= EXPONENT_OF_ONE

        self._bundle_bits = 0
        if dimension < _SHORT_ROW:
            self._bundle_bits = bundle_bits(state.size)
            state = state.reshape(1, -1)
            for column in self._randomised_columns(0, self._bundle_bits):
                state = np.concatenate([state, state ^ column.reshape(1, -1)])
            self._bundle_bits = len(state).bit_length() - 1  # a tiny net has too few columns
            state = state.reshape(1, -1)
        self._state = state
        self._at = np.zeros(len(state), np.int64)
        self._steps = np.empty((0, *state.shape), np.uint64)

    def fill(self, out: Floats, start: int) -> None:
        replications, dimension = self._shape
        last_index = (start + len(out) - 1) // replications
        needed = (last_index >> self._bundle_bits).bit_length()
        if needed > len(self._steps):
            self._extend_steps(needed)
        first, skip = divmod(start * dimension, self._state.shape[1])
        _walk(out.reshape(-1), skip, first, self._state, self._at, self._steps)

    def _extend_steps(self, needed: int) -> None:
        known, bits = len(self._steps), self._bundle_bits
        fresh = self._randomised_columns(bits + known, bits + needed)
        fresh = fresh.reshape(needed - known, len(self._state), -1)
        steps = np.concatenate([self._steps, np.tile(fresh, 2**bits) if bits else fresh])
        for k in range(max(known, 1), needed):
            steps[k] ^= steps[k - 1]
        self._steps = steps

    def _randomised_columns(self, first: int, stop: int) -> Words:
        replications, dimension = self._shape
        table = self._columns(stop)
        plain = table[first:stop, None, :dimension]
        out = np.repeat(plain, replications, axis=1)
        if self._key is not None and (stride := self._scrambled_components):
            used = int(np.bitwise_or.reduce(plain, axis=None))
            depth = DIGITS + 1 - (used & -used).bit_length() if used else 0
            comb = (2 ** (DIGITS - 1) - 1) // (2**stride - 1)
            _scramble(out, table, first, np.uint64(self._key), depth, np.uint64(comb))
        return out
