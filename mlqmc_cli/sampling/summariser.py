"""From the samples of a round to the statistics that an estimator is given."""

import functools
from dataclasses import replace
from typing import TYPE_CHECKING

from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.points import PointSpec
from mlqmc_cli.sampling.prolongation import Prolongation
from mlqmc_cli.sampling.range_moments import RangeMoments
from mlqmc_cli.sampling.sampler import SampleCollector
from mlqmc_cli.statistics.coordinates import CoordinateSource
from mlqmc_cli.statistics.derived import Derived, with_derived
from mlqmc_cli.statistics.levels import LevelStatistics, Quantity, RunStatistics

if TYPE_CHECKING:
    from mlqmc_cli.sampling.posteriors import Posteriors


class Summariser:
    def __init__(
        self,
        setting: Setting,
        derived: list[Derived],
        simulation: Simulation,
        points: PointSpec,
        sampler: SampleCollector,
    ) -> None:
        self._setting, self.derived, self._simulation, self._sampler = (
            setting,
            derived,
            simulation,
            sampler,
        )
        self._coordinates = CoordinateSource(points)
        self._posteriors: Posteriors | None = None
        if setting.bayesian:
            from mlqmc_cli.sampling import posteriors  # slow to import

            self._posteriors = posteriors.Posteriors(points, simulation, setting)

    def statistics(self) -> RunStatistics | None:
        """Of the latest round's whole points, and without their costs.

        None while a group before the last sampled one has none.
        """
        sampler = self._sampler
        spans, expected = sampler.present_spans(), sampler.receiver.expected
        measured = [span.group for span in spans if expected[span.group].moments]
        if not spans or measured != list(sampler.asked)[: len(spans)]:
            return None
        grid = Prolongation(self._simulation, sampler.index, spans[-1].level)
        dropped = self._dropped(spans[0].level)
        statistics = RunStatistics(
            grid.layout,
            tuple(self._level(span, expected[span.group], grid) for span in spans),
            tuple(self._level(span, sampler.moments(span), grid) for span in dropped),
            refined=grid.refined_outputs([span.level for span in dropped + spans]),
        )
        if self._posteriors:
            statistics = self._posteriors.attach(statistics, dropped + spans, grid)
        return with_derived(statistics, self.derived)

    def _dropped(self, coarsest: int) -> list[SampleRange]:
        """The corrections, as last used, of the levels up to a coarsest level that has moved."""
        rounds = self._sampler.rounds if self._setting.drop_coarse else []
        last_used = {g.level: (g, n) for counts in rounds for g, n in counts.items() if len(g) > 1}
        spans: list[SampleRange] = []
        while coarsest in last_used and coarsest > self._setting.coarsest:
            spans.insert(0, self._sampler.span(*last_used[coarsest]))
            coarsest = spans[0].group[-1]
        return spans

    def _level(self, span: SampleRange, found: RangeMoments, grid: Prolongation) -> LevelStatistics:
        level = self._measured(span, found, grid)
        if not self._setting.allowed.extensible:
            level = self._with_smaller_rules(level, grid)
        if grid.is_needed(span.level):
            prolonged = functools.partial(grid.of_rows, span.level)
            level = level.with_quantities(lambda name, quantity: quantity.mapped(prolonged))
        return level

    def _measured(
        self, span: SampleRange, found: RangeMoments, grid: Prolongation
    ) -> LevelStatistics:
        assert found.moments is not None
        chunks = functools.partial(grid.chunks, span)
        level = LevelStatistics.of(
            span.group, found.moments, found.points, self._setting.iid, chunks
        )
        if not (dimension := self._simulation.dimension(span.level)):
            return level
        return replace(level, coordinates=functools.partial(self._coordinates.of, dimension))

    def _with_smaller_rules(self, level: LevelStatistics, grid: Prolongation) -> LevelStatistics:
        """Earlier rounds' rules are not part of the estimate, but show how its error falls."""
        sampler = self._sampler
        sizes = {
            n for counts in sampler.rounds for g, n in counts.items() if g.level == level.level
        }
        spans = [sampler.span(level.group, n) for n in sorted(sizes) if n < level.points]
        stored = [sampler.moments(span) for span in spans if not sampler.index.gaps(span)]
        smaller = [self._measured(each.span, each, grid) for each in stored if each.moments]

        def extended(name: str, quantity: Quantity) -> Quantity:
            if name == "coarse" or not quantity.by_size:
                return quantity
            rules = [rule for each in smaller for rule in getattr(each, name).by_size]
            return replace(quantity, by_size=(*rules, *quantity.by_size))

        return level.with_quantities(extended)
