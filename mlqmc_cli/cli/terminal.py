"""Standard output and error: results on the one, everything else on the other."""

import io
import os
import shutil
import sys
import textwrap
from typing import Any, TextIO

from mlqmc_cli.core.jsonable import to_json
from mlqmc_cli.core.wording import printable
from mlqmc_cli.errors import MlqmcError

_reserved: list[TextIO] = []


def prepare_streams() -> None:
    """Any name can be printed in any locale."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def reserve_stdout() -> None:
    """From here on, what a model prints goes to standard error, even from compiled code."""
    sys.stdout.flush()
    _reserved.append(
        open(os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace")  # noqa: SIM115, PTH123
    )
    os.dup2(2, 1)
    sys.stdout = sys.stderr


def put(text: str) -> None:
    print(printable(text), file=_reserved[0] if _reserved else sys.stdout, flush=True)


def put_json(document: Any) -> None:
    print(to_json(document, indent=2), file=_reserved[0] if _reserved else sys.stdout, flush=True)


def is_interactive(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") != "dumb"


def width() -> int:
    return min(max(shutil.get_terminal_size().columns, 40), 100)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    text = f"Warning: {message}"
    if sys.stderr.isatty() and "\n" not in text:
        text = textwrap.fill(
            text, width(), subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
    say(text)


def complain(error: MlqmcError) -> None:
    if str(error):
        say(f"Error: {error}")
