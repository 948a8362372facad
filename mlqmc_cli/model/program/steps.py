"""The commands of a program's workflow: finding them, running them in turn, and judging them."""

import os
import re
import shlex
import shutil
import signal
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from mlqmc_cli.errors import SampleError
from mlqmc_cli.model.program import placeholders
from mlqmc_cli.model.program.folders import WorkingFolder
from mlqmc_cli.model.program.printout import compiled, decoded
from mlqmc_cli.model.program.process import run_program, solver_environment
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec

# The default failure_pattern: a line that begins with FATAL, unless it counts 0 such errors.
_FATAL = r"^[^\w\n]*(FOAM )?FATAL\b(?!.*\b0\s*$)"

# Further variables, given a step's position, its folder and its PATH.
StepEnvironment = Callable[[int, Path, str], dict[str, str]]


def steps_of(command: list[str] | list[list[str]] | None) -> list[list[str]]:
    steps: Any = [command] if command and isinstance(command[0], str) else command
    return list(steps or ())


class Steps:
    def __init__(
        self,
        key: str,
        written: list[list[str]],
        spec: ModelSpec,
        placed: Mapping[str, Path],
        made_there: Collection[str | None],
    ) -> None:
        """`placed` are put into each working folder, and `made_there` are written in it."""
        self._key, self._spec, self._placed, self._written = key, spec, placed, written
        self._made_there = made_there
        self._failure = compiled(
            "failure_pattern", _FATAL if spec.failure_pattern is None else spec.failure_pattern
        )
        self._environment = solver_environment()
        self.sources: dict[str, Path] = {}  # the files beside the study that arguments name
        self.located = [[self._locate(argument) for argument in step] for step in written]
        for position, step in enumerate(() if spec.offline else self.located):
            self._check_executable(step[0], self._follows_a_step(position))

    def _follows_a_step(self, position: int) -> bool:
        return position > 0 or (self._key == "command" and bool(self._spec.setup))

    def _locate(self, argument: str) -> str:
        """A file beside the study, as the program can find it from its working folder."""
        name, folder = argument.removeprefix("./"), self._spec.folder
        path = folder / argument.removeprefix("{folder}/")
        if name in self._made_there or name in self._placed or not os.path.isfile(path):  # noqa: PTH113
            return argument
        self.sources[argument] = path
        # A file of a copied folder is used from the copy, beside the decks that it may include.
        top = name.partition("/")[0]
        return argument if self._placed.get(top) == folder / top else str(path)

    def _check_executable(self, name: str, may_be_built: bool) -> None:
        if self._key == "command" and self._spec.interface and "/" not in name:
            # Dakota puts the working folder on PATH.
            name = f"./{name}" if name in self._placed or self._spec.setup else name
        is_in_folder = "/" in name and not name.startswith("/")
        if placeholders.placeholders_in(name) or (may_be_built and is_in_folder):
            return
        if is_in_folder and (copied := self._placed.get(name.removeprefix("./").partition("/")[0])):
            name = str(copied.parent / name)
        if shutil.which(name) or "PATH" in (self._spec.env or {}):
            return
        if Path(name).is_file():
            raise ModelKeyError(self._key, f"{name} may not be executed. Run chmod +x on it")
        hint = " Give each argument as an entry of its own: there is no shell." * (" " in name)
        raise ModelKeyError(
            self._key, f"there is no program '{name}' beside the study or on PATH.{hint}"
        )

    def on_path(self) -> dict[str, Path]:
        """Any word of a command may be a program: mpiexec, env and sh start others."""
        words = (word for step in self.located for each in step for word in each.split())
        plain = (word for word in words if "/" not in word)
        return {f"{word} on PATH": Path(path) for word in plain if (path := shutil.which(word))}

    def run(
        self,
        folder: WorkingFolder,
        values: Mapping[str, Any],
        timeout: float | None,
        of_step: StepEnvironment | None = None,
    ) -> None:
        """Raises SampleError at the first step that fails. Each step has the whole timeout."""
        further = {n: placeholders.fill(text, values) for n, text in (self._spec.env or {}).items()}
        for position, step in enumerate(self.located):
            if self._follows_a_step(position):
                step = self._with_new_files(self._written[position], step, folder.path)
            command = placeholders.fill_arguments(step, values)
            count = len(self.located)
            label = f"Step {position + 1} of {count}" if count > 1 else "Command"
            folder.begin_step(f"{label}: {shlex.join(command)[:1000]}", position)
            stdin = folder.stdin if position == 0 else None
            environment = self._environment | further
            if of_step:
                path = environment.get("PATH", os.defpath)
                environment |= of_step(position, folder.path.absolute(), path)
            code = run_program(command, folder.path, stdin, environment, timeout)
            self._refuse_failure(code, folder, is_last=position == count - 1)

    @staticmethod
    def _with_new_files(written: list[str], located: list[str], folder: Path) -> list[str]:
        """What an earlier step made comes before an old file of that name beside the study."""
        return [
            given if given != found and os.path.exists(folder / given) else found  # noqa: PTH110
            for given, found in zip(written, located, strict=True)
        ]

    def _refuse_failure(self, code: int, folder: WorkingFolder, is_last: bool) -> None:
        if code < 0:
            name = signal.strsignal(-code)
            raise SampleError("crash", f"The program was killed by signal {-code}, {name}.")
        if code not in (self._spec.accept_exit_codes or [0]):
            raise SampleError(
                "exit",
                "If its result is sound even so, list the code in model.accept_exit_codes.\n"
                f"The program exited with code {code}.",
            )
        if self._failure:
            for text in map(decoded, folder.logs(with_results=is_last)):
                _refuse_match(self._failure, text)


def _refuse_match(failure: re.Pattern[str], text: str) -> None:
    if match := failure.search(text):
        line = text[text.rfind("\n", 0, match.start()) + 1 :].partition("\n")[0]
        raise SampleError(
            "exit", f"The program reported a failure (model.failure_pattern): {line.strip()[:200]}"
        )
