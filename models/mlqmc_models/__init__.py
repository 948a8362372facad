"""Bundled models, and helpers that your own models can import."""

import numpy as np

# glibc returns freed work arrays to the system and faults them back in for the next batch, which
# can double the time of a cheap model. It stops doing so below the size of the largest array
# freed so far, up to 32 MB, and an array that is never touched costs nothing.
np.empty(31 * 2**20, dtype=np.uint8)
