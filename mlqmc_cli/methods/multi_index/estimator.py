"""The sum of the mixed differences' means. Its bias is the sum of the sizes of those left out."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.resolutions import Index
from mlqmc_cli.methods.auto.guarded import GuardedAssessment, with_sampling_error
from mlqmc_cli.methods.blind_spot import blind_spot
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.multi_index.grid import Grid, Trend, step
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.control_variates import ControlVariates
from mlqmc_cli.statistics.hidden import Line, hidden_variances
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

# Along an axis, means are taken to fall no faster than at second order, and no slower than this.
_RATIO_LIMITS = (0.25, 0.85)
# Until an axis has this many steps, its one ratio may be chance, and first order is assumed.
_STEPS_TO_TRUST, _UNTESTED_RATIO = 3, 0.5
# Above this kurtosis a few samples' spread is mostly too small, and first order is assumed.
_HEAVY_TAILS = 5.0
# The variance times the cost must fall to this share from level to level, to favour the diagonal.
_CLEARLY_FASTER = 0.8
# Means show a ratio if they are so many times their noise. Spreads are taken over so many steps.
_CLEAR, _NOISY_SPAN = 3.0, 3
# A mean that changes sign is small by chance, so it counts as at least this share of its forecast.
_LEAST_OF_FORECAST = 0.5
# Each further layer of indices around the set has more members than the last.
_LAYER_GROWTH = 1.3
# Coarse differences may be small by chance, but seldom by this factor along every axis.
_FAR_ABOVE = 10.0
# A difference is mostly jumps if, in so many samples, its median size is below this share of its
# standard deviation. For a normal one that share is 0.67, and for a long tail about 0.1.
_SAMPLES_TO_SEE_JUMPS, _SPARSE = 64, 0.01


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


def _is_sparse(level: LevelStatistics, column: int) -> bool:
    """Whether most of its samples are far smaller than their spread, as between rare jumps."""
    values = np.abs(level.term_at(next(level.chunks()).values)[:, column])
    return bool(np.nanmedian(values) < _SPARSE * np.sqrt(level.correction.variance[column]))


@dataclass(frozen=True)
class IndexAssessment(GuardedAssessment):
    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.setting)

    @cached_property
    def by_index(self) -> dict[Index, LevelStatistics]:
        return {self.grid.index(level.group.resolution): level for level in self.statistics.levels}

    @cached_property
    def _means(self) -> dict[Index, tuple[Floats, Floats]]:
        """By long index: the size of the sum over the short axes, and its standard error."""
        sums: dict[Index, Floats] = {}
        for (index, level), variance in zip(
            self.by_index.items(), self.level_variance, strict=True
        ):
            own = self.grid.on_long_axes(index)
            sums[own] = sums.get(own, 0) + np.array([level.term.mean, variance])
        return {
            index: (np.abs(mean), np.sqrt(variance)) for index, (mean, variance) in sums.items()
        }

    @cached_property
    def _spreads(self) -> dict[Index, Floats]:
        """By long index: the difference's root mean square, with the short axes at their ends."""
        found = {}
        for index, level in self.by_index.items():  # the last of each is the finest
            own, quantity = self.grid.on_long_axes(index), level.correction
            if own != index:
                below = np.subtract(index, own)
                corners = (tuple(np.subtract(self.grid.index(lv), below)) for lv in level.group)
                kept = [self.grid.on_long_axes(each) == each for each in corners]
                signs = np.multiply(self.grid.signs(level.group), kept)
                quantity = level.combined(signs.tolist()).correction
            found[own] = np.sqrt(quantity.mean**2 + quantity.variance)
        return found

    def spread_trend(self, span: int = _NOISY_SPAN) -> Trend:
        """It shows with few samples."""
        return Trend.of(self._spreads, self.grid.long, span)

    @cached_property
    def trend(self) -> Trend:
        """Of the means. Where they are noisy, that of the spread, which falls no faster."""
        sizes = {index: np.hypot(*each) for index, each in self._means.items()}
        grid = self.grid.long
        spreads, (one, two) = self.spread_trend(), (Trend.of(sizes, grid, k) for k in (1, 2))
        later = []
        for axis in self.grid.axes:
            outer = [at for at, own in grid.steps_out(sizes) if own == axis and at[axis] > 1]
            mean, noise = (sum(self._means[at][part] for at in outer) for part in (0, 1))
            # One step may be small by chance.
            of_means = np.maximum(one.later[axis], two.later[axis])
            along = (lv for index, lv in self.by_index.items() if index[axis] == sum(index) > 0)
            tails = np.max([lv.correction.kurtosis for lv in along], axis=0, initial=1)
            of_spreads = np.maximum(spreads.later[axis], _UNTESTED_RATIO * (tails > _HEAVY_TAILS))
            later.append(np.where(mean > _CLEAR * noise, of_means, of_spreads))
        depth = np.max(list(self.by_index), axis=0)
        least = np.where(depth < _STEPS_TO_TRUST, _UNTESTED_RATIO, _RATIO_LIMITS[0])[:, None]
        return Trend(np.maximum(one.first, spreads.first), np.clip(later, least, _RATIO_LIMITS[1]))

    def sizes(self, noise: float = 1.0) -> dict[Index, Floats]:
        """Of the means: the trend's forecast, as far as so many standard errors allow."""
        sizes: dict[Index, Floats] = {}
        for index, (mean, error) in sorted(self._means.items(), key=lambda item: sum(item[0])):
            sizes[index] = mean + noise * error
            if axes := [axis for axis in self.grid.axes if index[axis] > 1]:
                forecasts = [sizes[step(index, k, -1)] * self.trend.later[k] for k in axes]
                near = np.clip(np.max(forecasts, axis=0), mean - noise * error, sizes[index])
                sizes[index] = np.maximum(near, _LEAST_OF_FORECAST * np.min(forecasts, axis=0))
        return sizes

    @property
    def favours_the_diagonal(self) -> bool:
        """Whether beta > gamma there. A ladder then has the best order, and less to sample."""
        axes = [axis for axis in self.grid.axes if not self.grid.short[axis]]
        costs = {index: np.array(level.cost) for index, level in self.by_index.items()}
        growth = Trend.of(costs, self.grid, with_origin=True).later[axes].prod()
        slowest = self.spread_trend().later[axes][:, self.criteria.columns].max(initial=0)
        return bool(axes and slowest**2 * growth < _CLEARLY_FASTER)

    @property
    def is_led_by_the_diagonal(self) -> bool:
        """Whether an outer difference far exceeds all those just below it.

        The axes' errors are then no product, as when the worse of them sets the error.
        """
        spreads, size = self._spreads, self.criteria.size
        # Few samples of a difference with jumps may show none, so its hidden variance counts too.
        most = {
            index: np.sqrt(spreads[index] ** 2 + level.count * own.suspected * own.error_variance)
            for (index, level), own in zip(self.by_index.items(), self.guarded, strict=True)
            if index in spreads
        }
        for index, spread in spreads.items():
            axes = [axis for axis in self.grid.axes if index[axis]]
            beyond = tuple(each + bool(each) for each in index)
            is_last = any(index[axis] == self.grid.ends[axis] for axis in axes)
            if len(axes) > 1 and beyond not in spreads and not is_last:
                below = np.max([most[step(index, axis, -1)] for axis in axes], axis=0)
                if (
                    size(spread) > np.maximum(_FAR_ABOVE * size(below), self.error_scale / 2)
                ).any():
                    return True
        return False

    @property
    def has_mixed_jumps(self) -> bool:
        """Whether the worst output jumps, in a way that either of two axes can bring about.

        A mixed difference then varies about as much as the lesser difference below it.
        """
        column = self.worst_column
        for index, level in self.by_index.items():
            below = [self.by_index[step(index, axis, -1)] for axis in self.grid.axes if index[axis]]
            if len(below) > 1 and level.count >= _SAMPLES_TO_SEE_JUMPS:
                least = min(each.correction.variance[column] for each in below)
                if level.correction.variance[column] > least / 2 and _is_sparse(level, column):
                    return True
        return False

    @property
    def first_terms(self) -> Sequence[LevelStatistics]:
        return [level for index, level in self.by_index.items() if sum(index) <= 1]

    def plain_monte_carlo(self) -> None:
        return None

    def details(self) -> dict[str, Any]:
        reached = np.max([level.group.resolution for level in self.statistics.levels], axis=0)
        words = (
            f"The estimate sums {len(self.by_index)} mixed differences, up to the levels "
            f"{', '.join(map(str, reached))} along the axes."
        )
        for axis, end in enumerate(self.setting.axis_ends):
            if end is not None:
                words += f" Axis {axis} ends at level {end}, which is taken as exact."
        advice = (
            "The differences fall faster than the cost grows, so refining all axes together may "
            'well be cheaper. method.estimator = "extrapolated" does that.'
        )
        refined = min(
            sum(level.count for index, level in self.by_index.items() if index[axis])
            for axis in self.grid.axes
        )
        return {
            "blind_spot": blind_spot(refined or 1, "a refined axis"),
            "index_set": {
                "output": self.statistics.layout.label(self.worst_column),
                "alpha": -np.log2(self.trend.later[:, self.worst_column]),
                "words": words,
                "advice": [advice] if self.favours_the_diagonal else [],
            },
        }


class IndexEstimator(Estimator):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._grid, self._control_variates = Grid.of(setting), ControlVariates(setting.steepest)
        self._differences: dict[Group, tuple[object, LevelStatistics]] = {}

    def measure(self, statistics: RunStatistics) -> IndexAssessment:
        hidden = hidden_variances(statistics, list(self._lines(statistics)))
        found = with_sampling_error(IndexAssessment, self.setting, statistics, hidden)
        return replace(found, bias=remainder(found.sizes(), found.trend, found.grid.long))

    def _lines(self, statistics: RunStatistics) -> Iterator[Line]:
        """Each row of indices along one axis is a ladder of its own."""
        terms = {self._grid.index(level.group.resolution): level for level in statistics.levels}
        for (index, base), axis in itertools.product(terms.items(), self._grid.axes):
            if not index[axis]:
                further = (terms.get(step(index, axis, by)) for by in itertools.count(1))
                yield Line(base, list(filter(None, itertools.takewhile(bool, further))), any(index))

    def combine(self, statistics: RunStatistics) -> RunStatistics:
        differences = list(map(self._difference, statistics.levels))
        is_timed_and_cheap = not self.setting.cost and statistics.spent < tuning.SECONDS_BEFORE_FITS
        fitted = [
            each if is_timed_and_cheap else next(self._control_variates.applied([each]))
            for each in differences
        ]
        return statistics.with_levels(
            replace(
                level,
                correction=own.correction,
                controlled=own.controlled,
                control=own.control,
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
