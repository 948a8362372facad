"""A multi-index as one number, so that it can stand wherever a level does.

The number is a 1 followed by two digits for each axis: (2, 0, 11) is 1020011. Smaller numbers are
plain levels. For a model with axes, level l means l on every axis, as far as each goes.
"""

from collections.abc import Mapping
from typing import Any

Index = tuple[int, ...]

MOST_AXES = 8  # so that the number fits 64 bits


def level_of(index: Index) -> int:
    return int("1" + "".join(f"{each:02d}" for each in index))


def is_index(level: int) -> bool:
    return level >= 100


def index_of(level: int) -> Index:
    digits = str(level)
    return tuple(int(digits[at : at + 2]) for at in range(1, len(digits), 2))


def plain_level(level: int) -> int:
    """The first plain level that is at least as fine on every axis."""
    return max(index_of(level)) if is_index(level) else level


def sums_below(differences: Mapping[int, Any]) -> dict[int, Any]:
    """What a quantity is at each index, from its mixed differences."""

    def is_below(lower: int, upper: int) -> bool:
        return all(a <= b for a, b in zip(index_of(lower), index_of(upper), strict=True))

    return {
        level: sum(each for lower, each in differences.items() if is_below(lower, level))
        for level in differences
    }


def level_name(level: int) -> str:
    return str(index_of(level)) if is_index(level) else str(level)
