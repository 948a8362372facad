"""Gives a run's evidence its Bayesian errors, from the stored samples and the points' structure."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.chunk import Chunk, Window
from mlqmc_cli.estimate.bayes import outputs
from mlqmc_cli.estimate.bayes.design import Design
from mlqmc_cli.estimate.bayes.ladder import EVERY_DOUBLING, MOST_POINTS
from mlqmc_cli.estimate.bayes.posterior import Posterior
from mlqmc_cli.estimate.evidence import Evidence, LevelEvidence, Series
from mlqmc_cli.estimate.goal import Criteria
from mlqmc_cli.estimate.planners.base import Setting
from mlqmc_cli.layout import Layout
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.points import PointSpec, limits, open_stream
from mlqmc_cli.points.bits import DIGIT_MASK, DIGITS

Chunks = Callable[[Window, int], Iterator[Chunk]]

# A correction's fine side only advises on dropping coarse levels, so it gets few and small fits.
_FINE_RUNGS, _MOST_FINE_POINTS = (2**6, 2**9), 2**13


def design_of(spec: PointSpec, level: int, dimension: int, first: int = 0) -> Design:
    """The rule that begins at index `first`. Padded coordinates are left out: they are noise."""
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
    """A window's corrections or fine outputs, read once if they fit in memory."""

    def __init__(
        self, chunks: Callable[[], Iterator[Chunk]], window: Window, width: int, fine: bool
    ) -> None:
        self._chunks, self._window, self._width, self._fine = chunks, window, width, fine

    def __call__(self, columns: Ints) -> Floats:
        if self._width * self._window.size > outputs.VALUES_READ:
            return self._read(columns)
        return self._whole[columns]

    @functools.cached_property
    def _whole(self) -> Floats:
        return self._read(np.arange(self._width))

    def _read(self, columns: Ints) -> Floats:
        out = np.empty((len(columns), self._window.size))
        for chunk in self._chunks():
            assert chunk.fine is not None
            values = chunk.fine[:, columns]
            if chunk.coarse is not None and not self._fine:
                values = values - chunk.coarse[:, columns]
            start = chunk.window.start - self._window.start
            out[:, start : start + len(values)] = values.T
        return out


class Posteriors:
    """What it remembers between rounds saves work, and never changes an answer."""

    def __init__(self, spec: PointSpec, simulation: Simulation, setting: Setting) -> None:
        self._spec, self._simulation, self._setting = spec, simulation, setting
        self._designs: dict[tuple[int, int], Design] = {}
        self._fits: dict[tuple[int, bool, int, bool], outputs.Fits] = {}
        self._grid: int | None = None

    def attach(self, evidence: Evidence, windows: Sequence[Window], chunks: Chunks) -> Evidence:
        """`windows` are those of the retired levels, then of the levels in use."""
        layout, finest = evidence.layout, evidence.levels[-1].level
        if self._simulation.prolongs and self._grid != finest:
            self._fits, self._grid = {}, finest  # on another grid, the samples are others
        watched = Criteria(self._setting.goal, layout).columns

        def fitted(level: LevelEvidence, window: Window, fine: bool) -> tuple[Series, str]:
            series = level.fine if fine else level.correction
            fit = self._posterior(window, layout, fine, lambda part: chunks(part, finest))
            if fit is None:
                return outputs.as_independent(series, level.count), ""
            series = outputs.with_posterior(series, fit, level.points, level.count)
            return series, "" if fine else outputs.doubt(fit, series, watched, layout, level.level)

        levels: list[LevelEvidence] = []
        retired = len(evidence.retired)
        for level, window in zip(evidence.retired + evidence.levels, windows, strict=True):
            correction, doubt = fitted(level, window, fine=False)
            fine = fitted(level, window, fine=True)[0] if window.paired else correction
            if len(levels) > retired:  # its fine side competes with the coarsest level
                fine = outputs.no_steeper_than(fine, levels[retired].fine)
            levels.append(replace(level, correction=correction, fine=fine, doubt=doubt))
        return replace(evidence, retired=tuple(levels[:retired]), levels=tuple(levels[retired:]))

    def _posterior(
        self, window: Window, layout: Layout, fine: bool, read: Callable[[Window], Iterator[Chunk]]
    ) -> Posterior | None:
        """Of the longest prefix that is a whole rule. None if that is too short to fit."""
        rungs, most = (_FINE_RUNGS, _MOST_FINE_POINTS) if fine else (EVERY_DOUBLING, MOST_POINTS)
        points = min(1 << window.size.bit_length() - 1, most)
        if points < rungs[0]:
            return None
        key = (window.level, window.paired, window.start, fine)
        if key not in self._fits:
            self._fits[key] = outputs.Fits(self._design(window), layout, rungs)
        prefix = window.part(window.start, window.start + points)
        samples = _Samples(functools.partial(read, prefix), prefix, layout.width, fine)
        return self._fits[key].posterior(points, samples)

    def _design(self, window: Window) -> Design:
        key = (window.level, window.start)
        if key not in self._designs:
            dimension = self._simulation.dimension(window.level)
            self._designs[key] = design_of(self._spec, window.level, dimension, window.start)
        return self._designs[key]
