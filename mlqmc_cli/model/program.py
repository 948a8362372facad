"""An external program as a model: it runs with no shell, each time in a folder of its own."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.execute.environment import program_environment
from mlqmc_cli.model import placeholders
from mlqmc_cli.model.outputs import Named
from mlqmc_cli.model.printout import read_printout
from mlqmc_cli.model.source import ModelKeyError, file_hash
from mlqmc_cli.model.spec import ModelSpec
from mlqmc_cli.process_tree import kill_group, kill_tree

_OWN_NAMES = ("x", "level", "dimension", "cores", "folder", "python")
_STDIN, _STDOUT, _STDERR = "stdin.txt", "stdout.txt", "stderr.txt"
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


class Program:
    vectorized = False

    def __init__(self, spec: ModelSpec) -> None:
        assert spec.command
        self._spec, self._written = spec, spec.command
        self._files = [self._existing("files", name) for name in spec.files or ()]
        self._sources = dict(zip(spec.files or (), self._files, strict=True))
        self._template, self._input_file = None, spec.input_file
        if spec.template:
            path = self._sources[spec.template] = self._existing("template", spec.template)
            self._template = path.read_bytes().decode("utf-8-sig", "surrogateescape")
            self._input_file = spec.input_file or re.sub(r"\.(template|tmpl|tpl)$", "", path.name)
        self._pattern = _compiled(spec.output_pattern) if spec.output_pattern else None
        self._command = [self._located(argument) for argument in spec.command]
        self._check_placeholders()
        self._check_executable()

    def _existing(self, key: str, name: str) -> Path:
        path = self._spec.folder / Path(name).expanduser()
        if not (path.is_file() or (key == "files" and path.is_dir())):
            raise ModelKeyError(key, f"there is no file {path}. Paths start at the study's folder")
        return path

    def _located(self, argument: str) -> str:
        """A file beside the study, as the program can find it from its working folder."""
        made_there = (self._input_file, self._spec.output_file, *(f.name for f in self._files))
        path = self._spec.folder / argument.removeprefix("{folder}/")
        if argument.removeprefix("./") in made_there or not os.path.isfile(path):  # noqa: PTH113
            return argument
        self._sources[argument] = path
        return str(path)

    def _check_placeholders(self) -> None:
        if taken := sorted(set(self._spec.parameters) & set(_OWN_NAMES)):
            raise ModelKeyError(f"parameters.{taken[0]}", "is a placeholder's name. Choose another")
        known = [*_OWN_NAMES, *self._spec.parameters]
        texts = {"command": "\n".join(self._written), "template": self._template or ""}
        for key, text in texts.items():
            for problem in placeholders.misspellings(text, known):
                raise ModelKeyError(key, problem)
        used = placeholders.names_in("\n".join(texts.values()))
        for name in self._spec.parameters:
            if name not in used:
                raise ModelKeyError(
                    f"parameters.{name}", f"is not used. Put {{{name}}} in the command or template"
                )
        if self._template is not None and "x" not in used:
            raise ModelKeyError("template", "holds no input. Put {x}, or {x[0]} and so on, in it")

    def _check_executable(self) -> None:
        name = self._command[0]
        name = next((str(f) for f in self._files if name == f"./{f.name}"), name)
        if placeholders.names_in(name) or shutil.which(name):
            return
        if Path(name).is_file():
            raise ModelKeyError("command", f"{name} may not be executed. Run chmod +x on it")
        hint = " Give each argument as an entry of its own: there is no shell." * (" " in name)
        raise ModelKeyError(
            "command", f"there is no program '{name}' beside the study or on PATH.{hint}"
        )

    def identity(self) -> dict[str, Any]:
        sources = {}
        for name, path in self._sources.items():
            for file in [path] if path.is_file() else sorted(filter(Path.is_file, path.rglob("*"))):
                sources[(name / file.relative_to(path)).as_posix()] = file_hash(file)
        return {
            "name": shlex.join(self._written),
            "output_file": self._spec.output_file,
            "output_pattern": self._spec.output_pattern,
            "sources": sources,
        }

    def evaluate(self, level: int, x: Floats) -> Named:
        spec = self._spec
        values = {
            **spec.parameters,
            "x": x.tolist(),
            "level": level,
            "dimension": len(x),
            "cores": spec.cores[min(level, len(spec.cores) - 1)],
            "folder": spec.folder,
            "python": sys.executable,
        }
        command = placeholders.fill_arguments(self._command, values)
        folder = self._prepared_folder(level, values)
        try:
            self._run(command, folder)
            outputs = self._read(folder)
        except SampleError as error:
            kept = folder.rename(folder.with_name(folder.name.replace(_RUNNING, "failed-", 1)))
            raise SampleError(
                error.kind,
                f"Command: {shlex.join(command)[:1000]}\nIts folder is kept: {kept}\n"
                f"{_last_words(kept)}{error}",
            ) from None
        finally:
            shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def _prepared_folder(self, level: int, values: dict[str, Any]) -> Path:
        if self._template is None:
            text = "".join(f"{value!r}\n" for value in values["x"])
        else:
            text = placeholders.fill(self._template, values)
        workspace = self._spec.workspace
        try:
            if workspace:
                workspace.mkdir(exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=f"{_RUNNING}level{level}-", dir=workspace))
            for path in self._files:
                (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
            (target := folder / (self._input_file or _STDIN)).parent.mkdir(
                parents=True, exist_ok=True
            )
            target.write_bytes(text.encode("utf-8", "surrogateescape"))
        except OSError as error:
            raise ModelUnavailable(
                f"Cannot prepare a working folder in {workspace or tempfile.gettempdir()}: "
                f"{error.strerror or error}."
            ) from None
        return folder

    def _run(self, command: list[str], folder: Path) -> None:
        try:
            with (
                Path(os.devnull if self._input_file else folder / _STDIN).open("rb") as stdin,
                (folder / _STDOUT).open("wb") as stdout,
                (folder / _STDERR).open("wb") as stderr,
            ):
                process = subprocess.Popen(
                    command,
                    stdin=stdin,
                    stdout=stdout,
                    stderr=stderr,
                    cwd=folder,
                    env=program_environment() | {"PWD": str(folder)},
                    start_new_session=True,
                )
        except OSError as error:
            raise ModelUnavailable(f"Cannot start {command[0]}: {error.strerror}.") from None
        code = _wait(process, self._spec.timeout)
        if code < 0:
            name = signal.strsignal(-code)
            raise SampleError("crash", f"The program was killed by signal {-code}, {name}.")
        if code > 0:
            raise SampleError("exit", f"The program exited with code {code}.")

    def _read(self, folder: Path) -> Named:
        name = self._spec.output_file or _STDOUT
        try:
            text = (folder / name).read_text("utf-8-sig", "replace")
        except OSError as error:
            raise SampleError("shape", f"The program left no {name}: {error.strerror}.") from None
        outputs = read_printout(text, self._pattern)
        for name, values in outputs.items():
            if not np.isfinite(values).all():
                raise SampleError("nan", f"The program gave NaN or infinity for {name}.")
        return outputs


def _wait(process: subprocess.Popen[bytes], timeout: float | None) -> int:
    """A timer, since `wait(timeout)` polls and would add up to 50 ms to each evaluation."""
    expired = threading.Event()

    def expire() -> None:
        expired.set()
        kill_tree(process.pid)

    timer = threading.Timer(min(timeout or 1e9, 1e9), expire)
    timer.daemon = True
    try:
        timer.start()
        code = process.wait()
    finally:
        timer.cancel()
        (kill_tree if process.returncode is None else kill_group)(process.pid)
        process.wait()
    if expired.is_set():
        raise SampleError("timeout", f"The program took longer than the timeout of {timeout:g} s.")
    return code


def _compiled(pattern: str) -> re.Pattern[str]:
    try:
        compiled = re.compile(pattern, re.MULTILINE)
    except re.error as error:
        raise ModelKeyError("output_pattern", f"is not a regular expression: {error}") from None
    if not compiled.groupindex and compiled.groups != 1:
        raise ModelKeyError(
            "output_pattern", r"needs one group, or named ones: 'drag = (?P<drag>\S+)'"
        )
    return compiled


def _last_words(folder: Path) -> str:
    for name in (_STDERR, _STDOUT):
        with contextlib.suppress(OSError), (folder / name).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _LAST_BYTES_SHOWN, 0))
            if text := file.read().decode(errors="replace").strip():
                return f"The end of {name}:\n{text}\n"
    return ""
