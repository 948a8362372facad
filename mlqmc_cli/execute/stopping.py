"""Signals and the wall-time limit, turned into an orderly stop."""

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
        self._may_break_in = False

    def check(self) -> None:
        if self.signal:
            raise Interrupted(self.signal.name)
        if self.walltime and time.monotonic() - self.started >= self.walltime:
            raise Interrupted("the wall-time limit")

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.signal = self.signal or signal.Signals(number)
        if self._may_break_in:
            self._may_break_in = False
            self.check()

    @contextmanager
    def breakable(self) -> Iterator[None]:
        """Around users' code, which may run for hours. Our own is never broken into."""
        self._may_break_in = True
        try:
            self.check()
            yield
        finally:
            self._may_break_in = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        in_main_thread = threading.current_thread() is threading.main_thread()
        previous = {s: signal.signal(s, self._handle) for s in STOP_SIGNALS if in_main_thread}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)
