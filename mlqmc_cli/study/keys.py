"""Keys as people write them, matched to the schema's; and `--set KEY=VALUE`."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args, get_origin

from mlqmc_cli.core.wording import nearest, suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.study.schema import Study, Table
from mlqmc_cli.study.text import loads, plain_key, too_deep

Problem = tuple[str, str]


def _table_in(annotation: Any) -> type[Table] | None:
    if get_origin(annotation) is None:
        return (
            annotation if isinstance(annotation, type) and issubclass(annotation, Table) else None
        )
    return next(filter(None, map(_table_in, get_args(annotation))), None)


def _is_by_name(annotation: Any) -> bool:
    """Whether it holds tables under names that the user chooses."""
    return any(get_origin(each) is dict for each in (annotation, *get_args(annotation)))


def fields_of(table: type[Table]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in table.model_fields.items()}


def all_keys(table: type[Table] = Study, prefix: str = "") -> Iterator[str]:
    for name, annotation in fields_of(table).items():
        if inner := _table_in(annotation):
            by_name = "NAME." if _is_by_name(annotation) else ""
            yield from all_keys(inner, f"{prefix}{name}.{by_name}")
        else:
            yield prefix + name


def tidy(
    written: Mapping[Any, Any],
    problems: list[Problem],
    table: type[Table] = Study,
    prefix: str = "",
) -> dict[str, Any]:
    """`written` with the schema's spelling of its keys. Unknown ones go to `problems`."""
    fields = fields_of(table)
    result: dict[str, Any] = {}
    for written_key, value in written.items():
        name = plain_key(str(written_key))
        where = prefix + name
        if name not in fields:
            problems.append((f"{prefix}{written_key}", _unknown(name, list(fields))))
        elif name in result:
            problems.append((where, "is given twice, in different spellings. Keep one"))
        elif value is not None:
            result[name] = _tidy_value(value, fields[name], problems, where)
    return result


def _tidy_value(value: Any, annotation: Any, problems: list[Problem], where: str) -> Any:
    inner = _table_in(annotation)
    if inner is None:
        return value
    if isinstance(value, list) and get_origin(annotation) is list:
        return [_tidy_value(item, inner, problems, f"{where}[{i}]") for i, item in enumerate(value)]
    if not isinstance(value, Mapping):
        return value
    if _is_by_name(annotation):
        return {
            name: _tidy_value(item, inner, problems, f"{where}.{name}")
            for name, item in value.items()
        }
    return tidy(value, problems, inner, f"{where}.")


def _unknown(name: str, siblings: list[str]) -> str:
    elsewhere = [key for key in all_keys() if key.rpartition(".")[2] == name]
    if elsewhere and "." not in elsewhere[0]:
        return f"unknown key here. Move '{name}' to the top of the file, above all tables"
    if elsewhere:
        return f"unknown key here. Did you mean {' or '.join(elsewhere)}?"
    if nearest(name, siblings) is None:
        leaves = {key.rpartition(".")[2]: key for key in all_keys()}
        if match := nearest(name, leaves):
            return f"unknown key. Did you mean {leaves[match]}? Valid here: {', '.join(siblings)}"
    return f"unknown key. {suggest(name, siblings)}"


def parse_setting(setting: str) -> dict[str, Any]:
    """`a.b=1` as {"a": {"b": 1}}. A value that is not TOML is taken as text."""
    dotted, separator, text = setting.partition("=")
    parts = [part.strip() for part in dotted.split(".")]
    if not separator or not all(parts) or not text.strip():
        raise InputError(f"--set {setting}: expected KEY=VALUE, such as tolerance.rmse=1e-3.")
    try:
        value = loads(f"value = {text}")["value"]
    except (ValueError, RecursionError) as error:
        if text.lstrip()[0] in "[{" and isinstance(error, RecursionError):
            raise too_deep(f"--set {dotted[:80]}") from None
        if text.lstrip()[0] in "[{\"'":
            raise InputError(f"--set {setting}: the value is not valid TOML.") from None
        value = text.strip()
    if isinstance(value, dict):
        value = _Replacement(value)
    for part in reversed(parts):
        value = {part: value}
    return dict(value)


class _Replacement(dict[str, Any]):
    """A table given as a value: it replaces the old one, where a dotted key adds to it."""


def overlay(base: dict[str, Any], tidied: Mapping[str, Any], written: Mapping[str, Any]) -> Any:
    """`base` with one setting applied; `written` is the setting before its keys were tidied."""
    result = dict(base)
    for (name, value), original in zip(tidied.items(), written.values(), strict=False):
        adds = isinstance(original, dict) and not isinstance(original, _Replacement)
        if adds and isinstance(base.get(name), dict):
            result[name] = overlay(base[name], value, original)
        else:
            result[name] = value
    return result
