"""`model.setup`: steps that run once a level, and whose files every sample of the level gets."""

import contextlib
import filecmp
import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.model.program.folders import SETUP, WorkingFolder
from mlqmc_cli.model.program.setup_inputs import SetupInputs
from mlqmc_cli.model.program.trees import Entry, Kind, Tree, link_between, listing

# From this size on, copying a file for each sample would take a millisecond or more.
LINKED_BYTES = 2**20
_FILES = "files"  # within a level's folder, beside the logs of its steps
_INPUTS = "inputs.json"  # the same: hashes of what the steps may have read
_REMOVED = "removed.json"  # the same: what the steps were given, and deleted

Run = Callable[[WorkingFolder], None]


@dataclass(frozen=True)
class Changes:
    """How the steps left their folder, against how they found it."""

    made: Tree  # new or changed
    removed: frozenset[str]

    def laid_over(self, given: Tree) -> Tree:
        tree = {name: entry for name, entry in given.items() if name not in self.removed}
        for name, (kind, source) in self.made.items():
            is_new = name not in given or given[name].kind is not Kind.COPY
            is_shared = kind is Kind.COPY and is_new and source.stat().st_size >= LINKED_BYTES
            tree[name] = Entry(Kind.LINK if is_shared else kind, source)
        return dict(sorted(tree.items()))


class LevelSetup:
    """The folder appears whole or not at all, so a killed setup is simply run again."""

    def __init__(self, workspace: Path, level: int, fingerprint: str, inputs: SetupInputs) -> None:
        """`fingerprint` is a hash of all that the steps are known to depend on."""
        self._workspace, self._level, self._inputs = workspace, level, inputs
        self._path = workspace.absolute() / f"{SETUP}level{level}-{fingerprint[:12]}"
        self._stamps: dict[Path, tuple[int, ...]] = {}

    def changes(self, given: Tree, decks: Mapping[str | None, str], run: Run) -> Changes:
        """Runs the steps, unless a worker has done so or is doing so."""
        if not self._path.exists():
            with self._lock():
                if not self._path.exists():
                    self._make(given, decks, run)
        removed = json.loads((self._path / _REMOVED).read_text())
        changes = Changes(listing(self._path / _FILES), frozenset(removed))
        for name, (kind, source) in changes.laid_over(given).items():
            if name in changes.made and kind is Kind.LINK and source.is_absolute():
                self._stamps[source] = _stamp(source)
        return changes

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

    def _make(self, given: Tree, decks: Mapping[str | None, str], run: Run) -> None:
        folder = WorkingFolder(self._workspace, f"setup-level{self._level}")
        result = WorkingFolder(self._workspace, f"setup-level{self._level}")
        try:
            folder.supply(given, decks)
            found = listing(folder.path)
            stamps = {name: _stamp(folder.path / name) for name in found}
            self._refuse_other_inputs()
            before = self._inputs.hashes(self._workspace)
            run(folder)
            after = self._inputs.hashes(self._workspace)
            record: dict[str, object] = {"inputs": asdict(self._inputs), "hashes": after}
            record["written"] = _differing(before, after)
            (result.path / _INPUTS).write_text(json.dumps(record))
            for log in folder.log_names():
                with contextlib.suppress(FileNotFoundError):
                    (folder.path / log).rename(result.path / log)
            left = listing(folder.path)
            (result.path / _REMOVED).write_text(json.dumps([n for n in found if n not in left]))
            # Samples get the rest from the study, which may have moved by the next launch.
            unchanged = {
                name
                for name, entry in left.items()
                if entry == found.get(name)
                and _is_unchanged(entry, stamps[name], decks.get(name, given.get(name)))
            }
            for name, (kind, _) in left.items():
                if name in unchanged:
                    (folder.path / name).unlink()
                elif kind is Kind.LINK:
                    _make_movable(folder.path, name)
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


def _is_unchanged(entry: Entry, stamp: tuple[int, ...], original: Entry | str | None) -> bool:
    """Contents are compared too, since a step may write within one tick of the file's clock."""
    if entry.kind is not Kind.COPY:
        return entry.kind is Kind.LINK
    if original is None or _stamp(entry.source) != stamp:
        return False
    if isinstance(original, str):
        return entry.source.read_bytes().decode("utf-8", "surrogateescape") == original
    return filecmp.cmp(entry.source, original.source, shallow=False)


def _make_movable(folder: Path, name: str) -> None:
    """Makes a link relative if it stays within the folder, and absolute if it leads out."""
    link, root = folder / name, folder.resolve()
    target = Path(os.path.normpath((root / name).parent / link.readlink()))
    text = target
    for spelling in (root, folder.absolute()):
        if target.is_relative_to(spelling):
            text = link_between(name, str(target.relative_to(spelling))).source
    # Written without "..", a path may end elsewhere if it passed through another link.
    if os.path.realpath(target) == os.path.realpath(link):
        link.unlink()
        link.symlink_to(text)


def _stamp(path: Path) -> tuple[int, ...]:
    """Empty for all but a file."""
    if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises without permission
        return ()
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_mode
