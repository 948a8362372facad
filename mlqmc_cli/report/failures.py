"""A run's failed samples as text, with the command that replays one."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from mlqmc_cli.core.wording import counted
from mlqmc_cli.methods.analysis_report import Table
from mlqmc_cli.report.tables import sections, table
from mlqmc_cli.report.text import Json

FAILURES_SHOWN = 20
_LONGEST_MESSAGE = 120


def replay_command(run_file: Path, failure: Json) -> str:
    return (
        f"mlqmc replay {shlex.quote(str(run_file))} --level {int(failure['level'])} "
        f"--replication {int(failure['replication'])} --index {int(failure['index'])}"
    ) + (f" --design {int(failure['design'])}" if "design" in failure else "")


def _last_line(message: str) -> str:
    line = message.strip().rpartition("\n")[2]
    return line if len(line) <= _LONGEST_MESSAGE else line[: _LONGEST_MESSAGE - 3] + "..."


def failure_table(failures: Sequence[Json]) -> Table:
    keys = ["level", "replication", "index", "outcome"]
    keys += ["serves"] * any("serves" in each for each in failures)
    rows = [
        [*(f.get(key, "the means") for key in keys), _last_line(f["message"])] for f in failures
    ]
    return Table([*keys, "message"], rows, range(3, len(keys) + 1))


def failures_text(failures: Sequence[Json], path: Path, width: int, can_replay: bool) -> str:
    if not failures:
        return "No sample has failed."
    last = failures[-1]
    return sections(
        f"{counted(len(failures), 'failure')} on record; --json lists all, with their inputs.",
        table(*failure_table(failures[-FAILURES_SHOWN:]), width),
        f"The last in full:\n{last['message']}",
        f"Replay it with:\n    {replay_command(path, last)}" if can_replay else None,
    )
