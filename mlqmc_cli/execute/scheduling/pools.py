"""Several pools: each gets the samples that it is best at, so that all finish together."""

import importlib
import math
from collections import deque

import numpy as np

from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.errors import InputError
from mlqmc_cli.execute.scheduling.backlog import Backlog
from mlqmc_cli.execute.scheduling.pool_balance import whole_split
from mlqmc_cli.execute.scheduling.strategies import DynamicStrategy, Placement, SchedulerView
from mlqmc_cli.execute.topology import WorkerPool

# With a declared cost, a probe only compares results, which is not worth a long wait.
_LONGEST_OPTIONAL_PROBE = 10.0
# How long a level waits for its probes before any pool may start on it.
_PROBE_PATIENCE = 1.0


class PoolStrategy(DynamicStrategy):
    def __init__(self, view: SchedulerView) -> None:
        super().__init__(view)
        importlib.import_module("scipy.optimize")  # now, rather than while workers wait
        self._pools = view.topology.pools
        self._max_levels: dict[str, float] = {}
        self._probed: set[tuple[str, Group]] = set()
        self._probes: dict[str, deque[tuple[SampleRange, bool]]] = {
            t.name: deque() for t in self._pools
        }
        self._probing_since: float | None = None
        self._quotas: dict[str, dict[Group, int]] = {}
        self._planned_for: dict[tuple[str, Group], float] | None = None
        self._due: dict[str, dict[int, tuple[float, int]]] = {t.name: {} for t in self._pools}

    def begin(self, backlog: Backlog) -> None:
        super().begin(backlog)
        self._probing_since = self._planned_for = None
        for probes in self._probes.values():
            probes.clear()

    @property
    def pending(self) -> bool:
        return super().pending or any(self._probes.values())

    def choose(self) -> Placement | None:
        if not self._every_pool_is_ready():
            return None
        if self._probing_since is None:
            self._order_probes()
        idle = [pool for pool in self._pools if self._view.executor.find(pool.workers)]
        for pool in idle:
            if placement := self._probe(pool):
                return placement
        if idle and self._backlog:
            self._plan()
            for take in (self._own_share, self._others_share):
                for pool in idle:
                    if placement := take(pool):
                        return placement
        return None

    def sent(self, placement: Placement, span: SampleRange) -> None:
        super().sent(placement, span)
        pool, group = placement.pool, placement.group
        seconds = span.size * (self._seconds(pool, group) or 0) / len(placement.workers)
        due = (self._view.clock() + seconds, len(placement.workers))
        self._due[pool.name][placement.workers.start] = due
        if placement.probe:
            return
        owed = span.size
        # From its own quota, and then from that of the pool that would finish last.
        for other in (pool, *sorted(self._pools, key=self._finish, reverse=True)):
            quota = self._quotas[other.name]
            if taken := min(quota.get(group, 0), owed):
                quota[group], owed = quota[group] - taken, owed - taken

    def returned(self, worker: int) -> None:
        for due in self._due.values():
            due.pop(worker, None)

    def _every_pool_is_ready(self) -> bool:
        loaded = self._view.executor.loaded
        for pool in self._pools:
            if pool.name not in self._max_levels and (ready := loaded.get(pool.workers.start)):
                self._max_levels[pool.name] = (
                    math.inf if ready.max_level is None else ready.max_level
                )
        return len(self._max_levels) == len(self._pools)

    def _able(self, level: int) -> list[WorkerPool]:
        cores = self._view.topology.cores(level)
        able = [
            pool
            for pool in self._pools
            if pool.allows(level)
            and level <= self._max_levels[pool.name]
            and cores <= len(pool.workers)
        ]
        if not able:
            raise InputError(
                f"No pool can take level {level}: each is barred from it, has too few workers, or "
                f"has a model that ends below it. Change them, or set levels.max = {level - 1}."
            )
        return able

    def _seconds(self, pool: WorkerPool, group: Group) -> float | None:
        """Worker-seconds of one sample."""
        measured = self._view.throughputs.of(pool.number, group).per_sample
        return measured or pool.declared_seconds(group, self._view.topology.first_level)

    def _order_probes(self) -> None:
        self._probing_since = self._view.clock()
        for group in sorted(self._backlog.left):
            pools = [
                pool
                for pool in self._able(group.level)
                if len(group) == 1
                or (self._seconds(pool, group) or 0) < _LONGEST_OPTIONAL_PROBE
                or not pool.cost
            ]
            untimed = any(
                not self._view.throughputs.of(pool.number, group).samples
                and (pool.name, group) not in self._probed
                for pool in pools
            )
            if untimed and len(pools) > 1:
                span = self._backlog.take(group, self._backlog.head(group).start + 1)
                for pool in pools:
                    self._probed.add((pool.name, group))
                    self._probes[pool.name].append((span, pool is pools[0]))

    def _probe(self, pool: WorkerPool) -> Placement | None:
        if not (probes := self._probes[pool.name]):
            return None
        span, keep = probes[0]
        if workers := self._view.executor.find(pool.workers, self._view.topology.cores(span.level)):
            probes.popleft()
            return Placement(span.group, pool, workers, 0.0, probe=span, keep=keep)
        return None

    def _plan(self) -> None:
        """Anew when a level's cost becomes known or moves, or when samples come back."""
        left = self._backlog.left
        seconds = {
            (pool.name, group): known
            for group in left
            for pool in self._able(group.level)
            if (known := self._seconds(pool, group))
        }
        groups = sorted({group for _, group in seconds})
        if (
            (before := self._planned_for) is not None
            and all(0.8 < now / before.get(pair, math.inf) < 1.25 for pair, now in seconds.items())
            and all(
                sum(q.get(group, 0) for q in self._quotas.values()) == left[group]
                for group in groups
            )
        ):
            return
        self._planned_for = seconds
        table = [
            [seconds.get((pool.name, group), math.inf) for pool in self._pools] for group in groups
        ]
        split = whole_split(
            [left[group] for group in groups],
            np.array(table).reshape(len(groups), len(self._pools)),
            [len(pool.workers) for pool in self._pools],
            [self._view.topology.cores(group.level) for group in groups],
        )
        self._quotas = {
            pool.name: dict(zip(groups, map(int, column), strict=True))
            for pool, column in zip(self._pools, split.T, strict=True)
        }

    def _own_share(self, pool: WorkerPool) -> Placement | None:
        assert self._probing_since is not None
        quota = self._quotas[pool.name]
        impatient = self._view.clock() - self._probing_since > _PROBE_PATIENCE
        for group in self._by_urgency(pool):
            if group in quota:
                most = quota[group]
            else:
                able = self._able(group.level)
                most = pool in able and (impatient or (pool.name, group) not in self._probed)
            if most and (
                workers := self._view.executor.find(
                    pool.workers, self._view.topology.cores(group.level)
                )
            ):
                fair_seconds = self._work(pool, quota) / (2 * len(pool.workers))
                return Placement(group, pool, workers, fair_seconds, int(most))
        return None

    def _finish(self, pool: WorkerPool) -> float:
        """Seconds until the pool is through with its quota."""
        now, size, cores = self._view.clock(), len(pool.workers), self._view.topology.cores
        running = [(max(due - now, 0), held) for due, held in self._due[pool.name].values()]
        work, longest = sum(seconds * held for seconds, held in running), 0.0
        for group, count in self._quotas[pool.name].items():
            if count:
                seconds = self._seconds(pool, group) or 0
                work, longest = work + count * seconds, max(longest, seconds / cores(group.level))
        full = sum(held for _, held in running) >= size
        return max(work / size, longest + (min(running)[0] if full else 0))

    def _others_share(self, pool: WorkerPool) -> Placement | None:
        """Samples that an idle pool would finish before the pool that has them does."""
        best: tuple[float, Placement] | None = None
        for other in self._pools:
            if other is pool or not any((quota := self._quotas[other.name]).values()):
                continue
            finish = self._finish(other)
            for group, count in quota.items():
                if not (count and pool in self._able(group.level)):
                    continue
                cores = self._view.topology.cores(group.level)
                own, theirs = self._seconds(pool, group), self._seconds(other, group)
                workers = self._view.executor.find(pool.workers, cores)
                if own and theirs and workers and own / cores < finish:
                    relief = theirs / len(other.workers) / (own / len(pool.workers))
                    if best is None or relief > best[0]:
                        fair_seconds = finish / (1 + relief) / 2
                        best = (relief, Placement(group, pool, workers, fair_seconds, count))
        return best and best[1]
