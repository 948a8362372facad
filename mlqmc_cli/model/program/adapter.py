"""An external program behind the model protocol."""

import glob
import os
import re
import shlex
import shutil
import signal
import sys
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.model.code import imported_files
from mlqmc_cli.model.files import FileWatch, file_hash, files_in, named_files, texts_in
from mlqmc_cli.model.outputs import Named
from mlqmc_cli.model.program import placeholders
from mlqmc_cli.model.program.decks import Decks
from mlqmc_cli.model.program.folders import WorkingFolder, copied_files
from mlqmc_cli.model.program.printout import Printout, decoded
from mlqmc_cli.model.program.process import run_program
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec

# The default failure_pattern: a line that begins with FATAL, unless it counts 0 such errors.
_FATAL = r"^[^\w\n]*(FOAM )?FATAL\b(?!.*\b0\s*$)"


class Program:
    vectorized = False

    def __init__(self, spec: ModelSpec) -> None:
        assert spec.command
        self._spec, self._written = spec, spec.command
        self._copied = copied_files(spec)
        self.decks = Decks(spec, self._copied)
        self._sources = {name: spec.existing("files", name) for name in spec.files or ()}
        self._sources |= self.decks.templates
        self._printout = Printout(_output_pattern(spec.output_pattern), spec.decimal_mark)
        failure = _FATAL if spec.failure_pattern is None else spec.failure_pattern
        self._failure = _compiled("failure_pattern", failure)
        self._command = [self._located(argument) for argument in spec.command]
        self._check_executable()
        self.further_sources = self._programs_and_modules()
        # A data file that is named by its full path may be a log that all samples share.
        self._watch = FileWatch(
            {
                name: path
                for name, path in (self._sources | self.further_sources).items()
                if not name.startswith(("/", "{folder}"))
                or _is_code(path)
                or name not in spec.command
            }
        )

    def _located(self, argument: str) -> str:
        """A file beside the study, as the program can find it from its working folder."""
        name = argument.removeprefix("./")
        made_there = (*self.decks.names, self._spec.output_file)
        path = self._spec.folder / argument.removeprefix("{folder}/")
        if name in made_there or name in self._copied or not os.path.isfile(path):  # noqa: PTH113
            return argument
        self._sources[argument] = path
        # A file of a copied folder is used from the copy, beside the decks that it may include.
        top = name.partition("/")[0]
        return argument if self._copied.get(top) == self._spec.folder / top else str(path)

    def _check_executable(self) -> None:
        name = self._command[0]
        if "/" in name and (copied := self._copied.get(name.removeprefix("./").partition("/")[0])):
            name = str(copied.parent / name)
        if placeholders.placeholders_in(name) or shutil.which(name):
            return
        if Path(name).is_file():
            raise ModelKeyError("command", f"{name} may not be executed. Run chmod +x on it")
        hint = " Give each argument as an entry of its own: there is no shell." * (" " in name)
        raise ModelKeyError(
            "command", f"there is no program '{name}' beside the study or on PATH.{hint}"
        )

    def _programs_and_modules(self) -> dict[str, Path]:
        """Any word of the command may be a program: mpiexec, env and sh start others."""
        words = (word for argument in self._command for word in argument.split() if "/" not in word)
        found = {f"{word} on PATH": Path(path) for word in words if (path := shutil.which(word))}
        for script in (path for path in self._sources.values() if path.suffix == ".py"):
            for module in imported_files(script, script.parent) - {script}:
                found[f"module {module.relative_to(script.parent).as_posix()}"] = module
        return found

    @property
    def loaded_hashes(self) -> dict[str, str]:
        """Not of programs on PATH, since each node may have its own build."""
        return {name: each for name, each in self._watch.hashes.items() if name in self._sources}

    @property
    def data_files(self) -> dict[str, Path]:
        """Those that a parameter names, or a path from {folder} in the command or a template."""
        folder = self._spec.folder
        names = list(texts_in(dict(self._spec.parameters)))
        for path in re.findall(
            r"""\{folder\}/([^\s"',;)]+)""", "\n".join(self.decks.texts.values())
        ):
            pattern = glob.escape(placeholders.as_wildcards(path)).replace("[*]", "*")
            names += glob.glob(pattern, root_dir=folder)  # noqa: PTH207
        names += re.findall(r"""(?<![\w}])/[^\s"',;)]+""", self.decks.texts["template"])
        return named_files(names, [folder])

    def identity(self) -> dict[str, Any]:
        sources = {
            (name / file.relative_to(path)).as_posix(): file_hash(file)
            for name, path in self._sources.items()
            for file in files_in(path)
        }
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
        decks = self.decks.filled(values)
        folder = WorkingFolder(spec, level, self._copied, decks)
        try:
            self._refuse_changed_files()
            code = run_program(command, folder.path, None in decks, spec.timeout)
            self._refuse_changed_files()
            self._refuse_failure(code, folder)
            return self._read(folder)
        except SampleError as error:
            preface = f"Command: {shlex.join(command)[:1000]}\n{folder.keep()}"
            raise SampleError(error.kind, f"{preface}{error}") from None
        finally:
            folder.remove()

    def _refuse_changed_files(self) -> None:
        """They are read anew for each sample, so a change would mix two models."""
        if changed := self._watch.changed():
            raise ModelUnavailable(
                f"{', '.join(changed)} changed while the run was going; no sample was kept since. "
                "Undo that and run again, or start over with --fresh. If the program itself writes "
                "there, delete the file, so that each sample makes its own."
            )

    def _refuse_failure(self, code: int, folder: WorkingFolder) -> None:
        if code < 0:
            name = signal.strsignal(-code)
            raise SampleError("crash", f"The program was killed by signal {-code}, {name}.")
        if code not in (self._spec.accept_exit_codes or [0]):
            raise SampleError(
                "exit",
                "If its result is sound even so, list the code in model.accept_exit_codes.\n"
                f"The program exited with code {code}.",
            )
        for text in map(decoded, folder.logs()) if self._failure else ():
            if self._failure and (match := self._failure.search(text)):
                line = text[text.rfind("\n", 0, match.start()) + 1 :].partition("\n")[0]
                raise SampleError(
                    "exit",
                    f"The program reported a failure (model.failure_pattern): {line.strip()[:200]}",
                )

    def _read(self, folder: WorkingFolder) -> Named:
        try:
            text = decoded(folder.output())
        except OSError as error:
            name = self._spec.output_file
            raise SampleError("shape", f"The program left no {name}: {error.strerror}.") from None
        outputs = self._printout.read(text)
        for name, values in outputs.items():
            if not np.isfinite(values).all():
                raise SampleError("nan", f"The program gave NaN or infinity for {name}.")
        return outputs


def _is_code(path: Path) -> bool:
    return path.suffix in (".py", ".sh") or os.access(path, os.X_OK)


def _compiled(key: str, pattern: str | None) -> re.Pattern[str] | None:
    try:
        return re.compile(pattern, re.MULTILINE) if pattern else None
    except re.error as error:
        raise ModelKeyError(key, f"is not a regular expression: {error}") from None


def _output_pattern(pattern: str | None) -> re.Pattern[str] | None:
    compiled = _compiled("output_pattern", pattern)
    if compiled and not compiled.groupindex and compiled.groups != 1:
        raise ModelKeyError(
            "output_pattern", r"needs one group, or named ones: 'drag = (?P<drag>\S+)'"
        )
    return compiled
