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
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.environment import worker_environment
from mlqmc_cli.execute.messages import Fatal, Job, Lost, Reply, Task
from mlqmc_cli.execute.stopping import STOP_SIGNALS
from mlqmc_cli.execute.worker import BREADCRUMB, READY, receive, send

# Starting a worker costs about this much, so it takes this much waiting work to be worth one.
_SECONDS_WORTH_A_WORKER = 1.5
_PROGRAM = (
    "import sys; sys.path.append(sys.argv[1]); from mlqmc_cli.execute.worker import main; "
    "main(*map(int, sys.argv[2:5]))"
)


class WorkerProcess:
    """Starts loading its libraries at once; it may be given its job later."""

    def __init__(self, quiet: bool) -> None:
        self.channel, far_end = socket.socketpair()
        environment = worker_environment() | ({"MLQMC_QUIET_COMPILE": "1"} if quiet else {})
        memory = os.memfd_create("mlqmc") if hasattr(os, "memfd_create") else None
        with (
            far_end,
            tempfile.TemporaryFile() if memory is None else os.fdopen(memory, "r+b") as shared,
        ):
            shared.truncate(BREADCRUMB.size)
            self._breadcrumb = mmap.mmap(shared.fileno(), BREADCRUMB.size)
            descriptors = (far_end.fileno(), shared.fileno())
            arguments = [Path(__file__).parents[2], *descriptors, os.getpid(), "mlqmc-worker"]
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
        self.ready = False
        self.task: Task | None = None

    def give(self, message: Job | Task) -> None:
        with contextlib.suppress(ConnectionError):  # a death shows when its reply is read
            send(self.channel, message)

    def in_model(self) -> tuple[tuple[int, int] | None, float]:
        """The samples that the model is working on, and for how long."""
        start, stop, since = BREADCRUMB.unpack_from(self._breadcrumb)
        return ((start, stop), time.monotonic() - since) if stop > start else (None, 0.0)

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def end(self, grace: float = 0.0) -> str:
        """Ends it with every process that it started, and says how it ended."""
        self.channel.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(grace)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        code = self._process.wait()
        if code >= 0:
            return f"exited with code {code}"
        hint = " (out of memory?)" if -code == signal.SIGKILL else ""
        return f"was killed by signal {-code}, {signal.strsignal(-code)}{hint}"


class ProcessPool:
    """Up to `most` workers; without `eager`, only as many as the work is worth.

    `inline` evaluates in this process until a worker is ready, which spares small jobs the wait.
    """

    def __init__(
        self,
        job: Job,
        most: int,
        *,
        eager: bool = False,
        inline: Callable[[Task], Any] | None = None,
        started: WorkerProcess | None = None,
        quiet: bool = False,
    ) -> None:
        self._job, self.capacity, self._eager, self._quiet = job, most, eager, quiet
        self._inline, self._spare = inline, started
        self._workers: dict[int, WorkerProcess] = {}
        self._selector = selectors.DefaultSelector()
        self._inline_replies: list[Reply] = []
        self._first_task: float | None = None

    @property
    def evaluates_inline(self) -> bool:
        return self._inline is not None

    @property
    def idle(self) -> int:
        if self._inline:
            return 0 if self._inline_replies else 1
        return sum(worker.ready and worker.task is None for worker in self._workers.values())

    @property
    def busy(self) -> int:
        working = sum(worker.task is not None for worker in self._workers.values())
        return working + len(self._inline_replies)

    def expect(self, seconds: float) -> None:
        wanted = 1 + int(min(seconds / _SECONDS_WORTH_A_WORKER, self.capacity))
        lasting = (
            self._first_task and time.monotonic() - self._first_task > 2 * _SECONDS_WORTH_A_WORKER
        )
        if lasting and seconds > 0.05:
            wanted = max(wanted, 2)
        wanted = self.capacity if self._eager else min(wanted, self.capacity)
        if wanted > 1 or not self._inline:
            for number in range(wanted):
                if number not in self._workers:
                    self._start(number)

    def _start(self, number: int) -> None:
        worker, self._spare = self._spare or WorkerProcess(self._quiet or number > 0), None
        self._workers[number] = worker
        self._selector.register(worker.channel, selectors.EVENT_READ, number)
        worker.give(self._job)

    def submit(self, task: Task) -> None:
        self._first_task = self._first_task or time.monotonic()
        if self._inline:
            self._inline_replies.append(Reply(0, task, self._inline(task)))
            return
        worker = next(w for w in self._workers.values() if w.ready and w.task is None)
        worker.task = task
        worker.give(task)

    def collect(self, patience: float) -> list[Reply]:
        replies, self._inline_replies = self._inline_replies, []
        if not self._workers:
            return replies
        heard = {key.data for key, _ in self._selector.select(0 if replies else patience)}
        for number, worker in list(self._workers.items()):
            if reply := self._hear(number) if number in heard else self._watch(number, worker):
                replies.append(reply)
        return replies

    def _hear(self, number: int) -> Reply | None:
        worker = self._workers[number]
        try:
            outcome = receive(worker.channel)
        except (EOFError, ConnectionError):
            return self._bury(number, None)
        if outcome == READY:
            worker.ready, self._inline = True, None
            return None
        task, worker.task = worker.task, None
        return Reply(number, task, outcome)

    def _watch(self, number: int, worker: WorkerProcess) -> Reply | None:
        if worker.has_ended:  # a process that it forked may hold the channel open
            return self._bury(number, None)
        timeout = self._job.timeout
        if timeout and worker.task and worker.in_model()[1] > timeout:
            return self._bury(number, f"The sample took longer than the timeout of {timeout:g} s.")
        return None

    def _bury(self, number: int, timed_out: str | None) -> Reply | None:
        worker = self._workers.pop(number)
        self._selector.unregister(worker.channel)
        ending = worker.end(grace=0 if timed_out else 1)
        if not worker.ready:
            error = MlqmcError(f"A worker process {ending} while it was loading the model.")
            return Reply(number, None, Fatal(error))
        self._start(number)
        if worker.task is None:
            return None
        message = timed_out or f"The worker process died: it {ending}."
        lost = Lost("timeout" if timed_out else "crash", message, worker.in_model()[0])
        return Reply(number, worker.task, lost)

    def close(self) -> None:
        workers = [*self._workers.values(), *filter(None, [self._spare])]
        self._selector.close()
        for worker in workers:
            worker.channel.close()
        for worker in workers:  # an idle one gets to run the model's own clean-up
            worker.end(grace=2.0 if worker.ready and worker.task is None else 0.0)
        self._workers, self._spare = {}, None
