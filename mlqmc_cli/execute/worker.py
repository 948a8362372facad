"""The program of a local worker process."""

from __future__ import annotations

import contextlib
import ctypes
import faulthandler
import mmap
import os
import pickle
import signal
import socket
import struct
import sys
import time
import traceback
from typing import TYPE_CHECKING, Any

from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.messages import Fatal, Job, Task
from mlqmc_cli.execute.stopping import STOP_SIGNALS

if TYPE_CHECKING:
    from mlqmc_cli.execute.evaluator import Evaluator

# The samples now in the model, and since when. Shared memory outlives a crash.
BREADCRUMB = struct.Struct("qqd")
READY = "ready"
_PR_SET_PDEATHSIG = 1
_LENGTH = struct.Struct("<Q")


def send(channel: socket.socket, message: Any) -> None:
    """Arrays go straight from their own memory."""
    buffers: list[pickle.PickleBuffer] = []
    body = pickle.dumps(message, protocol=5, buffer_callback=buffers.append)
    head = pickle.dumps((body, [buffer.raw().nbytes for buffer in buffers]))
    channel.sendall(_LENGTH.pack(len(head)) + head)
    for buffer in buffers:
        channel.sendall(buffer.raw())


def receive(channel: socket.socket) -> Any:
    def read(length: int) -> bytearray:
        data = bytearray(length)
        left = memoryview(data)
        while len(left):
            if not (count := channel.recv_into(left)):
                raise EOFError
            left = left[count:]
        return data

    body, lengths = pickle.loads(read(*_LENGTH.unpack(read(_LENGTH.size))))
    return pickle.loads(body, buffers=[read(length) for length in lengths])


def prepare(job: Job) -> Evaluator | Fatal:
    from mlqmc_cli.execute.evaluator import Evaluator

    sys.path += [folder for folder in job.import_path if folder not in sys.path]
    try:
        return Evaluator(job)
    except MlqmcError as error:
        return Fatal(_portable(error))


def perform(task: Task, evaluator: Evaluator) -> Any:
    try:
        return task.perform(evaluator)
    except MlqmcError as error:
        return Fatal(_portable(error))
    except MemoryError:
        return Fatal(MlqmcError("A worker ran out of memory. Use fewer workers, or fewer levels."))
    except Exception:
        return Fatal(MlqmcError(f"A worker failed outside the model:\n{traceback.format_exc()}"))


def _portable(error: MlqmcError) -> MlqmcError:
    plain = MlqmcError(str(error))
    plain.exit_code = error.exit_code
    return plain


def main(channel_descriptor: int, breadcrumb_descriptor: int, parent: int) -> None:
    # A scheduler signals every process; the coordinator decides when this one ends.
    for number in STOP_SIGNALS:
        signal.signal(number, lambda number, frame: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        return
    faulthandler.enable()
    os.set_inheritable(channel_descriptor, False)
    channel = socket.socket(fileno=channel_descriptor)
    breadcrumb = mmap.mmap(breadcrumb_descriptor, BREADCRUMB.size)
    _load_kernels()
    with contextlib.suppress(EOFError, ConnectionError):
        evaluator = prepare(receive(channel))
        if isinstance(evaluator, Fatal):
            send(channel, evaluator)
            return
        evaluator.announce = lambda start, stop: BREADCRUMB.pack_into(
            breadcrumb, 0, start, stop, time.monotonic()
        )
        send(channel, READY)
        while True:
            outcome = perform(receive(channel), evaluator)
            sys.stdout.flush()
            send(channel, outcome)


def _load_kernels() -> None:
    """While the coordinator is still reading the study."""
    import numpy as np

    from mlqmc_cli.estimate.tally import tally_of

    tally_of(0, np.zeros((2, 1)), None, 2)
