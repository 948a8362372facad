"""`RUN.h5.status`: what a live run is doing, which the run file does not hold.

It is replaced whole, so a reader on any host sees one state or the next. No run depends on it.
"""

import contextlib
import json
from pathlib import Path
from typing import TypedDict, cast

from mlqmc_cli.core.jsonable import to_json


class Evaluation(TypedDict):
    """A sample that a worker has in hand, or a batch of them."""

    level: int
    index: int  # of the first sample, as `mlqmc replay` takes it
    replication: int
    samples: int
    worker: int
    host: str | None
    pool: str | None
    age: float  # seconds since it was handed out
    folder: str | None  # where a program works
    ahead: bool  # no round has asked for it yet


class LevelCount(TypedDict):
    level: int
    done: int
    wanted: int


class LiveState(TypedDict):
    written: float  # seconds since 1970
    activity: str
    seconds: float  # of this launch
    workers: int
    levels: list[LevelCount]
    running: list[Evaluation]
    seconds_left: list[float] | None  # a low and a high figure
    round_seconds_left: list[float] | None


def _paths(run_file: Path) -> tuple[Path, Path]:
    """The file, and the one that is to replace it."""
    path = run_file.with_name(run_file.name + ".status")
    return path, path.with_name(path.name + ".partial")


def write_state(run_file: Path, state: LiveState) -> None:
    path, partial = _paths(run_file)
    with contextlib.suppress(OSError):
        partial.write_text(to_json(state), encoding="utf-8")
        partial.replace(path)


def read_state(run_file: Path) -> LiveState | None:
    try:
        state = json.loads(_paths(run_file)[0].read_bytes())
    except (OSError, ValueError):
        return None
    is_whole = isinstance(state, dict) and state.keys() >= LiveState.__required_keys__
    return cast(LiveState, state) if is_whole else None


def remove_state(run_file: Path) -> None:
    for path in _paths(run_file):
        with contextlib.suppress(OSError):
            path.unlink()
