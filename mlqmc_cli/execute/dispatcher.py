"""Cuts a round into batches, keeps every worker fed, and hunts down crashes."""

import functools
import math
import time
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from mlqmc_cli.chunk import Chunk, Failure, Key, Timing, Window
from mlqmc_cli.estimate.counts import call_size
from mlqmc_cli.execute.backlog import Backlog
from mlqmc_cli.execute.crew import Crew, Team
from mlqmc_cli.execute.evaluator import Evaluator, describe_failure
from mlqmc_cli.execute.messages import Batch, Evaluated, Fatal, Lost, Probe, Reply
from mlqmc_cli.execute.pace import BATCH_SECONDS, Paces
from mlqmc_cli.execute.pool import Pool
from mlqmc_cli.execute.sharing import Sharing
from mlqmc_cli.execute.strategies import Choice, Dynamic, Full, Scene
from mlqmc_cli.execute.wire import PIECE_BYTES
from mlqmc_cli.layout import Layout

# What the coordinator spends on a batch, until that has been measured.
COORDINATION_SECONDS = 2e-4
_SHORTEST_BATCH = 0.005
_PATIENCE = 0.05
_SUSPECT_GROUPS = 16
_MOST_SENT_AT_ONCE = 256
# With fewer workers, or a shorter wait, working ahead of the planner gains too little.
_WORKERS_WORTH_GOING_AHEAD, _WAIT_WORTH_GOING_AHEAD = 4, 0.02


class Receiver(Protocol):
    def layout(self, level: int) -> Layout | None: ...

    def objection(self, chunk: Chunk) -> str | None:
        """Why the chunk does not fit the samples so far."""

    def accept(self, chunk: Chunk, timing: Timing | None) -> None: ...

    def probed(self, pool: str, window: Window, found: Chunk | str, timing: Timing | None) -> None:
        """What a pool made of a sample that others evaluate too, or why it failed."""

    def failed(self, failures: list[Failure]) -> None:
        """Raises if the run must stop."""

    def note_setback(self, message: str) -> None:
        """A batch was lost, and no one sample is known to be the cause yet."""


@dataclass(slots=True)
class _Flight:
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


class Dispatcher:
    def __init__(
        self,
        pool: Pool,
        evaluator: Evaluator,
        longest_batch: float,
        history: Iterable[Timing] = (),
        crew: Crew | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.pool, self._evaluator, self.job = pool, evaluator, evaluator.job
        self.crew, self.paces = crew or Crew.of(pool.capacity), Paces(history)
        self._longest = max(min(longest_batch, (self.job.timeout or 1e9) / 4), _SHORTEST_BATCH)
        self._clock, self._began = clock, clock()
        self._coordination = COORDINATION_SECONDS
        scene = Scene(
            pool, self.crew, self.paces, self.job.points.replications, clock, self._weight
        )
        kind = Sharing if len(self.crew.teams) > 1 else Full if self.crew.full else Dynamic
        self._strategy, self._outrider = kind(scene), Dynamic(scene)
        self._may_go_ahead = (
            kind is Dynamic
            and self.job.keep_samples
            and pool.capacity >= _WORKERS_WORTH_GOING_AHEAD
        )
        self._backlog, self._ahead = Backlog(), Backlog()
        self._outlook: Callable[[], Iterable[Window]] | None = None
        self._failed_ahead: set[Key] = set()
        self._flights: OrderedDict[int, _Flight] = OrderedDict()  # by worker, oldest first
        self._awaited = 0
        self._unread: deque[tuple[Reply, _Flight | None]] = deque()
        self._tries: Counter[Window] = Counter()
        self.replies = 0

    def run(
        self,
        wanted: Iterable[Window],
        receiver: Receiver,
        tick: Callable[[], None],
        outlook: Callable[[], Iterable[Window]] | None = None,
    ) -> None:
        """`tick` is called often, and ends the round early by raising.

        Workers that would wait for the round's last samples go ahead to those of `outlook`.
        """
        self._backlog = Backlog(wanted)
        self._strategy.begin(self._backlog)
        self._outrider.begin(Backlog())
        self._outlook = outlook if self._may_go_ahead else None
        for flight in self._flights.values():
            usable = flight.keep and self.job.keep_samples
            flight.claimed = self._backlog.remove(flight.window) if usable else []
        self._awaited = sum(flight.awaited for flight in self._flights.values())
        sized_up = -math.inf
        while self._strategy.pending or self._awaited:
            tick()
            if self._clock() - sized_up > _PATIENCE:
                self.pool.expect(self.backlog())
                sized_up = self._clock()
            more_to_send = self._feed(receiver)
            since = self._clock()
            replies = self.pool.collect(0.0 if more_to_send else _PATIENCE)
            since = since if more_to_send else self._clock()
            # Workers get their next batch before their last is written, unless it went wrong.
            went_well = [self._land(reply) for reply in replies]
            if replies and all(went_well) and not self.pool.evaluates_inline:
                self._feed(receiver)
            while self._unread:
                self._read(*self._unread.popleft(), receiver)
            if replies:
                self._learn_coordination(self._clock() - since, len(replies))

    def drain(self, receiver: Receiver, patience: float) -> None:
        """After a stop: keeps the samples that are about to finish."""
        deadline = self._clock() + (patience and max(patience, 1.5 * self._usual_batch))
        while self._unread or (self.pool.busy and self._clock() < deadline):
            if not self._unread:
                for reply in self.pool.collect(_PATIENCE):
                    self._land(reply)
                continue
            reply, flight = self._unread.popleft()
            if flight and isinstance(reply.outcome, Evaluated) and self._is_kept(reply, flight):
                self._keep(reply, flight, receiver)

    def backlog(self) -> float:
        """Seconds of work not yet handed out. An untimed level is as slow as the oldest batch."""
        untimed = oldest if (oldest := self._longest_wait()) > 1 else 0.0

        def seconds(key: Key) -> float:
            paces = (self.paces.of(team.number, key) for team in self.crew.teams)
            timed = (pace.latest for pace in paces if pace.warm and pace.latest)
            return min(timed, default=untimed) * self.crew.cores(key[0])

        return sum(count * seconds(key) for key, count in self._backlog.left.items())

    def _longest_wait(self) -> float:
        return self._clock() - next(iter(self._flights.values())).began if self._flights else 0.0

    def _weight(self, key: Key) -> float:
        simulation = self._evaluator.simulation
        return simulation.cost(*key) if simulation.declares_cost else 2.0 ** key[0]

    def _learn_coordination(self, seconds: float, batches: int) -> None:
        each = min(seconds / batches, 4 * self._coordination)  # a stall is not the rule
        self._coordination += (each - self._coordination) * min(batches / 64, 0.25)

    @property
    def _coordinated_batch(self) -> float:
        """With shorter batches than this, workers would queue for the coordinator."""
        return min(self.pool.capacity * self._coordination, self._longest)

    @property
    def _usual_batch(self) -> float:
        """Batches lengthen with the run, to keep its index small, and with the workers."""
        for_age = min(max((self._clock() - self._began) / 100, BATCH_SECONDS), 1.0)
        return min(max(for_age, 16 * self._coordinated_batch), self._longest)

    def _feed(self, receiver: Receiver) -> bool:
        """Says whether it broke off, so that early replies can correct the batch sizes."""
        for _ in range(_MOST_SENT_AT_ONCE):
            if self._strategy.pending:
                if not (choice := self._strategy.choose()):
                    return False
                self._send(self._strategy, choice, self._backlog, receiver)
            elif self._goes_ahead() and (choice := self._outrider.choose()):
                self._send(self._outrider, choice, self._ahead, receiver)
            else:
                return False
        return True

    def _goes_ahead(self) -> bool:
        if not self._awaited:
            return False
        if self._outlook and self.pool.idle and self._longest_wait() > _WAIT_WORTH_GOING_AHEAD:
            windows, self._outlook = self._outlook(), None
            self._ahead = Backlog(each for each in windows if each.key not in self._failed_ahead)
            unread = (flight for _, flight in self._unread if flight)
            for flight in (*self._flights.values(), *unread):
                self._ahead.remove(flight.window)
            self._outrider.begin(self._ahead)
        return self._outrider.pending

    def _send(
        self, strategy: Dynamic, choice: Choice, backlog: Backlog, receiver: Receiver
    ) -> None:
        task: Probe | Batch
        task = Probe(choice.probe) if choice.probe else self._cut(choice, backlog, receiver)
        strategy.sent(choice, task.window)
        flight = _Flight(task.window, choice.team, len(choice.workers), self._clock(), choice.keep)
        flight.claimed = None if backlog is self._backlog else []
        self._flights[choice.workers.start] = flight
        self._awaited += flight.awaited
        self.pool.submit(task, choice.workers)

    def _cut(self, choice: Choice, backlog: Backlog, receiver: Receiver) -> Batch:
        whole, simulation = backlog.head(choice.key), self._evaluator.simulation
        usual, longest = self._usual_batch, self._longest
        if self.pool.capacity > 1 and not self.pool.evaluates_inline:
            fair = max(choice.fair_seconds, self._coordinated_batch, _SHORTEST_BATCH)
            longest = min(longest, fair)
        pace = self.paces.of(choice.team.number, choice.key)
        size = min(
            pace.batch_size(usual, longest, simulation.vectorized), choice.most or whole.size
        )
        layout = receiver.layout(whole.level)
        values = (layout.width if layout else 1) * (1 + whole.paired)
        values += simulation.dimension(whole.level) if self.job.keep_inputs else 0
        stop = min(whole.start + min(size, max(PIECE_BYTES // (8 * values), 1)), whole.stop)
        # End on a whole point, or on a whole call of a model that draws its own numbers.
        unit = call_size(stop) if simulation.draws_own_numbers else self.job.points.replications
        if stop < whole.stop and stop - stop % unit > whole.start:
            stop -= stop % unit
        elif simulation.draws_own_numbers:
            stop = min(stop + -stop % unit, whole.stop)
        most_seconds = min(max(2 * usual, 1.0), 1.5 * self._longest)
        return Batch(backlog.take(choice.key, stop), most_seconds)

    def _land(self, reply: Reply) -> bool:
        """Learns from the reply's timing, and says whether all went well."""
        self.replies += 1
        flight, outcome = self._flights.pop(reply.worker, None), reply.outcome
        self._unread.append((reply, flight))
        if flight is None:
            return False
        self._awaited -= flight.awaited
        self._strategy.returned(reply.worker)
        if not isinstance(outcome, Evaluated):
            return False
        for timing in filter(None, (_timing(reply, flight), _rehearsal(reply, flight))):
            self.paces.observe(timing)
        return not (outcome.failures or outcome.fatal)

    def _is_kept(self, reply: Reply, flight: _Flight) -> bool:
        """Failures count only in the round's own batches, so others are kept only if clean."""
        clean = self.job.keep_samples and not reply.outcome.failures
        return flight.keep and (flight.claimed is None or clean)

    def _keep(self, reply: Reply, flight: _Flight, receiver: Receiver) -> str | None:
        chunks, timing = reply.outcome.chunks, _timing(reply, flight)
        if objection := next(filter(None, map(receiver.objection, chunks)), None):
            return objection
        for chunk in chunks:
            receiver.accept(chunk, timing)
            timing = None
        return None

    def _read(self, reply: Reply, flight: _Flight | None, receiver: Receiver) -> None:
        outcome = reply.outcome
        if isinstance(outcome, Fatal):
            raise outcome.error
        assert flight is not None
        if isinstance(outcome, Lost) and outcome.final:
            self._give_up(flight.window, outcome, receiver)
        if isinstance(reply.task, Probe):
            _report_probe(reply, flight, receiver)
        if not flight.keep:
            return
        if flight.claimed is not None:
            self._read_unasked(reply, flight, receiver)
        elif isinstance(outcome, Lost):
            self._investigate(flight.window, outcome, receiver)
        elif objection := self._keep(reply, flight, receiver):
            self._investigate(flight.window, Lost("shape", objection), receiver)
        else:
            if outcome.failures:
                receiver.failed(outcome.failures)
            if outcome.fatal:
                raise outcome.fatal.error
            if outcome.unfinished:
                self._backlog.add(outcome.unfinished, first=True)

    def _read_unasked(self, reply: Reply, flight: _Flight, receiver: Receiver) -> None:
        missing: Window | None = flight.window
        if (
            isinstance(reply.outcome, Evaluated)
            and self._is_kept(reply, flight)
            and not self._keep(reply, flight, receiver)
        ):
            missing = reply.outcome.unfinished
        else:
            self._failed_ahead.add(flight.window.key)
            self._ahead.remove(flight.window.part(0, 2**63))
        for part in reversed(flight.claimed or ()):
            if missing:
                self._backlog.add(part.overlap(missing), first=True)

    def _give_up(self, window: Window, lost: Lost, receiver: Receiver) -> None:
        suspect = window.part(*lost.suspects) if lost.suspects else window
        message = lost.message
        if suspect.size > 1:
            message += f"\nThe cause may be any of the {suspect.size:,} samples from this one on."
        receiver.failed([describe_failure(self._evaluator, suspect, lost.kind, message, "stopped")])

    def _investigate(self, window: Window, lost: Lost, receiver: Receiver) -> None:
        """Sends the suspects again in smaller groups, until one sample is to blame."""
        start, stop = lost.suspects or (window.start, window.stop)
        again = functools.partial(self._backlog.add, first=True)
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
                self._backlog.suspects.add(group)
            receiver.note_setback(lost.message)
            return
        self._tries[suspect] += 1
        if self._tries[suspect] <= self.job.retries:
            outcome = "retried"
            again(suspect)
            self._backlog.suspects.add(suspect)
        else:
            outcome = "skipped" if self.job.skip_failed else "stopped"
        failure = describe_failure(self._evaluator, suspect, lost.kind, lost.message, outcome)
        if outcome == "skipped":
            receiver.accept(Chunk(suspect), None)
        receiver.failed([failure])


def _timing(reply: Reply, flight: _Flight) -> Timing | None:
    outcome, window = reply.outcome, flight.window
    if not (samples := sum(chunk.window.size for chunk in outcome.chunks)):
        return None
    place = (flight.cores, flight.team.number, window.start if flight.keep else -1)
    return Timing(
        *window.key, samples, reply.worker, outcome.began, outcome.seconds, outcome.cold, *place
    )


def _rehearsal(reply: Reply, flight: _Flight) -> Timing | None:
    if not (reply.outcome.rehearsal and (timing := _timing(reply, flight))):
        return None
    samples, seconds = reply.outcome.rehearsal
    began = timing.began + timing.seconds
    return timing._replace(samples=samples, began=began, seconds=seconds, cold=False, start=-1)


def _report_probe(reply: Reply, flight: _Flight, receiver: Receiver) -> None:
    outcome, timing = reply.outcome, None
    found: Chunk | str
    if isinstance(outcome, Lost):
        found = outcome.message
    elif outcome.fatal:
        found = str(outcome.fatal.error)
    elif outcome.chunks and outcome.chunks[0].layout:
        found = outcome.chunks[0]
        timing = _rehearsal(reply, flight) or (None if flight.keep else _timing(reply, flight))
    else:
        found = outcome.failures[0].message
    receiver.probed(flight.team.name, flight.window, found, timing)
