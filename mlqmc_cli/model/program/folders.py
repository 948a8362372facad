"""The folder that each evaluation of a program works in."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from mlqmc_cli.errors import ModelUnavailable
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec

STDIN, STDOUT, STDERR = "stdin.txt", "stdout.txt", "stderr.txt"
_RUNNING = "running-"
_LAST_BYTES_SHOWN = 1500


def workspace_of(run_file: Path) -> Path:
    return run_file.absolute().with_name(run_file.name + ".work")


def tidy_workspace(workspace: Path) -> None:
    """Removes the folders of evaluations that were cut short. Those of failures stay."""
    for folder in workspace.glob(f"{_RUNNING}*"):
        shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        workspace.rmdir()


def copied_files(spec: ModelSpec) -> dict[str, Path]:
    """The study's `files`, by their names in a working folder."""
    copied: dict[str, Path] = {}
    for name in spec.files or ():
        path = spec.existing("files", name)
        if copied.setdefault(path.name, path) != path:
            raise ModelKeyError(
                "files",
                f"two are called {path.name}, and one copy would replace the other. Name the "
                "folders that hold them",
            )
        if spec.workspace and spec.workspace.resolve().is_relative_to(path.resolve()):
            raise ModelKeyError(
                "files", f"{name} holds the run's own folder. Name only what the program needs"
            )
    return copied


class WorkingFolder:
    def __init__(
        self,
        spec: ModelSpec,
        level: int,
        copied: Mapping[str, Path],
        decks: Mapping[str | None, str],
    ) -> None:
        self._output = spec.output_file or STDOUT
        try:
            if spec.workspace:
                spec.workspace.mkdir(exist_ok=True)
            self.path = Path(
                tempfile.mkdtemp(prefix=f"{_RUNNING}level{level}-", dir=spec.workspace)
            )
            for name, source in copied.items():
                (shutil.copytree if source.is_dir() else shutil.copy)(source, self.path / name)
            output = self.path / self._output
            # A result left by a trial must not pass for this sample's.
            if spec.output_file and output.relative_to(self.path).as_posix() not in copied:
                output.unlink(missing_ok=True)
            for deck, text in decks.items():
                (target := self.path / (deck or STDIN)).parent.mkdir(parents=True, exist_ok=True)
                target.unlink(missing_ok=True)  # a copy may be read-only
                target.write_bytes(text.encode("utf-8", "surrogateescape"))
            # The program may update a file in place. Its date shows whether it did.
            if output.exists():
                os.utime(output, ns=(0, 0))
        except OSError as error:
            raise ModelUnavailable(
                f"Cannot prepare a working folder in {spec.workspace or tempfile.gettempdir()}: "
                f"{error.strerror or error}."
            ) from None

    def output(self) -> bytes:
        """Raises OSError if the program wrote none."""
        if (output := self.path / self._output).stat().st_mtime_ns == 0:
            raise OSError(0, "it is still the file that was put there beforehand")
        return output.read_bytes()

    def logs(self) -> list[bytes]:
        paths = (self.path / name for name in dict.fromkeys((STDOUT, STDERR, self._output)))
        return [path.read_bytes() for path in paths if path.is_file()]

    def keep(self) -> str:
        """After a failure. Says where it is, and what the program said last."""
        kept = self.path.rename(self.path.with_name(self.path.name.replace(_RUNNING, "failed-", 1)))
        place = f"Its folder is kept: {kept}\n"
        for name in (STDERR, STDOUT):
            with contextlib.suppress(OSError), (kept / name).open("rb") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - _LAST_BYTES_SHOWN, 0))
                if text := file.read().decode(errors="replace").strip():
                    return f"{place}The end of {name}:\n{text}\n"
        return place

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
