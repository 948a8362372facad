"""An emulator for a run that sampling answered, fitted to its first samples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mlqmc_cli.core import limits
from mlqmc_cli.core.groups import SampleRange, is_ladder
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.emulator.recipe import recipe_of, setting_from
from mlqmc_cli.points.inputs.recorded import RecordedInputs
from mlqmc_cli.report.fields import maps_to_finest
from mlqmc_cli.report.stored_emulator import OnFinestGrid, StoredEmulator, fit, input_space
from mlqmc_cli.report.stored_statistics import StoredRun, adds_up
from mlqmc_cli.report.stored_study import study_of
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.emulator.runs import Batch, Runs
from mlqmc_cli.statistics.refinement import likely_meshes
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.study.mesh_sizes import values_by_level

# A fit's time grows as the cube of its runs. So it takes so many samples of the largest group and
# of each other one; of wide outputs fewer, which hold so many values, down to the last number.
_OF_THE_LARGEST, _OF_OTHERS = 160, 40
_MOST_VALUES, _FEWEST = 2**24, 16
# This share of them counts as a later batch, whose misses widen the error.
_TESTED = 0.25
# A cheaper model helps only if it was run at so many of the same points.
_FEWEST_SHARED = 2


def emulator_of_samples(reader: RunReader, outputs: Sequence[str]) -> StoredEmulator:
    _require_runs_at_points(reader)
    record, space, study = reader.record, input_space(reader), study_of(reader)
    run = StoredRun(reader, outputs)
    grid = OnFinestGrid(reader, sorted({span.level for span in record.spans}), outputs)
    runs = Runs.of(_batches(reader, grid))
    model = study.get("model", {})
    setting = replace(
        run.setting,
        likely_meshes=likely_meshes(map(values_by_level, model.get("per_level", {}).values())),
        derived=tuple(
            Derived(name, **{"of": "q"} | table)
            for name, table in study.get("derived", {}).items()
            if table.get("of", "q") in outputs
        ),
    )
    recipe = recipe_of(setting, record.identity["seed"], not model.get("fidelities"))
    setting = setting_from(recipe, space)
    emulator = fit(runs, _chain(runs), setting, grid.layout)
    return StoredEmulator(emulator, setting, [n for n in grid.outputs if _adds_up(reader, run, n)])


def _require_runs_at_points(reader: RunReader) -> None:
    record = reader.record
    if not record.identity["output"]["samples"]:
        raise InputError("This run kept moments only. Run it without output.samples = false.")
    if "design" in study_of(reader):
        raise InputError("This sweep was sampled, so it has no emulator over its designs.")
    if record.diagnostics.get("antithetic"):
        raise InputError("This model's levels are antithetic, and add up only in the mean.")
    if any(span.group.has_indices for span in record.spans):
        raise InputError(
            "A prediction needs a ladder of levels, but this run refined its axes separately. "
            'Run the study with method.estimator = "emulator".'
        )
    dimensions = set(map(RecordedInputs(record.inputs).dimension, record.resolutions))
    if len(dimensions) > 1:
        raise InputError("A prediction needs the same inputs on every level, unlike this model.")
    if not 0 < (inputs := dimensions.pop()) <= limits.EMULATED_INPUTS:
        raise InputError(
            f"A prediction takes 1 to {limits.EMULATED_INPUTS} random inputs, not {inputs:,}."
        )


def _batches(reader: RunReader, grid: OnFinestGrid) -> Iterator[Batch]:
    record, recorded = reader.record, RecordedInputs(reader.record.inputs)
    largest = max(record.spans, key=lambda span: span.size)
    room = max(_MOST_VALUES // grid.layout.width, _FEWEST)

    def batches(span: SampleRange, number: int) -> Iterator[Batch]:
        x = recorded.draw(span)
        for level, values in zip(span.group.levels, grid.members(span), strict=True):
            yield Batch(level, number, x, values)

    for span in record.spans:
        count = min(span.size, _OF_THE_LARGEST if span == largest else _OF_OTHERS, room)
        stop = span.start + count
        yield from batches(span.part(span.start, tested := stop - int(_TESTED * count)), 0)
        yield from batches(span.part(tested, stop), 1) if tested < stop else ()


def _chain(runs: Runs) -> list[int]:
    """Levels that end at the finest, and of which each shares points with the next."""
    *others, finest = runs.levels
    if not len(runs.levels[finest].solved):
        raise InputError("The first samples of the finest level have all failed.")
    chain = [finest]
    for level in reversed(others):
        if len(runs.pairs(chain[0], level)[0]) >= _FEWEST_SHARED:
            chain.insert(0, level)
    return chain


def _adds_up(reader: RunReader, run: StoredRun, name: str) -> bool:
    """Not if the model's prolong acts on an array whose grid stays the same."""
    parts = reader.record.summary["outputs"][name]
    stated = np.array(parts.get("plain_estimate", parts["estimate"]), float)
    if stated.size == 1 or not is_ladder(span.group for span in run.spans):
        return True
    stored = run.statistics(name, maps_to_finest(reader.record, name, stated[0].size))
    return adds_up(stored.plain_estimate, np.sqrt(stored.levels[0].fine.variance), stated)
