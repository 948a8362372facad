"""Digital nets in base 2, in natural order, with linear scrambling and a digital shift.

All replications of one point form one long row. Going from point i - 1 to point i flips the index
bits up to the lowest set one, so a row changes by one XOR with a running sum of matrix columns.
"""

from collections.abc import Callable

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import BELOW_ONE, DIGITS, EXPONENT_OF_ONE, Words, aligned_empty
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
def _scramble(out: Words, columns: Words, first: int, key: np.uint64, comb: np.uint64) -> None:
    """Sets out[k, r, j] to a random unit lower triangle times column first + k of coordinate j.

    `comb` marks how far below the first digit that digit acts: only on its own component.
    """
    count, replications, dimension = out.shape
    for k in range(count):
        used = np.uint64(0)
        for j in range(dimension):
            used |= columns[first + k, j]
        for replication in range(replications):
            for j in range(dimension):
                out[k, replication, j] = columns[first + k, j]
            for digit in range(DIGITS):
                place = np.uint64(DIGITS - 1 - digit)
                reach = comb >> np.uint64(digit)
                if reach and (used >> place) & _ONE:
                    digit_key = random_word(random_word(key, replication), digit + 1)
                    for j in range(dimension):
                        chosen = np.uint64(0) - ((columns[first + k, j] >> place) & _ONE)
                        out[k, replication, j] ^= random_word(digit_key, j) & reach & chosen


@kernel()
def _walk(out: Floats, start: int, state: Words, at: Ints, steps: Words) -> None:
    """Writes the values of all rows, one after the other, from number `start` on.

    Row n is position n // lanes of lane n % lanes. A lane's `state` is at the even position
    2 * `at`; steps[0] leads to the odd one after it, and steps[k] is the sum of columns 1 to k.
    """
    lanes, width = state.shape
    first, skip = divmod(start, width)
    position, lane = divmod(first, lanes)
    done, pitch, twins = 0, lanes * width, False
    # Unsigned indices and no slices: either would cost as much as a short row does.
    while done < out.size:
        if lane == 0:  # an even position and the next are written in one pass, if both are wanted
            twins = skip == 0 and not position & 1 and out.size - done >= 2 * pitch
        flips = at[lane] ^ (position >> 1)
        flips ^= flips >> 1  # the Gray code says which running sums make up the change
        at[lane] = position >> 1
        count = min(width - skip, out.size - done)
        source, target = np.uint64(skip), np.uint64(done)
        k = 1
        while flips > twins:  # twins take the last change along in their pass
            if flips & 1:
                for j in range(np.uint64(width)):
                    state[lane, j] ^= steps[k, lane, j]
            flips >>= 1
            k += 1
        if twins:
            k, mask, second = k * flips, np.uint64(-flips), np.uint64(done + pitch)
            for j in range(np.uint64(width)):
                even = state[lane, j] ^ (steps[k, lane, j] & mask)
                odd = even ^ steps[0, lane, j]
                state[lane, j] = even
                out[target + j] = np.uint64(even).view(np.float64) - BELOW_ONE
                out[second + j] = np.uint64(odd).view(np.float64) - BELOW_ONE
        elif position & 1:
            for j in range(np.uint64(count)):
                word = state[lane, source + j] ^ steps[0, lane, source + j]
                out[target + j] = np.uint64(word).view(np.float64) - BELOW_ONE
        else:
            for j in range(np.uint64(count)):
                out[target + j] = np.uint64(state[lane, source + j]).view(np.float64) - BELOW_ONE
        done += count
        skip = 0
        lane += 1
        if lane == lanes:
            lane, position, done = 0, position + 1 + twins, done + pitch * twins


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
        _walk(out.reshape(-1), start * self._shape[1], self._state, self._at, self._steps)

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
        _scramble(out, table, first, self._key, self._comb)
        return out
