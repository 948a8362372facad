"""The lines of a table of text: their cells, and which lines are comments."""

import csv
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from mlqmc_cli.core.text_files import FINITE, NOT_FINITE

COMMENT_MARKS = "#%!"
# A spreadsheet's errors in any language: #N/A, #DIV/0! and #NOM?, or capitals alone as in #NV.
_ERROR_WITH_SIGNS = re.compile(r"#[\u00a1\u00bf]?\w[\w./]*[!?]|#\w{1,2}/\w{1,2}")
_ERROR_IN_WORDS = re.compile(r"#[^\W\d][\w./]+")
# As a spreadsheet shows a number that does not fit its column. A longer one is a rule.
_TOO_WIDE = re.compile(r"#{3,16}")
_WORD = re.compile(r'"[^"]*"|[^\s"]\S*(?: (?:\[[^\[\]]*\]|\([^()]*\))(?!\S))?')
_NEEDS_CARE = re.compile(r"""["'|\[(]""")
_RULE = re.compile(r"[\s\-=_+|:;,\"]*")
WITH_COMMA = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}([. ]\d{3})+),\d+([eEdD][+-]?\d+)?")
COMMA_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
INTEGER = re.compile(r"[+-]?\d+")
BEGINS_AS_NUMBER = re.compile(r"[+-]?\.?\d")
_ANY_NUMBER = re.compile(
    "|".join([FINITE, NOT_FINITE, WITH_COMMA.pattern, COMMA_THOUSANDS.pattern, r"\*{3,}"]), re.I
)


class TableError(ValueError):
    """Says the line and the cause; the caller adds the file."""


class Ambiguous(TableError):
    """Only the user can say how it is to be read."""


class RowOrComment(Ambiguous):
    """A line that begins with a comment's mark has the form of a row."""


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_rule(line: str) -> bool:
    """An empty line counts as one."""
    return _RULE.fullmatch(line) is not None


def lines_of(text: str) -> list[Row]:
    """Each as one cell, without those that are empty or only a rule."""
    numbered = enumerate(text.split("\n"), start=1)
    return [Row(number, [line]) for number, line in numbered if not is_rule(line)]


def split(line: str, separator: str) -> list[str]:
    if not _NEEDS_CARE.search(line):
        return (
            line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
        )
    if separator == " ":
        cells = [word.strip('"') for word in _WORD.findall(line)]
    else:
        line = line.strip().strip("|") if separator == "|" else line
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [_unwrapped(cell.strip()) for cell in cells]


def _unwrapped(cell: str) -> str:
    """Spreadsheets mark text with a leading apostrophe, or as ="text"."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def trimmed(cells: list[str]) -> list[str]:
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return cells[:count]


def is_number(cell: str) -> bool:
    """In any notation, Fortran's stars for an overflow included."""
    return _ANY_NUMBER.fullmatch(cell) is not None


def fits(cells: list[str], width: int) -> bool:
    """Empty cells at the end of a row may count or not."""
    return len(trimmed(cells)) <= width <= len(cells)


def is_spreadsheet_error(cell: str) -> bool:
    is_capitals = _ERROR_IN_WORDS.fullmatch(cell) and cell == cell.upper()
    return bool(is_capitals or _ERROR_WITH_SIGNS.fullmatch(cell))


def is_marked(line: str) -> bool:
    """Whether it begins as a comment does."""
    return line.lstrip()[0] in COMMENT_MARKS


def without_mark(line: str) -> str:
    return line.lstrip().lstrip(f"{COMMENT_MARKS} ") if is_marked(line) else line


def resembles_row(cells: list[str], width: int) -> bool:
    """For the cells of a marked line: as wide as the table, and with a value in it."""
    if _ERROR_WITH_SIGNS.fullmatch(cells[0]) and not any(map(str.isalpha, cells[1:])):
        return True
    if not fits(cells, width):
        return False
    if is_spreadsheet_error(cells[0]) and not any(cells[1:]):
        return True
    if all(map(_TOO_WIDE.fullmatch, trimmed(cells))):
        return True
    return any(
        is_number(cell) or is_spreadsheet_error(cell) for cell in cells[1:] or [cells[0][1:]]
    )


class Records:
    """The rows in some lines. A quoted cell may take several lines. A comment has no cells."""

    def __init__(
        self, lines: list[Row], separator: str, width: int, every_row_counts: bool = False
    ) -> None:
        self._lines, self._separator, self._width = lines, separator, width
        self._every_row_counts = every_row_counts

    def __iter__(self) -> Iterator[Row]:
        separator = self._separator
        pending: Row | None = None
        for number, (line,) in self._lines:
            if pending:
                number, line, pending = pending.line, f"{pending.cells[0]} {line}", None
            elif is_marked(line) and self._is_comment(Row(number, split(line, separator))):
                yield Row(number, [])
                continue
            opens_quote = line.count('"') % 2 and re.search(f'(^|{re.escape(separator)})"', line)
            if separator != " " and opens_quote:
                pending = Row(number, [line])
            else:
                yield Row(number, split(line, separator))
        if pending:
            raise TableError(f"line {pending.line}: a quotation mark is never closed")

    @functools.cached_property
    def _unmarked_labels(self) -> list[str]:
        rows = (split(line, self._separator) for _, (line,) in self._lines if not is_marked(line))
        return [
            cells[0] for cells in rows if fits(cells, self._width) and any(map(is_number, cells))
        ]

    @functools.cached_property
    def _is_numbered(self) -> bool:
        return any(map(BEGINS_AS_NUMBER.match, self._unmarked_labels))

    def _is_comment(self, row: Row) -> bool:
        """A label or an error may begin with the mark too. Raises if that is unclear."""
        first, by_spaces = row.cells[0], self._separator == " "
        if not resembles_row(row.cells, self._width):
            return True
        if is_spreadsheet_error(first) or (_TOO_WIDE.fullmatch(first) and not by_spaces):
            return False
        label = first.lstrip(COMMENT_MARKS)
        is_apart, has_number = not label[:1].strip(), bool(BEGINS_AS_NUMBER.match(label.strip()))
        if self._is_numbered:  # a row that was commented out, or a remark such as "#restart 100"
            is_comment = is_apart or (by_spaces and not has_number)
        else:
            is_comment = not label or (bool(re.match(r"# (?!of )", first)) and not has_number)
        if is_comment:
            return True
        # With its mark taken away, it is not like the other rows, so it was not commented out.
        is_label = not (is_apart or self._is_numbered) and (has_number or not self._unmarked_labels)
        if not (is_label or self._every_row_counts):
            raise RowOrComment(
                f"line {row.line} may be a comment, or a row that begins with {first[:60]!r}. "
                'Begin a comment with "# ", and put such a label in quotes'
            )
        return False
