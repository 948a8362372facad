"""Functions of several means as outputs of their own, by the delta method.

Each sample is replaced by the statistic's value plus that sample's first-order influence on it.
The multilevel mean of these is the statistic and their variance is its variance, correlations
included, so a planner treats them like any other output.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, difference
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.limits import SOBOL_INPUTS_TIMES_ENTRIES
from mlqmc_cli.core.resolutions import Resolution, as_index, sums_below
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.statistics.higher_moments import MOMENTS, shape, shape_changes
from mlqmc_cli.statistics.levels import LevelStatistics, Members, Quantity, RunStatistics
from mlqmc_cli.statistics.quantiles import (
    leading_values,
    lines_to_first,
    quantile,
    quantile_changes,
)

Combine = Callable[[RunStatistics], RunStatistics]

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
    inputs: int = 0  # that get Sobol' indices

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
                f"derived.{self.name}: \"{self.statistic}\" needs a scalar, but '{self.of}' has "
                f"shape {shapes[self.of]}. Return the entry of interest as an output of its own."
            )
        if self.statistic != "sobol":
            return shapes[self.of]
        if (entries := math.prod(shapes[self.of])) * self.inputs > SOBOL_INPUTS_TIMES_ENTRIES:
            raise InputError(
                f'derived.{self.name}: with {self.inputs} inputs, "sobol" takes up to '
                f"{SOBOL_INPUTS_TIMES_ENTRIES // self.inputs:,} entries, but '{self.of}' has "
                f"{entries:,}. Return the entries of interest as an output of their own."
            )
        return (2, self.inputs, *(shapes[self.of] if entries > 1 else ()))


def extended_layout(layout: Layout, derived: Sequence[Derived]) -> Layout:
    added = tuple((each.name, each.shape_in(layout)) for each in derived)
    weights = {  # each Sobol' index has the entries of its output
        each.name: np.tile(layout.weights[each.of], 2 * each.inputs or 1)
        for each in derived
        if each.of in layout.weights
    }
    return Layout(layout.outputs + added, {**layout.weights, **weights})


def with_derived(statistics: RunStatistics, derived: Mapping[Derived, Combine]) -> RunStatistics:
    """With further columns for the derived outputs.

    The estimator has combined `statistics` already, and combines each further column by itself.
    So a statistic is linearised at the best estimate of its means, and not at the plain one.
    """
    if not derived:
        return statistics
    layout, levels = extended_layout(statistics.layout, list(derived)), statistics.all_levels
    for each, combine in derived.items():
        columns = _derive(each, _Samples(statistics, combine, each))
        levels = tuple(map(_side_by_side, levels, columns.all_levels))
    refined = statistics.refined | {each.name for each in derived if each.of in statistics.refined}
    return replace(statistics.with_levels(levels), layout=layout, refined=refined)


def _side_by_side(level: LevelStatistics, extra: LevelStatistics) -> LevelStatistics:
    def chunks() -> Iterator[Chunk]:
        for left, right in zip(level.chunks(), extra.chunks(), strict=True):
            values = zip(left.values, right.values, strict=True)
            yield Chunk(left.span, left.layout, tuple(map(np.hstack, values)))

    def both(part: str) -> Floats:
        return np.hstack([getattr(lv, part) + np.zeros_like(lv.fine.mean) for lv in (level, extra)])

    return replace(
        level.with_quantities(lambda name, quantity: quantity.joined(getattr(extra, name))),
        chunks=chunks,
        widened=level.widened or extra.widened,
        controlled=level.term.joined(extra.term) if level.controlled or extra.controlled else None,
        slope=both("slope"),
        missed=both("missed"),
    )


@dataclass(frozen=True)
class _Samples:
    statistics: RunStatistics
    combine: Combine
    derived: Derived

    @property
    def own(self) -> slice:
        """The columns that the statistic is of."""
        return self.statistics.layout.columns[self.derived.of]

    def combined(
        self, levels: Iterable[LevelStatistics], trials: Iterable[LevelStatistics] = ()
    ) -> RunStatistics:
        layout = extended_layout(self.statistics.layout, [self.derived])
        alone = Layout(layout.outputs[-1:], layout.weights)
        refined = frozenset(alone.names if self.derived.of in self.statistics.refined else ())
        found = replace(
            self.statistics.with_levels(levels), layout=alone, refined=refined, trials=tuple(trials)
        )
        return self.combine(found)

    def of(self, f: Callable[[Floats, Resolution], Floats]) -> RunStatistics:
        """Of a function of a member's outputs and its level."""

        def mapped(level: LevelStatistics) -> LevelStatistics:
            return level.transformed(partial(_each_member, f, level.group))

        statistics = self.statistics
        return self.combined(map(mapped, statistics.all_levels), map(mapped, statistics.trials))

    def offsets(
        self, change: Callable[[LevelStatistics], Floats | float]
    ) -> dict[Resolution, Floats | float]:
        """By level, a statistic less that of the finest, from its `change` in each correction."""
        found: dict[Resolution, Floats | float] = defaultdict(float)
        for level in reversed(self.statistics.corrections if self.statistics.is_ladder else ()):
            found[level.group[-1]] = found[level.level] - change(level)
        return found

    def mean_offsets(self) -> dict[Resolution, Floats | float]:
        """By level or index, its mean less the estimate."""
        levels, own = self.statistics.levels, self.own
        if not levels[0].group.has_indices:
            return self.offsets(lambda level: level.term.mean[own])
        sums = sums_below({as_index(lv.group.resolution): lv.term.mean[own] for lv in levels})
        return {index: each - self.statistics.estimate[own] for index, each in sums.items()}


def _each_member(
    f: Callable[[Floats, Resolution], Floats], group: Group, members: Members
) -> Members:
    return tuple(map(f, members, group))


def _derive(derived: Derived, samples: _Samples) -> RunStatistics:
    statistics, own = samples.statistics, samples.own
    columns = statistics.layout.columns
    if (threshold := derived.threshold) is not None:
        beyond = np.less if derived.statistic == "below" else np.greater
        return samples.of(lambda y, _: beyond(y[:, own], threshold).astype(float))
    if derived.statistic == "sobol":  # they have samples of their own; this keeps their place
        return samples.of(lambda y, _: np.zeros((len(y), 2 * derived.inputs * y[:, own].shape[1])))
    if derived.probability is not None:
        return _tail(derived.statistic, derived.probability, samples)
    if derived.over is not None:
        return _ratio(columns[derived.over], samples)
    if derived.log_weight is not None:
        second, prior_variance = (
            columns[derived.log_weight],
            statistics.levels[0].fine.variance[own],
        )
        return samples.combined(
            _weighted_mean(level, own, second, prior_variance) for level in statistics.all_levels
        )
    return _spread(derived.statistic, samples)


def _spread(statistic: str, samples: _Samples) -> RunStatistics:
    """Each level is taken about its own mean, or the bias of the mean would pass for spread."""
    statistics, own = samples.statistics, samples.own
    offsets = samples.mean_offsets()
    mean, unit = statistics.estimate[own], np.sqrt(statistics.levels[0].fine.variance[own])
    unit = np.where(unit > 0, unit, 1.0)
    squares = samples.of(lambda y, level: ((y[:, own] - mean - offsets[level]) / unit) ** 2)
    # Noisy corrections can make the sum negative; the coarsest level's spread cannot be.
    central = np.where(squares.estimate > 0, squares.estimate, squares.levels[0].fine.mean)
    noise = sum(np.nan_to_num(lv.term.error_variance[own]) for lv in statistics.levels)
    along_second, which = np.array([0.0, 1, 0, 0]), MOMENTS.index(statistic)
    at, scale = (np.outer(central, along_second), noise / unit**2), unit ** (2 - which)
    value, slope = shape(*at)[which], shape_changes(*at, along_second)[which] * (central > 0)
    factor, offset = scale * slope, scale * (value - slope * central)
    return squares.with_levels(_affine(level, factor, offset) for level in squares.all_levels)


def _affine(level: LevelStatistics, factor: Floats, offset: Floats) -> LevelStatistics:
    def chunks() -> Iterator[Chunk]:
        for chunk in level.chunks():
            yield Chunk(chunk.span, values=tuple(factor * each + offset for each in chunk.values))

    # The coefficients of all groups add up to 1, so the sum gains the offset once.
    in_term = offset * sum(level.coefficients or difference(level.group))
    found = level.with_quantities(
        lambda name, each: each.affine(factor, in_term if name == "correction" else offset)
    )
    controlled = level.controlled and level.controlled.affine(factor, in_term)
    return replace(found, chunks=chunks, controlled=controlled, missed=factor**2 * level.missed)


def _widened(
    level: LevelStatistics, change: Callable[[str, Quantity], Quantity]
) -> LevelStatistics:
    return replace(level.with_quantities(change).uncontrolled(), widened=True)


def _tail(statistic: str, probability: float, samples: _Samples) -> RunStatistics:
    """A quantile by Bahadur's influence function; a CVaR by Rockafellar and Uryasev's formula.

    Each level is taken about its own quantile. About the finest level's, a level that lies wholly
    to one side would show no correction, and so no bias.
    """
    statistics, own = samples.statistics, samples.own
    if (pilot := statistics.levels[0]).group.key:  # fidelities, which may have any scale and sign
        by_member = lines_to_first(leading_values(pilot, own.start))
        lines = dict(zip(pilot.group, by_member, strict=True))
        statistics = samples.of(lambda y, model: lines[model][0] + lines[model][1] * y[:, own])
        own = slice(0, 1)
    changes, unseen = quantile_changes(statistics, own.start, probability)
    offsets = samples.offsets(lambda level: changes[level.level])
    found = quantile(statistics, own.start, probability, offsets)
    value, is_below = found.value, np.less if found.is_strict else np.less_equal

    def influence(y: Floats, level: Resolution) -> Floats:
        excess, on_level = y[:, own] - offsets[level] - value, value + offsets[level]
        if statistic == "quantile":
            return np.asarray(on_level + found.slope * (found.below - is_below(excess, 0)))
        return np.asarray(on_level + np.maximum(excess, 0) / (1 - probability))

    def with_noise(level: LevelStatistics, source: LevelStatistics) -> LevelStatistics:
        """That of one sample of the output's own term, and as much as the last offset seen."""
        own_term = source.transformed(lambda members: tuple(y[:, own] for y in members))
        if source is statistics.levels[0]:
            added = own_term.fine.variance
        else:
            shown = [each for lv, each in sorted(changes.items()) if each and lv <= level.level]
            added = own_term.correction.variance + np.square(shown[-1:]).sum()
        return _widened(level, lambda name, each: each.plus_variance(added, level.points))

    result = samples.combined(
        level.transformed(partial(_each_member, influence, level.group))
        for level in statistics.all_levels
    )
    # The most extreme samples have no influence on themselves, which would look like convergence.
    if found.samples_beyond < _EFFECTIVE_SAMPLES:
        unseen.add(pilot.level)
    if not unseen:
        return result
    levels = (
        with_noise(level, source) if level.level in unseen else level.uncontrolled()
        for level, source in zip(result.levels, statistics.levels, strict=True)
    )
    return replace(result, levels=tuple(levels))


def _ratio(over: slice, samples: _Samples) -> RunStatistics:
    statistics, own = samples.statistics, samples.own
    mean = statistics.estimate[over]
    below = np.where(mean != 0, mean, np.finfo(float).tiny ** 0.25)
    value = statistics.estimate[own] / below
    result = samples.of(lambda y, _: value + (y[:, own] - value * y[:, over]) / below)

    # One dominant sample has no influence on its own ratio, which would look like convergence.
    noise = sum(np.nan_to_num(level.term.error_variance[over]) for level in statistics.levels)
    unsettled = (noise / below**2 > _SETTLED_DENOMINATOR**2) | (mean == 0)
    if not unsettled.any():
        return result
    factor = unsettled * (value / below) ** 2

    def widened(level: LevelStatistics, source: LevelStatistics) -> LevelStatistics:
        by = source.transformed(lambda members: tuple(y[:, over] for y in members))
        return _widened(level, lambda name, each: each.plus_noise(getattr(by, name), factor))

    return replace(result, levels=tuple(map(widened, result.levels, statistics.levels)))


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

    return _widened(result, widened)
