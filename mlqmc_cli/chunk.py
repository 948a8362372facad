"""Finished and failed samples, as they travel from a worker to the run file.

A level's samples are numbered point by point: number = index * replications + replication.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.estimate.tally import Tally, tally_of
from mlqmc_cli.layout import DEFAULT_NAME, Layout

Key = tuple[int, bool]  # a level, and whether its samples are pairs


class Window(NamedTuple):
    """Samples [start, stop) of a level; with their coarse partners if `paired`."""

    level: int
    paired: bool
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def part(self, start: int, stop: int) -> "Window":
        return Window(self.level, self.paired, start, stop)

    @property
    def key(self) -> Key:
        return self.level, self.paired

    def overlap(self, other: "Window") -> "Window":
        """Its size is zero or less if there is none."""
        return self.part(max(self.start, other.start), min(self.stop, other.stop))


class Timing(NamedTuple):
    level: int
    paired: bool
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

    window: Window
    layout: Layout | None = None
    fine: Floats | None = None
    coarse: Floats | None = None
    inputs: Floats | None = None
    tally: Tally | None = None

    def tallied(self, replications: int) -> Tally | None:
        if self.tally is not None or self.fine is None:
            return self.tally
        return tally_of(self.window.start, self.fine, self.coarse, replications)

    def part(self, start: int, stop: int) -> "Chunk":
        """Moments alone cannot be cut."""
        if (start, stop) == self.window[2:]:
            return self
        assert self.fine is not None or self.tally is None
        rows = slice(start - self.window.start, stop - self.window.start)
        fine, coarse, inputs = (
            None if array is None else array[rows]
            for array in (self.fine, self.coarse, self.inputs)
        )
        return Chunk(self.window.part(start, stop), self.layout, fine, coarse, inputs)

    def without_skipped(self) -> list["Chunk"]:
        """The stretches between skipped samples. Moments are dropped if they skip any."""
        if self.fine is None:
            return [self] if self.tally and self.tally.count == self.window.size else []
        skipped = (self.window.start + np.flatnonzero(np.isnan(self.fine[:, 0]))).tolist()
        edges = itertools.pairwise([self.window.start - 1, *skipped, self.window.stop])
        return [self.part(before + 1, after) for before, after in edges if after > before + 1]

    def matched_to(self, known: Layout) -> "Chunk":
        """With its outputs in the order of `known`, if they are the same ones."""
        layout, names = self.layout, known.names
        if layout is None or layout.names == names:
            return self
        if names == [DEFAULT_NAME] and dict(known)[DEFAULT_NAME] == (len(layout.names),) == (
            layout.width,
        ):
            return replace(self, layout=known)  # release 0.1 stored labelled values as one array
        if set(layout.names) != set(names):
            return self
        columns = np.r_[tuple(layout.columns[name] for name in names)]
        fine, coarse = (None if a is None else a[:, columns] for a in (self.fine, self.coarse))
        tally = self.tally and replace(
            self.tally,
            moments=self.tally.moments[..., columns],
            cell_means=self.tally.cell_means[..., columns],
        )
        ordered = Layout(tuple((name, dict(layout)[name]) for name in names))
        return Chunk(self.window, ordered, fine, coarse, self.inputs, tally)

    def fine_alone(self) -> "Chunk":
        return replace(
            self,
            window=self.window._replace(paired=False),
            coarse=None,
            tally=self.tally and self.tally.fine_alone(),
        )


@dataclass(frozen=True)
class Failure:
    level: int
    paired: bool
    number: int
    kind: str  # exception, exit, nan, shape, crash or timeout
    message: str
    outcome: str  # stopped, skipped or retried
    input: list[float] | None = None
    pool: str | None = None

    def as_json(self, replications: int) -> dict[str, Any]:
        index, replication = divmod(self.number, replications)
        return {
            "level": self.level,
            "replication": replication,
            "index": index,
            "paired": self.paired,
            "pool": self.pool,
            "kind": self.kind,
            "outcome": self.outcome,
            "message": self.message,
            "input": self.input,
        }
