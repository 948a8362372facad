"""Brings the levels to the counts asked for, from the store where it can; says what they show."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.chunk import Chunk, Window
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.estimate.derived import Derived, with_derived
from mlqmc_cli.estimate.evidence import Evidence, LevelEvidence, Series, level_series
from mlqmc_cli.estimate.planners.base import Points, Setting
from mlqmc_cli.execute.dispatcher import Dispatcher
from mlqmc_cli.layout import Layout
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.model.source import model_traceback
from mlqmc_cli.running.intake import Intake
from mlqmc_cli.running.ledger import Ledger
from mlqmc_cli.running.pricing import Pricing
from mlqmc_cli.store.writing import MemoryStore
from mlqmc_cli.study.schema import Study

if TYPE_CHECKING:
    from mlqmc_cli.running.posteriors import Posteriors

_LIFTED_VALUES = 2**20
# Workers are never all busy all the time.
_EFFICIENCY = 0.9


class OutOfTime(Exception):
    """The budget in seconds is spent."""


class Sampling:
    def __init__(
        self,
        study: Study,
        setting: Setting,
        simulation: Simulation,
        store: MemoryStore,
        dispatcher: Dispatcher,
        pricing: Pricing | None = None,
    ) -> None:
        self.pricing = pricing
        self._study, self._setting, self.simulation = study, setting, simulation
        self._stock, self.dispatcher = store.stock, dispatcher
        self._replications = setting.replications
        self._derived = [Derived(name, **vars(table)) for name, table in study.derived.items()]
        self._ledgers: dict[tuple[int, bool, int], Ledger] = {}
        self.intake = Intake(
            store, setting.replications, simulation.prolongs, study.failures.max_fraction
        )
        self.rounds: list[Points] = []
        self.asked: Points = {}
        self.tick: Callable[[], None] = lambda: None
        # The counts that later rounds are expected to reach.
        self.outlook: Callable[[], Points] = dict
        self.earlier_seconds = 0.0
        self._clock_started: float | None = None

    def windows(self, points: Points) -> list[Window]:
        return [self._window(level, level > min(points), count) for level, count in points.items()]

    def _window(self, level: int, paired: bool, points: int) -> Window:
        first = self._setting.counts.first_index(points)
        return Window(
            level, paired, first * self._replications, (first + points) * self._replications
        )

    def _ledger(self, window: Window) -> Ledger:
        """With all that the store has of `window`."""
        ledger = self._ledgers.get(window[:3])
        if ledger is None or ledger.reached > window.stop or ledger.has_gaps:
            ledger = self._ledgers[window[:3]] = Ledger(window, self._replications)
        ledger.window = window
        if ledger.reached < window.stop:
            for chunk in self._stock.reusable(window.part(ledger.reached, window.stop)):
                ledger.add(chunk)
                self.tick()
        return ledger

    def take(self, points: Points) -> Evidence:
        self.asked, self.intake.ledgers = points, {}
        ledgers = {window.level: self._ledger(window) for window in self.windows(points)}
        self.intake.ledgers = ledgers
        gaps = [gap for ledger in ledgers.values() for gap in ledger.missing()]
        self.dispatcher.run(gaps, self.intake, self._tick, self._gaps_ahead)
        if self.present_points() != points:
            raise MlqmcError(
                f"A round asked for the points {points} and got {self.present_points()}. This is "
                "a fault of mlqmc; please report it. All finished samples are kept."
            )
        for level, ledger in self.intake.ledgers.items():
            if ledger.skipped and ledger.samples - ledger.skipped < max(2, ledger.samples / 4):
                raise MlqmcError(
                    f"{ledger.skipped:,} of the {ledger.samples:,} samples on level {level} "
                    "failed, which leaves too few to go on. `mlqmc report failures` lists them."
                )
        if self.rounds[-1:] != [points]:
            self.rounds.append(points)
        evidence = self.evidence()
        assert evidence is not None
        return evidence

    def _gaps_ahead(self) -> list[Window]:
        if self._study.budget.cost or not self._setting.counts.extensible:
            return []
        outlook, first = self.outlook(), min(self.asked)
        windows = [self._window(lv, lv > first, n) for lv, n in outlook.items() if lv >= first]
        starts = (self.asked.get(window.level, 0) * self._replications for window in windows)
        further = (w.part(start, w.stop) for w, start in zip(windows, starts, strict=True))
        return [gap for window in further for gap in self._stock.gaps(window)]

    @property
    def seconds(self) -> float:
        """Against a budget. Its clock starts with the first sample, after loading and compiling."""
        running = time.monotonic() - self._clock_started if self._clock_started else 0.0
        return self.earlier_seconds + running

    def _tick(self) -> None:
        if self._clock_started is None and self.dispatcher.replies:
            self._clock_started = time.monotonic()
        self.tick()
        if self.seconds > (self._study.budget.seconds or math.inf):
            raise OutOfTime

    def stock_points(self, points: Points) -> Points:
        """The largest allowed counts up to `points` that need no new sample."""
        counts, found = self._setting.counts, {}
        for window in self.windows(points):
            unbroken = next((gap.start for gap in self._stock.gaps(window)), window.stop)
            whole = (unbroken - window.start) // self._replications
            if whole < points[window.level]:
                whole = counts.down(whole) if counts.extensible else 0
                if self._stock.gaps(self._window(window.level, window.paired, whole)):
                    whole = 0  # moments cannot be cut
            earlier = self.rounds[-1].get(window.level, 0) if self.rounds else 0
            if count := max(whole, min(earlier, points[window.level])):
                found[window.level] = count
        return found

    def settle(self) -> Points:
        """After OutOfTime: the counts to end with."""
        self.dispatcher.drain(self.intake, patience=0.3)
        found = self.stock_points(self.asked)
        points: Points = {}
        for level in self.asked:
            if found.get(level, 0) * self._replications < 2:
                break
            points[level] = found[level]
        if not self.rounds and len(points) < len(self.asked):
            raise OutOfTime
        return points

    def cost(self, level: int, paired: bool) -> float:
        if self._setting.cost:
            return self._setting.cost(level, paired)
        shared = self.pricing and self.pricing.price(level, paired, declared=True)
        return shared or self.measured_seconds(level, paired) or 1e-9

    def measured_seconds(self, level: int, paired: bool) -> float | None:
        """Summed over the workers that share a sample."""
        if self.pricing and (shared := self.pricing.price(level, paired, declared=False)):
            return shared
        return self.dispatcher.paces.seconds(self.dispatcher.crew.teams[0].number, level, paired)

    def spent(self, *further: Points) -> float:
        """The cost of the finished rounds and of `further` ones, each sample counted once."""
        sizes: dict[tuple[int, bool, int], int] = {}
        for points in (*self.rounds, *further):
            for window in self.windows(points):
                sizes[window[:3]] = max(sizes.get(window[:3], 0), window.size)
        return sum(
            (size if paired else max(size - sizes.get((level, True, start), 0), 0))
            * self.cost(level, paired)
            for (level, paired, start), size in sorted(sizes.items())
        )

    def present_points(self) -> Points:
        """Whole points so far on each level of the round in progress."""
        ledgers = self.intake.ledgers
        return {lv: ledgers[lv].points if lv in ledgers else 0 for lv in self.asked}

    def present_windows(self) -> list[Window]:
        windows, present = self.windows(self.asked), self.present_points()
        return [
            window.part(window.start, window.start + present[window.level] * self._replications)
            for window in windows
            if present[window.level]
        ]

    def evidence(self) -> Evidence | None:
        """Of the round's whole points. None while a level below the last sampled one has none."""
        windows = self.present_windows()
        tallied = [w for w in windows if self.intake.ledgers[w.level].tally]
        if not windows or [w.level for w in tallied] != list(self.asked)[: len(windows)]:
            return None
        finest = windows[-1].level
        retired = self._retired_windows(windows[0].level)
        ledgers = [self._ledger(w) for w in retired] + [
            self.intake.ledgers[w.level] for w in windows
        ]
        levels = [
            self._level_evidence(window, ledger, finest)
            for window, ledger in zip(retired + windows, ledgers, strict=True)
        ]
        shapes = [set(self._stock.layouts[level.level]) for level in levels]
        evidence = Evidence(
            self._stock.layouts[finest],
            tuple(levels[len(retired) :]),
            tuple(levels[: len(retired)]),
            self._spent_so_far(),
            unrefined=frozenset(name for name, _ in set.intersection(*shapes)),
        )
        if self._setting.bayesian:
            evidence = self._posteriors.attach(evidence, retired + windows, self._lifted_chunks)
        if self._derived:
            by_level = [
                functools.partial(self._lifted_chunks, w, finest) for w in retired + windows
            ]
            evidence = with_derived(evidence, self._derived, by_level, self._setting.iid)
        if self.pricing:
            self.pricing.rebalance(evidence)
            evidence = replace(
                evidence,
                levels=tuple(map(self._repriced, evidence.levels)),
                retired=tuple(map(self._repriced, evidence.retired)),
                spent=self._spent_so_far(),
            )
        return replace(evidence, allowance=self._allowance(evidence))

    def _spent_so_far(self) -> float:
        return self.spent(self.present_points() if self._setting.counts.extensible else {})

    def _repriced(self, level: LevelEvidence) -> LevelEvidence:
        cost = self.cost(level.level, level.coarse is not None)
        return replace(level, cost=cost, fine_cost=self.cost(level.level, False))

    @functools.cached_property
    def _posteriors(self) -> "Posteriors":
        from mlqmc_cli.running.posteriors import Posteriors

        return Posteriors(self.dispatcher.job.points, self.simulation, self._setting)

    def _retired_windows(self, coarsest: int) -> list[Window]:
        """The corrections, as last used, of levels up to a coarsest level that has moved."""
        windows: list[Window] = []
        for level in range(coarsest, self._setting.coarsest, -1):
            used = [p[level] for p in self.rounds if level in p and level > min(p)]
            if not (self._setting.drop_coarse and used):
                break
            windows.insert(0, self._window(level, True, used[-1]))
        return windows

    def _level_evidence(self, window: Window, ledger: Ledger, finest: int) -> LevelEvidence:
        assert ledger.tally is not None
        level, iid = window.level, self._setting.iid
        cost, fine_cost = self.cost(level, window.paired), self.cost(level, False)
        series = level_series(ledger.tally, ledger.points, iid)
        evidence = LevelEvidence(
            level, ledger.points, self._replications, ledger.tally.count, cost, fine_cost, *series
        )
        if not self._setting.counts.extensible:
            evidence = self._with_smaller_rules(evidence, window)
        if self.simulation.prolongs and level < finest:
            lift = functools.partial(self._lift, level, finest)
            evidence = evidence.with_series(lambda name, series: series.mapped(lift))
        return evidence

    def _with_smaller_rules(self, evidence: LevelEvidence, window: Window) -> LevelEvidence:
        """Earlier rounds' rules are not part of the estimate, but show how its error falls."""
        sizes = sorted({p.get(window.level, 0) for p in self.rounds} - {0})
        smaller = [
            self._window(window.level, window.paired, n) for n in sizes if n < evidence.points
        ]
        ledgers = [self._ledger(each) for each in smaller if not self._stock.gaps(each)]
        earlier = [level_series(each.tally, each.points, False) for each in ledgers if each.tally]

        def extended(name: str, series: Series) -> Series:
            if name == "coarse" or not series.rungs:
                return series
            rungs = [rung for both in earlier for rung in (both[name == "fine"] or series).rungs]
            return replace(series, rungs=(*rungs, *series.rungs))

        return evidence.with_series(extended)

    def _lift(self, level: int, finest: int, rows: Floats) -> Floats:
        outputs = self._stock.layouts[level].unpack(rows.copy())
        try:
            for finer in range(level + 1, finest + 1):
                outputs = self.simulation.prolong(finer, outputs)
        except Exception as error:
            raise MlqmcError(f"The model's prolong failed:\n{model_traceback(error)}") from None
        return self._stock.layouts[finest].pack(outputs)

    def _lifted_chunks(self, window: Window, finest: int) -> Iterator[Chunk]:
        if not self.simulation.prolongs or window.level == finest:
            yield from self._stock.values(window)
            return
        layout: Layout = self._stock.layouts[finest]
        rows = max(_LIFTED_VALUES // layout.width, 1)
        for start in range(window.start, window.stop, rows):
            for chunk in self._stock.values(window.part(start, min(start + rows, window.stop))):
                fine, coarse = (
                    None if side is None else self._lift_samples(window.level, finest, side)
                    for side in (chunk.fine, chunk.coarse)
                )
                yield Chunk(chunk.window, layout, fine, coarse)

    def _lift_samples(self, level: int, finest: int, samples: Floats) -> Floats:
        lifted = self._lift(level, finest, np.nan_to_num(samples))
        lifted[np.isnan(samples[:, 0])] = np.nan
        return lifted

    def seconds_per_cost(self, evidence: Evidence) -> float:
        seconds = sum(
            level.samples * (self.measured_seconds(level.level, level.coarse is not None) or 0)
            for level in evidence.levels
        )
        return seconds / sum(level.samples * level.cost for level in evidence.levels)

    def _allowance(self, evidence: Evidence) -> float:
        budget = self._study.budget
        allowance = budget.cost - evidence.spent if budget.cost else math.inf
        if budget.seconds:
            worker_seconds = (budget.seconds - self.seconds) * self.dispatcher.pool.capacity
            rate = max(self.seconds_per_cost(evidence), 1e-300)
            allowance = min(allowance, _EFFICIENCY * worker_seconds / rate)
        return max(allowance, 0.0)
