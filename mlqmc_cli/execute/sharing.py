"""Several pools: each gets the samples that it is best at, so that all finish together."""

import importlib
import math
from collections import deque

import numpy as np

from mlqmc_cli.chunk import Key, Window
from mlqmc_cli.errors import InputError
from mlqmc_cli.estimate.pools import whole_split
from mlqmc_cli.execute.backlog import Backlog
from mlqmc_cli.execute.crew import Team
from mlqmc_cli.execute.strategies import Choice, Dynamic, Scene

# With a declared cost, a probe only compares results, which is not worth a long wait.
_LONGEST_OPTIONAL_PROBE = 10.0
# How long a level waits for its probes before any pool may start on it.
_PROBE_PATIENCE = 1.0


class Sharing(Dynamic):
    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        importlib.import_module("scipy.optimize")  # now, rather than while workers wait
        self._teams = scene.crew.teams
        self._max_levels: dict[str, float] = {}
        self._probed: set[tuple[str, Key]] = set()
        self._probes: dict[str, deque[tuple[Window, bool]]] = {t.name: deque() for t in self._teams}
        self._probing_since: float | None = None
        self._quotas: dict[str, dict[Key, int]] = {}
        self._planned_for: dict[tuple[str, Key], float] | None = None
        self._due: dict[str, dict[int, tuple[float, int]]] = {t.name: {} for t in self._teams}

    def begin(self, backlog: Backlog) -> None:
        super().begin(backlog)
        self._probing_since = self._planned_for = None
        for probes in self._probes.values():
            probes.clear()

    @property
    def pending(self) -> bool:
        return super().pending or any(self._probes.values())

    def choose(self) -> Choice | None:
        if not self._every_pool_is_ready():
            return None
        if self._probing_since is None:
            self._order_probes()
        idle = [team for team in self._teams if self._scene.pool.find(team.workers)]
        for team in idle:
            if choice := self._probe(team):
                return choice
        if idle and self._backlog:
            self._plan()
            for take in (self._own_share, self._others_share):
                for team in idle:
                    if choice := take(team):
                        return choice
        return None

    def sent(self, choice: Choice, window: Window) -> None:
        super().sent(choice, window)
        team, key = choice.team, choice.key
        seconds = window.size * (self._seconds(team, key) or 0) / len(choice.workers)
        due = (self._scene.clock() + seconds, len(choice.workers))
        self._due[team.name][choice.workers.start] = due
        if choice.probe:
            return
        owed = window.size
        # From its own quota, and then from that of the pool that would finish last.
        for other in (team, *sorted(self._teams, key=self._finish, reverse=True)):
            quota = self._quotas[other.name]
            if taken := min(quota.get(key, 0), owed):
                quota[key], owed = quota[key] - taken, owed - taken

    def returned(self, worker: int) -> None:
        for due in self._due.values():
            due.pop(worker, None)

    def _every_pool_is_ready(self) -> bool:
        loaded = self._scene.pool.loaded
        for team in self._teams:
            if team.name not in self._max_levels and (ready := loaded.get(team.workers.start)):
                self._max_levels[team.name] = (
                    math.inf if ready.max_level is None else ready.max_level
                )
        return len(self._max_levels) == len(self._teams)

    def _able(self, level: int) -> list[Team]:
        cores = self._scene.crew.cores(level)
        able = [
            team
            for team in self._teams
            if team.allows(level)
            and level <= self._max_levels[team.name]
            and cores <= len(team.workers)
        ]
        if not able:
            raise InputError(
                f"No pool can take level {level}: each is barred from it, has too few workers, or "
                f"has a model that ends below it. Change them, or set levels.max = {level - 1}."
            )
        return able

    def _seconds(self, team: Team, key: Key) -> float | None:
        """Worker-seconds of one sample."""
        measured = self._scene.paces.of(team.number, key).per_sample
        return measured or team.declared_seconds(key[0] - self._scene.crew.first_level, key[1])

    def _order_probes(self) -> None:
        self._probing_since = self._scene.clock()
        for key in sorted(self._backlog.left):
            teams = [
                team
                for team in self._able(key[0])
                if not key[1]
                or (self._seconds(team, key) or 0) < _LONGEST_OPTIONAL_PROBE
                or not team.cost
            ]
            untimed = any(
                not self._scene.paces.of(team.number, key).samples
                and (team.name, key) not in self._probed
                for team in teams
            )
            if untimed and len(teams) > 1:
                window = self._backlog.take(key, self._backlog.head(key).start + 1)
                for team in teams:
                    self._probed.add((team.name, key))
                    self._probes[team.name].append((window, team is teams[0]))

    def _probe(self, team: Team) -> Choice | None:
        if not (probes := self._probes[team.name]):
            return None
        window, keep = probes[0]
        if workers := self._scene.pool.find(team.workers, self._scene.crew.cores(window.level)):
            probes.popleft()
            return Choice(window.key, team, workers, 0.0, probe=window, keep=keep)
        return None

    def _plan(self) -> None:
        """Anew when a level's cost becomes known or moves, or when samples come back."""
        left = self._backlog.left
        seconds = {
            (team.name, key): known
            for key in left
            for team in self._able(key[0])
            if (known := self._seconds(team, key))
        }
        keys = sorted({key for _, key in seconds})
        if (
            (before := self._planned_for) is not None
            and all(0.8 < now / before.get(pair, math.inf) < 1.25 for pair, now in seconds.items())
            and all(sum(q.get(key, 0) for q in self._quotas.values()) == left[key] for key in keys)
        ):
            return
        self._planned_for = seconds
        table = [[seconds.get((team.name, key), math.inf) for team in self._teams] for key in keys]
        split = whole_split(
            [left[key] for key in keys],
            np.array(table).reshape(len(keys), len(self._teams)),
            [len(team.workers) for team in self._teams],
            [self._scene.crew.cores(key[0]) for key in keys],
        )
        self._quotas = {
            team.name: dict(zip(keys, map(int, column), strict=True))
            for team, column in zip(self._teams, split.T, strict=True)
        }

    def _own_share(self, team: Team) -> Choice | None:
        assert self._probing_since is not None
        quota = self._quotas[team.name]
        impatient = self._scene.clock() - self._probing_since > _PROBE_PATIENCE
        for key in self._by_urgency(team):
            if key in quota:
                most = quota[key]
            else:
                able = self._able(key[0])
                most = team in able and (impatient or (team.name, key) not in self._probed)
            if most and (
                workers := self._scene.pool.find(team.workers, self._scene.crew.cores(key[0]))
            ):
                fair_seconds = self._work(team, quota) / (2 * len(team.workers))
                return Choice(key, team, workers, fair_seconds, int(most))
        return None

    def _finish(self, team: Team) -> float:
        """Seconds until the pool is through with its quota."""
        now, size, cores = self._scene.clock(), len(team.workers), self._scene.crew.cores
        running = [(max(due - now, 0), held) for due, held in self._due[team.name].values()]
        work, longest = sum(seconds * held for seconds, held in running), 0.0
        for key, count in self._quotas[team.name].items():
            if count:
                seconds = self._seconds(team, key) or 0
                work, longest = work + count * seconds, max(longest, seconds / cores(key[0]))
        full = sum(held for _, held in running) >= size
        return max(work / size, longest + (min(running)[0] if full else 0))

    def _others_share(self, team: Team) -> Choice | None:
        """Samples that an idle pool would finish before the pool that has them does."""
        best: tuple[float, Choice] | None = None
        for other in self._teams:
            if other is team or not any((quota := self._quotas[other.name]).values()):
                continue
            finish = self._finish(other)
            for key, count in quota.items():
                if not (count and team in self._able(key[0])):
                    continue
                cores = self._scene.crew.cores(key[0])
                own, theirs = self._seconds(team, key), self._seconds(other, key)
                workers = self._scene.pool.find(team.workers, cores)
                if own and theirs and workers and own / cores < finish:
                    relief = theirs / len(other.workers) / (own / len(team.workers))
                    if best is None or relief > best[0]:
                        fair_seconds = finish / (1 + relief) / 2
                        best = (relief, Choice(key, team, workers, fair_seconds, count))
        return best and best[1]
