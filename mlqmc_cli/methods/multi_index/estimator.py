"""The sum of the mixed differences' means. Its bias is the sum of the sizes of those left out."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.resolutions import Index
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.groupwise import GroupwiseAssessment, blind_spot, measured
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
# Above this kurtosis a few samples' spread is mostly too small, and first order is assumed.
_HEAVY_TAILS = 5.0
# A variance is expected to fall no faster than this from one index to the next.
_LEAST_VARIANCE_RATIO = 1 / 16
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
        for index, spread in spreads.items():
            axes = [axis for axis in self.grid.axes if index[axis]]
            beyond = tuple(each + bool(each) for each in index)
            is_last = any(index[axis] == self.grid.ends[axis] for axis in axes)
            if len(axes) > 1 and beyond not in spreads and not is_last:
                below = np.max([spreads[step(index, axis, -1)] for axis in axes], axis=0)
                if (
                    size(spread) > np.maximum(_FAR_ABOVE * size(below), self.error_scale / 2)
                ).any():
                    return True
        return False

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
            "blind_spot": blind_spot(refined or 1, "samples that refine an axis"),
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

    def assess(self, statistics: RunStatistics) -> IndexAssessment:
        statistics = with_derived(self.combine(statistics), self._for_derived)
        plain = measured(self.setting, statistics, self._unseen_variance(statistics))
        found = IndexAssessment(**{each.name: getattr(plain, each.name) for each in fields(plain)})
        return replace(found, bias=remainder(found.sizes(), found.trend, found.grid.long))

    def _unseen_variance(self, statistics: RunStatistics) -> list[Floats]:
        """The indices below foretell a variance, which counts until the samples outweigh it."""
        grid = self._grid
        terms = {grid.index(level.group.resolution): level.term for level in statistics.levels}
        counts = {grid.index(level.group.resolution): level.count for level in statistics.levels}
        variances = {index: term.variance for index, term in terms.items()}
        kurtosis = {index: term.kurtosis for index, term in terms.items()}
        ratios = np.clip(Trend.of(variances, grid, _NOISY_SPAN).later, _LEAST_VARIANCE_RATIO, 1)
        for index in sorted(terms, key=sum):
            if below := {step(index, axis, -1): axis for axis in grid.axes if index[axis] > 1}:
                expected = np.min([variances[at] * ratios[k] for at, k in below.items()], axis=0)
                tails = np.max([kurtosis[each] for each in below], axis=0)
                trust = np.exp(-counts[index] / (tuning.TREND_SAMPLES * tails))
                shortfall = np.maximum(expected - variances[index], 0)
                variances[index] = variances[index] + trust * shortfall
                kurtosis[index] = np.maximum(kurtosis[index], trust * tails)
        return [variances[index] - term.variance for index, term in terms.items()]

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
