"""The moments of a range of samples, merged in sample order however the chunks arrive."""

from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.counts import points_in
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.core.moments import Moments, merged

# Merging hundreds of small parts takes about as long as a few, so it waits for this many numbers.
_MOST_UNMERGED = 2**12


class RangeMoments:
    def __init__(self, span: SampleRange, replications: int) -> None:
        self.span, self._replications = span, replications
        # A point is whole once every replication has its sample.
        self._of_whole_points: list[Moments] = []
        self._of_next_point: list[Moments] = []
        self._out_of_order: dict[int, tuple[int, Moments | None]] = {}
        self.reached = span.start
        self.points: float = 0
        self.samples = self.skipped = 0

    @property
    def moments(self) -> Moments | None:
        """Those of the first `points` whole points, or None if there are none."""
        self._merge()
        return self._of_whole_points[0] if self._of_whole_points else None

    def _merge(self) -> None:
        if found := merged(*self._of_whole_points):
            self._of_whole_points = [found]

    @property
    def has_gaps(self) -> bool:
        return bool(self._out_of_order)

    def missing(self) -> list[SampleRange]:
        """The samples of the range that have not been added."""
        gaps, start = [], self.reached
        for first, (stop, _) in sorted(self._out_of_order.items()):
            gaps.append(self.span.part(start, first))
            start = stop
        gaps.append(self.span.part(start, self.span.stop))
        return [gap for gap in gaps if gap.size > 0]

    def add(self, chunk: Chunk) -> None:
        """Adds the chunk's samples that lie within the range. Workers may have gone beyond it."""
        span = self.span.overlap(chunk.span)
        if span.size <= 0 or chunk.span.group != span.group:
            return
        # Cut at the last whole point, so that an interrupted round shows all that it has.
        whole = span.stop - span.stop % self._replications
        if chunk.values and chunk.moments is None and span.start < whole < span.stop:
            self._add(chunk.part(span.start, whole))
            span = span.part(whole, span.stop)
        self._add(chunk.part(span.start, span.stop))

    def _add(self, chunk: Chunk) -> None:
        span, moments = chunk.span, chunk.summarised(self._replications)
        self.samples += span.size
        self.skipped += span.size - (moments.count if moments else 0)
        self._out_of_order[span.start] = (span.stop, moments)
        while self.reached in self._out_of_order:
            self.reached, moments = self._out_of_order.pop(self.reached)
            self._of_next_point += [moments] if moments else []
            points = points_in(self.reached - self.span.start, self._replications)
            if isinstance(points, int) or self.reached == self.span.stop:
                self._of_whole_points += self._of_next_point
                self._of_next_point, self.points = [], points
            if moments and len(self._of_whole_points) * moments.central.size > _MOST_UNMERGED:
                self._merge()
