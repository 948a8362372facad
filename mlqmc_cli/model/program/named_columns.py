"""The table in a program's output whose heading has the names that the study asks for."""

import itertools
import re
from collections.abc import Iterator, Sequence

from mlqmc_cli.core.table_lines import (
    INTEGER,
    Ambiguous,
    Row,
    is_marked,
    is_number,
    split,
    trimmed,
    without_mark,
)
from mlqmc_cli.core.tabular import SEPARATORS, Column, has_rows, header_at, positions_of
from mlqmc_cli.model.program import vectors
from mlqmc_cli.model.program.alignment import alignment_of, phrases_in
from mlqmc_cli.model.program.columns import (
    Columns,
    adjoins,
    is_mostly_numbers,
    is_numbered,
    rows_from,
    unmarked,
    words_of,
)

_HEADING_LINES = 5  # as many as the oldest of OpenFOAM's probes have, and a line of units


def named_columns(lines: list[Row], wanted: Sequence[Column]) -> Columns | None:
    """The columns of the first table with all the names in `wanted`."""
    names = [column for column in wanted if isinstance(column, str)]
    word = re.split(r"[\s\[]", names[0])[0]
    mention = re.compile(rf"(?<!\w){re.escape(word.casefold())}(?!\w)")
    for position, (_, (line,)) in enumerate(lines):
        # A line with a vector may give a probe's place, and is no heading.
        if not mention.search(line.casefold().replace('""', '"')) or _has_place(line):
            continue
        others = (
            each
            for each in _readings(lines, position, names)
            if all(positions_of(name, each.names) for name in names)
        )
        start = header_at(lines, position, names)
        if start and has_rows(lines, start):
            plain = Columns(*start, len(start.names))
            return _better(plain, next(others, None), lines, wanted)
        if found := next(others, None):
            return found
    return None


def _has_place(line: str) -> bool:
    return without_mark(line).startswith("Probe ") and vectors.has_vector(line, " ")


def _better(
    plain: Columns, other: Columns | None, lines: list[Row], wanted: Sequence[Column]
) -> Columns:
    """`plain` takes each word or cell for a heading. `other` may see more: gaps or vectors."""
    if other is None or (plain.separator != " " and not other.has_vectors):
        return plain
    if (first := _first_row(lines, plain.first - 1)) is None:
        return plain
    number, (line,) = lines[first]
    cells, other_cells = plain.cells(line), other.cells(line)
    if len(cells) < plain.width or len(other_cells) != other.width:
        return other if other.names == plain.names else plain

    def cell(column: Column, columns: Columns, cells: list[str]) -> str:
        position = column if isinstance(column, int) else positions_of(column, columns.names)[0]
        return cells[position] if -len(cells) <= position < len(cells) else ""

    pairs = [(cell(each, plain, cells), cell(each, other, other_cells)) for each in wanted]
    differing = [own for own, others in pairs if own != others]
    if not differing:
        sees_more = other.alignment or other.has_vectors
        return other if sees_more and other.first == plain.first else plain
    if other.alignment:
        header, (text,) = lines[plain.first - 1]
        phrases = phrases_in(without_mark(text))
        if 1 < len(phrases) < plain.width and phrases == list(filter(None, other.names)):
            raise Ambiguous(
                f"line {header} may have a word for each column, or a heading of several words. "
                "Give the column's position"
            )
        return plain
    if any(map(is_number, differing)):
        raise Ambiguous(
            f"line {number} has a vector, which may count as one column or several. Name each "
            "column as the header does"
        )
    return other


def _first_row(lines: list[Row], heading: int) -> int | None:
    """The position of the first row below this line of a heading."""
    for position in range(heading + 1, min(heading + 1 + _HEADING_LINES, len(lines))):
        words = words_of(lines[position])
        numbers = [word for word in words if is_number(word)]
        if is_marked(lines[position].cells[0]) or not numbers:
            continue
        # A heading may number its columns, as in PLANE 1.
        is_heading = 2 * len(numbers) < len(words) and all(map(INTEGER.fullmatch, numbers))
        below = lines[position + 1 : position + 2]
        if is_numbered(words) or not (is_heading and below and is_numbered(words_of(below[0]))):
            return position
    return None


def _readings(lines: list[Row], position: int, names: list[str]) -> Iterator[Columns]:
    """The ways in which this line may be a part of a heading, from the simplest."""
    if is_mostly_numbers(words_of(lines[position])) or not (first := _first_row(lines, position)):
        return
    text, row = without_mark(lines[position].cells[0]), lines[first].cells[0]
    if probes := _probes(lines[max(first - 2, 0) : first], row):
        yield Columns(first, " ", probes, len(probes), has_vectors=vectors.has_vector(row, " "))
    separators = [each for each in SEPARATORS if each in row]
    for separator in (each for each in separators if vectors.has_vector(row, each)):
        sizes = [len(group) for group in vectors.groups(row, separator)]
        headings = vectors.headings_in(text) if separator == " " else split(text, separator)
        if len(headings) == len(sizes):
            headings = vectors.component_names(headings, sizes)
        if len(headings) == sum(sizes):
            yield Columns(position + 1, separator, headings, len(headings), has_vectors=True)
    yield from _aligned(lines, position, first)
    # The heading may be separated otherwise than the rows: Tecplot and Fluent quote their names
    # inside other text, and OpenFOAM's forces have both tabs and spaces.
    quoted = re.findall(r'"([^"]*)"', text)
    for separator, headings in itertools.product(separators, (quoted, _words(text, names))):
        cells = trimmed(split(row, separator))
        if len(cells) == len(headings) > 1 and all(map(is_number, cells)):
            yield Columns(position + 1, separator, headings, len(headings))


def _words(heading: str, names: list[str]) -> list[str]:
    """Its words, where a name that the study asks for counts as one."""
    phrases = [rf"{re.escape(name)}(?!\S)" for name in names if " " in name]
    return re.findall("|".join([*phrases, r"\S+"]), heading, re.IGNORECASE)


def _probes(heading: list[Row], row: str) -> list[str]:
    """OpenFOAM has `# Time` on a line of its own, below `# Probe 0 1 2` or the probes' places."""
    last = heading[-1].cells[0]
    if not is_marked(last) or without_mark(last).strip() != "Time":
        return []
    sizes = [len(group) for group in vectors.groups(row, " ")]
    probes = without_mark(heading[0].cells[0]).split()
    if probes[:1] != ["Probe"] or len(probes) != len(sizes) or not probes[-1].isdigit():
        probes = ["Probe", *map(str, range(len(sizes) - 1))]
    return vectors.component_names(["Time", *probes[1:]], sizes)


def _aligned(lines: list[Row], position: int, first: int) -> Iterator[Columns]:
    rows = rows_from(lines, first)
    if any(each in rows[0] for each in ";|") or len(rows[0].split()) < 2:
        return
    top = position
    while top > max(first - _HEADING_LINES, 0) and adjoins(lines, top):
        top -= 1
    windows = itertools.product(range(position, top - 1, -1), range(position + 1, first + 1))
    for start, stop in windows:
        heading = [unmarked(line) for _, (line,) in lines[start:stop]]
        found = alignment_of(heading, rows)
        # A title stands above a few columns, and a heading above most.
        if found and len(found.names) > 1 and 2 * sum(map(bool, found.names)) > len(found.names):
            yield Columns(stop, " ", found.names, len(found.names), found)
        elif len(heading) == 1 and len(names := phrases_in(heading[0])) == len(rows[0].split()):
            yield Columns(stop, " ", names, len(names))
