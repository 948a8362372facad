"""The samples of a round that have not been handed out, in order, level by level."""

from collections import deque
from collections.abc import Iterable

from mlqmc_cli.core.groups import Group, SampleRange


class Backlog:
    def __init__(self, spans: Iterable[SampleRange] = ()) -> None:
        self._queues: dict[Group, deque[SampleRange]] = {}
        self.left: dict[Group, int] = {}
        self.suspects: set[SampleRange] = set()  # of having crashed a worker
        for span in spans:
            self.add(span)

    def __bool__(self) -> bool:
        return bool(self.left)

    def add(self, span: SampleRange, first: bool = False) -> None:
        if span.size > 0:
            queue = self._queues.setdefault(span.group, deque())
            (queue.appendleft if first else queue.append)(span)
            self.left[span.group] = self.left.get(span.group, 0) + span.size

    def head(self, group: Group) -> SampleRange:
        return self._queues[group][0]

    def take(self, group: Group, stop: int) -> SampleRange:
        """The head's samples up to `stop`."""
        whole = self._queues[group].popleft()
        self.suspects.discard(whole)
        self.left[group] -= whole.size
        self.add(whole.part(stop, whole.stop), first=True)
        if not self.left[group]:
            del self.left[group], self._queues[group]
        return whole.part(whole.start, stop)

    def remove(self, span: SampleRange) -> list[SampleRange]:
        """Takes out the samples of `span`, and returns those that were there."""
        removed = []
        self.left.pop(span.group, None)
        for each in self._queues.pop(span.group, ()):
            if (common := each.overlap(span)).size > 0:
                removed.append(common)
                self.add(each.part(each.start, common.start))
                self.add(each.part(common.stop, each.stop))
            else:
                self.add(each)
        return removed
