"""Leaves out the coarsest levels where they do harm: by their variance, or by blowing up."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mlqmc_cli.core.designs import Design
from mlqmc_cli.core.groups import Group
from mlqmc_cli.methods.allocation import Plan
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.predictions import Predictions, warmup_points
from mlqmc_cli.methods.planner import Decision, next_round
from mlqmc_cli.methods.terms import Term
from mlqmc_cli.methods.trials import trial_of
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.guards import guard
from mlqmc_cli.statistics.hidden import spikes_not_met
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.quantity import Quantity
from mlqmc_cli.statistics.trials import LARGEST, spike_design


def start_where_cheaper(predictions: Predictions, plan: Plan | None) -> Decision | None:
    """Drops the first levels if that makes `plan` cheaper; with None, any longer run."""
    level, cost = best_coarsest(predictions, plan)
    if cost > tuning.DROP_BELOW:
        return None
    points = {number: n for number, n in predictions.statistics.points.items() if number >= level}
    return next_round(points, reason=f"starting at level {level} saves {1 - cost:.0%}")


def best_coarsest(predictions: Predictions, plan: Plan | None = None) -> tuple[int, float]:
    """The best first level, and what the present levels would still cost with it, as a share.

    Levels yet to be added are left out: their cost is a guess, which would drown the saving.
    Without a plan it prices a much smaller error, so that what has been spent drops out.
    """
    assessment, levels, terms = (
        predictions.assessment,
        predictions.statistics.levels,
        predictions.present,
    )
    room = plan.room if plan else assessment.criteria.size(assessment.std_error) / 4
    later = plan.shares[len(terms) :] if plan else np.zeros(0)

    def cost(terms: list[Term]) -> float:
        found = predictions.allocator.to_finish(terms, room, 1 - later.sum())
        return found.cost if found else np.inf

    if not 0 < (costs := [cost(terms)])[0] < np.inf:
        return levels[0].level, 1.0
    setting = assessment.setting
    for position, (below, level) in enumerate(itertools.pairwise(levels), start=1):
        is_last_for_now = position + 1 == len(levels) and len(later) > 0
        fewest = tuning.SAMPLES_TO_START_AT[is_last_for_now]
        if level.count < fewest or not _may_drop(below, level, assessment, len(later) > 0):
            break
        first = level.as_coarsest()
        own = guard(first, 0.0, setting.steepest, setting.rates.lambda_)
        costs.append(cost([Term.of(first, own, assessment), *terms[position + 1 :]]))
    return levels[int(np.argmin(costs))].level, min(costs) / costs[0]


def _may_drop(
    below: LevelStatistics, level: LevelStatistics, assessment: Assessment, is_bias_open: bool
) -> bool:
    """If `below` is far from `level`, as a rule or in rare spikes.

    Spikes that `level` has not met, nor been tried at, may be a true rare event. A dropped
    correction gets no more samples, so the noise that it has then stays in the bias for good.
    """
    assert level.coarse is not None
    if level.widened:  # its variance is a precaution, which more samples will lift
        return False
    share = tuning.HARMFUL_VARIANCE * (assessment.setting.estimator != "plain")
    is_far = level.correction.variance >= share * level.fine.variance
    is_spurious = level.coarse.squared_jump > tuning.UNSTABLE_SPIKE**2 * level.fine.squared_jump
    kurtosis = level.correction.kurtosis
    has_few_jumps = (kurtosis > tuning.KURTOSIS_OF_RARE_JUMPS) & (
        level.count < tuning.JUMPS_TO_START_AT * kurtosis
    )
    is_unsure = spikes_not_met(below, level) | (is_bias_open & has_few_jumps)
    is_harmful = is_far & (~is_unsure | is_spurious)
    # A trial may show spikes on `below` that this correction only takes out again.
    is_harmful |= (below.missed > 0) & (level.missed > share * below.missed)
    return bool(is_harmful[assessment.worst_column])


def _source_column(assessment: Assessment) -> int:
    """The worst column; or if that is derived, the entry of the model's output that it is of."""
    columns, worst = assessment.statistics.layout.columns, assessment.worst_column
    for each in reversed(assessment.setting.derived):
        own, source = columns[each.name], columns[each.of]
        if own.start <= worst < own.stop:
            worst = source.start + (worst - own.start) % (source.stop - source.start)
    return worst


class Spikes:
    """Values of the worst output that dwarf all that its calmest level shows.

    They are a true rare event if the next level has them too, and otherwise an instability.
    """

    def __init__(self, assessment: Assessment) -> None:
        self._statistics, self._column = assessment.statistics, _source_column(assessment)
        outputs = [level.fine for level in self._statistics.levels]
        varied = [each for each in outputs if each.variance[self._column] > 0] or outputs
        calmest = min(varied, key=lambda each: each.squared_jump[self._column])
        self.centre = calmest.mean[self._column]
        self._least = tuning.DWARFED * calmest.squared_jump[self._column]

    def _reach(self, quantity: Quantity) -> float:
        """About the square of its largest distance from the usual values."""
        distance = min(abs(quantity.mean[self._column] - self.centre), LARGEST)
        own = min(np.nan_to_num(quantity.squared_jump[self._column]), LARGEST**2)
        return float(own + distance**2)

    def _size(self, quantity: Quantity) -> float:
        """Its reach if that is a spike, and otherwise 0."""
        return reach if (reach := self._reach(quantity)) > self._least > 0 else 0.0

    def _in_use(self) -> Iterator[LevelStatistics]:
        first = self._statistics.levels[0].level
        return (g for g in self._statistics.levels + self._statistics.trials if g.level >= first)

    def _blows_up(self, pair: LevelStatistics, by: float = tuning.LARGER_THAN_SEEN) -> bool:
        """Whether its coarse member has spikes that the fine one lacks at the same points."""
        return bool(pair.coarse and self._size(pair.coarse) > by * self._reach(pair.fine))

    @cached_property
    def _follows_instability(self) -> bool:
        """Then the first level is likely unstable too, for rarer inputs and with smaller spikes.

        That takes a level far worse than the next, since long tails also differ between levels.
        """
        statistics = self._statistics
        below = (g for g in statistics.trials if g.level <= statistics.levels[0].level)
        return any(self._blows_up(pair, tuning.DWARFED) for pair in (*statistics.dropped, *below))

    def above_instability(self) -> int | None:
        """The finest level that lacks spikes which the level below has at the same points."""
        first, *corrections = self._statistics.levels
        calmer = [g.level for g in self._in_use() if g.level > first.level and self._blows_up(g)]
        for second in corrections[:1] if self._follows_instability else ():
            rivals_first = second.missed > tuning.HARMFUL_VARIANCE * (
                first.term.variance + first.missed
            )
            if (second.has_coarse_spikes | rivals_first)[self._column]:
                calmer.append(second.level)
        return max(calmer, default=None)

    def to_try(self, step: int) -> tuple[Group, Design] | None:
        """The level with the largest spikes and the next, at those points, if that is new."""
        spikiest = max(self._in_use(), key=lambda group: self._reach(group.fine))
        # Spikes that two levels have alike are a true event.
        shared = (min(map(self._size, (g.fine, g.coarse))) for g in self._in_use() if g.coarse)
        is_suspect = self._size(spikiest.fine) > tuning.LARGER_THAN_SEEN * max(shared, default=0)
        if not self._size(spikiest.fine) and self._follows_instability:
            first = self._statistics.levels[0]
            own = (group for group in self._in_use() if group.level == first.level)
            spikiest = max(own, key=lambda group: self._reach(group.fine))
            is_spiky = first.term.kurtosis > tuning.KURTOSIS_OF_RARE_JUMPS
            is_suspect = (is_spiky | (first.missed > 0))[self._column]
        design = spike_design(spikiest, self._column, self.centre) if is_suspect else None
        if design is None:
            return None
        pair = Group.of(spikiest.level + step, spikiest.level)
        was_tried = any(
            group.design and group[:] == pair[:] and group.design.has_first_point_of(design)
            for group in self._statistics.trial_counts
        )
        return None if was_tried else (pair, design)


def start_above_instability(predictions: Predictions) -> Decision | None:
    """Drops levels that blow up, or first tries the next level where one seems to."""
    planner, statistics = predictions.planner, predictions.statistics
    setting, spikes = planner.setting, Spikes(predictions.assessment)
    if (level := spikes.above_instability()) is not None:
        points = {number: n for number, n in statistics.points.items() if number >= level}
        reason = f"starting at level {level}, since coarser ones are unstable"
        points = points or {level: warmup_points(planner, np.inf)}
        return (
            next_round(points, reason)
            if planner.price(points, statistics) <= statistics.allowance
            else None
        )
    can_try = setting.any_inputs and setting.fits
    found = spikes.to_try(setting.step) if can_try else None
    if not found or found[0].level not in setting.ladder:
        return None
    trial = trial_of(*found, planner)
    more = planner.if_affordable(trial, "trying the next level where one has spikes", statistics)
    return more if more and (more.cost_to_go or 0) <= statistics.spent else None
