"""`mlqmc report compare`: runs side by side, and how their cost grows with accuracy."""

import dataclasses
import itertools
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.core.objects import OBJECT_SOURCE
from mlqmc_cli.core.summary import Summary
from mlqmc_cli.core.wording import counted, duration, error_name, number, rounded_to_error
from mlqmc_cli.errors import InputError
from mlqmc_cli.report.difference import difference
from mlqmc_cli.report.stats import chosen_outputs
from mlqmc_cli.report.stored_study import study_of
from mlqmc_cli.report.tables import paragraph, sections, table
from mlqmc_cli.result import current_summary
from mlqmc_cli.store.reading import RunReader

Json = dict[str, Any]

# An exponent fitted to errors that are closer together than this is noise.
_LEAST_ERROR_RANGE = 1.8
_DISAGREEMENT = 4.0  # root-mean-square errors


def _method(reader: RunReader, summary: Summary) -> str:
    if reader.record.emulated_levels:
        return "emulator"
    sampler = reader.record.identity["sampler"]
    words = [
        "single-level" * (len(summary["levels"]) == 1),
        "plain" * (not sampler["randomize"]),
        sampler["kind"] + (f"-{sampler['interlacing']}" if sampler["interlacing"] > 1 else ""),
        summary["allocation"] * (summary["allocation"] != "auto"),
        "Bayesian" * (study_of(reader).get("method", {}).get("error") == "bayesian"),
    ]
    return " ".join(filter(None, words))


def _root_mean_square(values: Any) -> float:
    return float(np.sqrt(np.mean(np.array(values, float) ** 2)))


def _entry(path: Path, output: str | None, reference: float | None) -> Json:
    with RunReader(path) as reader:
        summary, study = current_summary(reader), study_of(reader)
        method, identity = _method(reader, summary), reader.record.identity["model"]
    model = {
        key: value for key, value in identity.items() if key != "sources" and value is not None
    }
    if digest := identity.get("sources", {}).get(OBJECT_SOURCE):  # closures share their name
        model["object"] = digest
    entry = {
        "run": str(path),
        **{key: summary[key] for key in ("name", "status", "cost_unit", "total_cost", "seconds")},
        "model": json.dumps(jsonable(model), sort_keys=True),
        "finest": study.get("levels", {}).get("finest"),
        "method": method,
        **dict.fromkeys(("output", "unit", "estimate", "error", "stated_error")),
        "confidence": summary["tolerance"]["confidence"],
    }
    if summary["status"] == "planned" or not summary["outputs"]:
        return entry
    names = [*study.get("derived", {}), *summary["outputs"]]
    name = chosen_outputs([output] if output else [], names)[0]
    parts = summary["outputs"][name]
    estimate = np.array(parts["estimate"], float)
    if reference is None:
        bias = np.nan_to_num(np.array(parts["bias"], float))
        error = _root_mean_square(np.hypot(np.array(parts["std_error"], float), bias))
    elif estimate.size > 1:
        raise InputError(f"--reference is one number, but {name} is an array. Choose with --of.")
    else:
        error = abs(estimate.item() - reference)
    stated = np.array(parts["error"], float).max()
    return entry | {
        "stated_error": stated if np.isfinite(stated) else None,
        "output": name,
        "unit": parts.get("unit"),
        "estimate": estimate.item() if estimate.size == 1 else None,
        "error": error if np.isfinite(error) else None,
    }


def _fits(runs: Sequence[Json]) -> Iterator[Json]:
    groups: dict[tuple[str, ...], list[Json]] = defaultdict(list)
    for run in runs:
        if run["error"] and run["total_cost"]:
            # The error of a run that aims at one level leaves out the bias.
            aim = "limit" if run["finest"] is None else "level"
            groups[run["model"], run["output"], run["method"], run["cost_unit"], aim].append(run)
    several_models = len({key[:2] for key in groups}) > 1
    for (_, _, method, unit, _), members in groups.items():
        errors, costs = ([run[key] for run in members] for key in ("error", "total_cost"))
        exponent = factor = None
        if max(errors) >= _LEAST_ERROR_RANGE * min(errors):
            slope, intercept = np.polyfit(np.log(errors), np.log(costs), 1)
            exponent, factor = -slope, np.exp(intercept)
        yield {
            "method": f"{members[0]['name']}: {method}" if several_models else method,
            "runs": [run["run"] for run in members],
            "cost_unit": unit,
            "exponent": exponent,
            "factor": factor,
        }


def _notes(runs: Sequence[Json], measured: bool) -> Iterator[str]:
    for run in runs:
        if run["output"] is None:
            yield f"{run['run']} has no estimate yet."
        elif run["error"] is None:
            yield f"{run['run']} has no error estimate. --reference measures its error."
    known = [run for run in runs if run["error"] is not None]
    if len({(run["model"], run["output"]) for run in known}) > 1:
        yield "These runs are of different models, parameters or outputs."
    if len({run["cost_unit"] for run in known}) > 1:
        yield "Some costs are seconds and others are in a model's own units."
    scalars = [run for run in known if run["estimate"] is not None and not measured]
    for a, b in itertools.combinations(scalars, 2):
        gap, allowed = abs(a["estimate"] - b["estimate"]), np.hypot(a["error"], b["error"])
        same_target = all(a[key] == b[key] for key in ("model", "output", "finest"))
        if same_target and gap > _DISAGREEMENT * allowed:
            yield (
                f"{a['run']} and {b['run']} differ by {number(gap, 2)}, which their errors do not "
                "explain. Test the model with `mlqmc check`."
            )


def _differences(runs: Sequence[Json]) -> Iterator[Json]:
    """Of each other design from the first run."""
    first = runs[0]
    for run in runs[1:]:
        comparable = all(run[key] == first[key] for key in ("output", "unit"))
        known = run["estimate"] is not None and first["estimate"] is not None
        if comparable and known and run["model"] != first["model"]:
            with RunReader(Path(run["run"])) as own, RunReader(Path(first["run"])) as baseline:
                found = difference(own, baseline, run["output"])
            yield {"run": run["run"], "baseline": first["run"], **dataclasses.asdict(found)}


def comparison(paths: Sequence[Path], output: str | None, reference: float | None) -> Json:
    runs = [_entry(path, output, reference) for path in dict.fromkeys(paths)]
    fits, notes = list(_fits(runs)), list(_notes(runs, reference is not None))
    document = {"runs": runs, "differences": list(_differences(runs)), "fits": fits}
    for run in runs:
        run["model"] = json.loads(run["model"])
    return dict(jsonable(document | {"reference": reference, "notes": notes}))


def _differences_text(differences: Sequence[Json], names: Json, width: int) -> str | None:
    if not differences:
        return None
    rows = [
        [
            names[each["run"]],
            rounded_to_error(each["estimate"], each["error"]),
            *(number(each[key], 2) for key in ("error", "std_error", "bias")),
            "yes" if each["paired"] else "no",
        ]
        for each in differences
    ]
    headings = [
        f"minus {names[differences[0]['baseline']]}",
        "difference",
        "RMS error",
        "std error",
    ]
    return table([*headings, "bias", "paired"], rows, left=[0], width=width)


def _error_columns(document: Json) -> dict[str, list[float | None]]:
    """By heading. Runs that state different kinds of error do not share a column."""
    runs = document["runs"]
    if document["reference"] is not None:
        return {"true error": [run["error"] for run in runs]}
    return {
        error_name(kind): [
            run["stated_error"] if run["confidence"] == kind else None for run in runs
        ]
        for kind in dict.fromkeys(run["confidence"] for run in runs)
    }


def comparison_text(document: Json, width: int) -> str:
    runs = document["runs"]
    distinct = len({Path(run["run"]).stem for run in runs}) == len(runs)
    names = {run["run"]: Path(run["run"]).stem if distinct else run["run"] for run in runs}
    errors = _error_columns(document)
    rows = [
        [
            names[run["run"]],
            run["method"],
            run["status"],
            rounded_to_error(run["estimate"], run["stated_error"] or run["error"]),
            *(number(column[position], 2) for column in errors.values()),
            number(run["total_cost"]),
            duration(run["seconds"]),
        ]
        for position, run in enumerate(runs)
    ]
    fits = [
        f"{fit['method']}: cost ~ error^{-fit['exponent']:.2f} over "
        f"{counted(len(fit['runs']), 'run')}."
        for fit in document["fits"]
        if fit["exponent"] is not None
    ]
    if not (fits or document["differences"]):
        fits = ["For a fitted exponent, compare runs of one method at tolerances well apart."]
    if blind := [each["blind_spot"] for each in document["differences"] if each["paired"]]:
        fits.append(
            "A paired difference rests on the samples that both runs have. It can miss inputs with "
            f"a chance below {number(100 * max(blind), 2)}% at which the designs differ more. To "
            "look further, give both studies tolerance.rarest."
        )
    meaning = (
        "Each error is the one in the run's summary. A fit uses root-mean-square (RMS) errors."
        if document["reference"] is None
        else "The true error is the distance from the reference."
    )
    headings = ["run", "method", "status", "estimate", *errors, "cost", "time"]
    return sections(
        table(headings, rows, left=[0, 1, 2], width=width),
        _differences_text(document["differences"], names, width),
        paragraph("\n".join([meaning, *fits, *document["notes"]]), width, indent="  "),
    )
