"""Functions of several means as outputs of their own, by the delta method.

Each sample is replaced by the statistic's value plus that sample's first-order influence on it.
The multilevel mean of these is the statistic and their variance is its variance, correlations
included, so a planner treats them like any other output.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.limits import SOBOL_INPUTS_TIMES_ENTRIES
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.statistics.functionals import (
    MOMENTS,
    Functional,
    Moment,
    Probability,
    Quantile,
    TailMean,
)
from mlqmc_cli.statistics.influence import AlignedOutput
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.output_fit import OutputFits
from mlqmc_cli.statistics.quantity import Quantity

Combine = Callable[[RunStatistics], RunStatistics]

# First order holds once a denominator is known to about this relative error.
_SETTLED_DENOMINATOR = 0.1
# And once uneven weights are worth this many equal ones.
EFFECTIVE_SAMPLES = 20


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

    @property
    def functional(self) -> Functional | None:
        """If it is a statistic of one output's distribution."""
        if self.threshold is not None:
            return Probability(self.threshold, is_below=self.statistic == "below")
        if self.probability is not None:
            return (Quantile if self.statistic == "quantile" else TailMean)(self.probability)
        return Moment(self.statistic) if self.statistic in MOMENTS else None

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
    return Layout(layout.outputs + added, {**layout.weights, **_weights(layout, derived)})


def _weights(layout: Layout, derived: Sequence[Derived]) -> dict[str, Floats]:
    return {  # each Sobol' index has the entries of its output
        each.name: np.tile(layout.weights[each.of], 2 * each.inputs or 1)
        for each in derived
        if each.of in layout.weights
    }


def with_derived(
    statistics: RunStatistics, derived: Mapping[Derived, Combine], fits: OutputFits | None
) -> RunStatistics:
    """With further columns for the derived outputs.

    The estimator has combined `statistics` already, and combines each further column by itself.
    So a statistic is linearised at the best estimate of its means, and not at the plain one.
    """
    if not derived:
        return statistics
    layout, levels = extended_layout(statistics.layout, list(derived)), statistics.all_levels
    for columns, _ in each_derived(statistics, derived, fits):
        levels = tuple(map(_side_by_side, levels, columns.all_levels))
    refined = statistics.refined | {each.name for each in derived if each.of in statistics.refined}
    return replace(statistics.with_levels(levels), layout=layout, refined=refined)


def each_derived(
    statistics: RunStatistics, derived: Mapping[Derived, Combine], fits: OutputFits | None
) -> Iterator[tuple[RunStatistics, AlignedOutput | None]]:
    """The combined terms of each by itself, and for a functional the output that it is of."""
    outputs: dict[str, AlignedOutput] = {}
    for each, combine in derived.items():
        samples = _Samples(statistics, combine, each)
        if (functional := each.functional) is None:
            yield _derive(each, samples), None
            continue
        if each.of not in outputs:
            outputs[each.of] = AlignedOutput(statistics, each.of, samples.combined, fits)
        yield outputs[each.of].terms(functional, samples.combined), outputs[each.of]


def _side_by_side(level: LevelStatistics, extra: LevelStatistics) -> LevelStatistics:
    def chunks() -> Iterator[Chunk]:
        for left, right in zip(level.chunks(), extra.chunks(), strict=True):
            values = zip(left.values, right.values, strict=True)
            yield Chunk(left.span, left.layout, tuple(map(np.hstack, values)))

    def both(part: str) -> Floats:
        return np.hstack([getattr(lv, part) + np.zeros_like(lv.fine.mean) for lv in (level, extra)])

    return replace(
        level.with_quantities(lambda name, quantity: quantity.joined(getattr(extra, name))),
        correction=level.correction.joined(extra.correction),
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
        layout, name, of = self.statistics.layout, self.derived.name, self.derived.of
        shape = layout.shapes[of] if self.derived.functional else self.derived.shape_in(layout)
        alone = Layout(((name, shape),), _weights(layout, [self.derived]))
        refined = frozenset(alone.names if self.derived.of in self.statistics.refined else ())
        found = replace(
            self.statistics.with_levels(levels), layout=alone, refined=refined, trials=tuple(trials)
        )
        return self.combine(found)

    def of(self, f: Callable[[Floats], Floats]) -> RunStatistics:
        """Of a function of a member's outputs."""

        def mapped(level: LevelStatistics) -> LevelStatistics:
            return level.transformed(lambda members: tuple(map(f, members)))

        statistics = self.statistics
        return self.combined(map(mapped, statistics.all_levels), map(mapped, statistics.trials))


def _derive(derived: Derived, samples: _Samples) -> RunStatistics:
    statistics, own = samples.statistics, samples.own
    columns = statistics.layout.columns
    if derived.statistic == "sobol":  # they have samples of their own; this keeps their place
        return samples.of(lambda y: np.zeros((len(y), 2 * derived.inputs * y[:, own].shape[1])))
    if derived.over is not None:
        return _ratio(columns[derived.over], samples)
    assert derived.log_weight is not None
    second, prior_variance = columns[derived.log_weight], statistics.levels[0].fine.variance[own]
    return samples.combined(
        weighted_mean(level, own, second, prior_variance) for level in statistics.all_levels
    )


def _widened(
    level: LevelStatistics, change: Callable[[str, Quantity], Quantity]
) -> LevelStatistics:
    return replace(level.with_quantities(change).uncontrolled(), widened=True)


def _ratio(over: slice, samples: _Samples) -> RunStatistics:
    statistics, own = samples.statistics, samples.own
    mean = statistics.estimate[over]
    below = np.where(mean != 0, mean, np.finfo(float).tiny ** 0.25)
    value = statistics.estimate[own] / below
    result = samples.of(lambda y: value + (y[:, own] - value * y[:, over]) / below)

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


def weighted_mean(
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
    if level.count / (1 + unevenness) >= min(EFFECTIVE_SAMPLES, level.count / 2):
        return result

    def widened(name: str, quantity: Quantity) -> Quantity:
        return quantity if name == "coarse" else quantity.plus_noise(weights.fine, prior_variance)

    return _widened(result, widened)
