"""Which level an idle worker gets next: `dynamic`, and Gantner's `full`."""

import heapq
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mlqmc_cli.chunk import Key, Window
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.backlog import Backlog
from mlqmc_cli.execute.crew import Crew, Team
from mlqmc_cli.execute.pace import BATCH_SECONDS, Paces
from mlqmc_cli.execute.pool import Pool


@dataclass(frozen=True)
class Scene:
    """What a strategy can see."""

    pool: Pool
    crew: Crew
    paces: Paces
    replications: int
    clock: Callable[[], float]
    weight: Callable[[Key], float]  # the relative work of a sample that has not been timed


class Choice(NamedTuple):
    key: Key
    team: Team
    workers: range
    fair_seconds: float  # a longer batch would leave others idle at the end
    most: int | None = None
    probe: Window | None = None
    keep: bool = True  # False: only to time the pool and compare its result


class Dynamic:
    """Any worker takes any level: the widest and longest samples first, cheap ones in the gaps."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._backlog = Backlog()
        self._started: set[Key] = set()

    def begin(self, backlog: Backlog) -> None:
        self._backlog, self._started = backlog, set()

    @property
    def pending(self) -> bool:
        return bool(self._backlog)

    def choose(self) -> Choice | None:
        pool, crew = self._scene.pool, self._scene.crew
        team = crew.teams[0]
        if not pool.find(team.workers):
            return None
        for key in self._by_urgency(team):
            if workers := pool.find(team.workers, crew.cores(key[0])):
                return Choice(key, team, workers, self._work(team) / (2 * len(team.workers)))
        return None

    def sent(self, choice: Choice, window: Window) -> None:
        self._started.add(choice.key)

    def returned(self, worker: int) -> None:
        pass

    def _work(self, team: Team, left: Mapping[Key, int] | None = None) -> float:
        """In worker-seconds, of the levels that have been timed."""
        paces, cores = self._scene.paces, self._scene.crew.cores
        return sum(
            count * cores(key[0]) * (paces.of(team.number, key).latest or 0)
            for key, count in (self._backlog.left if left is None else left).items()
        )

    def _by_urgency(self, team: Team) -> list[Key]:
        return sorted(self._backlog.left, key=lambda key: self._urgency(team, key), reverse=True)

    def _urgency(self, team: Team, key: Key) -> tuple[float, ...]:
        """Wide groups cannot form once narrow ones have broken the workers up, so they go first.

        Then each level's first quick samples, which show errors early; then the longest.
        """
        level, head = key[0], self._backlog.head(key)
        latest = self._scene.paces.of(team.number, key).latest
        rank: tuple[int, float]
        if latest is None:
            rank = (1, level) if key in self._started else (2, -level)
        elif head.start < 2 * self._scene.replications and latest < BATCH_SECONDS / 8:
            rank = (2, -level)
        else:
            rank = (0, latest)
        return (self._scene.crew.cores(level), head in self._backlog.suspects, *rank)


class Full(Dynamic):
    """Each level has workers of its own, and all levels run at once."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._seats: dict[Key, range] = {}

    def begin(self, backlog: Backlog) -> None:
        super().begin(backlog)
        self._seats = {}

    def choose(self) -> Choice | None:
        pool, crew = self._scene.pool, self._scene.crew
        # Levels that found no room get theirs when the others are done.
        if not (pool.busy and self._seats) and not self._seats.keys() & self._backlog.left.keys():
            self._seats = self._given_seats() if crew.workers_per_level else self._derived_seats()
        for key in self._by_urgency(team := crew.teams[0]):
            seats = self._seats.get(key)
            if seats and (workers := pool.find(seats, crew.cores(key[0]))):
                work = self._work(team, {key: self._backlog.left[key]})
                return Choice(key, team, workers, work / (2 * len(seats)))
        return None

    def _given_seats(self) -> dict[Key, range]:
        crew = self._scene.crew
        assert crew.workers_per_level is not None
        blocks = _side_by_side(
            [
                count * crew.cores(level)
                for level, count in enumerate(crew.workers_per_level, start=crew.first_level)
            ]
        )
        return {
            key: blocks[crew.position(key[0], crew.workers_per_level)] for key in self._backlog.left
        }

    def _derived_seats(self) -> dict[Key, range]:
        scene, left = self._scene, self._backlog.left
        cores = {key: scene.crew.cores(key[0]) for key in left}
        timed = {key: scene.paces.of(scene.crew.teams[0].number, key).per_sample for key in left}
        each = {
            key: seconds if seconds and all(timed.values()) else scene.weight(key)
            for key, seconds in timed.items()
        }
        seconds = {key: left[key] * each[key] / cores[key] for key in left}
        groups = share_out(scene.crew.size, seconds, cores, left)
        blocks = _side_by_side([count * cores[key] for key, count in groups.items()])
        return dict(zip(groups, blocks, strict=True))


def share_out(
    workers: int, seconds: Mapping[Key, float], cores: Mapping[Key, int], most: Mapping[Key, int]
) -> dict[Key, int]:
    """Groups for each level, so that the slowest level ends as soon as it can."""
    groups: dict[Key, int] = {}
    for key in sorted(seconds, reverse=True):
        if cores[key] <= workers:
            groups[key], workers = 1, workers - cores[key]
    if seconds and not groups:
        raise MlqmcError(f"A sample needs {min(cores.values())} workers, but there are {workers}.")
    slowest = [(-seconds[key], key) for key in groups]
    heapq.heapify(slowest)
    while slowest:
        _, key = heapq.heappop(slowest)
        if cores[key] <= workers and groups[key] < most[key]:
            groups[key], workers = groups[key] + 1, workers - cores[key]
            heapq.heappush(slowest, (-seconds[key] / groups[key], key))
    return groups


def _side_by_side(sizes: list[int]) -> list[range]:
    return [range(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]
