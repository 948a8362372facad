"""A run's summary, levels and failures as text."""

import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.report.tables import paragraph, sections, table
from mlqmc_cli.wording import counted, duration, number, rounded_to_error

Json = Mapping[str, Any]

_ENTRIES_SHOWN = 8
_FAILURES_SHOWN = 20


def error_meaning(tolerance: Json) -> str:
    if tolerance["confidence"] is None:
        return "the root-mean-square error"
    return f"a bound that holds with {100 * tolerance['confidence']:g}% confidence"


def verdict(summary: Json) -> str:
    """Whether the tolerance was met, in a sentence."""
    worst = summary.get("worst")
    if not worst or worst["tolerance"] is None or worst["error"] is None:
        return ""
    relation = "within" if worst["error"] <= worst["tolerance"] else "above"
    return (
        f"The error of {worst['output']}, {number(worst['error'])}, is {relation} the tolerance "
        f"of {number(worst['tolerance'])}."
    )


def saving(summary: Json) -> float | None:
    plain = summary.get("monte_carlo_cost")
    return plain / summary["total_cost"] if plain and summary["total_cost"] else None


def output_rows(outputs: Json) -> Iterator[list[str]]:
    """Of a long array, the entry with the largest error."""
    for name, parts in outputs.items():
        estimate, error, std_error, bias = (
            np.array(parts[key], float) for key in ("estimate", "error", "std_error", "bias")
        )
        indices = list(np.ndindex(estimate.shape)) if estimate.size <= _ENTRIES_SHOWN else []
        for index in indices or [np.unravel_index(np.argmax(np.nan_to_num(error)), error.shape)]:
            label = f"{name}[{', '.join(map(str, index))}]" if index else name
            known = float(error[index]) if np.isfinite(error[index]) else None
            yield [
                label if indices else f"{label} (worst of {estimate.size:,})",
                rounded_to_error(float(estimate[index]), known),
                *(number(float(part[index]), 2) for part in (error, std_error, bias)),
            ]


def rates_line(rates: Json) -> str:
    known = [f"{name} = {value:.2f}" for name, value in rates.items() if value is not None]
    return f"Rates: {', '.join(known)}." if known else ""


def _level_table(summary: Json) -> str:
    planned, levels = summary["status"] == "planned", summary["levels"]
    columns: dict[str, Callable[[Json], object]] = {
        "level": lambda lv: lv["level"],
        "optimal": lambda lv: f"{lv['optimal']:,.1f}",
        "points": lambda lv: f"{lv['points']:,}",
        "samples": lambda lv: f"{lv['samples']:,}",
        "mean": lambda lv: number(lv["mean"], 4),
        "variance": lambda lv: number(lv["variance"]),
        "cost": lambda lv: number(lv["cost"], 4),
        "failed": lambda lv: f"{lv['failures']:,}",
    }
    if not (planned and any(lv["optimal"] != lv["points"] for lv in levels)):
        del columns["optimal"]
    if all(lv["replications"] == 1 for lv in levels):
        del columns["points"]
    if not any(lv["failures"] for lv in levels):
        del columns["failed"]
    return table(list(columns), [[cell(lv) for cell in columns.values()] for lv in levels])


def _closing_lines(summary: Json, path: Path | None) -> Iterator[str]:
    if summary["outputs"] and summary["status"] != "planned":
        yield f"The error is {error_meaning(summary['tolerance'])}."
    if split := summary["split"]:
        yield f"{split['words']} (theta = {split['theta']:.2g})."
    yield rates_line(summary["rates"])
    cost = f"{number(summary['total_cost'])} {summary['cost_unit']}"
    if summary["status"] == "planned":
        if summary["levels"]:
            time = summary.get("predicted_seconds")
            workers = counted(summary.get("workers", 1), "worker")
            yield f"Predicted cost: {cost}" + (
                f", about {duration(time)} on {workers}." if time else "."
            )
    else:
        factor = saving(summary)
        gain = (
            f"; plain Monte Carlo would cost {factor:,.0f} times as much"
            if (factor or 0) >= 2
            else ""
        )
        yield f"Cost: {cost} in {duration(summary['seconds'])}{gain}."
    if summary["status"] in ("running", "interrupted", "failed") and "stored_samples" in summary:
        yield f"Kept so far: {counted(summary['stored_samples'], 'sample')}."
    if path:
        yield f"Run file: {path} (seed {summary['seed']})"


def summary_text(summary: Json, path: Path | None, width: int) -> str:
    status = summary["status"]
    explained = status not in ("converged", "unconverged", "failed")
    headline = f"{summary['name']}: {status}. {summary['reason'] if explained else ''}".strip()
    if status != "planned":
        headline = f"{headline} {verdict(summary)}".strip()
    outputs = None
    if summary["outputs"] and status != "planned":
        headings = ["output", "estimate", "error", "std error", "bias"]
        outputs = table(headings, list(output_rows(summary["outputs"])), left=[0])
    elif status != "planned":
        outputs = "There is no estimate yet: some levels have no samples."
    return sections(
        paragraph(headline, width),
        outputs,
        _level_table(summary) if summary["levels"] else None,
        paragraph("\n".join(filter(None, _closing_lines(summary, path))), width, indent="  "),
    )


def warnings_text(warnings: list[str], width: int) -> str:
    return "".join(f"\n\n{paragraph(f'Warning: {each}', width, indent='  ')}" for each in warnings)


def diagnostics_table(diagnostics: Json) -> str:
    """Giles' table: the corrections, the output itself, and his two checks."""
    keys = ("mean", "fine_mean", "variance", "fine_variance", "kurtosis", "consistency", "cost")
    rows = [
        [
            level["level"],
            level["samples"],
            *(number(level[key], 3 - (key == "consistency")) for key in keys),
        ]
        for level in diagnostics["levels"]
    ]
    headings = ["level", "samples", "mean dQ", "mean Q", "var dQ", "var Q", "kurt", "check", "cost"]
    legend = (
        f"Q is {diagnostics['output']} on a level and dQ its correction; kurt is the kurtosis\n"
        "of dQ; the consistency check must stay below 1."
    )
    return sections(table(headings, rows), legend)


def levels_text(document: Json, width: int) -> str:
    rounds = [
        [
            position,
            f"{min(map(int, each['points']))}-{max(map(int, each['points']))}",
            number(each["error"], 2),
            number(each["cost"]),
            duration(each["seconds"]),
            each["reason"],
        ]
        for position, each in enumerate(document["rounds"], start=1)
    ]
    if not document["levels"]:
        return "This run has no samples on any level yet."
    plain = _level_table({"status": "", "levels": document["levels"]})
    return sections(
        diagnostics_table(document["diagnostics"]) if document["diagnostics"] else plain,
        paragraph(rates_line(document["rates"]), width),
        table(["round", "levels", "error", "cost", "time", "why"], rounds, left=[5])
        if rounds
        else None,
    )


def replay_command(run_file: Path, failure: Json) -> str:
    return (
        f"mlqmc replay {shlex.quote(str(run_file))} --level {int(failure['level'])} "
        f"--replication {int(failure['replication'])} --index {int(failure['index'])}"
    )


def failures_text(failures: Sequence[Json], path: Path, width: int) -> str:
    if not failures:
        return "No sample has failed."
    rows = [
        [
            *(each[key] for key in ("level", "replication", "index", "outcome")),
            each["message"].splitlines()[-1][: max(width - 40, 20)],
        ]
        for each in failures[-_FAILURES_SHOWN:]
    ]
    last = failures[-1]
    return sections(
        f"{counted(len(failures), 'failure')} on record; --json lists all, with their inputs.",
        table(["level", "replication", "index", "outcome", "message"], rows, left=[3, 4]),
        f"The last in full:\n{last['message']}",
        f"Replay it with:\n    {replay_command(path, last)}",
    )
