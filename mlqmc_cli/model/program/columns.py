"""How the rows of a table in a program's output split into cells, and what a row looks like."""

import itertools
import re
from dataclasses import dataclass

from mlqmc_cli.core.table_lines import (
    BEGINS_AS_NUMBER,
    Row,
    fits,
    is_number,
    is_spreadsheet_error,
    split,
    without_mark,
)
from mlqmc_cli.model.program import vectors
from mlqmc_cli.model.program.alignment import Alignment

_ROWS_ALIGNED = 200  # several pages' worth, from which the places of the columns are taken
_NO_VALUE = re.compile(r"n/a|none|null|fail(ed)?|error|diverged|(err|fehler):\d+|#{3,16}", re.I)


@dataclass(frozen=True)
class Columns:
    first: int  # the position of the line below the heading
    separator: str
    names: list[str]  # empty if the columns are only counted
    width: int
    alignment: Alignment | None = None
    has_vectors: bool = False

    def cells(self, line: str, as_split: list[str] | None = None) -> list[str]:
        """With a cell for each component of a vector, and "" for a gap in aligned columns."""
        if self.has_vectors:
            return vectors.flat_cells(line, self.separator)
        cells = split(line, self.separator) if as_split is None else as_split
        if self.separator != " " or (len(cells) == self.width and is_numbered(cells)):
            return cells
        if line.count("\t") + 1 == self.width > len(cells):
            return split(line, "\t")
        placed = self.alignment and self.alignment.cells(line)
        return placed if placed and any(map(is_value, placed)) else cells


def is_value(cell: str) -> bool:
    """A number, or what a program writes when it has none."""
    is_error = cell.startswith("#") and is_spreadsheet_error(cell)
    return is_number(cell) or is_error or _NO_VALUE.fullmatch(cell) is not None


def is_numbered(cells: list[str]) -> bool:
    """Whether the first cell is a number, even a garbled one."""
    if cells[0].startswith("***"):  # Fortran's overflow, or the start of a message
        words = sum(not is_value(cell) for cell in cells)
        return words <= sum(is_number(cell) and "*" not in cell for cell in cells)
    return BEGINS_AS_NUMBER.match(cells[0]) is not None or is_number(cells[0])


def is_mostly_numbers(cells: list[str]) -> bool:
    """A title has words and numbers too, but a row begins with a number and has more of them."""
    return bool(cells) and is_numbered(cells) and 2 * sum(map(is_number, cells)) > len(cells)


def form_of(cells: list[str]) -> list[bool]:
    """For each cell, whether it holds a value or nothing, rather than text."""
    return [is_value(cell) or not cell for cell in cells]


def lacks_values(cells: list[str], whole: list[str]) -> bool:
    """Whether this is a labelled row like `whole`, but with its numbers missing or garbled."""
    if not cells or not cells[0] or is_numbered(whole) or not fits(cells, len(whole)):
        return False
    own = list(itertools.compress(cells, map(is_number, whole)))
    return not any(own) or any(re.search(r"\d\W\d", cell) for cell in own)


def words_of(line: Row) -> list[str]:
    """Whatever separates them."""
    return re.findall(r"[^\s,;|()\[\]\"]+", line.cells[0]) or [""]


def adjoins(lines: list[Row], position: int) -> bool:
    """Whether no empty line or rule is above this one."""
    return lines[position - 1].line + 1 == lines[position].line


def unmarked(line: str) -> str:
    """With spaces for a comment's mark, so that the words keep their places."""
    return without_mark(line).rjust(len(line))


def rows_from(lines: list[Row], first: int) -> list[str]:
    """Those that follow without a break, and begin as the first does or with an empty cell."""
    rows, (top, (first_row,)) = list[str](), lines[first]
    for expected, (number, (line,)) in enumerate(lines[first : first + _ROWS_ALIGNED], start=top):
        words = line.split()
        is_alike = is_numbered(words) or not is_numbered(first_row.split())
        is_row = is_alike and not any(word.endswith((":", "=")) for word in words[1:])
        if rows and not (
            number == expected and is_row and any(map(is_number, words)) and "\f" not in line
        ):
            break
        rows.append(line)
    return rows
