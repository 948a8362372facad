"""How a run's workers are organised: in teams (a study's pools), and in groups for one sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mlqmc_cli.execute.messages import Job

DEFAULT_POOL = "default"


@dataclass(frozen=True)
class Team:
    workers: range
    name: str = DEFAULT_POOL
    number: int = 0  # among all the pools that the run file has seen
    parameters: Mapping[str, Any] = field(default_factory=dict)
    env: Mapping[str, Sequence[str]] = field(default_factory=dict)
    levels: Sequence[int] | None = None
    cost: Sequence[float] | None = None  # worker-seconds of a correction, from the first level on

    def allows(self, level: int) -> bool:
        return self.levels is None or level in self.levels

    def declared_seconds(self, position: int, paired: bool) -> float | None:
        """Beyond its end, the list goes on growing as it last did."""
        if not (cost := self.cost):
            return None
        if position and not paired:
            pair, below = (
                self.declared_seconds(position, True) or 0.0,
                self.declared_seconds(position - 1, False) or 0.0,
            )
            return max(pair - below, pair / 2)
        growth = cost[-1] / cost[-2] if len(cost) > 1 else 2.0
        return cost[min(position, len(cost) - 1)] * growth ** max(position - len(cost) + 1, 0)


@dataclass(frozen=True)
class Crew:
    teams: tuple[Team, ...]
    first_level: int = 0
    cores_per_sample: Sequence[int] = (1,)
    full: bool = False
    workers_per_level: Sequence[int] | None = None

    @classmethod
    def of(cls, workers: int) -> Crew:
        return cls((Team(range(workers)),))

    @property
    def size(self) -> int:
        return self.teams[-1].workers.stop

    def position(self, level: int, listed: Sequence[int]) -> int:
        """A list's last entry holds for all finer levels."""
        return min(max(level - self.first_level, 0), len(listed) - 1)

    def cores(self, level: int) -> int:
        return self.cores_per_sample[self.position(level, self.cores_per_sample)]

    def job_of(self, worker: int, job: Job) -> Job:
        team = next(team for team in self.teams if worker in team.workers)
        seat = worker - team.workers.start
        return replace(
            job,
            model=replace(job.model, parameters={**job.model.parameters, **team.parameters}),
            environment={name: each[seat % len(each)] for name, each in team.env.items()},
            pool=None if team.name == DEFAULT_POOL else team.name,
        )
