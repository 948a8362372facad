"""Tables of text, as spreadsheets and solvers save them: read rightly, or refused with the line."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from mlqmc_cli.core import limits
from mlqmc_cli.core.table_lines import (
    BEGINS_AS_NUMBER,
    COMMA_THOUSANDS,
    COMMENT_MARKS,
    INTEGER,
    WITH_COMMA,
    Ambiguous,
    Records,
    fits,
    is_marked,
    is_number,
    lines_of,
    resembles_row,
    split,
    trimmed,
    without_mark,
)
from mlqmc_cli.core.table_lines import Row as Row
from mlqmc_cli.core.table_lines import TableError as TableError
from mlqmc_cli.core.text_files import decode, parse_number, without_typography
from mlqmc_cli.core.wording import byte_size, suggest

# In the order of trying: a comma may also be a decimal mark, and a space part of a name.
SEPARATORS = (";", "\t", "|", ",", " ")
_UNIT = re.compile(r"\s*(\[[^\[\]]*\]|\([^()]*\))$")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|median|mittelwert):?", re.I)
_STATISTIC = re.compile(r"(sub-?)?totals?\b.*|(min|max)(imum)?:?|avg:?|std:?|rms:?", re.I)
_POINT_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")
_SPACE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d*)?")
_USUAL_UNIT = re.compile(r"[nu\u00b5mckMG]?(m|s|g|N|Pa|K|W|J|V|A|Hz)|rad|deg|bar|psi|min")

Column = str | int  # a name, or a position from 0; from the end if negative


class AmbiguousNumber(Ambiguous):
    """Only the user can say which decimal mark is meant."""


@dataclass
class Table:
    names: list[str]  # empty if there is no header
    rows: list[Row]
    decimal_mark: str | None = None
    separator: str = ","
    units_row: Sequence[str] = ()  # a line of units below the header

    @property
    def may_begin_with_header(self) -> bool:
        """pandas calls columns without names 0, 1 and so on."""
        first = self.rows[0].cells
        if self.names or first != [str(position) for position in range(len(first))]:
            return False
        if len(first) == 1:
            return len(self.rows) > 1 and all("." in row.cells[0] for row in self.rows[1:])
        return self.separator != " " and len(self.rows) > 1

    def wrong_width(self, row: Row, width: int, hint: str = "") -> TableError:
        count = len(trimmed(row.cells))
        hint = ". Are there decimal commas?" if self.separator == "," and count > width else hint
        return TableError(f"line {row.line} has {count} cells, not {width}{hint}")

    def require_rows(self) -> None:
        if not self.rows:
            raise TableError("the table has no rows")
        as_one = (WITH_COMMA.fullmatch(",".join(row.cells)) for row in self.rows)
        if self.separator == "," and not (self.names or self.decimal_mark) and all(as_one):
            raise AmbiguousNumber(
                f"line {self.rows[0].line} may be one number with a decimal comma, or two numbers"
            )

    def position(self, column: Column) -> int:
        if isinstance(column, int):
            width = len(self.names or self.rows[0].cells)
            if not -width <= column < width:
                raise TableError(f"there is no column {column}: they count from 0 to {width - 1}")
            return column % width
        found = positions_of(column, self.names)
        if len(found) != 1:
            problem = f"{len(found)} columns are" if found else "no column is"
            advice = "Rename one" if found else suggest(column, self.names).rstrip(".")
            raise TableError(f"{problem} called '{column}'. {advice}")
        return found[0]

    def unit(self, column: Column) -> str | None:
        """In brackets, after the column's name or below it."""
        position = self.position(column)
        name = self.names[position] if self.names else ""
        if energyplus := re.search(r" \[([^\[\]]*)\]\(\w[\w ]*\)$", name):  # Heat [J](Monthly)
            return energyplus[1] or None
        is_part_of_name = name == column and re.search(r"\S\([^()]*\)$", name)  # as in v(out)
        unit = "" if is_part_of_name else name.removeprefix(without_unit(name))
        below = self.units_row[position] if position < len(self.units_row) else ""
        if _USUAL_UNIT.fullmatch(below):
            return below
        return (below if _UNIT.fullmatch(below) else unit).strip()[1:-1].strip() or None

    def require_unit(self, column: Column, unit: str | None, whose: str = "the study") -> None:
        if unit and (own := self.unit(column)) and _spelling(own) != _spelling(unit):
            name = without_unit(self.names[self.position(column)]) if self.names else column
            raise Ambiguous(
                f"column '{name}' is in {own}, but {whose} has it in {unit}, and nothing is "
                "converted. Use one unit, spelled the same way in both"
            )

    def numbers(self, column: Column) -> list[float]:
        position = self.position(column)
        return [self.number(row, position) for row in self.rows]

    def number(self, row: Row, position: int) -> float:
        cell = word = row.cells[position]
        if self.mark != "," and (value := parse_number(cell)) is not None:
            return value
        if _SPACE_THOUSANDS.fullmatch(word):
            word = word.replace(" ", "")
        is_grouped = COMMA_THOUSANDS.fullmatch(word)
        if is_grouped or WITH_COMMA.fullmatch(word):
            if self.mark is None:
                raise AmbiguousNumber(
                    f"line {row.line}: {cell!r} may have a decimal comma or grouped thousands. "
                    "Say which decimal mark it has, or save the numbers without grouping"
                )
            if self.mark == ",":
                word = (
                    word.replace(".", "").replace(",", ".") if WITH_COMMA.fullmatch(word) else word
                )
            elif is_grouped:
                word = word.replace(",", "")
        elif self.mark == "," and "." in word and parse_number(word.replace(".", "")) is not None:
            if not _POINT_THOUSANDS.fullmatch(word) or word.count(".") == 1:
                raise AmbiguousNumber(
                    f"line {row.line}: {cell!r} has a point, in a table with decimal commas. Use "
                    "one decimal mark throughout, and do not group thousands"
                )
            word = word.replace(".", "")
        if (value := parse_number(word)) is None:
            name = f"'{self.names[position]}'" if self.names else position
            holds = f"holds {cell[:60]!r}, not a number" if cell else "is empty"
            raise TableError(f"line {row.line}: column {name} {holds}")
        return value

    @functools.cached_property
    def mark(self) -> str | None:
        """As given, or as some number in the table shows beyond doubt."""
        if self.decimal_mark:
            return self.decimal_mark
        cells = {cell for row in self.rows for cell in row.cells if "," in cell}
        if any(WITH_COMMA.fullmatch(c) and not COMMA_THOUSANDS.fullmatch(c) for c in cells):
            return ","
        grouped = filter(COMMA_THOUSANDS.fullmatch, cells)
        return "." if any("." in cell or cell.count(",") > 1 for cell in grouped) else None


def positions_of(name: str, names: Sequence[str]) -> list[int]:
    """Exact matches, or else those without regard to a unit in brackets, or to letter case."""
    for spelling in (str, without_unit, _folded, lambda each: _folded(without_unit(each))):
        wanted = _folded(name) if spelling not in (str, without_unit) else name
        if found := [i for i, each in enumerate(names) if spelling(each) == wanted]:
            return found
    return []


def without_unit(name: str) -> str:
    unit = _UNIT.search(name)
    is_index = unit and re.fullmatch(r"[\[(][\d, ]+[\])]", unit[0])
    return name[: unit.start()] if unit and not is_index else name


def _spelling(unit: str) -> str:
    """Letter case matters only between milli and mega."""
    unit = re.sub(r"[\s^*\u00b7\u00b0]", "", unicodedata.normalize("NFKC", unit))
    return (unit[:1] if unit[:1] == "M" and len(unit) > 1 else "") + unit.casefold()


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def read_lines(path: Path) -> list[Row]:
    try:
        with path.open("rb") as file:
            content = file.read(limits.TABLE_BYTES + 1)
    except OSError as error:
        raise TableError(f"cannot be read: {error.strerror}") from None
    if len(content) > limits.TABLE_BYTES:
        raise TableError(f"is above the limit of {byte_size(limits.TABLE_BYTES)}. Split it")
    return lines_of(text_of(content))


def read_table(path: Path, wanted: Sequence[Column], decimal_mark: str | None = None) -> Table:
    """A table that a person keeps, in which every line below the header counts."""
    return table_in(read_lines(path), wanted, decimal_mark)


def text_of(content: bytes) -> str:
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise TableError("is a workbook. Save its sheet as CSV")
    try:
        text = decode(content)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise TableError("is not text in a known encoding. Save it as CSV in UTF-8")
    return without_typography(text)


def table_in(lines: list[Row], wanted: Sequence[Column], decimal_mark: str | None) -> Table:
    first, separator, names = locate(lines, wanted, decimal_mark)
    table = Table(names, [], decimal_mark, separator)
    width = len(names or trimmed(split(lines[first].cells[0], separator)))
    for row in Records(lines[first:], separator, width):
        cells = trimmed(row.cells)
        if not cells or cells == table.names:
            continue
        if not table.rows and all(_is_unit(cell) for cell in cells if cell):
            table.units_row = cells
            continue
        if len(cells) > width:
            raise table.wrong_width(row, width)
        if len(cells) < width and table.separator == " ":
            advice = ". Spaces cannot show an empty cell or a name of two words: use commas or tabs"
            raise table.wrong_width(row, width, advice)
        if label := next(filter(_SUMMARY.fullmatch, cells[:2]), None):
            raise TableError(f"line {row.line}: the row '{label}' is no sample. Remove it")
        table.rows.append(Row(row.line, cells + [""] * (width - len(cells))))
    table.require_rows()
    if table.may_begin_with_header:
        raise TableError(f"line {table.rows[0].line} may be a header. Give the columns names")
    return table


def _is_unit(cell: str) -> bool:
    """[1] is a unit, but (2.75) is a negative number as an accountant writes it."""
    return bool(_UNIT.fullmatch(cell)) and (cell[1:-1] == "1" or not is_number(cell[1:-1]))


def is_summary(cells: list[str]) -> bool:
    """Whether a program's row is labelled as a total, or as another statistic of those above."""
    label = next(filter(None, cells), "")
    return bool(_SUMMARY.fullmatch(label) or _STATISTIC.fullmatch(label))


class Start(NamedTuple):
    """Where a table begins among some lines."""

    first: int  # the position of the line below its header, or of its first row
    separator: str
    names: list[str]


def locate(lines: list[Row], wanted: Sequence[Column], decimal_mark: str | None) -> Start:
    """The table whose header has the `wanted` names, or else the first block of numbers."""
    if names := [column for column in wanted if isinstance(column, str)]:
        return _find_header(lines, names)
    if not (start := first_numbers(lines, decimal_mark)):
        raise TableError("no line holds numbers alone. If the rows hold text too, name the column")
    refuse_row_above(lines, start)
    return start


def refuse_row_above(lines: list[Row], start: Start) -> None:
    """What seems the first row may be the second, if the first has a gap or a label."""
    if start.first == 0:
        return
    (number, (line,)), (_, (next_line,)) = lines[start.first - 1 : start.first + 1]
    above, first = split(line, start.separator), split(next_line, start.separator)
    if is_marked(line):
        is_label = above[0].lstrip(COMMENT_MARKS)[:1].strip() and not above[0][1:].islower()
        is_like_a_row = bool(is_label) and resembles_row(above, len(trimmed(first)))
    elif number + 1 != lines[start.first].line:
        return
    elif start.separator == " ":  # a title has words and numbers too, but not mostly numbers
        numbered = [BEGINS_AS_NUMBER.match(cell) is not None for cell in above]
        is_like_a_row = numbered[0] and 2 * sum(numbered) > len(above)
    else:
        is_like_a_row = len(above) == len(first) and any(map(is_number, above))
        # pandas leaves the first heading empty, and the others may be positions or years.
        if not above[0] and all(map(INTEGER.fullmatch, above[1:])):
            is_like_a_row &= above[1] != "0" and all(map(INTEGER.fullmatch, first))
    if is_like_a_row:
        raise Ambiguous(
            f"line {number} may be a header, or a row that holds more than numbers. Name "
            "the column as a header does; in a program's output, `after` passes over the line"
        )


def header_at(lines: list[Row], position: int, names: list[str]) -> Start | None:
    """If this line has all the names."""
    line = without_mark(lines[position].cells[0])
    if not all(_folded(name) in _folded(line.replace('""', '"')) for name in names):
        return None
    # A table of one column shows no separator, and a comma in it is a decimal mark.
    for separator in [*(each for each in SEPARATORS if each in line), ";"]:
        header = trimmed(split(line, separator))
        if all(positions_of(name, header) for name in names):
            return Start(
                position + 1, ";" if separator == " " and len(header) == 1 else separator, header
            )
    return None


def has_rows(lines: list[Row], start: Start) -> bool:
    """A title may mention a column too, so a header counts only if rows of its width follow."""
    first, separator, header = start
    below = [split(row.cells[0], separator) for row in lines[first : first + 3]]
    fitting = [fits(cells, len(header)) for cells in below]
    has_numbers = [any(map(is_number, cells)) for cells in below]
    is_title = below and not has_numbers[0] and not fitting[0]
    return not is_title and any(map(bool.__and__, fitting, has_numbers))


def _find_header(lines: list[Row], names: list[str]) -> Start:
    candidates, seen = [], []
    for position in range(len(lines)):
        if start := header_at(lines, position, names):
            if has_rows(lines, start):
                return start
            candidates.append(start)
    if candidates:
        return max(candidates, key=lambda each: each.separator != " ")
    for _, (line,) in lines[:20]:
        seen += [cell for each in SEPARATORS for cell in split(line.lstrip(COMMENT_MARKS), each)]
    seen = [word for word in dict.fromkeys(seen) if word and not is_number(word)]
    missing = next((name for name in names if not positions_of(name, seen)), None)
    if missing is None:
        raise TableError(f"no line has all the columns {', '.join(names)}")
    hint = suggest(missing, seen)
    raise TableError(f"no column is called '{missing}'" + f". {hint}" * hint.startswith("Did"))


def first_numbers(lines: list[Row], decimal_mark: str | None) -> Start | None:
    """The first line that holds numbers alone, or numbers and empty cells."""
    for position, (_, (line,)) in enumerate(lines):
        for separator in SEPARATORS:
            if separator != " " and (separator not in line or separator == decimal_mark):
                continue
            cells = trimmed(split(line, separator))
            # Between tabs, an empty cell may be padding.
            filled = cells if separator == "\t" else [*cells[:1], *filter(None, cells)]
            if cells and all(map(is_number, filled)):
                # Some programs pad with spaces and tabs alike.
                return Start(position, " " if separator == "\t" and all(cells) else separator, [])
    return None
