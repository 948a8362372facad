"""Simulated workers and a simulated clock around the real planner, scheduler and store."""

import functools
import heapq
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.progress import Observer, Progress
from mlqmc_cli.commands.running.run import Run
from mlqmc_cli.commands.running.session import open_session
from mlqmc_cli.commands.setting_up.identity import with_pool_numbers
from mlqmc_cli.commands.setting_up.resources import topology_on_ranks
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.executor import Executor
from mlqmc_cli.execute.messages import Evaluated, Ready, Reply
from mlqmc_cli.execute.mpi.world import poll_interval
from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.execute.tasks import Task
from mlqmc_cli.execute.topology import Topology
from mlqmc_cli.study.loading import load_study


@dataclass
class Clock:
    """Simulated waiting, plus the processor time that the coordinator's real code takes."""

    counts_real_work: bool = True
    _offset: float = 0.0

    def __call__(self) -> float:
        return self._offset + (time.thread_time() if self.counts_real_work else 0.0)

    def set(self, now: float) -> None:
        self._offset += now - self()


@dataclass(frozen=True)
class Wires:
    """Seconds that the coordinator spends on one message, and that it takes to arrive."""

    send: float = 0.0
    receive: float = 0.0
    latency: float = 0.0


@dataclass(frozen=True, order=True)
class Job:
    ends: float
    serial: int
    starts: float = field(compare=False)
    workers: range = field(compare=False)
    span: SampleRange = field(compare=False)
    outcome: Evaluated = field(compare=False)


class SimulatedExecutor(Executor):
    """`seconds(worker, window)` is how long a batch takes one worker."""

    def __init__(
        self,
        topology: Topology,
        evaluate: Callable[[SampleRange], Evaluated],
        seconds: Callable[[int, SampleRange], float],
        clock: Clock,
        wires: Wires,
    ) -> None:
        super().__init__(topology.size)
        self._evaluate, self._seconds, self._clock, self._wires = evaluate, seconds, clock, wires
        self._running: list[Job] = []
        self._serials = itertools.count()
        self._free_since = [clock()] * topology.size
        self.history: list[Job] = []
        for worker in range(topology.size):
            self._arrive(worker, Ready(None))

    def _deliver(self, task: Task, workers: range) -> None:
        now, span = self._clock() + self._wires.send, task.span  # type: ignore[attr-defined]
        asleep = (
            poll_interval(now - self._free_since[workers.start]) / 2 if self._wires.latency else 0.0
        )
        starts = now + self._wires.latency + asleep
        outcome = self._evaluate(span)
        outcome.began, outcome.cold = starts, False
        outcome.seconds = self._seconds(workers.start, span) / len(workers)
        ends = self._free_since[workers.start] = starts + outcome.seconds
        job = Job(ends + self._wires.latency, next(self._serials), starts, workers, span, outcome)
        heapq.heappush(self._running, job)
        self._clock.set(now)

    def collect(self, timeout: float) -> list[Reply]:
        now, replies = self._clock(), []
        if self._running and self._running[0].ends > now and timeout:
            wait = self._running[0].ends - now
            # Long waits pass in strides, since the scheduler only looks at the time in between.
            now += min(
                wait + (poll_interval(wait) / 2 if self._wires.latency else 0),
                max(timeout, wait / 2),
            )
        while self._running and self._running[0].ends <= now + 1e-9 and len(replies) < 64:
            job = heapq.heappop(self._running)
            self.history.append(job)
            replies.append(self._reply(job.workers.start, job.outcome))
            now += self._wires.receive
        self._clock.set(now)
        return replies

    def expect(self, seconds: float) -> None:
        pass

    def close(self) -> None:
        pass


@dataclass(frozen=True)
class Simulated:
    summary: dict[str, Any]
    seconds: float  # until the run file is sealed
    history: list[Job]
    shown: list[tuple[float, Progress]]  # with the seconds since the start


class _Recorder(Observer):
    def __init__(self, clock: Clock) -> None:
        self._clock, self.shown = clock, []

    def show(self, progress: Progress, milestone: bool) -> None:
        self.shown.append((self._clock(), progress))


def simulate(
    study: Any,
    ranks: int,
    seconds: Callable[[int, SampleRange], float],
    wires: Wires | None = None,
    evaluate: Callable[[Evaluator, SampleRange], Evaluated] = Evaluator.evaluate,
) -> Simulated:
    """A whole run. Without `wires`, coordinating takes no time, and the result is repeatable."""
    clock = Clock(counts_real_work=wires is not None)
    recorder = _Recorder(clock)
    with open_session(load_study(study), Context(observer=recorder)) as session:
        evaluator = session.evaluator
        topology = topology_on_ranks(session.setup, ranks)
        topology = replace(
            topology, pools=with_pool_numbers(topology.pools, session.store.record.identity)
        )
        executor = SimulatedExecutor(
            topology, functools.partial(evaluate, evaluator), seconds, clock, wires or Wires()
        )
        longest = session.setup.loaded.study.output.checkpoint_seconds / 2
        session.dispatcher = Dispatcher(executor, evaluator, longest, (), topology, clock)
        began = clock()
        summary = Run(session).complete().summary()
        shown = [(moment - began, progress) for moment, progress in recorder.shown]
        return Simulated(summary, clock() - began, executor.history, shown)
