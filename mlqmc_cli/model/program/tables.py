"""Which lines of a program's output make up one table, among logs, pages and other tables."""

import enum
import itertools
import re
from collections.abc import Iterable, Sequence

from mlqmc_cli.core.tabular import (
    BEGINS_AS_NUMBER,
    Ambiguous,
    Column,
    Row,
    Table,
    TableError,
    comment_in,
    is_number,
    is_summary,
    lines_of,
    locate,
    records,
    split,
    trimmed,
)
from mlqmc_cli.core.text_files import parse_number

# CalculiX marks the row of a node that has a local coordinate system.
_LOCAL_MARK = re.compile(r"(?m)(?<=E[+-]\d\d) L *$")
_NO_VALUE = re.compile(r"n/a|none|null|fail(ed)?|error|diverged", re.I)
_PAGE = re.compile(r"\b(page|seite)\W{0,20}\d+\b|\(cont(inued|\.|'d)?\)|^\W*continued\W*$", re.I)
_SAY_THE_END = (
    'Set `before` to some text in the first line below the table, or to "" if the table ends '
    "with the file"
)


class _Kind(enum.Enum):
    ROW = enum.auto()
    DOUBTFUL = enum.auto()  # a row with a label, or else a line of the log
    TEXT = enum.auto()


class _Order(enum.Enum):
    """What the first column does across a gap."""

    CONTINUES = enum.auto()
    RESTARTS = enum.auto()
    UNKNOWN = enum.auto()


def program_table(
    text: str,
    wanted: Sequence[Column],
    decimal_mark: str | None,
    after: str | None,
    before: str | None,
) -> Table:
    """The table below the last line with `after`, and above the next line with `before`."""
    text = _LOCAL_MARK.sub("", text)
    lines, start = lines_of(text), 0
    if after is not None:
        if (found := text.rfind(after)) < 0:
            raise TableError(f"no line holds the text {after!r}")
        start = text.count("\n", 0, found) + 1
    table, below = locate([each for each in lines if each.line > start], wanted, decimal_mark)
    top = below[0].line if below else start
    if before:
        texts = enumerate(text.split("\n"), start=1)
        ends = (number for number, line in texts if number > (start or top) and before in line)
        if (end := next(ends, None)) is None:
            raise TableError(f"no line below the table holds the text {before!r}")
        below = [each for each in below if each.line < end]
    reader = _Reader(table, lines, has_start=after is not None, has_end=before is not None)
    reader.read(records(below, table.separator))
    table.require_rows()
    if after is not None and after in text[:found]:
        reader.refuse_earlier_page()
    return table


def _is_value(cell: str) -> bool:
    return is_number(cell) or _NO_VALUE.fullmatch(cell) is not None


def _is_numbered(cells: list[str]) -> bool:
    """Even a garbled number counts."""
    return BEGINS_AS_NUMBER.match(cells[0]) is not None or is_number(cells[0])


def _order(rows: list[Row], following: list[str]) -> _Order:
    keys = [row.cells[0] for row in rows]
    is_unique = len(set(keys)) == len(keys)
    numbers = [n for key in (*keys, following[0]) if (n := parse_number(key)) is not None]
    if len(following) == 1:
        return _Order.UNKNOWN
    if is_unique and following[0] == keys[0]:
        return _Order.RESTARTS
    if len(numbers) <= len(keys) or any(a > b for a, b in itertools.pairwise(numbers[:-1])):
        return _Order.UNKNOWN
    is_rising = numbers[-1] > numbers[-2] or (numbers[-1] == numbers[-2] and not is_unique)
    return _Order.CONTINUES if is_rising else _Order.RESTARTS


class _Reader:
    def __init__(self, table: Table, lines: list[Row], has_start: bool, has_end: bool) -> None:
        self._table, self._has_start, self._has_end = table, has_start, has_end
        self._lines = {number: line for number, (line,) in lines}
        self._width, self._by_spaces = len(table.names), table.separator == " "

    def read(self, found: Iterable[Row]) -> None:
        table, gap, doubtful = self._table, list[Row](), None
        for row in found:
            self._width = self._width or len(trimmed(row.cells))
            kind = self._kind(row, table.rows[-1] if table.rows else None, bool(gap))
            if kind is _Kind.TEXT:
                gap.append(row)
                continue
            if gap and not table.rows:
                self._refuse_lost_first_row(gap[-1], row)
                table.units_row = gap[0].cells if len(gap[0].cells) == self._width else ()
            elif gap and not self._goes_on(gap, row):
                break
            if len(row.cells) < self._width or len(trimmed(row.cells)) > self._width:
                raise table.wrong_width(row, self._width, self._hint(row))
            table.rows.append(Row(row.line, row.cells[: self._width]))
            is_like_last = doubtful and not _is_numbered(row.cells)
            gap, doubtful = (
                [],
                (doubtful or row) if kind is _Kind.DOUBTFUL or is_like_last else None,
            )
        if doubtful and not self._has_end:
            raise Ambiguous(
                f"line {doubtful.line} may be a row of the table, or text below it. {_SAY_THE_END}"
            )

    def _hint(self, row: Row) -> str:
        is_text = not _is_numbered(row.cells)
        return ". If it is no row, set `before` to some of its text" * is_text

    def _is_page_break(self, row: Row) -> bool:
        is_row = len(row.cells) >= self._width and not self._by_spaces and self._width > 1
        is_row |= len(row.cells) == self._width and _is_numbered(row.cells)
        return not is_row and _PAGE.search(self._lines[row.line]) is not None

    def _kind(self, row: Row, last: Row | None, after_gap: bool) -> _Kind:
        """A row of the wrong width is a row all the same, and is refused as one."""
        cells = row.cells
        if not cells or trimmed(cells) == self._table.names or self._is_page_break(row):
            return _Kind.TEXT
        if _is_numbered(cells):
            return _Kind.ROW
        fits = len(trimmed(cells)) <= self._width <= len(cells)
        has_value = any(map(_is_value, cells[1:]))
        if last is None:
            return _Kind.ROW if fits and has_value else _Kind.TEXT
        among_numbered = _is_numbered(last.cells)
        is_remark = cells[0].endswith((":", "=")) and not last.cells[0].endswith((":", "="))
        if is_remark or (is_summary(cells) and (among_numbered or not fits)):
            return _Kind.TEXT
        is_apart = after_gap or row.line > last.line + 1
        if not fits:
            is_broken = not (among_numbered or is_apart) and self._is_broken_row(cells, last)
            return _Kind.ROW if is_broken else _Kind.TEXT
        # A line of a log rarely has the table's separators, but often has its number of words.
        if not self._by_spaces:
            if self._width == 1 or not (has_value or not any(cells[1:])):
                return _Kind.TEXT
            is_usual = cells[0] or not all(each.cells[0] for each in self._table.rows)
            return _Kind.ROW if is_usual else _Kind.DOUBTFUL  # a total may have no label
        has_words = any(
            own in ":=" or (own.strip(":=").isalpha() and not _is_value(own))
            for own, above in zip(cells[1:], last.cells[1:], strict=True)
            if is_number(above)
        )
        is_log = has_words and (among_numbered or is_apart)
        if is_log or not has_value or (among_numbered and is_apart and not self._has_end):
            return _Kind.TEXT
        return _Kind.DOUBTFUL if among_numbered or has_words else _Kind.ROW

    def _is_broken_row(self, cells: list[str], whole: Row) -> bool:
        """Like `whole`, but cut short, or with a separator in its label."""
        own, usual = ([is_number(cell) for cell in each] for each in (trimmed(cells), whole.cells))
        if not any(own):
            return cells[0] == whole.cells[0] or (len(cells) > 1 and not self._by_spaces)
        is_sentence = any(cell.endswith((":", "=")) for cell in cells)
        return not is_sentence and (own == usual[: len(own)] or own[-len(usual) :] == usual)

    def _refuse_lost_first_row(self, above: Row, first: Row) -> None:
        is_next = above.line + 1 == first.line and any(map(is_number, above.cells))
        if is_next and not _is_numbered(first.cells) and self._is_broken_row(above.cells, first):
            raise self._table.wrong_width(above, self._width)

    def _heading(self) -> list[int]:
        """The numbers of the lines of text just above the first row, from the nearest."""
        above = (number for number in reversed(self._lines) if number < self._table.rows[0].line)
        return list(itertools.takewhile(lambda number: not self._holds_numbers(number), above))

    def _cells(self, number: int) -> list[str]:
        line = self._lines[number]
        return trimmed(split(comment_in(line) or line, self._table.separator))

    def _holds_numbers(self, number: int) -> bool:
        return all(map(is_number, self._cells(number)))

    def _goes_on(self, gap: list[Row], row: Row) -> bool:
        """Whether `row`, below these lines of text, is the table's. Raises if that is unclear."""
        table = self._table
        gap = [each for each in gap if each.cells or not self._holds_numbers(each.line)]
        breaks = [e for e in gap if self._is_page_break(e) or self._cells(e.line) == table.names]
        repeated = {self._lines[number].strip() for number in self._heading()} if breaks else ()
        rest = [e for e in gap if e not in breaks and self._lines[e.line].strip() not in repeated]
        in_comments = not any(each.cells for each in rest)
        if not gap or (self._has_end and in_comments):
            return True
        fits = len(trimmed(row.cells)) <= self._width <= len(row.cells)
        order = _order(table.rows, row.cells) if fits else _Order.RESTARTS
        is_apart = gap[0].line > table.rows[-1].line + 1
        if not rest and (order is not _Order.RESTARTS or not fits):
            return True
        if rest and self._has_start and not self._has_end:
            is_title = not in_comments and (is_apart or order is _Order.UNKNOWN)
            if is_title or order is _Order.RESTARTS:
                return False
        elif in_comments and len(rest) == 1 and order is _Order.CONTINUES and not is_apart:
            return True  # a remark, such as "# restarted"
        advice = (
            "If the file holds several tables, set `after` to some text above the one that is "
            "meant, and `before` to some text below it"
        )
        advice += '. If it holds one, set before = ""' * in_comments
        line = (rest or gap)[0].line
        raise TableError(f"line {line} interrupts the table, and more rows follow. {advice}")

    def refuse_earlier_page(self) -> None:
        """A title that each page repeats would lead to the last page alone."""
        heading, first = self._heading(), self._table.rows[0]
        earlier = max((n for n in self._lines if n < min(heading, default=0)), default=None)
        if earlier is None or not any(_PAGE.search(self._lines[number]) for number in heading):
            return
        last = Row(earlier, self._cells(earlier))
        if len(last.cells) == self._width and _order([last], first.cells) is _Order.CONTINUES:
            raise Ambiguous(
                f"the table in line {first.line} may go on from the page before. Set `after` to "
                "some text that is only above the first page that is meant"
            )
