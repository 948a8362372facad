"""An index of the samples that exist, wherever they lie."""

import bisect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.chunk import Chunk, Window
from mlqmc_cli.estimate.tally import Tally
from mlqmc_cli.layout import Layout

BLOCK_BYTES = 4 * 2**20
_CHUNK_OVERHEAD = 1024
TALLY_ARRAYS = ("moments", "cell_counts", "cell_means")


@dataclass(frozen=True, slots=True)
class Extent:
    """Consecutive samples in one place. `load` takes the part that is wanted."""

    window: Window
    layout: Layout | None
    load: Callable[[Window], Chunk]
    divisible: bool = True  # moments are all or nothing
    input_width: int = 0

    @property
    def row_bytes(self) -> int:
        width = self.layout.width if self.layout else 1
        return 8 * (width * (1 + self.window.paired) + self.input_width)


def void_extent(window: Window) -> Extent:
    """Samples that were skipped, of which nothing is left."""
    return Extent(window, None, Chunk)


def tally_arrays(tally: Tally) -> dict[str, Floats]:
    return {name: getattr(tally, name) for name in TALLY_ARRAYS}


class Stock:
    def __init__(self) -> None:
        self._extents: dict[tuple[int, bool], list[Extent]] = defaultdict(list)
        self.layouts: dict[int, Layout] = {}

    def add(self, extent: Extent) -> None:
        window = extent.window
        bisect.insort(self._extents[window[:2]], extent, key=lambda each: each.window.start)
        if extent.layout:
            self.layouts.setdefault(window.level, extent.layout)

    def __iter__(self) -> Iterator[Extent]:
        for key in sorted(self._extents):
            yield from self._extents[key]

    def __bool__(self) -> bool:
        return bool(self.layouts)

    def cover(self, window: Window) -> tuple[list[tuple[Window, Extent]], list[Window]]:
        """The parts of `window` that exist, in order, and the gaps between them.

        Pairs also serve where only their fine halves are wanted.
        """
        parts, gaps = _cover(window, self._extents.get(window[:2], []))
        if not window.paired and (pairs := self._extents.get((window.level, True))):
            filled = [_cover(gap, pairs) for gap in gaps]
            parts += [part for found, _ in filled for part in found]
            gaps = [gap for _, left in filled for gap in left]
            parts.sort(key=lambda part: part[0].start)
        return parts, gaps

    def gaps(self, window: Window) -> list[Window]:
        return self.cover(window)[1]

    def chunks(self, window: Window) -> Iterator[Chunk]:
        """What exists of `window`, in order and in pieces of bounded size."""
        return (chunk if window.paired else chunk.fine_alone() for chunk in self._loaded(window))

    def reusable(self, window: Window) -> Iterator[Chunk]:
        """`chunks`, less skipped pairs where fine halves are wanted: those may well succeed."""
        for chunk in self._loaded(window):
            if chunk.window.paired == window.paired:
                yield chunk
            else:
                yield from (part.fine_alone() for part in chunk.without_skipped())

    def _loaded(self, window: Window) -> Iterator[Chunk]:
        for part, extent in self.cover(window)[0]:
            rows = max(BLOCK_BYTES // extent.row_bytes, 1) if extent.divisible else part.size
            for start in range(part.start, part.stop, rows):
                yield extent.load(extent.window.part(start, min(start + rows, part.stop)))

    def values(self, window: Window) -> Iterator[Chunk]:
        """`chunks`, with rows of NaN for every skipped sample, and small ones joined."""
        run: list[Chunk] = []
        size = 0
        for chunk in self._filled(window):
            assert chunk.fine is not None
            if run and (
                size + chunk.fine.nbytes > BLOCK_BYTES // 4
                or run[-1].window.stop != chunk.window.start
                or run[-1].inputs is not None
                or chunk.inputs is not None
            ):
                yield _joined(run)
                run, size = [], 0
            run.append(chunk)
            size += chunk.fine.nbytes + _CHUNK_OVERHEAD
        if run:
            yield _joined(run)

    def _filled(self, window: Window) -> Iterator[Chunk]:
        layout = self.layouts[window.level]
        for chunk in self.chunks(window):
            if chunk.fine is None:
                missing = np.full((chunk.window.size, layout.width), np.nan)
                yield Chunk(chunk.window, layout, missing, missing if window.paired else None)
            else:
                yield chunk

    def held(self, level: int, paired: bool) -> list[Window]:
        return union(extent.window for extent in self._extents.get((level, paired), []))

    def samples_on(self, level: int) -> int:
        either = (w._replace(paired=False) for p in (False, True) for w in self.held(level, p))
        return sum(window.size for window in union(either))


def _joined(run: list[Chunk]) -> Chunk:
    if len(run) == 1:
        return run[0]
    window = run[0].window.part(run[0].window.start, run[-1].window.stop)
    fine = np.concatenate([chunk.fine for chunk in run if chunk.fine is not None])
    coarse = [chunk.coarse for chunk in run if chunk.coarse is not None]
    return Chunk(window, run[0].layout, fine, np.concatenate(coarse) if coarse else None)


def _cover(
    window: Window, extents: list[Extent]
) -> tuple[list[tuple[Window, Extent]], list[Window]]:
    if not all(extent.divisible for extent in extents):
        extents = _best_tiling(window, extents)
    parts, gaps, reached = [], [], window.start
    for extent in extents:
        own = extent.window
        if own.start >= window.stop:
            break
        start, stop = max(own.start, reached), min(own.stop, window.stop)
        if start >= stop:
            continue
        if start > reached:
            gaps.append(window.part(reached, start))
        parts.append((window.part(start, stop), extent))
        reached = stop
    if reached < window.stop:
        gaps.append(window.part(reached, window.stop))
    return parts, gaps


def _best_tiling(window: Window, extents: list[Extent]) -> list[Extent]:
    """The extents that cover the most of `window` without overlap, since moments cannot be cut.

    Moments overlap once a run has been asked for fewer points than one of its batches held.
    """
    fitting = [
        (part, extent)
        for extent in extents
        if (part := window.overlap(extent.window)).size > 0
        and (extent.divisible or part.size == extent.window.size)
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


def union(windows: Iterable[Window]) -> list[Window]:
    joined: list[Window] = []
    for window in sorted(windows):
        if joined and joined[-1][:2] == window[:2] and window.start <= joined[-1].stop:
            joined[-1] = window.part(joined[-1].start, max(joined[-1].stop, window.stop))
        else:
            joined.append(window)
    return joined
