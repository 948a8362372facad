"""The first table in a program's output, for a study that gives its columns by position."""

from collections.abc import Sequence
from dataclasses import replace

from mlqmc_cli.core.table_lines import INTEGER, Ambiguous, Row, is_marked, is_number, split, trimmed
from mlqmc_cli.core.tabular import SEPARATORS, Start, first_numbers, refuse_row_above
from mlqmc_cli.model.program import vectors
from mlqmc_cli.model.program.alignment import alignment_of, phrases_in
from mlqmc_cli.model.program.columns import (
    Columns,
    adjoins,
    form_of,
    is_mostly_numbers,
    is_numbered,
    is_value,
    lacks_values,
    rows_from,
    unmarked,
    words_of,
)


def counted_columns(
    lines: list[Row], wanted: Sequence[int], decimal_mark: str | None, is_titled: bool = False
) -> Columns | None:
    """The first block of numbers, or a table above it whose rows hold text or vectors too.

    `is_titled` says that the lines begin below the table's title.
    """
    numbers = first_numbers(lines, decimal_mark)
    top = numbers.first if numbers else len(lines)
    # Lines that adjoin the numbers are their title, or rows that are refused.
    while numbers and top and adjoins(lines, top) and _holds_number(lines[top - 1]):
        top -= 1
    for position in range(top):
        if not (found := _with_text(lines, position, wanted, decimal_mark)):
            continue
        is_numeric = is_mostly_numbers(found.cells(lines[position].cells[0]))
        if not numbers or (is_numeric and (is_titled or len(rows_from(lines, position)) > 1)):
            refuse_row_above(lines, Start(position, found.separator, []))
            if position and adjoins(lines, position):
                above, own = lines[position - 1 : position + 1]
                cells = [found.cells(each.cells[0]) for each in (above, own)]
                if _are_alike(found, lines, position - 1) or lacks_values(*cells):
                    raise two_tables(above.line, own.line)
            return found
        if is_titled or is_numeric:
            raise two_tables(lines[position].line, lines[numbers.first].line)
    if not numbers:
        return None
    refuse_row_above(lines, numbers)
    return _of_numbers(lines, numbers)


def two_tables(first: int, second: int) -> Ambiguous:
    return Ambiguous(
        f"the table may begin in line {first}, or in line {second}. Set `after` to some text just "
        "above the one that is meant, and `before` to some text below it"
    )


def _of_numbers(lines: list[Row], start: Start) -> Columns:
    """The columns of a block of numbers, whose first row may have empty cells."""
    first, separator, _ = start
    if separator == " ":
        rows = rows_from(lines, first)
        if places := alignment_of([], rows):
            return Columns(first, separator, [], len(places.spans), places)
        # Tabs may pad the cells. They separate them if the empty ones differ from line to line.
        above = lines[first - 1].cells[0] if first else ""
        rows += [above] * (above.count("\t") == rows[0].count("\t"))
        filled = {tuple(map(bool, split(row, "\t"))) for row in rows}
        if "\t" in rows[0] and len(filled) > 1 and len(set(map(len, filled))) == 1:
            separator = "\t"
    return Columns(first, separator, [], _width(lines, first, separator))


def _width(lines: list[Row], first: int, separator: str) -> int:
    """The number of columns. The first row's last cells may be empty, or left out."""
    cells = split(lines[first].cells[0], separator)
    width, header = len(trimmed(cells)), trimmed(split(_header(lines, first, separator), separator))
    most = max(len(cells), len(header))
    if separator == " " or most == width:
        return width
    later = (trimmed(split(line, separator)) for _, (line,) in lines[first:])
    counts = (len(each) for each in later if any(map(is_number, each)))
    return max(count for count in counts if count <= most)


def _header(lines: list[Row], first: int, separator: str) -> str:
    """The line above the first row, or "" if that has a value in it."""
    line = unmarked(lines[first - 1].cells[0]) if first else ""
    return "" if any(map(is_value, split(line, separator))) else line


def _holds_number(line: Row) -> bool:
    return not is_marked(line.cells[0]) and any(map(is_number, words_of(line)))


def _with_text(
    lines: list[Row], position: int, wanted: Sequence[int], decimal_mark: str | None
) -> Columns | None:
    """The table that begins in this line, if that is a row and no title or line of a log."""
    if not _holds_number(lines[position]):
        return None
    line = lines[position].cells[0]
    for separator in (each for each in SEPARATORS if each in line and each != decimal_mark):
        cells = vectors.flat_cells(line, separator)
        if not any(map(is_number, cells)) or any(cell.endswith((":", "=")) for cell in cells):
            continue
        found = Columns(position, separator, [], len(cells))
        header = _header(lines, position, separator)
        if vectors.has_vector(line, separator):
            found = replace(found, has_vectors=True)
            if all(map(is_number, cells)):
                return replace(found, separator=" ") if separator == "\t" else found
        elif separator != " ":
            found = replace(found, width=_width(lines, position, separator))
        else:
            rows = rows_from(lines, position)
            if places := alignment_of([header], rows) or alignment_of([], rows):
                found = replace(found, alignment=places, width=len(places.spans))
        if _begins_table(found, lines, header, wanted):
            return found
    return None


def _begins_table(found: Columns, lines: list[Row], header: str, wanted: Sequence[int]) -> bool:
    """A title such as `Step 1` has the form of a row too, but no header, and no real number."""
    cells = found.cells(lines[found.first].cells[0])
    is_numeric = is_mostly_numbers(cells)
    cells += [""] * (found.width - len(cells))
    if not (is_numeric or all(-len(cells) <= each < len(cells) for each in wanted)):
        return False
    counts = (len(trimmed(split(header, found.separator))), len(phrases_in(header)))
    has_reals = any(is_number(cell) and not INTEGER.fullmatch(cell) for cell in cells)
    is_like_next = _are_alike(found, lines, found.first)
    if found.width in counts:
        return is_like_next or has_reals or is_numbered(cells)
    is_subtitle = found.separator == " " and len(cells) == 2  # such as `time 1.5`
    is_labelled = is_like_next or (all(map(is_number, cells[1:])) and not is_subtitle)
    return has_reals and (is_numeric or (is_labelled and is_value(cells[wanted[0]])))


def _are_alike(columns: Columns, lines: list[Row], position: int) -> bool:
    """Whether this line and the next have their text in the same cells."""
    forms = [form_of(columns.cells(line)) for _, (line,) in lines[position : position + 2]]
    return len(forms) == 2 and forms[0] == forms[1]
