"""The page's account of what was studied: the inputs, and the meshes or models."""

import itertools
from collections.abc import Iterator
from typing import Any

from mlqmc_cli.core.summary import Summary, is_calibration
from mlqmc_cli.core.wording import listed, number
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.analysis_report import Table
from mlqmc_cli.points.inputs import NamedInputs, inputs_from
from mlqmc_cli.report.error_scope import is_emulated
from mlqmc_cli.report.input_table import input_table
from mlqmc_cli.report.stored_study import sizes_and_order
from mlqmc_cli.store.record import Json, Record
from mlqmc_cli.study.mesh_sizes import values_by_level

_MOST_ROWS = 24
_MOST_CORRELATIONS = 8
_LONGEST_CELL = 60


def inputs_of(record: Record, study: Json) -> tuple[Table | None, list[str]]:
    """The table, if the run file knows the distributions, and notes on it."""
    recorded = record.inputs
    if not recorded or recorded["distributions"] is None:
        return None, ["The run file does not hold the inputs' distributions."]
    try:
        inputs = inputs_from(recorded["distributions"], recorded["correlations"])
    except InputError as error:
        return None, [str(error)]
    if isinstance(inputs, NamedInputs):
        whole = input_table([each.summary() for each in inputs.variables[:_MOST_ROWS]], study)
        count, notes = len(inputs.variables), list(_correlations(recorded["correlations"]))
        table = _without_open_ranges(whole)
    else:
        rows = list(_unnamed_rows(recorded["distributions"], max(recorded["dimensions"].values())))
        count, notes = len(rows), []
        table = Table(["input", "distribution"], rows[:_MOST_ROWS], (0, 1))
    if is_calibration(record.summary):
        notes.append("These are the distributions before the data: the priors.")
    if count > _MOST_ROWS:
        notes.append(f"These are the first {_MOST_ROWS} of {count:,}; the study below has all.")
    return table, notes


def _without_open_ranges(table: Table) -> Table:
    """A range such as "0 to inf" says nothing that the distribution's name does not."""
    ranges = ["" if str(row[-1]) in ("-inf to inf", "0 to inf") else row[-1] for row in table.rows]
    if not any(ranges):
        return Table(table.headings[:-1], [row[:-1] for row in table.rows], table.prose)
    rows = [[*row[:-1], own] for row, own in zip(table.rows, ranges, strict=True)]
    return table._replace(rows=rows)


def _correlations(given: Json) -> Iterator[str]:
    pairs = [f"{a} with {b}, {rho:g}" for a, others in given.items() for b, rho in others.items()]
    if len(pairs) > _MOST_CORRELATIONS:
        yield f"{len(pairs)} pairs of inputs are correlated; the study below lists them."
    elif pairs:
        yield f"Rank correlations: {'; '.join(pairs)}."


def _unnamed_rows(distributions: Any, dimension: int) -> Iterator[list[object]]:
    """Neighbouring coordinates with one distribution share a row."""
    if not isinstance(distributions, list):
        runs = [(_described(distributions), dimension)]
    else:
        words = itertools.groupby(map(_described, distributions))
        runs = [(each, len(list(same))) for each, same in words]
    first = 0
    for described, count in runs:
        yield [f"x[{first}]" + f" to x[{first + count - 1}]" * (count > 1), described]
        first += count


def _described(distribution: Any) -> str:
    if not isinstance(distribution, dict):
        return {"normal": "standard normal", "uniform": "uniform from 0 to 1"}.get(
            distribution, str(distribution)
        )
    given = dict(distribution)
    name = given.pop("distribution", "")
    parameters = [f"{key} = {_cell(value)}" for key, value in given.items()]
    return f"{name} with {listed(parameters)}" if parameters else _described(name)


def _cell(value: Any) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 3] + "..."


def runs_by_level(summary: Summary) -> dict[int, int]:
    """Those behind the answer. `evaluations` leaves out the reused ones."""
    runs = {level: count for level, count in enumerate(summary.get("evaluations", ())) if count}
    if summary.get("reused_runs") and is_emulated(summary):
        runs |= {each["level"]: each["samples"] for each in summary["levels"]}
    return runs


def meshes_of(summary: Summary, study: Json) -> tuple[Table | None, list[str]]:
    """A row for each level that was run or is planned, and notes on it."""
    model, runs = study.get("model", {}), runs_by_level(summary)
    if not (levels := sorted(runs)):
        return None, []
    if model.get("axes"):
        return None, [
            f"The model has {model['axes']} axes. Details lists the samples on each index."
        ]
    by_level = {name: values_by_level(each) for name, each in model.get("per_level", {}).items()}
    if not isinstance(study.get("levels", {}).get("size"), str):
        by_level = {"size": sizes_and_order(study)[0]} | by_level
    columns = [(name, values) for name, values in by_level.items() if len(values) > levels[-1]]
    if len(costs := model.get("cost", ())) > levels[-1]:
        columns.append(("cost of a run", [number(cost, 6) for cost in costs]))
    if len(levels) == 1 and not columns:
        return None, []
    rows: list[list[object]] = [
        [level, *(_cell(values[level]) for _, values in columns), f"{runs[level]:,.0f}"]
        for level in levels
    ]
    last = "planned runs" if summary["status"] == "planned" else "solver runs"
    return Table(["level", *(name for name, _ in columns), last], rows, ()), []
