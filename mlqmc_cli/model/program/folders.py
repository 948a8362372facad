"""The folder that each evaluation of a program works in."""

import contextlib
import itertools
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from mlqmc_cli.errors import ModelUnavailable
from mlqmc_cli.model.program.file_names import matching
from mlqmc_cli.model.program.trees import Tree, lay_out
from mlqmc_cli.model.program.wildcards import WildcardResults
from mlqmc_cli.model.spec import ModelSpec

STDIN, STDOUT, STDERR = "stdin.txt", "stdout.txt", "stderr.txt"
RUNNING, SETUP, KEPT = "running-", "setup-", "kept"
_LAST_BYTES_SHOWN = 1500
# Results are searched for words of failure only if they begin like text.
_SNIFFED_BYTES = 512


def workspace_of(run_file: Path) -> Path:
    return run_file.absolute().with_name(run_file.name + ".work")


def tidy_workspace(workspace: Path) -> None:
    """Removes the folders of evaluations that were cut short. Those of failures stay."""
    for folder in workspace.glob(f"{RUNNING}*"):
        shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        workspace.rmdir()


def reset_workspace(workspace: Path) -> None:
    """For a new run, which sets up its levels anew and keeps its files apart from older ones."""
    for folder in workspace.glob(f"{SETUP}*"):
        shutil.rmtree(folder, ignore_errors=True)
    if (workspace / KEPT).exists():
        asides = (workspace / f"{KEPT}.old-{number}" for number in itertools.count(1))
        (workspace / KEPT).rename(next(each for each in asides if not each.exists()))


def scratch_of(spec: ModelSpec) -> Path | None:
    """Looked up by each worker, since a scheduler may give each node its own."""
    if spec.scratch is None:
        return spec.workspace
    expanded = os.path.expandvars(os.path.expanduser(spec.scratch))  # noqa: PTH111
    if "$" in expanded:
        raise ModelUnavailable(
            f"model.scratch is {spec.scratch}, but that variable is not set here. Set it, or name "
            "a folder."
        )
    return spec.folder / expanded


def folder_pattern(worker: int | str) -> str:
    return f"{RUNNING}level*-worker{worker}-*"


def folders_in_use(parents: Iterable[Path]) -> dict[int, Path]:
    """By worker, the newest of its working folders: a launch that was killed leaves older ones."""
    found = []
    for parent in parents:
        with contextlib.suppress(OSError):
            for path in parent.glob(folder_pattern("*")):
                with contextlib.suppress(OSError, ValueError):  # it has gone, or is not ours
                    worker = int(path.name.split("-")[2].removeprefix("worker"))
                    found.append((path.stat().st_mtime, worker, path))
    return {worker: path for _, worker, path in sorted(found)}


class WorkingFolder:
    def __init__(self, parent: Path | None, label: str, results: Collection[str] = ()) -> None:
        """`results` are the files that the program is to write."""
        self._results = results
        self.stdin: Path | None = None
        self._last_read: str | None = None
        self.steps: list[str] = []  # those that have begun, in words
        try:
            if parent:
                parent.mkdir(parents=True, exist_ok=True)
            self.path = Path(tempfile.mkdtemp(prefix=f"{RUNNING}{label}-", dir=parent))
        except OSError as error:
            raise _unprepared(parent or Path(tempfile.gettempdir()), error) from None

    def supply(
        self, tree: Tree, decks: Mapping[str | None, str], updated: Collection[str] = ()
    ) -> None:
        """`decks` are by file name; None is standard input. `updated` may be results too."""
        try:
            lay_out(tree, self.path)
            # A result left by a trial must not pass for this sample's.
            for name in self._results:
                if Path(name).as_posix() not in updated or self._own(name).is_symlink():
                    self._own(name).unlink(missing_ok=True)
            for deck, text in decks.items():
                self._vacated(deck or STDIN).write_bytes(text.encode("utf-8", "surrogateescape"))
            # The program may update a file in place. Its date shows whether it did.
            for result in filter(Path.exists, map(self._own, self._results)):
                os.utime(result, ns=(0, 0))
            self._wildcards = WildcardResults(self.path, self._results)
        except OSError as error:
            raise _unprepared(self.path.parent, error) from None
        self.stdin = self.path / STDIN if None in decks else None

    def _own(self, name: str) -> Path:
        """Its path, unless that leads through a link to what all samples share."""
        for parent in Path(name).parents[:-1]:
            path = self.path / parent
            if path.is_symlink() and not Path(os.path.realpath(path)).is_relative_to(
                self.path.resolve()
            ):
                raise ModelUnavailable(
                    f"{name} would be written into {parent}, which all samples share. List that "
                    "folder under model.files, not model.link."
                )
        return self.path / name

    def _vacated(self, name: str) -> Path:
        path = self._own(name)
        if "/" in name:
            path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # what is there may be read-only, or a link
        return path

    def begin_step(self, words: str, position: int) -> None:
        """Keeps the logs of the step before under its number."""
        self.steps.append(words)
        for name in (STDOUT, STDERR) if position else ():
            with contextlib.suppress(OSError):
                (self.path / name).rename(self.path / _log(name, position))

    def log_names(self) -> list[str]:
        """Of all the steps that have begun."""
        earlier = range(1, len(self.steps))
        return [STDOUT, STDERR, *(_log(name, n) for n in earlier for name in (STDOUT, STDERR))]

    def errors_of(self, position: int) -> bytes:
        """What a step that has ended wrote to standard error."""
        name = STDERR if position == len(self.steps) - 1 else _log(STDERR, position + 1)
        return path.read_bytes() if (path := self.path / name).is_file() else b""

    def has_written(self, name: str) -> bool:
        return (path := self.path / name).exists() and path.stat().st_mtime_ns != 0

    def result(self, name: str) -> Path:
        """Raises OSError if the program did not write it."""
        name = self._wildcards.last(name)
        if (path := self.path / name).stat().st_mtime_ns == 0:
            raise OSError(0, "it is still the file that was put there beforehand")
        self._last_read = name
        return path

    def logs(self, with_results: bool) -> list[bytes]:
        found = []
        results = (each for name in self._results for each in self._wildcards.written(name))
        for name in dict.fromkeys((STDOUT, STDERR, *(results if with_results else ()))):
            with contextlib.suppress(OSError), (self.path / name).open("rb") as file:
                start = file.read(_SNIFFED_BYTES)
                if not start.startswith((b"\x89HDF", b"\x93NUMPY", b"PK\3\4")):
                    found.append(start + file.read())
        return found

    def move_to(self, target: Path) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(self.path, target)

    def keep_files(self, patterns: list[str], target: Path) -> None:
        try:
            for name in matching(self.path, patterns):
                if (source := self.path / name).is_file():
                    (target / name).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(source, target / name)
        except OSError as error:
            raise ModelUnavailable(f"Cannot keep files in {target}: {error.strerror}.") from None

    def keep(self, workspace: Path | None) -> str:
        """After a failure. Says which step it was, where the folder is, and what was said last."""
        kept = (workspace or self.path.parent) / self.path.name.replace(RUNNING, "failed-", 1)
        try:
            self.move_to(kept)
        except OSError as error:
            return f"Its folder could not be kept: {error.strerror or error}.\n"
        place = "".join(f"{step}\n" for step in self.steps[-1:]) + f"Its folder is kept: {kept}\n"
        # A result that could not be read says more than the log of a solver that succeeded.
        for name in filter(None, (STDERR, self._last_read, STDOUT)):
            with contextlib.suppress(OSError), (kept / name).open("rb") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - _LAST_BYTES_SHOWN, 0))
                if (text := file.read().decode(errors="replace").strip()) and "\0" not in text:
                    return f"{place}The end of {name}:\n{text}\n"
        return place

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)


def _log(name: str, step: int) -> str:
    return name.replace(".", f"-{step}.")


def _unprepared(parent: Path, error: OSError) -> ModelUnavailable:
    return ModelUnavailable(
        f"Cannot prepare a working folder in {parent}: {error.strerror or error}."
    )
