"""One level's points as a group, on which a matching kernel's Gram matrix is diagonalised fast."""

from functools import lru_cache

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.points.bits import DIGITS, Words
from mlqmc_cli.statistics.bayes import loops

_BLOCK_VALUES = 2**16
_SMALLEST_BLOCK, _LARGEST_BLOCK = 16, 256


class Design:
    """Row k of `generators` is point 2^k less point 0, times 2^52: by XOR if `digital`, or mod 1.

    Every difference between two points is a sum of these rows, so nothing else is kept.
    """

    def __init__(self, generators: Words, digital: bool) -> None:
        self.digital = digital
        self.dimension = generators.shape[1]
        self.most_points = 1 << len(generators)
        self._generators = _in_base_four(generators) if digital else generators
        size = min(max(_BLOCK_VALUES // self.dimension, _SMALLEST_BLOCK), _LARGEST_BLOCK)
        low = np.zeros((self.dimension, 1), np.uint64)
        for row in self._generators[: size.bit_length() - 1, :, None]:
            low = np.hstack([low, low ^ row if digital else low + row])
        self._low = low

    def _blocks(self, points: int) -> tuple[Words, Words]:
        low = np.ascontiguousarray(self._low[:, :points])
        return low, self._generators[low.shape[1].bit_length() - 1 :]

    def column(self, shares: Floats, mix: Floats, points: int, start: int = 0) -> Floats:
        """The kernel, less its mean, between point 0 and `points` points from a multiple of it."""
        low, high = self._blocks(points)
        out = np.empty(points)
        loops.gram_column(out, start // low.shape[1], low, high, self.digital, shares, mix)
        return out

    def sensitivity(self, shares: Floats, mix: Floats, pull: Floats) -> Floats:
        """(coordinate, smoothness): the derivative of pull . column in shares[j] * mix[m].

        Each factor's constant part, 1 - shares[j], is held fixed.
        """
        out = np.zeros((self.dimension, loops.SMOOTHNESSES))
        loops.gram_sensitivity(out, pull, *self._blocks(len(pull)), self.digital, shares, mix)
        return out

    def spectrum(self, values: Floats) -> Floats:
        """Along the last axis, the products with the Gram matrix's eigenvectors of norm sqrt(n).

        The first is the plain sum. Those of a Gram column are the eigenvalues.
        """
        if self.digital:
            return _hadamard(values)
        return _hartley(values.take(_bit_reversal(values.shape[-1]), axis=-1))

    def synthesis(self, spectrum: Floats) -> Floats:
        """The transpose of `spectrum`, which is n times its inverse."""
        if self.digital:
            return _hadamard(spectrum)
        return _hartley(spectrum).take(_bit_reversal(spectrum.shape[-1]), axis=-1)


def _in_base_four(words: Words) -> Words:
    """Moves binary digit a to place 2a. Those beyond the 26th change no kernel in 52 bits."""
    spread = np.zeros_like(words)
    for digit in range(1, DIGITS // 2 + 1):
        spread |= ((words >> (DIGITS - digit)) & 1) << (DIGITS - 2 * digit)
    return spread


def _hadamard(values: Floats) -> Floats:
    out = np.array(values, order="C")
    loops.hadamard(out.reshape(-1), out.shape[-1])
    return out


def _hartley(values: Floats) -> Floats:
    """The real form of the FFT: its vectors cos + sin diagonalise any symmetric circulant."""
    half = np.fft.rfft(values)
    out = np.empty(values.shape)
    middle = half.shape[-1]
    np.subtract(half.real, half.imag, out=out[..., :middle])
    np.add(half.real[..., -2:0:-1], half.imag[..., -2:0:-1], out=out[..., middle:])
    return out


@lru_cache(maxsize=32)
def _bit_reversal(points: int) -> Ints:
    """From radical-inverse order to the order in which a lattice's Gram matrix is circulant."""
    order = np.zeros(1, np.int64)
    while len(order) < points:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order
