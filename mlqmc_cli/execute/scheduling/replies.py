"""What becomes of a worker's reply: samples are kept, and a crash is traced to its sample."""

import functools
from collections import Counter
from dataclasses import dataclass, replace
from typing import Protocol

from mlqmc_cli.core.chunk import Chunk, Failure, Timing
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.execute.evaluator import Evaluator, describe_failure
from mlqmc_cli.execute.messages import Evaluated, Fatal, Lost, Reply
from mlqmc_cli.execute.scheduling.backlog import Backlog
from mlqmc_cli.execute.stopping import Interrupted, Signalled
from mlqmc_cli.execute.tasks import Probe
from mlqmc_cli.execute.topology import WorkerPool

_SUSPECT_GROUPS = 16


class Receiver(Protocol):
    def layout(self, level: int) -> Layout | None: ...

    def mismatch(self, chunk: Chunk) -> str | None:
        """Why the chunk does not fit the samples so far."""

    def accept(self, chunk: Chunk, timing: Timing | None) -> None: ...

    def probed(
        self, pool: str, span: SampleRange, found: Chunk | str, timing: Timing | None
    ) -> None:
        """What a pool made of a sample that others evaluate too, or why it failed."""

    def record(self, failures: list[Failure]) -> None: ...

    def enforce_policy(self, failures: list[Failure]) -> None:
        """Raises if the run must stop."""

    def note_lost_batch(self, message: str) -> None:
        """A batch was lost, and no one sample is known to be the cause yet."""


@dataclass(slots=True)
class PendingBatch:
    span: SampleRange
    pool: WorkerPool
    cores: int
    began: float
    keep: bool
    # None for the round's own batches. Of any other: the parts that the round has come to need.
    claimed: list[SampleRange] | None = None

    @property
    def awaited(self) -> bool:
        return self.claimed != []


class ReplyReader:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._job = evaluator, evaluator.job
        self._tries: Counter[SampleRange] = Counter()
        self.backlog = Backlog()  # where samples go that must be evaluated again
        self.failed_ahead: set[Group] = set()

    def salvage(self, reply: Reply, batch: PendingBatch | None, receiver: Receiver) -> None:
        """While the run stops: keeps the reply's samples and failures, and acts on none."""
        if batch and isinstance(reply.outcome, Evaluated) and self._is_kept(reply, batch):
            self._keep(reply, batch, receiver)
            receiver.record(_in_pool(reply.outcome.failures, batch))

    def _is_kept(self, reply: Reply, batch: PendingBatch) -> bool:
        """Failures count only in the round's own batches, so others are kept only if clean."""
        clean = self._job.keep_samples and not reply.outcome.failures
        return batch.keep and (batch.claimed is None or clean)

    def _keep(self, reply: Reply, batch: PendingBatch, receiver: Receiver) -> str | None:
        chunks, timing = reply.outcome.chunks, _timing(reply, batch)
        if mismatch := next(filter(None, map(receiver.mismatch, chunks)), None):
            return mismatch
        for chunk in chunks:
            receiver.accept(chunk, timing)
            timing = None
        return None

    def read(self, reply: Reply, batch: PendingBatch | None, receiver: Receiver) -> None:
        outcome = reply.outcome
        if isinstance(outcome, Fatal):
            raise outcome.error
        assert batch is not None
        fatal = outcome.fatal if isinstance(outcome, Evaluated) else None
        if fatal and fatal.error.exit_code == Signalled.exit_code:
            self.salvage(reply, batch, receiver)
            raise Interrupted(str(fatal.error))
        if isinstance(outcome, Lost) and outcome.final:
            self._give_up(batch, outcome, receiver)
        if isinstance(reply.task, Probe):
            _report_probe(reply, batch, receiver)
        if not batch.keep:
            return
        if batch.claimed is not None:
            self._read_unasked(reply, batch, receiver)
        elif isinstance(outcome, Lost):
            self._investigate(batch, outcome, receiver)
        elif mismatch := self._keep(reply, batch, receiver):
            self._investigate(batch, Lost("shape", mismatch), receiver)
        else:
            if outcome.failures:
                _report(outcome.failures, batch, receiver)
            if outcome.fatal:
                raise outcome.fatal.error
            if outcome.unfinished:
                self.backlog.add(outcome.unfinished, first=True)

    def _read_unasked(self, reply: Reply, batch: PendingBatch, receiver: Receiver) -> None:
        missing: SampleRange | None = batch.span
        if (
            isinstance(reply.outcome, Evaluated)
            and self._is_kept(reply, batch)
            and not self._keep(reply, batch, receiver)
        ):
            missing = reply.outcome.unfinished
        else:
            self.failed_ahead.add(batch.span.group)
        for part in reversed(batch.claimed or ()):
            if missing:
                self.backlog.add(part.overlap(missing), first=True)

    def _give_up(self, batch: PendingBatch, lost: Lost, receiver: Receiver) -> None:
        suspect = batch.span.part(*lost.suspects) if lost.suspects else batch.span
        message = lost.message
        if suspect.size > 1:
            message += f"\nThe cause may be any of the {suspect.size:,} samples from this one on."
        failure = describe_failure(self._evaluator, suspect, lost.kind, message, "stopped")
        _report([failure], batch, receiver)

    def _investigate(self, batch: PendingBatch, lost: Lost, receiver: Receiver) -> None:
        """Sends the suspects again in smaller groups, until one sample is to blame."""
        span = batch.span
        start, stop = lost.suspects or (span.start, span.stop)
        again = functools.partial(self.backlog.add, first=True)
        if stop > span.stop:  # timing a probe went beyond it
            again(span)
            return
        again(span.part(stop, span.stop))
        again(span.part(span.start, start))
        suspect = span.part(start, stop)
        if suspect.size > 1:
            step = -(-suspect.size // _SUSPECT_GROUPS)
            for first in reversed(range(start, stop, step)):
                again(group := suspect.part(first, min(first + step, stop)))
                self.backlog.suspects.add(group)
            receiver.note_lost_batch(lost.message)
            return
        self._tries[suspect] += 1
        if self._tries[suspect] <= self._job.retries:
            outcome = "retried"
            again(suspect)
            self.backlog.suspects.add(suspect)
        else:
            outcome = "skipped" if self._job.skips(span.group) else "stopped"
        failure = describe_failure(self._evaluator, suspect, lost.kind, lost.message, outcome)
        if outcome == "skipped":
            receiver.accept(Chunk(suspect), None)
        _report([failure], batch, receiver)


def _in_pool(failures: list[Failure], batch: PendingBatch) -> list[Failure]:
    return [replace(failure, pool=batch.pool.name) for failure in failures]


def _report(failures: list[Failure], batch: PendingBatch, receiver: Receiver) -> None:
    receiver.record(failures := _in_pool(failures, batch))
    receiver.enforce_policy(failures)


def timings(reply: Reply, batch: PendingBatch) -> list[Timing]:
    return list(filter(None, (_timing(reply, batch), _timing_run(reply, batch))))


def _timing(reply: Reply, batch: PendingBatch) -> Timing | None:
    outcome, span = reply.outcome, batch.span
    if not (samples := sum(chunk.span.size for chunk in outcome.chunks)):
        return None
    place = (batch.cores, batch.pool.number, span.start if batch.keep else -1)
    return Timing(
        span.group, samples, reply.worker, outcome.began, outcome.seconds, outcome.cold, *place
    )


def _timing_run(reply: Reply, batch: PendingBatch) -> Timing | None:
    if not (reply.outcome.timing_run and (timing := _timing(reply, batch))):
        return None
    samples, seconds = reply.outcome.timing_run
    began = timing.began + timing.seconds
    return timing._replace(samples=samples, began=began, seconds=seconds, cold=False, start=-1)


def whole_batch(reply: Reply, span: SampleRange) -> Chunk | str:
    """The samples of a batch that is only for comparing, or why some failed."""
    outcome = reply.outcome
    if isinstance(outcome, Lost):
        return outcome.message
    if outcome.fatal:
        return str(outcome.fatal.error)
    chunks: list[Chunk] = [part for chunk in outcome.chunks for part in chunk.without_skipped()]
    return chunks[0] if chunks and chunks[0].span == span else str(outcome.failures[0].message)


def _report_probe(reply: Reply, batch: PendingBatch, receiver: Receiver) -> None:
    found, timing = whole_batch(reply, batch.span), None
    if isinstance(found, Chunk):
        timing = _timing_run(reply, batch) or (None if batch.keep else _timing(reply, batch))
    receiver.probed(batch.pool.name, batch.span, found, timing)
