"""From a plan for the whole run to the next round of it."""

import itertools
import math
from dataclasses import replace

import numpy as np

from mlqmc_cli.core.groups import telescoping
from mlqmc_cli.methods.auto.predictions import (
    Candidate,
    Predictions,
    is_predicted,
    warmup_points,
    with_next_level,
)
from mlqmc_cli.methods.planner import Decision, Points, next_round
from mlqmc_cli.statistics import tuning


def part_of(candidate: Candidate, share: float, predictions: Predictions) -> Decision | None:
    """A round that reaches `share` of the candidate's total cost; None if that is too near."""
    statistics = predictions.statistics
    spent = statistics.spent
    stage = min(share * (spent + candidate.allocation.cost), tuning.MOST_GROWTH * spent) - spent
    if len(candidate.allocation.points) > len(statistics.levels):
        warm_ups = candidate.frontier.best_within(0).cost
        stage = min(stage, warm_ups + (tuning.GROWTH_WITH_NEW_LEVELS - 1) * spent)
    if stage < tuning.LEAST_STAGE * spent:
        return None
    points = candidate.frontier.best_within(stage).points
    points = {
        level: min(count, candidate.allocation.points[level]) for level, count in points.items()
    }
    decision = take(points, predictions, "approaching", candidate.allocation.cost)
    if decision.counts is None:
        return None
    adds_level = len(decision.points) > len(statistics.levels)
    worth_a_round = (
        predictions.planner.price(decision.points, statistics) >= tuning.LEAST_ROUND * spent
    )
    return decision if adds_level or worth_a_round else None


def take(
    wanted: Points, predictions: Predictions, reason: str, cost_to_go: float = 0.0
) -> Decision:
    """`wanted`, held back where it rests on a long extrapolation."""
    planner, assessment = predictions.planner, predictions.assessment
    statistics = assessment.statistics
    allowed, have, finest = planner.allowed, statistics.points, max(statistics.points)
    points = {}
    for level, guarded in zip(predictions.levels, predictions.guarded, strict=True):
        is_suspected = guarded.suspected[assessment.worst_column] > 0.5
        growth = tuning.GROWTH_ON_SUSPICION * (1 if is_suspected else tuning.MOST_GROWTH)
        if level.count < tuning.SAMPLES_FOR_A_GOOD_FIT:
            growth = min(growth, predictions.policy.growth_while_fitting)
        points[level.level] = min(wanted[level.level], allowed.up(level.points * growth))
    new_levels = [level for level in wanted if level > finest]
    more_levels = min((len(new_levels) + 1) // 2, tuning.MOST_LEVELS_A_ROUND)
    # Two corrections that vanish show an exact level, once they have the samples for it.
    last = [level.correction for level in predictions.levels[-2:]]
    vanish = [not (each.mean.any() or each.variance.any()) for each in last]
    if vanish[-1]:
        more_levels = min(more_levels, 0 if all(vanish) and points != have else 1)
    for below, number in itertools.pairwise([finest, *new_levels[:more_levels]]):
        # Only the dearest level may have less than a warm-up.
        whole = max(points[below], warmup_points(planner, math.inf))
        more = {below: whole, number: min(wanted[number], whole)}
        all_else = statistics.spent + planner.price(points, statistics)
        if below > finest and planner.price({number: more[number]}, statistics) > all_else:
            break  # the level below may show that this one is not needed
        points |= more
    if points == have:  # the prediction says enough and the test does not, by a hair
        parts = assessment.level_variance[:, assessment.worst_column]
        costs = [level.samples * level.cost for level in predictions.levels]
        number = predictions.levels[int(np.argmax(parts / costs))].level
        points[number] = min(allowed.up(have[number] * 1.05), allowed.most)
        if points == have:
            return planner.out_of_points(assessment)
    price = planner.price(points, statistics)
    return next_round(points, reason=reason, cost_to_go=max(cost_to_go, price))


def cheap_levels_first(decision: Decision, predictions: Predictions) -> Decision | None:
    """In place of a round that adds a level: samples that the present ones need anyway.

    Better fits and sharper means often show that the costly level is not needed.
    """
    planner, statistics = predictions.planner, predictions.statistics
    have = statistics.points
    if not (new := {lv: n for lv, n in decision.points.items() if lv not in have}):
        return None
    if statistics.spent > (price := planner.price(new, statistics)):
        return None
    frontier = predictions.frontier(0, tuning.SHARP_MEANS * predictions.tolerance)
    room = predictions.policy.share_of_new_level * price
    allocation = frontier.cheapest(1.0)
    if allocation is None or allocation.cost > room:
        allocation = frontier.best_within(room)
    if allocation.cost == 0:
        return None
    return take(allocation.points, predictions, "approaching", decision.cost_to_go or 0.0)


def fits_first(decision: Decision, predictions: Predictions) -> Decision | None:
    """In place of a round that is mostly for a few dear samples: its cheap part.

    Where the finest level is given, it is sampled long before the fits below it are good enough to
    predict it.
    """
    planner, statistics = predictions.planner, predictions.statistics
    if not (planner.setting.exact_levels and statistics.levels[0].controlled and decision.counts):
        return None
    whole, cheap = planner.price(decision.points, statistics), statistics.points
    if whole < tuning.LEAST_STAGE * statistics.spent:
        return None
    for level in statistics.levels:
        more = cheap | {level.level: decision.points.get(level.level, level.points)}
        if planner.price(more, statistics) > tuning.SHARE_OF_NEW_LEVEL * whole:
            break
        cheap = more
    waits = level.count < tuning.SAMPLES_OF_A_DEAR_LEVEL and cheap not in (statistics.points, more)
    return replace(decision, counts=telescoping(cheap)) if waits else None


def until_rate_shows(decision: Decision | None, predictions: Predictions) -> Decision | None:
    """`decision`, or None to end the run, as amended while the corrections are too few for a rate.

    Until then a slow rate cannot be ruled out. So no cost is predicted beyond the round, since it
    would alarm for no reason, and corrections that barely fall get another, if that is cheap.
    """
    planner, statistics = predictions.planner, predictions.statistics
    if len(statistics.corrections) >= predictions.policy.fewest_corrections:
        return decision
    if decision:
        price = planner.price(decision.points, statistics)
        return replace(decision, cost_to_go=price) if decision.counts else decision
    if not _barely_fall(predictions) or not planner.setting.finer_than(statistics.levels[-1].level):
        return None
    price = planner.price(points := with_next_level(planner, statistics), statistics)
    is_cheap = price <= min(statistics.spent * planner.setting.step, statistics.allowance)
    return next_round(points, "measuring the bias", price) if is_cheap else None


def _barely_fall(predictions: Predictions) -> bool:
    """The last two corrections of the worst output, or of any other where noise cannot do that."""
    assessment, corrections = predictions.assessment, predictions.statistics.corrections
    if len(corrections) < 2 or assessment.noise is None:
        return False
    means = np.abs([level.term.mean for level in corrections[-2:]])
    if means[1, assessment.worst_column] > tuning.SLOW_RATIO * means[0, assessment.worst_column]:
        return True
    before, last = assessment.criteria.size(means)
    margins = tuning.CLEAR_GROWTH * assessment.criteria.size(assessment.noise[-2:])
    return bool((last - margins[1] > tuning.SLOW_RATIO * (before + margins[0])).any())


def whole_warm_ups(decision: Decision | None, predictions: Predictions) -> Decision | None:
    """For a level that began with fewer samples. `decision` is None where the run would end.

    It may end on them if they are predicted. It adds no level on their evidence, since their noise
    may be all that makes the bias look large.
    """
    planner, assessment = predictions.planner, predictions.assessment
    statistics, fewest = assessment.statistics, warmup_points(planner, math.inf)
    if decision and not decision.points.keys() - statistics.points.keys():
        return None
    more = {
        level.level: fewest
        for below, level in itertools.pairwise(statistics.levels)
        if level.points < fewest
        and (decision or not (is_predicted(level, assessment) and is_predicted(below, assessment)))
    }
    if not (price := planner.price(points := statistics.points | more, statistics)):
        return None
    reason = "measuring the bias" if decision else "finishing"
    return next_round(points, reason, price) if price <= statistics.allowance else None


def starting_at(level: int, cost: float, predictions: Predictions) -> Decision | None:
    """Drops the levels below `level`, if that leaves `cost` times the cost and so is worth it."""
    if cost > tuning.DROP_BELOW:
        return None
    points = {number: n for number, n in predictions.statistics.points.items() if number >= level}
    return next_round(points, reason=f"starting at level {level} saves {1 - cost:.0%}")
