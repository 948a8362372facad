"""A validated study from a file or a dictionary, with errors that name file, line and key."""

import functools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mlqmc_cli.core import limits
from mlqmc_cli.core.objects import OBJECT_LOCATION
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.points.spec import PointSpec, Weights
from mlqmc_cli.study import keys, rules
from mlqmc_cli.study.design_rules import with_design_defaults
from mlqmc_cli.study.schema import Study
from mlqmc_cli.study.text import line_of, parse_toml, read_text, too_deep

StudySource = str | os.PathLike[str] | Mapping[str, Any]

_MOST_PROBLEMS_SHOWN = 12
_WRITTEN = (type(None), bool, int, float, list, dict)
_WRONG_SHAPE = ("dict_type", "list_type", "model_type", "string_type")


@dataclass(frozen=True)
class Origin:
    """Where a study's keys were written."""

    label: str
    text: str = ""
    overridden: tuple[str, ...] = ()

    def error(self, problems: Sequence[keys.Problem]) -> InputError:
        lines = [
            f"{self._place(key)}: {key}: {reason}{'' if reason[-1] in '.?' else '.'}"
            for key, reason in problems[:_MOST_PROBLEMS_SHOWN]
        ]
        if len(problems) > len(lines):
            lines.append(f"... and {len(problems) - len(lines)} more.")
        return InputError("\n".join(lines))

    def _place(self, key: str) -> str:
        if any(f"{setting}.".startswith(f"{key.lower()}.") for setting in self.overridden):
            return f"{self.label} with --set"
        line = line_of(self.text, key)
        return f"{self.label}, line {line}" if line else self.label


@dataclass(frozen=True)
class LoadedStudy:
    study: Study
    name: str
    folder: Path
    origin: Origin
    # The function, class or object that was given as model.entry; of fidelities, these by position.
    model_object: Any = None

    def error(self, key: str, reason: str) -> InputError:
        for name in self.study.design.variables if self.study.design else ():
            if key == f"model.inputs.{name}":  # the model takes it for an input
                key = f"design.variables.{name}"
        return self.origin.error([(key, reason)])

    def resolve(self, path: str) -> Path:
        return self.folder / os.path.expanduser(path)  # noqa: PTH111 - leaves ~unknown as it is

    @property
    def output_path(self) -> Path:
        if self.study.output.path:
            return self.resolve(self.study.output.path)
        return Path("runs") / (re.sub(r"[/\\\x00-\x1f]", "_", self.name)[:120] + ".h5")

    def changed(self, **tables: Mapping[str, Any] | list[str]) -> "LoadedStudy":
        """The same study with these tables in place of its own."""
        return replace(self, study=_validate({**self.study.as_written(), **tables}, self.origin))

    def point_spec(self, seed: int) -> PointSpec:
        sampler = self.study.sampler
        weights = None
        if table := sampler.weights:
            listed = tuple(table.values) if table.values else None
            weights = Weights(table.kind, table.scale, table.decay, listed)
        periodize = sampler.kind == "lattice" if sampler.periodize is None else sampler.periodize
        return PointSpec(
            kind=sampler.kind,
            seed=seed,
            replications=self.study.replications,
            randomize=sampler.randomize,
            periodize=periodize,
            interlacing=sampler.interlacing or (2 if sampler.kind == "ipl" else 1),
            file=str(self.resolve(sampler.file)) if sampler.file else None,
            weights=weights,
            padding=sampler.kind != "iid" and sampler.padding is not False,
        )


def load_study(source: StudySource, settings: Sequence[str] = ()) -> LoadedStudy:
    overridden = tuple(setting.partition("=")[0].strip().lower() for setting in settings)
    model = None
    if isinstance(source, Mapping):
        (written, model), origin = _without_object(source), Origin("study", "", overridden)
        stem, folder = "study" if model is None else _name_of(model), Path.cwd()
    else:
        path = Path(source)
        text = read_text(path)
        written, origin = parse_toml(text, str(path)), Origin(str(path), text, overridden)
        stem, folder = path.stem, path.absolute().parent
    problems: list[keys.Problem] = []
    document = keys.tidy(_plain(written, origin), problems)
    for setting in map(keys.parse_setting, settings):
        _plain(setting, origin)
        document = keys.overlay(document, keys.tidy(setting, problems), setting)
    study = _validate(with_design_defaults(document), origin, problems)
    return LoadedStudy(study, (study.name or "").strip() or stem, folder, origin, model)


def _without_object(study: Mapping[str, Any]) -> tuple[Mapping[str, Any], Any]:
    """The study with a name in place of a model that is a Python object, and that object."""
    table = study.get("model")
    if not isinstance(table, Mapping):
        return study, None
    table, model = _entry_by_name(table)
    if isinstance(listed := table.get("fidelities"), list | tuple):
        named = [
            _entry_by_name(each) if isinstance(each, Mapping) else (each, None) for each in listed
        ]
        table = {**table, "fidelities": [each for each, _ in named]}
        objects = {position: own or model for position, (_, own) in enumerate(named)}
        model = {position: own for position, own in objects.items() if own is not None} or None
    return {**study, "model": table}, model


def _entry_by_name(table: Mapping[str, Any]) -> tuple[Mapping[str, Any], Any]:
    model = table.get("entry")
    if type(model) in _WRITTEN or isinstance(model, str | os.PathLike):
        return table, None
    return {**table, "entry": f"{OBJECT_LOCATION}:{_name_of(model)}"}, model


def _name_of(model: Any) -> str:
    while isinstance(model, functools.partial):
        model = model.func
    name = getattr(model, "__name__", type(model).__name__)
    return name if isinstance(name, str) and name.isidentifier() else "model"


def _plain(value: Any, origin: Origin, depth: int = 0) -> Any:
    """Dictionaries and lists in place of any mapping, tuple or array from Python."""
    if depth > limits.NESTING:
        raise too_deep(origin.label)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if _is_distribution(value):
        value = _as_table(value, origin)
    if isinstance(value, Mapping):
        if _is_distribution(frozen := value.get("distribution")):  # with a unit or bounds beside it
            own = _as_table(frozen, origin)
            if twice := sorted(own.keys() & value.keys() - {"distribution"}):
                raise InputError(
                    f"{origin.label}: '{twice[0]}' is given both in the frozen "
                    f"{own['distribution']} and beside it. Keep one."
                )
            value = {**value, **own}
        return {str(key): _plain(item, origin, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, origin, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float) or hasattr(value, "isoformat"):
        return value
    raise InputError(
        f"{origin.label}: a {type(value).__name__} cannot be stored in a study. Use numbers, "
        "text, lists and tables. Only model.entry may be any object, so let the model hold it."
    )


def _is_distribution(value: Any) -> bool:
    return any(hasattr(value, method) for method in ("ppf", "icdf", "rvs"))


def _as_table(frozen: Any, origin: Origin) -> dict[str, Any]:
    from mlqmc_cli.points.inputs.marginals import as_table

    if (table := as_table(frozen)) is None:
        raise InputError(
            f"{origin.label}: a {type(frozen).__name__} cannot be stored in a study. Use a frozen "
            "distribution of scipy.stats, such as norm(1, 0.1), or set this one in the model's own "
            "`inputs` member."
        )
    return table


def _validate(
    document: dict[str, Any], origin: Origin, earlier: Sequence[keys.Problem] = ()
) -> Study:
    try:
        study = Study.model_validate(document)
    except ValidationError as error:
        raise origin.error([*earlier, *_explain(error, document)]) from None
    except OverflowError:
        raise InputError(f"{origin.label}: a number is too large to compute with.") from None
    if problems := earlier or rules.conflicts(study):
        raise origin.error(problems)
    return study


def _explain(error: ValidationError, document: dict[str, Any]) -> list[keys.Problem]:
    """One reason a key. Of a union's complaints, the one about the shape that was written."""
    best: dict[str, tuple[int, str]] = {}
    for detail in error.errors():
        key = _key_at(detail["loc"], document, missing=detail["type"] == "missing")
        rank = (
            0 if detail["type"] in _WRONG_SHAPE else 1 if detail["type"] == "literal_error" else 2
        )
        if rank > best.get(key, (-1, ""))[0]:
            best[key] = (rank, _reason(detail))
    return [
        (key, reason)
        for key, (_, reason) in best.items()
        if not any(other.startswith((f"{key}.", f"{key}[")) for other in best)
    ]


def _key_at(location: tuple[int | str, ...], document: Any, missing: bool) -> str:
    key = ""
    for part in location:  # parts that name a member of a union are not in the document
        if isinstance(document, dict) and part in document:
            key, document = f"{key}.{part}", document[part]
        elif isinstance(document, list) and isinstance(part, int):
            key, document = f"{key}[{part}]", document[part]
    return (f"{key}.{location[-1]}" if missing else key).lstrip(".")


def _reason(detail: Mapping[str, Any]) -> str:
    given = repr(detail["input"])[:80]
    match detail["type"]:
        case "missing":
            return "is missing"
        case "value_error":
            return str(detail["ctx"]["error"])[:300]
        case "literal_error":
            choices = re.findall(r"'([^']+)'", detail["ctx"]["expected"])
            return f"{given} is not a valid choice. {suggest(str(detail['input']), choices)}"
        case "model_type" | "dict_type":
            return f"expected a table of keys, not {given}"
        case "list_type" if detail["loc"][-1] in ("pools", "fidelities"):
            table = ".".join(detail["loc"])
            return f"expected a list of tables. Write [[{table}]], with double brackets"
        case "less_than_equal":
            return f"{given} is above the limit of {detail['ctx']['le']:,}"
        case _:
            return f"{detail['msg'].replace('Input should', 'should')}, not {given}"
