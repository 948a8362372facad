"""The ranges in which a planned run's cost and time lie, nine times in ten."""

import math

from mlqmc_cli.core.summary import Summary
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.planner import Forecast
from mlqmc_cli.sampling.budget import LEAST_SHARE_SPENT
from mlqmc_cli.sampling.loop import Loop
from mlqmc_cli.sampling.pace import Bounds, Pace

# A run to a tolerance over its plan. A warm-up knows neither how well later fits will do, nor how
# many levels the bias will take. `python -m benchmarks.waiting` measures how often this holds.
_OVER_PLAN = Bounds(1 / 6, 12.0)
# Under budget.runs, the mean run costs up to so many times that of the first round.
_DEARER_RUNS = 5.0


def add_ranges(
    summary: Summary, loop: Loop, forecast: Forecast, assessment: Assessment | None
) -> None:
    """Without an assessment, `forecast` is only the run's first round."""
    predicted, limits = summary["total_cost"], loop.budget.limits
    low, high = _cost(predicted, loop, forecast, assessment)
    if assessment is None and limits.runs:
        high = min(high, _DEARER_RUNS * predicted * limits.runs / sum(summary["evaluations"]))
    high = max(low, min(high, limits.cost or math.inf))
    summary["cost_range"] = [low, high] if high < math.inf else None
    if not ((seconds := summary["predicted_seconds"]) and predicted):
        return
    pace, replications = Pace(loop.dispatcher, loop.costs), loop.setting.replications
    doubt = pace.doubt({group: round(n * replications) for group, n in forecast.counts.items()})
    least, most = seconds * low / predicted * doubt.low, seconds * high / predicted * doubt.high
    most = max(most, *(pace.of_one(group).high for group in forecast.counts))
    if limit := limits.seconds:
        is_spent = loop.method.planner.adapts and not (
            loop.setting.goal.has_tolerance or limits.cost or limits.runs
        )
        least, most = LEAST_SHARE_SPENT * limit if is_spent else min(least, limit), min(most, limit)
    summary["seconds_range"] = [least, max(least, most)] if most < math.inf else None


def _cost(
    predicted: float, loop: Loop, forecast: Forecast, assessment: Assessment | None
) -> Bounds:
    planner = loop.method.planner
    if not planner.adapts and (assessment or planner.forecast_without_samples()):
        return Bounds(predicted, predicted)
    if not planner.goal.has_tolerance:
        if assessment:
            return Bounds(LEAST_SHARE_SPENT * predicted, math.inf)
        if (budget := loop.budget.limits).runs is None and not budget.seconds:
            return Bounds(max(predicted, LEAST_SHARE_SPENT * (budget.cost or 0)), math.inf)
    if assessment is None:
        return Bounds(predicted, math.inf)
    spent = assessment.statistics.spent
    if not (counts := loop.method.decide(assessment).counts):
        return Bounds(min(spent, predicted), max(spent, predicted))
    certain = spent + planner.price_of(counts, assessment.statistics)
    most = _OVER_PLAN.high * max(predicted, certain) if forecast.is_firm else math.inf
    # The emulator's first runs may suggest several levels more than it will need.
    least = 0.0 if assessment.statistics.is_emulated else _OVER_PLAN.low * predicted
    return Bounds(min(max(certain, least), predicted), most)
