"""What the samples so far show: all that an estimator is given."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Counts, Group, SampleRange, difference, is_ladder
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.moments import Moments, merged
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.quantity import Quantity, quantities_of
from mlqmc_cli.statistics.surrogate import Coordinates

Members = tuple[Floats, ...]  # (sample, column) for each member of a group

# Deviations so many times those of the finer levels are spikes.
_SPIKE = 2.0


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
            moments.cache[points, iid] = quantities_of(moments, int(points), iid or points < 1)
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
    # The groups at chosen points that have been asked for, and the statistics of the trials in
    # which some sample solved.
    trial_counts: Counts = field(default_factory=dict)
    trials: tuple[LevelStatistics, ...] = ()
    # An emulator's runs, with rows of NaN for those that failed. While it answers, they are all
    # that an estimator is given, with the cost of one run on each of their levels.
    training: Mapping[Group, Floats] = field(default_factory=dict)
    run_costs: Mapping[int, float] = field(default_factory=dict)
    runs_left: float = math.inf  # what budget.runs leaves
    is_emulated: bool = False  # then `levels` only describe the training runs
    seed: int = 0  # for a planner that draws at random
    self_coupled: int = 0  # the columns of the model's own outputs, if it couples its levels itself

    @cached_property
    def is_ladder(self) -> bool:
        """Whether the levels form a telescoping sum, and not some other combination."""
        return is_ladder(level.group for level in self.levels)

    @property
    def worth(self) -> float:
        """What the runs at hand have cost, with those that the study reuses."""
        reused = ((group, len(own)) for group, own in self.training.items() if group.is_reused)
        return self.spent + sum(count * self.run_costs[group.level] for group, count in reused)

    @property
    def all_levels(self) -> tuple[LevelStatistics, ...]:
        return self.dropped + self.levels

    def with_levels(self, all_levels: Iterable[LevelStatistics]) -> "RunStatistics":
        levels, dropped = tuple(all_levels), len(self.dropped)
        return replace(self, dropped=levels[:dropped], levels=levels[dropped:])

    @property
    def counts(self) -> Counts:
        sampled = () if self.is_emulated else self.levels + self.auxiliary
        return {level.group: level.points for level in sampled} | self.trial_counts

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
