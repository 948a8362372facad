"""The time that a run has left: a range that holds nine times in ten, or none.

The present round is certain, so its end is the low figure. What follows rests on the planner's
forecasts, which err by factors. `python -m benchmarks.waiting` measures how often the range holds.
"""

import math
from collections import Counter

from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.sampling.budget import LEAST_SHARE_SPENT
from mlqmc_cli.sampling.loop import Loop, Step
from mlqmc_cli.sampling.pace import Bounds, Pace

# A run seldom lasts more than so many times its forecast,
_BEYOND_FORECAST = 2.5
# unless that has just grown by this factor.
_STILL_GROWING = 2.0
# A range is of no use if it lets the whole run last so many times its least.
_WIDEST = 20.0
# A run of fewer seconds is not worth a forecast.
_YOUNGEST = 1.0


def round_left(loop: Loop, between_rounds: bool) -> Bounds | None:
    """The seconds until the round in hand ends, or the one that has just been decided."""
    dispatcher, decided = loop.dispatcher, loop.step and loop.step.decision.counts
    is_sampling = loop.sampler.receiver.expected and dispatcher.throughputs.timed
    # Workers that are bound to levels do not share the work evenly.
    if not is_sampling or dispatcher.age < _YOUNGEST or dispatcher.topology.workers_per_level:
        return None
    if loop.step and not decided:
        return None
    pace = Pace(dispatcher, loop.costs)
    return (
        pace.of_samples(loop.sampler.lacking(decided))
        if decided and between_rounds
        else pace.of_round()
    )


class TimeLeft:
    def __init__(self) -> None:
        self._totals: dict[int, float] = {}  # the forecasts of the whole cost, by round

    def of(self, loop: Loop, this_round: Bounds) -> Bounds | None:
        dispatcher, step, planner = loop.dispatcher, loop.step, loop.method.planner
        low, high, elapsed = this_round.low, this_round.high + dispatcher.pause, dispatcher.age
        if step and planner.adapts:
            # Earlier launches count as if these workers had taken their samples.
            elapsed = max(elapsed, step.statistics.spent * _seconds_per_cost(loop, step))
            low, high = self._with_later_rounds(loop, step, Bounds(low, high), elapsed)
        elif not step and (planner.adapts or not planner.forecast_without_samples()):
            high = math.inf
        if limit := loop.budget.limits.seconds:
            left = max(limit - loop.budget.seconds, 0.0)
            low, high = min(low, left), min(high, left + dispatcher.pause)
        return Bounds(low, high) if elapsed + high <= _WIDEST * (elapsed + low) else None

    def _with_later_rounds(
        self, loop: Loop, step: Step, this_round: Bounds, elapsed: float
    ) -> Bounds:
        """The time of this round, with that of the rounds after it."""
        planner, statistics, forecast = loop.method.planner, step.statistics, loop.forecast()
        assert forecast and step.decision.counts
        asked, rate, (low, high) = step.decision.counts, _seconds_per_cost(loop, step), this_round
        price, further = planner.price_of(asked, statistics), _beyond(asked, forecast.counts, loop)
        later = sum(count * planner.cost_of(group, statistics) for group, count in further.items())
        to_go, number = max(price + later, step.decision.cost_to_go or 0), len(loop.sampler.rounds)
        total = self._totals[number] = statistics.spent + to_go
        is_growing = total > _STILL_GROWING * self._totals.get(number - 1, math.inf)
        in_one_round = Pace(loop.dispatcher, loop.costs).typical(further)
        whole = elapsed + math.sqrt(low * high) + max((to_go - price) * rate, in_one_round)
        most = (
            _BEYOND_FORECAST * whole - elapsed if forecast.is_firm and not is_growing else math.inf
        )
        if loop.budget.limits.cost:
            # So far the rounds were small, so later ones keep the workers at least as busy.
            most = min(most, high + (statistics.allowance - price) * elapsed / statistics.spent)
        if not planner.goal.has_tolerance:
            low += max(LEAST_SHARE_SPENT * total - statistics.spent - price, 0.0) * rate
        return Bounds(low, max(high, most))


def _seconds_per_cost(loop: Loop, step: Step) -> float:
    """In wall time, with all workers busy."""
    return loop.costs.seconds_per_cost(step.statistics) / loop.dispatcher.executor.capacity


def _beyond(asked: Counts, forecast: Counts, loop: Loop) -> dict[Group, int]:
    """The forecast's further samples. Groups with the same members count as one."""
    samples = Counter[Group]()
    for counts, sign in ((forecast, 1), (asked, -1)):
        for group, count in counts.items():
            samples[Group(group)] += sign * round(count * loop.setting.replications)
    return +samples
