"""Copies the evaluations that a study reuses into its own run, which then needs no source."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.reusing.run_files import evaluations_in_run
from mlqmc_cli.commands.reusing.source import Evaluations, UnusableSource
from mlqmc_cli.commands.reusing.tables import evaluations_in_table
from mlqmc_cli.commands.setting_up.identity import RUN_FILE_SUFFIXES
from mlqmc_cli.commands.setting_up.setup import Setup
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.counts import points_in
from mlqmc_cli.core.groups import Counts, SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.tabular import TableError
from mlqmc_cli.core.wording import counted
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.emulator import reused
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.sampling.model_watch import ModelFiles
from mlqmc_cli.statistics.emulator.runs import Batch, Runs
from mlqmc_cli.store.format import span_row
from mlqmc_cli.store.record import Json
from mlqmc_cli.store.writing import RunStore


@dataclass(frozen=True)
class Copy:
    chunks: list[Chunk]
    notes: list[str]  # about the evaluations that are left out

    def counts(self, replications: int) -> Counts:
        return {each.span.group: points_in(each.span.size, replications) for each in self.chunks}

    def write(self, store: RunStore) -> None:
        """The record lists the copy only once it is whole, so a kill leads to a new attempt."""
        store.note_designs([chunk.span.group for chunk in self.chunks])
        keeps_inputs = store.record.identity["output"]["inputs"]
        for chunk in self.chunks:
            if store.index.gaps(chunk.span):
                store.keep(chunk if keeps_inputs else replace(chunk, inputs=None))
        rows = [span_row(chunk.span) for chunk in self.chunks]
        store.note(progress={"reused": rows, "reuse_notes": self.notes})
        store.checkpoint()


def copy_of_sources(
    setup: Setup, simulation: Simulation, identity: Json, files: ModelFiles, context: Context
) -> Copy:
    """Raises InputError unless every source can be read, and is of the study's model."""
    loaded, parts, layouts = setup.loaded, list[Evaluations](), dict[int, Layout]()
    accept = context.accept_model_change
    for name in loaded.study.reuse:
        path = loaded.folder / Path(name).expanduser()
        try:
            if path.suffix.lower() in RUN_FILE_SUFFIXES:
                found = evaluations_in_run(path, simulation, identity, files, accept)
            else:
                found = evaluations_in_table(path, setup, simulation, context.decimal_mark)
            if not any(len(each.x) for each in found):
                raise UnusableSource("it holds no finished evaluation")
            if simulation.max_level == 0 and simulation.spec.may_have_one_level:
                _require_one_level(found)
            parts += [_like_the_others(each, layouts, simulation) for each in found]
        except (TableError, UnusableSource, InputError) as error:
            reason = str(error).removeprefix(f"{path}: ").rstrip(".")
            raise loaded.error("reuse", f"{name}: {reason}") from None
    runs, notes = _usable(parts, setup)
    chunks = [
        Chunk(SampleRange(group, 0, len(values)), layouts[group.level], (values,), x)
        for group, x, values in reused.groups_of(runs, setup.setting.emulation)
    ]
    return Copy(chunks, notes)


def _require_one_level(parts: list[Evaluations]) -> None:
    if finest := max(each.level for each in parts):
        raise UnusableSource(
            f"it has runs on level {finest}, but the study says nothing of levels. Give "
            "model.per_level, or a model.cost for each level"
        )


def _like_the_others(
    part: Evaluations, layouts: dict[int, Layout], simulation: Simulation
) -> Evaluations:
    """With its outputs in the order of the first part's. Adds its level to `layouts`."""
    first, own = next(iter(layouts.values()), part.layout), part.layout
    if set(first.names) == set(own.names):
        own = Layout(tuple((name, own.shapes[name]) for name in first.names))
    expected = layouts.setdefault(part.level, own if simulation.prolongs else first)
    if own != expected or own.names != first.names:
        raise UnusableSource(
            f"its outputs are {part.layout}, but those before it are {first}. Name the outputs "
            "under [model.outputs]"
        )
    return replace(part, layout=own, values=own.pack(part.layout.unpack(part.values)))


def _usable(parts: list[Evaluations], setup: Setup) -> tuple[Runs, list[str]]:
    """The runs that an emulator of this study can take, and a note on each kind that it cannot."""
    emulation, batches, notes = setup.setting.emulation, [], []
    assert emulation is not None
    elsewhere = unknown = 0
    for part in (part for part in parts if len(part.x)):
        if part.level not in setup.setting.ladder:
            elsewhere += len(part.x)
            continue
        known = reused.has_features(emulation.space, part.x)
        unknown += int((~known).sum())
        if known.any():
            batches.append(Batch(part.level, 0, part.x[known], part.values[known]))
    for count, why in (
        (elsewhere, "on levels that the study does not use"),
        (unknown, "with a value that the study's inputs cannot take"),
    ):
        notes += [f"reuse leaves out {counted(count, 'run')} {why}."] * bool(count)
    if all(np.isnan(batch.values).all() for batch in batches):
        raise setup.loaded.error("reuse", f"no solved run is left to use. {' '.join(notes)}"[:-1])
    runs = reused.thinned(every := Runs.of(batches))
    if len(runs.x) < len(every.x):
        notes.append(
            f"reuse takes {len(runs.x):,} of the points, chosen at random, since an emulator's "
            "arithmetic grows with the cube of their number."
        )
    return runs, notes
