"""What a sample is: a group of evaluations that share one random point.

A group's samples are numbered point by point: number = index * replications + replication.
The seed, that number, and the group's finest member or its design determine the point.
"""

from collections.abc import Iterable, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

from mlqmc_cli.core.designs import Design, Training, Trial
from mlqmc_cli.core.resolutions import Resolution, encoded, plain_level


class Role(Enum):
    """What a group's samples are for."""

    MEANS = auto()  # a term of every output's estimate
    TARGET = auto()  # a term of one derived output, or of what a method adds to the means
    TRIAL = auto()  # a test of the error, and no part of any estimate
    TRAINING = auto()  # runs on one level at chosen points, to which an emulator is fitted


_ROLES: dict[str, Role] = {
    "": Role.MEANS,
    **dict.fromkeys(Trial, Role.TRIAL),
    **dict.fromkeys(Training, Role.TRAINING),
}


class Group(tuple[Resolution, ...]):
    """The resolutions that are evaluated at one point, finest first."""

    __slots__ = ()
    key = 0  # of its design, if it has one

    @classmethod
    def of(cls, *members: Resolution) -> "Group":
        return Group(members)

    @property
    def design(self) -> Design | None:
        return None

    def designed(self, design: Design) -> "Group":
        return DesignedGroup(self, design.key, design)

    @property
    def resolution(self) -> Resolution:
        """Of its finest member."""
        return self[0]

    @property
    def level(self) -> int:
        """The plain level of its finest member. Several indices have the same one."""
        return plain_level(self[0])

    @property
    def levels(self) -> tuple[int, ...]:
        """The plain level of each member."""
        return tuple(map(plain_level, self))

    @property
    def has_indices(self) -> bool:
        return isinstance(self[0], tuple)

    @property
    def stream(self) -> int:
        """Groups with the same one have the same points."""
        return self.key or encoded(self.resolution)

    @property
    def serves(self) -> str:
        """The derived output or the trial that its samples are for, if not the means."""
        return self.design.serves if self.design else ""

    @property
    def role(self) -> Role:
        return _ROLES.get(self.serves, Role.TARGET)

    @property
    def is_sampled(self) -> bool:
        """Whether it is a term of some sum, whose count a planner raises as the error needs."""
        return self.role in (Role.MEANS, Role.TARGET)

    @property
    def may_fail(self) -> bool:
        """Whether its points are so unusual that no answer waits for a failed one."""
        return self.role is Role.TRIAL or self.serves == Training.EXTREME

    @property
    def is_reused(self) -> bool:
        """Whether its samples were copied from elsewhere, and so cost this run nothing."""
        return self.serves == Training.REUSED

    @property
    def has_proposal(self) -> bool:
        """Whether its points are moved towards a rare event, and so no sample of the inputs."""
        return bool(self.design and self.design.proposal)

    @property
    def fine_alone(self) -> "Group":
        return Group.of(self.resolution)

    @property
    def is_neighbouring(self) -> bool:
        """A level alone, or with the one below it."""
        return tuple(self) in ((self.level,), (self.level, self.level - 1))

    @property
    def is_ordinary(self) -> bool:
        """One of the groups of multilevel Monte Carlo."""
        return self.is_neighbouring and not self.key

    @property
    def member_names(self) -> tuple[str, ...]:
        """As the run file and exports call them."""
        return ("fine", *(f"level{encoded(each)}" for each in self[1:-1]), "coarse")[: len(self)]

    def contains(self, other: "Group") -> bool:
        """Whether its samples serve as those of `other` too."""
        return (self[0], self.key) == (other[0], other.key) and set(other) <= set(self)

    def __lt__(self, other: Any) -> bool:
        return _order(self) < _order(other)

    def __gt__(self, other: Any) -> bool:
        return _order(self) > _order(other)


class DesignedGroup(Group):
    """A group with points of its own. A stored one has only the key until its design is found."""

    _design: Design | None

    def __new__(
        cls, members: Iterable[Resolution], key: int, design: Design | None = None
    ) -> "DesignedGroup":
        group = super().__new__(cls, members)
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


def _order(group: Group) -> tuple[bool, tuple[Resolution, ...], int]:
    """Levels come before indices, which they cannot be compared with."""
    return group.has_indices, tuple(group), group.key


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
    return {g.level: count for g, count in counts.items() if not (g.key or g.has_indices)}


def is_ladder(groups: Iterable[Group]) -> bool:
    """Whether each group has its own plain level, as in a telescoping sum."""
    return not any(group.key or group.has_indices for group in groups)


class SampleRange(NamedTuple):
    """The samples of a group with numbers from `start` to before `stop`."""

    group: Group
    start: int
    stop: int

    @property
    def level(self) -> int:
        return self.group.level

    @property
    def resolution(self) -> Resolution:
        return self.group.resolution

    @property
    def size(self) -> int:
        return self.stop - self.start

    def part(self, start: int, stop: int) -> "SampleRange":
        return SampleRange(self.group, start, stop)

    def overlap(self, other: "SampleRange") -> "SampleRange":
        """Its size is zero or less if there is none."""
        return self.part(max(self.start, other.start), min(self.stop, other.stop))
