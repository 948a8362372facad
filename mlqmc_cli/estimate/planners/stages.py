"""From a plan for the whole run to the next round of it."""

import numpy as np

from mlqmc_cli.estimate.planners.base import Decision, Points
from mlqmc_cli.estimate.planners.prospects import Option, Prospects

# (standard deviations taken off the bias, the share of the predicted total cost to reach)
STAGES = ((1.0, 0.25), (0.0, 0.75))
MOST_GROWTH = 16.0
# Coarse levels are dropped when that leaves at most this share of the cost.
DROP_BELOW = 0.85
_MOST_LEVELS_A_ROUND = 3


def part_of(option: Option, share: float, prospects: Prospects) -> Decision | None:
    """A round that reaches `share` of the option's total cost; None if that is too near."""
    evidence = prospects.evidence
    spent = evidence.spent
    stage = min(share * (spent + option.purchase.cost), MOST_GROWTH * spent) - spent
    if stage < 0.25 * spent:
        return None
    points = option.frontier.best_within(stage).points
    points = {level: min(count, option.purchase.points[level]) for level, count in points.items()}
    decision = take(points, prospects, "approaching", option.purchase.cost)
    if decision.points is None:
        return None
    adds_level = len(decision.points) > len(evidence.levels)
    worth_a_round = prospects.planner.price(decision.points, evidence) >= 0.1 * spent
    return decision if adds_level or worth_a_round else None


def take(wanted: Points, prospects: Prospects, reason: str, cost_to_go: float = 0.0) -> Decision:
    """`wanted`, held back where it rests on a long extrapolation."""
    planner, assessment, evidence = prospects.planner, prospects.assessment, prospects.evidence
    counts, have, finest = planner.counts, evidence.points, max(evidence.points)
    points = {}
    for level, guarded in zip(prospects.levels, prospects.guarded, strict=True):
        # A variance that is only suspected fades quickly once more samples fail to show it.
        growth = 4 if guarded.suspected[assessment.worst_column] > 0.5 else 4 * MOST_GROWTH
        points[level.level] = min(wanted[level.level], counts.up(level.points * growth))
    more_levels = min((max(wanted) - finest + 1) // 2, _MOST_LEVELS_A_ROUND)
    last = prospects.levels[-1].correction
    if not (last.mean.any() or last.variance.any()):  # one more level shows if it is exact
        more_levels = min(more_levels, 1)
    for number in range(finest + 1, finest + 1 + more_levels):
        level_alone = {number: min(wanted[number], points[number - 1])}
        all_else = evidence.spent + planner.price(points, evidence)
        if number > finest + 1 and planner.price(level_alone, evidence) > all_else:
            break  # the level below may show that this one is not needed
        points |= level_alone
    if points == have:  # the prediction says enough and the test does not, by a hair
        parts = assessment.level_variance[:, assessment.worst_column]
        costs = [level.samples * level.cost for level in prospects.levels]
        number = prospects.levels[int(np.argmax(parts / costs))].level
        points[number] = min(counts.up(have[number] * 1.05), counts.most)
        if points == have:
            return planner.out_of_points(assessment)
    price = planner.price(points, evidence)
    return Decision(points, reason=reason, cost_to_go=max(cost_to_go, price))


def starting_at(level: int, cost: float, prospects: Prospects) -> Decision | None:
    """Drops the levels below `level`, if that leaves `cost` times the cost and so is worth it."""
    if cost > DROP_BELOW:
        return None
    points = {number: n for number, n in prospects.evidence.points.items() if number >= level}
    return Decision(points, reason=f"starting at level {level} saves {1 - cost:.0%}")
