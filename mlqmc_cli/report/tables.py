"""Plain ASCII tables and paragraphs, which read the same in any terminal or log."""

import textwrap
from collections.abc import Sequence

from mlqmc_cli.wording import printable


def table(
    headings: Sequence[str], rows: Sequence[Sequence[object]], left: Sequence[int] = ()
) -> str:
    """Columns are right-aligned, but for those at the positions in `left`."""
    lines = [[" ".join(printable(str(cell)).split()) for cell in row] for row in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if position in left else cell.rjust(width)
            for position, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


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
