"""One table from a program's output: between which lines it lies, with all of its pages."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

from mlqmc_cli.core.table_lines import Ambiguous, Row, TableError, lines_of
from mlqmc_cli.core.tabular import Column, Table, locate
from mlqmc_cli.model.program.columns import Columns, form_of
from mlqmc_cli.model.program.counted_columns import counted_columns, two_tables
from mlqmc_cli.model.program.named_columns import named_columns
from mlqmc_cli.model.program.pages import PAGE_MARK, Listing, without_carriage_control
from mlqmc_cli.model.program.table_rows import SAY_THE_PAGES, Extent, RowReader

# CalculiX marks the row of a node that has a local coordinate system.
_LOCAL_MARK = re.compile(r"(?m)(?<=E[+-]\d\d) L *$")
# Fortran leaves no space before a negative number that fills its field.
_FUSED = re.compile(r"(E[+-]\d{2,3})(?=-\d*\.\d)")


def program_table(
    text: str, wanted: Sequence[Column], decimal_mark: str | None, extent: Extent
) -> tuple[Table, Ambiguous | None]:
    """All pages of the table below the last line with `after`, and above the next with `before`.

    If there may be an earlier page, also the error to raise should its rows matter.
    """
    titles, ends = (_lines_with(text, part) for part in (extent.after, extent.before))
    if extent.after and not titles:
        raise TableError(f"no line holds the text {extent.after!r}")
    # Columns that are counted are those that the user sees, a carriage control among them.
    text = without_carriage_control(_LOCAL_MARK.sub("", text), in_rows_too=not _counted(wanted))
    text = _FUSED.sub(r"\1 ", text)
    lines, title = lines_of(text), max(titles, default=0)
    end = _next(ends, title) if titles else None
    columns, searched = _find(_between(lines, title, end), title, wanted, decimal_mark)
    if columns.first == len(searched):
        raise TableError("the table has no rows")
    top = searched[columns.first].line
    if not (end := _next(ends, top)) and extent.before:
        raise TableError(f"no line below the table holds the text {extent.before!r}")

    listing, pages, doubt = Listing(text, columns, searched), dict[int, int](), None
    if len(titles) > 1 and extent.join_pages is not False:
        pages, earlier = listing.earlier_pages(titles, join=bool(extent.join_pages))
        if earlier:
            doubt = Ambiguous(
                f"the table below line {min(pages)} may go on from that below line {earlier}. "
                f"{SAY_THE_PAGES}"
            )
    if len(pages) > 1:
        top = listing.below_header(*min(pages.items()))

    def rows_above(end: int | None, extent: Extent) -> Table:
        table = Table(columns.names, [], decimal_mark, columns.separator)
        RowReader(table, columns, listing, extent, pages).read(_between(lines, top, end))
        table.require_rows()
        return table

    table = whole = rows_above(end, extent)
    if end and PAGE_MARK.search(listing.lines[end]) and extent.join_pages is not False:
        with contextlib.suppress(TableError):
            whole = rows_above(None, replace(extent, before=None))
    if len(whole.rows) > len(table.rows):
        raise Ambiguous(
            f"the table goes on below the page break in line {end}. Remove `before` to read all "
            "its pages, or set join_pages = false"
        )
    if _counted(wanted) and not titles:
        _refuse_second_table(table, _between(lines, top, end), _counted(wanted))
    return table, doubt


def _refuse_second_table(table: Table, lines: list[Row], wanted: list[int]) -> None:
    """Rows that hold text, with no title or name to find them by, may be a part of the log."""
    first, last = table.rows[0], table.rows[-1]
    if all(form := form_of(first.cells)):
        return
    for above, row in itertools.pairwise(table.rows):
        if row.line > above.line + 1 and form_of(row.cells) != form:
            raise two_tables(first.line, row.line)
    rest = _between(lines, last.line + 1, None)
    if other := counted_columns(rest, wanted, table.decimal_mark):
        raise two_tables(first.line, rest[other.first].line)


def _counted(wanted: Sequence[Column]) -> list[int]:
    """The columns' positions, or none if any has a name."""
    positions = [column for column in wanted if isinstance(column, int)]
    return positions if len(positions) == len(wanted) else []


def _find(
    lines: list[Row], title: int, wanted: Sequence[Column], decimal_mark: str | None
) -> tuple[Columns, list[Row]]:
    """The columns of the first table below the line `title`, and the lines they were found in."""
    below = _between(lines, title + 1, None)
    if positions := _counted(wanted):
        columns = counted_columns(below, positions, decimal_mark, is_titled=title > 0)
    else:
        columns = named_columns(below, wanted)
        if not columns and title and (columns := named_columns(lines, wanted)):
            return columns, lines  # the title is the header itself
    if not columns:
        start = locate(below, wanted, decimal_mark)  # says what is amiss, or else its rows will
        columns = Columns(*start, len(start.names))
    return columns, below


def _between(lines: list[Row], start: int, stop: int | None) -> list[Row]:
    return [each for each in lines if start <= each.line and (stop is None or each.line < stop)]


def _next(numbers: list[int], line: int) -> int | None:
    return next((each for each in numbers if each > line), None)


def _lines_with(text: str, part: str | None) -> list[int]:
    """The numbers of the lines that hold `part`."""
    numbers, line, reached = [], 1, 0
    for match in re.finditer(re.escape(part), text) if part else ():
        line, reached = line + text.count("\n", reached, match.start()), match.start()
        numbers.append(line)
    return list(dict.fromkeys(numbers))
