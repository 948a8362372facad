"""Numbered workers, wherever they run: which are idle, and what the others are doing."""

from abc import ABC, abstractmethod
from typing import Any

from mlqmc_cli.execute.messages import Ready, Reply
from mlqmc_cli.execute.tasks import Task


class Executor(ABC):
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity  # how many workers there are, or may be
        self.loaded: dict[int, Ready] = {}  # the workers that have their model
        self._idle = bytearray(capacity)
        self._taken = bytearray(capacity)
        self._tasks: dict[int, tuple[Task, range]] = {}

    @property
    def evaluates_inline(self) -> bool:
        """Whether `submit` does the work itself, in this process."""
        return False

    @property
    def idle(self) -> int:
        return self._idle.count(1)

    @property
    def busy(self) -> int:
        return len(self._tasks)

    def find(self, among: range, cores: int = 1) -> range | None:
        """Idle neighbours. Blocks are aligned, so that the same groups form again and again."""
        wanted, start = b"\1" * cores, among.start
        while (start := self._idle.find(wanted, start, among.stop)) >= 0:
            if not (short := (among.start - start) % cores):
                return range(start, start + cores)
            start += short
        return None

    def submit(self, task: Task, workers: range | None = None) -> None:
        """To the first of `workers`, who has the others' help. By default, to any idle worker."""
        workers = workers or self.find(range(self.capacity))
        assert workers is not None
        for worker in workers:
            self._idle[worker], self._taken[worker] = 0, 1
        self._tasks[workers.start] = (task, workers)
        self._deliver(task, workers)

    def _arrive(self, worker: int, ready: Ready) -> None:
        self.loaded[worker] = ready
        self._idle[worker] = not self._taken[worker]

    def _leave(self, worker: int) -> None:
        self.loaded.pop(worker, None)
        self._idle[worker] = 0

    def _reply(self, worker: int, outcome: Any) -> Reply:
        task, workers = self._tasks.pop(worker, (None, ()))
        for each in workers:
            self._idle[each], self._taken[each] = each in self.loaded, 0
        return Reply(worker, task, outcome)

    @abstractmethod
    def _deliver(self, task: Task, workers: range) -> None: ...

    @abstractmethod
    def collect(self, timeout: float) -> list[Reply]:
        """Waits up to `timeout` seconds for a reply."""

    @abstractmethod
    def expect(self, seconds: float) -> None:
        """This much work is waiting: start the workers that it is worth."""

    @abstractmethod
    def close(self) -> None: ...
