"""Independent uniform points from NumPy's PCG64DXSM, one generator stream per replication."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.on_demand import numba_compiles
from mlqmc_cli.points.bits import ABOVE_ZERO
from mlqmc_cli.points.seeding import random_bits

# Seeding is the slow part of making a generator, and its state is replaced before every draw.
_PLACEHOLDER_SEED = np.random.SeedSequence(0)
# Fewer numbers than this at a time are not worth loading a kernel for.
_MANY = 2**12


def prepare_to_draw(numbers: int) -> None:
    """Loads the kernel if so many numbers would need it, for a caller that times its draws."""
    if numbers >= _MANY and numba_compiles():
        from mlqmc_cli.points.kernels.pcg import draw

        draw(np.empty(0), np.ones(4, np.uint64), 0)


class IndependentPoints:
    """Point i of a replication is the draws [i d, (i + 1) d) of its stream."""

    def __init__(self, seed: int, level: int, replications: int, dimension: int) -> None:
        self._dimension = dimension
        self._bits = np.random.PCG64DXSM(_PLACEHOLDER_SEED)
        self._generator = np.random.Generator(self._bits)
        # Of each replication: 128 bits of state, then 128 of its odd increment.
        self._origins = [random_bits(256, "iid", seed, level, r) | 1 for r in range(replications)]
        halves = b"".join(origin.to_bytes(32) for origin in self._origins)
        self._words = np.frombuffer(halves, ">u8").astype(np.uint64).reshape(replications, 4)

    def fill(self, out: Floats, start: int) -> None:
        replications = len(self._origins)
        for row in range(min(replications, len(out))):
            index, replication = divmod(start + row, replications)
            rows, skipped = out[row::replications], index * self._dimension
            if rows.size >= _MANY and skipped < 2**63 and numba_compiles():
                from mlqmc_cli.points.kernels.pcg import draw

                drawn = rows if rows.flags.c_contiguous else np.empty(rows.shape)
                draw(drawn.reshape(-1), self._words[replication], skipped)
                if drawn is not rows:
                    rows[...] = drawn
            else:
                drawn = self._generator_at(replication, skipped).random(rows.shape)
                np.maximum(drawn, ABOVE_ZERO, out=rows)

    def _generator_at(self, replication: int, skipped: int) -> np.random.Generator:
        state, increment = divmod(self._origins[replication], 2**128)
        self._bits.state = {
            "bit_generator": "PCG64DXSM",
            "state": {"state": state, "inc": increment},
            "has_uint32": 0,
            "uinteger": 0,
        }
        self._bits.advance(skipped)
        return self._generator
