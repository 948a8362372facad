"""Progress on standard error: a live table in a terminal, plain lines in a batch log."""

import sys
import time
from typing import Any

from mlqmc_cli.cli import terminal
from mlqmc_cli.commands.progress import Observer, Progress
from mlqmc_cli.core.wording import (
    duration,
    duration_range,
    error_name,
    number,
    printable,
    rounded_to_error,
)

_LOG_SECONDS = (10.0, 600.0)
_BAR = 24


def _headline(progress: Progress) -> str:
    parts = []
    if progress.output is not None:
        value = rounded_to_error(progress.estimate, progress.error)
        against = f" (tolerance {number(progress.tolerance)})" if progress.tolerance else ""
        error = f"{error_name(progress.confidence)} {number(progress.error, 2)}"
        parts.append(f"{progress.output} = {value}, {error}{against}")
    if progress.going_on_for:
        parts.append(f"going on: {progress.going_on_for}")
    if progress.seconds_left and progress.seconds_left[1] >= 1:
        parts.append(f"{duration_range(*progress.seconds_left)} left")
    elif progress.round_seconds_left and progress.round_seconds_left[0] >= 1:
        parts.append(f"this round needs {duration_range(*progress.round_seconds_left)} more")
    return "; ".join(parts)


def progress_line(progress: Progress) -> str:
    counts = " ".join(
        f"{done}" if done >= asked else f"{done}/{asked}" for _, done, asked in progress.levels
    )
    details = "; ".join(filter(None, [counts and f"samples {counts}", _headline(progress)]))
    return f"[{progress.seconds:7.1f} s] {progress.activity}{details and ': '}{details}"


class ProgressPrinter(Observer):
    def __init__(self) -> None:
        self._interactive = terminal.is_interactive(sys.stderr)
        self._live: Any = None
        self._last_line = time.monotonic()
        self._warned: set[str] = set()

    def tell(self, message: str) -> None:
        self.close()
        terminal.say(message)

    def warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self.close()
            terminal.warn(message)

    def show(self, progress: Progress, milestone: bool) -> None:
        if self._interactive:
            self._draw(progress)
            return
        # A run of days must not fill its log: the longer it has run, the rarer the lines.
        pause = min(max(progress.seconds / 10, _LOG_SECONDS[0]), _LOG_SECONDS[1])
        if milestone or time.monotonic() - self._last_line > pause:
            self._last_line = time.monotonic()
            terminal.say(progress_line(progress))

    def _draw(self, progress: Progress) -> None:
        from rich.console import Console, Group
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        table = Table(box=None, pad_edge=False)
        for heading in ("level", "samples", "asked for", ""):
            table.add_column(heading, justify="right")
        for level, done, asked in progress.levels:
            table.add_row(str(level), f"{done:,}", f"{asked:,}", ProgressBar(asked, done, _BAR))
        title = Text(printable(f"{progress.activity} ({duration(progress.seconds)})"), style="bold")
        view = Group(
            title, *([table] if progress.levels else []), Text(printable(_headline(progress)))
        )
        if self._live is None:
            self._live = Live(
                console=Console(stderr=True),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.start()
        self._live.update(view, refresh=True)

    def close(self) -> None:
        if self._live is not None:
            self._live.stop()
            self._live = None
