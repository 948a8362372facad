"""What all planners share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.estimate.bias import BiasEstimate
from mlqmc_cli.estimate.counts import Counts
from mlqmc_cli.estimate.evidence import Evidence
from mlqmc_cli.estimate.goal import Criteria, Goal, ratio
from mlqmc_cli.estimate.output_bias import Corrections, bias_of_outputs
from mlqmc_cli.estimate.rates import Rates, fit_rates
from mlqmc_cli.estimate.unseen import ConstantOutput, constant_outputs, least_errors
from mlqmc_cli.wording import number

Points = dict[int, int]  # points per replication, by level

# A mean within this share of its output's spread of zero is given up on as zero.
_NEGLIGIBLE_MEAN = 2e-3


@dataclass(frozen=True)
class Setting:
    """All that a planner knows of the study and the model."""

    goal: Goal
    counts: Counts
    replications: int
    iid: bool
    coarsest: int
    last: int  # the finest level that may be used
    exact_levels: bool = False  # use all levels up to `last`; the target is that level's mean
    beyond_last: str = "Raise levels.max"  # how to get more levels
    drop_coarse: bool = False
    warmup: int | None = None
    rates: Rates = field(default_factory=Rates)
    interlacing: int = 1
    bayesian: bool = False
    prolongs: bool = False  # array outputs may be fields, on finer grids at finer levels
    events: frozenset[str] = frozenset()  # the outputs that are known to be probabilities
    cost: Callable[[int, bool], float] | None = None  # of (level, paired), if declared

    @property
    def steepest(self) -> float:
        """The fastest that a rule's variance is taken to fall with its points."""
        return 2 * self.interlacing + 0.25


@dataclass(frozen=True)
class Assessment:
    """The answer as it stands, column by column. NaN marks what cannot be known."""

    goal: Goal
    criteria: Criteria
    estimate: Floats
    level_variance: Floats  # (level, column): each level's part of the squared standard error
    bias: Floats
    quantile: Floats
    spread: Floats  # the standard deviation of the output itself
    rates: Rates = field(default_factory=Rates)
    constants: tuple[ConstantOutput, ...] = ()

    @cached_property
    def std_error(self) -> Floats:
        return np.asarray(np.sqrt(self.level_variance.sum(axis=0)))

    @cached_property
    def error(self) -> Floats:
        error = self.goal.error(np.nan_to_num(self.bias), self.std_error, self.quantile)
        return np.maximum(error, least_errors(self.constants, self.goal, len(error)))

    @cached_property
    def tolerance(self) -> Floats:
        """By criterion. A relative one counts on the smallest mean that the error allows."""
        size = self.criteria.size
        return self.criteria.tolerance(size(self.estimate) - size(self.error))

    @cached_property
    def yardstick(self) -> Floats:
        """By criterion: the tolerance, or else what makes the outputs' errors comparable."""
        size = self.criteria.size
        if self.goal.has_tolerance:
            return self.criteria.tolerance(np.maximum(size(self.estimate), size(self.error)))
        return np.ones_like(size(self.estimate))

    @cached_property
    def next_tolerance(self) -> Floats:
        """By criterion: what to plan for. While a mean may be zero, close in on it in steps."""
        criteria = self.criteria
        mean, error = criteria.size(self.estimate), criteria.size(self.error)
        relative = criteria.relative * mean / (1 + criteria.relative)
        step = np.clip(_NEGLIGIBLE_MEAN * criteria.size(self.spread) / 1.2, error / 4, error / 1.5)
        relative = np.where(mean > 4 * error, relative, np.maximum(relative, step))
        return np.maximum(criteria.absolute, np.where(criteria.relative > 0, relative, 0))

    @cached_property
    def worst(self) -> int:
        """The criterion furthest from its tolerance."""
        error = np.where(np.isnan(self.error), np.nan_to_num(self.spread), self.error)
        return int(np.argmax(ratio(self.criteria.size(error), self.yardstick)))

    @property
    def worst_column(self) -> int:
        return self.criteria.column(self.worst, np.nan_to_num(self.error))

    @property
    def within_tolerance(self) -> Flags:
        return np.asarray(self.criteria.size(self.error) <= self.tolerance)

    def shortfall(self) -> str:
        error = self.criteria.size(self.error)[self.worst]
        return (
            f"the error of {self.criteria.label(self.worst)} is {number(error)} "
            f"against a tolerance of {number(self.yardstick[self.worst])}"
        )


@dataclass(frozen=True)
class Decision:
    """Either the counts to reach next, or how the run ends."""

    points: Points | None = None
    status: str = "running"
    reason: str = ""
    cost_to_go: float | None = None


@dataclass(frozen=True)
class Forecast:
    """The counts that a run is expected to end with."""

    points: Points
    optimal: dict[int, float]
    theta: float | None = None
    note: str = ""


class Planner(ABC):
    adapts = True  # False: the counts are set beforehand

    def __init__(self, setting: Setting) -> None:
        self.setting, self.goal, self.counts = setting, setting.goal, setting.counts

    @abstractmethod
    def start(self, stock: Mapping[int, int]) -> Points:
        """The first round, given the points that an earlier run left on its levels."""

    @abstractmethod
    def decide(self, evidence: Evidence, assessment: Assessment) -> Decision: ...

    @abstractmethod
    def forecast(self, evidence: Evidence, assessment: Assessment) -> Forecast: ...

    def forecast_without_samples(self) -> Forecast | None:
        return None

    def assess(self, evidence: Evidence) -> Assessment:
        assessment = self.measure(evidence)
        constants = constant_outputs(evidence, assessment.criteria, self.setting.events)
        return replace(assessment, constants=tuple(constants)) if constants else assessment

    def measure(self, evidence: Evidence) -> Assessment:
        """With the variances as measured."""
        variance = np.array([level.correction.error_variance for level in evidence.levels])
        criteria = Criteria(self.goal, evidence.layout)
        spread = np.sqrt(evidence.levels[0].fine.variance)
        unbiased = Assessment(
            self.goal,
            criteria,
            evidence.estimate,
            variance,
            np.zeros_like(spread),
            self.goal.quantile(),
            spread,
        )
        unbiased = replace(unbiased, rates=self.rates(evidence, unbiased.worst_column))
        if self.setting.exact_levels:
            return unbiased
        return replace(unbiased, bias=self.bias(evidence, unbiased))

    def rates(self, evidence: Evidence, column: int) -> Rates:
        return self.setting.rates.or_else(fit_rates(evidence, column, self.setting.iid))

    def bias(self, evidence: Evidence, assessment: Assessment) -> Floats:
        if not evidence.corrections:
            return np.full_like(evidence.estimate, np.nan)
        noise = np.nan_to_num([level.correction.error_variance for level in evidence.corrections])
        return np.asarray(self.weigh_bias(evidence, np.sqrt(noise), assessment).rms[0])

    def weigh_bias(
        self, evidence: Evidence, noise: Floats, assessment: Assessment, wary: bool = True
    ) -> BiasEstimate:
        """For the present finest level and each finer one; `noise` is (correction, column)."""
        columns, yardstick = assessment.criteria.columns, assessment.yardstick
        importance = np.zeros_like(evidence.estimate)
        by_column = len(yardstick) == len(columns)
        importance[columns] = 1 / np.where(yardstick > 0, yardstick, np.inf) if by_column else 1
        return bias_of_outputs(
            Corrections.of(evidence, noise, self.setting.rates, wary),
            self.setting.last - evidence.levels[-1].level,
            self.setting.rates.alpha,
            importance + 1e-9 * importance.max(),
            self.fields(evidence, assessment),
            self.goal.l2,
        )

    def fields(self, evidence: Evidence, assessment: Assessment) -> dict[int, slice]:
        """The outputs that converge as a whole, each under its column with the largest error."""
        refined = set(evidence.layout.names) - evidence.unrefined if self.setting.prolongs else ()
        error = np.nan_to_num(assessment.error)
        return {
            span.start + int(np.argmax(error[span])): span
            for name, span in evidence.layout.columns.items()
            if span.stop - span.start > 1 and (self.goal.l2 or name in refined)
        }

    def first_levels(self, stock: Mapping[int, int], corrections: int) -> range:
        setting = self.setting
        first = setting.coarsest
        last = setting.last if setting.exact_levels else max([first + corrections, *stock])
        last = min(last, setting.last)
        return range(min(min(stock), last) if stock and setting.drop_coarse else first, last + 1)

    def sample_cost(self, level: int, evidence: Evidence) -> float:
        """Of one sample on a level in use, or on a finer one."""
        first, finest = evidence.levels[0], evidence.levels[-1]
        if level <= finest.level:
            return evidence.levels[level - first.level].cost
        if self.setting.cost:
            return self.setting.cost(level, True)
        gamma = self.setting.rates.gamma
        if gamma is None:
            previous = evidence.levels[max(len(evidence.levels) - 2, 0)]
            gamma = max(np.log2(finest.fine_cost / previous.fine_cost), 0.5)
        return float(finest.fine_cost * 2 ** (gamma * (level - finest.level)) * (1 + 2**-gamma))

    def price(self, points: Points, evidence: Evidence) -> float:
        have = evidence.points
        return self.setting.replications * sum(
            self.counts.new_points(have.get(level, 0), count) * self.sample_cost(level, evidence)
            for level, count in points.items()
        )

    def out_of_budget(self, assessment: Assessment) -> Decision:
        if not self.goal.has_tolerance:
            return Decision(status="complete", reason="The budget is spent.")
        return unconverged(
            f"The budget ran out while {assessment.shortfall()}. Raise [budget] or loosen the "
            "tolerance, and run again: every sample is reused."
        )

    def out_of_points(self, assessment: Assessment) -> Decision:
        if not self.goal.has_tolerance:
            return Decision(status="complete", reason="The point set has no more points.")
        advice = "" if self.counts.most >= 2**32 else 'use sampler.kind = "sobol", '
        advice += "" if self.setting.iid else "raise sampler.replications, "
        return unconverged(
            f"The tolerance needs more than the {self.counts.most:,} points that this point set "
            f"has: {assessment.shortfall()}. To go on, {advice}{'or ' if advice else ''}"
            "loosen the tolerance."
        )

    def out_of_levels(self, assessment: Assessment, criterion: int) -> Decision:
        last, criteria = self.setting.last, assessment.criteria
        bias = criteria.size(assessment.bias)[criterion]
        finding = (
            "one level cannot show the bias"
            if np.isnan(bias)
            else f"the bias of {criteria.label(criterion)} is about {number(bias)}, too much for "
            f"a tolerance of {number(assessment.yardstick[criterion])}"
        )
        return unconverged(
            f"The levels ran out at level {last}: {finding}. {self.setting.beyond_last}, loosen "
            f"the tolerance, or set levels.finest = {last} to aim at that level's mean."
        )

    def indistinguishable_from_zero(self, evidence: Evidence, assessment: Assessment) -> Flags:
        """By criterion: a relative tolerance that more samples are unlikely ever to meet."""
        size = assessment.criteria.size
        error, spread = size(assessment.error), size(assessment.spread)
        many = sum(level.samples for level in evidence.levels) >= 2**16
        return np.asarray(
            (assessment.criteria.absolute == 0)
            & (assessment.criteria.relative > 0)
            & (size(assessment.estimate) < 2 * error)
            & (
                error
                <= np.where(
                    spread > 0, spread * (_NEGLIGIBLE_MEAN if many else 1e-9), np.inf if many else 0
                )
            )
        )


def unconverged(reason: str) -> Decision:
    return Decision(status="unconverged", reason=reason)


def near_zero(assessment: Assessment, criterion: int) -> Decision:
    criteria = assessment.criteria
    return unconverged(
        f"The mean of {criteria.label(criterion)} cannot be told from zero "
        f"({number(criteria.size(assessment.estimate)[criterion])} with an error of "
        f"{number(criteria.size(assessment.error)[criterion])}), so a relative tolerance cannot "
        "be met. Add tolerance.absolute."
    )


CONVERGED = Decision(status="converged", reason="The tolerance is met.")
