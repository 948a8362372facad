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

    def add(self, chunk: Chunk) -> None:
        """Its samples within the window; workers may have gone ahead of it."""
        window = self.window.overlap(chunk.window)
        if window.size <= 0 or chunk.window.key != window.key:
            return
        tally = chunk.part(window.start, window.stop).tallied(self._replications)
        self.samples += window.size
        self.skipped += window.size - (tally.count if tally else 0)
        self._ahead[window.start] = (window.stop, tally)
        while self.reached in self._ahead:
            self.reached, tally = self._ahead.pop(self.reached)
            self._unbroken = merged(self._unbroken, tally)
            points, partial = divmod(self.reached - self.window.start, self._replications)
            if not partial:
                self.tally, self.points = self._unbroken, points
