"""Polynomials over GF(2), as integers whose bit k is the coefficient of x^k."""

from functools import cache

import numpy as np

from mlqmc_cli.arrays import Ints
from mlqmc_cli.points.bits import DIGITS, Words


def _multiply(factors: Ints, other: int, modulus: int) -> Ints:
    degree = modulus.bit_length() - 1
    product = np.zeros_like(factors)
    for bit in reversed(range(other.bit_length())):
        product <<= 1
        product ^= (product >> degree) * modulus
        if other >> bit & 1:
            product ^= factors
    return product


def powers_of_x(modulus: int) -> Ints:
    """x^k modulo a polynomial of degree m, for k below 2^m - 1."""
    count = 2 ** (modulus.bit_length() - 1) - 1
    powers = np.ones(1, np.int64)
    while len(powers) < count:
        following = int(_multiply(powers[-1:], 0b10, modulus)[0])
        powers = np.concatenate([powers, _multiply(powers, following, modulus)])
    return powers[:count]


@cache
def primitive_modulus(degree: int) -> int:
    """The smallest modulus for which the powers of x are all the non-zero residues."""
    # Above degree 1, a polynomial with an even number of terms is divisible by x + 1.
    return next(
        modulus
        for modulus in range(2**degree + 1, 2 ** (degree + 1), 2)
        if degree == 1 or (modulus.bit_count() % 2 and not (powers_of_x(modulus)[1:] == 1).any())
    )


def polynomial_lattice_columns(vector: Ints, modulus: int) -> Words:
    """Columns [k, j] = the first m digits of x^k q_j / P: Gantner's (8) and (9)."""
    degree = modulus.bit_length() - 1
    remainders = vector.astype(np.int64)
    span = np.zeros_like(remainders)
    columns = np.empty((degree, len(vector)), np.uint64)
    for step in range(2 * degree - 1):  # long division, a digit a step
        remainders <<= 1
        digit = remainders >> degree
        remainders ^= digit * modulus
        span = (span << 1 | digit) % 2**degree
        if step >= degree - 1:
            columns[step - degree + 1] = span << (DIGITS - degree)
    return columns
