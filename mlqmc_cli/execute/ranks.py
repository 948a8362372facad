"""MPI: rank 0 coordinates, and every other rank evaluates what it is sent."""

import faulthandler
import os
import sys
import time
from dataclasses import dataclass
from signal import Signals
from typing import Any

from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.execute import worker
from mlqmc_cli.execute.environment import Launch
from mlqmc_cli.execute.messages import Fatal, Job, Reply, Task
from mlqmc_cli.execute.processes import ProcessPool, WorkerProcess
from mlqmc_cli.execute.stopping import Interrupted, StopRequest

# With more ranks than this, coordinating is a full-time job.
FEW_RANKS = 16
_LONGEST_NAP = 0.004
_GRACE_SECONDS = 3.0
_GOODBYE = "goodbye"


@dataclass(frozen=True)
class _Signalled:
    """Passed on, since a launcher or a user may signal one rank only."""

    signal: Signals


@dataclass(frozen=True)
class _Assignment:
    job: Job
    isolated: bool  # evaluate in a child process


@dataclass(frozen=True)
class Dismissal:
    exit_code: int
    result: Any = None


class SilentExit(MlqmcError):
    """An error that another rank reports."""


def connect(launch: Launch) -> "World | None":
    """Raises before anything is written if launcher and MPI library do not belong together."""
    advice = (
        "Use the mpiexec of the MPI that mpi4py loads (`mlqmc doctor` shows it), or load your "
        "site's MPI module and uninstall the mpich wheel. Without mpiexec, -j uses local cores."
    )
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        reason = str(error).splitlines()[0]
        raise _once(
            launch,
            MlqmcError(
                f"Started by {launch.launcher}, but no MPI library can be loaded ({reason}). Load "
                "your site's MPI module, or `pip install mpich`. Without mpiexec, "
                "-j uses local cores."
            ),
        ) from None
    size = MPI.COMM_WORLD.Get_size()
    if size == 1 and (launch.size or launch.rank):
        hint = " With srun, try --mpi=pmix or --mpi=pmi2." if launch.launcher == "srun" else ""
        raise _once(
            launch,
            InputError(
                f"{launch.launcher} started {launch.size or 'several'} processes, but each sees "
                f"itself as rank 0 of 1: the launcher is from another MPI than the library in "
                f"use ({MPI.get_vendor()[0]}). Nothing was written. {advice}{hint}"
            ),
        )
    return World(MPI) if size > 1 else None


def _once(launch: Launch, error: MlqmcError) -> MlqmcError:
    if launch.rank == 0:
        return error
    time.sleep(2)  # a launcher may end all ranks when the first exits: let rank 0 speak
    silent = SilentExit()
    silent.exit_code = error.exit_code
    return silent


class World:
    def __init__(self, mpi: Any) -> None:
        self._mpi = mpi
        self._comm = mpi.COMM_WORLD.Dup()  # a model's own messages cannot meet ours
        self.rank, self.size = self._comm.Get_rank(), self._comm.Get_size()
        self.working: set[int] = set()  # ranks that owe rank 0 an answer

    def send(self, message: Any, rank: int) -> None:
        self._comm.send(message, dest=rank)
        self.working.add(rank)

    def poll(self) -> tuple[int, Any] | None:
        status = self._mpi.Status()
        # Twice: the first probe may only pull a waiting message off the network.
        message = self._comm.improbe(status=status) or self._comm.improbe(status=status)
        if not message:
            return None
        source, content = status.Get_source(), message.recv()
        if not isinstance(content, _Signalled):
            self.working.discard(source)
        return source, content

    def dismiss(self, exit_code: int, result: Any = None, last_words: str = "") -> None:
        """Rank 0's last act. Ranks that are deep in a sample can only be ended by force."""
        requests = [
            self._comm.isend(Dismissal(exit_code, result), dest=rank)
            for rank in range(1, self.size)
        ]
        remaining, since = self.size - 1, time.monotonic()
        while remaining:
            if heard := self.poll():
                remaining -= heard[1] == _GOODBYE
            elif self.working and time.monotonic() - since > _GRACE_SECONDS:
                print(last_words, file=sys.stderr)
                self.abort(exit_code)
            else:
                time.sleep(0.001)
        self._mpi.Request.waitall(requests)

    def abort(self, exit_code: int) -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to forward what was printed
        self._mpi.COMM_WORLD.Abort(exit_code)

    def serve(self, stop: StopRequest) -> Dismissal:
        """The life of every rank but 0."""
        faulthandler.enable(file=2)
        if self.rank > 1:
            os.environ["MLQMC_QUIET_COMPILE"] = "1"
        servant = _Servant(self, stop)
        try:
            return servant.run()
        finally:
            servant.close()
            self.send(_GOODBYE, 0)


def nap(waited: float) -> float:
    """Blocking MPI calls spin on a core; naps that grow with the wait do not, and cost under 5%."""
    return min(max(waited / 20, 2e-5), _LONGEST_NAP)


class _Servant:
    def __init__(self, world: World, stop: StopRequest) -> None:
        self._world, self._stop = world, stop
        self._child: ProcessPool | None = None
        self._evaluator: Any = None
        self._signal_passed_on = False

    def run(self) -> Dismissal:
        since = time.monotonic()
        while True:
            if heard := self._world.poll():
                if isinstance(heard[1], Dismissal):
                    return heard[1]
                try:
                    self._act_on(heard[1])
                except Interrupted:
                    self._pass_signal_on()
                since = time.monotonic()
            elif self._child:
                for reply in self._child.collect(nap(time.monotonic() - since)):
                    self._world.send(reply.outcome, 0)
                    since = time.monotonic()
            else:
                time.sleep(nap(time.monotonic() - since))
            self._pass_signal_on()

    def _pass_signal_on(self) -> None:
        if self._stop.signal and not self._signal_passed_on:
            self._signal_passed_on = True
            self._world.send(_Signalled(self._stop.signal), 0)

    def _act_on(self, message: _Assignment | Task) -> None:
        if isinstance(message, _Assignment):
            self._world.send(self._prepare(message), 0)
        elif self._child:
            if not (fatal := self._await_child()):
                self._child.submit(message)
            else:
                self._world.send(fatal, 0)
        else:
            with self._stop.breakable():
                outcome = worker.perform(message, self._evaluator)
            self._world.send(outcome, 0)

    def _prepare(self, assignment: _Assignment) -> Any:
        if assignment.isolated:
            self._child = ProcessPool(assignment.job, 1, quiet=True)
            return self._await_child() or worker.READY
        with self._stop.breakable():
            self._evaluator = worker.prepare(assignment.job)
        return self._evaluator if isinstance(self._evaluator, Fatal) else worker.READY

    def _await_child(self) -> Fatal | None:
        assert self._child is not None
        self._child.expect(0)
        while not self._child.idle:
            self._stop.check()
            for reply in self._child.collect(0.05):
                return reply.outcome if isinstance(reply.outcome, Fatal) else None
        return None

    def close(self) -> None:
        if self._child:
            self._child.close()


class RankPool:
    """Rank 0 computes through a child process, so that it stays free to answer the others."""

    evaluates_inline = False

    def __init__(
        self,
        world: World,
        job: Job,
        stop: StopRequest,
        isolated: bool,
        started: WorkerProcess | None,
        computes: bool,
    ) -> None:
        self._world, self._stop = world, stop
        self._assignment: _Assignment | None = _Assignment(job, isolated)
        self._own = None
        if computes and world.size <= FEW_RANKS:
            self._own = ProcessPool(job, 1, started=started, quiet=True)
        elif started:
            started.end()
        self.capacity = world.size - (self._own is None)
        self._loading = world.size - 1
        self._idle: list[int] = []
        self._tasks: dict[int, Task] = {}
        self._last_heard = time.monotonic()

    @property
    def idle(self) -> int:
        # No sample until every rank has loaded the model: one that cannot must end the job.
        if self._loading:
            return 0
        return len(self._idle) + (self._own.idle if self._own else 0)

    @property
    def busy(self) -> int:
        return len(self._tasks) + (self._own.busy if self._own else 0)

    def expect(self, seconds: float) -> None:
        if self._assignment:
            for rank in range(1, self._world.size):
                self._world.send(self._assignment, rank)
            self._assignment = None
        if self._own:
            self._own.expect(seconds)

    def submit(self, task: Task) -> None:
        self._last_heard = time.monotonic()
        if self._idle:
            rank = self._idle.pop(0)
            self._tasks[rank] = task
            self._world.send(task, rank)
        elif self._own:
            self._own.submit(task)

    def collect(self, patience: float) -> list[Reply]:
        deadline, idle = time.monotonic() + patience, self.idle
        while True:
            replies = self._from_ranks()
            pause = 0.0 if replies else nap(time.monotonic() - self._last_heard)
            if self._own:
                replies += self._own.collect(pause)
            else:
                time.sleep(pause)
            if replies or self.idle > idle or time.monotonic() >= deadline:
                return replies

    def _from_ranks(self) -> list[Reply]:
        replies: list[Reply] = []
        while len(replies) < 64 and (heard := self._world.poll()):
            rank, outcome = heard
            self._last_heard = time.monotonic()
            if isinstance(outcome, _Signalled):
                self._stop.signal = self._stop.signal or outcome.signal
                self._tasks.pop(rank, None)
            elif outcome == worker.READY:
                self._loading -= 1
                self._idle.append(rank)
            else:
                if isinstance(outcome, Fatal):
                    error = MlqmcError(f"On MPI rank {rank}: {outcome.error}")
                    error.exit_code = outcome.error.exit_code
                    outcome = Fatal(error)
                elif rank in self._tasks:
                    self._idle.append(rank)
                else:
                    continue
                replies.append(Reply(rank, self._tasks.pop(rank, None), outcome))
        return replies

    def close(self) -> None:
        if self._own:
            self._own.close()
