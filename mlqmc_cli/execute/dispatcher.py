"""Dynamic scheduling: cuts a round into batches, keeps every worker fed, and hunts down crashes."""

import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from typing import Protocol

from mlqmc_cli.chunk import Chunk, Failure, Timing, Window
from mlqmc_cli.estimate.counts import call_size
from mlqmc_cli.execute.evaluator import Evaluator, describe_failure
from mlqmc_cli.execute.messages import Batch, Evaluated, Fatal, Lost, Pool, Reply
from mlqmc_cli.execute.pace import BATCH_SECONDS, Pace
from mlqmc_cli.layout import Layout

_MESSAGE_BYTES = 8 * 2**20
_SHORTEST_BATCH = 0.005
_SUSPECT_GROUPS = 16


class Receiver(Protocol):
    def layout(self, level: int) -> Layout | None: ...

    def objection(self, chunk: Chunk) -> str | None:
        """Why the chunk does not fit the samples so far."""

    def accept(self, chunk: Chunk, timing: Timing | None) -> None: ...

    def failed(self, failures: list[Failure]) -> None:
        """Raises if the run must stop."""

    def note_setback(self, message: str) -> None:
        """A batch was lost, and no one sample is known to be the cause yet."""


class Dispatcher:
    def __init__(
        self, pool: Pool, evaluator: Evaluator, longest_batch: float, history: Iterable[Timing] = ()
    ) -> None:
        self.pool, self._evaluator, self.job = pool, evaluator, evaluator.job
        self._longest = max(min(longest_batch, (self.job.timeout or 1e9) / 4), _SHORTEST_BATCH)
        self.paces: dict[tuple[int, bool], Pace] = defaultdict(Pace)
        for timing in history:
            self.paces[timing[:2]].observe(timing)
        self._waiting: dict[tuple[int, bool], deque[Window]] = {}
        self._left: Counter[tuple[int, bool]] = Counter()
        self._suspects: deque[Window] = deque()  # sent as they are, ahead of the rest
        self._in_flight: dict[Window, float] = {}
        self._tries: Counter[Window] = Counter()
        self._unread: deque[Reply] = deque()
        self.replies = 0

    def run(self, wanted: Iterable[Window], receiver: Receiver, tick: Callable[[], None]) -> None:
        """`tick` is called often, and ends the round early by raising."""
        self._waiting.clear()
        self._left.clear()
        self._suspects.clear()
        for window in wanted:
            self._queue(window)
        # Batches that an abandoned round left running are not waited for.
        while self._waiting or self._suspects or self._in_flight:
            tick()
            self.pool.expect(self.backlog())
            self._feed(receiver)
            self._unread.extend(self.pool.collect(0.05))
            # Workers get their next batch before their last is written, unless it went wrong.
            went_well = [self._clock(reply) for reply in self._unread]
            if all(went_well) and not self.pool.evaluates_inline:
                self._feed(receiver)
            while self._unread:
                self._read(self._unread.popleft(), receiver)

    def drain(self, receiver: Receiver, patience: float) -> None:
        """After a stop: keeps the samples that are about to finish."""
        deadline = time.monotonic() + patience
        while self._unread or (self.pool.busy and time.monotonic() < deadline):
            if not self._unread:
                self._unread.extend(self.pool.collect(0.05))
            elif isinstance((reply := self._unread.popleft()).outcome, Evaluated):
                self._keep(reply, receiver)
        self._in_flight.clear()

    def backlog(self) -> float:
        """Seconds of work not yet handed out. An untimed level is as slow as the oldest batch."""
        oldest = time.monotonic() - min(self._in_flight.values(), default=time.monotonic())
        untimed = oldest if oldest > 1 else 0.0
        return sum(
            count * ((self.paces[key].warm and self.paces[key].latest) or untimed)
            for key, count in self._left.items()
        )

    def _queue(self, window: Window, first: bool = False) -> None:
        if window.size > 0:
            queue = self._waiting.setdefault(window[:2], deque())
            (queue.appendleft if first else queue.append)(window)
            self._left[window[:2]] += window.size

    def _feed(self, receiver: Receiver) -> None:
        while (self._waiting or self._suspects) and self.pool.idle:
            window = self._suspects.popleft() if self._suspects else self._next_batch(receiver)
            self._in_flight[window] = time.monotonic()
            self.pool.submit(Batch(window))

    def _urgency(self, key: tuple[int, bool]) -> tuple[int, float]:
        """Each level's first quick samples, which show errors early; then the longest samples."""
        latest = self.paces[key].latest
        first_points = self._waiting[key][0].start < 2 * self.job.points.replications
        if latest is None:
            probing = any(window[:2] == key for window in self._in_flight)
            return (1, key[0]) if probing else (2, -key[0])
        return (2, -key[0]) if first_points and latest < BATCH_SECONDS / 8 else (0, latest)

    def _next_batch(self, receiver: Receiver) -> Window:
        key = max(self._waiting, key=self._urgency)
        whole, simulation = self._waiting[key].popleft(), self._evaluator.simulation
        fair_share = self._longest
        if self.pool.capacity > 1 and not self.pool.evaluates_inline:
            fair_share = max(self.backlog() / (2 * self.pool.capacity), _SHORTEST_BATCH)
        size = self.paces[key].batch_size(self._longest, fair_share, simulation.vectorized)
        layout = receiver.layout(whole.level)
        values = (layout.width if layout else 1) * (1 + whole.paired)
        values += simulation.dimension(whole.level) if self.job.keep_inputs else 0
        stop = min(whole.start + min(size, max(_MESSAGE_BYTES // (8 * values), 1)), whole.stop)
        # End on a whole point, or on a whole call of a model that draws its own numbers.
        unit = call_size(stop) if simulation.draws_own_numbers else self.job.points.replications
        if stop < whole.stop and stop - stop % unit > whole.start:
            stop -= stop % unit
        elif simulation.draws_own_numbers:
            stop = min(stop + -stop % unit, whole.stop)
        self._left[key] -= whole.size
        self._queue(whole.part(stop, whole.stop), first=True)
        if not self._waiting[key]:
            del self._waiting[key]
        return whole.part(whole.start, stop)

    def _clock(self, reply: Reply) -> bool:
        """Learns from the reply's timing, and says whether all went well."""
        self.replies += 1
        if reply.task is not None:
            self._in_flight.pop(reply.task.window, None)
        if not isinstance(reply.outcome, Evaluated):
            return False
        if timing := _timing(reply):
            self.paces[timing[:2]].observe(timing)
        return not reply.outcome.failures

    def _keep(self, reply: Reply, receiver: Receiver) -> str | None:
        chunks, timing = reply.outcome.chunks, _timing(reply)
        if objection := next(filter(None, map(receiver.objection, chunks)), None):
            return objection
        for chunk in chunks:
            receiver.accept(chunk, timing)
            timing = None
        return None

    def _read(self, reply: Reply, receiver: Receiver) -> None:
        outcome = reply.outcome
        if isinstance(outcome, Fatal):
            raise outcome.error
        if isinstance(outcome, Lost):
            self._investigate(reply.task.window, outcome, receiver)
        elif objection := self._keep(reply, receiver):
            self._investigate(reply.task.window, Lost("shape", objection), receiver)
        elif outcome.failures:
            receiver.failed(outcome.failures)

    def _investigate(self, window: Window, lost: Lost, receiver: Receiver) -> None:
        """Sends the suspects again in smaller groups, until one sample is to blame."""
        start, stop = lost.suspects or (window.start, window.stop)
        self._queue(window.part(stop, window.stop), first=True)
        self._queue(window.part(window.start, start), first=True)
        suspect = window.part(start, stop)
        if suspect.size > 1:
            step = -(-suspect.size // _SUSPECT_GROUPS)
            self._suspects.extendleft(
                suspect.part(first, min(first + step, stop))
                for first in reversed(range(start, stop, step))
            )
            receiver.note_setback(lost.message)
            return
        self._tries[suspect] += 1
        if self._tries[suspect] <= self.job.retries:
            outcome = "retried"
            self._suspects.appendleft(suspect)
        else:
            outcome = "skipped" if self.job.skip_failed else "stopped"
        failure = describe_failure(self._evaluator, suspect, lost.kind, lost.message, outcome)
        if outcome == "skipped":
            receiver.accept(Chunk(suspect), None)
        receiver.failed([failure])


def _timing(reply: Reply) -> Timing | None:
    outcome, window = reply.outcome, reply.task.window
    samples = sum(chunk.window.size for chunk in outcome.chunks)
    if not samples:
        return None
    return Timing(
        window.level,
        window.paired,
        samples,
        reply.worker,
        outcome.began,
        outcome.seconds,
        outcome.cold,
    )
