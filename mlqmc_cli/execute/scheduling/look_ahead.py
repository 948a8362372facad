"""Work for the workers that would wait for a round's end: samples that later rounds may ask for.

A sample cannot be called back. So one is begun only if it should be done before the next round
starts, and then it keeps no worker from a sample that is needed.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence

from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.execute.scheduling.backlog import Backlog
from mlqmc_cli.execute.scheduling.replies import PendingBatch
from mlqmc_cli.execute.scheduling.strategies import Placement, SchedulerView

# Samples that later rounds are likely to need, in ranks from the most likely down.
Outlook = Callable[[], Sequence[Iterable[SampleRange]]]

# A sample that starts a moment after one like it ends a moment later: by this share of its time.
_OVERRUN = 0.1
# Finding the round's end visits every batch, so it is done at most this often.
_REVIEW_SECONDS = 0.05


class LookAhead:
    def __init__(
        self,
        view: SchedulerView,
        ranks: Sequence[Iterable[SampleRange]],
        in_flight: Collection[PendingBatch],
        pause: float,
    ) -> None:
        """`in_flight` stays up to date. `pause` is the time that passes between two rounds."""
        self._view, self._in_flight, self._pause = view, in_flight, pause
        self._ranks = [Backlog(spans) for spans in ranks]
        # The ranks and groups whose samples have a worker each, beside the group's earlier ones.
        self._side_by_side: set[tuple[int, Group]] = set()
        at_once = Counter(batch.span.group for batch in in_flight)
        for rank, backlog in enumerate(self._ranks):
            for batch in in_flight:
                backlog.remove(batch.span)
            at_once.update(backlog.left)
            self._side_by_side |= {
                (rank, group)
                for group, count in at_once.items()
                if count * view.topology.cores(group.level) <= view.executor.capacity
            }
        self._reviewed, self._next_round = -math.inf, math.inf
        self._seconds: dict[Group, float] = {}

    def choose(self, barred: set[Group]) -> tuple[Placement, Backlog] | None:
        """The next batch, and where to take it from.

        First come a group's samples that fit now or never, if all can start: that may save a whole
        round. Then the likeliest, and among those the longest.
        """
        view, pool = self._view, self._view.topology.pools[0]
        if not (any(self._ranks) and view.executor.idle):
            return None
        if view.clock() - self._reviewed > _REVIEW_SECONDS:
            self._review()
        room = self._next_round - view.clock()
        candidates = []
        for rank, backlog in enumerate(self._ranks):
            for group in backlog.left.keys() - barred:
                seconds = self._seconds[group]
                if (fitting := int(room / seconds + _OVERRUN) if seconds else 1) > 0:
                    is_urgent = fitting == 1 and (rank, group) in self._side_by_side
                    candidates.append((not is_urgent, rank, -view.weight(group), group, fitting))
        for _, rank, _, group, fitting in sorted(candidates):
            if workers := view.executor.find(pool.workers, view.topology.cores(group.level)):
                backlog = self._ranks[rank]
                work = sum(count * self._seconds[each] for each, count in backlog.left.items())
                fair_seconds = work / (2 * len(pool.workers))
                return Placement(group, pool, workers, fair_seconds, fitting), backlog
        return None

    def _review(self) -> None:
        """Before any sample is timed, all count as instant: the run has only just begun."""
        self._reviewed = now = self._view.clock()
        awaited = [batch for batch in self._in_flight if batch.awaited]
        groups = {batch.span.group for batch in awaited}.union(*(b.left for b in self._ranks))
        self._seconds = {group: self._view.expected_seconds(group) or 0.0 for group in groups}
        due = max(
            (b.began + b.span.size * self._seconds[b.span.group] for b in awaited), default=now
        )
        # A batch that is overdue is expected to be as much later again.
        self._next_round = now + abs(due - now) + self._pause
