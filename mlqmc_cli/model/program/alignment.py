"""Columns of fixed width, whose places show what spaces cannot: empty cells and longer names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mlqmc_cli.core.table_lines import INTEGER, is_number

_WORD = re.compile(r"\S+")
_PHRASE = re.compile(r"\S+(?: \S+)*")  # words with single spaces between them


class Span(NamedTuple):
    start: int
    stop: int

    def overlap(self, other: "Span") -> int:
        """Negative, by their distance, if they are apart."""
        return min(self.stop, other.stop) - max(self.start, other.start)


@dataclass(frozen=True)
class Alignment:
    spans: list[Span]
    names: list[str]  # "" for a column with no heading

    def cells(self, line: str) -> list[str] | None:
        """None if the line does not keep to the columns."""
        found: list[list[str]] = [[] for _ in self.spans]
        for word in _WORD.finditer(line):
            if len(under := _overlapping(Span(*word.span()), self.spans)) != 1:
                return None
            found[under[0]].append(word[0])
        return [" ".join(words) for words in found] if all(map(_is_one_cell, found)) else None


def _is_one_cell(words: list[str]) -> bool:
    """A label may have several words, and among them a whole number, as in `case 2`."""
    numbers = [word for word in words if is_number(word)]
    return len(words) < 2 or (numbers != words and all(map(INTEGER.fullmatch, numbers)))


def phrases_in(line: str) -> list[str]:
    return _PHRASE.findall(line)


def alignment_of(heading: Sequence[str], rows: Sequence[str]) -> Alignment | None:
    """None unless the rows keep to columns, and the lines of the heading stand above those."""
    if any("\t" in line for line in (*heading, *rows)):
        return None
    spans = _columns(heading, rows)
    for line in heading:
        if (empty := _empty_columns(line, spans)) is None:
            return None
        spans = sorted(spans + empty)
    words: list[list[str]] = [[] for _ in spans]
    for line in heading:
        taken: set[int] = set()
        for phrase in _PHRASE.finditer(line):
            placed = _placed(phrase, spans)
            if taken & (columns := {column for column, _ in placed}):
                return None
            taken |= columns
            for column, word in placed:
                words[column].append(word)
    found = Alignment(spans, [" ".join(each) for each in words])
    cells = [found.cells(row) for row in rows]
    # Uneven spacing looks like columns with gaps, unless a heading or a full row confirms them.
    is_confirmed = all(found.names) or any(each and all(each) for each in cells)
    return found if is_confirmed and None not in cells else None


def _overlapping(span: Span, spans: Sequence[Span]) -> list[int]:
    return [position for position, each in enumerate(spans) if span.overlap(each) > 0]


def _nearest(span: Span, spans: Sequence[Span]) -> int:
    return max(range(len(spans)), key=lambda position: span.overlap(spans[position]))


def _columns(heading: Sequence[str], rows: Sequence[str]) -> list[Span]:
    """The places that any row fills. A label of two words is one column, below one heading."""
    width = max(map(len, rows))
    places = zip(*(row.ljust(width) for row in rows), strict=True)
    filled = "".join(" " if "".join(place).isspace() else "x" for place in places)
    phrases = [Span(*each.span()) for line in heading for each in _PHRASE.finditer(line)]

    def is_text(span: Span) -> bool:
        return not any(is_number(row[span.start : span.stop].strip()) for row in rows)

    spans: list[Span] = []
    for span in (Span(*each.span()) for each in _WORD.finditer(filled)):
        if spans and span.start == spans[-1].stop + 1 and is_text(spans[-1]):
            left, right = (set(_overlapping(each, phrases)) for each in (spans[-1], span))
            is_label = is_text(span) or (
                bool(left) and all(row[span.start : span.stop].strip().isdigit() for row in rows)
            )
            if is_label and (right <= left or left <= right):
                span = Span(spans.pop().start, span.stop)
        spans.append(span)
    return spans


def _empty_columns(line: str, spans: list[Span]) -> list[Span] | None:
    """The headings with nothing below them. None if they may only be out of line."""
    phrases = [Span(*each.span()) for each in _PHRASE.finditer(line)]
    headed = {column for phrase in phrases for column in _overlapping(phrase, spans)}
    empty = []
    for phrase in (each for each in phrases if not _overlapping(each, spans)):
        if (column := _nearest(phrase, spans)) in headed:
            empty.append(phrase)
        headed.add(column)
    return None if empty and len(headed | {0}) < len(spans) else empty


def _placed(phrase: re.Match[str], spans: list[Span]) -> list[tuple[int, str]]:
    """Its words, each with its column. Narrow columns have headings one space apart."""
    whole = Span(*phrase.span())
    columns = _overlapping(whole, spans) or [_nearest(whole, spans)]
    below = [spans[column] for column in columns]
    words = _WORD.finditer(phrase.string, *whole)
    return [(columns[_nearest(Span(*word.span()), below)], word[0]) for word in words]
