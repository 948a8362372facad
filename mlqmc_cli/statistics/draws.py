"""Values of an output at random points, as one term of a signed sum such as the multilevel one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.groups import difference
from mlqmc_cli.statistics.levels import LevelStatistics

# Independent samples are dealt into so many batches, whose scatter shows the noise.
MOST_BATCHES = 32
_VALUES_AT_ONCE = 2**17

# The number of a block's first sample, and its members' values. Skipped samples are rows of NaN.
Block = tuple[int, Sequence[Floats]]


@dataclass(frozen=True)
class Draws:
    """The term is the mean of sum_k coefficients[k] f(member k), for any function f."""

    blocks: Callable[[], Iterator[Block]]
    count: int  # of the samples that were not skipped
    coefficients: Sequence[float] = (1.0,)
    replications: int | None = None  # of a QMC rule; None for independent samples
    is_correction: bool = False  # its members nearly cancel, and only their difference matters

    @classmethod
    def of_values(cls, values: Floats, replications: int | None = None) -> "Draws":
        """`values` are (sample, column)."""
        return cls(lambda: iter([(0, (values,))]), len(values), replications=replications)

    @classmethod
    def of_level(cls, level: LevelStatistics, columns: slice) -> "Draws":
        return cls(
            lambda: ((c.span.start, [y[:, columns] for y in c.values]) for c in level.chunks()),
            level.count,
            level.coefficients or difference(level.group),
            None if level.iid else level.replications,
            # The members of fidelities cancel against other groups, not against each other.
            is_correction=len(level.group) > 1 and not level.group.key,
        )

    def mapped(self, maps: Sequence[Callable[[Floats], Floats]]) -> "Draws":
        """With a map for each member."""

        def blocks() -> Iterator[Block]:
            for start, members in self.blocks():
                yield start, [each(y) for each, y in zip(maps, members, strict=True)]

        return replace(self, blocks=blocks)

    @property
    def batches(self) -> int:
        return min(self.replications or MOST_BATCHES, MOST_BATCHES)

    def rows(self) -> Iterator[tuple[Ints, list[Floats]]]:
        """In small blocks, and without the skipped samples: each one's batch, and the members."""
        for start, members in self.blocks():
            step = max(_VALUES_AT_ONCE // members[0].shape[1], 1)
            for first in range(0, len(members[0]), step):
                own = [each[first : first + step] for each in members]
                kept = np.flatnonzero(~np.isnan(own[0][:, 0]))
                batches = (
                    (start + first + kept) % (self.replications or self.batches) % self.batches
                )
                if len(kept):
                    yield batches, own if len(kept) == len(own[0]) else [y[kept] for y in own]

    def leading(self, count: int) -> Floats:
        """(member, sample, column), of up to so many of the first samples."""
        parts = []
        for _, members in self.rows():
            parts.append(np.array([each[:count] for each in members]))
            if (count := count - len(members[0])) <= 0:
                break
        return np.concatenate(parts, axis=1)

    def extremes(self, count: int) -> tuple[Floats, Floats]:
        """The first member's lowest and highest values, as (rank, column) from the outermost."""
        kept: list[Floats] = []
        for _, (values, *_) in self.rows():
            kept.append(values)
            if sum(map(len, kept)) > 4 * count:
                ordered = np.sort(np.concatenate(kept), axis=0)
                kept = [ordered[:count], ordered[-count:]]
        ordered = np.sort(np.concatenate(kept), axis=0)
        return ordered[:count], ordered[::-1][:count]


@dataclass(frozen=True)
class Average:
    """An estimate with its noise: a linear function's variance is its sum of squares over `noise`.

    `noise` has one more axis in front, and is NaN where the points cannot tell.
    """

    value: Floats
    noise: Floats

    @classmethod
    def of_batches(cls, sums: Floats, counts: Floats) -> "Average":
        """`sums` are by batch, in their first axis."""
        value, used = sums.sum(axis=0) / counts.sum(), int((counts > 0).sum())
        if used < 2:
            return cls(value, np.full((1, *value.shape), np.nan))
        deviations = (sums - np.multiply.outer(counts, value))[counts > 0]
        return cls(value, deviations * (np.sqrt(used / (used - 1)) / counts.sum()))

    @classmethod
    def total(cls, terms: Sequence["Average"]) -> "Average":
        value = np.sum([term.value for term in terms], axis=0)
        return cls(value, np.concatenate([term.noise for term in terms]))


def std_error(noise: Floats) -> Floats:
    return np.asarray(np.hypot.reduce(noise, axis=0, initial=0.0))
