"""`{level}`, `{x[3]}` and the like in a program's arguments and input template."""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from mlqmc_cli.errors import SampleError

# Any other braces are left alone, as JSON, C and many input formats need.
_PLACEHOLDER = re.compile(r"(?<!\$)\{([A-Za-z_]\w*)(?:\[(\d+)\])?(?::([^{}\s]+))?\}")


def names_in(text: str) -> set[str]:
    return {match[1] for match in _PLACEHOLDER.finditer(text)}


def misspellings(text: str, known: Collection[str]) -> Iterator[str]:
    for name in sorted(names_in(text) - set(known)):
        if re.fullmatch(r"x_?\d+", name):
            yield f"{{{name}}} is not a placeholder. Write {{x[{name.lstrip('x_')}]}}"
        elif near := difflib.get_close_matches(name.lower(), known, 1, 0.75):
            yield f"{{{name}}} is not a placeholder. Did you mean {{{near[0]}}}?"


def _text(value: Any, style: str | None) -> str:
    if isinstance(value, list):
        return " ".join(_text(item, style) for item in value)
    if isinstance(value, bool):
        return str(value).lower()
    return format(value, style or "")  # for a float, the shortest text that reads back exactly


def fill(text: str, values: Mapping[str, Any]) -> str:
    def replacement(match: re.Match[str]) -> str:
        name, index, style = match.groups()
        if name not in values:
            return match[0]
        try:
            return _text(values[name] if index is None else values[name][int(index)], style)
        except (IndexError, KeyError, TypeError, ValueError) as error:
            raise SampleError("exception", f"{match[0]} cannot be filled in: {error}.") from None

    return _PLACEHOLDER.sub(replacement, text)


def fill_arguments(arguments: list[str], values: Mapping[str, Any]) -> list[str]:
    """An argument that is nothing but a list's placeholder becomes one argument an entry."""
    filled = []
    for argument in arguments:
        whole = _PLACEHOLDER.fullmatch(argument)
        if whole and whole[2] is None and isinstance(entries := values.get(whole[1]), list):
            filled += [fill(argument, {whole[1]: entry}) for entry in entries]
        else:
            filled.append(fill(argument, values))
    return filled
