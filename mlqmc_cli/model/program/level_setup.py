"""`model.setup`: steps that run once a level, and whose files every sample of the level gets."""

import contextlib
import json
import os
import shutil
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path

from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.model.program.folders import SETUP, Supplies, WorkingFolder
from mlqmc_cli.model.program.setup_inputs import SetupInputs

# From this size on, copying a file for each sample would take a millisecond or more.
LINKED_BYTES = 2**20
# A date in the past, in nanoseconds. A file that has it after the steps was not written by them.
_UNTOUCHED = 10**18
_FILES = "files"  # within a level's folder, beside the logs of its steps
_INPUTS = "inputs.json"  # the same: hashes of what the steps may have read


class LevelSetup:
    """The folder appears whole or not at all, so a killed setup is simply run again."""

    def __init__(self, workspace: Path, level: int, fingerprint: str, inputs: SetupInputs) -> None:
        """`fingerprint` is a hash of all that the steps are known to depend on."""
        self._workspace, self._level, self._inputs = workspace, level, inputs
        self._path = workspace / f"{SETUP}level{level}-{fingerprint[:12]}"
        self._stamps: dict[Path, tuple[int, int]] = {}

    def supplies(
        self, supply: Callable[[WorkingFolder], None], run: Callable[[WorkingFolder], None]
    ) -> Supplies:
        """Runs the steps, unless a worker has done so or is doing so."""
        if not self._path.exists():
            with self._lock():
                if not self._path.exists():
                    self._make(supply, run)
        root = self._path / _FILES
        copied, linked = dict[str, Path](), dict[str, Path]()
        for path in _leaves(root):
            is_large = path.is_symlink() or (path.is_file() and path.stat().st_size >= LINKED_BYTES)
            (linked if is_large else copied)[path.relative_to(root).as_posix()] = path
        self._stamps = {path: _stamp(path) for path in linked.values()}
        return Supplies(copied, linked)

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        try:
            self._workspace.mkdir(parents=True, exist_ok=True)
            file = (self._workspace / f"{SETUP}level{self._level}.lock").open("a")
        except OSError as error:
            raise ModelUnavailable(
                f"Cannot write in {self._workspace}: {error.strerror}."
            ) from None
        with file:
            # On a file system without locks, several workers do the work and the first one wins.
            with contextlib.suppress(OSError, ImportError):
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def _make(
        self, supply: Callable[[WorkingFolder], None], run: Callable[[WorkingFolder], None]
    ) -> None:
        folder = WorkingFolder(self._workspace, f"setup-level{self._level}")
        result = WorkingFolder(self._workspace, f"setup-level{self._level}")
        try:
            supply(folder)
            given = [path for path in _leaves(folder.path) if path.is_symlink() or path.is_file()]
            for path in given:
                os.utime(path, ns=(_UNTOUCHED, _UNTOUCHED), follow_symlinks=False)
            self._refuse_other_inputs()
            before = self._inputs.hashes(self._workspace)
            run(folder)
            after = self._inputs.hashes(self._workspace)
            record: dict[str, object] = {"inputs": asdict(self._inputs), "hashes": after}
            record["written"] = _differing(before, after)
            (result.path / _INPUTS).write_text(json.dumps(record))
            # Each sample gets what was given by itself, so only new and changed files stay.
            for path in given:
                if _stamp(path)[1] == _UNTOUCHED:
                    path.unlink()
            for log in [*folder.path.glob("stdout*.txt"), *folder.path.glob("stderr*.txt")]:
                log.rename(result.path / log.name)
            folder.move_to(result.path / _FILES)
            try:
                result.path.rename(self._path)
            except OSError:
                if not self._path.exists():
                    raise
        except SampleError as error:
            # No sample is to blame, so none may be skipped.
            preface = f"The setup of level {self._level} failed.\n{folder.keep(self._workspace)}"
            raise ModelUnavailable(f"{preface}{error}") from None
        except OSError as error:
            raise ModelUnavailable(f"Cannot keep {self._path}: {error.strerror}.") from None
        finally:
            folder.remove()
            result.remove()

    def _refuse_other_inputs(self) -> None:
        """Only for files that the steps name in full, since this stops a run."""
        for folder in self._workspace.glob(f"{SETUP}level*-*"):
            changed = {Path(name).name for name in _changed_inputs(folder)}
            if named := sorted(changed.intersection(self._inputs.names)):
                raise ModelUnavailable(
                    f"{', '.join(named)} changed since model.setup ran for another level. Run "
                    "again: that sets up all levels anew, and compares a stored sample."
                )

    def refuse_changes(self) -> None:
        """A sample that writes through a link would change what the others read."""
        for path, stamp in self._stamps.items():
            if _stamp(path) != stamp:
                shutil.rmtree(self._path, ignore_errors=True)
                raise ModelUnavailable(
                    f"A sample changed {path.name}, which model.setup made and all samples share "
                    "through a link. Let a first step of the command copy it to another name."
                )


def remove_outdated_setups(workspace: Path) -> None:
    """Before a launch evaluates anything."""
    for folder in workspace.glob(f"{SETUP}level*-*"):
        if _changed_inputs(folder):
            shutil.rmtree(folder, ignore_errors=True)


def _changed_inputs(folder: Path) -> list[str]:
    try:
        record = json.loads((folder / _INPUTS).read_text())
    except (OSError, ValueError):
        return []
    now = SetupInputs(**record["inputs"]).hashes(folder.parent)
    return [name for name in _differing(record["hashes"], now) if name not in record["written"]]


def _differing(before: dict[str, str], after: dict[str, str]) -> list[str]:
    return [name for name in before | after if before.get(name) != after.get(name)]


def _leaves(folder: Path) -> Iterator[Path]:
    """Its files, links and empty folders. No link is followed."""
    for entry in sorted(folder.iterdir()):
        inner = [] if entry.is_symlink() or not entry.is_dir() else list(_leaves(entry))
        yield from inner or [entry]


def _stamp(path: Path) -> tuple[int, int]:
    try:
        status = path.lstat()
    except OSError:
        return (-1, -1)
    return status.st_size, status.st_mtime_ns
