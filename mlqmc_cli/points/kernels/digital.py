"""The kernels of points/digital.py, which says what they do."""

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import BELOW_ONE, DIGITS, Words
from mlqmc_cli.points.kernels.splitmix import random_word

_ONE = np.uint64(1)


@kernel()
def scramble(out: Words, columns: Words, first: int, key: np.uint64, comb: np.uint64) -> None:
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
def walk(out: Floats, start: int, state: Words, at: Ints, steps: Words) -> None:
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
