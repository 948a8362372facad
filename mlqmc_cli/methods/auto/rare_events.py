"""Samples that the error does not need, taken to look for rare events before a run ends."""

import math

from mlqmc_cli.core.designs import Trial
from mlqmc_cli.core.groups import Counts, Group, telescoping
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.planner import Decision, Planner, next_round, unconverged
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.constant_outputs import RULE_OF_THREE
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.trials import extreme_design

# An output that is still constant after so many points is taken to be so, whatever the budget.
_MOST_WITHOUT_VARIANCE = 2**20


def samples_from(assessment: Assessment, level: int) -> int:
    """The evaluations on this level and finer ones, each at a point of its own."""
    return sum(each.count for each in assessment.statistics.levels if each.level >= level)


def extremes_in_use(statistics: RunStatistics) -> LevelStatistics | None:
    """The finest trial of extreme inputs, unless its levels have been dropped."""
    own = (each for each in statistics.trials if each.group.serves == Trial.EXTREME_INPUTS)
    in_use = (each for each in own if each.level >= statistics.levels[0].level)
    return max(in_use, key=lambda each: each.level, default=None)


def search(planner: Planner, assessment: Assessment) -> Decision | None:
    """None if the run may end."""
    if (rarest := planner.goal.rarest) and (more := _down_to(rarest, planner, assessment)):
        return more
    return _while_cheap(planner, assessment)


def look_for_variance(planner: Planner, statistics: RunStatistics) -> Decision | None:
    """For a budget that no term asks for, since no output has varied yet."""
    base, allowed = statistics.levels[0], planner.allowed
    affordable = statistics.allowance / (base.cost * base.replications)
    affordable += base.points * allowed.extensible
    points = allowed.down(min(affordable, tuning.MOST_GROWTH * base.points, _MOST_WITHOUT_VARIANCE))
    return planner.if_affordable({base.group: points}, "looking for rare events", statistics)


def _down_to(rarest: float, planner: Planner, assessment: Assessment) -> Decision | None:
    statistics, allowed, needed = assessment.statistics, planner.allowed, RULE_OF_THREE / rarest
    last = assessment.resolving_level.level
    missing = needed - samples_from(assessment, last)
    # Cheap levels first: an event that shows there changes the whole plan.
    for level in statistics.levels if missing > 0 else ():
        if (short := missing if level.level == last else needed - level.count) > 0:
            wanted = allowed.up(level.points + short / level.replications)
            points = statistics.points | {level.level: min(wanted, allowed.most)}
            if 0 < (price := planner.price(points, statistics)) <= statistics.allowance:
                return next_round(points, "looking for rare events", price)
            return unconverged(
                f"Events as rare as {number(rarest)} need {wanted * level.replications:,} samples "
                f"on level {level.level}, which is more than the "
                f"{'budget' if price else 'point set'} allows. Raise tolerance.rarest"
                f"{' or [budget]' if price else ''}."
            )
    return None


def _while_cheap(planner: Planner, assessment: Assessment) -> Decision | None:
    statistics, allowed, points = (
        assessment.statistics,
        planner.allowed,
        assessment.statistics.points,
    )
    first = statistics.levels[0]
    alone = min(first.count, tuning.SEARCH_RUNS)
    searched = tuning.SEARCH_LEVELS if planner.setting.estimator != "plain" else 0
    for level in statistics.levels[:searched]:
        affordable = tuning.SEARCH_SHARE * statistics.spent / level.cost
        samples = min(affordable, tuning.SEARCH_RUNS / len(level.group))
        if level.coarse and level.group[-1] == first.level and not planner.setting.any_inputs:
            # No trial can check this correction, for a coupling that is off or for a far tail.
            alike = min(tuning.FIRST_CORRECTION_COST * first.cost / level.cost, 1) * alone
            samples = max(samples, min(alike, statistics.spent / level.cost))
        wanted = min(allowed.down(samples / level.replications), allowed.most)
        if wanted >= 2 * level.points:
            points[level.level] = wanted
    price = planner.price(points, statistics)
    if price > statistics.allowance:
        points, price = statistics.points, 0.0
    extremes, their_price = _extreme_inputs(planner, assessment, statistics.allowance - price)
    counts, price = telescoping(points) | extremes, price + their_price
    return Decision(counts, reason="looking for rare events", cost_to_go=price) if price else None


def _extreme_inputs(
    planner: Planner, assessment: Assessment, allowance: float
) -> tuple[Counts, float]:
    """One group of the first levels, as far up as is cheap and needed; and its price."""
    setting, statistics = planner.setting, assessment.statistics
    has_points = planner.allowed.most * setting.replications >= tuning.CANDIDATES
    tried = [group for group in statistics.trial_counts if group.serves == Trial.EXTREME_INPUTS]
    # Once the levels below are dropped, a trial counts only if it reaches the first correction.
    first = statistics.levels[0].level
    were_tried = any(first in g and (g.level > first or len(g) == 1) for g in tried)
    if were_tried or not (setting.fits and setting.any_inputs and has_points):
        return {}, 0.0
    last = assessment.resolving_level.level
    for depth, wanted, share in tuning.EXTREMES:
        levels = [each for each in statistics.levels[:depth] if each.level <= last]
        points = math.ceil(wanted / setting.replications)
        price = points * setting.replications * sum(each.fine_cost for each in levels)
        is_known = any(group.level == levels[-1].level for group in tried)
        if is_known or price > min(share * statistics.spent, allowance):
            continue
        if levels[-1].count >= tuning.SEARCHED_ANYWAY * tuning.CANDIDATES:
            break
        if design := extreme_design(levels[-1], points * setting.replications):
            return {Group(each.level for each in reversed(levels)).designed(design): points}, price
    return {}, 0.0
