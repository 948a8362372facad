"""How finely a model is evaluated: on a level, or at an index with a level for each axis.

A fidelity is the level given by its place in the study's list. For a model with axes, the plain
level l means l on every axis, as far as each goes.
"""

from collections.abc import Mapping
from typing import Any

Index = tuple[int, ...]
Resolution = int | Index

MOST_AXES = 8  # so that `encoded` fits 64 bits


def plain_level(resolution: Resolution) -> int:
    """The first plain level that is at least as fine on every axis."""
    return max(resolution) if isinstance(resolution, tuple) else resolution


def as_index(resolution: Resolution) -> Index:
    """For code that is given only indices."""
    assert isinstance(resolution, tuple), f"{resolution} is a plain level"
    return resolution


def sums_below(differences: Mapping[Index, Any]) -> dict[Resolution, Any]:
    """A quantity at each index, as the sum of its mixed differences up to that index."""

    def is_below(lower: Index, upper: Index) -> bool:
        return all(a <= b for a, b in zip(lower, upper, strict=True))

    return {
        index: sum(each for lower, each in differences.items() if is_below(lower, index))
        for index in differences
    }


def encoded(resolution: Resolution) -> int:
    """The number for it in a sample's address: in seeds, run files, ids and folders' names.

    A level is its own number. An index is a 1, then two digits an axis: (2, 0, 11) is 1020011.
    """
    if isinstance(resolution, tuple):
        return int("1" + "".join(f"{each:02d}" for each in resolution))
    return resolution


def decoded(number: int) -> Resolution:
    """The inverse of `encoded`."""
    if number < 100:
        return number
    digits = str(number)
    return tuple(int(digits[at : at + 2]) for at in range(1, len(digits), 2))
