"""What happens to each chunk and failure that comes back from a worker."""

import math

from mlqmc_cli.core.chunk import Chunk, Failure, Timing
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.topology import DEFAULT_POOL
from mlqmc_cli.sampling.pool_comparison import PoolComparison
from mlqmc_cli.sampling.range_moments import RangeMoments
from mlqmc_cli.store.format import timing_row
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


class SampleReceiver:
    def __init__(
        self,
        store: MemoryStore,
        replications: int,
        prolongs: bool,
        max_fraction: float | None,
        counts_repeats: bool = False,
    ) -> None:
        self._counts_repeats, self._probed = counts_repeats, set[SampleRange]()
        self.store, self._replications = store, replications
        self._prolongs, self._max_fraction = prolongs, max_fraction
        self.expected: dict[Group, RangeMoments] = {}  # by the round in progress
        self.chunks = 0
        self._comparison = PoolComparison(replications)
        self.lost_batches: list[str] = []
        self.failures_seen = 0

    def layout(self, level: int) -> Layout | None:
        return self.store.index.layouts.get(level)

    def _in_run_order(self, chunk: Chunk) -> Chunk:
        """A model may name its outputs in any order; the run's first sample sets the columns."""
        known = next(iter(self.store.index.layouts.values()), None)
        return chunk.matched_to(known) if known else chunk

    def mismatch(self, chunk: Chunk) -> str | None:
        """Why the chunk's outputs do not fit those of the run, or None if they do."""
        for what, labels in (chunk.labels or {}).items():
            if (first := self.store.record.progress.get("labels", {}).get(what, labels)) != labels:
                return (
                    f"Wrong output: the {what} were {first.rpartition(' #')[0]} in another worker "
                    f"or launch, and are now {labels.rpartition(' #')[0]}. Return the same ones in "
                    "the same order; the order of a set differs between processes."
                )
        chunk = self._in_run_order(chunk)
        if chunk.layout is None:
            return None
        for level, known in self.store.index.layouts.items():
            may_differ = self._prolongs and level != chunk.span.level
            if known != chunk.layout and not (may_differ and known.names == chunk.layout.names):
                return (
                    f"Wrong output: the model returned {chunk.layout}, but on level {level} it "
                    f"returned {known}. Return the same outputs for every sample."
                )
        return None

    def accept(self, chunk: Chunk, timing: Timing | None) -> None:
        known = self.store.record.progress.get("labels", {})
        if chunk.labels and chunk.labels.keys() - known.keys():
            self.store.note(progress={"labels": {**chunk.labels, **known}})
        chunk = self._in_run_order(chunk)
        self.store.keep(chunk, timings=[timing_row(timing)] if timing else [])
        self.chunks += 1
        if found := self.expected.get(chunk.span.group):
            found.add(chunk)

    def probed(
        self, pool: str, span: SampleRange, found: Chunk | str, timing: Timing | None
    ) -> None:
        """Takes one pool's result for the sample that all pools evaluate, and compares it."""
        if timing:
            self.store.note(timings=[timing_row(timing)])
        if self._counts_repeats and span in self._probed:
            self.store.note(
                progress={"repeated_runs": self.store.record.repeated_runs + len(span.group)}
            )
        self._probed.add(span)
        known = self.store.record.diagnostics.get("pools", {})
        if news := self._comparison.disagreement(pool, span, found).items() - known.items():
            self.store.note(diagnostics={"pools": dict(news) | known})

    def note_lost_batch(self, message: str) -> None:
        self.lost_batches.append(message)

    def record(self, failures: list[Failure]) -> None:
        """Stores the first failures, and any that stops the run."""
        self.failures_seen += len(failures)
        room = MOST_FAILURES_STORED - len(self.store.record.failures)
        if stored := failures[: max(room, 0)] or _stopping(failures)[:1]:
            self.store.note(failures=[each.as_json(self._replications) for each in stored])

    def enforce_policy(self, failures: list[Failure]) -> None:
        """Raises SampleFailed unless [failures] lets the run go on."""
        if stopping := _stopping(failures):
            raise SampleFailed(stopping[0], self._replications)
        if failures[0].group.may_fail or failures[0].group.has_proposal:
            return
        found = self.expected[failures[0].group]
        # Early on, a rare failure can exceed the fraction by chance; the end of the run is strict.
        if found.skipped > most_failures_by_chance(self._max_fraction or 0, found.samples):
            raise SampleFailed(
                failures[-1],
                self._replications,
                too_many_failures(found.skipped, found.samples, self._max_fraction) + "\n",
            )


def most_failures_by_chance(fraction: float, samples: int) -> float:
    """Of so many samples, if that is the true share that fails."""
    return fraction * samples + 3 * math.sqrt(fraction * samples) + 3


def _stopping(failures: list[Failure]) -> list[Failure]:
    return [failure for failure in failures if failure.outcome == "stopped"]


def too_many_failures(skipped: int, samples: int, max_fraction: float | None) -> str:
    return (
        f"{skipped:,} of {samples:,} samples failed, more than failures.max_fraction = "
        f"{max_fraction or 0:g} allows. Fix the model, or raise the fraction."
    )
