"""Tables of text, as spreadsheets and solvers save them: read rightly, or refused with the line."""

import csv
import functools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from mlqmc_cli.core import limits
from mlqmc_cli.core.text_files import FINITE, NOT_FINITE, decode, parse_number, without_typography
from mlqmc_cli.core.wording import byte_size, suggest

# In the order of trying: a comma may also be a decimal mark, and a space part of a name.
_SEPARATORS = (";", "\t", "|", ",", " ")
_COMMENT_MARKS = "#%!"
_UNIT = re.compile(r"\s*(\[[^\[\]]*\]|\([^()]*\))$")
_WORD = re.compile(r'"[^"]*"|[^\s"]\S*(?: (?:\[[^\[\]]*\]|\([^()]*\))(?!\S))?')
_NEEDS_CARE = re.compile(r"""["'|\[(]""")
_RULE = re.compile(r"[\s\-=_+|:;,\"]*")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|median|mittelwert):?", re.I)
_STATISTIC = re.compile(r"(sub-?)?totals?\b.*|(min|max)(imum)?:?|avg:?|std:?|rms:?", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?|NULL!)")
_WITH_COMMA = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}([. ]\d{3})+),\d+([eEdD][+-]?\d+)?")
_COMMA_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_POINT_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")
_SPACE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d*)?")
BEGINS_AS_NUMBER = re.compile(r"[+-]?\.?\d")
_USUAL_UNIT = re.compile(r"[nu\u00b5mckMG]?(m|s|g|N|Pa|K|W|J|V|A|Hz)|rad|deg|bar|psi|min")
_ANY_NUMBER = re.compile(
    "|".join([FINITE, NOT_FINITE, _WITH_COMMA.pattern, _COMMA_THOUSANDS.pattern, r"\*{3,}"]), re.I
)

Column = str | int  # a name, or a position from 0; from the end if negative


class TableError(ValueError):
    """Says the line and the cause; the caller adds the file."""


class Ambiguous(TableError):
    """Only the user can say how it is to be read."""


class AmbiguousNumber(Ambiguous):
    """Only the user can say which decimal mark is meant."""


class Row(NamedTuple):
    line: int
    cells: list[str]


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
        as_one = (_WITH_COMMA.fullmatch(",".join(row.cells)) for row in self.rows)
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
        if self._mark != "," and (value := parse_number(cell)) is not None:
            return value
        if _SPACE_THOUSANDS.fullmatch(word):
            word = word.replace(" ", "")
        is_grouped = _COMMA_THOUSANDS.fullmatch(word)
        if is_grouped or _WITH_COMMA.fullmatch(word):
            if self._mark is None:
                raise AmbiguousNumber(
                    f"line {row.line}: {cell!r} may have a decimal comma or grouped thousands. "
                    "Say which decimal mark it has, or save the numbers without grouping"
                )
            if self._mark == ",":
                word = (
                    word.replace(".", "").replace(",", ".") if _WITH_COMMA.fullmatch(word) else word
                )
            elif is_grouped:
                word = word.replace(",", "")
        elif self._mark == "," and "." in word and parse_number(word.replace(".", "")) is not None:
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
    def _mark(self) -> str | None:
        """As given, or as some number in the table shows beyond doubt."""
        if self.decimal_mark:
            return self.decimal_mark
        cells = {cell for row in self.rows for cell in row.cells if "," in cell}
        if any(_WITH_COMMA.fullmatch(c) and not _COMMA_THOUSANDS.fullmatch(c) for c in cells):
            return ","
        grouped = filter(_COMMA_THOUSANDS.fullmatch, cells)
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


def read_table(path: Path, wanted: Sequence[Column], decimal_mark: str | None = None) -> Table:
    """A table that a person keeps, in which every line below the header counts."""
    try:
        with path.open("rb") as file:
            content = file.read(limits.TABLE_BYTES + 1)
    except OSError as error:
        raise TableError(f"cannot be read: {error.strerror}") from None
    if len(content) > limits.TABLE_BYTES:
        raise TableError(f"is above the limit of {byte_size(limits.TABLE_BYTES)}. Split it")
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise TableError("is a workbook. Save its sheet as CSV")
    try:
        text = decode(content)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise TableError("is not text in a known encoding. Save it as CSV in UTF-8")
    table, below = locate(lines_of(without_typography(text)), wanted, decimal_mark)
    width = len(table.names)
    for row in records(below, table.separator):
        cells = trimmed(row.cells)
        width = width or len(cells)
        if not cells or cells == table.names:
            continue
        if not table.rows and all(_UNIT.fullmatch(cell) for cell in cells if cell):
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


def lines_of(text: str) -> list[Row]:
    """Each as one cell, without those that are empty or only a rule."""
    numbered = enumerate(text.split("\n"), start=1)
    return [Row(number, [line]) for number, line in numbered if not _RULE.fullmatch(line)]


def locate(
    lines: list[Row], wanted: Sequence[Column], decimal_mark: str | None
) -> tuple[Table, list[Row]]:
    """A table without its rows yet, and the lines from its first row on.

    It is the one whose header has the `wanted` names, or else the first block of numbers.
    """
    if names := [column for column in wanted if isinstance(column, str)]:
        first, separator, header = _find_header(lines, names)
    else:
        first, separator, header = *_find_numbers(lines, decimal_mark), []
        _refuse_row_above(lines[max(first - 1, 0) : first + 1], separator)
    return Table(header, [], decimal_mark, separator), lines[first:]


def _refuse_row_above(lines: list[Row], separator: str) -> None:
    """The first line of numbers alone may be the second row, if the first has a gap or a label."""
    if lines[0].line + 1 != lines[-1].line or comment_in(lines[0].cells[0]):
        return
    above, first = (split(row.cells[0], separator) for row in lines)
    if separator == " ":  # a title has words and numbers too, but not mostly numbers
        numbered = [BEGINS_AS_NUMBER.match(cell) is not None for cell in above]
        is_like_a_row = numbered[0] and 2 * sum(numbered) > len(above)
    else:
        is_like_a_row = len(above) == len(first) and above[0] != "" and any(map(is_number, above))
    if is_like_a_row:
        raise Ambiguous(
            f"line {lines[0].line} may be a header, or a row that holds more than numbers. Name "
            "the column as a header does; in a program's output, `after` passes over the line"
        )


def is_summary(cells: list[str]) -> bool:
    """Whether a program's row is labelled as a total, or as another statistic of those above."""
    label = next(filter(None, cells), "")
    return bool(_SUMMARY.fullmatch(label) or _STATISTIC.fullmatch(label))


def comment_in(line: str) -> str | None:
    is_comment = line.lstrip()[0] in _COMMENT_MARKS and not _SPREADSHEET_ERROR.match(line)
    return line.lstrip().lstrip(f"{_COMMENT_MARKS} ") if is_comment else None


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


def _find_header(lines: list[Row], names: list[str]) -> tuple[int, str, list[str]]:
    """A title may mention a column too, so a header counts only if rows of its width follow."""
    candidates, seen = [], []
    for position, (_, (line,)) in enumerate(lines):
        line = comment_in(line) or line
        if not all(_folded(name) in _folded(line.replace('""', '"')) for name in names):
            continue
        # A table of one column shows no separator, and a comma in it is a decimal mark.
        for separator in [*(each for each in _SEPARATORS if each in line), ";"]:
            header = trimmed(split(line, separator))
            if all(positions_of(name, header) for name in names):
                if separator == " " and len(header) == 1:
                    separator = ";"
                candidates.append((position + 1, separator, header))
                below = [
                    split(row.cells[0], separator) for row in lines[position + 1 : position + 4]
                ]
                fits = [len(trimmed(cells)) <= len(header) <= len(cells) for cells in below]
                has_numbers = [any(map(is_number, cells)) for cells in below]
                is_title = below and not has_numbers[0] and not fits[0]
                if not is_title and any(map(bool.__and__, fits, has_numbers)):
                    return candidates[-1]
                break
    if candidates:
        return max(candidates, key=lambda each: each[1] != " ")
    for _, (line,) in lines[:20]:
        seen += [cell for each in _SEPARATORS for cell in split(line.lstrip(_COMMENT_MARKS), each)]
    seen = [word for word in dict.fromkeys(seen) if word and not is_number(word)]
    missing = next((name for name in names if not positions_of(name, seen)), None)
    if missing is None:
        raise TableError(f"no line has all the columns {', '.join(names)}")
    hint = suggest(missing, seen)
    raise TableError(f"no column is called '{missing}'" + f". {hint}" * hint.startswith("Did"))


def _find_numbers(lines: list[Row], decimal_mark: str | None) -> tuple[int, str]:
    for position, (_, (line,)) in enumerate(lines):
        for separator in _SEPARATORS:
            if separator != " " and (separator not in line or separator == decimal_mark):
                continue
            if (cells := trimmed(split(line, separator))) and all(map(is_number, cells)):
                # Some programs pad with spaces and tabs alike.
                return position, " " if separator == "\t" and all(cells) else separator
    raise TableError("no line holds numbers alone. If the rows hold text too, name the column")


def records(lines: list[Row], separator: str) -> Iterator[Row]:
    """A quoted cell may go on over several lines. A comment has no cells."""
    pending: Row | None = None
    for number, (line,) in lines:
        if pending:
            number, line, pending = pending.line, f"{pending.cells[0]} {line}", None
        elif comment_in(line) is not None:
            yield Row(number, [])
            continue
        opens_quote = line.count('"') % 2 and re.search(f'(^|{re.escape(separator)})"', line)
        if separator != " " and opens_quote:
            pending = Row(number, [line])
        else:
            yield Row(number, split(line, separator))
    if pending:
        raise TableError(f"line {pending.line}: a quotation mark is never closed")
