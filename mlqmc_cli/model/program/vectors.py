"""Vectors in brackets, as in OpenFOAM's `0.1 ((1 2 3) (4 5 6))`. Each component is a column."""

import re
from collections.abc import Sequence

from mlqmc_cli.core.table_lines import is_number, split

_INNER = r"[(\[][^()\[\]]*+[)\]]"
_MIDDLE = rf"[(\[](?:[^()\[\]]++|{_INNER})*+[)\]]"
_BRACKETS = re.compile(rf"(?<!\w)[(\[](?:[^()\[\]]++|{_MIDDLE})*+[)\]]")
_COMPONENT = re.compile(r"[^\s,()\[\]]+")
_HEADING = re.compile(r"(?:[^\s(]++|\([^()]*+\))+")
_PLACE = "\0"  # stands for a vector while its line is split


def groups(line: str, separator: str) -> list[list[str]]:
    """The line's cells, each as the list of its components."""
    vectors = []

    def taken_out(match: re.Match[str]) -> str:
        components = _COMPONENT.findall(match[0])
        # (1,250) is one number, as an accountant writes it.
        if len(components) < 2 or is_number(match[0][1:-1]) or not all(map(is_number, components)):
            return match[0]
        vectors.append(match[0])
        return _PLACE

    found = []
    for cell in split(_BRACKETS.sub(taken_out, line.replace(_PLACE, "?")), separator):
        own = [vectors.pop(0) for _ in range(cell.count(_PLACE))]
        if own and not cell.strip(f"{_PLACE} "):
            found.append(_COMPONENT.findall("".join(own)))
        else:
            found.append([" ".join([cell.replace(_PLACE, ""), *own])])
    return found


def has_vector(line: str, separator: str) -> bool:
    return bool(_BRACKETS.search(line)) and any(len(each) > 1 for each in groups(line, separator))


def flat_cells(line: str, separator: str) -> list[str]:
    return [cell for group in groups(line, separator) for cell in group]


def headings_in(line: str) -> list[str]:
    """Words, of which a bracket may hold several: `Time forces(pressure viscous)`."""
    return _HEADING.findall(line)


def component_names(headings: Sequence[str], sizes: Sequence[int]) -> list[str]:
    """`(fx fy fz)` names its components, and those of `U` are `U[0]`, `U[1]` and so on."""
    names = []
    for heading, size in zip(headings, sizes, strict=True):
        listed = heading[1:-1].split() if heading.startswith("(") else []
        if size == 1:
            names.append(heading)
        elif len(listed) == size:
            names += listed
        else:
            name = heading.partition("(")[0] if " " in heading.partition("(")[2] else heading
            names += [f"{name}[{index}]" for index in range(size)]
    return names
