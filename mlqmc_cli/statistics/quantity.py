"""The mean, variance and error of one quantity's samples, from their moments."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.moments import COARSE, CORRECTION, FINE, Moments

# A spread this far below the values themselves is the rounding of their difference.
_ROUNDING = 4 * np.finfo(float).eps
_SIZES_FITTED = 6
_KURTOSIS_DECIMALS = 9


@dataclass(frozen=True)
class RuleVariance:
    """The variance of one replication's mean over this many points."""

    points: int
    variance: Floats
    degrees_of_freedom: float


@dataclass(frozen=True)
class Quantity:
    """One quantity's samples on one level, column by column."""

    mean: Floats
    variance: Floats
    kurtosis: Floats
    error_variance: Floats  # of `mean`; NaN when the points cannot tell
    degrees_of_freedom: float
    by_size: tuple[RuleVariance, ...] = ()  # by increasing points; the last is the present size
    # With a Bayesian error, row k is the error variance expected at 2^(k+1) times the points.
    projected: Floats | None = None

    @property
    def squared_jump(self) -> Floats:
        """About the square of the largest deviations: 1 for an indicator of a rare event."""
        return self.variance * self.kurtosis

    def last_sizes(self) -> tuple[Floats, Floats, Floats]:
        """The points, variances and degrees of freedom of the last few of `by_size`."""
        rules = list(self.by_size[-_SIZES_FITTED:])
        # All samples tell the variance of a rule of one point.
        if rules[0].points == 1:
            rules[0] = replace(rules[0], variance=self.variance)
        elif len(rules) < 3:
            rules.insert(0, RuleVariance(1, self.variance, 0))
        sizes, freedoms = np.array(
            [(rule.points, rule.degrees_of_freedom) for rule in rules], float
        ).T
        return sizes, np.array([rule.variance for rule in rules]), freedoms

    def mapped(self, linear: Callable[[Floats], Floats]) -> "Quantity":
        """On another grid. For interpolation, mapping standard deviations bounds the true ones."""
        variances = [self.variance, self.error_variance, *(rule.variance for rule in self.by_size)]
        rows = np.vstack([self.mean, self.kurtosis, np.ones_like(self.mean), *np.sqrt(variances)])
        known = np.isfinite(rows).all(axis=1)
        image = linear(np.where(known[:, None], rows, 0.0))
        image[~known] = np.nan
        mean, kurtosis, weight, *spreads = image
        return Quantity(
            mean,
            spreads[0] ** 2,
            np.maximum(np.divide(kurtosis, weight, out=np.ones_like(mean), where=weight != 0), 1),
            spreads[1] ** 2,
            self.degrees_of_freedom,
            tuple(
                replace(rule, variance=spread**2)
                for rule, spread in zip(self.by_size, spreads[2:], strict=True)
            ),
        )

    def affine(self, factor: Floats, offset: Floats | float) -> "Quantity":
        """Of `factor` times each sample, plus `offset`."""
        return replace(
            self,
            mean=factor * self.mean + offset,
            variance=factor**2 * self.variance,
            error_variance=factor**2 * self.error_variance,
            by_size=tuple(replace(r, variance=factor**2 * r.variance) for r in self.by_size),
        )

    def joined(self, other: "Quantity") -> "Quantity":
        """With the columns of `other`, which comes from the same samples, on the right."""
        return Quantity(
            np.hstack([self.mean, other.mean]),
            np.hstack([self.variance, other.variance]),
            np.hstack([self.kurtosis, other.kurtosis]),
            np.hstack([self.error_variance, other.error_variance]),
            self.degrees_of_freedom,
            tuple(
                replace(mine, variance=np.hstack([mine.variance, theirs.variance]))
                for mine, theirs in zip(self.by_size[::-1], other.by_size[::-1], strict=False)
            )[::-1],
        )

    def where(self, chosen: Flags, other: "Quantity") -> "Quantity":
        """With the columns of `other`, from the same samples, in place of those not `chosen`."""
        parts = ("mean", "variance", "kurtosis", "error_variance")
        by_size = tuple(
            replace(mine, variance=np.where(chosen, mine.variance, theirs.variance))
            for mine, theirs in zip(self.by_size, other.by_size, strict=True)
        )
        columns = {p: np.where(chosen, getattr(self, p), getattr(other, p)) for p in parts}
        return Quantity(**columns, degrees_of_freedom=self.degrees_of_freedom, by_size=by_size)

    def plus_variance(self, added: Floats, points: float) -> "Quantity":
        """With so much more variance in the mean of these points, as if from iid noise."""
        of_sample = added * points * (self.degrees_of_freedom + 1 if self.by_size else 1)
        return replace(
            self,
            variance=self.variance + of_sample,
            error_variance=self.error_variance + added,
            by_size=tuple(
                replace(r, variance=r.variance + of_sample / r.points) for r in self.by_size
            ),
        )

    def plus_noise(self, other: "Quantity", factor: Floats) -> "Quantity":
        """With `factor` times the variances of `other` added."""
        return replace(
            self,
            variance=self.variance + factor * other.variance,
            error_variance=self.error_variance + factor * other.error_variance,
            by_size=tuple(
                replace(mine, variance=mine.variance + factor * theirs.variance)
                for mine, theirs in zip(self.by_size, other.by_size, strict=True)
            ),
        )


def quantities_of(
    moments: Moments, points: int, iid: bool
) -> tuple[Quantity, Quantity, Quantity | None]:
    """The correction, the fine member and the coarse one, over `points` whole points."""
    size = np.abs(moments.of_members[0, 0])
    if len(moments.of_members) == 1:
        fine = _quantity(moments, 0, points, iid, size)
        return fine, fine, None
    size = size + np.sqrt(moments.central[FINE, 1] / moments.count)
    correction, fine, coarse = (
        _quantity(moments, channel, points, iid, size) for channel in (CORRECTION, FINE, COARSE)
    )
    return correction, fine, coarse


def _quantity(moments: Moments, channel: int, points: int, iid: bool, size: Floats) -> Quantity:
    mean, second, _, fourth = moments.central[channel]
    count = moments.count
    with np.errstate(all="ignore"):
        varies = second > count * (_ROUNDING * size) ** 2
        variance = np.where(varies, second, 0.0) / (count - 1)
        kurtosis = count * (fourth / second) / second
    kurtosis = np.where(varies & np.isfinite(kurtosis), np.clip(kurtosis, 1, count), 1.0)
    # A flag's may be a whole number, and how batches were merged must not tip it over a threshold.
    kurtosis = kurtosis.round(_KURTOSIS_DECIMALS)
    if iid:
        return Quantity(mean, variance, kurtosis, variance / count, count - 1)
    by_size = (
        _by_size(moments, channel, points, varies) if channel < len(moments.cell_means) else ()
    )
    if not by_size:
        return Quantity(mean, variance, kurtosis, np.full_like(mean, np.nan), 0)
    freedom = by_size[-1].degrees_of_freedom
    return Quantity(
        mean, variance, kurtosis, by_size[-1].variance / (freedom + 1), freedom, by_size
    )


def _by_size(
    moments: Moments, channel: int, points: int, varies: Floats
) -> tuple[RuleVariance, ...]:
    counts = moments.cell_counts
    present = counts.sum(axis=0) > 0
    if present.sum() < 2:
        return ()
    counts = counts[:, present, None]
    cells = moments.cell_means[channel][:, present] - moments.central[channel, 0]
    cells = np.where((counts > 0) & (varies > 0), cells, 0.0)
    prefixes = np.cumsum(counts * cells, axis=0) / np.maximum(np.cumsum(counts, axis=0), 1)
    with np.errstate(over="ignore"):  # the loop refuses such values where they matter
        of_prefix, of_octave = prefixes.var(axis=1, ddof=1), cells.var(axis=1, ddof=1)
    freedom = int(present.sum()) - 1
    by_size = []
    if moments.first_octave == 0:
        # The first 2^k points and the next 2^k are two rules of the same size.
        for k in range(len(cells) - 1):
            if 2 ** (k + 1) <= points:
                by_size.append(
                    RuleVariance(2**k, (of_prefix[k] + of_octave[k + 1]) / 2, 1.5 * freedom)
                )
            else:
                by_size.append(RuleVariance(2**k, of_prefix[k], freedom))
    return (*by_size, RuleVariance(points, of_prefix[-1], freedom))
