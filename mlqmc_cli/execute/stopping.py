"""Signals and the wall-time limit, turned into an orderly stop."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from mlqmc_cli.errors import ModelUnavailable, SampleError

_USR1: signal.Signals | None = getattr(signal, "SIGUSR1", None)  # not on Windows
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, *([_USR1] if _USR1 else []))
# A scheduler signals a job's processes one after another, so a solver may end before its worker
# has heard. A failure waits for a signal as long as the call took, up to this limit.
_LONGEST_WAIT_SECONDS = 1.0


class Interrupted(BaseException):
    """Not an Exception, so that a model's own handlers let it through."""


class Signalled(ModelUnavailable):
    """A worker's call of the model was overtaken by a stop signal, which the message names."""

    exit_code = 75


# What the signals did before mlqmc took them, and which were blocked before a fork.
_displaced: dict[signal.Signals, Any] = {}
_before_fork = threading.local()


def take_signals(handler: Callable[[int, FrameType | None], None]) -> dict[signal.Signals, Any]:
    """Returns the previous handlers."""
    previous = {each: signal.signal(each, handler) or signal.SIG_DFL for each in STOP_SIGNALS}
    _displaced.update({**previous, **_displaced})
    return previous


def block_signals() -> None:
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)


def _hold_signals() -> None:
    _before_fork.blocked = signal.pthread_sigmask(signal.SIG_BLOCK, list(_displaced))


def _release_signals() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _before_fork.blocked)


def _give_signals_back() -> None:
    """A model's forked child must answer signals as usual: Pool.terminate() waits for that."""
    while _displaced:
        signal.signal(*_displaced.popitem())
    _release_signals()


# A signal that reached the child before it had its own handlers would be lost, so it is held.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_hold_signals, after_in_parent=_release_signals, after_in_child=_give_signals_back
    )


class StopRequest:
    def __init__(self) -> None:
        self.signal: signal.Signals | None = None
        self.started = time.monotonic()
        self.walltime: float | None = None
        self._may_break_in = self._listening = False

    @property
    def _seconds_left(self) -> float:
        return self.started + (self.walltime or math.inf) - time.monotonic()

    def check(self) -> None:
        if self.signal:
            raise Interrupted(self.signal.name)
        if self._seconds_left <= 0:
            raise Interrupted("the wall-time limit")

    def handle(self, number: int, frame: FrameType | None) -> None:
        if number != _USR1 or self._seconds_left > 0:  # else it is our own alarm
            self.signal = self.signal or signal.Signals(number)
        if self._may_break_in:
            self._may_break_in = False
            self.check()

    @contextmanager
    def breakable(self) -> Iterator[None]:
        """Around users' code, which may run for hours. Our own is never broken into."""
        if threading.current_thread() is not threading.main_thread():  # no handler runs here
            self.check()
            yield
            return
        self._may_break_in, alarm = True, None
        try:
            self.check()
            if self.walltime and self._listening and _USR1:
                wake = (threading.get_ident(), _USR1)
                alarm = threading.Timer(
                    min(self._seconds_left, 1e9) + 0.01, signal.pthread_kill, wake
                )
                alarm.start()
            yield
        finally:
            self._may_break_in = False
            if alarm:
                alarm.cancel()

    @contextmanager
    def void_if_signalled(self, span: object = None) -> Iterator[None]:
        """Around a call of the model that is not broken into.

        A signal that reaches this process may have reached the model's solver, which then fails,
        or stops early with a number that looks like a result. Neither is the sample's outcome.
        """
        began = time.monotonic()
        self._refuse_signal()
        try:
            yield
        except SampleError:
            if not self.signal:
                time.sleep(min(time.monotonic() - began, _LONGEST_WAIT_SECONDS))
            self._refuse_signal()
            raise
        self._refuse_signal()

    def _refuse_signal(self) -> None:
        if self.signal:
            raise Signalled(self.signal.name)

    @contextmanager
    def listening(self) -> Iterator[None]:
        in_main_thread = threading.current_thread() is threading.main_thread()
        previous = take_signals(self.handle) if in_main_thread else {}
        self._listening = in_main_thread
        try:
            yield
        finally:
            self._listening = False
            for number, handler in previous.items():
                signal.signal(number, handler)
                _displaced.pop(number, None)
