"""What the samples so far show: all that a planner is told."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.estimate.tally import COARSE, CORRECTION, FINE, Tally
from mlqmc_cli.layout import Layout

# A spread this far below the values themselves is the rounding of their difference.
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Rung:
    """The variance of one replication's mean over this many points."""

    points: int
    variance: Floats
    degrees_of_freedom: float


@dataclass(frozen=True)
class Series:
    """One quantity's samples on one level, column by column."""

    mean: Floats
    variance: Floats
    kurtosis: Floats
    error_variance: Floats  # of `mean`; NaN when the points cannot tell
    degrees_of_freedom: float
    rungs: tuple[Rung, ...] = ()  # by increasing points; the last is the present size
    # With a Bayesian error, row k is the error variance expected at 2^(k+1) times the points.
    projected: Floats | None = None

    def mapped(self, linear: Callable[[Floats], Floats]) -> "Series":
        """On another grid. For interpolation, mapping standard deviations bounds the true ones."""
        variances = [self.variance, self.error_variance, *(rung.variance for rung in self.rungs)]
        rows = np.vstack([self.mean, self.kurtosis, np.ones_like(self.mean), *np.sqrt(variances)])
        known = np.isfinite(rows).all(axis=1)
        image = linear(np.where(known[:, None], rows, 0.0))
        image[~known] = np.nan
        mean, kurtosis, weight, *spreads = image
        return Series(
            mean,
            spreads[0] ** 2,
            np.maximum(np.divide(kurtosis, weight, out=np.ones_like(mean), where=weight != 0), 1),
            spreads[1] ** 2,
            self.degrees_of_freedom,
            tuple(
                replace(rung, variance=spread**2)
                for rung, spread in zip(self.rungs, spreads[2:], strict=True)
            ),
        )

    def joined(self, other: "Series") -> "Series":
        """With the columns of `other`, which comes from the same samples, on the right."""
        return Series(
            np.hstack([self.mean, other.mean]),
            np.hstack([self.variance, other.variance]),
            np.hstack([self.kurtosis, other.kurtosis]),
            np.hstack([self.error_variance, other.error_variance]),
            self.degrees_of_freedom,
            tuple(
                replace(mine, variance=np.hstack([mine.variance, theirs.variance]))
                for mine, theirs in zip(self.rungs[::-1], other.rungs[::-1], strict=False)
            )[::-1],
        )

    def plus_noise(self, other: "Series", factor: Floats) -> "Series":
        """With `factor` times the variances of `other` added."""
        return replace(
            self,
            variance=self.variance + factor * other.variance,
            error_variance=self.error_variance + factor * other.error_variance,
            rungs=tuple(
                replace(mine, variance=mine.variance + factor * theirs.variance)
                for mine, theirs in zip(self.rungs, other.rungs, strict=True)
            ),
        )


@dataclass(frozen=True)
class LevelEvidence:
    level: int
    points: int
    replications: int
    count: int  # samples that did not fail
    cost: float  # of one sample as it is evaluated here
    fine_cost: float  # of the fine evaluation alone
    correction: Series  # on the coarsest level, the same as `fine`
    fine: Series
    coarse: Series | None
    doubt: str = ""  # why the Bayesian error of `correction` may not be credible

    @property
    def samples(self) -> int:
        return self.points * self.replications

    def as_coarsest(self) -> "LevelEvidence":
        return replace(self, cost=self.fine_cost, correction=self.fine, coarse=None)

    def with_series(self, change: Callable[[str, Series], Series]) -> "LevelEvidence":
        fine = change("fine", self.fine)
        if self.coarse is None:
            return replace(self, correction=fine, fine=fine)
        correction = change("correction", self.correction)
        return replace(self, correction=correction, fine=fine, coarse=change("coarse", self.coarse))


@dataclass(frozen=True)
class Evidence:
    layout: Layout
    levels: tuple[LevelEvidence, ...]
    # Corrections that a dropped coarse level left behind: they still show how the bias falls.
    retired: tuple[LevelEvidence, ...] = ()
    spent: float = 0.0
    allowance: float = math.inf  # what the budget leaves, in the units of the levels' cost
    unrefined: frozenset[str] = frozenset()  # the outputs with one shape on all levels

    @property
    def points(self) -> dict[int, int]:
        return {level.level: level.points for level in self.levels}

    @property
    def corrections(self) -> tuple[LevelEvidence, ...]:
        return self.retired + self.levels[1:]

    @cached_property
    def estimate(self) -> Floats:
        return np.asarray(sum(level.correction.mean for level in reversed(self.levels)))

    @cached_property
    def finest_variance(self) -> Floats:
        """The variance of the output itself on the finest level, which has few samples.

        Where fine and coarse are well correlated, the ratio of their variances is far surer than
        either, and carries the variance of the level below upwards.
        """
        variance = self.levels[0].fine.variance
        for level in self.levels[1:]:
            assert level.coarse is not None
            fine, coarse = level.fine.variance, level.coarse.variance
            covariance = (fine + coarse - level.correction.variance) / 2
            correlated = covariance > np.sqrt(fine) * np.sqrt(coarse / 2)
            with np.errstate(all="ignore"):
                carried = np.where(correlated & (coarse > 0), variance * (fine / coarse), fine)
            variance = np.where(fine > 0, carried, variance)  # few samples may show no event
        return variance


def level_series(tally: Tally, points: int, iid: bool) -> tuple[Series, Series, Series | None]:
    """The correction, fine and coarse series of `points` whole points."""
    key = (points, iid)
    if key not in tally.memo:  # most levels are the same from one round to the next
        tally.memo[key] = _level_series(tally, points, iid)
    correction, fine, coarse = tally.memo[key]
    return correction, fine, coarse


def _level_series(tally: Tally, points: int, iid: bool) -> tuple[Series, Series, Series | None]:
    size = np.abs(tally.moments[FINE if tally.paired else 0, 0])
    if not tally.paired:
        fine = _series(tally, 0, points, iid, size)
        return fine, fine, None
    size = size + np.sqrt(tally.moments[FINE, 1] / tally.count)
    correction, fine, coarse = (
        _series(tally, channel, points, iid, size) for channel in (CORRECTION, FINE, COARSE)
    )
    return correction, fine, coarse


def _series(tally: Tally, channel: int, points: int, iid: bool, size: Floats) -> Series:
    mean, second, _, fourth = tally.moments[channel]
    count = tally.count
    with np.errstate(all="ignore"):
        varies = second > count * (_ROUNDING * size) ** 2
        variance = np.where(varies, second, 0.0) / (count - 1)
        kurtosis = count * (fourth / second) / second
    kurtosis = np.where(varies & np.isfinite(kurtosis), np.clip(kurtosis, 1, count), 1.0)
    if iid:
        return Series(mean, variance, kurtosis, variance / count, count - 1)
    rungs = _rungs(tally, channel, points, varies) if channel < len(tally.cell_means) else ()
    if not rungs:
        return Series(mean, variance, kurtosis, np.full_like(mean, np.nan), 0)
    freedom = rungs[-1].degrees_of_freedom
    return Series(mean, variance, kurtosis, rungs[-1].variance / (freedom + 1), freedom, rungs)


def _rungs(tally: Tally, channel: int, points: int, varies: Floats) -> tuple[Rung, ...]:
    counts = tally.cell_counts
    present = counts.sum(axis=0) > 0
    if present.sum() < 2:
        return ()
    counts = counts[:, present, None]
    cells = tally.cell_means[channel][:, present] - tally.moments[channel, 0]
    cells = np.where((counts > 0) & (varies > 0), cells, 0.0)
    prefixes = np.cumsum(counts * cells, axis=0) / np.maximum(np.cumsum(counts, axis=0), 1)
    of_prefix, of_octave = prefixes.var(axis=1, ddof=1), cells.var(axis=1, ddof=1)
    freedom = int(present.sum()) - 1
    rungs = []
    if tally.first_octave == 0:
        # The first 2^k points and the next 2^k are two rules of the same size.
        for k in range(len(cells) - 1):
            if 2 ** (k + 1) <= points:
                rungs.append(Rung(2**k, (of_prefix[k] + of_octave[k + 1]) / 2, 1.5 * freedom))
            else:
                rungs.append(Rung(2**k, of_prefix[k], freedom))
    return (*rungs, Rung(points, of_prefix[-1], freedom))
