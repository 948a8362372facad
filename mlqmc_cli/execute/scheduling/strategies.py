"""Which level an idle worker gets next: `dynamic`, and Gantner's `full`."""

import heapq
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.executor import Executor
from mlqmc_cli.execute.scheduling.backlog import Backlog
from mlqmc_cli.execute.throughput import BATCH_SECONDS, Throughputs
from mlqmc_cli.execute.topology import Topology, WorkerPool


@dataclass(frozen=True)
class SchedulerView:
    """What a strategy can see."""

    executor: Executor
    topology: Topology
    throughputs: Throughputs
    replications: int
    clock: Callable[[], float]
    weight: Callable[[Group], float]  # the relative work of a sample that has not been timed
    expected_seconds: Callable[[Group], float | None]  # None until any sample has been timed


class Placement(NamedTuple):
    group: Group
    pool: WorkerPool
    workers: range
    fair_seconds: float  # a longer batch would leave others idle at the end
    most: int | None = None
    probe: SampleRange | None = None
    keep: bool = True  # False: only to time the pool and compare its result


class DynamicStrategy:
    """Any worker takes any level: the widest and longest samples first, cheap ones in the gaps."""

    def __init__(self, view: SchedulerView) -> None:
        self._view = view
        self._backlog = Backlog()
        self._started: set[Group] = set()

    def begin(self, backlog: Backlog) -> None:
        self._backlog, self._started = backlog, set()

    @property
    def pending(self) -> bool:
        return bool(self._backlog)

    def choose(self) -> Placement | None:
        executor, topology = self._view.executor, self._view.topology
        pool = topology.pools[0]
        if not executor.find(pool.workers):
            return None
        for group in self._by_urgency(pool):
            if workers := executor.find(pool.workers, topology.cores(group.level)):
                return Placement(group, pool, workers, self._work(pool) / (2 * len(pool.workers)))
        return None

    def sent(self, placement: Placement, span: SampleRange) -> None:
        self._started.add(placement.group)

    def returned(self, worker: int) -> None:
        pass

    def _work(self, pool: WorkerPool, left: Mapping[Group, int] | None = None) -> float:
        """In worker-seconds, of the levels that have been timed."""
        throughputs, cores = self._view.throughputs, self._view.topology.cores
        return sum(
            count * cores(group.level) * (throughputs.of(pool.number, group).latest or 0)
            for group, count in (self._backlog.left if left is None else left).items()
        )

    def _by_urgency(self, pool: WorkerPool) -> list[Group]:
        return sorted(
            self._backlog.left, key=lambda group: self._urgency(pool, group), reverse=True
        )

    def _urgency(self, pool: WorkerPool, group: Group) -> tuple[float, ...]:
        """Wide groups cannot form once narrow ones have broken the workers up, so they go first.

        Then each level's first quick samples, which show errors early; then the longest.
        """
        level, head, weight = group.level, self._backlog.head(group), self._view.weight(group)
        latest = self._view.throughputs.of(pool.number, group).latest
        rank: tuple[int, float]
        if latest is None:
            rank = (1, weight) if group in self._started else (2, -weight)
        elif head.start < 2 * self._view.replications and latest < BATCH_SECONDS / 8:
            rank = (2, -weight)
        else:
            rank = (0, latest)
        return (self._view.topology.cores(level), head in self._backlog.suspects, *rank)


class FullStrategy(DynamicStrategy):
    """Each level has workers of its own, and all levels run at once."""

    def __init__(self, view: SchedulerView) -> None:
        super().__init__(view)
        self._workers_of: dict[Group, range] = {}

    def begin(self, backlog: Backlog) -> None:
        super().begin(backlog)
        self._workers_of = {}

    def choose(self) -> Placement | None:
        executor, topology = self._view.executor, self._view.topology
        # Levels that found no room get theirs when the others are done.
        if (
            not (executor.busy and self._workers_of)
            and not self._workers_of.keys() & self._backlog.left.keys()
        ):
            self._workers_of = (
                self._given_workers() if topology.workers_per_level else self._derived_workers()
            )
        for group in self._by_urgency(pool := topology.pools[0]):
            workers_of_level = self._workers_of.get(group)
            if workers_of_level and (
                workers := executor.find(workers_of_level, topology.cores(group.level))
            ):
                work = self._work(pool, {group: self._backlog.left[group]})
                return Placement(group, pool, workers, work / (2 * len(workers_of_level)))
        return None

    def _given_workers(self) -> dict[Group, range]:
        topology = self._view.topology
        assert topology.workers_per_level is not None
        blocks = _side_by_side(
            [
                count * topology.cores(level)
                for level, count in enumerate(
                    topology.workers_per_level, start=topology.first_level
                )
            ]
        )
        return {
            group: blocks[topology.position(group.level, topology.workers_per_level)]
            for group in self._backlog.left
        }

    def _derived_workers(self) -> dict[Group, range]:
        view, left = self._view, self._backlog.left
        cores = {group: view.topology.cores(group.level) for group in left}
        timed = {
            group: view.throughputs.of(view.topology.pools[0].number, group).per_sample
            for group in left
        }
        each = {
            group: seconds if seconds and all(timed.values()) else view.weight(group)
            for group, seconds in timed.items()
        }
        seconds = {group: left[group] * each[group] / cores[group] for group in left}
        teams = share_out(view.topology.size, seconds, cores, left)
        blocks = _side_by_side([count * cores[group] for group, count in teams.items()])
        return dict(zip(teams, blocks, strict=True))


def share_out(
    workers: int,
    seconds: Mapping[Group, float],
    cores: Mapping[Group, int],
    most: Mapping[Group, int],
) -> dict[Group, int]:
    """Groups for each level, so that the slowest level ends as soon as it can."""
    teams: dict[Group, int] = {}
    for group in sorted(seconds, reverse=True):
        if cores[group] <= workers:
            teams[group], workers = 1, workers - cores[group]
    if seconds and not teams:
        raise MlqmcError(f"A sample needs {min(cores.values())} workers, but there are {workers}.")
    slowest = [(-seconds[group], group) for group in teams]
    heapq.heapify(slowest)
    while slowest:
        _, group = heapq.heappop(slowest)
        if cores[group] <= workers and teams[group] < most[group]:
            teams[group], workers = teams[group] + 1, workers - cores[group]
            heapq.heappush(slowest, (-seconds[group] / teams[group], group))
    return teams


def _side_by_side(sizes: list[int]) -> list[range]:
    return [range(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]
