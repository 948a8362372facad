"""The least error for what a budget leaves."""

from dataclasses import replace

from mlqmc_cli.methods.auto.predictions import Predictions
from mlqmc_cli.methods.auto.stages import part_of, starting_at, take
from mlqmc_cli.methods.planner import Decision, next_round
from mlqmc_cli.statistics import tuning

_MOST_POINTS_WITHOUT_VARIANCE = 2**20


def spend(predictions: Predictions) -> Decision:
    planner, statistics, assessment = (
        predictions.planner,
        predictions.statistics,
        predictions.assessment,
    )
    spent, allowance = statistics.spent, statistics.allowance

    def affordable(decision: Decision) -> bool:
        return bool(decision.points and planner.price(decision.points, statistics) <= allowance)

    may_drop = planner.setting.drop_coarse and allowance > spent
    if may_drop and (
        dropped := starting_at(*predictions.best_coarsest_from_scratch(), predictions)
    ):
        return dropped
    candidate = predictions.most_accurate(assessment.biases(0.0), allowance)
    for _, share in tuning.STAGES:
        if (stage := part_of(candidate, share, predictions)) and affordable(stage):
            return replace(stage, cost_to_go=allowance)
    rest = predictions.most_accurate(assessment.biases(), allowance).allocation
    if rest.cost > 0.01 * spent:
        last = take(rest.points, predictions, "spending the rest", rest.cost)
        if affordable(last):
            return last
    if not assessment.std_error.any() and (further := _look_for_variance(predictions)):
        return further
    if max(statistics.points.values()) >= planner.allowed.most:
        return planner.out_of_points(assessment)
    return planner.out_of_budget(assessment)


def _look_for_variance(predictions: Predictions) -> Decision | None:
    allowed, statistics, base = (
        predictions.planner.allowed,
        predictions.statistics,
        predictions.levels[0],
    )
    affordable = statistics.allowance / (base.cost * base.replications)
    affordable += base.points * allowed.extensible
    points = allowed.down(
        min(affordable, tuning.MOST_GROWTH * base.points, _MOST_POINTS_WITHOUT_VARIANCE)
    )
    if points <= base.points:
        return None
    return next_round({**statistics.points, base.level: points}, reason="looking for rare events")
