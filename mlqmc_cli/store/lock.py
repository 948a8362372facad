"""One writer to a run file, without the file locks that cluster file systems lack.

The lock is a small file naming its owner, who touches it every few seconds. On the same machine
the owner's process shows whether it lives; from another machine, the touching does.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from pathlib import Path
from typing import Any, NamedTuple

from mlqmc_cli.errors import InputError, MlqmcError

HEARTBEAT_SECONDS = 2.0
# How long a silent owner on another machine is watched. Only a change in the file's time shows
# life: comparing it with our own would need two clocks that agree.
_WATCH_SECONDS = 15.0
# `mlqmc status` watches only for a few heartbeats, since it takes nothing over.
_GLANCE_SECONDS = 3 * HEARTBEAT_SECONDS
# A takeover is a few file operations. One that lasts longer than this was killed.
_TAKEOVER_SECONDS = 5.0


def _lock_path(run_file: Path) -> Path:
    return run_file.with_name(run_file.name + ".lock")


def _process_birth(pid: int) -> str | None:
    """What tells this process from a later one with its number. None if it has ended."""
    if Path("/proc/self/stat").exists():
        try:
            fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        except OSError:
            return None
        return None if fields[0] in "ZX" else fields[19]
    import psutil  # on Windows, os.kill(pid, 0) would send Ctrl-C

    return "" if psutil.pid_exists(pid) else None


def _machine() -> str:
    """Containers may share a host name and yet see different processes."""
    try:
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()


def _read(path: Path) -> tuple[dict[str, Any], os.stat_result] | None:
    try:
        with path.open("rb") as file:  # opening makes NFS fetch fresh attributes
            text, status = file.read(4096), os.fstat(file.fileno())
    except FileNotFoundError:
        return None
    try:
        return dict(json.loads(text)), status
    except (ValueError, TypeError):
        return {}, status


def _lives(path: Path, owner: dict[str, Any], status: os.stat_result, watch: float) -> bool:
    """An owner on another machine is watched for up to `watch` seconds."""
    if owner.get("machine") == _machine():
        copied = owner.get("inode") != status.st_ino
        return not copied and _process_birth(int(owner["pid"])) == owner.get("birth")
    if not watch:  # a report must not wait, and a wrong guess costs it only the word "running"
        return bool(owner) and time.time() - status.st_mtime < 4 * _WATCH_SECONDS
    deadline = time.monotonic() + (watch if owner else 1.0)
    while time.monotonic() < deadline:
        time.sleep(0.2)
        if (now := _read(path)) is None:
            return False
        if now[1].st_mtime_ns != status.st_mtime_ns or now[0] != owner:
            return True
    return False


def is_being_written(run_file: Path) -> bool:
    with contextlib.suppress(OSError):
        if found := _read(_lock_path(run_file)):
            return _lives(_lock_path(run_file), *found, watch=0)
    return False


class Writer(NamedTuple):
    host: str
    pid: int | None

    @classmethod
    def of(cls, owner: dict[str, Any]) -> "Writer":
        return cls(str(owner.get("machine", "?")).partition(" ")[0], owner.get("pid"))


def live_writer(run_file: Path) -> Writer | None:
    """Surer than `is_being_written`, but it may take a few seconds.

    A lock on another machine that looks old is watched, since the clocks may differ.
    """
    path = _lock_path(run_file)
    with contextlib.suppress(OSError):
        if found := _read(path):
            owner, status = found
            is_fresh = abs(time.time() - status.st_mtime) < _GLANCE_SECONDS
            is_remote = owner.get("machine") != _machine()
            if (is_remote and is_fresh) or _lives(path, owner, status, watch=_GLANCE_SECONDS):
                return Writer.of(owner)
    return None


class WriterLock:
    def __init__(self, run_file: Path) -> None:
        self._run_file, self._path = run_file, _lock_path(run_file)
        self._token = uuid.uuid4().hex
        while not self._create():
            if found := _read(self._path):
                if _lives(self._path, *found, watch=_WATCH_SECONDS):
                    raise self._refusal(found[0])
                self._remove_dead(found[1])
        self._released = threading.Event()
        threading.Thread(target=self._beat, daemon=True, name="mlqmc-lock").start()

    def _refusal(self, owner: dict[str, Any]) -> InputError:
        host, pid = Writer.of(owner)
        return InputError(
            f"Another mlqmc (process {pid or '?'} on {host}) is already running and "
            f"writing {self._run_file}. Wait for it, stop it, or choose another file with -o. "
            "`mlqmc status` shows its progress."
        )

    def _create(self) -> bool:
        try:
            descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        except FileExistsError:
            return False
        owner = {
            "token": self._token,
            "machine": _machine(),
            "pid": os.getpid(),
            "birth": _process_birth(os.getpid()),
            "inode": os.fstat(descriptor).st_ino,
        }
        try:
            with os.fdopen(descriptor, "w") as file:
                json.dump(owner, file)
        except OSError:
            self._path.unlink()
            raise
        return True

    def _remove_dead(self, dead: os.stat_result) -> None:
        """Of several who find the same dead lock, only the one who makes this folder removes it."""
        turn = self._path.with_name(self._path.name + "-takeover")
        try:
            turn.mkdir()
        except FileExistsError:
            with contextlib.suppress(OSError):  # it has gone
                made, deadline = turn.stat().st_mtime_ns, time.monotonic() + _TAKEOVER_SECONDS
                while turn.stat().st_mtime_ns == made:
                    if time.monotonic() > deadline:
                        turn.rmdir()
                    time.sleep(0.1)
            return
        try:
            found = _read(self._path)
            if found and (found[1].st_ino, found[1].st_mtime_ns) == (dead.st_ino, dead.st_mtime_ns):
                self._path.unlink()
        finally:
            turn.rmdir()

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(self._path)

    def _taken_over(self) -> bool:
        found = _read(self._path)
        return found is not None and found[0].get("token") != self._token

    def confirm(self) -> None:
        if self._taken_over():
            raise MlqmcError(
                f"Another mlqmc took over {self._run_file} while this one was suspended. "
                "This one stops and leaves the file to it."
            )

    def release(self) -> None:
        self._released.set()
        with contextlib.suppress(OSError):
            if not self._taken_over():
                self._path.unlink()
