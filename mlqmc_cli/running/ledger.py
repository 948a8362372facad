"""One level's tally, built in sample order however the chunks arrive."""

from mlqmc_cli.chunk import Chunk
from mlqmc_cli.estimate.tally import Tally, merged


class Ledger:
    def __init__(self, origin: int, replications: int) -> None:
        self._origin, self._replications = origin, replications
        self._unbroken: Tally | None = None
        self._ahead: dict[int, tuple[int, Tally | None]] = {}
        self.reached = origin
        # Of the leading points that are complete in every replication.
        self.tally: Tally | None = None
        self.points = 0
        self.samples = self.skipped = 0

    @property
    def has_gaps(self) -> bool:
        return bool(self._ahead)

    def add(self, chunk: Chunk) -> None:
        tally, window = chunk.tallied(self._replications), chunk.window
        self.samples += window.size
        self.skipped += window.size - (tally.count if tally else 0)
        self._ahead[window.start] = (window.stop, tally)
        while self.reached in self._ahead:
            self.reached, tally = self._ahead.pop(self.reached)
            self._unbroken = merged(self._unbroken, tally)
            points, partial = divmod(self.reached - self._origin, self._replications)
            if not partial:
                self.tally, self.points = self._unbroken, points
