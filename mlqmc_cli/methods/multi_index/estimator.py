"""The sum of the mixed differences' means. Its bias is the sum of the sizes of those left out."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.indices import Index, index_of
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.groupwise import GroupwiseAssessment, measured
from mlqmc_cli.methods.multi_index.grid import Grid, Trend, step
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.control_variates import ControlVariates
from mlqmc_cli.statistics.derived import with_derived
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

# Along an axis, means are taken to fall no faster than at second order, and no slower than this.
_RATIO_LIMITS = (0.25, 0.85)
# Until an axis has this many steps, its one ratio may be chance, and first order is assumed.
_STEPS_TO_TRUST, _UNTESTED_RATIO = 3, 0.5
# A mean that changes sign is small by chance, so it counts as at least this share of its forecast.
_LEAST_OF_FORECAST = 0.5
# Each further layer of indices around the set has more members than the last.
_LAYER_GROWTH = 1.3


def remainder(sizes: Mapping[Index, Floats], trend: Trend, grid: Grid) -> Floats:
    """The predicted sum of the sizes of all differences outside the set."""
    ratios: dict[Index, list[Floats]] = {}
    for index, axis in grid.steps_out(sizes):
        goes_on = index[axis] + 1 < grid.ends[axis]
        ratios.setdefault(step(index, axis), []).append(trend.later[axis] * goes_on)
    total = np.zeros_like(next(iter(sizes.values())))
    for index, each in ratios.items():
        total += trend.predict(index, sizes) / (1 - np.max(each, axis=0))
    return _LAYER_GROWTH * total


@dataclass(frozen=True)
class IndexAssessment(GroupwiseAssessment):
    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.setting)

    @cached_property
    def by_index(self) -> dict[Index, LevelStatistics]:
        return {self.grid.index(level.level): level for level in self.statistics.levels}

    def _sizes(self, noise: float) -> dict[Index, Floats]:
        """Of the means, with so many of their standard errors."""
        pairs = zip(self.by_index.items(), self.level_variance, strict=True)
        return {at: np.sqrt(level.term.mean**2 + noise**2 * each) for (at, level), each in pairs}

    @cached_property
    def spread_trend(self) -> Trend:
        """Of the differences' root mean squares, which few samples show well."""
        parts = {index: level.correction for index, level in self.by_index.items()}
        return Trend.of({at: np.sqrt(q.mean**2 + q.variance) for at, q in parts.items()}, self.grid)

    @cached_property
    def trend(self) -> Trend:
        """Of the means. They fall at least as fast as the spread, which helps if they are noisy."""
        means, spreads = Trend.of(self._sizes(1.0), self.grid), self.spread_trend
        is_noisy = sum(self._sizes(1.0).values()) > 0
        outer = {index for index, _ in self.grid.steps_out(self.by_index)}
        signal, both = (sum(self._sizes(each)[at] for at in outer) for each in (0.0, 1.0))
        is_noisy = is_noisy & (signal < 0.7 * both)
        later = np.where(is_noisy, np.minimum(means.later, spreads.later), means.later)
        depth = np.max(list(self.by_index), axis=0)
        least = np.where(depth < _STEPS_TO_TRUST, _UNTESTED_RATIO, _RATIO_LIMITS[0])[:, None]
        return Trend(
            np.maximum(means.first, spreads.first), np.clip(later, least, _RATIO_LIMITS[1])
        )

    def sizes(self, noise: float = 1.0) -> dict[Index, Floats]:
        sizes = self._sizes(noise)
        forecasts = {
            index: [
                sizes[step(index, axis, -1)] * self.trend.later[axis]
                for axis in self.grid.axes
                if index[axis] > 1
            ]
            for index in sizes
        }
        return {
            index: np.maximum(size, _LEAST_OF_FORECAST * np.min(forecasts[index] or 0, axis=0))
            for index, size in sizes.items()
        }

    def plain_monte_carlo(self) -> None:
        return None

    def details(self) -> dict[str, Any]:
        from mlqmc_cli.methods.multi_index.outlook import Outlook

        ladder, spent = Outlook(self).diagonal_cost(), self.statistics.spent
        reached = np.max([index_of(level.level) for level in self.statistics.levels], axis=0)
        words = (
            f"The estimate sums {len(self.by_index)} mixed differences, up to the levels "
            f"{', '.join(map(str, reached))} along the axes."
        )
        for axis, end in enumerate(self.setting.axis_ends):
            words += f" Axis {axis} ends at level {end}, which is taken as exact." * (
                end is not None
            )
        advice = (
            f"Refining all axes together is predicted to cost {ladder / spent:.0%} of this. "
            'method.estimator = "extrapolated" does that.'
        )
        return {
            "index_set": {
                "output": self.statistics.layout.label(self.worst_column),
                "alpha": -np.log2(self.trend.later[:, self.worst_column]),
                "diagonal_cost": ladder,
                "words": words,
                "advice": [advice] * bool(ladder < spent / 2),
            }
        }


class IndexEstimator(Estimator):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._grid, self._control_variates = Grid.of(setting), ControlVariates(setting.steepest)
        self._differences: dict[Group, tuple[object, LevelStatistics]] = {}

    def assess(self, statistics: RunStatistics) -> IndexAssessment:
        plain = measured(self.setting, with_derived(self.combine(statistics), self._for_derived))
        found = IndexAssessment(**{each.name: getattr(plain, each.name) for each in fields(plain)})
        return replace(found, bias=remainder(found.sizes(), found.trend, found.grid))

    def combine(self, statistics: RunStatistics) -> RunStatistics:
        differences = list(map(self._difference, statistics.levels))
        is_timed_and_cheap = not self.setting.cost and statistics.spent < tuning.SECONDS_BEFORE_FITS
        fitted = differences if is_timed_and_cheap else self._control_variates.applied(differences)
        return statistics.with_levels(
            replace(
                level,
                correction=own.correction,
                controlled=own.controlled,
                coefficients=tuple(self._grid.signs(level.group)),
            )
            for level, own in zip(statistics.levels, fitted, strict=True)
        )

    def _difference(self, level: LevelStatistics) -> LevelStatistics:
        """With the mixed difference as its only member. Most stay the same from round to round."""
        key = (level.samples, level.fine.mean.tobytes())
        if self._differences.get(level.group, (None,))[0] != key:
            signs = self._grid.signs(level.group)
            own = level.transformed(lambda members: (np.tensordot(signs, members, 1),))
            self._differences[level.group] = key, own
        return self._differences[level.group][1]
