"""What happens to each chunk and failure that comes back from a worker."""

import math
from collections.abc import Callable

from mlqmc_cli.chunk import Chunk, Failure, Timing, Window
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.crew import DEFAULT_POOL
from mlqmc_cli.layout import Layout
from mlqmc_cli.running.agreement import Agreement
from mlqmc_cli.running.ledger import Ledger
from mlqmc_cli.store.writing import MemoryStore

MOST_FAILURES_STORED = 1000


class SampleFailed(MlqmcError):
    def __init__(self, failure: Failure, replications: int, preface: str = "") -> None:
        self.address = address = failure.as_json(replications)
        pool = "" if failure.pool == DEFAULT_POOL else f" in pool '{failure.pool}'"
        super().__init__(
            f"{preface}The sample at level {address['level']}, replication "
            f"{address['replication']}, index {address['index']} failed{pool}:\n{failure.message}"
        )


class Intake:
    def __init__(
        self, store: MemoryStore, replications: int, prolongs: bool, max_fraction: float | None
    ) -> None:
        self._store, self._replications = store, replications
        self._prolongs, self._max_fraction = prolongs, max_fraction
        self.ledgers: dict[int, Ledger] = {}  # of the round in progress
        self.on_new_layout: Callable[[Layout], None] = lambda layout: None
        self.on_sample: Callable[[], None] = lambda: None
        self.on_doubt: Callable[[str], None] = lambda warning: None
        self._agreement = Agreement(replications)
        self.setbacks: list[str] = []
        self.failures_seen = 0

    def layout(self, level: int) -> Layout | None:
        return self._store.stock.layouts.get(level)

    def _ordered(self, chunk: Chunk) -> Chunk:
        """A model may name its outputs in any order; the run's first sample sets the columns."""
        known = next(iter(self._store.stock.layouts.values()), None)
        return chunk.matched_to(known) if known else chunk

    def objection(self, chunk: Chunk) -> str | None:
        chunk = self._ordered(chunk)
        if chunk.layout is None:
            return None
        for level, known in self._store.stock.layouts.items():
            may_differ = self._prolongs and level != chunk.window.level
            if known.names != chunk.layout.names or (known != chunk.layout and not may_differ):
                return (
                    f"Wrong output: the model returned {chunk.layout}, but on level {level} it "
                    f"returned {known}. Return the same outputs for every sample."
                )
        return None

    def accept(self, chunk: Chunk, timing: Timing | None) -> None:
        chunk = self._ordered(chunk)
        is_new = chunk.layout is not None and self.layout(chunk.window.level) is None
        self._store.keep(chunk, timings=[timing] if timing else [])
        if ledger := self.ledgers.get(chunk.window.level):
            ledger.add(chunk)
        if is_new and chunk.layout:
            self.on_new_layout(chunk.layout)
        self.on_sample()

    def probed(self, pool: str, window: Window, found: Chunk | str, timing: Timing | None) -> None:
        if timing:
            self._store.note(timings=[timing])
        known = self._store.record.diagnostics.get("pools", {})
        if (doubt := self._agreement.doubt(pool, window, found)) and doubt[0] not in known:
            self._store.note(diagnostics={"pools": {**known, doubt[0]: doubt[1]}})
            self.on_doubt(doubt[1])

    def note_setback(self, message: str) -> None:
        self.setbacks.append(message)

    def record(self, failures: list[Failure]) -> None:
        self.failures_seen += len(failures)
        room = MOST_FAILURES_STORED - len(self._store.record.failures)
        if stored := failures[: max(room, 0)] or _stopping(failures)[:1]:
            self._store.note(failures=[each.as_json(self._replications) for each in stored])

    def judge(self, failures: list[Failure]) -> None:
        if stopping := _stopping(failures):
            raise SampleFailed(stopping[0], self._replications)
        ledger = self.ledgers[failures[0].level]
        expected = (self._max_fraction or 0) * ledger.samples
        # Early on, a rare failure can exceed the fraction by chance; the end of the run is strict.
        if ledger.skipped > expected + 3 * math.sqrt(expected) + 3:
            raise SampleFailed(
                failures[-1],
                self._replications,
                too_many_failures(ledger.skipped, ledger.samples, self._max_fraction) + "\n",
            )


def _stopping(failures: list[Failure]) -> list[Failure]:
    return [failure for failure in failures if failure.outcome == "stopped"]


def too_many_failures(skipped: int, samples: int, max_fraction: float | None) -> str:
    return (
        f"{skipped:,} of {samples:,} samples failed, more than failures.max_fraction = "
        f"{max_fraction or 0:g} allows. Fix the model, or raise the fraction."
    )
