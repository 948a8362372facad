"""`mlqmc report`: what a run file holds."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mlqmc_cli.cli import terminal
from mlqmc_cli.cli.sampling import AsJson
from mlqmc_cli.errors import InputError

if TYPE_CHECKING:
    from mlqmc_cli.store.reading import Archive

app = typer.Typer(help="Show a stored run; by default its summary.", rich_markup_mode=None)

RunFile = Annotated[
    Path | None, typer.Argument(metavar="[RUN]", help="A run file. Default: the newest in runs/.")
]


def with_default_subcommand(arguments: list[str]) -> list[str]:
    """`report RUN` means `report summary RUN`."""
    names = {
        each.name or getattr(each.callback, "__name__", "") for each in app.registered_commands
    }
    if arguments[:1] == ["report"] and not set(arguments[1:2]) & {*names, "-h", "--help"}:
        return ["report", "summary", *arguments[1:]]
    return arguments


def newest_run() -> Path:
    from mlqmc_cli.store.journal import journal_path

    def last_written(path: Path) -> float:
        with contextlib.suppress(OSError):
            return journal_path(path).stat().st_mtime
        return path.stat().st_mtime

    runs = [path for path in Path("runs").glob("*.h5") if path.is_file()]
    if not runs:
        raise InputError(
            "There is no run in runs/. Name a run file, or start with `mlqmc run STUDY`."
        )
    return max(runs, key=last_written)


@contextlib.contextmanager
def opened(run: Path | None) -> Iterator[Archive]:
    from mlqmc_cli.store.reading import Archive

    with Archive(run or newest_run()) as archive:
        yield archive


@app.command()
def summary(run: RunFile = None, as_json: AsJson = False) -> None:
    """The answer, its error and the samples behind it."""
    from mlqmc_cli.report.text import summary_text, warnings_text
    from mlqmc_cli.result import current_summary

    with opened(run) as archive:
        document = current_summary(archive)
    if as_json:
        terminal.put_json(document)
    else:
        text = summary_text(document, archive.path, terminal.width())
        terminal.put(text + warnings_text(document["warnings"], terminal.width()))


@app.command()
def levels(run: RunFile = None, as_json: AsJson = False) -> None:
    """Each level's statistics, and the rounds that led to them."""
    from mlqmc_cli.report.text import levels_text

    with opened(run) as archive:
        record = archive.record
    document = {
        "levels": record.summary["levels"],
        "rates": record.summary["rates"],
        "diagnostics": record.diagnostics.get("run"),
        "rounds": record.rounds,
    }
    if as_json:
        terminal.put_json(document)
    else:
        terminal.put(levels_text(document, terminal.width()))


@app.command()
def checks(run: RunFile = None, as_json: AsJson = False) -> None:
    """The stored results of `mlqmc check` and `mlqmc verify`."""
    from mlqmc_cli.report.checks import checks_text

    with opened(run) as archive:
        stored = {name: archive.record.diagnostics.get(name) for name in ("run", "check", "verify")}
    if as_json:
        terminal.put_json(stored)
    else:
        terminal.put(checks_text(stored, terminal.width()))


@app.command()
def failures(run: RunFile = None, as_json: AsJson = False) -> None:
    """The samples that failed, and how to replay them."""
    from mlqmc_cli.report.text import failures_text

    with opened(run) as archive:
        failed = archive.record.failures
    if as_json:
        terminal.put_json({"failures": failed})
    else:
        terminal.put(failures_text(failed, archive.path, terminal.width()))
