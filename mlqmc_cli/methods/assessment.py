"""What an estimator makes of the samples: the answer, its error and its tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.wording import error_beside, error_name, number
from mlqmc_cli.methods.extrapolation import weigh_corrections
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.bias import BiasEstimate
from mlqmc_cli.statistics.consistency import Inconsistency, inconsistency
from mlqmc_cli.statistics.constant_outputs import ConstantOutput, least_errors
from mlqmc_cli.statistics.goal import Criteria, Goal, ratio
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.output_bias import Corrections
from mlqmc_cli.statistics.rates import Rates


@dataclass(frozen=True)
class Assessment:
    """Arrays are by column unless they say otherwise. NaN marks what cannot be known."""

    setting: Setting
    statistics: RunStatistics
    criteria: Criteria
    level_variance: Floats  # (level, column): each level's part of the squared standard error
    bias: Floats
    quantile: Floats  # standard errors in the bound
    rates: Rates = field(default_factory=Rates)
    constants: tuple[ConstantOutput, ...] = ()

    @property
    def goal(self) -> Goal:
        return self.setting.goal

    @property
    def estimate(self) -> Floats:
        return self.statistics.estimate

    @property
    def plain_estimate(self) -> Floats:
        return self.statistics.plain_estimate

    @property
    def unextrapolated(self) -> Floats:
        return self.statistics.estimate

    @property
    def ladder(self) -> "Assessment | None":
        """That of the telescoping sum, if the outputs' means come from one."""
        return self if self.statistics.is_ladder else None

    @property
    def is_ladder_bound(self) -> bool:
        """Whether the ladder's own samples answer for any output that the tolerance binds."""
        return self.ladder is not None

    @cached_property
    def resolving_level(self) -> LevelStatistics:
        """The first level that is so near the one below that finer ones would show no new event."""
        size = self.criteria.size
        for level in self.statistics.levels[1:]:
            change = size(np.sqrt(level.correction.mean**2 + level.correction.variance))
            if (change <= tuning.RESOLVED * size(self.spread)).all():
                return level
        return self.statistics.levels[-1]

    @property
    def first_terms(self) -> Sequence[LevelStatistics]:
        """Those whose samples must meet an event. Finer ones are guarded by their evidence."""
        return [lv for lv in self.statistics.levels if lv.level <= self.resolving_level.level]

    def plain_monte_carlo(self) -> tuple[Floats, float] | None:
        """The outputs' variances, and the cost of one evaluation at the accuracy reached."""
        return self.statistics.finest_variance, self.statistics.levels[-1].fine_cost

    def mesh_errors(self) -> dict[str, float | None]:
        """By output, where the finest level is the target and no ladder of samples shows them."""
        return {}

    def details(self) -> dict[str, Any]:
        """Further entries of the summary. Each may have `words`, `warnings` and `advice`."""
        return {}

    @cached_property
    def spread(self) -> Floats:
        """The standard deviation of the output itself, on the coarsest level."""
        return np.asarray(np.sqrt(self.statistics.levels[0].fine.variance))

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
    def error_scale(self) -> Floats:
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
        step = np.clip(
            tuning.NEGLIGIBLE_MEAN * criteria.size(self.spread) / 1.2, error / 4, error / 1.5
        )
        relative = np.where(mean > 4 * error, relative, np.maximum(relative, step))
        return np.maximum(criteria.absolute, np.where(criteria.relative > 0, relative, 0))

    @cached_property
    def aim(self) -> Floats:
        """By criterion: what to allocate for. One that cannot be met asks for no more samples."""
        if not self.goal.has_tolerance:
            return self.error_scale
        no_limit = 1e3 * self.criteria.size(self.error)
        return np.where(self.indistinguishable_from_zero(), no_limit, self.next_tolerance)

    @cached_property
    def worst(self) -> int:
        """The criterion furthest from its tolerance."""
        error = np.where(np.isnan(self.error), np.nan_to_num(self.spread), self.error)
        return int(np.argmax(ratio(self.criteria.size(error), self.error_scale)))

    @cached_property
    def worst_column(self) -> int:
        return self.criteria.column(self.worst, np.nan_to_num(self.error))

    @property
    def within_tolerance(self) -> Flags:
        return np.asarray(self.criteria.size(self.error) <= self.tolerance)

    @cached_property
    def inconsistency(self) -> Inconsistency | None:
        criteria = self.criteria
        aim = self.error_scale if self.goal.has_tolerance else criteria.size(self.error)
        return inconsistency(self.statistics, criteria.columns, criteria.by_column(aim))

    def shortfall(self) -> str:
        error = self.criteria.size(self.error)[self.worst]
        tolerance = self.error_scale[self.worst]
        return (
            f"the {error_name(self.goal.confidence)} of {self.criteria.label(self.worst)} is "
            f"{error_beside(error, tolerance)} against a tolerance of {number(tolerance)}"
        )

    def indistinguishable_from_zero(self) -> Flags:
        """By criterion: a relative tolerance that more samples are unlikely ever to meet."""
        criteria, size = self.criteria, self.criteria.size
        error, spread = size(self.error), size(self.spread)
        if sum(level.samples for level in self.statistics.levels) >= tuning.SAMPLES_TO_CALL_ZERO:
            negligible = np.where(spread > 0, spread * tuning.NEGLIGIBLE_MEAN, np.inf)
        else:
            fits = self.setting.estimator == "auto"
            negligible = spread * tuning.NEGLIGIBLE_AT_ONCE["auto" if fits else "plain"]
        only_relative = (criteria.absolute == 0) & (criteria.relative > 0)
        return np.asarray(only_relative & (size(self.estimate) < 2 * error) & (error <= negligible))

    def fields(self) -> dict[int, slice]:
        """The outputs that converge as a whole, each under its column with the largest error."""
        error = np.nan_to_num(self.error)
        return {
            own.start + int(np.argmax(error[own])): own
            for name, own in self.statistics.layout.columns.items()
            if own.stop - own.start > 1 and (self.goal.l2 or name in self.statistics.refined)
        }

    def weigh_bias(self, noise: Floats, wary: bool = True) -> BiasEstimate:
        """The bias of the present finest level and of each finer one.

        `noise` is the standard error of each correction's mean, as (correction, column).
        """
        columns, scale, setting = self.criteria.columns, self.error_scale, self.setting
        importance = np.zeros_like(self.estimate)
        by_column = len(scale) == len(columns)
        importance[columns] = 1 / np.where(scale > 0, scale, np.inf) if by_column else 1
        return weigh_corrections(
            setting,
            self.statistics.levels[-1].level,
            Corrections.of(self.statistics, noise, setting.rates, wary),
            importance + 1e-9 * importance.max(),
            self.fields(),
            self.criteria.weights,
            tuning.SHARE_SET_ASIDE
            * (1 - (self.goal.confidence or 1))
            * (setting.estimator != "plain"),
        )
