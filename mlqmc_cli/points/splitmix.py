"""SplitMix64 as a counter-based generator: any shift or scrambling digit on its own."""

import numpy as np

from mlqmc_cli.jit import kernel
from mlqmc_cli.points.bits import Words

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


@kernel()
def random_word(key: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of the generator seeded with `key`; it can serve as a key in turn."""
    word = key + _GOLDEN * np.uint64(counter + 1)
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@kernel()
def _fill(words: Words, key: np.uint64, draw: int) -> None:
    for replication in range(words.shape[0]):
        row_key = random_word(random_word(key, replication), draw)
        for j in range(words.shape[1]):
            words[replication, j] = random_word(row_key, j)


def random_words(key: int, draw: int, replications: int, dimension: int) -> Words:
    """64 random bits per replication and coordinate, whatever the shape asked for."""
    words = np.empty((replications, dimension), np.uint64)
    _fill(words, np.uint64(key), draw)
    return words
