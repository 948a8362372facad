"""`mlqmc report sensitivity`: which inputs matter, from a fit to the stored samples."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core import limits
from mlqmc_cli.core.summary import Summary, is_calibration
from mlqmc_cli.core.wording import number
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.design.report import DESIGN
from mlqmc_cli.methods.targeted.sobol.indices import (
    estimate_indices,
    fitted,
    unmet_value,
    varying_entries,
)
from mlqmc_cli.methods.targeted.sobol.report import SOBOL
from mlqmc_cli.points.inputs.independent import Groups, independent_inputs
from mlqmc_cli.points.inputs.recorded import RecordedInputs
from mlqmc_cli.report.sensitivity_fit import CONSTANT, Fit
from mlqmc_cli.report.sensitivity_samples import StoredSamples
from mlqmc_cli.report.stats import chosen_outputs
from mlqmc_cli.report.stored_study import study_of
from mlqmc_cli.report.tables import paragraph, sections, table
from mlqmc_cli.statistics.coordinates import MOST_COORDINATES
from mlqmc_cli.statistics.surrogate import Coordinates
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.store.record import Json, Record

INDICES = ("first_order", "total")
_KEYS = tuple(key + suffix for key in INDICES for suffix in ("", "_std_error"))
MEANING = (
    "An input's first-order index is the share of the output's variance that it explains alone. "
    "Its total index adds its interactions with other inputs."
)
_CAUSES = "It has jumps, noise or a long tail, or too few samples."
_ADVICE = '[derived] with statistic = "sobol" samples the indices for any model.'
# With less of the variance explained, the rest could change the ranking.
_LEAST_EXPLAINED = 0.8
_MOST_ENTRIES_UNASKED = 64  # a wider array takes a while, so it must be named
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
    if is_calibration(record.summary):
        raise InputError("Sobol' indices need independent inputs, which a posterior does not have.")
    if not record.identity["output"]["samples"]:
        raise InputError("This run kept moments only. Run it without output.samples = false.")
    recorded, notes = RecordedInputs(record.inputs), list[str]()
    groups = _groups(reader, recorded, named or {}, notes)
    found: Json = {}
    sampled = SOBOL.entry(record.summary) or {}
    fit_of: Callable[[str, Groups], Fit | str] = partial(
        _of_samples, StoredSamples(reader, recorded)
    )
    if record.emulated_levels:
        from mlqmc_cli.report.emulated_sensitivity import emulated_fit  # slow to import

        fit_of = partial(emulated_fit, reader)
    for name in chosen_outputs(outputs, list(record.summary["outputs"])):
        if name in sampled:
            continue
        own = {} if named else _to_a_tolerance(record.summary, name)
        if obstacle := _obstacle(reader, name, len(groups), bool(outputs or own)):
            notes.append(f"{name} gets no indices: {obstacle}")
            continue
        fit = fit_of(name, groups)
        found[name], note = _document(record, name, groups, fit)
        found[name] |= {"unit": record.units.get(name)} | own
        notes += [note] * bool(note and not own)
        if found[name]["total"]:
            is_scalar = not np.ndim(found[name]["explained"])
            ranked = {g: groups[g] for g in ranked_inputs(found[name])}
            mean = float(np.ravel(record.summary["outputs"][name]["estimate"])[0])
            found[name]["main_effects"] = {}
            if is_scalar and isinstance(fit, Fit) and fit.explained.max() >= _LEAST_EXPLAINED:
                found[name]["main_effects"] = dict(
                    _main_effects(record, recorded, fit, ranked, mean)
                )
    is_limit = any(np.any(each["bias"]) for each in record.summary["outputs"].values())
    are_fitted = any(each["total"] and "method" not in each for each in found.values())
    if are_fitted and record.emulated_levels:
        notes.append("These come from the emulator. Their errors count its own and the mesh's.")
    elif are_fitted and is_limit:
        notes.append(
            "These describe the output on the finest level that the run needed for its means. "
            'Finer levels may move them; [derived] with statistic = "sobol" counts that too.'
        )
    if any(level["failures"] for level in record.summary["levels"]):
        notes.append("Failed samples are left out, so the fit is a guess where the model fails.")
    return {"name": record.summary["name"], "outputs": found, "notes": notes}


def _obstacle(reader: RunReader, name: str, inputs: int, is_asked: bool) -> str:
    """Why an output cannot be fitted, if it cannot."""
    record, layouts = reader.record, reader.index.layouts
    # An emulator has all levels on the finest grid.
    levels = record.emulated_levels[-1:] or [span.level for span in record.spans]
    shapes = {layouts[level].shapes.get(name) for level in levels}
    if (shape := shapes.pop()) is None:
        return "it is derived."
    if shapes:
        return "its grid differs by level. Return its values at fixed places as an output."
    if (entries := math.prod(shape)) * inputs > limits.SOBOL_INPUTS_TIMES_ENTRIES:
        return f"its {entries:,} entries are too many. Return those of interest as an output."
    is_wide = entries > _MOST_ENTRIES_UNASKED and not is_asked
    return f"it has {entries:,} entries. Ask for them with --of {name}." * is_wide


def _of_samples(samples: StoredSamples, name: str, groups: Groups) -> Fit | str:
    rows, setting = samples.groups(name), samples.setting
    if unmet := unmet_value(rows[0]):
        owner = next(label for label, own in groups.items() if unmet[0] in own)
        chance = number(unmet[1])
        return f"too few samples have the value of {owner} whose probability is {chance}"
    if not (varies := varying_entries(rows)).any():
        return CONSTANT
    split = fitted(rows, list(groups.values()), setting.replications)
    indices = estimate_indices(rows, (), split, setting)

    def effect(coordinate: int, points: Coordinates) -> Floats:
        effects = [fits[-1].main_effect(coordinate, points)[:, 0] for fits in split.fits]
        return np.asarray(np.mean(effects, axis=0))

    errors = np.sqrt(indices.variance + indices.unresolved**2)
    return Fit(indices.estimate, errors, indices.explained, varies, effect)


def _document(record: Record, name: str, groups: Groups, fit: Fit | str) -> tuple[Json, str]:
    """An output's part of the document, and what is withheld. A `fit` in words is why none is."""
    estimate = record.summary["outputs"][name]["estimate"]
    shape = np.shape(estimate) if np.size(estimate) > 1 else ()
    found: Json = {"explained": np.zeros(shape)[()], **dict.fromkeys(_KEYS)}
    if fit == CONSTANT:
        return found, f"{name} is constant: it does not vary, so it has no indices."
    if isinstance(fit, str):
        return found, f"{name} gets no indices: {fit}. {_ADVICE}"
    found["explained"] = fit.explained.reshape(shape)[()]
    is_given = fit.explained >= _LEAST_EXPLAINED
    if not is_given.any():
        reason = f"a fit explains only {fit.explained.max():.0%} of its variance. {_CAUSES}"
        return found, f"{name} gets no indices: {reason} {_ADVICE}"
    for suffix, values in (("", fit.indices), ("_std_error", fit.errors)):
        given = np.where(is_given, values.reshape(2, len(groups), -1), np.nan)
        for key, row in zip(INDICES, given.reshape(2, len(groups), *shape), strict=True):
            found[key + suffix] = dict(zip(groups, row, strict=True))
    constant, poor = np.sum(~fit.varies), np.sum(fit.varies & ~is_given)
    notes = [f"{name} is constant in {constant:,} of its entries, which have no indices."] * bool(
        constant
    )
    if poor:
        notes.append(f"A fit explains too little of {poor:,} of the entries of {name}. {_ADVICE}")
    return found, " ".join(notes)


def _to_a_tolerance(summary: Summary, output: str) -> Json:
    """The indices that the run itself estimated, if it did. Their errors include their bias."""
    for name, details in (SOBOL.entry(summary) or {}).items():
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
    reader: RunReader,
    recorded: RecordedInputs,
    named: Mapping[str, Sequence[str]],
    notes: list[str],
) -> Groups:
    record = reader.record
    dimension = max(map(recorded.dimension, record.resolutions))
    if dimension > MOST_COORDINATES:
        notes.append(f"Only the first {MOST_COORDINATES} of {dimension:,} inputs are fitted.")
    if record.inputs["correlations"] or recorded.inputs.correlated_blocks:
        notes.append("Correlated inputs have no shares of their own, so they form a group.")
    groups = independent_inputs(recorded.inputs, min(dimension, MOST_COORDINATES), named)
    if not (variables := study_of(reader).get("design", {}).get("variables")):
        return groups
    if not record.emulated_levels:
        raise InputError("A sweep has Sobol' indices only if the emulator answered it.")
    notes += DESIGN.scope(record.summary)
    random = dimension - len(variables)
    groups = {name: [j for j in own if j < random] for name, own in groups.items()}
    if not (groups := {name: own for name, own in groups.items() if own}):
        raise InputError("This study has design variables, but no random input.")
    return groups


def _main_effects(
    record: Record, recorded: RecordedInputs, fit: Fit, ranked: Groups, mean: float
) -> Iterator[tuple[str, Json]]:
    stream, count = _Quantiles(recorded.dimension(record.resolutions[-1])), len(_CHANCES)
    uniform, normal = stream.uniform(0, count).T, stream.normal(0, count).T
    points = Coordinates(uniform, normal, recorded.inputs.listed)
    x = recorded.inputs.draw(stream, 0, count)
    choices = {each["name"]: each["choices"] for each in record.inputs["variables"]}
    single = [(name, own[0]) for name, own in ranked.items() if len(own) == 1]
    for name, j in single[:_CURVES]:
        yield (
            name,
            {
                "x": x[:, j],
                "mean": mean + fit.effect(j, points),
                "unit": recorded.inputs.units.get(name),
                "choices": choices.get(name),
            },
        )


def ranked_inputs(output: Json) -> list[str]:
    """By their total indices; for an array, by the largest of any entry."""
    return sorted(output["total"], key=lambda g: -np.nanmax(output["total"][g]))[:_ROWS_SHOWN]


def _range(values: Floats, form: str) -> str:
    """One number, or the least and the largest of an array."""
    return " to ".join(dict.fromkeys(format(f(values), form) for f in (np.nanmin, np.nanmax)))


def sensitivity_text(document: Json, width: int) -> str:
    parts = []
    for name, output in document["outputs"].items():
        if output["total"]:
            rows = [
                [g, *(_range(output[k][g], ".4f") for k in _KEYS)] for g in ranked_inputs(output)
            ]
            ranges = " These are ranges over its entries; --json has each."
            parts += [
                f"{name}: the fit explains {_range(output['explained'], '.2%')} of the variance."
                + ranges * bool(np.ndim(output["explained"])),
                table(
                    ["input", "first order", "std error", "total", "std error"], rows, [0], width
                ),
            ]
    notes = [MEANING] * bool(parts) + document["notes"]
    return sections(*parts, *(paragraph(note, width) for note in notes))
