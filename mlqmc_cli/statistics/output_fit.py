"""A fit g to an output on the coarsest level, which serves every statistic of that output.

For any function f, f(g) is a control variate for f(y). Its mean is taken at many further points,
which cost no solver run. Each fold uses a fit to the others, so a poor fit adds no bias.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.points import PointSpec
from mlqmc_cli.statistics import regression, tuning
from mlqmc_cli.statistics.control_variates import Fit
from mlqmc_cli.statistics.coordinates import CoordinateSource
from mlqmc_cli.statistics.draws import Draws
from mlqmc_cli.statistics.folds import ROWS_AT_ONCE, Folds
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.surrogate import Coordinates, Surrogate

_FOLDS, _RULES_FOR_IID = 4, 8
# A step or a fourth power of a fit that explains less than this share is a poor control.
_LEAST_EXPLAINED = 0.9
# The fit is evaluated so many times as often as the model, within these limits on the time. With
# less than the second number it would gain too little.
_MORE_POINTS, _LEAST_MORE_POINTS = 128, 4
_FEWEST_POINTS, _MOST_POINTS, _MOST_VALUES = 2**15, 2**18, 2**23


@dataclass(frozen=True)
class OutputFit:
    """Values are (sample, column)."""

    output: Floats  # the model's own values
    fitted: Floats  # at the same points
    free: Floats  # at the further points, which are so many randomised `rules`
    rules: int
    at: Callable[[Coordinates], Floats]  # the fit at any other points

    def mapped(self, line: Callable[[Floats], Floats]) -> "OutputFit":
        output, fitted, free = map(line, (self.output, self.fitted, self.free))
        return OutputFit(output, fitted, free, self.rules, lambda points: line(self.at(points)))


class OutputFits:
    """Remembers each output's last fit, since the coarsest level seldom changes."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[object, OutputFit | None]] = {}

    def of(self, name: str, level: LevelStatistics, draws: Draws, seed: int) -> OutputFit | None:
        """None if it would not help."""
        # A fit would also cover the inputs for which the model fails.
        if level.coordinates is None or level.count < level.samples:
            return None
        first = draws.leading(1)
        inputs = len(level.coordinates(SampleRange(level.group, 0, 1)).normal)
        wanted = np.clip(_MORE_POINTS * level.count, _FEWEST_POINTS, _MOST_POINTS)
        free = int(min(wanted, _MOST_VALUES // (inputs + first.size)))
        if free < _LEAST_MORE_POINTS * level.count or level.count < 2 * regression.FEWEST_FOR_TERMS:
            return None
        key = (level.group, level.count, first.tobytes())  # a field changes with the finest grid
        if self._known.get(name, (None,))[0] != key:
            self._known[name] = key, _cross_fit(level, draws.leading(level.count)[0], free, seed)
        return self._known[name][1]


@lru_cache(maxsize=1)
def _further_points(seed: int, rules: int) -> CoordinateSource:
    """All outputs share them."""
    return CoordinateSource(PointSpec(kind="sobol", seed=seed + 1, replications=rules))


def _cross_fit(level: LevelStatistics, values: Floats, free: int, seed: int) -> OutputFit | None:
    assert level.coordinates is not None
    first = SampleRange(level.group, 0, min(len(values), tuning.MOST_SAMPLES_FITTED))
    points, folds, known = level.coordinates(first), Folds.of(level, _FOLDS), values[: first.size]
    none, varies = np.empty((0, *known.shape)), np.ptp(values, axis=0) > 0
    surrogates: list[Surrogate] = []
    for own in folds.members(first):
        surrogates.append(regression.fit(points.of_samples(~own), known[~own], none[:, ~own]))
        left = known[own] - surrogates[-1].at(points.of_samples(own), none[:, own])
        is_good = left.var(axis=0) < (1 - _LEAST_EXPLAINED) * values.var(axis=0)
        if len(surrogates) == 1 and not (varies.any() and is_good[varies].all()):
            return None
    fit = Fit(tuple(surrogates), (), folds, len(points.normal), None)

    def at(source: Callable[[SampleRange], Coordinates], span: SampleRange) -> Floats:
        starts = range(0, span.stop, ROWS_AT_ONCE)
        parts = (span.part(start, min(start + ROWS_AT_ONCE, span.stop)) for start in starts)
        return np.vstack([fit.at(source(part), part) for part in parts])

    rules = _RULES_FOR_IID if level.iid else level.replications
    source = _further_points(seed, rules)
    further = SampleRange(Group.of(0), 0, rules << (free // rules).bit_length() - 1)
    fitted = at(level.coordinates, first.part(0, len(values)))
    mean = values[0] + (values - values[0] - fitted).mean(axis=0)  # exact for a constant
    return OutputFit(
        values,
        mean + fitted,
        mean + at(partial(source.of, fit.dimension), further),
        rules,
        lambda points: mean + fit.at(points, first.part(0, points.normal.shape[1])),
    )
