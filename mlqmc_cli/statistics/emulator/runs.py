"""The solver runs that an emulator is fitted to."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints


class Batch(NamedTuple):
    """Runs on one level that were chosen together. One that failed is a row of NaN."""

    level: int
    number: int  # from 0, in the order in which the batches were chosen
    x: Floats
    values: Floats


@dataclass(frozen=True)
class LevelRuns:
    """In the order of their batches."""

    points: Ints  # rows of `Runs.x`
    values: Floats
    batches: Ints

    def __len__(self) -> int:
        return len(self.points)

    def subset(self, chosen: Flags) -> "LevelRuns":
        return LevelRuns(self.points[chosen], self.values[chosen], self.batches[chosen])

    @cached_property
    def solved(self) -> "LevelRuns":
        return self.subset(~np.isnan(self.values[:, 0]))

    def rows_of(self, points: Ints) -> Ints:
        order = np.argsort(self.points)
        return order[np.searchsorted(self.points, points, sorter=order)]


@dataclass(frozen=True)
class Runs:
    x: Floats  # (point, coordinate): each distinct point once
    levels: dict[int, LevelRuns]  # from coarse to fine
    has_reused: bool = False  # whether some were made before the study

    @classmethod
    def of(cls, batches: Iterable[Batch]) -> "Runs":
        """A point that was run twice on one level counts once."""
        ordered = sorted(batches, key=lambda each: each.number)
        numbers: dict[bytes, int] = {}
        parts: dict[int, list[tuple[Ints, Floats, Ints]]] = {}
        for batch in ordered:
            points = [numbers.setdefault(row.tobytes(), len(numbers)) for row in batch.x + 0.0]
            part = np.array(points), batch.values, np.full(len(points), batch.number)
            parts.setdefault(batch.level, []).append(part)
        levels = {}
        for level, own in sorted(parts.items()):
            runs = LevelRuns(*map(np.concatenate, zip(*own, strict=True)))
            first = np.unique(runs.points, return_index=True)[1]
            levels[level] = runs.subset(np.isin(np.arange(len(runs)), first))
        return cls(np.array([np.frombuffer(row) for row in numbers]), levels)

    def decided_by_last(self, coordinates: int) -> Flags:
        """By column: whether runs that share so many last coordinates have shown equal values."""
        equal, was_shown = [], False
        for own in (level.solved for level in self.levels.values()):
            keys = self.x[own.points, self.x.shape[1] - coordinates :]
            same = (keys[:, None] == keys).all(axis=-1)
            first = same.argmax(axis=1) if len(own) else own.points
            equal.append((own.values == own.values[first]).all(axis=0))
            was_shown |= bool(same.sum() > len(own))
        return np.asarray(np.all(equal, axis=0) & was_shown)

    def pairs(self, fine: int, coarse: int) -> tuple[LevelRuns, Floats]:
        """The runs on `fine` at points that both levels solved, and the values on `coarse`."""
        upper, lower = self.levels[fine].solved, self.levels[coarse].solved
        upper = upper.subset(np.isin(upper.points, lower.points))
        return upper, lower.values[lower.rows_of(upper.points)]

    def terms(self, levels: list[int]) -> list[tuple[LevelRuns, Floats | None]]:
        """`pairs` for each term of the telescoping sum. The first has no coarse values."""
        pairs = (self.pairs(fine, coarse) for coarse, fine in itertools.pairwise(levels))
        return [(self.levels[levels[0]].solved, None), *pairs]
