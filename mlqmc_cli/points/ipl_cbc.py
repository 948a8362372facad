"""Fast component-by-component construction of interlaced polynomial lattice rules in base 2.

The figure of merit bounds the worst-case error by the Walsh coefficients on the dual net, after
Dick, Kuo, Le Gia, Nuyens and Schwab. Digit i of component t = 1..a becomes digit t + (i - 1) a of
the coordinate, so a coordinate's kernel is the product over t of (1 + 2^(a - t) omega), less 1.

With a primitive modulus, points and candidates are both powers of x, and one cyclic correlation
rates all candidates.
"""

import numpy as np
from scipy import fft

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.points.bits import DIGITS, Words
from mlqmc_cli.points.polynomials import powers_of_x
from mlqmc_cli.points.weighting import SetSums, SetWeights

_ROUNDING = 4 * np.finfo(np.float64).eps


def _length(values: Floats) -> float:
    return float(np.sqrt(np.square(values).sum()))  # np.linalg.norm would wake BLAS threads


def _omega(numerators: Ints | Words, digits: int, interlacing: int) -> Floats:
    """The sum over k >= 1 of wal_k(y) 2^(-a * bit length of k), at y = numerator / 2^digits."""
    first_digit = digits + 1 - np.frexp(numerators)[1]
    fading = np.where(numerators > 0, np.ldexp(1.0, (1 - interlacing) * first_digit), 0.0)
    return np.asarray((1 - (2**interlacing - 1) * fading) / (2**interlacing - 2))


def net_merit(columns: Words, interlacing: int, weights: SetWeights) -> float:
    """The figure of merit of any net, from its columns [k, component] before interlacing.

    Without interlacing it is the counterpart of a lattice's: the squared worst-case error,
    averaged over digital shifts, in the unanchored Sobolev space of smoothness 1.
    """
    sums = SetSums(weights, 2 ** len(columns))
    for j in range(columns.shape[1] // interlacing):
        values = np.zeros_like(sums.total)
        for t in range(interlacing):
            words = np.zeros(1, np.uint64)
            for column in columns[:, j * interlacing + t]:
                words = np.concatenate([words, words ^ column])
            factor = 2 ** (interlacing - 1 - t) if interlacing > 1 else 1 / 3
            values += factor * _omega(words, DIGITS, max(interlacing, 2)) * (1 + values)
        sums.add(values, sums.slope())
    return float(sums.total.mean())


def construct_interlaced(modulus: int, interlacing: int, weights: SetWeights) -> Ints:
    """`interlacing` polynomials per coordinate; the leading ones do not depend on how many follow.

    The point 0 is left out throughout, since it is the same for every candidate.
    """
    degree = modulus.bit_length() - 1
    residues = powers_of_x(modulus)
    count = len(residues)
    # r / P has its first digit where r / x^m does. Two periods turn the cyclic correlation of
    # awkward length 2^m - 1 into a plain one of a power of two.
    omega = np.tile(_omega(residues, degree, interlacing), 2)
    length = 2 * (count + 1)
    spectrum = fft.rfft(omega, length)
    tolerance = _ROUNDING * _length(omega[:count])

    sums = SetSums(weights, count)
    chosen: list[int] = []
    for _ in range(len(weights.terms)):
        slope = sums.slope()
        values = np.zeros(count)
        for t in range(interlacing):
            choice = 0
            if chosen:
                gains = slope * (1 + values)
                gains /= np.abs(gains).max() or 1.0
                losses = fft.irfft(spectrum * fft.rfft(gains, length).conj(), length)[:count]
                # Once weights are tiny, the best candidate stays best and would be repeated.
                recent = len(chosen) % max(count // 2, 1)
                losses[chosen[len(chosen) - recent :]] = np.inf
                # Exact ties are common, and rounding must not settle them differently per machine.
                noise = tolerance * _length(gains)
                (tied,) = np.nonzero(losses <= losses.min() + noise)
                choice = int(tied[np.argmin(residues[tied])])
            chosen.append(choice)
            values += 2 ** (interlacing - 1 - t) * omega[choice : choice + count] * (1 + values)
        sums.add(values, slope)
    return np.asarray(residues[chosen])
