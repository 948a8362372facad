"""A table of any length, in parts that each fit in memory. tabular.py reads each of them."""

import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mlqmc_cli.core.table_lines import Row, lines_of
from mlqmc_cli.core.tabular import Table, TableError, read_table, table_in, text_of

_PART_BYTES = 2**20
# Quotes, comments and decorations, and digits that Python would join across an underscore.
_NEEDS_CARE = "\"'#%!|="
_JOINED_DIGITS = re.compile(r"_(?<=\d_)\d")


@dataclass(frozen=True)
class TablePart:
    head: Table  # the first part, which has the header and shows the decimal mark
    wanted: Sequence[str] = ()
    above: Sequence[Row] = ()  # the lines before the first part's rows
    text: str = ""  # of a later part
    first_line: int = 1

    @functools.cached_property
    def table(self) -> Table:
        if not self.text:
            return self.head
        own = (Row(number + self.first_line - 1, cells) for number, cells in lines_of(self.text))
        return table_in([*self.above, *own], self.wanted, self.head.mark or ".")

    def plain_columns(self) -> list[list[str]] | None:
        """The cells by column, if splitting the lines is all that this part takes."""
        text, separator, width = self.text, self.head.separator, len(self.head.names)
        needs_care = any(each in text for each in _NEEDS_CARE) or _JOINED_DIGITS.search(text)
        if not text or needs_care or self.head.mark == ",":
            return None
        rows = [line.split(separator.strip(" ") or None) for line in text.rstrip("\n").split("\n")]
        if set(map(len, rows)) != {width}:
            return None
        return [[row[position].strip() for row in rows] for position in range(width)]


def table_parts(path: Path, wanted: Sequence[str], decimal_mark: str | None) -> Iterator[TablePart]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise TableError(f"cannot be read: {error.strerror}") from None
    with file:
        contents = iter(lambda: file.read(_PART_BYTES) + file.readline(_PART_BYTES), b"")
        first = next(contents, b"")
        # Only an encoding with single bytes for line ends can be cut at them.
        if file.peek(1) and (b"\0" in first or not first.endswith(b"\n")):
            yield TablePart(read_table(path, wanted, decimal_mark))
            return
        lines = lines_of(text := text_of(first))
        yield TablePart(head := table_in(lines, wanted, decimal_mark))
        above, line = [each for each in lines if each.line < head.rows[0].line], 1
        for content in contents:
            line += text.count("\n")
            if not content.endswith(b"\n") and file.peek(1):
                raise TableError(f"a line after line {line} is too long to be a row")
            if (text := text_of(content)).strip():
                yield TablePart(head, wanted, above, text, line)
