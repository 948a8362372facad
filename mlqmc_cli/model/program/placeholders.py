"""`{level}`, `{x[3]}` and the like in a program's arguments and input templates."""

import difflib
import functools
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from mlqmc_cli.errors import SampleError
from mlqmc_cli.model.program.formats import Place, formatted

# Any other braces are left alone, as JSON, C and many input formats need. Spaces are allowed
# only where they cannot be such a format's own: around an indexed name, and as a number's sign.
_PLACEHOLDER = re.compile(
    r"""(?<!\$)(?P<escape>\\)?\{
    (?:\ +(?=\w+\[))?(?P<name>[^\W\d]\w*)(?:\[\ *(?P<index>\d+)\ *\]\ *)?
    (?::(?P<style>[^{}\s]+|[<>=^]?\ \d*(?:\.\d+)?[deEfFgG]|\ \d*\.\d+))?
    (?(index)\ *)\}""",
    re.VERBOSE,
)
_MEANT_AS_INPUT = re.compile(r"(?<![$\\])\{\s*[xX]\s*(?:\[\s*-?\d+\s*\]|\(\d+\))[^{}\n;]*\}")
_SPACED_NAME = re.compile(r"(?<![$\\])\{(?: +(\w+) *|(\w+) +)(?::[^{}\s]+ *)?\}")
_CALCULATION = re.compile(r"(?<![$\\])\{(\w+) *[-+*/^][^{}\n]*\}")
KEEPING_BRACES = "To keep braces that are the file's own, put a backslash before them"


class Placeholder(NamedTuple):
    text: str
    name: str
    position: int | None
    style: str | None


def placeholders_in(text: str) -> list[Placeholder]:
    return [
        Placeholder(m[0], m["name"], int(m["index"]) if m["index"] else None, m["style"])
        for m in _parsed(text)[0]
        if not m["escape"]
    ]


def _misspelling(name: str, known: Collection[str]) -> str | None:
    if re.fullmatch(r"x_?\d+", name):
        return f"Write {{x[{name.lstrip('x_')}]}}."
    by_lower_case = {each.lower(): each for each in known}
    near = difflib.get_close_matches(name.lower(), by_lower_case, 1, 0.75)
    return f"Did you mean {{{by_lower_case[near[0]]}}}?" if near else None


def mistakes(
    text: str, known: Collection[str], used: Collection[str], inputs: Collection[str] = ()
) -> Iterator[str]:
    """What was probably meant as a placeholder, and would reach the program as it stands."""
    for each in placeholders_in(text):
        if each.name not in known and (fix := _misspelling(each.name, known)):
            yield f"{each.text} is not a placeholder. {fix} {KEEPING_BRACES}: \\{each.text}"
    for match in _MEANT_AS_INPUT.finditer(_PLACEHOLDER.sub("", text)):
        yield (
            f"{match[0]} is not a placeholder. Write an input as {{x[0]}} or {{x[0]:.6e}}; nothing "
            f"between braces is calculated. {KEEPING_BRACES}: \\{match[0]}"
        )
    # A solver that has variables of its own, as SPICE does, may calculate with one of these names.
    for match in _CALCULATION.finditer(_PLACEHOLDER.sub("", text)):
        if match[1] in inputs and match[1] not in used:
            yield (
                f"{match[0]} is not a placeholder: nothing between braces is calculated. Write "
                f"{{{match[1]}}}, and state the input in the units that the program takes"
            )
    for match in _SPACED_NAME.finditer(text):
        if (name := match[1] or match[2]) in known and name not in {*used, "x"}:
            yield (
                f"{match[0]} is not a placeholder. Leave the spaces out. {KEEPING_BRACES}: "
                f"\\{match[0]}"
            )


def _place(match: re.Match[str]) -> Place:
    text, start = match.string, match.start()
    if _PLACEHOLDER.match(text, match.end()):
        return Place.ADJOINING
    is_delimited = text[max(start - 8, 0) : start].rstrip(" ").endswith(("=", ","))
    return Place.DELIMITED if is_delimited else Place.COLUMNS


def fill(text: str, values: Mapping[str, Any], in_deck: bool = False) -> str:
    """A deck's numbers must fit their fields; an argument's need not."""

    if "{" not in text:
        return text

    def replacement(match: re.Match[str]) -> str:
        name, index = match["name"], match["index"]
        if name not in values:
            is_escaped = match["escape"] and _misspelling(name, values)
            return match[0][1:] if is_escaped else match[0]
        if match["escape"]:
            return match[0][1:]
        try:
            value = values[name] if index is None else values[name][int(index)]
            return formatted(value, match["style"], _place(match) if in_deck else Place.ARGUMENT)
        except (IndexError, KeyError, TypeError, ValueError) as error:
            raise SampleError("exception", f"{match[0]} cannot be filled in: {error}.") from None

    def unescaped(match: re.Match[str]) -> str:
        body = match[1]
        spaced = _SPACED_NAME.fullmatch(body)
        is_mistake = _MEANT_AS_INPUT.fullmatch(body) or (
            spaced and (spaced[1] or spaced[2]) in values
        )
        return body if is_mistake and not _PLACEHOLDER.fullmatch(body) else match[0]

    if "\\{" in text:
        text = re.sub(r"\\(\{[^{}\n]*\})", unescaped, text)
    matches, between = _parsed(text)
    filled = (plain + replacement(match) for plain, match in zip(between, matches, strict=False))
    return "".join([*filled, between[-1]])


@functools.lru_cache(maxsize=64)
def _parsed(text: str) -> tuple[list[re.Match[str]], list[str]]:
    """Its placeholders and the text around them. A deck may hold a mesh, and is searched once."""
    matches = list(_PLACEHOLDER.finditer(text))
    edges = [0, *(edge for match in matches for edge in match.span()), len(text)]
    return matches, [text[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def fill_arguments(arguments: list[str], values: Mapping[str, Any]) -> list[str]:
    """An argument that is nothing but a list's placeholder becomes one argument an entry."""
    filled = []
    for argument in arguments:
        found = placeholders_in(argument)
        whole = found[0] if found and found[0].text == argument else None
        if whole and whole.position is None and isinstance(entries := values.get(whole.name), list):
            filled += [fill(argument, {whole.name: entry}) for entry in entries]
        else:
            filled.append(fill(argument, values))
    return filled


def as_wildcards(text: str) -> str:
    return _PLACEHOLDER.sub("*", text)
