"""Samples that the error does not need, taken to look for rare events before a run ends."""

import math

import numpy as np

from mlqmc_cli.core.groups import Counts, Group, telescoping
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.policy import Policy
from mlqmc_cli.methods.auto.predictions import lacks_spikes
from mlqmc_cli.methods.planner import Decision, Planner, next_round, unconverged
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.extremes import extreme_design
from mlqmc_cli.statistics.levels import LevelStatistics

# An event that n samples do not show has a chance below 3 / n, at 95% confidence.
RULE_OF_THREE = -math.log(0.05)


def rare_event_level(assessment: Assessment) -> LevelStatistics:
    """The first level that is so near the one below that finer ones would show no new event."""
    levels, size = assessment.statistics.levels, assessment.criteria.size
    spread = size(assessment.spread)
    for level in levels[1:]:
        change = size(np.sqrt(level.correction.mean**2 + level.correction.variance))
        if (change <= tuning.RESOLVED * spread).all():
            return level
    return levels[-1]


def samples_from(assessment: Assessment, level: int) -> int:
    """The evaluations on this level and finer ones, each at a point of its own."""
    return sum(each.count for each in assessment.statistics.levels if each.level >= level)


def search(planner: Planner, assessment: Assessment) -> Decision | None:
    """None if the run may end."""
    if (rarest := planner.goal.rarest) and (more := _down_to(rarest, planner, assessment)):
        return more
    return _while_cheap(planner, assessment)


def _down_to(rarest: float, planner: Planner, assessment: Assessment) -> Decision | None:
    statistics, allowed, needed = assessment.statistics, planner.allowed, RULE_OF_THREE / rarest
    last = rare_event_level(assessment).level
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
    for level in statistics.levels[: Policy.of(planner.setting).search_levels]:
        affordable = tuning.SEARCH_SHARE * statistics.spent / level.cost
        samples = min(affordable, tuning.SEARCH_RUNS / len(level.group))
        if level.coarse and level.group[-1] == first.level:
            # It must meet the coarsest level's far tail, to take out what is spurious there.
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


def extremes_on_next_level(
    planner: Planner, assessment: Assessment, decision: Decision
) -> Decision | None:
    """In place of a dearer round: shows whether the first level's spikes are an instability."""
    statistics, tried = assessment.statistics, assessment.statistics.extremes
    if not (tried and tried.group.design and decision.counts and len(statistics.levels) > 1):
        return None
    first, second = statistics.levels[:2]
    if second.level in tried.group or not lacks_spikes(first)[assessment.worst_column]:
        return None
    if (price := tried.samples * second.cost) > planner.price(decision.points, statistics):
        return None
    counts = telescoping(statistics.points) | {
        second.group.designed(tried.group.design): tried.points
    }
    return Decision(counts, reason="looking for rare events", cost_to_go=price)


def _extreme_inputs(
    planner: Planner, assessment: Assessment, allowance: float
) -> tuple[Counts, float]:
    """One group of the first levels, as far up as is cheap and needed; and its price."""
    setting, statistics = planner.setting, assessment.statistics
    has_points = planner.allowed.most * setting.replications >= tuning.CANDIDATES
    were_tried = any(statistics.levels[0].level in group for group in statistics.extreme_counts)
    if were_tried or not (setting.fits and setting.any_inputs and has_points):
        return {}, 0.0
    last = rare_event_level(assessment).level
    for depth, wanted, share in tuning.EXTREMES:
        levels = [each for each in statistics.levels[:depth] if each.level <= last]
        points = math.ceil(wanted / setting.replications)
        price = points * setting.replications * sum(each.fine_cost for each in levels)
        if price > min(share * statistics.spent, allowance):
            continue
        if levels[-1].count >= tuning.SEARCHED_ANYWAY * tuning.CANDIDATES:
            break
        if design := extreme_design(levels[-1], points * setting.replications):
            return {Group(each.level for each in reversed(levels)).designed(design): points}, price
    return {}, 0.0
