"""Steps as Dakota's analysis drivers: their arguments, their environment and their results.

This follows Dakota's fork interface with a work directory.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.model.program import dakota
from mlqmc_cli.model.program.folders import WorkingFolder
from mlqmc_cli.model.program.printout import decoded
from mlqmc_cli.model.program.steps import steps_of
from mlqmc_cli.model.spec import ModelSpec

_SCRIPT_ENDINGS = (".sh", ".bash", ".py", ".pl", ".rb", ".jl", ".R")
_TOKEN = re.compile(
    r"(?<![$\\])\{(?P<plain>PARAMETERS|RESULTS)\}"
    r"|\$(?P<brace>\{)?DAKOTA_(?P<variable>PARAMETERS|RESULTS)_FILE(?(brace)\}|\b)"
)
_ONE_FILE = (
    "Each driver has a results file of its own, and their values are added. For steps that work on "
    "one file in turn, write the names of the files in each step."
)


def as_drivers(spec: ModelSpec) -> tuple[ModelSpec, list[str]]:
    """With the two files' names in its steps. Also what each step's results file ends in."""
    if not spec.interface:
        return spec, []
    parameters, results = spec.input_file or dakota.PARAMETERS, spec.output_file or dakota.RESULTS
    steps = steps_of(spec.command)
    named = [_files_named(step, parameters, results) for step in steps]
    # Beside a step that names a file, a program such as ccx or make is called as it is written.
    gets_both = [
        not own and (not any(named) or _runs_a_driver(step, spec))
        for step, own in zip(steps, named, strict=True)
    ]
    drivers = [i for i, own in enumerate(named) if gets_both[i] or "RESULTS" in own]
    numbers = {position: f".{n}" for n, position in enumerate(drivers, 1) if len(drivers) > 1}
    tags = [numbers.get(position, "") for position in range(len(steps))]
    command = []
    for step, tag, appends in zip(steps, tags, gets_both, strict=True):
        files = {"PARAMETERS": parameters, "RESULTS": results + tag}
        command.append([_substituted(word, files) for word in step] + [*files.values()] * appends)
    return replace(spec, command=command, input_file=parameters, output_file=results), tags


def _files_named(step: list[str], *names: str) -> set[str]:
    tokens = (match for word in step for match in _TOKEN.finditer(word))
    return {match["plain"] or match["variable"] for match in tokens} | (set(step) & set(names))


def _substituted(word: str, files: Mapping[str, str]) -> str:
    return _TOKEN.sub(lambda match: files[match["plain"] or match["variable"]], word)


def _runs_a_driver(step: list[str], spec: ModelSpec) -> bool:
    """A script of the study, or a program of the study with no arguments of its own."""
    given = {Path(name).name: name for name in (*(spec.files or ()), *(spec.link or ()))}
    for word in step:
        name = word.removeprefix("{folder}/").removeprefix("./")
        path = spec.folder / given.get(name, name)
        if os.path.isfile(path) and not word.startswith("/"):  # noqa: PTH113
            if len(step) == 1 or path.suffix in _SCRIPT_ENDINGS:
                return True
            with path.open("rb") as file:
                if file.read(2) == b"#!":
                    return True
    return False


class Drivers:
    def __init__(self, spec: ModelSpec, tags: Sequence[str]) -> None:
        """`spec` is that of one level, and `tags` are from `as_drivers`."""
        assert spec.input_file and spec.output_file
        self._spec, self._parameters, self._results = spec, spec.input_file, spec.output_file
        self._by_step = [self._results + tag for tag in tags]
        self.parts = [name for name in self._by_step if name != self._results]
        self._usually_written: list[str] | None = None

    def environment(self, position: int, folder: Path, path: str) -> dict[str, str]:
        """Of one step. `path` is the PATH that it would have without Dakota."""
        return {
            "PATH": os.pathsep.join([str(folder), ".", str(self._spec.folder), path]),
            "DAKOTA_PARAMETERS_FILE": self._parameters,
            "DAKOTA_RESULTS_FILE": self._by_step[position],
        }

    def combine(self, folder: WorkingFolder) -> None:
        """Writes the results file from the drivers' own, unless an output filter has done so."""
        written = list(filter(folder.has_written, self.parts))
        if folder.has_written(self._results):
            if written and not folder.result(self._results).read_bytes().strip():
                raise SampleError("shape", f"{self._results} is empty. {_ONE_FILE}")
            if self._by_step[-1] in written:
                raise SampleError(
                    "shape", f"The steps wrote both {self._results} and {written[-1]}. {_ONE_FILE}"
                )
        elif written:
            self._refuse_other_parts(written)
            self._refuse_readers(folder)
            texts = {name: decoded(folder.result(name).read_bytes()) for name in written}
            total = dakota.combined(texts, list(self._spec.outputs or ()))
            (folder.path / self._results).write_text(total, "utf-8")

    def _refuse_other_parts(self, written: list[str]) -> None:
        """A step that only prepares writes no results, but a sum must always have all its terms."""
        usual = self._usually_written = self._usually_written or written
        if new := [name for name in written if name not in usual]:
            raise ModelUnavailable(
                f"A driver wrote {new[0]} for this sample but not for an earlier one, whose sum "
                "therefore lacks a term. Let the driver report its failures, by an exit code or "
                "the word fail, and start over with --fresh."
            )
        if missing := [name for name in usual if name not in written]:
            raise SampleError("shape", f"The drivers left no {missing[0]}.")

    def _refuse_readers(self, folder: WorkingFolder) -> None:
        """A shell script that missed the results that it meant to rework may still write a 0."""
        for position, name in enumerate(self._by_step):
            if name not in self.parts[1:]:
                continue
            for line in decoded(folder.errors_of(position)).splitlines():
                if name in line and "No such file" in line and not line.startswith("rm:"):
                    raise ModelUnavailable(f"Step {position + 1} said: {line[:200]}\n{_ONE_FILE}")

    def explained(self, error: SampleError, folder: WorkingFolder) -> SampleError:
        """A later step may have failed because it looked for an earlier one's results."""
        earlier = self._by_step[: max(len(folder.steps) - 1, 0)]
        if any(name in self.parts and folder.has_written(name) for name in earlier):
            return SampleError(error.kind, f"{_ONE_FILE}\n{error}")
        return error
