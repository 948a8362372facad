"""The evaluations in another run's file, once it has proved to be of the same model."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.commands.reusing.source import Evaluations, UnusableSource
from mlqmc_cli.commands.setting_up.identity import model_differences
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.points.inputs.recorded import RecordedInputs, variables_of
from mlqmc_cli.sampling.model_watch import ModelFiles
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.store.record import Json, Record

# Of each group, so many first samples are read. They are evenly spread, and more than are used.
_MOST_READ = 1024


def evaluations_in_run(
    path: Path, simulation: Simulation, identity: Json, files: ModelFiles, accept_change: bool
) -> list[Evaluations]:
    """`identity` and `files` are those of the new run."""
    with RunReader(path) as reader:
        record, index = reader.record, reader.index
        if not record.identity["output"]["samples"]:
            raise UnusableSource("it holds only moments, since it had output.samples = false")
        recorded = None if index.input_widths else RecordedInputs(record.inputs)
        if differences := model_differences(record, identity, files, accept_change):
            raise UnusableSource(
                f"it holds runs of another model: {'; '.join(differences)}. Only the inputs' "
                "distributions may differ. If an edit to a file changes no result, pass "
                "--accept-model-change"
            )
        spans = (
            span._replace(group=record.with_design(group), stop=min(span.stop, _MOST_READ))
            for group in index.groups
            if group.level in index.layouts and not group.has_indices
            for span in index.held(group)
        )
        return [
            found
            for span in spans
            if span.size > 0
            for found in _of_span(reader, span, recorded, simulation)
        ]


def _of_span(
    reader: RunReader, span: SampleRange, recorded: RecordedInputs | None, simulation: Simulation
) -> Iterator[Evaluations]:
    # A coarse field is stored on the fine grid, from which it cannot be had back.
    levels = span.group.levels[: 1 if simulation.prolongs else None]
    for chunk in reader.index.values(span):
        x = (
            recorded.draw(span.part(chunk.span.start, chunk.span.stop))
            if recorded
            else chunk.inputs
        )
        if x is None:  # every sample failed, and left no inputs
            continue
        # A skipped sample does not say which of its levels failed.
        kept = ~np.isnan(chunk.values[0][:, 0]) | ((len(span.group) == 1) & ~np.isnan(x[:, 0]))
        x = _in_study_coordinates(x[kept], reader.record, simulation, span.level)
        for level, values in zip(levels, chunk.values, strict=False):
            yield Evaluations(level, reader.index.layouts[span.level], x, values[kept])


def _in_study_coordinates(x: Floats, record: Record, simulation: Simulation, level: int) -> Floats:
    """Named inputs may have another order, and so may the values of one that is text."""
    before, now = (
        {each["name"]: each for each in variables if range(*each["coordinates"])}
        for variables in (
            record.inputs.get("variables", ()),
            variables_of(simulation.inputs)["variables"],
        )
    )
    if set(before) != set(now):
        had, has = (", ".join(names) or "unnamed" for names in (before, now))
        raise UnusableSource(f"its random inputs are {had}, but the study's are {has}")
    found = x.copy()
    for name, own in now.items():
        old = before[name]
        if old["size"] != own["size"] or bool(old["choices"]) != bool(own["choices"]):
            raise UnusableSource(f"its input {name} has another size or type than the study's")
        if old["unit"] and own["unit"] and old["unit"] != own["unit"]:
            raise UnusableSource(
                f"it has {name} in {old['unit']}, but the study in {own['unit']}, and nothing is "
                "converted. Use one unit"
            )
    if x.shape[1] != (dimension := simulation.dimension(min(level, simulation.max_level or 0))):
        raise UnusableSource(f"it has {x.shape[1]} random inputs, but the study has {dimension}")
    for name, own in now.items():
        values = x[:, slice(*before[name]["coordinates"])]
        if choices := own["choices"]:
            old = before[name]["choices"]
            positions = [choices.index(each) if each in choices else np.nan for each in old]
            values = np.array(positions)[values.astype(int)]
        found[:, slice(*own["coordinates"])] = values
    return found
