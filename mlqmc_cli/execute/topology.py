"""How a run's workers are organised: in pools, and in teams that share one sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mlqmc_cli.core.groups import Group
from mlqmc_cli.execute.messages import Job
from mlqmc_cli.execute.throughput import known_or_inferred

DEFAULT_POOL = "default"


@dataclass(frozen=True)
class WorkerPool:
    workers: range
    name: str = DEFAULT_POOL
    number: int = 0  # among all the pools that the run file has seen
    parameters: Mapping[str, Any] = field(default_factory=dict)
    env: Mapping[str, Sequence[str]] = field(default_factory=dict)
    levels: Sequence[int] | None = None
    cost: Sequence[float] | None = None  # worker-seconds of a correction, from the first level on

    def allows(self, level: int) -> bool:
        return self.levels is None or level in self.levels

    def declared_seconds(self, group: Group, first_level: int) -> float | None:
        """Beyond its end, the list goes on growing as it last did."""

        def listed(group: Group) -> float | None:
            cost, position = self.cost, group.level - first_level
            if not cost or position < 0 or (position and len(group) == 1):
                return None
            growth = cost[-1] / cost[-2] if len(cost) > 1 else 2.0
            return cost[min(position, len(cost) - 1)] * growth ** max(position - len(cost) + 1, 0)

        return known_or_inferred(group, listed)


@dataclass(frozen=True)
class Topology:
    pools: tuple[WorkerPool, ...]
    first_level: int = 0
    cores_per_sample: Sequence[int] = (1,)
    full: bool = False
    workers_per_level: Sequence[int] | None = None

    @classmethod
    def of(cls, workers: int) -> Topology:
        return cls((WorkerPool(range(workers)),))

    @property
    def size(self) -> int:
        return self.pools[-1].workers.stop

    def position(self, level: int, listed: Sequence[int]) -> int:
        """A list's last entry holds for all finer levels."""
        return min(max(level - self.first_level, 0), len(listed) - 1)

    def cores(self, level: int) -> int:
        return self.cores_per_sample[self.position(level, self.cores_per_sample)]

    def job_of(self, worker: int, job: Job) -> Job:
        pool = next(pool for pool in self.pools if worker in pool.workers)
        position = worker - pool.workers.start
        parameters = {**job.model.parameters, **pool.parameters}
        return replace(
            job,
            model=replace(job.model, parameters=parameters, worker=worker),
            environment={name: each[position % len(each)] for name, each in pool.env.items()},
            pool=None if pool.name == DEFAULT_POOL else pool.name,
        )
