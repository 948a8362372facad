"""`mlqmc report sensitivity`: which inputs matter, from a fit to the stored samples."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.errors import InputError
from mlqmc_cli.points.inputs.independent import Groups, independent_inputs
from mlqmc_cli.points.inputs.recorded import RecordedInputs
from mlqmc_cli.report.stats import chosen_outputs
from mlqmc_cli.report.tables import paragraph, sections, table
from mlqmc_cli.statistics.coordinates import MOST_COORDINATES, CoordinateSource
from mlqmc_cli.statistics.expansion import Expansion
from mlqmc_cli.statistics.surrogate import Coordinates
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.store.record import Json, Record

INDICES = ("first_order", "total")
MEANING = (
    "An input's first-order index is the share of the output's variance that it explains alone. "
    "Its total index adds its interactions with other inputs."
)
# With less of the variance explained, the rest could change the ranking.
_LEAST_EXPLAINED = 0.8
_MOST_SAMPLES = 8192  # on each level, which bounds the time of a fit
_CURVES, _ROWS_SHOWN = 6, 20
_CHANCES = np.linspace(0.01, 0.99, 50)


@dataclass(frozen=True)
class _Quantiles:
    """Points whose coordinates all run through the same quantiles."""

    dimension: int

    def uniform(self, start: int, stop: int) -> Floats:
        return np.tile(_CHANCES[start:stop, None], self.dimension)

    def normal(self, start: int, stop: int) -> Floats:
        return np.asarray(np.vectorize(NormalDist().inv_cdf)(self.uniform(start, stop)))


def sensitivity(
    reader: RunReader, outputs: Sequence[str] = (), named: Mapping[str, Sequence[str]] | None = None
) -> Json:
    """`named` are groups of inputs to be treated as one."""
    record = reader.record
    if not record.summary["outputs"]:
        raise InputError("This run has no samples on some levels yet. Run the study first.")
    if not record.identity["output"]["samples"]:
        raise InputError("This run kept moments only. Run it without output.samples = false.")
    recorded, notes = RecordedInputs(record.inputs), list[str]()
    groups = _groups(record, recorded, named or {}, notes)
    found: Json = {}
    is_limit = any(np.any(each["bias"]) for each in record.summary["outputs"].values())
    for name in chosen_outputs(outputs, list(record.summary["outputs"])):
        shapes = {dict(reader.index.layouts[span.level]).get(name) for span in record.spans}
        if not shapes <= {(), (1,)}:
            note = f"{name} is derived or an array. Only a model's scalars get indices."
            notes += [note] * (name not in (record.summary.get("sobol") or {}))
            continue
        expansion = Expansion.of(_levels(reader, recorded, name))
        explained = 1 - expansion.unexplained / expansion.variance if expansion.variance else 0.0
        found[name] = {"explained": explained, "unit": record.units.get(name)}
        declined = explained < _LEAST_EXPLAINED
        for key in INDICES:
            pairs = {
                g: expansion.index(own, key == "total") for g, own in groups.items() if not declined
            }
            found[name][key] = {g: value for g, (value, _) in pairs.items()} or None
            found[name][f"{key}_std_error"] = {g: error for g, (_, error) in pairs.items()} or None
        if not named and (sampled := _to_a_tolerance(record.summary, name)):
            found[name] |= sampled
            if declined:
                found[name]["main_effects"] = {}
                continue
        elif declined:
            notes.append(
                f"{name} gets no indices: a fit explains only {explained:.0%} of its variance. It "
                "has jumps or noise, or too few samples. [derived] with "
                'statistic = "sobol" samples them for any model.'
                if expansion.variance
                else f"{name} does not vary."
            )
            continue
        ranked = sorted(groups, key=lambda g: -found[name]["total"].get(g, 0))
        mean = float(np.ravel(record.summary["outputs"][name]["estimate"])[0])
        curves = _main_effects(record, recorded, expansion, {g: groups[g] for g in ranked}, mean)
        found[name]["main_effects"] = dict(curves)
    if any(each["total"] and "method" not in each for each in found.values()) and is_limit:
        notes.append(
            "These describe the output on the finest level that the run needed for its means. "
            'Finer levels may move them; [derived] with statistic = "sobol" counts that too.'
        )
    if any(level["failures"] for level in record.summary["levels"]):
        notes.append("Failed samples are left out, so the fit is a guess where the model fails.")
    return {"name": record.summary["name"], "outputs": found, "notes": notes}


def _to_a_tolerance(summary: Json, output: str) -> Json:
    """The indices that the run itself estimated, if it did. Their errors include their bias."""
    for name, details in (summary.get("sobol") or {}).items():
        if details["of"] == output:
            parts = summary["outputs"][name]
            errors = np.hypot(parts["std_error"], np.array(parts["bias"], float))
            return {"method": "pick-freeze"} | {
                key + suffix: dict(zip(details["inputs"], rows[row], strict=True))
                for row, key in enumerate(INDICES)
                for suffix, rows in (("", parts["estimate"]), ("_std_error", errors))
            }
    return {}


def _groups(
    record: Record, recorded: RecordedInputs, named: Mapping[str, Sequence[str]], notes: list[str]
) -> Groups:
    dimension = max(recorded.dimension(span.resolution) for span in record.spans)
    if dimension > MOST_COORDINATES:
        notes.append(f"Only the first {MOST_COORDINATES} of {dimension:,} inputs are fitted.")
    if record.inputs["correlations"]:
        notes.append("Correlated inputs have no shares of their own, so they form a group.")
    return independent_inputs(record.inputs, min(dimension, MOST_COORDINATES), named)


def _levels(
    reader: RunReader, recorded: RecordedInputs, name: str
) -> Iterator[tuple[Coordinates, Floats]]:
    source = CoordinateSource(recorded.points)
    for span, coefficients in zip(reader.record.spans, reader.record.coefficients, strict=True):
        first = SampleRange(span.group, span.start, min(span.stop, span.start + _MOST_SAMPLES))
        column = reader.index.layouts[span.level].columns[name].start
        values = np.concatenate(
            [
                np.dot(coefficients, [m[:, column] for m in c.values])
                for c in reader.index.values(first)
            ]
        )
        kept = ~np.isnan(values)
        yield source.of(recorded.dimension(span.resolution), first).of_samples(kept), values[kept]


def _main_effects(
    record: Record, recorded: RecordedInputs, expansion: Expansion, ranked: Groups, mean: float
) -> Iterator[tuple[str, Json]]:
    stream, count = _Quantiles(recorded.dimension(record.spans[-1].resolution)), len(_CHANCES)
    points = Coordinates(stream.uniform(0, count).T, stream.normal(0, count).T)
    x = recorded.inputs.draw(stream, 0, count)
    choices = {each["name"]: each["choices"] for each in record.inputs["variables"]}
    single = [(name, own[0]) for name, own in ranked.items() if len(own) == 1]
    for name, j in single[:_CURVES]:
        yield (
            name,
            {
                "x": x[:, j],
                "mean": mean + expansion.main_effect(j, points),
                "unit": recorded.inputs.units.get(name),
                "choices": choices.get(name),
            },
        )


def ranked_inputs(output: Json) -> list[str]:
    return sorted(output["total"], key=lambda name: -output["total"][name])[:_ROWS_SHOWN]


def sensitivity_text(document: Json, width: int) -> str:
    parts = []
    for name, output in document["outputs"].items():
        if output["total"]:
            keys = [key + suffix for key in INDICES for suffix in ("", "_std_error")]
            rows = [[g, *(f"{output[key][g]:.4f}" for key in keys)] for g in ranked_inputs(output)]
            parts += [
                f"{name}: the fit explains {output['explained']:.2%} of the variance.",
                table(
                    ["input", "first order", "std error", "total", "std error"], rows, [0], width
                ),
            ]
    notes = [MEANING] * bool(parts) + document["notes"]
    return sections(*parts, *(paragraph(note, width) for note in notes))
