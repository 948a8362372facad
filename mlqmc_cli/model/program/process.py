"""Running a program once, with no shell, and leaving none of its processes behind."""

import functools
import os
import shutil
import subprocess
import threading
from pathlib import Path

from mlqmc_cli.core.environment import program_environment
from mlqmc_cli.core.process_tree import kill_group, kill_tree
from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.model.program.folders import STDERR, STDOUT


def run_program(
    command: list[str],
    folder: Path,
    feed: Path | None,
    environment: dict[str, str],
    timeout: float | None,
) -> int:
    """Its exit code, or minus the signal that killed it."""
    try:
        with (
            Path(feed or os.devnull).open("rb") as stdin,
            (folder / STDOUT).open("wb") as stdout,
            (folder / STDERR).open("wb") as stderr,
        ):
            process = subprocess.Popen(
                command,
                executable=_on_path(command[0], environment.get("PATH")),
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                cwd=folder,
                env=environment | {"PWD": str(folder)},
                start_new_session=True,
            )
    except OSError as error:
        raise ModelUnavailable(f"Cannot start {command[0]}: {error.strerror}.") from None
    return _wait(process, timeout)


@functools.lru_cache(maxsize=64)
def _on_path(name: str, path: str | None) -> str | None:
    """Looked up once, since each miss is a request to the server of a network file system."""
    found = None if "/" in name else shutil.which(name, path=path)
    return found if found and Path(found).is_absolute() else None


def solver_environment() -> dict[str, str]:
    """In a locale with decimal commas, C's atof and awk read the 0.5 of a deck as 0."""
    environment = program_environment()
    if locale := environment.get("LC_ALL"):  # it would override LC_NUMERIC
        environment = {k: v for k, v in environment.items() if not k.startswith("LC_")}
        environment["LANG"] = locale
    return environment | {"LC_NUMERIC": "C"}


def _wait(process: subprocess.Popen[bytes], timeout: float | None) -> int:
    """A timer, since `wait(timeout)` polls and would add up to 50 ms to each evaluation."""
    expired = threading.Event()

    def expire() -> None:
        expired.set()
        kill_tree(process.pid)

    timer = threading.Timer(min(timeout or 1e9, 1e9), expire)
    timer.daemon = True
    try:
        if timeout:
            timer.start()
        code = process.wait()
    finally:
        timer.cancel()
        (kill_tree if process.returncode is None else kill_group)(process.pid)
        process.wait()
    if expired.is_set():
        raise SampleError("timeout", f"The program took longer than the timeout of {timeout:g} s.")
    return code
