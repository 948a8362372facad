"""Signals and the wall-time limit, turned into an orderly stop."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


class Interrupted(BaseException):
    """Not an Exception, so that a model's own handlers let it through."""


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

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if number != signal.SIGUSR1 or self._seconds_left > 0:  # else it is our own alarm
            self.signal = self.signal or signal.Signals(number)
        if self._may_break_in:
            self._may_break_in = False
            self.check()

    @contextmanager
    def breakable(self) -> Iterator[None]:
        """Around users' code, which may run for hours. Our own is never broken into."""
        self._may_break_in, alarm = True, None
        try:
            self.check()
            if self.walltime and self._listening:
                wake = (threading.get_ident(), signal.SIGUSR1)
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
    def listening(self) -> Iterator[None]:
        in_main_thread = threading.current_thread() is threading.main_thread()
        previous = {s: signal.signal(s, self._handle) for s in STOP_SIGNALS if in_main_thread}
        self._listening = in_main_thread
        try:
            yield
        finally:
            self._listening = False
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)
