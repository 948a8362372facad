"""What becomes of a worker's reply: samples are kept, and a crash is traced to its sample."""

import functools
from collections import Counter
from dataclasses import dataclass, replace
from typing import Protocol

from mlqmc_cli.chunk import Chunk, Failure, Key, Timing, Window
from mlqmc_cli.execute.backlog import Backlog
from mlqmc_cli.execute.crew import Team
from mlqmc_cli.execute.evaluator import Evaluator, describe_failure
from mlqmc_cli.execute.messages import Evaluated, Fatal, Lost, Probe, Reply
from mlqmc_cli.layout import Layout

_SUSPECT_GROUPS = 16


class Receiver(Protocol):
    def layout(self, level: int) -> Layout | None: ...

    def objection(self, chunk: Chunk) -> str | None:
        """Why the chunk does not fit the samples so far."""

    def accept(self, chunk: Chunk, timing: Timing | None) -> None: ...

    def probed(self, pool: str, window: Window, found: Chunk | str, timing: Timing | None) -> None:
        """What a pool made of a sample that others evaluate too, or why it failed."""

    def record(self, failures: list[Failure]) -> None: ...

    def judge(self, failures: list[Failure]) -> None:
        """Raises if the run must stop."""

    def note_setback(self, message: str) -> None:
        """A batch was lost, and no one sample is known to be the cause yet."""


@dataclass(slots=True)
class Flight:
    window: Window
    team: Team
    cores: int
    began: float
    keep: bool
    # None for the round's own batches. Of any other: the parts that the round has come to need.
    claimed: list[Window] | None = None

    @property
    def awaited(self) -> bool:
        return self.claimed != []


class ReplyReader:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._job = evaluator, evaluator.job
        self._tries: Counter[Window] = Counter()
        self.backlog = Backlog()  # where samples go that must be evaluated again
        self.failed_ahead: set[Key] = set()

    def salvage(self, reply: Reply, flight: Flight | None, receiver: Receiver) -> None:
        """While the run stops: keeps the reply's samples and failures, and acts on none."""
        if flight and isinstance(reply.outcome, Evaluated) and self._is_kept(reply, flight):
            self._keep(reply, flight, receiver)
            receiver.record(_in_pool(reply.outcome.failures, flight))

    def _is_kept(self, reply: Reply, flight: Flight) -> bool:
        """Failures count only in the round's own batches, so others are kept only if clean."""
        clean = self._job.keep_samples and not reply.outcome.failures
        return flight.keep and (flight.claimed is None or clean)

    def _keep(self, reply: Reply, flight: Flight, receiver: Receiver) -> str | None:
        chunks, timing = reply.outcome.chunks, _timing(reply, flight)
        if objection := next(filter(None, map(receiver.objection, chunks)), None):
            return objection
        for chunk in chunks:
            receiver.accept(chunk, timing)
            timing = None
        return None

    def read(self, reply: Reply, flight: Flight | None, receiver: Receiver) -> None:
        outcome = reply.outcome
        if isinstance(outcome, Fatal):
            raise outcome.error
        assert flight is not None
        if isinstance(outcome, Lost) and outcome.final:
            self._give_up(flight, outcome, receiver)
        if isinstance(reply.task, Probe):
            _report_probe(reply, flight, receiver)
        if not flight.keep:
            return
        if flight.claimed is not None:
            self._read_unasked(reply, flight, receiver)
        elif isinstance(outcome, Lost):
            self._investigate(flight, outcome, receiver)
        elif objection := self._keep(reply, flight, receiver):
            self._investigate(flight, Lost("shape", objection), receiver)
        else:
            if outcome.failures:
                _report(outcome.failures, flight, receiver)
            if outcome.fatal:
                raise outcome.fatal.error
            if outcome.unfinished:
                self.backlog.add(outcome.unfinished, first=True)

    def _read_unasked(self, reply: Reply, flight: Flight, receiver: Receiver) -> None:
        missing: Window | None = flight.window
        if (
            isinstance(reply.outcome, Evaluated)
            and self._is_kept(reply, flight)
            and not self._keep(reply, flight, receiver)
        ):
            missing = reply.outcome.unfinished
        else:
            self.failed_ahead.add(flight.window.key)
        for part in reversed(flight.claimed or ()):
            if missing:
                self.backlog.add(part.overlap(missing), first=True)

    def _give_up(self, flight: Flight, lost: Lost, receiver: Receiver) -> None:
        suspect = flight.window.part(*lost.suspects) if lost.suspects else flight.window
        message = lost.message
        if suspect.size > 1:
            message += f"\nThe cause may be any of the {suspect.size:,} samples from this one on."
        failure = describe_failure(self._evaluator, suspect, lost.kind, message, "stopped")
        _report([failure], flight, receiver)

    def _investigate(self, flight: Flight, lost: Lost, receiver: Receiver) -> None:
        """Sends the suspects again in smaller groups, until one sample is to blame."""
        window = flight.window
        start, stop = lost.suspects or (window.start, window.stop)
        again = functools.partial(self.backlog.add, first=True)
        if stop > window.stop:  # a probe's rehearsal went beyond it
            again(window)
            return
        again(window.part(stop, window.stop))
        again(window.part(window.start, start))
        suspect = window.part(start, stop)
        if suspect.size > 1:
            step = -(-suspect.size // _SUSPECT_GROUPS)
            for first in reversed(range(start, stop, step)):
                again(group := suspect.part(first, min(first + step, stop)))
                self.backlog.suspects.add(group)
            receiver.note_setback(lost.message)
            return
        self._tries[suspect] += 1
        if self._tries[suspect] <= self._job.retries:
            outcome = "retried"
            again(suspect)
            self.backlog.suspects.add(suspect)
        else:
            outcome = "skipped" if self._job.skip_failed else "stopped"
        failure = describe_failure(self._evaluator, suspect, lost.kind, lost.message, outcome)
        if outcome == "skipped":
            receiver.accept(Chunk(suspect), None)
        _report([failure], flight, receiver)


def _in_pool(failures: list[Failure], flight: Flight) -> list[Failure]:
    return [replace(failure, pool=flight.team.name) for failure in failures]


def _report(failures: list[Failure], flight: Flight, receiver: Receiver) -> None:
    receiver.record(failures := _in_pool(failures, flight))
    receiver.judge(failures)


def timings(reply: Reply, flight: Flight) -> list[Timing]:
    return list(filter(None, (_timing(reply, flight), _rehearsal(reply, flight))))


def _timing(reply: Reply, flight: Flight) -> Timing | None:
    outcome, window = reply.outcome, flight.window
    if not (samples := sum(chunk.window.size for chunk in outcome.chunks)):
        return None
    place = (flight.cores, flight.team.number, window.start if flight.keep else -1)
    return Timing(
        *window.key, samples, reply.worker, outcome.began, outcome.seconds, outcome.cold, *place
    )


def _rehearsal(reply: Reply, flight: Flight) -> Timing | None:
    if not (reply.outcome.rehearsal and (timing := _timing(reply, flight))):
        return None
    samples, seconds = reply.outcome.rehearsal
    began = timing.began + timing.seconds
    return timing._replace(samples=samples, began=began, seconds=seconds, cold=False, start=-1)


def whole_batch(reply: Reply, window: Window) -> Chunk | str:
    """The samples of a batch that is only for comparing, or why some failed."""
    outcome = reply.outcome
    if isinstance(outcome, Lost):
        return outcome.message
    if outcome.fatal:
        return str(outcome.fatal.error)
    chunks: list[Chunk] = [part for chunk in outcome.chunks for part in chunk.without_skipped()]
    return chunks[0] if chunks and chunks[0].window == window else str(outcome.failures[0].message)


def _report_probe(reply: Reply, flight: Flight, receiver: Receiver) -> None:
    found, timing = whole_batch(reply, flight.window), None
    if isinstance(found, Chunk):
        timing = _rehearsal(reply, flight) or (None if flight.keep else _timing(reply, flight))
    receiver.probed(flight.team.name, flight.window, found, timing)
