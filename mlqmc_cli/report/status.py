"""`mlqmc status`: what a run is doing now, from the files beside it."""

import time
from collections import Counter
from pathlib import Path
from typing import TypedDict

from mlqmc_cli.core.resolutions import decoded, plain_level
from mlqmc_cli.core.summary import FINISHED, OutputEntry, Status, Summary
from mlqmc_cli.core.wording import counted, duration, duration_range
from mlqmc_cli.report.failures import failure_table
from mlqmc_cli.report.tables import paragraph, sections, table
from mlqmc_cli.report.text import output_headings, output_rows, verdict
from mlqmc_cli.result import KILLED, Result, with_units
from mlqmc_cli.store.format import counts_of
from mlqmc_cli.store.lock import live_writer
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.store.record import Json
from mlqmc_cli.store.status_file import Evaluation, LevelCount, read_state

_EVALUATIONS_SHOWN, _FAILURES_SHOWN = 64, 3
# A live run that has written no status for so long is pointed out.
_LONG_SILENCE = 60.0


class RunStatus(TypedDict):
    name: str
    status: Status
    reason: str
    alive: bool
    host: str | None
    pid: int | None
    activity: str | None
    workers: int | None
    seconds: float
    silent_seconds: float | None  # since the job last wrote its state
    seconds_left: list[float] | None
    round_seconds_left: list[float] | None
    running: list[Evaluation]
    levels: list[LevelCount]
    failures: int
    latest_failures: list[Json]
    outputs: dict[str, OutputEntry]
    confidence: float | None  # of the outputs' errors, unless they are root mean squares
    verdict: str


def status_of(path: Path) -> RunStatus:
    # The writer first: one that ends in between has then left its last summary.
    writer, state = live_writer(path.resolve()), read_state(path.resolve())
    with RunReader(path) as reader:
        record = reader.record
        summary = with_units(Result(record.summary, None), record.units)
        levels = state["levels"] if state else _stored_levels(reader, summary)
    status, reason = summary["status"], summary["reason"]
    if writer:  # a plan or a check samples too
        status, reason = "running", ""
    elif status == "running":
        status, reason = "interrupted", KILLED
    live = state if writer else None
    has_estimate = summary["status"] != "planned"
    return RunStatus(
        name=summary["name"],
        status=status,
        reason=reason,
        alive=bool(writer),
        host=writer.host if writer else None,
        pid=writer.pid if writer else None,
        activity=live["activity"] if live else None,
        workers=live["workers"] if live else None,
        seconds=state["seconds"] if state else summary["seconds"],
        silent_seconds=max(time.time() - state["written"], 0.0) if state else None,
        seconds_left=live["seconds_left"] if live else None,
        round_seconds_left=live["round_seconds_left"] if live else None,
        running=live["running"] if live else [],
        levels=levels,
        failures=len(record.failures),
        latest_failures=[
            {key: value for key, value in each.items() if key != "input"}
            for each in record.failures[-_FAILURES_SHOWN:]
        ],
        outputs=summary["outputs"] if has_estimate else {},
        confidence=summary["tolerance"]["confidence"],
        verdict=verdict(summary) if has_estimate else "",
    )


def _stored_levels(reader: RunReader, summary: Summary) -> list[LevelCount]:
    """As of the last round or checkpoint. A plan's summary lists the samples to come."""
    record, done, wanted = reader.record, Counter[int](), Counter[int]()
    is_plan = summary["status"] == "planned"
    for level in summary["levels"]:
        (wanted if is_plan else done)[plain_level(decoded(level["level"]))] += level["samples"]
    if is_plan:
        for group in reader.index.groups:
            done[group.level] += sum(span.size for span in reader.index.held(group))
    elif summary["status"] not in FINISHED:
        for group, count in counts_of(record.latest_round or {"points": {}}).items():
            wanted[group.level] += round(count * record.replications)
    return [
        LevelCount(level=level, done=done[level], wanted=max(done[level], wanted[level]))
        for level in sorted({*done, *wanted})
    ]


def status_text(status: RunStatus, width: int) -> str:
    counts = [[lv["level"], f"{lv['done']:,}", f"{lv['wanted']:,}"] for lv in status["levels"]]
    headings, outputs = output_headings(status["confidence"]), list(output_rows(status["outputs"]))
    return sections(
        paragraph("\n".join(_opening_lines(status)), width),
        table(("level", "done", "wanted"), counts) if counts else None,
        table(headings, outputs, [0], width) if outputs else "There is no estimate yet.",
        paragraph(status["verdict"], width),
        _failures_text(status, width),
        _running_text(status["running"]),
    )


def _opening_lines(status: RunStatus) -> list[str]:
    name, silence = status["name"], status["silent_seconds"] or 0
    if not status["alive"]:
        last_seen = f" It was last seen {duration(silence)} ago." if silence else ""
        ending = f"{name}: {status['status']}. {status['reason']}".strip()
        return [ending, f"No job is writing this run.{last_seen}"]
    lines = [
        f"{status['activity'] or name}: running as process {status['pid']} on {status['host']}."
    ]
    if workers := status["workers"]:
        lines.append(
            f"It has run for {duration(status['seconds'])} on {counted(workers, 'worker')}."
        )
    left = status["seconds_left"]
    lines.append(f"Time left: {duration_range(*left) if left else 'not known yet'}.")
    if (of_round := status["round_seconds_left"]) and of_round != left:
        lines[-1] += f" This round needs {duration_range(*of_round)} more."
    if silence > _LONG_SILENCE:
        lines.append(f"This is how it stood {duration(silence)} ago. The job may be suspended.")
    return lines


def _running_text(running: list[Evaluation]) -> str | None:
    """The oldest first. Folders do not wrap, so that they can be copied."""
    if not running:
        return None
    shown = sorted(running, key=lambda each: -each["age"])[:_EVALUATIONS_SHOWN]
    columns: dict[str, list[object]] = {
        "level": [each["level"] for each in shown],
        "samples": [f"{each['samples']:,}" for each in shown],
        "worker": [each["worker"] for each in shown],
        "age": [duration(each["age"]) for each in shown],
    }
    numbers = len(columns)
    several_hosts = len({each["host"] for each in running}) > 1
    for heading, values in (
        ("host", [each["host"] if several_hosts else None for each in shown]),
        ("pool", [each["pool"] for each in shown]),
        ("ahead", ["yes" if each["ahead"] else None for each in shown]),
        ("folder", [each["folder"] for each in shown]),
    ):
        if any(values):
            columns[heading] = [value or "-" for value in values]
    rows = list(zip(*columns.values(), strict=True))
    title = f"{counted(len(running), 'evaluation')} in flight"
    if len(shown) < len(running):
        title += f"; these are the oldest {len(shown)}, and --json lists all"
    return f"{title}:\n{table(list(columns), rows, range(numbers, len(columns)))}"


def _failures_text(status: RunStatus, width: int) -> str:
    if not status["failures"]:
        return "No sample has failed."
    return (
        f"{counted(status['failures'], 'failure')} on record; `mlqmc report failures` has the "
        f"details. The latest:\n{table(*failure_table(status['latest_failures']), width)}"
    )
