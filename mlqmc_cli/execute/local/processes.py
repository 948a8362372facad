"""Local workers: child processes that can crash or hang without taking the run along."""

import contextlib
import mmap
import os
import selectors
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from mlqmc_cli.core.environment import worker_environment
from mlqmc_cli.core.process_tree import kill_group, kill_tree
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.executor import Executor
from mlqmc_cli.execute.local.worker import IN_MODEL
from mlqmc_cli.execute.messages import Fatal, Job, Lost, Ready, Reply
from mlqmc_cli.execute.stopping import STOP_SIGNALS
from mlqmc_cli.execute.tasks import Task
from mlqmc_cli.execute.topology import Topology
from mlqmc_cli.execute.wire import receive, send

# Workers inherit descriptors and a signal mask, which Windows cannot do.
HAS_WORKERS = hasattr(signal, "pthread_sigmask")
# Starting a worker costs about this much, so it takes this much waiting work to be worth one.
_SECONDS_WORTH_A_WORKER = 1.5
_WATCH_SECONDS = 0.04
# A worker should not wait while its results are read.
_SOCKET_BYTES = 2**22
_PROGRAM = (
    "import sys; sys.path.append(sys.argv[1]); from mlqmc_cli.execute.local.worker import main; "
    "main(*map(int, sys.argv[2:5]))"
)


class WorkerProcess:
    """Starts loading its libraries at once; it may be given its job later."""

    def __init__(self, quiet: bool, variables: Mapping[str, str] | None = None) -> None:
        self.channel, far_end = socket.socketpair()
        with contextlib.suppress(OSError):  # Linux lowers it to its limit, and macOS refuses it
            far_end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
        environment = worker_environment() | ({"MLQMC_QUIET_COMPILE": "1"} if quiet else {})
        environment.update(variables or {})
        memory = os.memfd_create("mlqmc") if hasattr(os, "memfd_create") else None
        with (
            far_end,
            tempfile.TemporaryFile() if memory is None else os.fdopen(memory, "r+b") as shared,
        ):
            shared.truncate(IN_MODEL.size)
            self._in_model = mmap.mmap(shared.fileno(), IN_MODEL.size)
            descriptors = (far_end.fileno(), shared.fileno())
            arguments = [Path(__file__).parents[3], *descriptors, os.getpid(), "mlqmc-worker"]
            # Inherited, so that no signal arrives before the worker has its handlers.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
            try:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _PROGRAM, *map(str, arguments)],
                    stdin=subprocess.DEVNULL,
                    stdout=2,
                    pass_fds=descriptors,
                    env=environment,
                    start_new_session=True,
                )
            except OSError as error:
                raise MlqmcError(f"Cannot start a worker: {error.strerror}. Lower -j.") from None
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def give(self, message: Job | Task) -> None:
        with contextlib.suppress(ConnectionError):  # a death shows when its reply is read
            send(self.channel, message)

    def in_model(self) -> tuple[tuple[int, int] | None, float]:
        """The samples that the model is working on, and for how long."""
        start, stop, since = IN_MODEL.unpack_from(self._in_model)
        return ((start, stop), time.monotonic() - since) if stop > start else (None, 0.0)

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def end(self, grace: float = 0.0) -> str:
        """Ends it with every process that it started, and says how it ended."""
        self.channel.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(grace)
        (kill_group if self.has_ended else kill_tree)(self._process.pid)
        code = self._process.wait()
        if code >= 0:
            return f"exited with code {code}"
        hint = " (out of memory?)" if -code == signal.SIGKILL else ""
        return f"was killed by signal {-code}, {signal.strsignal(-code)}{hint}"


class ProcessExecutor(Executor):
    """Up to `most` workers; without `eager`, only as many as the work is worth.

    `inline` evaluates in this process until a worker is ready, which spares small jobs the wait.
    """

    def __init__(
        self,
        job: Job,
        most: int,
        *,
        topology: Topology | None = None,
        eager: bool = False,
        inline: Callable[[Task], Any] | None = None,
        started: Iterable[WorkerProcess] = (),
        quiet: bool = False,
    ) -> None:
        super().__init__(most)
        self._job, self._topology, self._eager, self._quiet = job, topology, eager, quiet
        self._inline, self._spares = inline, list(started)
        self._workers: dict[int, WorkerProcess] = {}
        self._selector = selectors.DefaultSelector()
        self._inline_outcomes: list[Any] = []
        self._first_task: float | None = None
        self._last_watched = 0.0
        if inline:
            self._arrive(0, Ready(None))

    @property
    def evaluates_inline(self) -> bool:
        return self._inline is not None

    def expect(self, seconds: float) -> None:
        wanted = 1 + int(min(seconds / _SECONDS_WORTH_A_WORKER, self.capacity))
        lasting = (
            self._first_task and time.monotonic() - self._first_task > 2 * _SECONDS_WORTH_A_WORKER
        )
        if lasting and seconds > 0.05:
            wanted = max(wanted, 2)
        wanted = self.capacity if self._eager else min(wanted, self.capacity)
        if wanted > len(self._workers) and (wanted > 1 or not self._inline):
            for number in range(wanted):
                if number not in self._workers:
                    self._start(number)

    def _start(self, number: int) -> None:
        job = self._topology.job_of(number, self._job) if self._topology else self._job
        if self._spares and not job.environment:
            worker = self._spares.pop(0)
        else:
            worker = WorkerProcess(self._quiet or number > 0, job.environment)
        self._workers[number] = worker
        self._selector.register(worker.channel, selectors.EVENT_READ, number)
        worker.give(job)

    def _deliver(self, task: Task, workers: range) -> None:
        self._first_task = self._first_task or time.monotonic()
        if not self._inline:
            self._workers[workers.start].give(task)
            return
        try:
            self._inline_outcomes.append(self._inline(task))
        except BaseException:
            self._reply(0, None)  # nothing is left to wait for
            raise

    def wake_on(self, descriptor: int) -> None:
        """`collect` will return early while this has something to read."""
        self._selector.register(descriptor, selectors.EVENT_READ)

    def collect(self, timeout: float) -> list[Reply]:
        replies = [self._reply(0, self._inline_outcomes.pop())] if self._inline_outcomes else []
        if not self._workers:
            return replies
        events = self._selector.select(0 if replies else timeout)
        found = [self._hear(key.data) for key, _ in events if key.data is not None]
        if time.monotonic() - self._last_watched > _WATCH_SECONDS:
            self._last_watched = time.monotonic()
            found += [self._watch(*each) for each in list(self._workers.items())]
        return replies + list(filter(None, found))

    def _hear(self, number: int) -> Reply | None:
        try:
            outcome = receive(self._workers[number].channel)
        except (EOFError, ConnectionError):
            return self._replace(number, None)
        if not isinstance(outcome, Ready):
            if isinstance(outcome, Fatal) and number not in self.loaded:
                self._remove(number, grace=1)
            return self._reply(number, outcome)
        if self._inline:
            self._inline = None
            self._leave(0)
        self._arrive(number, outcome)
        return None

    def _watch(self, number: int, worker: WorkerProcess) -> Reply | None:
        if worker.has_ended:  # a process that it forked may hold the channel open
            worker.channel.shutdown(socket.SHUT_RD)
            return self._hear(number)
        timeout = self._job.timeout
        if timeout and number in self._tasks and worker.in_model()[1] > timeout:
            return self._replace(
                number, f"The sample took longer than the timeout of {timeout:g} s."
            )
        return None

    def _remove(self, number: int, grace: float) -> str:
        worker = self._workers.pop(number)
        self._selector.unregister(worker.channel)
        self._leave(number)
        return worker.end(grace)

    def _replace(self, number: int, timed_out: str | None) -> Reply | None:
        suspects = self._workers[number].in_model()[0]
        had_loaded = number in self.loaded and not self._inline
        ending = self._remove(number, grace=0 if timed_out else 1)
        if not had_loaded:
            error = MlqmcError(f"A worker process {ending} while it was loading the model.")
            return Reply(number, None, Fatal(error))
        self._start(number)
        if number not in self._tasks:
            return None
        message = timed_out or f"The worker process died: it {ending}."
        return self._reply(number, Lost("timeout" if timed_out else "crash", message, suspects))

    def close(self) -> None:
        self._selector.close()
        for worker in self._workers.values():
            worker.channel.close()
        for number, worker in self._workers.items():
            # An idle one gets to run the model's own clean-up.
            worker.end(grace=2.0 if number in self.loaded and number not in self._tasks else 0.0)
        for spare in self._spares:
            spare.end()
        self._workers, self._spares = {}, []
