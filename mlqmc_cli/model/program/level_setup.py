"""`model.setup`: steps that run once a level, and whose files every sample of the level gets."""

import contextlib
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.model.files import files_in
from mlqmc_cli.model.program.folders import SETUP, Supplies, WorkingFolder

# From this size on, copying a file for each sample would take a millisecond or more.
LINKED_BYTES = 2**20
_FILES = "files"  # within a level's folder, beside the logs of its steps


class LevelSetup:
    """The folder appears whole or not at all, so a killed setup is simply run again."""

    def __init__(self, workspace: Path, level: int, fingerprint: str) -> None:
        """`fingerprint` is a hash of all that the steps are known to depend on."""
        self._workspace, self._level = workspace, level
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
        made = {path.relative_to(root).as_posix(): path for path in files_in(root)}
        large = {name: path for name, path in made.items() if path.stat().st_size >= LINKED_BYTES}
        self._stamps = {path: _stamp(path) for path in large.values()}
        return Supplies({name: path for name, path in made.items() if name not in large}, large)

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
            given = {path: _stamp(path) for path in files_in(folder.path)}
            run(folder)
            # Each sample gets what was given by itself, so only new and changed files stay.
            for path, stamp in given.items():
                if path.exists() and _stamp(path) == stamp:
                    path.unlink()
            for entry in list(folder.path.iterdir()):
                if entry.is_symlink() and entry.is_dir():
                    entry.unlink()
                elif entry.match("stdout*.txt") or entry.match("stderr*.txt"):
                    entry.rename(result.path / entry.name)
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

    def refuse_changes(self) -> None:
        """A sample that writes through a link would change what the others read."""
        for path, stamp in self._stamps.items():
            if _stamp(path) != stamp:
                shutil.rmtree(self._path, ignore_errors=True)
                raise ModelUnavailable(
                    f"A sample changed {path.name}, which model.setup made and all samples share "
                    "through a link. Let a first step of the command copy it to another name."
                )


def _stamp(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError:
        return (-1, -1)
    return status.st_size, status.st_mtime_ns
