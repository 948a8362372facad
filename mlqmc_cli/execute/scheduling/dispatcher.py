"""Cuts a round into batches, and keeps every worker fed."""

import functools
import gc
import math
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Mapping

from mlqmc_cli.core.chunk import Chunk, Timing
from mlqmc_cli.core.counts import call_size, fixed_size
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.executor import Executor
from mlqmc_cli.execute.messages import Evaluated, Lost, Reply
from mlqmc_cli.execute.scheduling.backlog import Backlog
from mlqmc_cli.execute.scheduling.look_ahead import LookAhead, Outlook
from mlqmc_cli.execute.scheduling.pools import PoolStrategy
from mlqmc_cli.execute.scheduling.replies import (
    PendingBatch,
    Receiver,
    ReplyReader,
    timings,
    whole_batch,
)
from mlqmc_cli.execute.scheduling.strategies import (
    DynamicStrategy,
    FullStrategy,
    Placement,
    SchedulerView,
)
from mlqmc_cli.execute.tasks import Batch, Probe
from mlqmc_cli.execute.throughput import BATCH_SECONDS, Throughputs
from mlqmc_cli.execute.topology import Topology, WorkerPool
from mlqmc_cli.execute.wire import PIECE_BYTES

# What the coordinator spends on a batch, until that has been measured.
COORDINATION_SECONDS = 2e-4
# Replies come in bursts, so they queue well before they take all of the coordinator's time.
_MOST_LOAD = 2 / 3
_SHORTEST_BATCH = 0.005
_POLL_SECONDS = 0.05
# A batch grows by up to this factor to fill one call of a compiled model, or no gain would show.
_MOST_ROUNDED_UP = 4
_MOST_SENT_AT_ONCE = 256
# With fewer workers, or a shorter wait, working ahead of the planner gains too little.
_WORKERS_WORTH_GOING_AHEAD, _WAIT_WORTH_GOING_AHEAD = 4, 0.02
# A full garbage collection walks the record of every batch so far, for up to seconds. Where so many
# workers would wait for that, the objects are exempted from it after each so many replies.
_WORKERS_WORTH_FREEZING, _REPLIES_BETWEEN_FREEZES = 256, 2**12


class Dispatcher:
    def __init__(
        self,
        executor: Executor,
        evaluator: Evaluator,
        longest_batch: float,
        history: Iterable[Timing] = (),
        topology: Topology | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.executor, self.evaluator, self.job = executor, evaluator, evaluator.job
        self.topology, self.throughputs = (
            topology or Topology.of(executor.capacity),
            Throughputs(history),
        )
        self._longest = max(min(longest_batch, (self.job.timeout or 1e9) / 4), _SHORTEST_BATCH)
        self.clock, self._began = clock, clock()
        self._coordination = COORDINATION_SECONDS
        self.weight = functools.cache(self._relative_work)
        self._view = SchedulerView(
            executor,
            self.topology,
            self.throughputs,
            self.job.points.replications,
            clock,
            self.weight,
            self.expected_seconds,
        )
        kind = (
            PoolStrategy
            if len(self.topology.pools) > 1
            else FullStrategy
            if self.topology.full
            else DynamicStrategy
        )
        self._strategy = kind(self._view)
        self._may_go_ahead = (
            kind is DynamicStrategy
            and self.job.keep_samples
            and executor.capacity >= _WORKERS_WORTH_GOING_AHEAD
        )
        self._backlog = Backlog()
        self._outlook: Outlook | None = None
        self._ahead: LookAhead | None = None
        self._round_ended: float | None = None
        self.pause = 0.0  # seconds between the last two rounds, in which the planner decided
        self._pending: OrderedDict[int, PendingBatch] = OrderedDict()  # by worker, oldest first
        self._awaited = 0
        self._unread: deque[tuple[Reply, PendingBatch | None]] = deque()
        self._reader = ReplyReader(evaluator)
        self.replies = 0

    def run(
        self,
        wanted: Iterable[SampleRange],
        receiver: Receiver,
        tick: Callable[[], None],
        outlook: Outlook | None = None,
    ) -> None:
        """`tick` is called often, and ends the round early by raising.

        Workers that would wait for the round's end, and for the planner, go ahead to `outlook`.
        """
        self._backlog = self._reader.backlog = Backlog(wanted)
        self._strategy.begin(self._backlog)
        self._ahead, self._outlook = None, outlook if self._may_go_ahead else None
        self.pause = 0.0 if self._round_ended is None else self.clock() - self._round_ended
        for batch in self._pending.values():
            usable = batch.keep and self.job.keep_samples
            batch.claimed = self._backlog.remove(batch.span) if usable else []
        self._awaited = sum(batch.awaited for batch in self._pending.values())
        sized_up = -math.inf
        while self._strategy.pending or self._awaited:
            tick()
            if self.clock() - sized_up > _POLL_SECONDS:
                self.executor.expect(self.backlog())
                sized_up = self.clock()
            more_to_send = self._feed(receiver)
            since = self.clock()
            replies = self.executor.collect(0.0 if more_to_send else _POLL_SECONDS)
            since = since if more_to_send else self.clock()
            # Workers get their next batch before their last is written, unless it went wrong.
            went_well = [self._receive(reply) for reply in replies]
            if replies and all(went_well) and not self.executor.evaluates_inline:
                self._feed(receiver)
            if any(isinstance(reply.outcome, Lost) for reply in replies):
                tick()  # a stop signal may have ended the worker, and then no sample is to blame
            while self._unread:
                self._reader.read(*self._unread.popleft(), receiver)
            if replies:
                self._learn_coordination(self.clock() - since, len(replies))
        self._round_ended = self.clock()

    def evaluate_again(
        self, span: SampleRange, pool: WorkerPool, receiver: Receiver, tick: Callable[[], None]
    ) -> Chunk | str:
        """Samples to compare and not to keep, or why they failed. Call it between rounds."""
        batch, answer = None, None
        while answer is None:
            tick()
            self.executor.expect(0.0)
            cores = self.topology.cores(span.level)
            if batch is None and (workers := self.executor.find(pool.workers, cores)):
                batch = PendingBatch(span, pool, cores, self.clock(), keep=False, claimed=[])
                self._pending[workers.start] = batch
                self.executor.submit(Batch(span), workers)
            for reply in self.executor.collect(_POLL_SECONDS):
                self._receive(reply)
            while self._unread:
                reply, replied = self._unread.popleft()
                self._reader.read(reply, replied, receiver)
                answer = reply if replied is batch else answer
        return whole_batch(answer, span)

    def drain(self, receiver: Receiver, timeout: float) -> None:
        """After a stop: keeps the samples that are about to finish."""
        deadline = self.clock() + (timeout and max(timeout, 1.5 * self._usual_batch))
        while self._unread or (self.executor.busy and self.clock() < deadline):
            if not self._unread:
                for reply in self.executor.collect(_POLL_SECONDS):
                    self._receive(reply)
                continue
            self._reader.salvage(*self._unread.popleft(), receiver)

    def in_flight(self) -> list[tuple[int, PendingBatch]]:
        """Each busy worker with its batch. Another thread may ask."""
        return list(dict(self._pending).items())

    @property
    def waiting(self) -> Mapping[Group, int]:
        """The round's samples that have not been handed out."""
        return self._backlog.left

    @property
    def age(self) -> float:
        return self.clock() - self._began

    def expected_seconds(self, group: Group) -> float | None:
        """The wall time of a sample. If it is untimed, that of the nearest in cost, scaled."""
        throughputs, cores = self.throughputs, self.topology.cores(group.level)
        if seconds := throughputs.seconds_on_any_pool(group):
            return seconds / cores
        ratios = {each: self.weight(group) / self.weight(each) for each in throughputs.timed}
        if not ratios:
            return None
        nearest = min(ratios, key=lambda each: abs(math.log(ratios[each])))
        return (throughputs.seconds_on_any_pool(nearest) or 0.0) * ratios[nearest] / cores

    def backlog(self) -> float:
        """Seconds of work not yet handed out. An untimed level is as slow as the oldest batch."""
        untimed = oldest if (oldest := self._longest_wait()) > 1 else 0.0

        def seconds(group: Group) -> float:
            throughputs = (self.throughputs.of(pool.number, group) for pool in self.topology.pools)
            timed = (
                throughput.latest
                for throughput in throughputs
                if throughput.warm and throughput.latest
            )
            return min(timed, default=untimed) * self.topology.cores(group.level)

        return sum(count * seconds(group) for group, count in self._backlog.left.items())

    def _longest_wait(self) -> float:
        return self.clock() - next(iter(self._pending.values())).began if self._pending else 0.0

    def _relative_work(self, group: Group) -> float:
        simulation = self.evaluator.simulation
        return simulation.cost(group) if simulation.declares_cost else 2.0**group.level

    def _learn_coordination(self, seconds: float, batches: int) -> None:
        each = min(seconds / batches, 4 * self._coordination)  # a stall is not the rule
        self._coordination += (each - self._coordination) * min(batches / 64, 0.25)

    @property
    def _coordinated_batch(self) -> float:
        """With shorter batches than this, workers would queue for the coordinator."""
        return min(self.executor.capacity * self._coordination / _MOST_LOAD, self._longest)

    @property
    def _usual_batch(self) -> float:
        """Batches lengthen with the run, to keep its index small, and with the workers."""
        for_age = min(max(self.age / 100, BATCH_SECONDS), 1.0)
        return min(max(for_age, 10 * self._coordinated_batch), self._longest)

    def _feed(self, receiver: Receiver) -> bool:
        """Says whether it broke off, so that early replies can correct the batch sizes."""
        for _ in range(_MOST_SENT_AT_ONCE):
            if self._strategy.pending:
                if not (placement := self._strategy.choose()):
                    return False
                self._send(placement, self._backlog, receiver)
            elif (ahead := self._look_ahead()) and (
                found := ahead.choose(self._reader.failed_ahead)
            ):
                self._send(*found, receiver)
            else:
                return False
        return True

    def _look_ahead(self) -> LookAhead | None:
        """Made once the round's work is handed out, unless the round is too short to gain."""
        # An unread reply's samples are neither in flight nor stored, and would seem to be missing.
        if self._outlook and self._awaited and not self._unread:
            groups = {batch.span.group for batch in self._pending.values()}
            longest = max(self._longest_wait(), *(self.expected_seconds(g) or 0 for g in groups))
            if longest > _WAIT_WORTH_GOING_AHEAD:
                ranks, self._outlook = self._outlook(), None
                self._ahead = LookAhead(self._view, ranks, self._pending.values(), self.pause)
        return self._ahead

    def _send(self, placement: Placement, backlog: Backlog, receiver: Receiver) -> None:
        task: Probe | Batch
        task = (
            Probe(placement.probe) if placement.probe else self._cut(placement, backlog, receiver)
        )
        batch = PendingBatch(
            task.span, placement.pool, len(placement.workers), self.clock(), placement.keep
        )
        if backlog is self._backlog:
            self._strategy.sent(placement, task.span)
        else:
            batch.claimed = []
        self._pending[placement.workers.start] = batch
        self._awaited += batch.awaited
        self.executor.submit(task, placement.workers)

    def _cut(self, placement: Placement, backlog: Backlog, receiver: Receiver) -> Batch:
        whole, simulation = backlog.head(placement.group), self.evaluator.simulation
        usual, longest = self._usual_batch, self._longest
        if self.executor.capacity > 1 and not self.executor.evaluates_inline:
            fair = max(placement.fair_seconds, self._coordinated_batch, _SHORTEST_BATCH)
            longest = min(longest, fair)
        throughput = self.throughputs.of(placement.pool.number, placement.group)
        size = throughput.batch_size(usual, longest, simulation.vectorized)
        ready = self.executor.loaded[placement.workers.start]  # a pool's model may differ
        is_fixed = ready.fixed_batch_sizes or simulation.fixed_batch_sizes
        if is_fixed and throughput.gains_from_batching is not False:
            size = max(size, fixed_size(_MOST_ROUNDED_UP * size))
        size = min(size, placement.most or whole.size)
        size -= size % fixed_size(size) if is_fixed else 0  # the rest would go in small calls
        layout = receiver.layout(whole.level)
        values = (layout.width if layout else 1) * len(whole.group)
        values += simulation.dimension(whole.resolution) if self.job.keep_inputs else 0
        stop = min(whole.start + min(size, max(PIECE_BYTES // (8 * values), 1)), whole.stop)
        # End on a whole point, or on a whole call of a model that draws its own numbers.
        unit = call_size(stop) if simulation.draws_own_numbers else self.job.points.replications
        if stop < whole.stop and stop - stop % unit > whole.start and not is_fixed:
            stop -= stop % unit
        elif simulation.draws_own_numbers:
            stop = min(stop + -stop % unit, whole.stop)
        most_seconds = min(max(2 * usual, 1.0), 1.5 * self._longest)
        return Batch(backlog.take(placement.group, stop), most_seconds)

    def _receive(self, reply: Reply) -> bool:
        """Learns from the reply's timing, and says whether all went well."""
        self.replies += 1
        is_large = self.executor.capacity >= _WORKERS_WORTH_FREEZING
        if is_large and self.replies % _REPLIES_BETWEEN_FREEZES == 0:
            gc.collect()
            gc.freeze()
        batch, outcome = self._pending.pop(reply.worker, None), reply.outcome
        self._unread.append((reply, batch))
        if batch is None:
            return False
        self._awaited -= batch.awaited
        self._strategy.returned(reply.worker)
        if not isinstance(outcome, Evaluated):
            return False
        for timing in timings(reply, batch) if batch.keep or batch.awaited else ():
            self.throughputs.observe(timing)
        return not (outcome.failures or outcome.fatal)
