"""An external program behind the model protocol."""

import functools
import glob
import hashlib
import itertools
import os
import re
import shlex
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.core.resolutions import Resolution, encoded, plain_level
from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.model.code import imported_files
from mlqmc_cli.model.files import (
    FileWatch,
    content_hash,
    file_hash,
    files_in,
    named_files,
    texts_in,
)
from mlqmc_cli.model.outputs import Named
from mlqmc_cli.model.program import dakota, file_names, placeholders
from mlqmc_cli.model.program.decks import Decks
from mlqmc_cli.model.program.drivers import Drivers, as_drivers
from mlqmc_cli.model.program.folders import KEPT, WorkingFolder, scratch_of
from mlqmc_cli.model.program.level_setup import LevelSetup
from mlqmc_cli.model.program.results import Results
from mlqmc_cli.model.program.setup_inputs import SetupInputs
from mlqmc_cli.model.program.steps import Steps, steps_of
from mlqmc_cli.model.program.telling import Telling
from mlqmc_cli.model.program.trees import outline, supplies_of
from mlqmc_cli.model.spec import ModelSpec
from mlqmc_cli.points.inputs import Inputs


class _Level:
    """A level's files and commands, whose names may depend on it."""

    def __init__(
        self, written: ModelSpec, level: Resolution, inputs: Inputs, tags: list[str]
    ) -> None:
        self.spec = spec = file_names.on_level(written, level)
        self.given = supplies_of(spec)
        self.decks = Decks(spec, self.given.copied, inputs, [*file_names.names_in(written)])
        self.tree = self.given.tree(self.decks.names)
        # Files that a program may update in place. Other old results are removed.
        self.updated = set(self.given.copied)
        self.results = Results(spec)
        self.drivers = Drivers(spec, tags) if spec.interface else None
        self.result_files = [*self.results.files, *(self.drivers.parts if self.drivers else ())]
        made_there = (*self.decks.names, *self.result_files)
        self.command, self.setup_steps = (
            Steps(key, steps_of(getattr(spec, key)), spec, self.given.all, made_there)
            for key in ("command", "setup")
        )
        self.setup: LevelSetup | None = None  # once it has run

    def run(self, folder: WorkingFolder, values: dict[str, Any]) -> None:
        if not self.drivers:
            self.command.run(folder, values, self.spec.timeout)
            return
        try:
            self.command.run(folder, values, self.spec.timeout, self.drivers.environment)
        except SampleError as error:
            raise self.drivers.explained(error, folder) from None
        self.drivers.combine(folder)


@dataclass(frozen=True)
class Trial:
    outputs: Named
    steps: list[str]  # in words
    decks: dict[str | None, str]


class Program:
    vectorized = False

    def __init__(self, spec: ModelSpec, inputs: Inputs) -> None:
        self._written, self._inputs = spec, inputs
        self._spec, tags = as_drivers(spec)
        self._sources, self.max_level = file_names.files_by_level(self._spec)
        self._level = functools.cache(lambda level: _Level(self._spec, level, inputs, tags))
        first = min([spec.first_level, *(count - 1 for count in spec.listed_levels)])
        self._first = self._level(first)
        self.further_sources: dict[str, Path] = {}
        for steps in (self._first.command, self._first.setup_steps):
            self._sources |= steps.sources
            self.further_sources |= steps.on_path()
        for script in (path for path in self._sources.values() if path.suffix == ".py"):
            for module in imported_files(script, script.parent) - {script}:
                name = module.relative_to(script.parent).as_posix()
                self.further_sources[f"module {name}"] = module
        arguments = [argument for step in steps_of(spec.command) for argument in step]
        # A data file that is named by its full path may be a log that all samples share.
        self._watch = FileWatch(
            {
                name: path
                for name, path in (self._sources | self.further_sources).items()
                if not name.startswith(("/", "{folder}")) or _is_code(path) or name not in arguments
            }
        )
        self.sample_name = "sample"
        self._evaluations = itertools.count(1)
        modules = [p for name, p in self.further_sources.items() if name.startswith("module ")]
        self._telling = Telling(spec, self._first.decks, [*self._sources.values(), *modules])
        if self._telling.has_one_level:
            self.max_level = 0

    @property
    def loaded_hashes(self) -> dict[str, str]:
        """Not of programs on PATH, since each node may have its own build."""
        return {name: each for name, each in self._watch.hashes.items() if name in self._sources}

    @property
    def data_files(self) -> dict[str, Path]:
        """Those that a parameter names, or a path from {folder} in the command or a template."""
        spec, texts = self._spec, self._first.decks.texts
        names = list(texts_in([dict(spec.parameters), dict(spec.per_level or {})]))
        for path in re.findall(r"""\{folder\}/([^\s"',;)]+)""", "\n".join(texts.values())):
            pattern = glob.escape(placeholders.as_wildcards(path)).replace("[*]", "*")
            names += glob.glob(pattern, root_dir=spec.folder)  # noqa: PTH207
        names += re.findall(r"""(?<![\w}])/[^\s"',;)]+""", texts["template"])
        return named_files(names, [spec.folder])

    def identity(self) -> dict[str, Any]:
        spec = self._written
        sources = {
            (name / file.relative_to(path)).as_posix(): file_hash(file)
            for name, path in self._sources.items()
            for file in files_in(path)
        }
        outputs = {
            name: {key: value for key, value in table.items() if key != "unit"}
            for name, table in (spec.outputs or {}).items()
        }
        newer = {
            "setup": spec.setup,
            "interface": spec.interface,
            "env": spec.env,
            "outputs": list(outputs) if spec.interface else any(outputs.values()) and outputs,
        }
        return {
            "name": "; ".join(map(shlex.join, steps_of(spec.command))),
            "output_file": spec.output_file,
            "output_pattern": spec.output_pattern,
            "input_file": spec.input_file,
            "decimal_mark": spec.decimal_mark,
            "accept_exit_codes": spec.accept_exit_codes,
            "failure_pattern": spec.failure_pattern,
            "sources": sources,
            **{key: value for key, value in newer.items() if value},
        }

    def review(self, level: Resolution, x: Floats, several_levels: bool) -> list[str]:
        return [*self._level(level).decks.review(x), *self._telling.warnings(several_levels)]

    def decks_of(self, level: Resolution) -> Decks:
        return self._level(level).decks

    def _level_values(self, level: Resolution) -> dict[str, Any]:
        spec = self._spec
        return {
            **file_names.level_values(spec, level),
            **self._first.decks.constants,
            "cores": spec.cores[min(plain_level(level), len(spec.cores) - 1)],
            "folder": spec.folder,
            "python": sys.executable,
        }

    @functools.cached_property
    def _temporary(self) -> "tempfile.TemporaryDirectory[str]":
        return tempfile.TemporaryDirectory(prefix="mlqmc-")

    def set_up(self, level: Resolution) -> None:
        own, spec = self._level(level), self._spec
        if own.setup or not spec.setup:
            return
        values = self._level_values(level)
        # Places and the number of cores may differ between launches without changing a result.
        known = (spec.setup, spec.env, file_names.level_values(spec, level), own.decks.constants)
        data = {name: content_hash(path) for name, path in self.data_files.items()}
        watched = self._watch.hashes
        data |= {name: watched[name] for name in watched if name.startswith("module ")}
        depends_on = (known, self.loaded_hashes, data, outline(own.tree))
        fingerprint = hashlib.sha256(repr(depends_on).encode()).hexdigest()
        workspace = spec.workspace or Path(self._temporary.name)
        arguments = [argument for step in steps_of(own.spec.setup) for argument in step]
        scripts = list(own.setup_steps.sources.values())
        for script in [path for path in scripts if path.suffix == ".py"]:
            scripts += imported_files(script, script.parent)
        scripts += [path for name, path in own.given.all.items() if name.lower() == "makefile"]
        inputs = SetupInputs.of(arguments, scripts, spec.folder, workspace)
        setup = LevelSetup(workspace, encoded(level), fingerprint, inputs)

        def run(folder: WorkingFolder) -> None:
            own.setup_steps.run(folder, values, timeout=None)
            self._refuse_changed_files(own)

        changes = setup.changes(own.tree, own.decks.for_setup(values), run)
        own.decks.follow_setup(own.tree, changes)
        own.tree = changes.laid_over(own.tree)
        own.updated |= set(changes.made)
        own.setup = setup

    def evaluate(self, level: Resolution, x: Floats) -> Named:
        return self.attempt(level, x).outputs

    def attempt(self, level: Resolution, x: Floats, keep_as: Path | None = None) -> Trial:
        self.set_up(level)
        own, spec = self._level(level), self._spec
        named = jsonable(self._inputs.by_name(x))
        values = {**self._level_values(level), "x": x.tolist(), "dimension": len(x), **named}
        decks = own.decks.filled(values)
        if spec.interface:
            variables = (named or {"x": values["x"]}) | file_names.level_values(spec, level)
            if not self._telling.as_variable:
                del variables["level"]
            decks[own.spec.input_file] = dakota.parameters_text(
                variables,
                list(spec.outputs or ()),
                next(self._evaluations),
                spec.interface != "dakota",
            )
        label = f"level{encoded(level)}-worker{spec.worker}"
        folder = WorkingFolder(scratch_of(spec), label, own.result_files)
        try:
            # Dakota removes old results, so a driver may append to its file.
            folder.supply(own.tree, decks, () if own.drivers else own.updated)
            self._refuse_changed_files(own)
            try:
                own.run(folder, values)
            finally:
                self._refuse_changed_files(own)
            trial = Trial(own.results.read(folder), folder.steps, decks)
            if keep_as:
                folder.move_to(keep_as)
            elif own.spec.keep and spec.workspace:
                target = spec.workspace / KEPT / self.sample_name / f"level{encoded(level)}"
                folder.keep_files(own.spec.keep, target)
            return trial
        except SampleError as error:
            raise SampleError(error.kind, f"{folder.keep(spec.workspace)}{error}") from None
        except ModelUnavailable as error:
            if not (keep_as and folder.steps):
                raise
            raise ModelUnavailable(f"{folder.keep(spec.workspace)}{error}") from None
        finally:
            folder.remove()

    def _refuse_changed_files(self, own: _Level) -> None:
        """They are read anew for each sample, so a change would mix two models."""
        if own.setup:
            own.setup.refuse_changes()
        if changed := self._watch.changed():
            raise ModelUnavailable(
                f"{', '.join(changed)} changed while the run was going; no sample was kept since. "
                "Undo that and run again, or start over with --fresh. If the program itself writes "
                "there, delete the file, so that each sample makes its own."
            )


def _is_code(path: Path) -> bool:
    return path.suffix in (".py", ".sh") or os.access(path, os.X_OK)
