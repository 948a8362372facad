"""The samples of a round that have not been handed out, in order, level by level."""

from collections import deque
from collections.abc import Iterable

from mlqmc_cli.chunk import Key, Window


class Backlog:
    def __init__(self, windows: Iterable[Window] = ()) -> None:
        self._queues: dict[Key, deque[Window]] = {}
        self.left: dict[Key, int] = {}
        self.suspects: set[Window] = set()  # of having crashed a worker
        for window in windows:
            self.add(window)

    def __bool__(self) -> bool:
        return bool(self.left)

    def add(self, window: Window, first: bool = False) -> None:
        if window.size > 0:
            queue = self._queues.setdefault(window.key, deque())
            (queue.appendleft if first else queue.append)(window)
            self.left[window.key] = self.left.get(window.key, 0) + window.size

    def head(self, key: Key) -> Window:
        return self._queues[key][0]

    def take(self, key: Key, stop: int) -> Window:
        """The head's samples up to `stop`."""
        whole = self._queues[key].popleft()
        self.suspects.discard(whole)
        self.left[key] -= whole.size
        self.add(whole.part(stop, whole.stop), first=True)
        if not self.left[key]:
            del self.left[key], self._queues[key]
        return whole.part(whole.start, stop)

    def remove(self, window: Window) -> list[Window]:
        """Takes out the samples of `window`, and returns those that were there."""
        removed = []
        self.left.pop(window.key, None)
        for each in self._queues.pop(window.key, ()):
            if (common := each.overlap(window)).size > 0:
                removed.append(common)
                self.add(each.part(each.start, common.start))
                self.add(each.part(common.stop, each.stop))
            else:
                self.add(each)
        return removed
