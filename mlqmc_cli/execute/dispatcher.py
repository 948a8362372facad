"""Cuts a round into batches, and keeps every worker fed."""

import math
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable

from mlqmc_cli.chunk import Chunk, Key, Timing, Window
from mlqmc_cli.estimate.counts import call_size
from mlqmc_cli.execute.backlog import Backlog
from mlqmc_cli.execute.crew import Crew, Team
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.messages import Batch, Evaluated, Probe, Reply
from mlqmc_cli.execute.pace import BATCH_SECONDS, Paces
from mlqmc_cli.execute.pool import Pool
from mlqmc_cli.execute.replies import Flight, Receiver, ReplyReader, timings, whole_batch
from mlqmc_cli.execute.sharing import Sharing
from mlqmc_cli.execute.strategies import Choice, Dynamic, Full, Scene
from mlqmc_cli.execute.wire import PIECE_BYTES

# What the coordinator spends on a batch, until that has been measured.
COORDINATION_SECONDS = 2e-4
_SHORTEST_BATCH = 0.005
_PATIENCE = 0.05
_MOST_SENT_AT_ONCE = 256
# With fewer workers, or a shorter wait, working ahead of the planner gains too little.
_WORKERS_WORTH_GOING_AHEAD, _WAIT_WORTH_GOING_AHEAD = 4, 0.02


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
        self._flights: OrderedDict[int, Flight] = OrderedDict()  # by worker, oldest first
        self._awaited = 0
        self._unread: deque[tuple[Reply, Flight | None]] = deque()
        self._reader = ReplyReader(evaluator)
        self.replies = 0

    def run(
        self,
        wanted: Iterable[Window],
        receiver: Receiver,
        tick: Callable[[], None],
        outlook: Callable[[], Iterable[Window]] | None = None,
    ) -> None:
        """`tick` is called often, and ends the round early by raising.

        Workers that would wait for the round's end, and for the planner, go ahead to `outlook`.
        """
        self._backlog = self._reader.backlog = Backlog(wanted)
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
            self._look_ahead()
            more_to_send = self._feed(receiver)
            since = self._clock()
            replies = self.pool.collect(0.0 if more_to_send else _PATIENCE)
            since = since if more_to_send else self._clock()
            # Workers get their next batch before their last is written, unless it went wrong.
            went_well = [self._land(reply) for reply in replies]
            if replies and all(went_well) and not self.pool.evaluates_inline:
                self._feed(receiver)
            while self._unread:
                self._reader.read(*self._unread.popleft(), receiver)
            if replies:
                self._learn_coordination(self._clock() - since, len(replies))

    def evaluate_again(
        self, window: Window, team: Team, receiver: Receiver, tick: Callable[[], None]
    ) -> Chunk | str:
        """Samples to compare and not to keep, or why they failed. Call it between rounds."""
        flight, answer = None, None
        while answer is None:
            tick()
            self.pool.expect(0.0)
            cores = self.crew.cores(window.level)
            if flight is None and (workers := self.pool.find(team.workers, cores)):
                flight = Flight(window, team, cores, self._clock(), keep=False, claimed=[])
                self._flights[workers.start] = flight
                self.pool.submit(Batch(window), workers)
            for reply in self.pool.collect(_PATIENCE):
                self._land(reply)
            while self._unread:
                reply, landed = self._unread.popleft()
                self._reader.read(reply, landed, receiver)
                answer = reply if landed is flight else answer
        return whole_batch(answer, window)

    def drain(self, receiver: Receiver, patience: float) -> None:
        """After a stop: keeps the samples that are about to finish."""
        deadline = self._clock() + (patience and max(patience, 1.5 * self._usual_batch))
        while self._unread or (self.pool.busy and self._clock() < deadline):
            if not self._unread:
                for reply in self.pool.collect(_PATIENCE):
                    self._land(reply)
                continue
            self._reader.salvage(*self._unread.popleft(), receiver)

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

    def _look_ahead(self) -> None:
        """Early in the round, while the workers are busy and the coordinator has time."""
        if self._outlook and self._longest_wait() > _WAIT_WORTH_GOING_AHEAD:
            self._ahead, self._outlook = Backlog(self._outlook()), None
            for flight in self._flights.values():
                self._ahead.remove(flight.window)
            self._outrider.begin(self._ahead)

    def _goes_ahead(self) -> bool:
        for key in self._reader.failed_ahead & self._ahead.left.keys():
            self._ahead.remove(Window(*key, 0, 2**63))
        return self._outrider.pending

    def _send(
        self, strategy: Dynamic, choice: Choice, backlog: Backlog, receiver: Receiver
    ) -> None:
        task: Probe | Batch
        task = Probe(choice.probe) if choice.probe else self._cut(choice, backlog, receiver)
        strategy.sent(choice, task.window)
        flight = Flight(task.window, choice.team, len(choice.workers), self._clock(), choice.keep)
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
        for timing in timings(reply, flight) if flight.keep or flight.awaited else ():
            self.paces.observe(timing)
        return not (outcome.failures or outcome.fatal)
