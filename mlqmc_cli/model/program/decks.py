"""A program's input files, and whether every input will reach it as it is meant."""

import filecmp
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.errors import SampleError
from mlqmc_cli.model.files import files_in
from mlqmc_cli.model.program import placeholders
from mlqmc_cli.model.program.level_setup import Changes
from mlqmc_cli.model.program.placeholders import Placeholder, placeholders_in
from mlqmc_cli.model.program.steps import steps_of
from mlqmc_cli.model.program.trees import Kind, Tree
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec
from mlqmc_cli.points.inputs import Inputs, NamedInputs

OWN_NAMES = ("x", "level", "dimension", "cores", "folder", "python")
# Larger files are meshes and data, which nobody writes placeholders into.
_LARGEST_DECK = 2**20
# Rounding by this share of an input's spread adds 1% to its variance; of a parameter, 1% to it.
_COARSE_ROUNDING, _ROUNDED_PARAMETER = 0.1, 0.01
# 8.3e needs 9 columns. It may mean one of Nastran's fields, or no field at all.
_NARROW_EXPONENT = re.compile(r"(?m)(?:^|[^=, ]) *(?<!\\)(\{[\w\[\]]+:[<>+]*8(?:\.[3-9])?[eE]\})")


class Decks:
    def __init__(
        self, spec: ModelSpec, copied: Mapping[str, Path], inputs: Inputs, file_names: Sequence[str]
    ) -> None:
        """`copied` are the study's `files`, by their names in a working folder."""
        self._spec, self._copied, self._inputs = spec, copied, inputs
        variables = inputs.variables if isinstance(inputs, NamedInputs) else []
        self._random = {each.name: each for each in variables if each.marginal}
        self.constants = {each.name: each.constant for each in variables if not each.marginal}
        self.templates = {name: spec.existing("template", name) for name in spec.template or ()}
        self._input_file = None if spec.interface else spec.input_file
        if self._input_file and len(self.templates) > 1:
            raise ModelKeyError("input_file", "names one file, but there are several templates")
        self.unfilled: dict[str, str] = {}  # by name in a working folder
        self._decks_of = {name: self._targets(path) for name, path in self.templates.items()}
        for name, path in self.templates.items():
            for target in self._decks_of[name]:
                if target in self.unfilled:
                    raise ModelKeyError(
                        "template", f"two would be written to {target}. Rename {name}"
                    )
                self.unfilled[target] = _text_of(path)
        self._per_sample = dict(self.unfilled)
        self._mixed_lists = [n for n, each in (spec.per_level or {}).items() if _is_mixed(each)]
        self.texts = {
            **{
                key: "\n".join(word for step in steps_of(getattr(spec, key)) for word in step)
                for key in ("command", "setup")
            },
            "template": "\n".join(self.unfilled.values()),
            "env": "\n".join((spec.env or {}).values()),
        }
        texts = (*self.texts.values(), *file_names)
        self._used = [each for text in texts for each in placeholders_in(text)]
        self._check_names()

    def _targets(self, template: Path) -> list[str]:
        """One in a copied folder keeps its place there. A lone one also goes to the top."""
        if self._input_file:
            return [self._input_file]
        top = _without_ending(template.name)
        for name, folder in self._copied.items():
            if template.is_relative_to(folder) and template != folder:
                inside = _without_ending((name / template.relative_to(folder)).as_posix())
                is_free = top not in self._copied or self._copied[top].is_file()
                return [inside, top] if len(self.templates) == 1 and is_free else [inside]
        return [top]

    @property
    def names(self) -> list[str]:
        """Of the files that are written for each sample."""
        return list(dict.fromkeys([*self.unfilled, *filter(None, [self._spec.input_file])]))

    @property
    def placeholder_names(self) -> set[str]:
        """Of those in the templates, the steps, the environment and the names of files."""
        return {each.name for each in self._used}

    @property
    def input_names(self) -> list[str]:
        return [*self._random, *self.constants]

    def filled(self, values: Mapping[str, Any]) -> dict[str | None, str]:
        """By file name; None is standard input."""
        if not (self.unfilled or self._spec.interface):
            return {self._input_file: "".join(f"{value!r}\n" for value in values["x"])}
        return {name: self._fill(text, values) for name, text in self._per_sample.items()}

    def _fill(self, text: str, values: Mapping[str, Any]) -> str:
        """The 1 of a list such as [1, 0.5] is a real number like the rest."""
        reals = {name: float(values[name]) for name in self._mixed_lists}
        return placeholders.fill(text, {**values, **reals}, in_deck=True)

    def for_setup(self, values: Mapping[str, Any]) -> dict[str | None, str]:
        """Those that are the same for all samples of a level."""
        return {
            name: self._fill(text, values)
            for name, text in self.unfilled.items()
            if not self._of_a_sample(text)
        }

    def follow_setup(self, given: Tree, changes: Changes) -> None:
        """A deck that setup got stays as setup left it. A template that it edited or copied,
        as by cp -r 0.orig 0, is filled as it is now."""
        made = {name: source for name, (kind, source) in changes.made.items() if kind is Kind.COPY}
        for target, text in self.unfilled.items():
            if not self._of_a_sample(text) and target in (*changes.made, *changes.removed):
                del self._per_sample[target]
        for name, path in self.templates.items():
            if not (inputs := set(self._of_a_sample(_text_of(path)))):
                continue
            copies = [n for n, each in made.items() if filecmp.cmp(each, path, shallow=False)]
            self._per_sample |= dict.fromkeys(map(_without_ending, copies), _text_of(path))
            places = [n for n, entry in given.items() if entry.source == path]
            for edited in (
                _text_of(made[n]) for n in (*places, *self._decks_of[name]) if n in made
            ):
                if inputs.issubset(placeholders_in(edited)):
                    self._per_sample |= dict.fromkeys(self._decks_of[name], edited)

    def _of_a_sample(self, text: str) -> list[Placeholder]:
        names = ("x", "dimension", *self._random)
        return [each for each in placeholders_in(text) if each.name in names]

    def _check_names(self) -> None:
        spec, used = self._spec, self.placeholder_names
        fixed = {
            **{name: f"parameters.{name}" for name in spec.parameters},
            **{name: f"per_level.{name}" for name in spec.per_level or ()},
            **{name: f"inputs.{name}" for name in self.constants},
        }
        given = fixed | {name: f"inputs.{name}" for name in self._random}
        if taken := sorted(set(given) & set(OWN_NAMES)):
            raise ModelKeyError(given[taken[0]], "is a placeholder's name. Choose another")
        for key, text in self.texts.items():
            for problem in placeholders.mistakes(text, [*OWN_NAMES, *given], used, self._random):
                raise ModelKeyError(key, problem)
        for key in ("setup", "env") if spec.setup else ():
            for each in self._of_a_sample(self.texts[key]):
                raise ModelKeyError(
                    key, f"{each.text} differs by sample, but setup runs once a level"
                )
        for each in self._used:
            variable = self._random.get(each.name)
            if variable and each.position is not None and each.position >= (variable.size or 0):
                size = f"has {variable.size} entries, from 0" if variable.size else "is no vector"
                raise ModelKeyError(given[each.name], f"{size}, so {each.text} cannot be filled")
        if spec.interface:  # its parameters file holds them all
            return
        # With neither a template nor a named input in its command, a program reads x as lines.
        takes_x = "x" in used or not (self.unfilled or used & set(self._random))
        for name in fixed if takes_x else given:
            if name not in used:
                raise ModelKeyError(
                    given[name], f"is not used. Put {{{name}}} in the command or template"
                )
        if self.unfilled and not (self._random or "x" in used):
            raise ModelKeyError("template", "holds no input. Put {x}, or {x[0]} and so on, in it")

    def _columns(self, placeholder: Placeholder, width: int) -> range:
        """Those of x that it writes."""
        variable = self._random.get(placeholder.name)
        own = variable.coordinates if variable else range(width * (placeholder.name == "x"))
        position = placeholder.position
        own = own if position is None else own[position : position + 1]
        return range(own.start, min(own.stop, width))

    def review(self, x: Floats) -> list[str]:
        """Warnings, given some typical inputs. Raises where an input would surely be lost."""
        inputs = {each: self._columns(each, x.shape[1]) for each in self._used}
        inputs = {each: own for each, own in inputs.items() if each.name in ("x", *self._random)}
        positions = {each.position for each in inputs if each.name == "x"}
        self._refuse_unfilled_files(positions)
        found = [*self._rounded_inputs(x, inputs), *self._rounded_parameters()]
        found += [
            f"{each} may be wider than its 8 columns, and shift the rest of the line. If columns "
            "matter, use a wider field or 8.4g; otherwise leave the width out."
            for each in dict.fromkeys(_NARROW_EXPONENT.findall(self.texts["template"]))
        ]
        written = {column for own in inputs.values() for column in own}
        is_by_placeholder = self.unfilled or any(each.name != "x" for each in inputs)
        if is_by_placeholder and not self._spec.interface and len(written) < x.shape[1]:
            lost = [n for i, n in enumerate(self._inputs.labels(x.shape[1])) if i not in written]
            others = f" and {len(lost) - 1} more" * (len(lost) > 1)
            found.append(f"The program never sees {lost[0]}{others}: no placeholder takes it.")
        in_template = {each.text for each in placeholders_in(self.texts["template"])}
        if (
            positions - {None} or any(each.name != "x" for each in inputs)
        ) and "{x}" in in_template:
            found.append(
                "The template has {x}, which becomes all the inputs, as well as single ones. "
                f"{placeholders.KEEPING_BRACES}: \\{{x}}."
            )
        return found

    def _refuse_unfilled_files(self, positions: set[int | None]) -> None:
        """A script's own {x[0]} is no mistake, so only inputs that go nowhere else count."""
        if None in positions or not (self.unfilled or positions):
            return
        filled = {path.resolve() for path in self.templates.values()}
        for file in (file for path in self._copied.values() for file in files_in(path)):
            if file.resolve() in filled or file.suffix == ".py" or os.access(file, os.X_OK):
                continue
            text = file.read_text("utf-8", "replace") if file.stat().st_size < _LARGEST_DECK else ""
            for each in placeholders_in(text):
                if each.name == "x" and each.position not in {None, *positions}:
                    raise ModelKeyError(
                        "files",
                        f"{file.name} holds {each.text}, but these files are copied as they are. "
                        "List it under template too, which takes several files",
                    )

    def _rounded_inputs(self, x: Floats, inputs: Mapping[Placeholder, range]) -> Iterator[str]:
        for each, columns in inputs.items():
            is_text = each.name in self._random and self._random[each.name].choices
            for column in columns if each.style and not is_text else ():
                values = x[:, column]
                read = np.array([_read_back(each, value) for value in values.tolist()])
                if not np.std(read - values) > _COARSE_ROUNDING * np.std(values) > 0:
                    continue
                problem = f"{each.text} rounds an input that varies by {np.std(values):.2g}"
                # If it is written elsewhere too, the rounded one may be only a title.
                if np.ptp(read) == 0 and sum(column in own for own in inputs.values()) == 1:
                    key = "template" if each.text in self.texts["template"] else "command"
                    raise ModelKeyError(
                        key,
                        f"{problem} to {read[0]:g} every time. Give it more digits, or an exponent",
                    )
                yield f"{problem} so coarsely that its distribution changes. Give it more digits."
                break

    def _rounded_parameters(self) -> Iterator[str]:
        spec = self._spec
        # So many levels are checked of a value that has no last one.
        last = min([spec.first_level + 4, *(count - 1 for count in spec.listed_levels)])
        for each in dict.fromkeys(each for each in self._used if each.style):
            for level in range(min(spec.first_level, last), last + 1):
                value = {**spec.parameters, **self.constants, **spec.values_on(level)}.get(
                    each.name
                )
                if isinstance(value, float):
                    read = _read_back(each, value)
                    if abs(read - value) > _ROUNDED_PARAMETER * abs(value):
                        yield f"{each.text} rounds {value:g} to {read:g}. Give it more digits."
                        break


def _is_mixed(per_level: Any) -> bool:
    listed = per_level if isinstance(per_level, list) else per_level.get("values", ())
    return set(map(type, listed)) == {int, float}


def _text_of(template: Path) -> str:
    return template.read_bytes().decode("utf-8-sig", "surrogateescape")


def _without_ending(name: str) -> str:
    return re.sub(r"\.(template|tmpl|tpl)$", "", name)


def _read_back(placeholder: Placeholder, value: float) -> float:
    try:
        return float(placeholders.fill(f"{{v:{placeholder.style}}}", {"v": value}))
    except (SampleError, ValueError):  # said when a sample meets it
        return value
