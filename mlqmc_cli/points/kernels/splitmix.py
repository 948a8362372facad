"""SplitMix64 for other kernels."""

import numpy as np

from mlqmc_cli.jit import kernel
from mlqmc_cli.points import splitmix

_random_word = kernel()(splitmix.random_word)


@kernel()
def random_word(key: np.uint64, counter: int) -> np.uint64:
    word: np.uint64 = _random_word(key, np.uint64(counter))
    return word
