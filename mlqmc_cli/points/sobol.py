"""Sobol' generating matrices, from Joe and Kuo's direction numbers as SciPy ships them."""

from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from mlqmc_cli.arrays import Ints
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.points.bits import DIGITS, Words, interlace


@cache
def joe_kuo_numbers() -> tuple[Ints, Ints]:
    """Per coordinate, the primitive polynomial and the initial direction numbers."""
    # Importing scipy.stats for this file would take longer than many whole studies.
    scipy = find_spec("scipy")
    folder = Path(scipy.origin).parent if scipy and scipy.origin else Path("scipy")
    path = folder / "stats" / "_sobol_direction_numbers.npz"
    try:
        with np.load(path) as reader:
            return reader["poly"], reader["vinit"]
    except (OSError, KeyError) as error:
        raise MlqmcError(
            f"Cannot read SciPy's Sobol' direction numbers from {path} ({error}). "
            "Reinstall SciPy, or give direction numbers in a soboljk file."
        ) from error


def direction_columns(polynomials: Ints, initial: Ints, count: int) -> Words:
    """Columns [k, j] from primitive polynomials, with both end terms, and initial numbers [j, k].

    The polynomial 1 stands for the first coordinate, whose matrix is the identity.
    """
    degrees = np.frexp(polynomials)[1].astype(np.int64) - 1
    numbers = np.ones((count, len(polynomials)), np.int64)
    for k in range(count):
        if k < initial.shape[1]:
            numbers[k] = np.where(degrees > k, initial[:, k], 1)
        (due,) = np.nonzero((degrees > 0) & (degrees <= k))
        degree, polynomial = degrees[due], polynomials[due]
        number = numbers[k - degree, due]
        for lag in range(1, degree.max(initial=0) + 1):
            coefficient = ((polynomial << lag) >> degree) & 1
            number ^= coefficient * (numbers[k - lag, due] << lag)
        numbers[k, due] = number
    return (numbers << (DIGITS - 1 - np.arange(count))[:, None]).astype(np.uint64)


@lru_cache(maxsize=64)
def _table(dimension: int, interlacing: int, count: int) -> Words:
    polynomials, initial = joe_kuo_numbers()
    components = dimension * interlacing
    columns = direction_columns(polynomials[:components], initial[:components], count)
    return interlace(columns, interlacing)


def sobol_columns(dimension: int, interlacing: int, count: int) -> Words:
    """At least `count` columns of at least `dimension` coordinates; streams share the table."""
    return _table(max(64, 1 << (dimension - 1).bit_length()), interlacing, -(-count // 8) * 8)
