"""The rows of a table in a program's output, told from the log, pages and tables around them."""

import enum
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from mlqmc_cli.core.table_lines import (
    Ambiguous,
    Records,
    Row,
    RowOrComment,
    TableError,
    fits,
    is_number,
    is_spreadsheet_error,
    split,
    trimmed,
    without_mark,
)
from mlqmc_cli.core.tabular import Table, is_summary
from mlqmc_cli.model.program.columns import Columns, is_numbered, is_value, lacks_values
from mlqmc_cli.model.program.pages import PAGE_MARK, Heading, Link, Listing, Order

_SAY_THE_END = (
    'Set `before` to some text in the first line below the table, or to "" if the table ends '
    "with the file"
)
_MAY_BE_EMPTY = ". If its last cells are empty, set skip_empty = true"
SAY_THE_PAGES = "Set join_pages = true if they are pages of one table, or else join_pages = false"


class _Kind(enum.Enum):
    ROW = enum.auto()
    DOUBTFUL = enum.auto()  # a row with a label, or else a line of the log
    TEXT = enum.auto()


@dataclass(frozen=True)
class Extent:
    """The keys of a study that say which rows are a table's."""

    after: str | None = None
    before: str | None = None
    join_pages: bool | None = None
    skip_empty: bool = False


class RowReader:
    """Takes each line for a row or for text, and decides at each gap whether the table goes on."""

    def __init__(
        self,
        table: Table,
        columns: Columns,
        listing: Listing,
        extent: Extent,
        titles: Collection[int],
    ) -> None:
        """`titles` are the lines above the pages that are known to be the table's."""
        self._table, self._columns, self._listing = table, columns, listing
        self._extent, self._titles, self._lines = extent, titles, listing.lines
        self._has_start, self._has_end = extent.after is not None, extent.before is not None
        self._width, self._by_spaces = columns.width, table.separator == " "
        self._heading = Heading({}, False)  # above the first row
        self._page_start = 0  # among the rows

    def read(self, lines: list[Row]) -> None:
        """Adds their rows to the table, up to the first that belongs to another."""
        table, gap, doubtful = self._table, list[Row](), None
        for as_split in self._records(lines):
            row, kind = self._classified(as_split, bool(gap))
            if kind is _Kind.TEXT:
                gap.append(row)
                continue
            if not table.rows:
                self._begin(gap, row)
            elif gap and not self._goes_on(gap, row):
                break
            table.rows.append(Row(row.line, self._all_cells(row)))
            is_like_last = doubtful and not is_numbered(row.cells)
            doubtful = (doubtful or row) if kind is _Kind.DOUBTFUL or is_like_last else None
            gap = []
        if doubtful and not self._has_end:
            raise Ambiguous(
                f"line {doubtful.line} may be a row of the table, or text below it. {_SAY_THE_END}"
            )

    def _records(self, lines: list[Row]) -> Iterator[Row]:
        try:
            yield from Records(lines, self._table.separator, self._width, self._extent.before == "")
        except RowOrComment as error:
            raise Ambiguous(f'{error}, or set before = "" if every such line is a row') from None

    def _begin(self, gap: list[Row], first: Row) -> None:
        """Takes the heading and units from the lines above the first row that has values."""
        top = first.line
        while gap and gap[-1].line + 1 == top and lacks_values(gap[-1].cells, first.cells):
            top, cells = gap.pop()
            self._table.rows.insert(0, Row(top, cells[: self._width]))
        self._heading = self._listing.heading_above(top)
        if gap:
            self._refuse_lost_first_row(gap[-1], first)
            self._table.units_row = gap[0].cells if len(gap[0].cells) == self._width else ()

    def _all_cells(self, row: Row) -> list[str]:
        """A cell for each column. Raises if the row has too few or too many."""
        cells, may_be_empty = row.cells, self._extent.skip_empty
        if may_be_empty and not self._by_spaces:
            cells = cells + [""] * (self._width - len(cells))
        if not fits(cells, self._width):
            raise self._table.wrong_width(row, self._width, self._hint(row))
        line = self._lines[row.line]
        if self._columns.has_vectors and line.count("(") > line.count(")"):
            raise TableError(f"line {row.line} ends inside a vector")
        if self._by_spaces and not may_be_empty:
            if not cells[0]:
                raise Ambiguous(
                    f"line {row.line} has no first cell, so it may be the rest of the row above. "
                    "Set skip_empty = true if it is a row of its own"
                )
            if not cells[-1] and row.line == self._listing.last_line:  # it may be cut short
                raise self._table.wrong_width(row, self._width, _MAY_BE_EMPTY)
        return cells[: self._width]

    def _classified(self, as_split: Row, after_gap: bool) -> tuple[Row, _Kind]:
        """With its cells as the columns have them, unless it is text."""
        last = self._table.rows[-1] if self._table.rows else None
        if not as_split.cells:
            return as_split, _Kind.TEXT
        row = Row(as_split.line, self._columns.cells(self._lines[as_split.line], as_split.cells))
        if self._is_heading(row):
            return as_split, _Kind.TEXT
        is_placed = not self._columns.has_vectors and row.cells != as_split.cells
        if not is_placed or is_numbered(row.cells) or last is None:
            return row, self._kind(row, last, after_gap)
        if not row.cells[0] and is_numbered(as_split.cells):
            return row, _Kind.ROW
        # A line of a log may stand below the columns by chance.
        ends_early = not (row.cells[-1] or self._extent.skip_empty)
        if ends_early or is_summary(row.cells):
            return as_split, self._kind(as_split, last, after_gap)
        kind = self._kind(row, last, after_gap)
        is_apart = not after_gap and row.line > last.line + 1
        return row, _Kind.DOUBTFUL if kind is _Kind.ROW and is_apart else kind

    def _is_heading(self, row: Row) -> bool:
        """Whether it is a line that stands above a page."""
        if not row.cells or trimmed(row.cells) == self._table.names:
            return True
        if len(row.cells) == self._width and is_numbered(row.cells):
            return False
        return self._is_page_break(row) or self._listing.repeats(self._heading, row.line)

    def _hint(self, row: Row) -> str:
        if not self._by_spaces and len(row.cells) < self._width:
            return _MAY_BE_EMPTY
        if self._by_spaces and self._table.names and not self._table.rows:
            return ". If the header has not one word for each column, give the column's position"
        return ". If it is no row, set `before` to some of its text" * (not is_numbered(row.cells))

    def _is_page_break(self, row: Row) -> bool:
        is_row = len(row.cells) >= self._width and not self._by_spaces and self._width > 1
        is_row |= len(row.cells) == self._width and is_numbered(row.cells)
        return not is_row and PAGE_MARK.search(self._lines[row.line]) is not None

    def _kind(self, row: Row, last: Row | None, after_gap: bool) -> _Kind:
        """A row of the wrong width is a row all the same, and is refused as one."""
        cells = row.cells
        if is_numbered(cells) or is_spreadsheet_error(cells[0]):
            return _Kind.ROW
        if len(cells) == self._width == 1 and is_value(cells[0]):
            return _Kind.ROW
        is_whole = fits(cells, self._width)
        has_value = any(map(is_value, cells[1:]))
        if last is None:
            return _Kind.ROW if is_whole and has_value else _Kind.TEXT
        among_numbered = is_numbered(last.cells)
        is_remark = cells[0].endswith((":", "=")) and not last.cells[0].endswith((":", "="))
        if is_remark or (is_summary(cells) and (among_numbered or not is_whole)):
            return _Kind.TEXT
        is_apart = after_gap or row.line > last.line + 1
        if not is_whole:
            is_broken = not (among_numbered or is_apart) and self._is_broken_row(cells, last)
            return _Kind.ROW if is_broken else _Kind.TEXT
        # A line of a log rarely has the table's separators, but often has its number of words.
        if not self._by_spaces:
            is_empty = not any(cells[1:]) or (not is_apart and lacks_values(cells, last.cells))
            if self._width == 1 or not (has_value or is_empty):
                return _Kind.TEXT
            is_usual = cells[0] or not all(each.cells[0] for each in self._table.rows)
            return _Kind.ROW if is_usual else _Kind.DOUBTFUL  # a total may have no label
        has_words = any(
            own in ":=" or (own.strip(":=").isalpha() and not is_value(own))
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
        if is_next and not is_numbered(first.cells) and self._is_broken_row(above.cells, first):
            raise self._table.wrong_width(above, self._width)

    def _cells(self, number: int) -> list[str]:
        line = self._lines[number]
        return trimmed(split(without_mark(line), self._table.separator))

    def _holds_numbers(self, number: int) -> bool:
        return all(map(is_number, self._cells(number)))

    def _order(self, row: Row) -> Order:
        """How it follows the page before. A row of another form begins anew, as REPEATS does."""
        rows = self._table.rows
        keys = [each.cells[0] for each in rows[self._page_start :]]
        order = self._listing.order(keys, row.cells[0], row.cells[:1])
        is_first_again = order is Order.DISTINCT and row.cells[0] == rows[0].cells[0]
        is_alike = fits(row.cells, self._width) and (
            is_numbered(row.cells) == is_numbered(rows[-1].cells)
        )
        return order if is_alike and not is_first_again else Order.REPEATS

    def _link(self, gap: list[Row], row: Row, order: Order) -> Link:
        if any(each.line in self._titles for each in gap):
            return Link.SAME_TABLE
        link = self._listing.link(self._heading, self._listing.heading_above(row.line), order)
        if link is not Link.DOUBTFUL or self._extent.join_pages is None:
            return link
        return Link.SAME_TABLE if self._extent.join_pages else Link.SEPARATE

    def _goes_on(self, gap: list[Row], row: Row) -> bool:
        """Whether `row`, below these lines of text, is the table's. Raises if that is unclear."""
        gap = [each for each in gap if each.cells or not self._holds_numbers(each.line)]
        if not gap:
            return True
        order = self._order(row)
        if (link := self._link(gap, row, order)) is Link.SAME_TABLE:
            self._page_start = len(self._table.rows)
            return True
        breaks = [e for e in gap if self._is_page_break(e) or self._listing.is_header(e.line)]
        rest = [
            e for e in gap if not (breaks and self._is_heading(Row(e.line, self._cells(e.line))))
        ]
        in_comments = not any(each.cells for each in rest)
        if self._has_end and in_comments:
            return True
        if link is Link.DOUBTFUL:
            raise Ambiguous(
                f"the rows from line {row.line} may go on from those above them. {SAY_THE_PAGES}"
            )
        if not rest and not fits(row.cells, self._width):
            return True  # to be refused for its width
        is_apart = gap[0].line > self._table.rows[-1].line + 1
        may_end = self._has_start and not self._has_end and row.line > max(self._titles, default=0)
        if may_end and (rest or self._extent.join_pages is False):
            is_title = not in_comments and (
                is_apart or bool(breaks) or order is not Order.CONTINUES
            )
            if is_title or order in (Order.REPEATS, Order.TURNS) or not rest:
                return False
        elif in_comments and len(rest) == 1 and order is Order.CONTINUES and not is_apart:
            return True  # a remark, such as "# restarted"
        advice = (
            "If the file holds several tables, set `after` to some text above the one that is "
            "meant, and `before` to some text below it"
        )
        advice += '. If it holds one, set before = ""' * in_comments
        line = (rest or gap)[0].line
        raise TableError(f"line {line} interrupts the table, and more rows follow. {advice}")
