"""Independent uniform points from NumPy's PCG64DXSM, one generator stream per replication."""

from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.points.bits import ABOVE_ZERO
from mlqmc_cli.points.seeding import random_bits

# Seeding is the slow part of making a generator, and its state is replaced before every draw.
_PLACEHOLDER_SEED = np.random.SeedSequence(0)


class IndependentPoints:
    """Point i of a replication is the draws [i d, (i + 1) d) of its stream."""

    def __init__(self, seed: int, level: int, replications: int, dimension: int) -> None:
        self._dimension = dimension
        self._bits = np.random.PCG64DXSM(_PLACEHOLDER_SEED)
        self._generator = np.random.Generator(self._bits)
        self._origins = [_origin(seed, level, replication) for replication in range(replications)]

    def fill(self, out: Floats, start: int) -> None:
        replications = len(self._origins)
        for row in range(min(replications, len(out))):
            index, replication = divmod(start + row, replications)
            self._bits.state = self._origins[replication]
            self._bits.advance(index * self._dimension)
            rows = out[row::replications]
            if rows.flags.c_contiguous:
                self._generator.random(out=rows)
            else:
                rows[:] = self._generator.random(rows.shape)
        if out.min() == 0.0:
            np.maximum(out, ABOVE_ZERO, out=out)


def _origin(seed: int, level: int, replication: int) -> Any:
    state, increment = divmod(random_bits(256, "iid", seed, level, replication), 2**128)
    return {
        "bit_generator": "PCG64DXSM",
        "state": {"state": state, "inc": increment | 1},
        "has_uint32": 0,
        "uinteger": 0,
    }
