"""What a sample is: a group of evaluations that share one random point.

A group's samples are numbered point by point: number = index * replications + replication.
The seed, the group's finest level and that number determine the point.
"""

from collections.abc import Mapping
from typing import NamedTuple


class Group(tuple[int, ...]):
    """The levels that are evaluated at one point, finest first."""

    __slots__ = ()

    @classmethod
    def of(cls, *levels: int) -> "Group":
        return cls(levels)

    @property
    def level(self) -> int:
        return self[0]

    @property
    def fine_alone(self) -> "Group":
        return Group.of(self.level)

    @property
    def is_ordinary(self) -> bool:
        """A level alone, or with the one below it: the groups of multilevel Monte Carlo."""
        return self in ((self.level,), (self.level, self.level - 1))

    @property
    def member_names(self) -> tuple[str, ...]:
        """As the run file and exports call them."""
        return ("fine", *(f"level{level}" for level in self[1:-1]), "coarse")[: len(self)]

    def contains(self, other: "Group") -> bool:
        """Whether its samples serve as those of `other` too."""
        return self.level == other.level and set(other) <= set(self)


Counts = dict[Group, int]  # points per replication; no two groups have the same finest level


def telescoping(points: Mapping[int, int]) -> Counts:
    """The first level alone, and each other with the one before it."""
    levels = list(points)
    return {Group.of(lv, *levels[max(i - 1, 0) : i]): points[lv] for i, lv in enumerate(levels)}


def difference(group: Group) -> tuple[float, ...]:
    """The coefficients of a term of the telescoping sum: the first member less the last."""
    return (1.0, *[0.0] * (len(group) - 2), -1.0)[: len(group)]


def by_level(counts: Counts) -> dict[int, int]:
    return {group.level: count for group, count in counts.items()}


class SampleRange(NamedTuple):
    """The samples of a group with numbers from `start` to before `stop`."""

    group: Group
    start: int
    stop: int

    @property
    def level(self) -> int:
        return self.group.level

    @property
    def size(self) -> int:
        return self.stop - self.start

    def part(self, start: int, stop: int) -> "SampleRange":
        return SampleRange(self.group, start, stop)

    def overlap(self, other: "SampleRange") -> "SampleRange":
        """Its size is zero or less if there is none."""
        return self.part(max(self.start, other.start), min(self.stop, other.stop))
