"""Whether two blocks of rows in a listing are pages of one table, or tables of their own."""

import enum
import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from mlqmc_cli.core.table_lines import (
    COMMENT_MARKS,
    Row,
    fits,
    is_number,
    is_rule,
    trimmed,
    without_mark,
)
from mlqmc_cli.core.text_files import parse_number
from mlqmc_cli.model.program.columns import (
    Columns,
    form_of,
    is_mostly_numbers,
    is_numbered,
    is_value,
)

# A page's number, a note that a table goes on, or the line of ANSYS's banner that has the time.
PAGE_MARK = re.compile(
    r"(?i)\b(?:page|seite|p[a\u00e1]gina)\W{0,20}\d+\b(?: *(?:of|von|de|/) *\d+)?"
    r"|\(cont(?:inued|\.|'d)?\)|^\W*continued\W*$|^.*\bVERSION=.*\bCP=.*"
)
_CLOCK = re.compile(r"\b\d\d?:\d\d:\d\d\b")
_NUMBER = re.compile(r"[+-]?\d[\d.]*(?:[eEdD][+-]?\d+)?")
_STEP = re.compile(r"(?i)step|time|case|mode|incr|iter|cycle|freq|eigen|load|\bset\b|\bt ?=")
_HEADING_LINES = 20  # more than any page's banner, title and header have together
# Fortran's carriage control: in a line's first place, 1 begins a page and 0 leaves a line free.
_FORTRAN_PAGE = re.compile(r"(?m)^(?:1\D.*\bPAGE +\d+|1 *\n +\*{3}.*|0 {72}) *$")


class Order(enum.Enum):
    """What the first column does from one block of rows to the next."""

    CONTINUES = enum.auto()  # it keeps rising, or keeps falling
    DISTINCT = enum.auto()  # it holds labels or node numbers in no order, and none comes again
    REPEATS = enum.auto()
    TURNS = enum.auto()  # it goes back, to other values
    UNKNOWN = enum.auto()


class Link(enum.Enum):
    SAME_TABLE = enum.auto()
    DOUBTFUL = enum.auto()
    SEPARATE = enum.auto()


class Heading(NamedTuple):
    """The text above a block of rows, without what changes from page to page."""

    lines: dict[int, str]  # by their numbers
    begins_page: bool

    def since(self, line: int) -> list[str]:
        """Its text from that line down."""
        return [text for number, text in self.lines.items() if number >= line]

    def new_in(self, later: "Heading") -> tuple[list[str], list[str]]:
        """Its lines that this one lacks: those with other words, and those with other numbers."""
        own = set(self.lines.values())
        forms = set(map(_form, own))
        new = [line for line in later.lines.values() if line not in own]
        return [n for n in new if _form(n) not in forms], [n for n in new if _form(n) in forms]


def without_carriage_control(text: str, in_rows_too: bool) -> str:
    """A form feed takes the place of a 1, and a space that of a 0."""
    if not _FORTRAN_PAGE.search(text) or re.search(r"(?m)^[2-9]", text):
        return text
    free_line = r"(?m)^0(?![\d.])" if in_rows_too else r"(?m)^0(?![\d.]|[-+.\dE ]*\.[-+.\dE ]*$)"
    return re.sub(free_line, " ", re.sub(r"(?m)^1(?![\d.])", "\f", text))


def order_of(keys: Sequence[str], following: str, later: Collection[str]) -> Order:
    """`keys` are one block's first cells, `following` is the next, and `later` all that follow."""
    own = set(keys)
    is_unique, shared = len(own) == len(keys), sum(key in later for key in own)
    repeats = following == keys[0] or 2 * shared > min(len(own), len(later))
    numbers = [
        n for key in (*keys, following) if (n := parse_number(key.replace(",", "."))) is not None
    ]
    if len(numbers) > len(keys) and (is_unique or len(own) > 1):
        sign = -1 if numbers[-2] < numbers[0] else 1
        *steps, step = (sign * (b - a) for a, b in itertools.pairwise(numbers))
        if min(steps, default=0) >= 0:
            if step > 0 or (step == 0 and not is_unique):
                return Order.CONTINUES
            return Order.REPEATS if repeats else Order.TURNS
    if is_unique and repeats:
        return Order.REPEATS
    return Order.DISTINCT if is_unique and not shared and _are_labels(keys) else Order.UNKNOWN


def _are_labels(keys: Sequence[str]) -> bool:
    """Names or whole numbers, rather than times or measurements."""
    return all(key.isdigit() or not is_number(key) for key in keys)


def _form(line: str) -> str:
    """The same for lines that differ only in their numbers."""
    return _NUMBER.sub("0", line)


def _lasting(line: str) -> str:
    """Without its page number, clock time and spacing."""
    return " ".join(_CLOCK.sub("", PAGE_MARK.sub("", line)).split()).strip(" ,-")


class Listing:
    """A program's output, with the columns of one table in it. Lines count from 1."""

    def __init__(self, text: str, columns: Columns, searched: list[Row]) -> None:
        """`searched` are the lines in which the columns were found."""
        self.lines, self._columns = ["", *text.split("\n")], columns
        self.last_line = text.rstrip().count("\n") + 1
        self._header = searched[columns.first - 1].cells[0].split() if columns.names else []
        rows = (columns.cells(line) for _, (line,) in searched[columns.first :])
        self._first_row = next((cells for cells in rows if any(map(is_value, cells))), ["0"])

    def _row(self, number: int) -> list[str] | None:
        """The line's cells, if it looks like one of the table's rows."""
        line = self.lines[number]
        if is_rule(line) or not line.split()[0].strip(COMMENT_MARKS):
            return None
        cells = self._columns.cells(line)
        if is_mostly_numbers(cells):
            return cells
        if not fits(cells, self._columns.width) or PAGE_MARK.search(line):
            return None
        first = self._first_row
        # `Load step 2` has a word where the rows have numbers.
        has_values = all(itertools.compress(form_of(cells), map(is_number, first)))
        is_alike = has_values and is_numbered(cells) == is_numbered(first)
        return cells if is_alike and any(map(is_value, cells)) else None

    def heading_above(self, row: int, title: int | None = None) -> Heading:
        """Back to the rows before. From the line `title` down, nothing is taken for a row."""
        found: dict[int, str] = {}
        begins_page = "\f" in self.lines[row]
        for number in range(row - 1, 0, -1):
            line = self.lines[number]
            if number < (title or row) and (self._row(number) or len(found) >= _HEADING_LINES):
                break
            begins_page |= "\f" in line or PAGE_MARK.search(line) is not None
            if not is_rule(lasting := _lasting(line)):
                found[number] = lasting
        return Heading(dict(reversed(found.items())), begins_page)

    def below_header(self, title: int, first_row: int) -> int:
        """Where a page's rows begin, or its line of units."""
        return max(filter(self.is_header, range(title, first_row)), default=first_row - 1) + 1

    def repeats(self, heading: Heading, number: int) -> bool:
        """Whether this line is one of the heading's."""
        return _lasting(self.lines[number]) in heading.lines.values()

    def earlier_pages(self, titles: list[int], join: bool) -> tuple[dict[int, int], int | None]:
        """The pages of the table below the last of these lines, as first rows by their titles.

        Also the title of one more that may belong to it, unless `join` settles that.
        """
        pages, later = dict[int, int](), set[str]()
        below: tuple[int, Heading, list[str]] | None = None
        for title, end in reversed(list(itertools.pairwise([*titles, len(self.lines)]))):
            # Other tables may follow the last page.
            if not (rows := self._first_cells(title + 1, end, one_block=below is None)):
                continue
            first, keys = min(rows), list(rows.values())
            heading = self.heading_above(first, title)
            if below:
                # Rows of other tables may follow this one's, and hide that its own come again.
                own = list(self._first_cells(title + 1, end, one_block=True).values())
                next_keys = below[2]
                repeats = own == next_keys or order_of(own, next_keys[0], later) is Order.REPEATS
                if len(own) < len(keys) and repeats:
                    break
                link = self._link_by_title(heading, keys, *below, later)
                if link is Link.SEPARATE:
                    break
                if link is Link.DOUBTFUL and not join:
                    return pages, title
            pages[title], below = first, (title, heading, keys)
            later.update(keys)
        return pages, None

    def _first_cells(self, start: int, stop: int, one_block: bool) -> dict[int, str]:
        """Of the rows in these lines, by line. With `one_block`, up to the first text below."""
        found: dict[int, str] = {}
        for number in range(start, stop):
            if cells := self._row(number):
                found[number] = cells[0]
            elif one_block and found and not is_rule(self.lines[number]):
                break
        return found

    def order(self, keys: Sequence[str], following: str, later: Collection[str]) -> Order:
        return order_of(keys, following, later) if self._columns.width > 1 else Order.UNKNOWN

    def _link_by_title(
        self,
        earlier: Heading,
        keys: list[str],
        title: int,
        heading: Heading,
        next_keys: list[str],
        later: Collection[str],
    ) -> Link:
        """For two blocks that both have the text of `after` above them."""
        order, labelled = self.order(keys, next_keys[0], later), _are_labels(keys)
        words, numbers = earlier.new_in(heading)
        reworded = [line for line in heading.since(title) if line in words]
        if heading.lines.get(title) in words or any(map(_STEP.search, [*numbers, *reworded])):
            return Link.SEPARATE
        if reworded:  # another header, or only a note that one page has
            is_note = order is Order.CONTINUES and list(heading.lines.values())[-1] not in words
            return Link.DOUBTFUL if is_note else Link.SEPARATE
        is_shorter = len(later) < len(keys) and next_keys == keys[: len(later)]
        if order is Order.REPEATS and is_shorter:
            return Link.DOUBTFUL  # a last page, if the first column goes round as on a grid
        starts_anew = order is Order.TURNS and not (labelled or heading.begins_page)
        if order is Order.REPEATS or starts_anew:
            return Link.SEPARATE
        goes_on = order in (Order.CONTINUES, Order.DISTINCT) and not numbers
        if heading.begins_page:
            # The first page may lack the banner.
            is_sure = goes_on and not (words and earlier.begins_page)
            return Link.SAME_TABLE if is_sure else Link.DOUBTFUL
        if len(keys) == 1 or (order is Order.UNKNOWN and len(keys) == len(next_keys)):
            return Link.SEPARATE  # the same table, printed at each iteration
        is_paged = len(heading.since(title)) > 1 and (labelled or len(keys) >= len(next_keys))
        return Link.SAME_TABLE if goes_on and is_paged and not words else Link.DOUBTFUL

    def link(self, first: Heading, heading: Heading, order: Order) -> Link:
        """For a block that follows a table, whose own heading is `first`."""
        words, numbers = first.new_in(heading)
        if order is Order.REPEATS or any(map(_STEP.search, numbers)):
            return Link.SEPARATE
        goes_on = order in (Order.CONTINUES, Order.DISTINCT)
        if heading.begins_page and not first.begins_page:  # the first page may lack the banner
            words = [
                w
                for n, w in heading.lines.items()
                if w in words and not PAGE_MARK.search(self.lines[n])
            ]
        if not (words or numbers):
            has_header = any(self.is_header(number) for number in heading.lines)
            is_sure = goes_on or (order is Order.UNKNOWN and (heading.begins_page or has_header))
            return Link.SAME_TABLE if is_sure else Link.DOUBTFUL
        pairs = zip(reversed(first.lines.values()), reversed(heading.lines.items()), strict=False)
        shared = [n for own, (n, line) in itertools.takewhile(lambda p: p[0] == p[1][1], pairs)]
        # A line left free sets a title apart from the header, which other tables share.
        has_title = bool(shared) and any(
            not line.strip() for line in self.lines[shared[-1] : shared[0]]
        )
        has_banner = heading.begins_page and not first.begins_page
        if goes_on and has_title and has_banner:
            return Link.SAME_TABLE
        return (
            Link.DOUBTFUL if goes_on and (has_title or has_banner or not words) else Link.SEPARATE
        )

    def is_header(self, number: int) -> bool:
        line, names = self.lines[number], self._columns.names
        if not (names and line.strip()):
            return False
        cells = self._columns.cells(without_mark(line))
        return trimmed(cells) == names or line.split() == self._header
