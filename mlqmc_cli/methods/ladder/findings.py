"""Warnings about a ladder of levels, and advice that would make a sound run cheaper."""

import dataclasses
import itertools

import numpy as np

from mlqmc_cli.core.summary import Findings
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.coarse_levels import best_coarsest
from mlqmc_cli.methods.auto.guarded import GuardedEstimator
from mlqmc_cli.methods.auto.planner import AutoPlanner
from mlqmc_cli.methods.auto.predictions import Predictions
from mlqmc_cli.methods.extrapolation import order_warning
from mlqmc_cli.methods.growth import growing_corrections
from mlqmc_cli.statistics import diagnosis, tuning

# A smaller share of the cost is not worth changing the study for.
_WORTHWHILE_SAVING = 0.2
_OUTPUTS_WARNED_OF = 3


def findings(assessment: Assessment) -> Findings:
    statistics = assessment.statistics
    columns = assessment.criteria.columns
    found = [assessment.inconsistency.words] if assessment.inconsistency else []
    found += diagnosis.weak_coupling(statistics, columns)
    if not assessment.setting.calibration:  # its weights are uneven by nature, and have a guard
        found += diagnosis.high_kurtosis(statistics, columns)
    if np.isnan(assessment.std_error).any():
        found.append(
            "There is no error estimate: that takes two independent samples or randomised "
            "replications on every level."
        )
        return {"warnings": found}
    if not assessment.setting.exact_levels:
        found += diagnosis.levels_change_nothing(statistics)
        found += _against_the_order(assessment)
        # With a tolerance that it seems to meet, this is the reason why the run is unconverged.
        if not (assessment.goal.has_tolerance and assessment.within_tolerance.all()):
            found += filter(None, [growing_corrections(assessment)])
    # The bias of an output that the tolerance binds is judged, and refined, by the planner.
    judged = () if assessment.setting.exact_levels else assessment.criteria.names
    diverging = diagnosis.diverging(statistics, assessment.setting.pooled)
    found += [words for name, words in diverging.items() if name not in judged]
    found += diagnosis.no_variation(
        [c for c in assessment.constants if c.name in assessment.criteria.names]
    )
    if np.isnan(assessment.bias).any() and not assessment.goal.has_tolerance:
        found.append("One level cannot show the bias, so the error leaves it out.")
    found += [level.warning for level in statistics.levels if level.warning][:2]
    saving, does_harm = _better_coarsest(assessment)
    if assessment.goal.has_tolerance and not (does_harm or assessment.within_tolerance.all()):
        saving = ""  # it would read as the remedy for the missed tolerance
    advice = diagnosis.rare_flags(statistics, assessment.criteria.names, assessment.setting.derived)
    if does_harm:
        found.append(f"The coarsest levels do harm: {saving}")
    elif saving:
        advice.insert(0, saving[0].upper() + saving[1:])
    return {"warnings": found, "advice": advice}


def _against_the_order(assessment: Assessment) -> list[str]:
    """For the first few outputs that the tolerance binds, and that contradict `levels.order`."""
    statistics, setting = assessment.statistics, assessment.setting
    if not (setting.meshes and statistics.corrections):
        return []
    means = np.array([level.term.mean for level in statistics.corrections])
    noise = np.sqrt([level.term.error_variance for level in statistics.corrections])
    found = (
        order_warning(setting, statistics.levels[-1].level, means[:, own], noise[:, own], name)
        for name, own in statistics.layout.columns.items()
        if name in assessment.criteria.names
    )
    return list(itertools.islice(filter(None, found), _OUTPUTS_WARNED_OF))


def _better_coarsest(assessment: Assessment) -> tuple[str, bool]:
    """The saving from a finer first level, and whether the first correction is as noisy as Q."""
    statistics, setting = assessment.statistics, assessment.setting
    if setting.drop_coarse or len(statistics.levels) < 2:
        return "", False
    setting = dataclasses.replace(setting, exact_levels=True)
    measured = GuardedEstimator(setting).measure(statistics)
    level, cost = best_coarsest(Predictions(AutoPlanner(setting), measured))
    if cost > 1 - _WORTHWHILE_SAVING:
        return "", False
    first, column = statistics.levels[1], assessment.worst_column
    saving = (
        f"starting at level {level} would save about {1 - cost:.0%} of the cost. "
        f"Set levels.coarsest = {level}"
        + ("." if setting.estimator == "unbiased" else ', or "auto".')
    )
    noisy = first.correction.variance > tuning.HARMFUL_VARIANCE * first.fine.variance
    return saving, noisy[column]
