"""Functions of several means as outputs of their own, by the delta method.

Each sample is replaced by the statistic's value plus that sample's first-order influence on it.
The multilevel mean of these is the statistic and their variance is its variance, correlations
included, so a planner treats them like any other output.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.higher_moments import MOMENTS, shape, shape_changes
from mlqmc_cli.statistics.levels import LevelStatistics, Quantity, RunStatistics
from mlqmc_cli.statistics.quantiles import quantile

Transform = Callable[[Floats], Floats]

# First order holds once a denominator is known to about this relative error.
_SETTLED_DENOMINATOR = 0.1
# And once uneven weights are worth this many equal ones, or a tail holds this many samples.
_EFFECTIVE_SAMPLES = 20


@dataclass(frozen=True)
class Derived:
    name: str
    statistic: str
    of: str
    over: str | None = None
    log_weight: str | None = None
    threshold: float | None = None
    probability: float | None = None

    def shape_in(self, layout: Layout) -> tuple[int, ...]:
        shapes = dict(layout)
        if self.name in shapes:
            raise InputError(
                f"derived.{self.name}: the model has an output of this name. Rename it."
            )
        for key in ("of", "over", "log_weight"):
            if (output := getattr(self, key)) is not None and output not in shapes:
                raise InputError(
                    f"derived.{self.name}.{key}: the model has no output '{output}'. "
                    + suggest(output, shapes)
                )
        second = self.over or self.log_weight
        if second and shapes[second] not in ((), (1,), shapes[self.of] if self.over else ()):
            raise InputError(
                f"derived.{self.name}: '{second}' has shape {shapes[second]}; it must be a scalar."
            )
        if self.probability is not None and shapes[self.of] not in ((), (1,)):
            raise InputError(
                f"derived.{self.name}: a {self.statistic} needs a scalar, but '{self.of}' has "
                f"shape {shapes[self.of]}. Return the entry of interest as an output of its own."
            )
        return shapes[self.of]


def extended_layout(layout: Layout, derived: Sequence[Derived]) -> Layout:
    added = tuple((each.name, each.shape_in(layout)) for each in derived)
    weights = {each.name: layout.weights[each.of] for each in derived if each.of in layout.weights}
    return Layout(layout.outputs + added, {**layout.weights, **weights})


def with_derived(statistics: RunStatistics, derived: Sequence[Derived]) -> RunStatistics:
    """With further columns for the derived outputs."""
    if not derived:
        return statistics
    layout, levels = extended_layout(statistics.layout, derived), statistics.all_levels
    for each in derived:
        levels = tuple(map(_side_by_side, levels, _derive(each, statistics).all_levels))
    refined = statistics.refined | {each.name for each in derived if each.of in statistics.refined}
    return replace(statistics.with_levels(levels), layout=layout, refined=refined)


def _side_by_side(level: LevelStatistics, extra: LevelStatistics) -> LevelStatistics:
    def chunks() -> Iterator[Chunk]:
        for left, right in zip(level.chunks(), extra.chunks(), strict=True):
            values = zip(left.values, right.values, strict=True)
            yield Chunk(left.span, values=tuple(map(np.hstack, values)))

    joined = level.with_quantities(lambda name, quantity: quantity.joined(getattr(extra, name)))
    return replace(joined, chunks=chunks, widened=level.widened or extra.widened)


def _derive(derived: Derived, statistics: RunStatistics) -> RunStatistics:
    columns = statistics.layout.columns
    own = columns[derived.of]

    def of(f: Transform) -> RunStatistics:
        return statistics.with_levels(
            level.transformed(lambda members: tuple(map(f, members)))
            for level in statistics.all_levels
        )

    if (threshold := derived.threshold) is not None:
        beyond = np.less if derived.statistic == "below" else np.greater
        return of(lambda y: beyond(y[:, own], threshold).astype(float))
    if derived.probability is not None:
        return _tail(derived.statistic, derived.probability, own, statistics, of)
    if derived.over is not None:
        second = columns[derived.over]
        return _ratio(lambda y: y[:, own], lambda y: y[:, second], of)
    if derived.log_weight is not None:
        second, prior_variance = (
            columns[derived.log_weight],
            statistics.levels[0].fine.variance[own],
        )
        return statistics.with_levels(
            _weighted_mean(level, own, second, prior_variance) for level in statistics.all_levels
        )
    # In units of the coarsest level's spread, about the mean, so that the first power's mean is 0.
    mean, unit = statistics.estimate[own], np.sqrt(statistics.levels[0].fine.variance[own])
    unit = np.where(unit > 0, unit, 1.0)
    squares = of(lambda y: ((y[:, own] - mean) / unit) ** 2)
    # Noisy corrections can make the sum negative; the coarsest level's spread cannot be.
    central = np.where(squares.estimate > 0, squares.estimate, squares.levels[0].fine.mean)
    noise = sum(np.nan_to_num(lv.correction.error_variance[own]) for lv in statistics.levels)
    along_second, which = np.array([0.0, 1, 0, 0]), MOMENTS.index(derived.statistic)
    at, scale = (np.outer(central, along_second), noise / unit**2), unit ** (2 - which)
    value, slope = shape(*at)[which], shape_changes(*at, along_second)[which] * (central > 0)
    return of(lambda y: scale * (value + slope * (((y[:, own] - mean) / unit) ** 2 - central)))


def _tail(
    statistic: str,
    probability: float,
    own: slice,
    statistics: RunStatistics,
    of: Callable[[Transform], RunStatistics],
) -> RunStatistics:
    """A quantile by Bahadur's influence function; a CVaR by Rockafellar and Uryasev's formula."""
    value, slope, samples_beyond = quantile(statistics, own.start, probability)
    if statistic == "quantile":
        result = of(lambda y: value + slope * (probability - (y[:, own] <= value).astype(float)))
    else:
        result = of(lambda y: value + np.maximum(y[:, own] - value, 0) / (1 - probability))
    if samples_beyond >= _EFFECTIVE_SAMPLES:
        return result
    # The most extreme samples have no influence on themselves, which would look like convergence.
    first, output = result.levels[0], of(lambda y: y[:, own]).levels[0].fine
    factor = ratio(output.variance, np.nan_to_num(output.error_variance))
    first = first.with_quantities(lambda name, quantity: quantity.plus_noise(output, factor))
    return replace(result, levels=(replace(first, widened=True), *result.levels[1:]))


def _ratio(
    top: Transform, bottom: Transform, of: Callable[[Transform], RunStatistics]
) -> RunStatistics:
    denominator = of(bottom)
    below = denominator.estimate
    below = np.where(below != 0, below, np.finfo(float).tiny ** 0.25)
    value = of(top).estimate / below
    result = of(lambda y: value + (top(y) - value * bottom(y)) / below)

    # One dominant sample has no influence on its own ratio, which would look like convergence.
    relative = [np.nan_to_num(lv.correction.error_variance) / below**2 for lv in denominator.levels]
    unsettled = (sum(relative) > _SETTLED_DENOMINATOR**2) | (denominator.estimate == 0)
    if not unsettled.any():
        return result
    factor = unsettled * (value / below) ** 2

    def widened(level: LevelStatistics, by: LevelStatistics) -> LevelStatistics:
        return replace(level, widened=True).with_quantities(
            lambda name, quantity: quantity.plus_noise(getattr(by, name), factor)
        )

    return replace(result, levels=tuple(map(widened, result.levels, denominator.levels)))


@dataclass(frozen=True)
class _Weighting:
    """The weights of one side of one level, scaled to a mean of 1 so that none underflows."""

    own: slice
    log_weight: slice
    peak: float  # the largest logarithm
    scale: float
    mean: Floats

    @classmethod
    def of(cls, blocks: Iterable[Floats], own: slice, log_weight: slice) -> "_Weighting":
        peak, count, total, weighted = -np.inf, 0, 0.0, np.zeros(own.stop - own.start)
        for block in blocks:
            if len(y := block[~np.isnan(block[:, 0])]):
                earlier, peak = peak, max(peak, y[:, log_weight].max())
                weights, shrink = np.exp(y[:, log_weight.start] - peak), np.exp(earlier - peak)
                count += len(y)
                total = total * shrink + weights.sum()
                weighted = weighted * shrink + weights @ y[:, own]
        return cls(own, log_weight, peak, count / total, weighted / total)

    def weight(self, y: Floats) -> Floats:
        return np.asarray(np.exp(y[:, self.log_weight] - self.peak) * self.scale)

    def influence(self, y: Floats) -> Floats:
        return self.mean + (y[:, self.own] - self.mean) * self.weight(y)


def _weighted_mean(
    level: LevelStatistics, own: slice, log_weight: slice, prior_variance: Floats
) -> LevelStatistics:
    """The levels' own ratios telescope, not their numerators and denominators.

    With small noise the likelihoods of two levels can differ by many orders of magnitude, and a
    telescoping sum of them would cancel to nothing but its sampling error.
    """

    each = [
        _Weighting.of((chunk.values[member] for chunk in level.chunks()), own, log_weight)
        for member in range(len(level.group))
    ]
    result = level.transformed(lambda members: tuple(map(_Weighting.influence, each, members)))
    # A few dominant weights have no influence on their own ratio, which would look like
    # convergence. Until more samples share the weight, the mean may lie anywhere in the prior.
    weights = level.transformed(lambda members: tuple(map(_Weighting.weight, each, members)))
    sides = (weights.fine, weights.coarse or weights.fine)
    unevenness = max(np.nan_to_num(side.variance.item()) for side in sides)
    if level.count / (1 + unevenness) >= min(_EFFECTIVE_SAMPLES, level.count / 2):
        return result

    def widened(name: str, quantity: Quantity) -> Quantity:
        return quantity if name == "coarse" else quantity.plus_noise(weights.fine, prior_variance)

    return replace(result, widened=True).with_quantities(widened)
