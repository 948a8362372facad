"""SplitMix64 as a counter-based generator: any shift or scrambling digit on its own."""

from typing import Any

import numpy as np

from mlqmc_cli.points.bits import Words

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


def random_word(key: Any, counter: Any) -> Any:
    """Output number `counter` of the generator seeded with `key`; it can serve as a key in turn.

    Both are unsigned: arrays, or single words within a kernel.
    """
    word = key + _GOLDEN * (counter + np.uint64(1))
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


def counters(count: int) -> Words:
    return np.arange(count, dtype=np.uint64)


def random_words(key: int, draw: int, replications: int, dimension: int) -> Words:
    """64 random bits per replication and coordinate, whatever the shape asked for."""
    keys = random_word(np.uint64(key), counters(replications)[:, None])
    words: Words = random_word(random_word(keys, np.full(1, draw, np.uint64)), counters(dimension))
    return words
