"""Notices a run whose forecast cost has grown far beyond an earlier one, and names the cause."""

from typing import NamedTuple

import numpy as np

from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.coarse_levels import Spikes
from mlqmc_cli.methods.auto.predictions import shows_rate
from mlqmc_cli.methods.planner import Decision
from mlqmc_cli.statistics import tuning

# Ordinary forecasts move by a factor of ten or so.
_RUNAWAY_GROWTH = 100


class _Forecast(NamedTuple):
    cost: float  # of the whole run
    is_whole: bool  # until a rate shows, it leaves out the levels that are yet to come


class Forecasts:
    def __init__(self) -> None:
        self._since_warning: list[_Forecast] = []

    def warning(self, assessment: Assessment, decision: Decision) -> str | None:
        """Is given each round's decision in turn."""
        if not (decision.is_forecast and assessment.goal.has_tolerance):
            return None
        statistics = assessment.statistics
        is_whole = not statistics.is_ladder or shows_rate(assessment.setting, statistics)
        latest = _Forecast(statistics.spent + (decision.cost_to_go or 0), is_whole)
        self._since_warning.append(latest)
        # New levels may well cost a hundred times the first few, but spikes are always news.
        spikes = _cause_in_spikes(assessment)
        earlier = [each.cost for each in self._since_warning if each.is_whole or spikes]
        if (growth := latest.cost / min(earlier, default=np.inf)) < _RUNAWAY_GROWTH:
            return None
        self._since_warning = [latest]
        return (
            f"The forecast cost has grown {number(growth, 2)} times, to {number(latest.cost, 2)}. "
            f"{spikes or _other_cause(assessment)} A [budget] limits the cost, and a run that is "
            "stopped keeps its samples."
        )


def _cause_in_spikes(assessment: Assessment) -> str | None:
    statistics, column = assessment.statistics, assessment.worst_column
    if statistics.is_ladder and (stable := Spikes(assessment).above_instability()):
        return f"Levels below {stable} seem unstable for some inputs: raise levels.coarsest."
    far_beyond = (lv.missed > tuning.DWARFED * lv.correction.variance for lv in statistics.levels)
    return _rare_inputs(assessment) if any(each[column] for each in far_beyond) else None


def _other_cause(assessment: Assessment) -> str:
    column, output = assessment.worst_column, assessment.criteria.label(assessment.worst)
    kurtosis = max(level.term.kurtosis[column] for level in assessment.statistics.levels)
    if kurtosis > tuning.KURTOSIS_OF_RARE_JUMPS:
        return _rare_inputs(assessment)
    if assessment.bias[column] > assessment.std_error[column]:
        return f"The bias of {output} falls slowly, so the tolerance needs much finer levels."
    return f"{output} varies more, or has a smaller mean, than the first samples showed."


def _rare_inputs(assessment: Assessment) -> str:
    return (
        f"Rare inputs give {assessment.criteria.label(assessment.worst)} values far from the "
        "others. If the solver is unstable there, raise levels.coarsest or report a failure."
    )
