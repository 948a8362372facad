"""Functions of several means as outputs of their own, by the delta method.

Each sample is replaced by the statistic's value plus that sample's first-order influence on it.
The multilevel mean of these is the statistic and their variance is its variance, correlations
included, so a planner treats them like any other output.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.chunk import Chunk
from mlqmc_cli.errors import InputError
from mlqmc_cli.estimate.evidence import Evidence, LevelEvidence, Series, level_series
from mlqmc_cli.estimate.tally import merged, tally_of
from mlqmc_cli.layout import Layout
from mlqmc_cli.wording import suggest

Samples = Callable[[], Iterator[Chunk]]
Transform = Callable[[Floats], Floats]

# First order holds once a denominator is known to about this relative error.
_SETTLED_DENOMINATOR = 0.1
# And for uneven weights, once they are worth this many equal ones.
_EFFECTIVE_SAMPLES = 20


@dataclass(frozen=True)
class Derived:
    name: str
    statistic: str
    of: str
    over: str | None = None
    log_weight: str | None = None
    threshold: float | None = None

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
        return shapes[self.of]


def extended_layout(layout: Layout, derived: Sequence[Derived]) -> Layout:
    return Layout(layout.outputs + tuple((each.name, each.shape_in(layout)) for each in derived))


def _transformed(
    level: LevelEvidence, chunks: Samples, iid: bool, of_fine: Transform, of_coarse: Transform
) -> LevelEvidence:
    tally = None
    for chunk in chunks():
        assert chunk.fine is not None
        with np.errstate(all="ignore"):
            fine = of_fine(chunk.fine)
            coarse = None if chunk.coarse is None else of_coarse(chunk.coarse)
        fine[np.isnan(chunk.fine[:, 0])] = np.nan
        tally = merged(tally, tally_of(chunk.window.start, fine, coarse, level.replications))
    assert tally is not None
    correction, fine_series, coarse_series = level_series(tally, level.points, iid)
    return replace(level, correction=correction, fine=fine_series, coarse=coarse_series)


def _with_levels(evidence: Evidence, levels: Sequence[LevelEvidence]) -> Evidence:
    retired = len(evidence.retired)
    return replace(evidence, retired=tuple(levels[:retired]), levels=tuple(levels[retired:]))


def with_derived(
    evidence: Evidence, derived: Sequence[Derived], samples: Sequence[Samples], iid: bool
) -> Evidence:
    """`samples` has the retired levels first."""
    layout = extended_layout(evidence.layout, derived)
    levels = list(evidence.retired + evidence.levels)
    for each in derived:
        extra = _derive(each, evidence, samples, iid)
        levels = [_joined(a, b) for a, b in zip(levels, extra.retired + extra.levels, strict=True)]
    unrefined = evidence.unrefined | {d.name for d in derived if d.of in evidence.unrefined}
    return replace(_with_levels(evidence, levels), layout=layout, unrefined=unrefined)


def _joined(level: LevelEvidence, extra: LevelEvidence) -> LevelEvidence:
    return level.with_series(lambda name, series: series.joined(getattr(extra, name)))


def _derive(
    derived: Derived, evidence: Evidence, samples: Sequence[Samples], iid: bool
) -> Evidence:
    columns = evidence.layout.columns
    own, levels = (
        columns[derived.of],
        list(zip(evidence.retired + evidence.levels, samples, strict=True)),
    )

    def of(f: Transform) -> Evidence:
        return _with_levels(evidence, [_transformed(*level, iid, f, f) for level in levels])

    if (threshold := derived.threshold) is not None:
        return of(lambda y: (y[:, own] > threshold).astype(float))
    if derived.over is not None:
        second = columns[derived.over]
        return _ratio(lambda y: y[:, own].copy(), lambda y: y[:, second].copy(), of)
    if derived.log_weight is not None:
        second, prior_variance = columns[derived.log_weight], evidence.levels[0].fine.variance[own]
        return _with_levels(
            evidence, [_weighted_mean(*level, iid, own, second, prior_variance) for level in levels]
        )
    mean = evidence.estimate[own]
    variance = of(lambda y: (y[:, own] - mean) ** 2)
    if derived.statistic == "variance":
        return variance
    # Noisy corrections can make the sum negative; the coarsest level's spread cannot be.
    std = np.sqrt(np.where(variance.estimate > 0, variance.estimate, variance.levels[0].fine.mean))
    half_inverse = np.divide(0.5, std, out=np.zeros_like(std), where=std > 0)
    return of(lambda y: std / 2 + (y[:, own] - mean) ** 2 * half_inverse)


def _ratio(top: Transform, bottom: Transform, of: Callable[[Transform], Evidence]) -> Evidence:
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

    def widened(level: LevelEvidence, by: LevelEvidence) -> LevelEvidence:
        return level.with_series(lambda name, series: series.plus_noise(getattr(by, name), factor))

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
    level: LevelEvidence,
    chunks: Samples,
    iid: bool,
    own: slice,
    log_weight: slice,
    prior_variance: Floats,
) -> LevelEvidence:
    """The levels' own ratios telescope, not their numerators and denominators.

    With small noise the likelihoods of two levels can differ by many orders of magnitude, and a
    telescoping sum of them would cancel to nothing but its sampling error.
    """

    def weighting(side: str) -> _Weighting:
        return _Weighting.of((getattr(chunk, side) for chunk in chunks()), own, log_weight)

    fine = weighting("fine")
    coarse = weighting("coarse") if level.coarse else fine
    result = _transformed(level, chunks, iid, fine.influence, coarse.influence)
    # A few dominant weights have no influence on their own ratio, which would look like
    # convergence. Until more samples share the weight, the mean may lie anywhere in the prior.
    weights = _transformed(level, chunks, iid, fine.weight, coarse.weight)
    sides = (weights.fine, weights.coarse or weights.fine)
    unevenness = max(np.nan_to_num(side.variance.item()) for side in sides)
    if level.count / (1 + unevenness) >= min(_EFFECTIVE_SAMPLES, level.count / 2):
        return result

    def widened(name: str, series: Series) -> Series:
        return series if name == "coarse" else series.plus_noise(weights.fine, prior_variance)

    return result.with_series(widened)
