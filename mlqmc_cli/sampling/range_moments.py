"""The moments of a range of samples, merged in sample order however the chunks arrive."""

from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.counts import points_in
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.core.moments import Moments, merged

# Hundreds of small parts merge in about the time of a few, so they wait, up to so many numbers.
_MOST_UNMERGED = 2**12


class RangeMoments:
    def __init__(self, span: SampleRange, replications: int) -> None:
        self.span, self._replications = span, replications
        # In order: the leading points that are complete in every replication, and what follows.
        self._whole: list[Moments] = []
        self._begun: list[Moments] = []
        self._ahead: dict[int, tuple[int, Moments | None]] = {}
        self.reached = span.start
        self.points: float = 0
        self.samples = self.skipped = 0

    @property
    def moments(self) -> Moments | None:
        """Of the leading `points`."""
        self._merge()
        return self._whole[0] if self._whole else None

    def _merge(self) -> None:
        if found := merged(*self._whole):
            self._whole = [found]

    @property
    def has_gaps(self) -> bool:
        return bool(self._ahead)

    def missing(self) -> list[SampleRange]:
        """The samples of the range that have not been added."""
        gaps, start = [], self.reached
        for first, (stop, _) in sorted(self._ahead.items()):
            gaps.append(self.span.part(start, first))
            start = stop
        gaps.append(self.span.part(start, self.span.stop))
        return [gap for gap in gaps if gap.size > 0]

    def add(self, chunk: Chunk) -> None:
        """Its samples within the range; workers may have gone ahead of it."""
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
        self._ahead[span.start] = (span.stop, moments)
        while self.reached in self._ahead:
            self.reached, moments = self._ahead.pop(self.reached)
            self._begun += [moments] if moments else []
            points = points_in(self.reached - self.span.start, self._replications)
            if isinstance(points, int) or self.reached == self.span.stop:
                self._whole += self._begun
                self._begun, self.points = [], points
            if moments and len(self._whole) * moments.central.size > _MOST_UNMERGED:
                self._merge()
