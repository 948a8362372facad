"""Notices a run whose forecast cost has grown far beyond an earlier one, and names the cause."""

import math

from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.coarse_levels import Spikes
from mlqmc_cli.methods.planner import Decision
from mlqmc_cli.statistics import tuning

# Ordinary forecasts move by a factor of ten as the rates come to show.
_RUNAWAY_GROWTH = 100


class Forecasts:
    def __init__(self) -> None:
        self._least = math.inf  # of the forecasts of the whole cost since the last warning

    def warning(self, assessment: Assessment, decision: Decision) -> str | None:
        """Is given each round's decision in turn."""
        if not (decision.is_forecast and assessment.goal.has_tolerance):
            return None
        forecast = assessment.statistics.spent + (decision.cost_to_go or 0)
        if (growth := forecast / self._least) < _RUNAWAY_GROWTH:
            self._least = min(self._least, forecast)
            return None
        self._least = forecast
        return (
            f"The forecast cost has grown {number(growth, 2)} times, to {number(forecast, 2)}. "
            f"{_likely_cause(assessment)} A [budget] limits the cost, and a run that is stopped "
            "keeps its samples."
        )


def _likely_cause(assessment: Assessment) -> str:
    statistics, column = assessment.statistics, assessment.worst_column
    output = assessment.criteria.label(assessment.worst)
    if statistics.is_ladder and (stable := Spikes(assessment).above_instability()):
        return f"Levels below {stable} seem unstable for some inputs: raise levels.coarsest."
    spikiest = max(statistics.levels, key=lambda level: level.term.kurtosis[column])
    has_missed = any((level.missed + 0 * level.term.mean)[column] for level in statistics.levels)
    if has_missed or spikiest.term.kurtosis[column] > tuning.KURTOSIS_OF_RARE_JUMPS:
        return (
            f"Rare inputs give {output} values far from the others. If the solver is unstable "
            "there, raise levels.coarsest or make it report a failure."
        )
    if assessment.bias[column] > assessment.std_error[column]:
        return f"The bias of {output} falls slowly, so the tolerance needs much finer levels."
    return f"{output} varies more, or has a smaller mean, than the first samples showed."
