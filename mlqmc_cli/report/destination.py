"""Writing a report: whole or not at all, and never over a run."""

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.store.journal import MAGIC

_RUN_SIGNATURES = (b"\x89HDF", MAGIC)
# A report under one of these names would be taken for a part of a run.
_RUN_ENDINGS = (".h5", ".hdf5", ".journal", ".lock", ".status", ".partial")


def format_of(path: Path | None, given: str | None, choices: Sequence[str]) -> str:
    """From --format, or else the path's ending, or else the first choice."""
    if path:
        refuse_run_file(path)
    ending = path.suffix.lower().lstrip(".") if path else ""
    wanted = (given or ending or choices[0]).lower().lstrip(".")
    if wanted not in choices:
        place = "--format" if given else f"-o {path}"
        raise InputError(
            f"{place}: this cannot be written as '{wanted}'. {suggest(wanted, choices)}"
        )
    if ending in choices and ending != wanted:
        raise InputError(f"--format {wanted} disagrees with -o {path}. Leave --format out.")
    return wanted


def refuse_run_file(path: Path) -> None:
    start = b""
    if path.is_file():
        with contextlib.suppress(OSError), path.open("rb") as file:
            start = file.read(4)
    if start in _RUN_SIGNATURES or path.suffix.lower() in _RUN_ENDINGS:
        raise InputError(
            f"-o {path}: that is a run file's place, and a report never overwrites one. Name the "
            "run before the options, and give -o another path."
        )


@contextlib.contextmanager
def writing(path: Path | None) -> Iterator[BinaryIO]:
    """None is standard output."""
    if path is None:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    refuse_run_file(path)
    if path.is_dir():
        raise InputError(f"-o {path}: that is a folder. Name a file.")
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        with path.open("wb") as stream:
            yield stream
        return
    target = path.resolve()
    partial = target.with_name(f".mlqmc-report-{os.getpid()}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        file = partial.open("wb")
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose another place with -o."
        ) from None
    try:
        with file:
            yield file
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
