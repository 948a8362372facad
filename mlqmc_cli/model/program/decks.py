"""A program's input files, and whether every input will reach it as it is meant."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.errors import SampleError
from mlqmc_cli.model.files import files_in
from mlqmc_cli.model.program import placeholders
from mlqmc_cli.model.program.placeholders import Placeholder, placeholders_in
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec

OWN_NAMES = ("x", "level", "dimension", "cores", "folder", "python")
# Larger files are meshes and data, which nobody writes placeholders into.
_LARGEST_DECK = 2**20
# Rounding by this share of an input's spread adds 1% to its variance; of a parameter, 1% to it.
_COARSE_ROUNDING, _ROUNDED_PARAMETER = 0.1, 0.01


class Decks:
    def __init__(self, spec: ModelSpec, copied: Mapping[str, Path]) -> None:
        """`copied` are the study's `files`, by their names in a working folder."""
        assert spec.command
        self._spec, self._copied = spec, copied
        self.templates = {name: spec.existing("template", name) for name in spec.template or ()}
        if spec.input_file and len(self.templates) > 1:
            raise ModelKeyError("input_file", "names one file, but there are several templates")
        self._texts: dict[str, str] = {}  # by name in a working folder
        for name, path in self.templates.items():
            for target in [spec.input_file] if spec.input_file else self._targets(path):
                if target in self._texts:
                    raise ModelKeyError(
                        "template", f"two would be written to {target}. Rename {name}"
                    )
                self._texts[target] = path.read_bytes().decode("utf-8-sig", "surrogateescape")
        self.texts = {
            "command": "\n".join(spec.command),
            "template": "\n".join(self._texts.values()),
        }
        self._used = [each for text in self.texts.values() for each in placeholders_in(text)]
        self._check_names()

    def _targets(self, template: Path) -> list[str]:
        """One in a copied folder keeps its place there. A lone one also goes to the top."""
        top = _without_ending(template.name)
        for name, folder in self._copied.items():
            if template.is_relative_to(folder) and template != folder:
                inside = _without_ending((name / template.relative_to(folder)).as_posix())
                return [inside, top] if len(self.templates) == 1 and top != name else [inside]
        return [top]

    @property
    def names(self) -> list[str]:
        """Of the files that are written for each sample."""
        return list(self._texts) or ([self._spec.input_file] if self._spec.input_file else [])

    def filled(self, values: Mapping[str, Any]) -> dict[str | None, str]:
        """By file name; None is standard input."""
        if not self._texts:
            return {self._spec.input_file: "".join(f"{value!r}\n" for value in values["x"])}
        return {
            name: placeholders.fill(text, values, in_deck=True)
            for name, text in self._texts.items()
        }

    def _check_names(self) -> None:
        parameters = self._spec.parameters
        if taken := sorted(set(parameters) & set(OWN_NAMES)):
            raise ModelKeyError(f"parameters.{taken[0]}", "is a placeholder's name. Choose another")
        used = {each.name for each in self._used}
        for key, text in self.texts.items():
            for problem in placeholders.mistakes(text, [*OWN_NAMES, *parameters], used):
                raise ModelKeyError(key, problem)
        for name in parameters:
            if name not in used:
                raise ModelKeyError(
                    f"parameters.{name}", f"is not used. Put {{{name}}} in the command or template"
                )
        if self._texts and "x" not in used:
            raise ModelKeyError("template", "holds no input. Put {x}, or {x[0]} and so on, in it")

    def review(self, x: Floats, several_levels: bool) -> list[str]:
        """Warnings, given some typical inputs. Raises where an input would surely be lost."""
        inputs = [each for each in self._used if each.name == "x"]
        named = {each.position for each in inputs}
        self._refuse_unfilled_files(named)
        found = [*self._rounded_inputs(x, inputs), *self._rounded_parameters()]
        if self._texts and None not in named and (lost := sorted(set(range(x.shape[1])) - named)):
            others = f" and {len(lost) - 1} more" * (len(lost) > 1)
            found.append(f"The program never sees x[{lost[0]}]{others}: no placeholder takes it.")
        if named - {None} and "{x}" in (
            each.text for each in placeholders_in(self.texts["template"])
        ):
            found.append(
                "The template has {x}, which becomes all the inputs, as well as single ones. "
                f"{placeholders.KEEPING_BRACES}: \\{{x}}."
            )
        tells_level = {"level", "dimension", "cores"} & {each.name for each in self._used}
        if several_levels and not tells_level and not isinstance(self._spec.dimension, list):
            found.append(
                "Neither the command nor a template has {level}, so all levels are the same and "
                "the error leaves the discretisation out. Use {level}, or set levels.finest = 0."
            )
        return found

    def _refuse_unfilled_files(self, named: set[int | None]) -> None:
        """A script's own {x[0]} is no mistake, so only inputs that go nowhere else count."""
        if None in named or not (self._texts or named):
            return
        filled = {path.resolve() for path in self.templates.values()}
        for file in (file for path in self._copied.values() for file in files_in(path)):
            if file.resolve() in filled or file.suffix == ".py" or os.access(file, os.X_OK):
                continue
            text = file.read_text("utf-8", "replace") if file.stat().st_size < _LARGEST_DECK else ""
            for each in placeholders_in(text):
                if each.name == "x" and each.position not in {None, *named}:
                    raise ModelKeyError(
                        "files",
                        f"{file.name} holds {each.text}, but these files are copied as they are. "
                        "List it under template too, which takes several files",
                    )

    def _rounded_inputs(self, x: Floats, inputs: list[Placeholder]) -> Iterator[str]:
        for each in dict.fromkeys(each for each in inputs if each.style):
            columns = range(x.shape[1]) if each.position is None else [each.position]
            for values in (x[:, column] for column in columns if column < x.shape[1]):
                read = np.array([_read_back(each, value) for value in values.tolist()])
                if not np.std(read - values) > _COARSE_ROUNDING * np.std(values) > 0:
                    continue
                problem = f"{each.text} rounds an input that varies by {np.std(values):.2g}"
                if np.ptp(read) == 0 and not self._is_written_elsewhere(each):
                    key = "template" if each.text in self.texts["template"] else "command"
                    raise ModelKeyError(
                        key,
                        f"{problem} to {read[0]:g} every time. Give it more digits, or an exponent",
                    )
                yield f"{problem} so coarsely that its distribution changes. Give it more digits."
                break

    def _is_written_elsewhere(self, rounded: Placeholder) -> bool:
        """If so, the rounded one may be only a title."""
        return any(
            each != rounded and each.name == "x" and each.position in (None, rounded.position)
            for each in self._used
        )

    def _rounded_parameters(self) -> Iterator[str]:
        for each in dict.fromkeys(each for each in self._used if each.style):
            value = self._spec.parameters.get(each.name)
            if isinstance(value, float):
                read = _read_back(each, value)
                if abs(read - value) > _ROUNDED_PARAMETER * abs(value):
                    yield f"{each.text} rounds {value:g} to {read:g}. Give it more digits."


def _without_ending(name: str) -> str:
    return re.sub(r"\.(template|tmpl|tpl)$", "", name)


def _read_back(placeholder: Placeholder, value: float) -> float:
    try:
        return float(placeholders.fill(f"{{v:{placeholder.style}}}", {"v": value}))
    except (SampleError, ValueError):  # said when a sample meets it
        return value
