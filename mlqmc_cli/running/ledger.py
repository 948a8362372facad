"""One level's tally, built in sample order however the chunks arrive."""

from mlqmc_cli.chunk import Chunk, Window
from mlqmc_cli.estimate.tally import Tally, merged


class Ledger:
    def __init__(self, window: Window, replications: int) -> None:
        self.window, self._replications = window, replications
        self._unbroken: Tally | None = None
        self._ahead: dict[int, tuple[int, Tally | None]] = {}
        self.reached = window.start
        # Of the leading points that are complete in every replication.
        self.tally: Tally | None = None
        self.points = 0
        self.samples = self.skipped = 0

    @property
    def has_gaps(self) -> bool:
        return bool(self._ahead)

    def missing(self) -> list[Window]:
        """The samples of the window that have not been added."""
        gaps, start = [], self.reached
        for first, (stop, _) in sorted(self._ahead.items()):
            gaps.append(self.window.part(start, first))
            start = stop
        gaps.append(self.window.part(start, self.window.stop))
        return [gap for gap in gaps if gap.size > 0]

    def add(self, chunk: Chunk) -> None:
        """Its samples within the window; workers may have gone ahead of it."""
        window = self.window.overlap(chunk.window)
        if window.size <= 0 or chunk.window.key != window.key:
            return
        # Cut at the last whole point, so that an interrupted round shows all that it has.
        whole = window.stop - window.stop % self._replications
        if chunk.fine is not None and chunk.tally is None and window.start < whole < window.stop:
            self._add(chunk.part(window.start, whole))
            window = window.part(whole, window.stop)
        self._add(chunk.part(window.start, window.stop))

    def _add(self, chunk: Chunk) -> None:
        window, tally = chunk.window, chunk.tallied(self._replications)
        self.samples += window.size
        self.skipped += window.size - (tally.count if tally else 0)
        self._ahead[window.start] = (window.stop, tally)
        while self.reached in self._ahead:
            self.reached, tally = self._ahead.pop(self.reached)
            self._unbroken = merged(self._unbroken, tally)
            points, partial = divmod(self.reached - self.window.start, self._replications)
            if not partial:
                self.tally, self.points = self._unbroken, points
