"""A run's summary and levels as text."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.core.summary import (
    UNFINISHED,
    LevelEntry,
    Numbers,
    OutputEntry,
    PoolEntry,
    Summary,
)
from mlqmc_cli.core.wording import (
    counted,
    duration,
    duration_range,
    error_beside,
    error_name,
    number,
    rounded_to_error,
)
from mlqmc_cli.methods.analyses import ANALYSES
from mlqmc_cli.methods.analysis_report import AnalysisReport, GroupName, Lead, Table
from mlqmc_cli.report.error_scope import has_error, is_emulated, limits, scope_sentences
from mlqmc_cli.report.question import meaning_of, question
from mlqmc_cli.report.tables import paragraph, sections, table
from mlqmc_cli.store.format import counts_of
from mlqmc_cli.store.record import Record

Json = Mapping[str, Any]

_ENTRIES_SHOWN = 8


def output_headings(confidence: float | None) -> list[str]:
    return ["output", "estimate", error_name(confidence), "std error", "bias"]


def verdict(summary: Summary) -> str:
    """Whether the tolerance was met, in a sentence."""
    worst = summary.get("worst")
    if not worst or worst["tolerance"] is None or worst["error"] is None:
        return ""
    relation = "within" if worst["error"] <= worst["tolerance"] else "above"
    if relation == "within" and summary["status"] == "unconverged":
        return "The estimated error is small, but it cannot be relied on: see the warning."
    name, parts = worst["output"], summary["outputs"].get(worst["output"])
    owner = parts or summary["outputs"].get(name.rpartition("[")[0])
    if not parts and owner and "labels" in owner:
        array, _, entry = name.rpartition("[")
        name = f"{array}: {np.array(owner['labels'])[tuple(map(int, entry[:-1].split(',')))]}"
    if parts and np.size(parts["estimate"]) > 1:
        name += " (its root mean square)"
    unit = f" {owner['unit']}" if owner and "unit" in owner else ""
    return (
        f"The {error_name(summary['tolerance']['confidence'])} of {name}, "
        f"{error_beside(worst['error'], worst['tolerance'])}{unit}, is {relation} the tolerance "
        f"of {number(worst['tolerance'])}{unit}."
    )


def saving(summary: Summary) -> float | None:
    plain = summary.get("monte_carlo_cost")
    return plain / summary["total_cost"] if plain and summary["total_cost"] else None


def entry_label(name: str, shape: tuple[int, ...], position: int) -> str:
    return f"{name}[{', '.join(map(str, np.unravel_index(position, shape)))}]" if shape else name


def with_unit(label: str, parts: Json) -> str:
    """`parts` are an output's. Square brackets would read as an index."""
    return f"{label} ({unit})" if (unit := parts.get("unit")) else label


def figures_of(output: OutputEntry) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """In the order of `output_headings`."""
    return output["estimate"], output["error"], output["std_error"], output["bias"]


def output_rows(outputs: Mapping[str, OutputEntry]) -> Iterator[list[str]]:
    """Of a long array, the entry with the largest error."""
    for name, parts in outputs.items():
        estimate, error, std_error, bias = (np.array(each, float) for each in figures_of(parts))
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


def rates_line(rates: Mapping[str, float | None]) -> str:
    known = [f"{name} = {value:.2f}" for name, value in rates.items() if value is not None]
    return f"Rates: {', '.join(known)}." if known else ""


def is_ambiguous(labels: Sequence[str | None], outputs: Iterable[str]) -> bool:
    """Whether rows that each show their own worst output need to name it."""
    named = set(filter(None, labels))
    return bool(named) and len(named.union(outputs)) > 1


def level_table(summary: Summary) -> Table:
    return _level_table(summary["levels"], summary["outputs"], summary["pools"])


def _level_table(
    levels: Sequence[LevelEntry], outputs: Iterable[str] = (), pools: Sequence[PoolEntry] = ()
) -> Table:
    """Without the columns that would say nothing."""
    names = list(map(_group_name, levels))
    columns: dict[str, list[object]] = {names[0].heading: [name.text for name in names]}
    if any(lv.get("optimal", lv["points"]) != lv["points"] for lv in levels):
        columns["optimal"] = [f"{lv['optimal']:,.1f}" for lv in levels]
    if any(lv["replications"] != 1 for lv in levels):
        columns["points"] = [f"{lv['points']:,}" for lv in levels]
    columns["samples"] = [f"{lv['samples']:,}" for lv in levels]
    if is_ambiguous([lv.get("output") for lv in levels], outputs):
        columns["output"] = [lv["output"] or "-" for lv in levels]
    for heading, values, digits in (
        ("mean", [lv["mean"] for lv in levels], 4),
        ("variance", [lv["variance"] for lv in levels], 3),
        ("cost", [lv["cost"] for lv in levels], 4),
    ):
        if any(value is not None for value in values):
            columns[heading] = [number(value, digits) for value in values]
    if any(lv["failures"] for lv in levels):
        columns["failed"] = [f"{lv['failures']:,}" for lv in levels]
    if any("serves" in lv for lv in levels):
        columns["for"] = [lv.get("serves", "-") for lv in levels]
    for pool in pools if len(pools) > 1 else ():
        counts = [*pool["samples"], *[0] * len(levels)][: len(levels)]
        columns[f"on {pool['name']}"] = [f"{count:,.0f}" for count in counts]
    prose = {"output", "for", *(name.heading for name in names if name.is_prose)}
    rows = list(map(list, zip(*columns.values(), strict=True)))
    return Table(list(columns), rows, [at for at, each in enumerate(columns) if each in prose])


def _group_name(level: LevelEntry) -> GroupName:
    own = (analysis.group_name(level) for analysis in ANALYSES)
    return next(filter(None, own), GroupName("level", str(level["level"])))


def cost_in_words(summary: Summary) -> str:
    if summary["cost_unit"] == "seconds":
        return f"{duration(summary['total_cost'])} of model time"
    return f"{number(summary['total_cost'])} {summary['cost_unit']}"


def factor_in_words(factor: float) -> str:
    """Two digits, which is all that an estimated variance supports."""
    return f"{float(f'{factor:.2g}'):,g}" if factor < 1e6 else number(factor, 2)


def _pools_alone(pools: Sequence[PoolEntry]) -> Iterator[str]:
    for pool in pools if len(pools) > 1 else ():
        if pool.get("saving") is not None and (alone := pool["wall_time_alone"]):
            yield (
                f"Pool {pool['name']} alone, on {counted(pool['workers'], 'worker')}, would take "
                f"{duration(alone)}; sharing saves {pool['saving']:z.0%} of that."
            )


def lead_of(summary: Summary) -> Lead | None:
    return next(filter(None, (analysis.lead(summary) for analysis in ANALYSES)), None)


def analyses(summary: Summary, leading: bool) -> list[AnalysisReport[Any]]:
    """Those that lead this run's reports, or the others."""
    return [analysis for analysis in ANALYSES if bool(analysis.lead(summary)) == leading]


def analysis_words(summary: Summary, leading: bool) -> list[str]:
    remarks = (each for one in analyses(summary, leading) for each in one.remarks(summary))
    return [each["words"] for each in remarks if each["words"]]


def analysis_tables(summary: Summary, leading: bool) -> list[Table]:
    return [each for analysis in analyses(summary, leading) for each in analysis.tables(summary)]


def explanations(summary: Summary) -> list[str]:
    """How the estimate was made."""
    used = summary.get("estimator")
    return list(
        filter(None, [*analysis_words(summary, leading=False), used["words"] if used else ""])
    )


def tuning_lines(summary: Summary) -> list[str]:
    """The split of the tolerance and the rates, by which samples are shared among the levels."""
    lines = [rates_line(summary["rates"])]
    no_bias = 0 if summary["tolerance"]["confidence"] is None else 1
    if (split := summary["split"]) and split["theta"] != no_bias:
        lines.insert(0, f"With theta = {split['theta']:.2g}, {split['words']}.")
    return [] if is_emulated(summary) else list(filter(None, lines))


def _range_line(summary: Summary) -> str:
    """Of a plan."""
    cost, seconds, parts = summary.get("cost_range"), summary.get("seconds_range"), []
    if cost and cost[0] < cost[1]:
        if summary["cost_unit"] == "seconds":
            parts.append(f"costs {duration_range(*cost)} of model time")
        else:
            parts.append(f"costs {number(cost[0])} to {number(cost[1])} {summary['cost_unit']}")
    if seconds:
        parts.append(f"takes {duration_range(*seconds)}")
    return f"Nine times in ten, such a run {' and '.join(parts)}." if parts else ""


def _closing_lines(summary: Summary, path: Path | None) -> Iterator[str]:
    yield from explanations(summary)
    yield from tuning_lines(summary)
    cost = cost_in_words(summary)
    if summary["status"] == "planned":
        if summary["levels"]:
            time = summary.get("predicted_seconds")
            workers = counted(summary.get("workers") or 1, "worker")
            yield f"Predicted cost: {cost}" + (
                f", about {duration(time)} on {workers}." if time else "."
            )
            yield _range_line(summary)
            if (efficiency := summary.get("efficiency")) and summary["workers"] > 2:
                yield f"Predicted parallel efficiency: {efficiency:.0%}."
            yield from _pools_alone(summary["pools"])
    else:
        factor, gain = saving(summary), ""
        if factor and factor >= 2:
            gain = f"; plain Monte Carlo would cost {factor_in_words(factor)} times as much"
        if runs := sum(summary.get("evaluations", ())):
            repeated = summary.get("repeated_runs")
            checks = f" and {repeated} repeated as a check" if repeated else ""
            cost += f", {counted(runs, 'solver run')}{checks},"
        elif summary.get("reused_runs"):
            cost = "no new solver run,"
        yield f"Cost: {cost} in {duration(summary['seconds'])}{gain}."
    if summary["status"] in UNFINISHED and "stored_samples" in summary:
        yield f"Kept so far: {counted(summary['stored_samples'], 'sample')}."
    if path:
        yield f"Run file: {path} (seed {summary['seed']})"


def headline(summary: Summary) -> str:
    status = summary["status"]
    explained = status not in ("converged", "unconverged", "failed")
    line = f"{summary['name']}: {status}. {summary['reason'] if explained else ''}".strip()
    return line if status == "planned" else f"{line} {verdict(summary)}".strip()


def question_of(summary: Summary) -> str:
    return lead.question if (lead := lead_of(summary)) else question(summary)


def outputs_note(summary: Summary) -> str:
    """What the table of outputs holds, where the question does not say."""
    if not (lead := lead_of(summary)):
        return ""
    derived = (name for name in summary.get("derived", ()) if name in summary["outputs"])
    return " ".join(
        [lead.outputs, *(f"{name} is {meaning_of(summary, name)}." for name in derived)]
    )


def output_table(summary: Summary) -> Table:
    headings = output_headings(summary["tolerance"]["confidence"])
    return Table(headings, [[*row] for row in output_rows(summary["outputs"])])


def _output_blocks(summary: Summary) -> Iterator[Table | list[str]]:
    if not summary["outputs"]:
        yield ["There is no estimate yet: some levels have no samples."]
        return
    yield [outputs_note(summary)]
    yield (outputs := output_table(summary))
    entries = sum(np.size(parts["estimate"]) for parts in summary["outputs"].values())
    if has_error(summary) and len(outputs.rows) < entries:
        yield ["Of a long array, the entry with the largest error is shown."]


def summary_blocks(summary: Summary, path: Path | None) -> Iterator[Table | list[str]]:
    """Tables, and sentences that stand together, in the order of the page.

    That is the question, the answer, what its error covers, and then how it was reached.
    """
    yield [question_of(summary)]
    yield from analysis_tables(summary, leading=True)
    yield analysis_words(summary, leading=True)
    is_plan = summary["status"] == "planned"
    yield from () if is_plan else _output_blocks(summary)
    yield from analysis_tables(summary, leading=False)
    yield limits(summary) if is_plan else list(scope_sentences(summary))
    if summary["levels"]:
        yield level_table(summary)
    yield list(_closing_lines(summary, path))
    yield from ([f"Tip: {tip}"] for tip in summary["advice"])


def summary_text(summary: Summary, path: Path | None, width: int) -> str:
    def written(block: Table | list[str]) -> str:
        if isinstance(block, Table):
            return table(*block, width)
        return paragraph("\n".join(filter(None, block)), width, indent="  ")

    blocks = map(written, summary_blocks(summary, path))
    return sections(paragraph(headline(summary), width), *blocks)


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


def levels_text(record: Record, width: int) -> str:
    levels, diagnostics = record.summary["levels"], record.diagnostics.get("run")
    rounds = [
        [
            position,
            _levels_of(each),
            number(each["error"], 2),
            number(each["cost"]),
            duration(each["seconds"]),
            each["reason"],
        ]
        for position, each in enumerate(record.rounds, start=1)
    ]
    if not levels:
        return "This run has no samples on any level yet."
    plain = table(*_level_table(levels), width)
    error = error_name(record.summary["tolerance"]["confidence"])
    return sections(
        diagnostics_table(diagnostics, width) if diagnostics else plain,
        paragraph(rates_line(record.summary["rates"]), width),
        table(["round", "levels", error, "cost", "time", "why"], rounds, [5], width)
        if rounds
        else None,
    )
