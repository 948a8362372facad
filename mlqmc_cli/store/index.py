"""An index of the samples that exist, wherever they lie."""

import bisect
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from mlqmc_cli.core.chunk import Chunk, joined
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.moments import Moments
from mlqmc_cli.core.resolutions import Resolution

BLOCK_BYTES = 4 * 2**20
_CHUNK_OVERHEAD = 1024


@dataclass(frozen=True, slots=True)
class Extent:
    """Consecutive samples in one place. `load` takes the part that is wanted."""

    span: SampleRange
    layout: Layout | None
    load: Callable[[SampleRange], Chunk]
    divisible: bool = True  # moments are all or nothing
    input_width: int = 0
    # Where each output is stored apart: the same samples, of which only these outputs are read.
    of_outputs: Callable[[Collection[str]], "Extent"] | None = None
    # Loads consecutive extents that all have this function as one chunk, faster than one by one.
    load_run: Callable[[Sequence["Extent"]], Chunk] | None = None

    @property
    def row_bytes(self) -> int:
        width = self.layout.width if self.layout else 1
        return 8 * (width * len(self.span.group) + self.input_width)


def void_extent(span: SampleRange) -> Extent:
    """Samples that were skipped, of which nothing is left."""
    return Extent(span, None, Chunk)


class SampleIndex:
    def __init__(self) -> None:
        self._extents: dict[Group, list[Extent]] = defaultdict(list)
        # A run on thousands of ranks has too many extents to walk while those wait.
        self._starts: dict[Group, list[int]] = defaultdict(list)  # of the extents
        self._edges: dict[Group, list[int]] = defaultdict(list)  # of the held ranges, in pairs
        self.value_bytes = 0
        self.levels_with_values: set[int] = set()
        self.layouts: dict[int, Layout] = {}  # by plain level: all indices have the same outputs
        self.input_widths: dict[Resolution, int] = {}  # where inputs are kept
        # The moments of ranges that are complete, which spare a later launch reading them.
        self.totals: dict[SampleRange, Moments] = {}

    def add(self, extent: Extent) -> None:
        group, start, stop = span = extent.span
        starts, edges = self._starts[group], self._edges[group]
        starts.insert(place := bisect.bisect(starts, start), start)
        self._extents[group].insert(place, extent)
        # An odd number of edges before a place means that it lies in a held range, or touches one.
        low, high = bisect.bisect_left(edges, start), bisect.bisect_right(edges, stop)
        edges[low:high] = [start][low % 2 :] + [stop][high % 2 :]
        if extent.divisible:
            self.value_bytes += span.size * extent.row_bytes
        if extent.layout and extent.divisible:
            self.levels_with_values.add(span.level)
        if extent.layout:
            self.layouts.setdefault(span.level, extent.layout)
        if extent.input_width:
            self.input_widths[span.resolution] = extent.input_width

    @property
    def groups(self) -> list[Group]:
        return sorted(self._extents)

    def __iter__(self) -> Iterator[Extent]:
        return (extent for group in self.groups for extent in self._extents[group])

    def __bool__(self) -> bool:
        return bool(self.layouts)

    def __len__(self) -> int:
        """The points that have been evaluated, in whatever group."""
        held = (span for g in self.groups if g.level in self.layouts for span in self.held(g))
        return sum(each.size for each in union(s._replace(group=s.group.fine_alone) for s in held))

    def cover(
        self, span: SampleRange
    ) -> tuple[list[tuple[SampleRange, Extent]], list[SampleRange]]:
        """The parts of `span` that exist, in order, and the gaps between them.

        Where its own group has none, a group with further members serves too.
        """
        parts, gaps = _cover(span, self._extents.get(span.group, []))
        for group, extents in self._extents.items():
            if gaps and group != span.group and group.contains(span.group):
                usable = [each for each in extents if each.divisible or len(span.group) == 1]
                filled = [_cover(gap, usable) for gap in gaps]
                parts += [part for found, _ in filled for part in found]
                gaps = [gap for _, left in filled for gap in left]
                parts.sort(key=lambda part: part[0].start)
        return parts, gaps

    def gaps(self, span: SampleRange) -> list[SampleRange]:
        return self.cover(span)[1]

    def chunks(self, span: SampleRange) -> Iterator[Chunk]:
        """What exists of `span`, in order and in pieces of bounded size."""
        return (chunk.narrowed(span.group) for chunk in self._loaded(span))

    def reusable(self, span: SampleRange) -> Iterator[Chunk]:
        """`chunks`, less what a larger group skipped: the members that are wanted may succeed."""
        for chunk in self._loaded(span):
            parts = [chunk] if chunk.span.group == span.group else chunk.without_skipped()
            yield from (part.narrowed(span.group) for part in parts)

    def _loaded(self, span: SampleRange) -> Iterator[Chunk]:
        parts, position = self.cover(span)[0], 0
        while position < len(parts):
            (_, first, stop), extent = parts[position]
            own, run = extent.span, _small_run(parts, position)
            position += max(len(run), 1)
            if run and extent.load_run:
                yield extent.load_run(run)
                continue
            rows = max(BLOCK_BYTES // extent.row_bytes if extent.divisible else stop - first, 1)
            for start in range(first, stop, rows):
                yield extent.load(own.part(start, min(start + rows, stop)))

    def values(self, span: SampleRange) -> Iterator[Chunk]:
        """`chunks`, with rows of NaN for every skipped sample, and small ones joined."""
        run: list[Chunk] = []
        layout, size = self.layouts[span.level], 0
        for chunk in self.chunks(span):
            own = 8 * chunk.span.size * layout.width + getattr(chunk.inputs, "nbytes", 0)
            if run and (size + own > BLOCK_BYTES // 4 or run[-1].span.stop != chunk.span.start):
                yield joined(run, layout)
                run, size = [], 0
            run.append(chunk)
            size += own + _CHUNK_OVERHEAD
        if run:
            yield joined(run, layout)

    def of_outputs(self, names: Collection[str]) -> "SampleIndex":
        """An index whose chunks have these outputs, and no others where that saves reading."""
        if not all(extent.of_outputs or not extent.layout for extent in self):
            return self
        found = SampleIndex()
        for extent in self:
            found.add(extent.of_outputs(names) if extent.of_outputs else extent)
        return found

    def held(self, group: Group) -> list[SampleRange]:
        edges = self._edges.get(group, [])
        return [SampleRange(group, *pair) for pair in zip(edges[::2], edges[1::2], strict=True)]

    def extents_of(self, group: Group) -> Sequence[Extent]:
        return self._extents.get(group, [])


def _small_run(parts: list[tuple[SampleRange, Extent]], position: int) -> list[Extent]:
    """The whole extents from `position` on that can be loaded as one chunk of bounded size."""
    (_, reached, _), first = parts[position]
    end, run = reached + BLOCK_BYTES // 4 // first.row_bytes, list[Extent]()
    while first.load_run and position < len(parts):
        part, extent = parts[position]
        is_next = part == extent.span and part.start == reached and part.stop <= end
        if not (is_next and extent.load_run is first.load_run):
            break
        run.append(extent)
        reached, position = part.stop, position + 1
    return run


def _cover(
    span: SampleRange, extents: list[Extent]
) -> tuple[list[tuple[SampleRange, Extent]], list[SampleRange]]:
    if not all(extent.divisible for extent in extents):
        extents = _best_tiling(span, extents)
    parts, gaps, reached = [], [], span.start
    for extent in extents:
        own = extent.span
        if own.start >= span.stop:
            break
        if own.start == reached and own.stop <= span.stop and own.group == span.group:
            parts.append((own, extent))  # the usual case, which a large run has by the million
            reached = own.stop
            continue
        start, stop = max(own.start, reached), min(own.stop, span.stop)
        if start >= stop:
            continue
        if start > reached:
            gaps.append(span.part(reached, start))
        parts.append((span.part(start, stop), extent))
        reached = stop
    if reached < span.stop:
        gaps.append(span.part(reached, span.stop))
    return parts, gaps


def _best_tiling(span: SampleRange, extents: list[Extent]) -> list[Extent]:
    """The extents that cover the most of `span` without overlap, since moments cannot be cut.

    Moments overlap once a run has been asked for fewer points than one of its batches held.
    """
    fitting = [
        (part, extent)
        for extent in extents
        if (part := span.overlap(extent.span)).size > 0
        and (extent.divisible or part.size == extent.span.size)
    ]
    fitting.sort(key=lambda pair: pair[0].stop)
    stops = [part.stop for part, _ in fitting]
    before = [bisect.bisect_right(stops, part.start) for part, _ in fitting]
    covered = [0]  # entry k: the most that the first k can cover
    for (part, _), earlier in zip(fitting, before, strict=True):
        covered.append(max(covered[-1], covered[earlier] + part.size))
    chosen, left = [], len(fitting)
    while left:
        if covered[left] == covered[left - 1]:
            left -= 1
        else:
            chosen.append(fitting[left - 1][1])
            left = before[left - 1]
    return chosen[::-1]


def union(spans: Iterable[SampleRange]) -> list[SampleRange]:
    found: list[SampleRange] = []
    for group, own in itertools.groupby(sorted(spans), operator.attrgetter("group")):
        (_, first, reached), *later = own
        for _, start, stop in later:
            if start > reached:
                found.append(SampleRange(group, first, reached))
                first = start
            reached = stop if stop > reached else reached
        found.append(SampleRange(group, first, reached))
    return found
