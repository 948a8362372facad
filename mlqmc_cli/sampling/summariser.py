"""From the samples of a round to the statistics that an estimator is given."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Counts, Group, Role, SampleRange, is_ladder
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.points import PointSpec
from mlqmc_cli.sampling.prolongation import Prolongation
from mlqmc_cli.sampling.range_moments import RangeMoments
from mlqmc_cli.sampling.sampler import SampleCollector
from mlqmc_cli.statistics.coordinates import CoordinateSource
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.quantity import Quantity

if TYPE_CHECKING:
    from mlqmc_cli.sampling.posteriors import Posteriors


class Summariser:
    def __init__(
        self, setting: Setting, simulation: Simulation, points: PointSpec, sampler: SampleCollector
    ) -> None:
        self._setting, self._simulation, self._sampler = setting, simulation, sampler
        self._coordinates, self._seed = CoordinateSource(points), points.seed
        self._posteriors: Posteriors | None = None
        if setting.bayesian:
            from mlqmc_cli.sampling import posteriors  # slow to import

            self._posteriors = posteriors.Posteriors(points, simulation, setting)

    def statistics(self) -> RunStatistics | None:
        """Of the latest round's whole points, and without their costs.

        None while a group before the last sampled one has none.
        """
        sampler = self._sampler
        expected = sampler.receiver.expected
        present = [span for span in sampler.present_spans() if expected[span.group].moments]
        spans = [span for span in present if not span.group.serves]
        asked = [group for group in sampler.asked if not group.serves]
        if sampler.asked and not asked:
            return self._of_training()
        if not spans or [span.group for span in spans] != asked[: len(spans)]:
            return None
        grid = Prolongation(self._simulation, sampler.index, max(span.level for span in spans))
        dropped = self._dropped(spans[0].level) if is_ladder(asked) else []
        statistics = RunStatistics(
            grid.layout,
            tuple(self._level(span, expected[span.group], grid) for span in spans),
            tuple(self._level(span, sampler.moments(span), grid) for span in dropped),
            refined=grid.refined_outputs([span.level for span in dropped + spans]),
            seed=self._seed,
            self_coupled=grid.layout.width * self._simulation.couples_itself,
            auxiliary=tuple(
                self._measured(span, expected[span.group], sampler.index.values)
                for span in present
                if span.group.role is Role.TARGET
            ),
            trial_counts={g: n for g, n in sampler.asked.items() if not g.is_sampled},
            training=self._training(self._whole_batches(), grid),
            trials=tuple(
                self._level(span, expected[span.group], grid)
                for span in present
                if span.group.role is Role.TRIAL
            ),
        )
        if self._posteriors:
            statistics = self._posteriors.attach(statistics, dropped + spans, grid)
        return statistics

    def _of_training(self) -> RunStatistics | None:
        counts, layouts = self._whole_batches(), self._sampler.index.layouts
        if not (levels := sorted({group.level for group in counts} & set(layouts))):
            return None
        grid = Prolongation(self._simulation, self._sampler.index, levels[-1])
        return RunStatistics(
            grid.layout,
            (),
            refined=grid.refined_outputs(levels),
            trial_counts=counts,
            training=self._training(counts, grid),
            is_emulated=True,
            seed=self._seed,
        )

    def _whole_batches(self) -> Counts:
        """The emulator's groups, less those of a batch that is still under way."""
        asked, present = self._sampler.asked, self._sampler.present_counts()
        batches = {g: g.design.batch for g in asked if g.design and g.role is Role.TRAINING}
        under_way = {batch for group, batch in batches.items() if present[group] < asked[group]}
        return {group: asked[group] for group, batch in batches.items() if batch not in under_way}

    def _training(self, counts: Counts, grid: Prolongation) -> dict[Group, Floats]:
        def values(span: SampleRange) -> Floats:
            if span.level not in self._sampler.index.layouts:  # every run on it has failed
                return np.full((span.size, grid.layout.width), np.nan)
            return np.vstack([chunk.values[0] for chunk in grid.chunks(span)])

        spans = (span for span in self._sampler.spans(counts) if grid.can_hold(span.level))
        return {span.group: values(span) for span in spans}

    def _dropped(self, coarsest: int) -> list[SampleRange]:
        """The ranges, as last used, of the corrections up to the present coarsest level."""
        rounds = self._sampler.rounds if self._setting.drop_coarse else []
        last_used = {
            group.level: (group, count)
            for counts in rounds
            for group, count in counts.items()
            if len(group) > 1 and is_ladder([group])
        }
        spans: list[SampleRange] = []
        while coarsest in last_used and coarsest > self._setting.coarsest:
            spans.insert(0, self._sampler.span(*last_used[coarsest]))
            coarsest = spans[0].group.levels[-1]
        return spans

    def _level(self, span: SampleRange, found: RangeMoments, grid: Prolongation) -> LevelStatistics:
        level = self._measured(span, found, grid.chunks)
        if not self._setting.allowed.extensible:
            level = self._with_smaller_rules(level, grid)
        if grid.is_needed(span.level):
            prolonged = functools.partial(grid.of_rows, span.level)
            level = level.with_quantities(lambda name, quantity: quantity.mapped(prolonged))
        return level

    def _measured(
        self, span: SampleRange, found: RangeMoments, read: Callable[[SampleRange], Iterator[Chunk]]
    ) -> LevelStatistics:
        assert found.moments is not None
        chunks = functools.partial(read, span)
        level = LevelStatistics.of(
            span.group, found.moments, found.points, self._setting.iid, chunks
        )
        if not (dimension := self._simulation.dimension(span.resolution)):
            return level
        return replace(level, coordinates=functools.partial(self._coordinates.of, dimension))

    def _with_smaller_rules(self, level: LevelStatistics, grid: Prolongation) -> LevelStatistics:
        """Adds earlier rounds' smaller rules, which show how fast the error falls."""
        sampler = self._sampler
        sizes = {
            n
            for counts in sampler.rounds
            for g, n in counts.items()
            if g.stream == level.group.stream
        }
        spans = [sampler.span(level.group, n) for n in sorted(sizes) if n < level.points]
        stored = [sampler.moments(span) for span in spans if not sampler.index.gaps(span)]
        smaller = [self._measured(each.span, each, grid.chunks) for each in stored if each.moments]

        def extended(name: str, quantity: Quantity) -> Quantity:
            if name == "coarse" or not quantity.by_size:
                return quantity
            rules = [rule for each in smaller for rule in getattr(each, name).by_size]
            return replace(quantity, by_size=(*rules, *quantity.by_size))

        return level.with_quantities(extended)
