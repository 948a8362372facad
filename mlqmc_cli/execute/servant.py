"""The life of an MPI rank that evaluates samples.

It does so in a child process, which may crash, hang or be ended while the MPI job goes on. Only
a model that takes `comm`, or that lives in the user's script, runs in the rank itself.
"""

import contextlib
import faulthandler
import functools
import os
import time
import traceback
from dataclasses import dataclass
from signal import Signals
from typing import Any

from mlqmc_cli.execute import doorbell, worker
from mlqmc_cli.execute.groups import Groups, Stranded, Summons
from mlqmc_cli.execute.messages import Fatal, Job, Ready, Task
from mlqmc_cli.execute.processes import ProcessPool, WorkerProcess
from mlqmc_cli.execute.stopping import Interrupted, StopRequest
from mlqmc_cli.execute.world import GOODBYE, TO_COORDINATOR, TO_SERVANT, Dismissal, Post, World, nap

_WHILE_CHILD_WORKS = 0.05


@dataclass(frozen=True)
class Assignment:
    job: Job
    in_rank: bool
    doorbell: str | None = None


@dataclass(frozen=True)
class Order:
    task: Task
    ranks: range


@dataclass(frozen=True)
class Signalled:
    """Passed on, since a launcher or a user may signal one rank only."""

    signal: Signals


@dataclass(frozen=True)
class Answer:
    """To the order that `leader` was given. None: a signal broke the task off."""

    leader: int
    outcome: Any


def serve(world: World, stop: StopRequest, head_start: bool = False) -> Dismissal:
    faulthandler.enable(file=2)
    if world.rank > 1:
        os.environ["MLQMC_QUIET_COMPILE"] = "1"
    servant = _Servant(world, stop, WorkerProcess(quiet=False) if head_start else None)
    try:
        return servant.run()
    except Exception:  # the other ranks must not wait for ever
        traceback.print_exc()
        world.abort(1)
        raise
    finally:
        servant.leave()


class _Servant:
    def __init__(self, world: World, stop: StopRequest, started: WorkerProcess | None) -> None:
        self._world, self._stop, self._started = world, stop, started
        self._post = Post(world.mpi, world.comm)
        self._child: ProcessPool | None = None
        self._evaluator: Any = None
        self._groups: Any = None
        self._doorbell: str | None = None
        self._order: Order | None = None  # waits while a child is being replaced
        self._announced = self._signal_passed_on = False

    def run(self) -> Dismissal:
        since = time.monotonic()
        while True:
            if heard := self._post.poll(TO_SERVANT):
                if isinstance(heard[1], Dismissal):
                    return heard[1]
                self._act_on(heard[1])
                since = time.monotonic()
            elif not self._child:
                time.sleep(nap(time.monotonic() - since))
            elif self._attend(self._child, nap(time.monotonic() - since)):
                since = time.monotonic()
            self._pass_signal_on()

    def _tell(self, message: Any) -> None:
        self._post.send(message, 0, TO_COORDINATOR)
        if self._doorbell:
            doorbell.ring(self._doorbell, self._world.rank)

    def _pass_signal_on(self) -> None:
        if self._stop.signal and not self._signal_passed_on:
            self._signal_passed_on = True
            self._tell(Signalled(self._stop.signal))

    def _attend(self, child: ProcessPool, pause: float) -> bool:
        """Says whether the coordinator was told something, which it will soon answer."""
        if child.idle and self._order:
            child.submit(self._order.task)
            self._order = None
        if child.idle:  # waiting for the child would round the pause up to a millisecond
            time.sleep(pause)
        replies = child.collect(_WHILE_CHILD_WORKS if child.busy else 0 if child.idle else pause)
        for reply in replies:
            self._tell(Answer(self._world.rank, reply.outcome))
        if child.idle and not self._announced:
            self._announced = True
            self._tell(child.loaded[0])
            return True
        return bool(replies)

    def _act_on(self, message: Assignment | Order | Summons) -> None:
        if isinstance(message, Order) and self._child:
            self._order = message
            return
        leader = self._world.rank if isinstance(message, Assignment) else message.ranks.start
        try:
            if isinstance(message, Assignment):
                self._prepare(message)
            elif isinstance(message, Summons):
                self._groups.follow(message)
            else:
                self._tell(Answer(leader, self._perform(message)))
        except Stranded as stranded:
            self._tell(Answer(leader, stranded.lost))
        except Interrupted:
            self._pass_signal_on()
            self._tell(Answer(leader, None))

    def _prepare(self, assignment: Assignment) -> None:
        started, self._started, self._doorbell = self._started, None, assignment.doorbell
        if not assignment.in_rank:
            self._child = ProcessPool(assignment.job, 1, started=[started] if started else [])
            self._child.expect(0)
            return
        if started:
            started.end()
        with self._stop.breakable():
            self._evaluator = worker.prepare(assignment.job)
        if isinstance(self._evaluator, Fatal):
            self._tell(Answer(self._world.rank, self._evaluator))
        else:
            self._groups = Groups(self._world, self._post, self._evaluator)
            self._tell(Ready(self._evaluator.simulation.max_level))

    def _perform(self, order: Order) -> Any:
        alone = len(order.ranks) == 1
        self._evaluator.company = (
            contextlib.nullcontext if alone else functools.partial(self._groups.lead, order.ranks)
        )
        # A rank that broke off would leave its group waiting.
        with self._stop.breakable() if alone else contextlib.nullcontext():
            return worker.perform(order.task, self._evaluator)

    def leave(self) -> None:
        if self._started:
            self._started.end()
        if self._child:
            self._child.close()
        self._tell(GOODBYE)
        self._post.flush()
