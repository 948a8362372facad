"""The least error for what a budget leaves."""

from dataclasses import replace

from mlqmc_cli.estimate.planners.base import Decision
from mlqmc_cli.estimate.planners.prospects import Prospects
from mlqmc_cli.estimate.planners.stages import MOST_GROWTH, STAGES, part_of, starting_at, take

_MOST_POINTS_WITHOUT_VARIANCE = 2**20


def spend(prospects: Prospects) -> Decision:
    planner, evidence, assessment = prospects.planner, prospects.evidence, prospects.assessment
    spent, allowance = evidence.spent, evidence.allowance

    def affordable(decision: Decision) -> bool:
        return bool(decision.points and planner.price(decision.points, evidence) <= allowance)

    may_drop = planner.setting.drop_coarse and allowance > spent
    if may_drop and (dropped := starting_at(*prospects.best_coarsest_from_scratch(), prospects)):
        return dropped
    option = prospects.most_accurate(assessment.biases(0.0), allowance)
    for _, share in STAGES:
        if (stage := part_of(option, share, prospects)) and affordable(stage):
            return replace(stage, cost_to_go=allowance)
    rest = prospects.most_accurate(assessment.biases(), allowance).purchase
    if rest.cost > 0.01 * spent:
        last = take(rest.points, prospects, "spending the rest", rest.cost)
        if affordable(last):
            return last
    if not assessment.std_error.any() and (further := _look_for_variance(prospects)):
        return further
    if max(evidence.points.values()) >= planner.counts.most:
        return planner.out_of_points(assessment)
    return planner.out_of_budget(assessment)


def _look_for_variance(prospects: Prospects) -> Decision | None:
    counts, evidence, base = prospects.planner.counts, prospects.evidence, prospects.levels[0]
    affordable = evidence.allowance / (base.cost * base.replications)
    affordable += base.points * counts.extensible
    points = counts.down(min(affordable, MOST_GROWTH * base.points, _MOST_POINTS_WITHOUT_VARIANCE))
    if points <= base.points:
        return None
    return Decision({**evidence.points, base.level: points}, reason="looking for rare events")
