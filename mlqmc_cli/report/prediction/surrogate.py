"""A stored run's surrogate, with what its user must know, and as a file of its own."""

import base64
import json
import zlib
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path

import numpy as np

from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.resolutions import plain_level
from mlqmc_cli.core.summary import UNFINISHED
from mlqmc_cli.core.wording import counted
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.emulator.estimator import FEWEST_FOR_AN_ERROR, stepping_outputs
from mlqmc_cli.report.prediction.freezing import frozen
from mlqmc_cli.report.prediction.sampled import emulator_of_samples
from mlqmc_cli.report.prediction.standalone import Data, Surrogate
from mlqmc_cli.report.stats import chosen_outputs
from mlqmc_cli.report.stored_emulator import NEEDS_THE_MODEL, StoredEmulator, emulator_of
from mlqmc_cli.report.stored_study import study_of
from mlqmc_cli.store.reading import RunReader

# An output is said to be predicted poorly if the error is typically this share of its spread.
_POOR = 0.1
_LINE_LENGTH = 96
_ENDING = '''

# The names and the fitted numbers, as compressed JSON.
predict = Surrogate.unpacked(
    """
{}
"""
)

if __name__ == "__main__":
    print(predict)
'''


def surrogate_of(reader: RunReader, outputs: Sequence[str] = ()) -> Surrogate:
    """Of the model's own outputs, or of those named. Raises InputError if the run has none."""
    record = reader.record
    if not (record.summary["outputs"] and record.resolutions):
        raise InputError("This run has no samples on some levels yet. Run the study first.")
    names = chosen_outputs(outputs, reader.index.layouts[plain_level(record.resolutions[0])].names)
    stored = emulator_of(reader) if record.emulated_levels else emulator_of_samples(reader, names)
    if len(stored.emulator.terms[0][0]) < FEWEST_FOR_AN_ERROR:
        raise InputError(f"A prediction takes at least {FEWEST_FOR_AN_ERROR} runs on one level.")
    left_out = [
        f"{name} cannot be predicted, since {NEEDS_THE_MODEL}. Give it a mesh, or return its "
        "values at fixed places."
        for name in names
        if name not in stored.outputs
    ]
    if left_out and (outputs or len(left_out) == len(names)):
        raise InputError(left_out[0])
    shapes = stored.emulator.layout.shapes
    layout = Layout(tuple((name, shapes[name]) for name in names if name in stored.outputs))
    variables = record.inputs["variables"]
    data = {
        "inputs": list(_inputs(variables, stored.emulator.space.dimension)),
        "constants": {
            each["name"]: record.inputs["distributions"][each["name"]]["value"]
            for each in variables
            if not range(*each["coordinates"])
        },
        "outputs": list(_outputs(layout, record.units)),
        "flag": _unused("outside", layout.names),
        "target": _target(reader, stored),
        "cautions": [*left_out, *_cautions(reader, stored, layout.names)],
        "fit": frozen(stored, layout),
    }
    return Surrogate(data)


def source_of(surrogate: Surrogate) -> str:
    """A Python file. All that comes from the study is in base64, so none of it can become code."""
    code = (resources.files(__package__) / "standalone.py").read_text(encoding="utf-8")
    packed = base64.b64encode(zlib.compress(json.dumps(surrogate.data).encode())).decode()
    lines = (packed[start : start + _LINE_LENGTH] for start in range(0, len(packed), _LINE_LENGTH))
    return code + _ENDING.format("\n".join(lines))


def is_exported(path: Path) -> bool:
    """Whether the file is empty or an earlier export, and so may be replaced."""
    content = path.read_bytes()
    return not content or b"\npredict = Surrogate.unpacked(" in content


def _inputs(variables: Sequence[Data], dimension: int) -> Iterator[Data]:
    if not variables:
        yield {"name": "x", "shape": [dimension], "unit": None, "choices": []}
    for each in variables:
        start, stop = each["coordinates"]
        if start < stop:
            shape = [min(stop, dimension) - start] if each["size"] else []
            choices = each["choices"] or []
            yield {"name": each["name"], "shape": shape, "unit": each["unit"], "choices": choices}


def _outputs(layout: Layout, units: dict[str, str]) -> Iterator[Data]:
    for name, shape in layout:
        if f"{name}_std" in layout.columns:
            raise InputError(
                f"{name}_std would name both an output and the standard deviation of {name}. "
                "Choose one of the two outputs at a time, with --of."
            )
        own = layout.columns[name]
        columns = [own.start, own.stop]
        yield {"name": name, "shape": list(shape), "unit": units.get(name), "columns": columns}


def _unused(name: str, taken: Sequence[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _target(reader: RunReader, stored: StoredEmulator) -> str:
    levels, source = stored.emulator.levels, f"From {counted(stored.runs, 'run')}, it predicts"
    if study_of(reader).get("model", {}).get("fidelities"):
        return f"{source} the last of the fidelities."
    if stored.setting.exact_levels or len(levels) == 1:
        return f"{source} level {levels[-1]}, and leaves out any error of that level's mesh."
    return f"{source} the limit beyond level {levels[-1]}, and counts the doubt about the mesh."


def _cautions(reader: RunReader, stored: StoredEmulator, names: Sequence[str]) -> Iterator[str]:
    emulator = stored.emulator
    if reader.record.summary["status"] in ("planned", *UNFINISHED):
        yield "The run is not finished, so the predictions come from its runs so far."
    if not emulator.blocks[0].ladders[0].terms[0].is_tested:
        yield "No second batch of runs has tested the emulator, so its deviations are rough."
    stepping = stepping_outputs(emulator)
    for name in names:
        own = emulator.layout.columns[name]
        left = 1 - stored.explained[own][stored.varies[own]]
        if not left.size:
            yield f"{name} has not varied in these runs, so it is predicted to be constant."
        elif name in stepping:
            yield (
                f"{name} is predicted poorly: it takes a few separate values, and the emulator "
                "smooths the steps between them."
            )
        elif (miss := np.sqrt(np.median(left))) > _POOR:
            yield (
                f"{name} is predicted poorly: the emulator's error is about {miss:.0%} of its "
                "spread. It may have kinks, jumps or noise, or too many inputs for these runs."
            )
