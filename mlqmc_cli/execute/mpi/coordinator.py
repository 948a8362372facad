"""MPI ranks as a pool of workers, seen from rank 0."""

import threading
import time

from mlqmc_cli.execute.executor import Executor
from mlqmc_cli.execute.local.processes import ProcessExecutor, WorkerProcess
from mlqmc_cli.execute.messages import Fatal, Job, Lost, Ready, Reply
from mlqmc_cli.execute.mpi.mpi_worker import Assignment, Order, StopSignal, serve
from mlqmc_cli.execute.mpi.wakeup import WakeupSocket
from mlqmc_cli.execute.mpi.world import TO_COORDINATOR, TO_WORKER, World, poll_interval
from mlqmc_cli.execute.stopping import StopRequest
from mlqmc_cli.execute.tasks import Batch, Task
from mlqmc_cli.execute.topology import Topology
from mlqmc_cli.execute.wire import Packed

_MOST_READ_AT_ONCE = 64


class MpiExecutor(Executor):
    """If the topology has a place for it, rank 0 is worker 0.

    It then computes through a child process or, where the model needs the rank itself, in a
    thread, so that it stays free to answer the others.
    """

    def __init__(
        self,
        world: World,
        job: Job,
        topology: Topology,
        stop: StopRequest,
        in_rank: bool,
        started: list[WorkerProcess],
    ) -> None:
        super().__init__(topology.size)
        self._world, self._stop, self._in_rank = world, stop, in_rank
        self._job, self._topology = job, topology
        self._first_rank = world.size - topology.size
        self._child = None
        self._wakeup, self._awaits_message = WakeupSocket(), False
        if self._first_rank == 0 and not in_rank:
            self._child = ProcessExecutor(topology.job_of(0, job), 1, started=started, quiet=True)
            self._child.wake_on(self._wakeup.fileno())
        else:
            for spare in started:
                spare.end()
        self._assigned = False
        self._waiting_to_start: dict[int, Ready] | None = {}
        self._deadlines: dict[int, float] = {}
        self._last_heard = time.monotonic()

    def expect(self, seconds: float) -> None:
        if self._assigned:
            return
        self._assigned = True
        if self._child:
            self._child.expect(seconds)
        elif self._first_rank == 0:
            arguments = (self._world, self._stop)
            self._world.own_worker = threading.Thread(target=serve, args=arguments, daemon=True)
            self._world.own_worker.start()
        for worker in range(1 if self._child else 0, self.capacity):
            job = self._topology.job_of(worker, self._job)
            assignment = Assignment(job, self._in_rank, self._wakeup.address)
            self._world.mailbox.send(assignment, worker + self._first_rank, TO_WORKER)

    def _deliver(self, task: Task, workers: range) -> None:
        self._last_heard = time.monotonic()
        if self._child and workers.start == 0:
            self._child.submit(task)
            return
        ranks = range(workers.start + self._first_rank, workers.stop + self._first_rank)
        self._world.mailbox.send(Order(task, ranks), ranks.start, TO_WORKER)
        if self._in_rank and self._job.timeout and isinstance(task, Batch):
            allowed = self._job.timeout * (1 + self._job.retries)
            allowed += task.most_seconds if task.span.size > 1 else 0
            self._deadlines[workers.start] = time.monotonic() + allowed

    def collect(self, timeout: float) -> list[Reply]:
        deadline, loaded = time.monotonic() + timeout, len(self.loaded)
        while True:
            self._awaits_message |= self._wakeup.was_woken()
            replies, now = self._from_ranks() + self._overdue(), time.monotonic()
            pause = 0.0 if replies else max(deadline - now, 0.0)
            if not (woken := self._will_be_woken()):
                pause = min(pause, poll_interval(now - self._last_heard))
            if self._child:
                replies += self._from_child(self._child, pause)
            elif pause:
                (self._wakeup.wait if woken else time.sleep)(pause)
            if replies or len(self.loaded) > loaded or time.monotonic() >= deadline:
                return replies

    def _will_be_woken(self) -> bool:
        """Whether nothing can need this rank before it is woken. If so, it need not poll."""
        mpi_workers = self.capacity - bool(self._child)
        return (
            self._wakeup.senders >= mpi_workers
            and not self._awaits_message
            and self._world.mailbox.all_sent()
        )

    def _ready(self, worker: int, ready: Ready) -> None:
        """No sample until every rank has loaded the model: one that cannot must end the job."""
        if self._waiting_to_start is None:
            self._arrive(worker, ready)
            return
        self._waiting_to_start[worker] = ready
        if len(self._waiting_to_start) == self.capacity:
            for each in self._waiting_to_start.items():
                self._arrive(*each)
            self._waiting_to_start = None

    def _from_child(self, child: ProcessExecutor, pause: float) -> list[Reply]:
        replies = child.collect(pause)
        if 0 not in child.loaded:
            self._leave(0)
        elif 0 not in self.loaded:
            self._ready(0, child.loaded[0])
        return [self._reply(0, reply.outcome) for reply in replies]

    def _from_ranks(self) -> list[Reply]:
        replies: list[Reply] = []
        while len(replies) < _MOST_READ_AT_ONCE and (
            heard := self._world.mailbox.poll(TO_COORDINATOR)
        ):
            rank, message = heard
            self._last_heard, self._awaits_message = time.monotonic(), False
            if isinstance(message, StopSignal):
                self._stop.signal = self._stop.signal or message.signal
            elif isinstance(message, Ready):
                self._ready(rank - self._first_rank, message)
            else:
                worker, outcome = message.leader - self._first_rank, message.outcome
                outcome = outcome.opened() if isinstance(outcome, Packed) else outcome
                self._deadlines.pop(worker, None)
                if isinstance(outcome, Fatal):
                    outcome = Fatal.of(outcome.error, f"On MPI rank {rank}: ")
                elif worker not in self._tasks:
                    continue
                self._world.may_be_stuck |= isinstance(outcome, Lost) and outcome.final
                reply = self._reply(worker, outcome)
                replies += [reply] if outcome is not None else []
        return replies

    def _overdue(self) -> list[Reply]:
        now = time.monotonic()
        for worker in [worker for worker, deadline in self._deadlines.items() if deadline < now]:
            del self._deadlines[worker]
            self._world.may_be_stuck = True
            message = (
                f"The sample took longer than the timeout of {self._job.timeout:g} s. MPI ranks "
                "cannot be taken out of a model, so the job has to end."
            )
            return [self._reply(worker, Lost("timeout", message, final=True))]
        return []

    def close(self) -> None:
        loading = self._assigned and self._waiting_to_start is not None
        self._world.may_be_stuck |= self._in_rank and bool(self.busy or loading)
        if self._child:
            self._child.close()
        self._wakeup.close()
