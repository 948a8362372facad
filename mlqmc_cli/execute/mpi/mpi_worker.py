"""The life of an MPI rank that evaluates samples.

It does so in a child process, which may crash, hang or be ended while the MPI job goes on. Only
a model that takes `comm`, or that lives in the user's script, runs in the rank itself.
"""

import contextlib
import faulthandler
import os
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from signal import Signals
from typing import TYPE_CHECKING, Any

from mlqmc_cli.execute.local import worker
from mlqmc_cli.execute.local.processes import ProcessExecutor, WorkerProcess
from mlqmc_cli.execute.messages import Fatal, Job
from mlqmc_cli.execute.mpi import wakeup
from mlqmc_cli.execute.mpi.nested import JoinSample, NestedRanks, RanksStuck
from mlqmc_cli.execute.mpi.world import (
    GOODBYE,
    TO_COORDINATOR,
    TO_WORKER,
    Mailbox,
    Shutdown,
    World,
    poll_interval,
)
from mlqmc_cli.execute.stopping import Interrupted, StopRequest
from mlqmc_cli.execute.tasks import Relayed, Task

if TYPE_CHECKING:
    from mlqmc_cli.core.groups import SampleRange

_WHILE_CHILD_WORKS = 0.05


@dataclass(frozen=True)
class Assignment:
    job: Job
    in_rank: bool
    wakeup: str | None = None


@dataclass(frozen=True)
class Order:
    task: Task
    ranks: range


@dataclass(frozen=True)
class StopSignal:
    """Passed on, since a launcher or a user may signal one rank only."""

    signal: Signals


@dataclass(frozen=True)
class Answer:
    """To the order that `leader` was given. None: a signal broke the task off."""

    leader: int
    outcome: Any


def serve(world: World, stop: StopRequest, prestarted: bool = False) -> Shutdown:
    faulthandler.enable(file=2)
    if world.rank > 1:
        os.environ["MLQMC_QUIET_COMPILE"] = "1"
    mpi_worker = _MpiWorker(world, stop, WorkerProcess(quiet=False) if prestarted else None)
    try:
        return mpi_worker.run()
    except Exception:  # the other ranks must not wait for ever
        traceback.print_exc()
        world.abort(1)
        raise
    finally:
        mpi_worker.leave()


class _MpiWorker:
    def __init__(self, world: World, stop: StopRequest, started: WorkerProcess | None) -> None:
        self._world, self._stop, self._started = world, stop, started
        self._mailbox = Mailbox(world.mpi, world.comm)
        self._child: ProcessExecutor | None = None
        self._evaluator: Any = None
        self._nested: Any = None
        self._wakeup_address: str | None = None
        self._order: Order | None = None  # waits while a child is being replaced
        self._announced = self._signal_passed_on = False

    def run(self) -> Shutdown:
        since = time.monotonic()
        while True:
            if heard := self._mailbox.poll(TO_WORKER):
                if isinstance(heard[1], Shutdown):
                    return heard[1]
                self._act_on(heard[1])
                since = time.monotonic()
            elif not self._child:
                time.sleep(poll_interval(time.monotonic() - since))
            elif self._attend(self._child, poll_interval(time.monotonic() - since)):
                since = time.monotonic()
            self._pass_signal_on()

    def _tell(self, message: Any) -> None:
        self._mailbox.send(message, 0, TO_COORDINATOR)
        if self._wakeup_address:
            wakeup.wake(self._wakeup_address, self._world.rank)

    def _pass_signal_on(self) -> None:
        if self._stop.signal and not self._signal_passed_on:
            self._signal_passed_on = True
            self._tell(StopSignal(self._stop.signal))

    def _attend(self, child: ProcessExecutor, pause: float) -> bool:
        """Says whether the coordinator was told something, which it will soon answer."""
        if child.idle and self._order:
            child.submit(Relayed(self._order.task))
            self._order = None
        if child.idle:  # waiting for the child would round the pause up to a millisecond
            time.sleep(pause)
        replies = child.collect(_WHILE_CHILD_WORKS if child.busy else 0 if child.idle else pause)
        self._pass_signal_on()  # before a failure that the signal may have caused
        for reply in replies:
            self._tell(Answer(self._world.rank, reply.outcome))
        if child.idle and not self._announced:
            self._announced = True
            self._tell(child.loaded[0])
            return True
        return bool(replies)

    def _act_on(self, message: Assignment | Order | JoinSample) -> None:
        if isinstance(message, Order) and self._child:
            self._order = message
            return
        leader = self._world.rank if isinstance(message, Assignment) else message.ranks.start
        try:
            if isinstance(message, Assignment):
                self._prepare(message)
            elif isinstance(message, JoinSample):
                self._nested.follow(message)
            else:
                self._tell(Answer(leader, self._perform(message)))
        except RanksStuck as stuck:
            self._tell(Answer(leader, stuck.lost))
        except Interrupted:
            self._pass_signal_on()
            self._tell(Answer(leader, None))

    def _prepare(self, assignment: Assignment) -> None:
        started, self._started, self._wakeup_address = self._started, None, assignment.wakeup
        if not assignment.in_rank:
            self._child = ProcessExecutor(assignment.job, 1, started=[started] if started else [])
            self._child.expect(0)
            return
        if started:
            started.end()
        with self._stop.breakable():
            self._evaluator = worker.prepare(assignment.job)
        if isinstance(self._evaluator, Fatal):
            self._tell(Answer(self._world.rank, self._evaluator))
        else:
            self._nested = NestedRanks(self._world, self._mailbox, self._evaluator)
            self._tell(self._evaluator.ready())

    def _perform(self, order: Order) -> Any:
        alone = len(order.ranks) == 1

        @contextlib.contextmanager
        def with_group(span: "SampleRange") -> Iterator[None]:
            with self._stop.void_if_signalled(), self._nested.lead(order.ranks, span):
                yield

        self._evaluator.around_model = self._stop.void_if_signalled if alone else with_group
        # A rank that broke off would leave its group waiting.
        with self._stop.breakable() if alone else contextlib.nullcontext():
            return worker.perform(order.task, self._evaluator)

    def leave(self) -> None:
        if self._started:
            self._started.end()
        if self._child:
            self._child.close()
        self._tell(GOODBYE)
        self._mailbox.flush()
