"""What a sample is: a group of evaluations that share one random point.

A group's samples are numbered point by point: number = index * replications + replication.
The seed, that number, and the group's finest level or its design determine the point.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from mlqmc_cli.core.designs import EXTREME_INPUTS, Design
from mlqmc_cli.core.indices import is_index


class Group(tuple[int, ...]):
    """The levels that are evaluated at one point, finest first."""

    __slots__ = ()
    key = 0  # of its design, if it has one

    @classmethod
    def of(cls, *levels: int) -> "Group":
        return Group(levels)

    @property
    def design(self) -> Design | None:
        return None

    def designed(self, design: Design) -> "Group":
        return DesignedGroup(self, design.key, design)

    @property
    def level(self) -> int:
        return self[0]

    @property
    def stream(self) -> int:
        """Groups with the same one have the same points."""
        return self.key or self.level

    @property
    def serves(self) -> str:
        """The derived output that its samples are for, if they are not for the means."""
        return self.design.serves if self.design else ""

    @property
    def is_extreme(self) -> bool:
        return self.serves == EXTREME_INPUTS

    @property
    def fine_alone(self) -> "Group":
        return Group.of(self.level)

    @property
    def is_neighbouring(self) -> bool:
        """A level alone, or with the one below it."""
        return tuple(self) in ((self.level,), (self.level, self.level - 1))

    @property
    def is_ordinary(self) -> bool:
        """One of the groups of multilevel Monte Carlo."""
        return self.is_neighbouring and not (self.key or is_index(self.level))

    @property
    def member_names(self) -> tuple[str, ...]:
        """As the run file and exports call them."""
        return ("fine", *(f"level{level}" for level in self[1:-1]), "coarse")[: len(self)]

    def contains(self, other: "Group") -> bool:
        """Whether its samples serve as those of `other` too."""
        return (self.level, self.key) == (other.level, other.key) and set(other) <= set(self)


class DesignedGroup(Group):
    """A group with points of its own. A stored one has only the key until its design is found."""

    _design: Design | None

    def __new__(
        cls, levels: Iterable[int], key: int, design: Design | None = None
    ) -> "DesignedGroup":
        group = super().__new__(cls, levels)
        group.key, group._design = key, design
        return group

    def __reduce__(self) -> tuple[Any, ...]:
        return DesignedGroup, (tuple(self), self.key, self._design)

    @property
    def design(self) -> Design | None:
        return self._design

    @property
    def fine_alone(self) -> Group:
        return DesignedGroup(self[:1], self.key, self._design)

    def __hash__(self) -> int:
        return hash(_order(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Group) and _order(self) == _order(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __lt__(self, other: Any) -> bool:
        return _order(self) < _order(other)

    def __gt__(self, other: Any) -> bool:
        return _order(self) > _order(other)


def _order(group: Group) -> tuple[tuple[int, ...], int]:
    return tuple(group), group.key


# Points per replication: a whole number, or else HALF_A_POINT.
Counts = dict[Group, float]


def telescoping(points: Mapping[int, float]) -> Counts:
    """The first level alone, and each other with the one before it."""
    levels = list(points)
    return {Group.of(lv, *levels[max(i - 1, 0) : i]): points[lv] for i, lv in enumerate(levels)}


def difference(group: Group) -> tuple[float, ...]:
    """The coefficients of a term of the telescoping sum: the first member less the last."""
    return (1.0, *[0.0] * (len(group) - 2), -1.0)[: len(group)]


def by_level(counts: Counts) -> dict[int, float]:
    """Of the groups that have their finest level's own points."""
    return {g.level: count for g, count in counts.items() if not (g.key or is_index(g.level))}


def is_ladder(groups: Iterable[Group]) -> bool:
    """Whether each group has its own plain level, as in a telescoping sum."""
    return not any(group.key or is_index(group.level) for group in groups)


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
