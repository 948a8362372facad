"""How long samples take on a run's workers: a low and a high figure, from their timings so far."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from mlqmc_cli.core.groups import Group
from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.sampling.costs import Costs

# Standard deviations of a logarithm that leave one case in twenty on each side.
_DEVIATIONS = 1.65
# For what the timings leave out: a machine's speed drifts, and storing samples takes time.
_FASTER, _SLOWER = 0.8, 1.3
# A level that has not been timed may take this many times more or less than its cost suggests.
_UNTIMED = 2.5


class Bounds(NamedTuple):
    low: float
    high: float


class Pace:
    """The timings as they stand. At least one sample must have been timed."""

    def __init__(self, dispatcher: Dispatcher, costs: Costs) -> None:
        self._dispatcher, self._costs = dispatcher, costs

    def of_round(self) -> Bounds:
        """Until the batches in flight and those that wait are done."""
        now, cores = self._dispatcher.clock(), self._dispatcher.topology.cores
        awaited = [batch for _, batch in self._dispatcher.in_flight() if batch.awaited]
        each = {group: self.of_one(group) for group in {b.span.group for b in awaited}}
        running = []
        for batch in awaited:
            age, (low, high) = now - batch.began, each[batch.span.group]
            low, high = low * batch.span.size, high * batch.span.size
            # One that is overdue may well take as long again.
            left = Bounds(max(low - age, 0.0), high - age if age < high else age)
            running.append((left, cores(batch.span.level)))
        return self._schedule(self._dispatcher.waiting, running)

    def of_samples(self, samples: Mapping[Group, int]) -> Bounds:
        """If they are all begun in one round."""
        return self._schedule(samples, [])

    def typical(self, samples: Mapping[Group, int]) -> float:
        """The same without margins."""
        work = sum(count * self.work_of(group) for group, count in samples.items())
        longest = max(map(self._wall_seconds, samples), default=0.0)
        return max(work / self._dispatcher.executor.capacity, longest)

    def work(self, samples: Mapping[Group, int]) -> Bounds:
        """In seconds of one average worker."""
        parts = [(n * self.work_of(group), self._doubt_of(group)) for group, n in samples.items()]
        return Bounds(
            _FASTER * sum(work / doubt for work, doubt in parts),
            _SLOWER * sum(work * doubt for work, doubt in parts),
        )

    def doubt(self, samples: Mapping[Group, int]) -> Bounds:
        """`work`, over the work that is expected."""
        expected = sum(count * self.work_of(group) for group, count in samples.items())
        return Bounds(*(each / expected for each in self.work(samples)))

    def _schedule(self, waiting: Mapping[Group, int], running: list[tuple[Bounds, int]]) -> Bounds:
        """No schedule beats the work per worker or the longest sample, nor exceeds their sum."""
        workers = self._dispatcher.executor.capacity
        low, high = self.work(waiting)
        low += sum(left.low * cores for left, cores in running)
        high += sum(left.high * cores for left, cores in running)
        to_begin = list(map(self.of_one, waiting))
        samples = [*to_begin, *(left for left, _ in running)]
        last_begun = max((each.high for each in to_begin), default=0.0) * (1 - 1 / workers)
        return Bounds(
            max([low / workers, *(each.low for each in samples)]),
            max([high / workers + last_begun, *(each.high for each in samples)]),
        )

    def work_of(self, group: Group) -> float:
        """Of one sample, in seconds of an average worker."""
        cores = self._dispatcher.topology.cores(group.level)
        return self._costs.measured(group) or cores * self._wall_seconds(group)

    def _wall_seconds(self, group: Group) -> float:
        return self._dispatcher.expected_seconds(group) or 0.0

    def _doubt_of(self, group: Group) -> float:
        """The factor by which the mean time of a sample may be off."""
        timed = self._dispatcher.throughputs.best_known(group)
        return math.exp(_DEVIATIONS * timed.spread / timed.batches**0.5) if timed else _UNTIMED

    def of_one(self, group: Group) -> Bounds:
        """The wall time of one sample."""
        timed, seconds = self._dispatcher.throughputs.best_known(group), self._wall_seconds(group)
        factor = self._doubt_of(group) * (math.exp(_DEVIATIONS * timed.spread) if timed else 1.0)
        return Bounds(_FASTER * seconds / factor, _SLOWER * seconds * factor)
