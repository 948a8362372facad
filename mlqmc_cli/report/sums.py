"""Sums over one output's stored samples, level by level, in independent batches."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.groups import SampleRange, difference
from mlqmc_cli.core.interpolation import interpolated
from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.report.alignment import Alignment
from mlqmc_cli.store.index import SampleIndex

_MOST_BATCHES = 64
_PILOT_VALUES = 2**19  # on each level
_BLOCK_VALUES = 2**21


@dataclass(frozen=True)
class Average:
    """An estimate with its noise: a linear function's variance is its sum of squares over `noise`.

    `noise` has one more axis in front, and is NaN where the points cannot tell.
    """

    value: Floats
    noise: Floats

    @classmethod
    def of_batches(cls, sums: Floats, counts: Floats, independent: bool) -> "Average":
        value, used = sums.sum(axis=0) / counts.sum(), int((counts > 0).sum())
        if used < 2 or not independent:
            return cls(value, np.full((1, *value.shape), np.nan))
        deviations = sums - counts[:, None, None] * value
        return cls(value, deviations * (np.sqrt(used / (used - 1)) / counts.sum()))

    @classmethod
    def total(cls, levels: Sequence["Average"]) -> "Average":
        value = np.sum([level.value for level in levels], axis=0)
        return cls(value, np.concatenate([level.noise for level in levels]))


def std_error(noise: Floats) -> Floats:
    return np.asarray(np.hypot.reduce(noise, axis=0, initial=0.0))


@dataclass(frozen=True)
class LevelSums:
    """Fine less coarse. counting.py describes `powers` and `cells`."""

    is_correction: bool
    counts: Floats  # by batch
    powers: Floats
    cells: Floats
    extremes: Floats
    residual: Floats


@dataclass(frozen=True)
class OutputSamples:
    """Where one output's samples are."""

    index: SampleIndex
    spans: Sequence[SampleRange]
    coefficients: Sequence[Sequence[float]]  # by range and member
    name: str
    replications: int
    iid: bool
    to_finest: Mapping[int, Any] = field(default_factory=dict)  # by level, for a field on meshes

    @property
    def telescopes(self) -> bool:
        given = zip(self.spans, self.coefficients, strict=True)
        return all(tuple(each) == difference(span.group) for span, each in given)

    @property
    def evaluations(self) -> int:
        """Of the model on its coarsest level."""
        return self.spans[0].size

    @property
    def independent(self) -> bool:
        """Whether the batches are independent, as the parts of one QMC rule are not."""
        return self.iid or self.replications > 1

    @property
    def batches(self) -> int:
        return _MOST_BATCHES if self.iid else min(self.replications, _MOST_BATCHES)

    def columns_on(self, level: int, block: slice) -> slice:
        first = self.index.layouts[level].columns[self.name].start
        return slice(first + block.start, first + block.stop)

    def blocks(self, width: int, knots: int) -> Iterator[slice]:
        """As many of the output's entries at a time as fit in a fixed amount of memory."""
        per_column = (knots + 4) * self.batches * len(self.spans)
        step = max(min(_BLOCK_VALUES // per_column, _PILOT_VALUES // (4 * knots + 4)), 1)
        return (slice(start, min(start + step, width)) for start in range(0, width, step))

    def _rows(self, span: SampleRange, block: slice) -> Iterator[tuple[Ints, list[Floats]]]:
        """The numbers of the samples that did not fail, and their fine and coarse values."""
        columns = self.columns_on(span.level, block)
        if self.to_finest:
            columns = self.index.layouts[span.level].columns[self.name]
            matrix = self.to_finest[span.level][block]
        for chunk in self.index.chunks(span):
            if sides := chunk.values:
                kept = np.flatnonzero(~np.isnan(sides[0][:, 0]))
                rows = [side[kept, columns] for side in sides]
                if self.to_finest:
                    rows = [interpolated(matrix, side) for side in rows]
                yield kept + chunk.span.start, list(map(np.ascontiguousarray, rows))

    def leading(self, block: slice) -> list[list[Floats]]:
        """By level, the first fine values and their coarse partners."""
        found = []
        for span in self.spans:
            left, parts = _PILOT_VALUES // (block.stop - block.start), []
            for _, sides in self._rows(span, block):
                parts.append([side[:left] for side in sides])
                if (left := left - len(sides[0])) <= 0:
                    break
            found.append([np.concatenate(side) for side in zip(*parts, strict=True)])
        return found

    def sums(
        self, block: slice, centre: Floats, scale: Floats, knots: Floats, maps: Sequence[Alignment]
    ) -> list[LevelSums]:
        from mlqmc_cli.report.counting import add_samples

        found = []
        for position, span in enumerate(self.spans):
            level = LevelSums(
                len(span.group) > 1,
                np.zeros(self.batches),
                np.zeros((self.batches, len(knots), 4)),
                np.zeros((self.batches, *knots.shape, 2)),
                np.tile([np.inf, -np.inf], (len(knots), 1)),
                maps[position].residual,
            )
            into = (level.powers, level.cells, level.extremes)
            for numbers, sides in self._rows(span, block):
                batches = (numbers if self.iid else numbers % self.replications) % self.batches
                level.counts[:] += np.bincount(batches, minlength=self.batches)
                for member, values in enumerate(sides):
                    sign, to_finest = (
                        self.coefficients[position][member],
                        maps[position - bool(member)],
                    )
                    line = (to_finest.shift, to_finest.stretch)
                    add_samples(values, batches, sign, centre, scale, *line, knots, *into)
            found.append(level)
        return found


@dataclass(frozen=True)
class AlignedSamples(OutputSamples):
    """Each level's values mapped before anything is summed, the powers too."""

    maps: Mapping[Resolution, Alignment] = field(default_factory=dict)
    grid: Floats | None = None  # by entry, the step to round to, or 0

    def _rows(self, span: SampleRange, block: slice) -> Iterator[tuple[Ints, list[Floats]]]:
        maps = [self.maps[level] for level in span.group]
        for numbers, members in super()._rows(span, block):
            pairs = zip(maps, members, strict=True)
            mapped = [each.shift[block] + each.stretch[block] * y for each, y in pairs]
            if self.grid is not None and (step := self.grid[block]).any():
                unit = np.where(step > 0, step, 1)
                mapped = [np.where(step > 0, np.round(y / unit) * unit, y) for y in mapped]
            yield numbers, mapped
