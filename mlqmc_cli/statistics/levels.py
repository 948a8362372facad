"""What the samples so far show: all that an estimator is given."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Counts, Group, SampleRange, difference, is_ladder
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.moments import COARSE, CORRECTION, FINE, Moments, merged
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.surrogate import Coordinates

Members = tuple[Floats, ...]  # (sample, column) for each member of a group

# A spread this far below the values themselves is the rounding of their difference.
_ROUNDING = 4 * np.finfo(float).eps
_SIZES_FITTED = 6
# Deviations so many times those of the finer levels are spikes.
_SPIKE = 2.0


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


@dataclass(frozen=True)
class LevelStatistics:
    """One group's samples."""

    group: Group
    points: float
    replications: int
    iid: bool
    count: int  # samples that did not fail
    correction: Quantity  # the first member less the last; of a single member, the same as `fine`
    fine: Quantity
    coarse: Quantity | None
    chunks: Callable[[], Iterator[Chunk]]  # reads the samples, on the finest level's grid
    cost: float = 1.0  # of one sample
    fine_cost: float = 1.0  # of the first member alone
    coefficients: tuple[float, ...] | None = None  # of the members, if `correction` is another sum
    warning: str = ""  # why the Bayesian error of `correction` may not be credible
    coordinates: Callable[[SampleRange], Coordinates] | None = None  # makes samples' points again
    widened: bool = False  # the errors include more than the samples' own scatter
    controlled: Quantity | None = None  # `correction` less a control variate
    # The part of that which is a function of the points, as (sample, column).
    control: Callable[[Coordinates], Floats] | None = None
    slope: Floats | float = 0.0  # where that is a multiple of the coarse member, the multiple
    # The term's value from its members' values, where `coefficients` do not give it.
    weighted_sum: Callable[[Members], Floats] | None = None
    # The variance that trials or other groups show in `term`, and that its samples lack.
    missed: Floats | float = 0.0

    @classmethod
    def of(
        cls,
        group: Group,
        moments: Moments,
        points: float,
        iid: bool,
        chunks: Callable[[], Iterator[Chunk]],
    ) -> "LevelStatistics":
        if (points, iid) not in moments.cache:  # most levels stay the same from round to round
            # The first points of several replications are independent.
            moments.cache[points, iid] = _quantities(moments, int(points), iid or points < 1)
        correction, fine, coarse = moments.cache[points, iid]
        replications = moments.cell_counts.shape[1]
        return cls(
            group, points, replications, iid, moments.count, correction, fine, coarse, chunks
        )

    @classmethod
    def of_chunks(
        cls,
        group: Group,
        points: float,
        replications: int,
        iid: bool,
        chunks: Callable[[], Iterator[Chunk]],
    ) -> "LevelStatistics":
        """Reads the samples for their moments."""
        moments = reduce(merged, (chunk.summarised(replications) for chunk in chunks()), None)
        assert moments is not None
        return cls.of(group, moments, points, iid, chunks)

    @property
    def level(self) -> int:
        return self.group.level

    @property
    def term(self) -> Quantity:
        """What the level adds to the estimate."""
        return self.controlled or self.correction

    @property
    def samples(self) -> int:
        return round(self.points * self.replications)

    @property
    def has_coarse_spikes(self) -> Flags:
        """By column: whether a correction has rare spikes that its fine member does not explain."""
        assert self.coarse is not None
        is_spiky = self.correction.kurtosis > tuning.KURTOSIS_OF_RARE_JUMPS
        return is_spiky & (self.fine.squared_jump < _SPIKE * self.coarse.squared_jump)

    def term_at(self, members: Members) -> Floats:
        """The term's values, before any fit, for these values of its members."""
        if self.weighted_sum:
            return self.weighted_sum(members)
        return np.tensordot(self.coefficients or difference(self.group), members, 1)

    def transformed(self, function: Callable[[Members], Members]) -> "LevelStatistics":
        """Of a function of each sample's members, as a plain difference. It reads the samples."""

        def chunks() -> Iterator[Chunk]:
            for chunk in self.chunks():
                with np.errstate(all="ignore"):
                    values = function(chunk.values)
                skipped = np.isnan(chunk.values[0][:, :1])
                yield Chunk(chunk.span, values=tuple(np.where(skipped, np.nan, v) for v in values))

        found = self.of_chunks(self.group, self.points, self.replications, self.iid, chunks)
        return replace(
            found, cost=self.cost, fine_cost=self.fine_cost, coordinates=self.coordinates
        )

    def combined(self, coefficients: Sequence[float]) -> "LevelStatistics":
        """With this sum of its members as its term."""
        term = self.transformed(lambda members: (np.tensordot(coefficients, members, 1),)).fine
        return replace(self, correction=term, coefficients=tuple(coefficients))

    def uncontrolled(self) -> "LevelStatistics":
        return replace(self, controlled=None, control=None, slope=0.0, missed=0.0)

    def as_coarsest(self) -> "LevelStatistics":
        return replace(
            self.uncontrolled(),
            group=self.group.fine_alone,
            cost=self.fine_cost,
            correction=self.fine,
            coarse=None,
        )

    def with_quantities(self, change: Callable[[str, Quantity], Quantity]) -> "LevelStatistics":
        fine = change("fine", self.fine)
        if self.coarse is None and self.coefficients is None:
            return replace(self, correction=fine, fine=fine)
        correction = change("correction", self.correction)
        coarse = self.coarse and change("coarse", self.coarse)
        return replace(self, correction=correction, fine=fine, coarse=coarse)


@dataclass(frozen=True)
class RunStatistics:
    layout: Layout
    levels: tuple[LevelStatistics, ...]
    # Corrections that a dropped coarse level left behind: they still show how the bias falls.
    dropped: tuple[LevelStatistics, ...] = ()
    spent: float = 0.0
    allowance: float = math.inf  # what the budget leaves, in the units of the levels' cost
    refined: frozenset[str] = frozenset()  # the outputs whose grid differs by level
    # Groups that serve one derived output, and are no part of the sum. Their grids are their own.
    auxiliary: tuple[LevelStatistics, ...] = ()
    # The trials that have been asked for, and the statistics of those in which some sample solved.
    trial_counts: Counts = field(default_factory=dict)
    trials: tuple[LevelStatistics, ...] = ()
    seed: int = 0  # for a planner that draws at random
    self_coupled: int = 0  # the columns of the model's own outputs, if it couples its levels itself

    @cached_property
    def is_ladder(self) -> bool:
        """Whether the levels form a telescoping sum, and not some other combination."""
        return is_ladder(level.group for level in self.levels)

    @property
    def all_levels(self) -> tuple[LevelStatistics, ...]:
        return self.dropped + self.levels

    def with_levels(self, all_levels: Iterable[LevelStatistics]) -> "RunStatistics":
        levels, dropped = tuple(all_levels), len(self.dropped)
        return replace(self, dropped=levels[:dropped], levels=levels[dropped:])

    @property
    def counts(self) -> Counts:
        counts = {level.group: level.points for level in self.levels + self.auxiliary}
        return counts | self.trial_counts

    @property
    def points(self) -> dict[int, float]:
        return {level.level: level.points for level in self.levels}

    @property
    def corrections(self) -> tuple[LevelStatistics, ...]:
        return self.dropped + self.levels[1:]

    @property
    def step(self) -> int:
        """The levels that the last correction spans."""
        last = self.all_levels[-1].group.levels
        return max(last[0] - last[-1], 1) if self.is_ladder else 1

    def unstable(self, level: LevelStatistics) -> Flags:
        """By column: whether this is a dropped correction whose coarse level was unstable.

        Its spikes are far beyond any of the levels in use. Above such a level, any rare spikes are
        taken for the same instability, which reaches fewer inputs on each finer level.
        """
        largest = np.max([each.fine.squared_jump for each in self.levels], axis=0)
        found = seen_below = np.zeros(len(largest), bool)
        for each in self.dropped if level.level <= self.levels[0].level and level.coarse else ():
            assert each.coarse is not None
            if each.level <= level.level:
                found = (largest > 0) & (each.coarse.squared_jump > _SPIKE**2 * largest)
                found |= seen_below & each.has_coarse_spikes
                seen_below = seen_below | found
        return found

    @cached_property
    def estimate(self) -> Floats:
        return np.asarray(sum(level.term.mean for level in reversed(self.levels)))

    @cached_property
    def plain_estimate(self) -> Floats:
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


def _quantities(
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
