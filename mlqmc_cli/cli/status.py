"""`mlqmc status`."""

import contextlib
import shutil
import sys
import time
from typing import Annotated

import typer

from mlqmc_cli.cli import terminal
from mlqmc_cli.cli.report import RunFile, newest_run
from mlqmc_cli.cli.sampling import AsJson
from mlqmc_cli.core.jsonable import to_json

_REFRESH_SECONDS = 2.0
# A large run takes long to read, and watching it should use at most this share of a core.
_MOST_LOAD = 0.1
_CLEAR_SCREEN = "\x1b[H\x1b[2J"


def status(
    run: RunFile = None,
    watch: Annotated[
        bool,
        typer.Option("--watch", help="Refresh until the job ends; with --json, a line each time."),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show what a run is doing, from any host that sees its folder."""
    from mlqmc_cli.report.status import status_of, status_text

    path = run or newest_run()
    if not watch:
        found = status_of(path)
        if as_json:
            terminal.put_json(found)
        else:
            terminal.put(status_text(found, terminal.width()))
        return
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            began = time.process_time()
            found = status_of(path)
            if as_json:
                print(to_json(found), flush=True)
            else:
                _redraw(status_text(found, terminal.width()), is_last=not found["alive"])
            if not found["alive"]:
                return
            time.sleep(max(_REFRESH_SECONDS, (time.process_time() - began) / _MOST_LOAD))


def _redraw(text: str, is_last: bool) -> None:
    if not terminal.is_interactive(sys.stdout):
        terminal.put(text if is_last else f"{text}\n")
        return
    print(_CLEAR_SCREEN, end="")
    lines = text.splitlines()
    terminal.put("\n".join(lines if is_last else lines[: shutil.get_terminal_size().lines - 1]))
