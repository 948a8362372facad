"""Functions of several means as outputs of their own, by the delta method.

Each sample is replaced by the statistic's value plus that sample's first-order influence on it.
The multilevel mean of these is the statistic and their variance is its variance, correlations
included, so a planner treats them like any other output.
"""

from collections.abc import Callable, Iterator, Sequence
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


def transformed(
    evidence: Evidence, samples: Sequence[Samples], iid: bool, f: Transform
) -> Evidence:
    """The evidence about f(outputs). `samples` has the retired levels first."""
    levels = []
    for level, chunks in zip(evidence.retired + evidence.levels, samples, strict=True):
        tally = None
        for chunk in chunks():
            assert chunk.fine is not None
            with np.errstate(all="ignore"):
                fine, coarse = f(chunk.fine), None if chunk.coarse is None else f(chunk.coarse)
            fine[np.isnan(chunk.fine[:, 0])] = np.nan
            tally = merged(tally, tally_of(chunk.window.start, fine, coarse, level.replications))
        assert tally is not None
        correction, fine_series, coarse_series = level_series(tally, level.points, iid)
        levels.append(replace(level, correction=correction, fine=fine_series, coarse=coarse_series))
    retired = len(evidence.retired)
    return replace(evidence, retired=tuple(levels[:retired]), levels=tuple(levels[retired:]))


def with_derived(
    evidence: Evidence, derived: Sequence[Derived], samples: Sequence[Samples], iid: bool
) -> Evidence:
    layout = extended_layout(evidence.layout, derived)
    levels = list(evidence.retired + evidence.levels)
    for each in derived:
        extra = derive(each, evidence, samples, iid)
        levels = [_joined(a, b) for a, b in zip(levels, extra.retired + extra.levels, strict=True)]
    retired = len(evidence.retired)
    return replace(
        evidence, layout=layout, retired=tuple(levels[:retired]), levels=tuple(levels[retired:])
    )


def _joined(level: LevelEvidence, extra: LevelEvidence) -> LevelEvidence:
    return level.with_series(lambda name, series: series.joined(getattr(extra, name)))


def derive(derived: Derived, evidence: Evidence, samples: Sequence[Samples], iid: bool) -> Evidence:
    columns = evidence.layout.columns
    own = columns[derived.of]

    def of(f: Transform) -> Evidence:
        return transformed(evidence, samples, iid, f)

    if (threshold := derived.threshold) is not None:
        return of(lambda y: (y[:, own] > threshold).astype(float))
    if derived.statistic in ("variance", "std"):
        mean = evidence.estimate[own]
        variance = of(lambda y: (y[:, own] - mean) ** 2)
        if derived.statistic == "variance":
            return variance
        # Noisy corrections can make the sum negative; the coarsest level's spread cannot be.
        std = np.sqrt(
            np.where(variance.estimate > 0, variance.estimate, variance.levels[0].fine.mean)
        )
        half_inverse = np.divide(0.5, std, out=np.zeros_like(std), where=std > 0)
        return of(lambda y: std / 2 + (y[:, own] - mean) ** 2 * half_inverse)

    second = columns[derived.over or derived.log_weight or ""]
    if derived.statistic == "ratio":
        return _ratio(lambda y: y[:, own].copy(), lambda y: y[:, second].copy(), of, None)
    # Weights are scaled by the largest, which cancels in the ratio and cannot underflow.
    peak = max(
        np.nanmax(side[:, second], initial=-np.inf)
        for chunks in samples
        for chunk in chunks()
        for side in (chunk.fine, chunk.coarse)
        if side is not None
    )

    def weight(y: Floats) -> Floats:
        return np.asarray(np.exp(y[:, second] - peak))

    prior_variance = evidence.levels[0].fine.variance[own]
    return _ratio(lambda y: y[:, own] * weight(y), weight, of, prior_variance)


def _ratio(
    top: Transform, bottom: Transform, of: Callable[[Transform], Evidence], at_worst: Floats | None
) -> Evidence:
    """`at_worst` is the squared error of a ratio whose denominator is not known at all."""
    denominator = of(bottom)
    below = denominator.estimate
    below = np.where(below != 0, below, np.finfo(float).tiny ** 0.25)
    value = of(top).estimate / below
    result = of(lambda y: value + (top(y) - value * bottom(y)) / below)

    # One dominant weight has no influence on its own ratio, which would look like convergence.
    relative = [np.nan_to_num(lv.correction.error_variance) / below**2 for lv in denominator.levels]
    unsettled = (sum(relative) > _SETTLED_DENOMINATOR**2) | (denominator.estimate == 0)
    scale = unsettled * (value**2 if at_worst is None else at_worst)

    def widened(level: LevelEvidence, by: LevelEvidence) -> LevelEvidence:
        def widen(name: str, series: Series) -> Series:
            return series.plus_noise(getattr(by, name), scale / below**2)

        return level.with_series(widen)

    if not scale.any():
        return result
    return replace(result, levels=tuple(map(widened, result.levels, denominator.levels)))
