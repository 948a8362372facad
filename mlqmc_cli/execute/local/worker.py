"""The program of a local worker process."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import faulthandler
import gc
import mmap
import os
import signal
import socket
import struct
import sys
import time
import traceback
from typing import TYPE_CHECKING, Any

from mlqmc_cli.core.environment import gc_paused
from mlqmc_cli.core.process_tree import kill_tree
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.messages import Fatal, Job
from mlqmc_cli.execute.stopping import STOP_SIGNALS, StopRequest, take_signals
from mlqmc_cli.execute.tasks import Task
from mlqmc_cli.execute.wire import receive, send

if TYPE_CHECKING:
    from mlqmc_cli.execute.evaluator import Evaluator

# The samples now in the model, and since when. Shared memory outlives a crash.
IN_MODEL = struct.Struct("qqd")
_PR_SET_PDEATHSIG = 1


def prepare(job: Job) -> Evaluator | Fatal:
    from mlqmc_cli.execute.evaluator import Evaluator

    sys.path += [folder for folder in job.import_path if folder not in sys.path]
    os.environ.update(job.environment)
    with contextlib.suppress(OSError):  # another machine may lack it
        os.chdir(job.working_folder or ".")
    try:
        evaluator = Evaluator(job)
        evaluator.simulation.provenance.refuse_other_sources(job.source_hashes)
        return evaluator
    except MlqmcError as error:
        return Fatal.of(error, f"In pool '{job.pool}': " if job.pool else "")


def perform(task: Task, evaluator: Evaluator) -> Any:
    try:
        return task.perform(evaluator)
    except MlqmcError as error:
        return Fatal.of(error)
    except MemoryError:
        return Fatal(MlqmcError("A worker ran out of memory. Use fewer workers, or fewer levels."))
    except Exception:
        return Fatal(MlqmcError(f"A worker failed outside the model:\n{traceback.format_exc()}"))


def main(channel_descriptor: int, in_model_descriptor: int, parent: int) -> None:
    # A scheduler may signal every process; the coordinator decides when this one ends.
    stop = StopRequest()
    take_signals(stop.handle)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    _on_parents_death(signal.SIGKILL)
    if os.getppid() != parent:
        return
    faulthandler.enable()
    os.set_inheritable(channel_descriptor, False)
    channel = socket.socket(fileno=channel_descriptor)
    in_model = mmap.mmap(in_model_descriptor, IN_MODEL.size)
    with gc_paused():
        _load_kernels()
    atexit.register(gc.freeze)  # spares the exit a walk over everything imported
    with contextlib.suppress(EOFError, ConnectionError):
        evaluator = prepare(receive(channel))
        if isinstance(evaluator, Fatal):
            send(channel, evaluator)
            return
        if evaluator.job.model.runs_programs:  # a killed run must not leave its solvers running
            signal.signal(signal.SIGHUP, lambda number, frame: kill_tree(os.getpid()))
            _on_parents_death(signal.SIGHUP)
        evaluator.around_model = stop.void_if_signalled
        evaluator.announce = lambda start, stop: IN_MODEL.pack_into(
            in_model, 0, start, stop, time.monotonic()
        )
        send(channel, evaluator.ready())
        while True:
            outcome = perform(receive(channel), evaluator)
            sys.stdout.flush()
            send(channel, outcome)


def _on_parents_death(number: signal.Signals) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, number)


def _load_kernels() -> None:
    """While the coordinator is still reading the study."""
    import numpy as np

    from mlqmc_cli.core.moments import moments_of
    from mlqmc_cli.execute import evaluator  # noqa: F401

    moments_of(0, [np.zeros((2, 1))], 2)
