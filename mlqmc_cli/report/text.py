"""A run's summary, levels and failures as text."""

import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.core.wording import counted, duration, number, rounded_to_error
from mlqmc_cli.report.details import detail_tables, explained_parts
from mlqmc_cli.report.tables import paragraph, sections, table
from mlqmc_cli.store.format import counts_of

Json = Mapping[str, Any]

OUTPUT_HEADINGS = ("output", "estimate", "error", "std error", "bias")
_ENTRIES_SHOWN = 8
_FAILURES_SHOWN = 20
_LONGEST_MESSAGE = 120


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
    if relation == "within" and summary["status"] == "unconverged":
        return "The estimated error is small, but it cannot be relied on: see the warning."
    name, parts = worst["output"], summary["outputs"].get(worst["output"])
    owner = parts or summary["outputs"].get(name.rpartition("[")[0], {})
    if not parts and "labels" in owner:
        array, _, entry = name.rpartition("[")
        name = f"{array}: {np.array(owner['labels'])[tuple(map(int, entry[:-1].split(',')))]}"
    if parts and np.size(parts["estimate"]) > 1:
        name += " (its root mean square)"
    unit = f" {owner['unit']}" if "unit" in owner else ""
    return (
        f"The error of {name}, {number(worst['error'])}{unit}, is {relation} the tolerance "
        f"of {number(worst['tolerance'])}{unit}."
    )


def saving(summary: Json) -> float | None:
    plain = summary.get("monte_carlo_cost")
    return plain / summary["total_cost"] if plain and summary["total_cost"] else None


def entry_label(name: str, shape: tuple[int, ...], position: int) -> str:
    return f"{name}[{', '.join(map(str, np.unravel_index(position, shape)))}]" if shape else name


def with_unit(label: str, parts: Json) -> str:
    """`parts` are an output's. Square brackets would read as an index."""
    return f"{label} ({unit})" if (unit := parts.get("unit")) else label


def output_rows(outputs: Json) -> Iterator[list[str]]:
    """Of a long array, the entry with the largest error."""
    for name, parts in outputs.items():
        estimate, error, std_error, bias = (
            np.array(parts[key], float) for key in ("estimate", "error", "std_error", "bias")
        )
        labels = np.ravel(parts["labels"]) if "labels" in parts else None
        few = estimate.size <= _ENTRIES_SHOWN * (1 if labels is None else 3)
        # Without an error estimate, the largest entry says more than the first.
        rank = np.nan_to_num(error if np.isfinite(error).any() else np.abs(estimate))
        for position in range(estimate.size) if few else [int(np.argmax(rank))]:
            label = with_unit(entry_label(name, estimate.shape, position), parts)
            label = label if labels is None else f"{name}: {labels[position]}"
            yield [
                label if few else f"{label} (1 of {estimate.size:,})",
                rounded_to_error(estimate.item(position), error.item(position)),
                *(number(part.item(position), 2) for part in (error, std_error, bias)),
            ]


def rates_line(rates: Json) -> str:
    known = [f"{name} = {value:.2f}" for name, value in rates.items() if value is not None]
    return f"Rates: {', '.join(known)}." if known else ""


def is_ambiguous(labels: Sequence[str | None], outputs: Iterable[str]) -> bool:
    """Whether rows that each show their own worst output need to name it."""
    named = set(filter(None, labels))
    return bool(named) and len(named.union(outputs)) > 1


def level_rows(summary: Json) -> tuple[list[str], list[list[object]]]:
    """Headings and rows, without the columns that would say nothing."""
    planned, levels = summary["status"] == "planned", summary["levels"]
    columns: dict[str, Callable[[Json], object]] = {
        "level": lambda lv: lv["level"],
        "optimal": lambda lv: f"{lv['optimal']:,.1f}",
        "points": lambda lv: f"{lv['points']:,}",
        "samples": lambda lv: f"{lv['samples']:,}",
        "output": lambda lv: lv["output"] or "-",
        "mean": lambda lv: number(lv["mean"], 4),
        "variance": lambda lv: number(lv["variance"]),
        "cost": lambda lv: number(lv["cost"], 4),
        "failed": lambda lv: f"{lv['failures']:,}",
    }
    if any("index" in lv for lv in levels):
        columns = {
            "index": lambda lv: ", ".join(map(str, lv.get("index", [lv["level"]]))),
            **columns,
        }
        del columns["level"]
    elif any("models" in lv for lv in levels):
        columns = {"models": lambda lv: " + ".join(lv["models"]), **columns}
        del columns["level"]
    if any("serves" in lv for lv in levels):
        columns["for"] = lambda lv: lv.get("serves", "-")
    if not (planned and any(lv.get("optimal", lv["points"]) != lv["points"] for lv in levels)):
        del columns["optimal"]
    if all(lv["replications"] == 1 for lv in levels):
        del columns["points"]
    if not any(lv["failures"] for lv in levels):
        del columns["failed"]
    if not is_ambiguous([lv.get("output") for lv in levels], summary.get("outputs", {})):
        del columns["output"]
    for key in ("mean", "variance", "cost"):
        if all(lv[key] is None for lv in levels):
            del columns[key]
    if len(pools := summary.get("pools", [])) > 1:
        for pool in pools:
            columns[f"on {pool['name']}"] = _share_of(pool, levels)
    return list(columns), [[cell(lv) for cell in columns.values()] for lv in levels]


def _level_table(summary: Json, width: int) -> str:
    headings, rows = level_rows(summary)
    text = [at for at, heading in enumerate(headings) if heading in ("output", "models", "for")]
    return table(headings, rows, text, width)


def _share_of(pool: Json, levels: Sequence[Json]) -> Callable[[Json], str]:
    by_position = dict(enumerate(pool["samples"]))
    return lambda level: f"{by_position.get(levels.index(level), 0):,.0f}"


def _error_line(summary: Json) -> str:
    errors = [np.array(parts["error"], float) for parts in summary["outputs"].values()]
    if not any(np.isfinite(error).any() for error in errors):
        return ""
    line = f"The error is {error_meaning(summary['tolerance'])}."
    if len(list(output_rows(summary["outputs"]))) < sum(error.size for error in errors):
        line += " Of a long array, the entry with the largest is shown."
    return line


def mesh_error_line(summary: Json) -> str:
    return str((summary.get("mesh_error") or {}).get("words", ""))


def cost_in_words(summary: Json) -> str:
    if summary["cost_unit"] == "seconds":
        return f"{duration(summary['total_cost'])} of model time"
    return f"{number(summary['total_cost'])} {summary['cost_unit']}"


def factor_in_words(factor: float) -> str:
    """Two digits, which is all that an estimated variance supports."""
    return f"{float(f'{factor:.2g}'):,g}" if factor < 1e6 else number(factor, 2)


def _pools_alone(pools: Sequence[Json]) -> Iterator[str]:
    for pool in pools if len(pools) > 1 else ():
        if pool.get("saving") is not None:
            yield (
                f"Pool {pool['name']} alone, on {counted(pool['workers'], 'worker')}, would take "
                f"{duration(pool['wall_time_alone'])}; sharing saves {pool['saving']:z.0%} of that."
            )


def explanations(summary: Json) -> list[str]:
    """What the estimator used, and what the run could have missed."""
    parts = (*explained_parts(summary), summary.get("estimator"), summary.get("blind_spot"))
    return [part["words"] for part in parts if part and part["words"]]


def closing_lines(summary: Json, path: Path | None) -> Iterator[str]:
    if summary["outputs"] and summary["status"] != "planned":
        yield _error_line(summary)
        yield mesh_error_line(summary)
    no_bias = 0 if summary["tolerance"]["confidence"] is None else 1
    if (split := summary["split"]) and split["theta"] != no_bias:
        yield f"With theta = {split['theta']:.2g}, {split['words']}."
    yield rates_line(summary["rates"])
    cost = cost_in_words(summary)
    if summary["status"] == "planned":
        if summary["levels"]:
            time = summary.get("predicted_seconds")
            workers = counted(summary.get("workers") or 1, "worker")
            yield f"Predicted cost: {cost}" + (
                f", about {duration(time)} on {workers}." if time else "."
            )
            if (efficiency := summary.get("efficiency")) and summary["workers"] > 2:
                yield f"Predicted parallel efficiency: {efficiency:.0%}."
            yield from _pools_alone(summary["pools"])
            yield from explanations(summary)
    else:
        factor, gain = saving(summary), ""
        if factor and factor >= 2:
            gain = f"; plain Monte Carlo would cost {factor_in_words(factor)} times as much"
        if runs := sum(summary.get("evaluations", ())):
            cost += f", {counted(runs, 'solver run')},"
        yield f"Cost: {cost} in {duration(summary['seconds'])}{gain}."
        yield from explanations(summary)
    if summary["status"] in ("running", "interrupted", "failed") and "stored_samples" in summary:
        yield f"Kept so far: {counted(summary['stored_samples'], 'sample')}."
    if path:
        yield f"Run file: {path} (seed {summary['seed']})"


def headline(summary: Json) -> str:
    status = summary["status"]
    explained = status not in ("converged", "unconverged", "failed")
    line = f"{summary['name']}: {status}. {summary['reason'] if explained else ''}".strip()
    return line if status == "planned" else f"{line} {verdict(summary)}".strip()


def summary_text(summary: Json, path: Path | None, width: int) -> str:
    status, outputs = summary["status"], None
    if summary["outputs"] and status != "planned":
        outputs = table(OUTPUT_HEADINGS, list(output_rows(summary["outputs"])), [0], width)
    elif status != "planned":
        outputs = "There is no estimate yet: some levels have no samples."
    return sections(
        paragraph(headline(summary), width),
        outputs,
        *(table(*each, [0], width) for each in detail_tables(summary)),
        _level_table(summary, width) if summary["levels"] else None,
        paragraph("\n".join(filter(None, closing_lines(summary, path))), width, indent="  "),
        *(paragraph(f"Tip: {tip}", width, indent="  ") for tip in summary.get("advice") or ()),
    )


def warnings_text(warnings: list[str], width: int) -> str:
    return "".join(f"\n\n{paragraph(f'Warning: {each}', width, indent='  ')}" for each in warnings)


def diagnostics_table(diagnostics: Json, width: int = 80) -> str:
    """Giles' table: the corrections, the output itself, and his two checks."""
    keys = ("mean", "fine_mean", "variance", "fine_variance", "kurtosis", "consistency", "cost")
    rows = [
        [
            level["level"],
            f"{level['samples']:,}",
            *(number(level[key], 3 - (key == "consistency")) for key in keys),
        ]
        for level in diagnostics["levels"]
    ]
    headings = ["level", "samples", "mean dQ", "mean Q", "var dQ", "var Q", "kurt", "check", "cost"]
    legend = (
        f"Q is {diagnostics['output']} on a level and dQ its correction; kurt is the kurtosis "
        "of dQ; the consistency check must stay below 1."
    )
    return sections(table(headings, rows, width=width), paragraph(legend, width))


def _levels_of(entry: Json) -> str:
    """Of a round."""
    levels = [group.level for group in counts_of(entry)]
    return f"{min(levels)}-{max(levels)}"


def levels_text(document: Json, width: int) -> str:
    rounds = [
        [
            position,
            _levels_of(each),
            number(each["error"], 2),
            number(each["cost"]),
            duration(each["seconds"]),
            each["reason"],
        ]
        for position, each in enumerate(document["rounds"], start=1)
    ]
    if not document["levels"]:
        return "This run has no samples on any level yet."
    plain = _level_table({"status": "", "levels": document["levels"]}, width)
    return sections(
        diagnostics_table(document["diagnostics"], width) if document["diagnostics"] else plain,
        paragraph(rates_line(document["rates"]), width),
        table(["round", "levels", "error", "cost", "time", "why"], rounds, [5], width)
        if rounds
        else None,
    )


def replay_command(run_file: Path, failure: Json) -> str:
    return (
        f"mlqmc replay {shlex.quote(str(run_file))} --level {int(failure['level'])} "
        f"--replication {int(failure['replication'])} --index {int(failure['index'])}"
    ) + (f" --design {int(failure['design'])}" if "design" in failure else "")


def _last_line(message: str) -> str:
    line = message.strip().rpartition("\n")[2]
    return line if len(line) <= _LONGEST_MESSAGE else line[: _LONGEST_MESSAGE - 3] + "..."


def failure_rows(failures: Sequence[Json]) -> tuple[list[str], list[list[object]]]:
    keys = ["level", "replication", "index", "outcome"]
    keys += ["serves"] * any("serves" in each for each in failures)
    rows = [
        [*(f.get(key, "the means") for key in keys), _last_line(f["message"])] for f in failures
    ]
    return [*keys, "message"], rows


def failures_text(failures: Sequence[Json], path: Path, width: int, can_replay: bool) -> str:
    if not failures:
        return "No sample has failed."
    last = failures[-1]
    return sections(
        f"{counted(len(failures), 'failure')} on record; --json lists all, with their inputs.",
        table(*failure_rows(failures[-_FAILURES_SHOWN:]), [3, 4, 5], width),
        f"The last in full:\n{last['message']}",
        f"Replay it with:\n    {replay_command(path, last)}" if can_replay else None,
    )
