"""A run's Bayesian errors, from the stored samples and the points' structure."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.points import PointSpec, limits, open_stream
from mlqmc_cli.points.bits import DIGIT_MASK, DIGITS
from mlqmc_cli.sampling.prolongation import Prolongation
from mlqmc_cli.statistics.bayes import outputs
from mlqmc_cli.statistics.bayes.design import Design
from mlqmc_cli.statistics.bayes.posterior import Posterior
from mlqmc_cli.statistics.bayes.warm_starts import EVERY_DOUBLING, MOST_POINTS
from mlqmc_cli.statistics.goal import Criteria
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.quantity import Quantity

# A correction's fine side only advises on dropping coarse levels, so it gets few and small fits.
_FINE_FIT_SIZES, _MOST_FINE_POINTS = (2**6, 2**9), 2**13


def design_of(spec: PointSpec, level: int, dimension: int, first: int = 0) -> Design:
    """The structure of the rule that begins at index `first`, without padded coordinates."""
    bounds = limits(spec)
    dimension = min(dimension, bounds.dimension)
    stream = open_stream(replace(spec, periodize=False), level, dimension)
    size = min(bounds.points if bounds.extensible else first, 4 * MOST_POINTS)
    indices = [first + (1 << bit) for bit in reversed(range(size.bit_length() - 1))] + [first]
    # The largest index comes first, so that a net scrambles its columns in one go.
    points = np.vstack([stream.uniform(index, index + 1) for index in indices])[::-1]
    words = (points * 2.0**DIGITS).astype(np.uint64)  # exact: the points are cell midpoints
    if spec.kind == "lattice":
        return Design((words[1:] - words[0]) & DIGIT_MASK, digital=False)
    return Design(words[1:] ^ words[0], digital=True)


class _Samples:
    """A range's corrections or fine outputs, read once if they fit in memory."""

    def __init__(
        self, chunks: Callable[[], Iterator[Chunk]], span: SampleRange, width: int, fine: bool
    ) -> None:
        self._chunks, self._span, self._width, self._fine = chunks, span, width, fine

    def __call__(self, columns: Ints) -> Floats:
        if self._width * self._span.size > outputs.VALUES_READ:
            return self._read(columns)
        return self._whole[columns]

    @functools.cached_property
    def _whole(self) -> Floats:
        return self._read(np.arange(self._width))

    def _read(self, columns: Ints) -> Floats:
        out = np.empty((len(columns), self._span.size))
        for chunk in self._chunks():
            values = chunk.values[0][:, columns]
            if len(chunk.values) > 1 and not self._fine:
                values = values - chunk.values[-1][:, columns]
            start = chunk.span.start - self._span.start
            out[:, start : start + len(values)] = values.T
        return out


class Posteriors:
    """Fits a Gaussian process to each level. Fits are cached, which changes no answer."""

    def __init__(self, spec: PointSpec, simulation: Simulation, setting: Setting) -> None:
        self._spec, self._simulation, self._setting = spec, simulation, setting
        self._designs: dict[tuple[int, int], Design] = {}
        self._fits: dict[tuple[Group, int, bool], outputs.Fits] = {}
        self._grid: int | None = None

    def attach(
        self, statistics: RunStatistics, spans: Sequence[SampleRange], grid: Prolongation
    ) -> RunStatistics:
        """`statistics` with Bayesian errors. `spans` are the dropped levels', then the others'."""
        layout, finest = statistics.layout, statistics.levels[-1].level
        if self._simulation.prolongs and self._grid != finest:
            self._fits, self._grid = {}, finest  # on another grid, the samples are others
        watched = Criteria(self._setting.goal, layout).columns

        def fitted(level: LevelStatistics, span: SampleRange, fine: bool) -> tuple[Quantity, str]:
            quantity = level.fine if fine else level.correction
            fit = self._posterior(span, layout, fine, grid.chunks)
            if fit is None:
                return outputs.as_independent(quantity, level.count), ""
            quantity = outputs.with_posterior(quantity, fit, int(level.points), level.count)
            return quantity, "" if fine else outputs.warning(
                fit, quantity, watched, layout, level.level
            )

        levels: list[LevelStatistics] = []
        dropped = len(statistics.dropped)
        for level, span in zip(statistics.all_levels, spans, strict=True):
            correction, warning = fitted(level, span, fine=False)
            fine = fitted(level, span, fine=True)[0] if len(span.group) > 1 else correction
            if len(levels) > dropped:  # its fine side competes with the coarsest level
                fine = outputs.no_steeper_than(fine, levels[dropped].fine)
            levels.append(replace(level, correction=correction, fine=fine, warning=warning))
        return statistics.with_levels(levels)

    def _posterior(
        self,
        span: SampleRange,
        layout: Layout,
        fine: bool,
        read: Callable[[SampleRange], Iterator[Chunk]],
    ) -> Posterior | None:
        """The fit to the longest prefix that is a whole rule, or None if that is too short."""
        fit_sizes, most = (
            (_FINE_FIT_SIZES, _MOST_FINE_POINTS) if fine else (EVERY_DOUBLING, MOST_POINTS)
        )
        points = min(1 << span.size.bit_length() - 1, most)
        if points < fit_sizes[0]:
            return None
        key = (span.group, span.start, fine)
        if key not in self._fits:
            self._fits[key] = outputs.Fits(self._design(span), layout, fit_sizes)
        prefix = span.part(span.start, span.start + points)
        samples = _Samples(functools.partial(read, prefix), prefix, layout.width, fine)
        return self._fits[key].posterior(points, samples)

    def _design(self, span: SampleRange) -> Design:
        key = (span.level, span.start)
        if key not in self._designs:
            dimension = self._simulation.dimension(span.level)
            self._designs[key] = design_of(self._spec, span.level, dimension, span.start)
        return self._designs[key]
