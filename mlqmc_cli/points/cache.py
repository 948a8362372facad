"""Constructed vectors on disk, shared by the ranks of a job and by later runs.

The cache only saves time. A lock lets one process construct while the others wait, a rename makes
a file appear whole, and a damaged file or a folder that cannot be written costs a construction.
"""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from mlqmc_cli.arrays import Ints
from mlqmc_cli.folders import private_temporary_folder

FOLDER_VARIABLE = "MLQMC_CACHE_DIR"


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get(FOLDER_VARIABLE):
        yield Path(chosen)
    else:
        with contextlib.suppress(RuntimeError):  # there is no home folder
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mlqmc"
    with contextlib.suppress(OSError):
        yield private_temporary_folder()


def _load(path: Path) -> Ints:
    try:
        with path.open("rb") as file, np.load(file) as reader:
            return np.asarray(reader["vector"], np.int64)
    except Exception:  # absent, or damaged in any of the ways that the zip checksum reveals
        return np.empty(0, np.int64)


def _save(path: Path, vector: Ints) -> None:
    draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            np.savez(file, vector=vector)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()


def _locked(path: Path) -> IO[bytes] | None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = path.with_suffix(".lock").open("ab")
    except OSError:
        return None
    # Without locks, as on Windows and some cluster file systems, several ranks construct it.
    with contextlib.suppress(OSError, ImportError):
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX)
    return lock


def cached_vector(name: str, length: int, construct: Callable[[int], Ints]) -> Ints:
    """At least `length` components. `construct` is told how many the cache has so far."""
    for folder in _folders():
        path = folder / f"{name}.npz"
        if len(vector := _load(path)) >= length:
            return vector
        if lock := _locked(path):
            with lock:
                if len(vector := _load(path)) < length:
                    vector = construct(len(vector))
                    _save(path, vector)
                return vector
    return construct(0)
