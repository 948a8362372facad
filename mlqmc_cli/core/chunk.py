"""Finished and failed samples, as they travel from a worker to the run file."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.layout import DEFAULT_NAME, Layout
from mlqmc_cli.core.moments import Moments, moments_of
from mlqmc_cli.core.resolutions import encoded


class Timing(NamedTuple):
    group: Group
    samples: int
    worker: int
    began: float  # seconds since 1970
    seconds: float
    cold: bool  # the worker's first batch of the level, which includes compiling and set-up
    cores: int = 1  # workers that shared each sample, numbered from `worker` on
    pool: int = 0  # in the identity's list of pools
    start: int = -1  # the first sample's number; -1 if the batch only timed a pool


@dataclass(frozen=True)
class Chunk:
    """Skipped samples are rows of NaN; a chunk of nothing else may lack a layout."""

    span: SampleRange
    layout: Layout | None = None
    values: tuple[Floats, ...] = ()  # (sample, column) for each member; none with moments alone
    inputs: Floats | None = None
    moments: Moments | None = None
    labels: Mapping[str, str] | None = None  # of array outputs' entries, as its worker saw them

    def summarised(self, replications: int) -> Moments | None:
        if self.moments is not None or not self.values:
            return self.moments
        return moments_of(self.span.start, self.values, replications)

    def part(self, start: int, stop: int) -> "Chunk":
        """Moments alone cannot be cut."""
        if (span := self.span.part(start, stop)) == self.span:
            return self
        assert self.values or self.moments is None
        rows = slice(start - self.span.start, stop - self.span.start)
        inputs = None if self.inputs is None else self.inputs[rows]
        return Chunk(span, self.layout, tuple(each[rows] for each in self.values), inputs)

    def without_skipped(self) -> list["Chunk"]:
        """The stretches between skipped samples. Moments are dropped if they skip any."""
        if not self.values:
            return [self] if self.moments and self.moments.count == self.span.size else []
        skipped = (self.span.start + np.flatnonzero(np.isnan(self.values[0][:, 0]))).tolist()
        edges = itertools.pairwise([self.span.start - 1, *skipped, self.span.stop])
        return [self.part(before + 1, after) for before, after in edges if after > before + 1]

    def matched_to(self, known: Layout) -> "Chunk":
        """With its outputs in the order of `known`, if they are the same ones."""
        layout = self.layout
        if layout is None or layout == known or layout.names == (names := known.names):
            return self
        if known.outputs == ((DEFAULT_NAME, (len(layout.names),)),) and known.width == layout.width:
            return replace(self, layout=known)  # release 0.1 stored labelled values as one array
        if set(layout.names) != set(names):
            return self
        columns = np.r_[tuple(layout.columns[name] for name in names)]
        ordered = Layout(tuple((name, dict(layout)[name]) for name in names))
        values = tuple(each[:, columns] for each in self.values)
        moments = self.moments and self.moments.of_columns(columns)
        return Chunk(self.span, ordered, values, self.inputs, moments)

    def narrowed(self, group: Group) -> "Chunk":
        """To some of its members. Moments alone can be narrowed only to the first."""
        if group == (own := self.span.group):
            return self
        values = tuple(self.values[own.index(each)] for each in group) if self.values else ()
        moments = self.moments.fine_alone() if self.moments and len(group) == 1 else None
        return Chunk(self.span._replace(group=group), self.layout, values, self.inputs, moments)


def joined(run: Sequence[Chunk], layout: Layout) -> Chunk:
    """Consecutive chunks as one, with rows of NaN for those that have no values."""
    span = run[0].span.part(run[0].span.start, run[-1].span.stop)
    if len(run) == 1 and run[0].values:
        return run[0]

    def stack(arrays: list[Floats | None], width: int) -> Floats:
        sizes = (chunk.span.size for chunk in run)
        filled = [
            np.full((n, width), np.nan) if a is None else a
            for a, n in zip(arrays, sizes, strict=True)
        ]
        return np.concatenate(filled)

    members = ([c.values[k] if c.values else None for c in run] for k in range(len(span.group)))
    width = max((chunk.inputs.shape[1] for chunk in run if chunk.inputs is not None), default=0)
    inputs = stack([chunk.inputs for chunk in run], width) if width else None
    return Chunk(span, layout, tuple(stack(each, layout.width) for each in members), inputs)


@dataclass(frozen=True)
class Failure:
    group: Group
    number: int
    kind: str  # exception, exit, nan, shape, crash or timeout
    message: str
    outcome: str  # stopped, skipped or retried
    input: list[float] | None = None
    pool: str | None = None
    inputs: dict[str, Any] | None = None  # by name, if they have names

    def as_json(self, replications: int) -> dict[str, Any]:
        index, replication = divmod(self.number, replications)
        return {
            "level": encoded(self.group.resolution),
            "replication": replication,
            "index": index,
            "paired": len(self.group) > 1,
            "group": list(map(encoded, self.group)),
            **({"design": self.group.key} if self.group.key else {}),
            **({"serves": self.group.serves} if self.group.serves else {}),
            **{key: getattr(self, key) for key in ("pool", "kind", "outcome", "message", "input")},
            **({"inputs": self.inputs} if self.inputs else {}),
        }
