"""Plain ASCII tables and paragraphs, which read the same in any terminal or log."""

import csv
import io
import itertools
import textwrap
from collections.abc import Iterable, Sequence

from mlqmc_cli.core.wording import printable

_NARROWEST_TEXT = 10


def _fitted(widths: list[int], left: Sequence[int], width: int) -> tuple[list[int], str]:
    """Column widths and the gap between them: text wraps first, and numbers never do."""
    for gap in ("  ", " "):
        fitted = list(widths)
        while (excess := sum(fitted) + len(gap) * (len(fitted) - 1) - width) > 0 and left:
            widest = max(left, key=lambda position: fitted[position])
            if fitted[widest] <= _NARROWEST_TEXT:
                break
            fitted[widest] -= 1
        if excess <= 0:
            break
    return fitted, gap


def table(
    headings: Sequence[str],
    rows: Sequence[Sequence[object]],
    left: Sequence[int] = (),
    width: int | None = None,
) -> str:
    """Columns are right-aligned, but for those at the positions in `left`, which may wrap."""
    lines = [[" ".join(printable(str(cell)).split()) for cell in row] for row in (headings, *rows)]
    widths, gap = [max(1, *map(len, column)) for column in zip(*lines, strict=True)], "  "
    if width:
        widths, gap = _fitted(widths, left, width)
    return "\n".join(
        gap.join(
            cell.ljust(size) if position in left else cell.rjust(size)
            for position, (cell, size) in enumerate(zip(pieces, widths, strict=True))
        ).rstrip()
        for line in lines
        for pieces in itertools.zip_longest(*map(textwrap.wrap, line, widths), fillvalue="")
    )


def csv_line(cells: Iterable[object], for_spreadsheet: bool = True) -> str:
    """An apostrophe keeps a spreadsheet from taking text for a formula, number or date.

    In a table that scripts read too, only text that could be a formula gets one.
    """

    def is_at_risk(text: str) -> bool:
        return not text[:1].isalpha() if for_spreadsheet else text.startswith(tuple("=+-@\t\r"))

    marked = (f"'{c}" if isinstance(c, str) and is_at_risk(c) else c for c in cells)
    text = io.StringIO()
    csv.writer(text).writerow(marked)  # its line ending makes it quote CR and LF
    return text.getvalue().removesuffix("\r\n")


def paragraph(text: str, width: int, indent: str = "") -> str:
    return "\n".join(
        textwrap.fill(
            line, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
        )
        if not line.startswith(" ")
        else line
        for line in text.split("\n")
    )


def sections(*parts: str | None) -> str:
    return "\n\n".join(part for part in parts if part)
