"""Indices, their mixed differences, and how a quantity changes from one to the next."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.resolutions import Index, Resolution, as_index
from mlqmc_cli.methods.setting import Setting

# A ratio that no pair of indices shows yet.
_ASSUMED_RATIO = 0.5
# An axis with at most so many steps is short.
_SHORT = 2
_TINY = 1e-300


def step(index: Index, axis: int, by: int = 1) -> Index:
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


@dataclass(frozen=True)
class Grid:
    """The indices that a run may use, counted from its coarsest."""

    base: Index
    ends: Index  # how far each axis goes; one without an end goes beyond any allowed level
    most: int  # the furthest that an index may be sampled

    @classmethod
    def of(cls, setting: Setting) -> "Grid":
        most = setting.last - setting.coarsest
        given = [setting.last + 2 if end is None else end for end in setting.axis_ends]
        base = tuple(min(setting.coarsest, end) for end in given)
        return cls(base, tuple(end - own for end, own in zip(given, base, strict=True)), most)

    @property
    def axes(self) -> range:
        return range(len(self.base))

    @cached_property
    def short(self) -> tuple[bool, ...]:
        """By axis: whether it is always taken whole.

        Low precision, say, stops converging with the mesh, and only the differences along its own
        axis take its error out again. So the bias is judged on their sums.
        """
        return tuple(end <= min(_SHORT, self.most) for end in self.ends)

    @cached_property
    def long(self) -> "Grid":
        """Without the short axes: this is where a set grows."""
        ends = tuple(
            0 if is_short else end for end, is_short in zip(self.ends, self.short, strict=True)
        )
        return replace(self, ends=ends)

    def whole(self, indices: Iterable[Index]) -> list[Index]:
        """Each of these long indices, with all levels of the short axes."""
        sides = [
            range(end + 1 if is_short else 1)
            for end, is_short in zip(self.ends, self.short, strict=True)
        ]
        steps = list(itertools.product(*sides))
        return [tuple(np.add(index, each).tolist()) for index in indices for each in steps]

    def on_long_axes(self, index: Index) -> Index:
        return tuple(
            0 if is_short else each for each, is_short in zip(index, self.short, strict=True)
        )

    def index(self, member: Resolution) -> Index:
        return tuple(each - own for each, own in zip(as_index(member), self.base, strict=True))

    def group(self, index: Index) -> Group:
        """The corners of its mixed difference."""
        sides = [(each, each - 1) if each else (0,) for each in index]
        corners = (np.add(corner, self.base) for corner in itertools.product(*sides))
        return Group(tuple(corner.tolist()) for corner in corners)

    def signs(self, group: Group) -> list[float]:
        top = sum(as_index(group.resolution))
        return [(-1.0) ** (top - sum(as_index(member))) for member in group]

    def up_to(self, total: int) -> list[Index]:
        """Those whose levels add up to at most `total`, the coarsest first."""
        sides = (range(min(end, self.most, total) + 1) for end in self.ends)
        return sorted((each for each in itertools.product(*sides) if sum(each) <= total), key=sum)

    def steps_out(self, indices: Collection[Index]) -> Iterator[tuple[Index, int]]:
        """Each index and axis from which one step leaves the set."""
        for index, axis in itertools.product(indices, self.axes):
            if index[axis] < self.ends[axis] and step(index, axis) not in indices:
                yield index, axis

    def missing_below(self, index: Index, indices: Collection[Index]) -> list[Index]:
        """What the set lacks in order to hold `index` and stay closed downwards, in order."""
        found, waiting = {index}, [index]
        while waiting:
            upper = waiting.pop()
            below = {step(upper, axis, -1) for axis in self.axes if upper[axis]}
            waiting += (new := [each for each in below - found if each not in indices])
            found.update(new)
        return sorted(found, key=lambda each: (sum(each), each))


@dataclass(frozen=True)
class Trend:
    """By axis, a quantity's ratio to that of the index before: on the first step, and later."""

    first: Floats
    later: Floats

    @classmethod
    def of(
        cls, values: Mapping[Index, Floats], grid: Grid, span: int = 1, with_origin: bool = False
    ) -> "Trend":
        """`later` is over the last `span` steps of each line of indices, the largest counting most.

        The coarsest index is an output and no difference, so by default it sets no ratio.
        """
        zero = np.zeros_like(next(iter(values.values())))

        def pooled(axis: int, indices: list[Index]) -> Floats:
            logs, weights, pairs = zero, zero, 0
            for index in indices:
                steps = max(min(span, index[axis] - 1), 1)
                if any(before := step(index, axis, -steps)) or with_origin:
                    upper, lower = values[index], values[before]
                    change = np.log(np.clip((upper + _TINY) / (lower + _TINY), 1e-6, 1e6)) / steps
                    weight = steps * np.maximum(upper, np.sqrt(upper * lower))
                    logs, weights, pairs = logs + weight * change, weights + weight, pairs + 1
            found = np.exp(logs / np.where(weights > 0, weights, 1))
            return np.asarray(np.where(weights > 0, found, 0 if pairs else _ASSUMED_RATIO))

        first, later = [], []
        for axis in grid.axes:
            outer = [each for each in values if each[axis] > 1 and step(each, axis) not in values]
            first.append(pooled(axis, [each for each in values if each[axis] == 1]))
            later.append(pooled(axis, outer))
        return cls(np.array(first), np.array(later))

    def beyond(self, index: Index, axis: int) -> Floats:
        """The ratio for the step from `index` along `axis`."""
        return np.asarray((self.later if index[axis] else self.first)[axis])

    def predict(self, index: Index, known: Mapping[Index, Floats]) -> Floats:
        """The mean of what the indices just below it foretell."""
        below = [(step(index, axis, -1), axis) for axis in range(len(index)) if index[axis]]
        found = [known[each] * self.beyond(each, axis) for each, axis in below if each in known]
        return np.asarray(sum(found) / len(found))
