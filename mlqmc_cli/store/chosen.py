"""An emulator's runs by level, each beside the coarser run at its point.

They are stored batch by batch. This is the form in which the run file and the exports show them.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.store.index import SampleIndex
from mlqmc_cli.store.record import Record


class ChosenRun(NamedTuple):
    sample: SampleRange  # its address
    point: int  # runs with the same inputs have the same one
    batch: int


@dataclass(frozen=True)
class ChosenLevel:
    group: Group  # the level, and the one before it if there is one
    runs: list[ChosenRun]
    coarse: list[ChosenRun | None]  # at the same points

    @property
    def span(self) -> SampleRange:
        return SampleRange(self.group, 0, len(self.runs))

    def outputs(self, index: SampleIndex) -> list[dict[str, Floats]]:
        """Of each member, on its own level's grid. A run that failed or is missing is NaN."""
        found = []
        members: list[Sequence[ChosenRun | None]] = [self.runs, self.coarse]
        for level, runs in zip(self.group.levels, members, strict=False):
            layout = index.layouts[level]
            rows = np.full((len(runs), layout.width), np.nan)
            for position, chunk in _chunks(index, runs):
                rows[position] = chunk.values[0][0]
            found.append(layout.unpack(rows))
        return found

    def kept_inputs(self, index: SampleIndex) -> Floats | None:
        if not (width := index.input_widths.get(self.group.resolution)):
            return None
        rows = np.full((len(self.runs), width), np.nan)
        for position, chunk in _chunks(index, self.runs):
            rows[position] = np.nan if chunk.inputs is None else chunk.inputs[0]
        return rows


def _chunks(index: SampleIndex, runs: Sequence[ChosenRun | None]) -> Iterator[tuple[int, Chunk]]:
    for position, run in enumerate(runs):
        for chunk in index.values(run.sample) if run else ():
            yield position, chunk


def every_run(record: Record, index: SampleIndex) -> list[ChosenLevel]:
    """Also those that no estimate uses, on each level where some run has solved."""
    return _by_level(_runs(record), set(index.layouts), record.emulated_levels[:1])


def fitted_runs(record: Record, index: SampleIndex) -> list[ChosenLevel]:
    """Those behind the estimate, if an emulator gave it."""
    if not (recipe := record.progress.get("emulator")):
        return []
    runs = (run for run in _runs(record) if run.batch in recipe["batches"])
    distinct: dict[tuple[int, int], ChosenRun] = {}
    for run in runs:
        distinct.setdefault((run.sample.level, run.point), run)
    return _by_level(list(distinct.values()), set(index.layouts) & set(record.emulated_levels))


def _runs(record: Record) -> list[ChosenRun]:
    """In the order of their batches."""
    points = iter(record.progress.get("training_points", ()))
    runs = [
        ChosenRun(span.part(number, number + 1), point, span.group.design.batch)
        for span in record.training
        if span.group.design
        for number, point in zip(range(span.start, span.stop), points, strict=False)
    ]
    return sorted(runs, key=lambda run: run.batch)


def _by_level(
    runs: list[ChosenRun], levels: Collection[int], alone: Collection[int] = ()
) -> list[ChosenLevel]:
    """The levels that are `alone` get no coarse member."""
    found: list[ChosenLevel] = []
    for level in sorted({run.sample.level for run in runs if run.sample.level in levels}):
        own, before = [run for run in runs if run.sample.level == level], found[-1:]
        before = [] if level in alone else before
        below = {run.point: run for each in before for run in reversed(each.runs)}
        group = Group.of(level, *(each.group.level for each in before))
        found.append(ChosenLevel(group, own, [below.get(run.point) for run in own]))
    return found
