"""The summary document, and the level-by-level diagnostics stored beside it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from mlqmc_cli.estimate import diagnosis
from mlqmc_cli.estimate.evidence import Evidence, LevelEvidence
from mlqmc_cli.estimate.goal import Goal
from mlqmc_cli.estimate.planners.auto import AutoPlanner
from mlqmc_cli.estimate.planners.base import Assessment
from mlqmc_cli.estimate.rates import variance_decay
from mlqmc_cli.running.method import Method
from mlqmc_cli.store.record import Json

_WORTHWHILE_SAVING = 0.2
_NOISY_CORRECTION = 0.1


def blank_summary(method: Method, seed: int | None, status: str, reason: str) -> Json:
    study, rates = method.loaded.study, method.setting.rates
    return {
        "name": method.loaded.name,
        "status": status,
        "reason": reason,
        "outputs": {},
        "levels": [],
        "rates": rates.as_json(),
        "total_cost": 0.0,
        "cost_unit": "model units" if method.setting.cost or study.estimates else "seconds",
        "seconds": 0.0,
        "warnings": list(method.notes),
        "advice": [],
        "seed": seed,
        "pools": [{"name": "default", "samples": []}],
        "sampler": study.sampler.kind,
        "allocation": study.method.allocation,
        "tolerance": _tolerance(method.setting.goal),
        "split": None,
    }


def _tolerance(goal: Goal) -> Json:
    return {
        "rmse" if goal.confidence is None else "absolute": goal.absolute,
        "relative": goal.relative,
        "confidence": goal.confidence,
        "norm": "l2" if goal.l2 else "max",
    }


def level_entry(level: int, points: int, replications: int, cost: float | None) -> Json:
    return {
        "level": level,
        "points": points,
        "replications": replications,
        "samples": points * replications,
        "mean": None,
        "variance": None,
        "cost": cost,
        "failures": 0,
        "output": None,
    }


def with_levels(summary: Json, levels: list[Json]) -> Json:
    pools = [{"name": "default", "samples": [level["samples"] for level in levels]}]
    return {**summary, "levels": levels, "pools": pools}


def shown_column(evidence: Evidence, assessment: Assessment) -> int:
    """For level tables: the worst output among those that depend on the level, if any does."""
    depends = np.zeros(evidence.layout.width, bool)
    for level in evidence.corrections:
        depends |= (level.correction.mean != 0) | (level.correction.variance > 0)
    columns = assessment.criteria.columns
    if depends[assessment.worst_column] or not depends[columns].any():
        return assessment.worst_column
    columns = columns[depends[columns]]
    return int(columns[np.argmax(np.nan_to_num(assessment.error[columns]))])


def level_statistics(position: int, evidence: Evidence, assessment: Assessment) -> Json:
    column, series = shown_column(evidence, assessment), evidence.levels[position].correction
    return {
        "mean": series.mean[column],
        "variance": series.variance[column],
        "output": evidence.layout.label(column),
    }


def answer(evidence: Evidence, assessment: Assessment) -> Json:
    """The part of the summary that the samples decide."""
    layout, criteria, goal = evidence.layout, assessment.criteria, assessment.goal
    parts = {
        key: layout.unpack(getattr(assessment, key))
        for key in ("estimate", "std_error", "bias", "error")
    }
    outputs = {name: {key: part[name] for key, part in parts.items()} for name in layout.names}
    worst, finest = assessment.worst, evidence.levels[-1]
    error, bias, std_error = (
        criteria.size(getattr(assessment, key))[worst] for key in ("error", "bias", "std_error")
    )
    variance = criteria.variance(evidence.finest_variance)[worst]
    tolerance = assessment.yardstick[worst] if goal.has_tolerance else None
    theta = goal.theta
    if theta is None and tolerance and bias <= tolerance:
        theta = goal.theta_for(bias / tolerance)
    return {
        "outputs": outputs,
        "driving_outputs": criteria.names,
        "rates": assessment.rates.as_json(),
        "worst": {
            "output": criteria.label(worst),
            "estimate": assessment.estimate[assessment.worst_column],
            "error": error,
            "tolerance": tolerance,
        },
        "split": split_in_words(goal, theta),
        "monte_carlo_cost": variance / std_error**2 * finest.fine_cost if std_error > 0 else None,
    }


def split_in_words(goal: Goal, theta: float | None) -> Json | None:
    if theta is None:
        return None
    if goal.confidence is None:
        words = (
            f"{theta:.0%} of the squared tolerance is left to bias and {1 - theta:.0%} to "
            "statistical error"
        )
    else:
        words = (
            f"{theta:.0%} of the tolerance is left to statistical error and {1 - theta:.0%} to bias"
        )
    return {"theta": theta, "words": words}


def remarks(
    method: Method, evidence: Evidence, assessment: Assessment
) -> tuple[list[str], list[str]]:
    """Warnings, and ways to make a sound run cheaper."""
    columns = assessment.criteria.columns
    found = diagnosis.broken_couplings(evidence, columns)
    found += diagnosis.high_kurtosis(evidence, columns)
    if np.isnan(assessment.std_error).any():
        found.append(
            "There is no error estimate: that takes two independent samples or randomised "
            "replications on every level."
        )
        return found, []
    found += diagnosis.no_variation(
        [c for c in assessment.constants if c.name in assessment.criteria.names]
    )
    if np.isnan(assessment.bias).any() and not assessment.goal.has_tolerance:
        found.append("One level cannot show the bias, so the error leaves it out.")
    found += [level.doubt for level in evidence.levels if level.doubt][:2]
    saving, does_harm = _better_coarsest(method, evidence, assessment)
    if does_harm:
        return [*found, f"The coarsest levels do harm: {saving}"], []
    return found, [saving[0].upper() + saving[1:]] if saving else []


def _better_coarsest(
    method: Method, evidence: Evidence, assessment: Assessment
) -> tuple[str, bool]:
    """The saving from a finer first level, and whether the first correction is as noisy as Q."""
    if method.setting.drop_coarse or len(evidence.levels) < 2:
        return "", False
    judge = AutoPlanner(dataclasses.replace(method.setting, exact_levels=True))
    level, cost = judge.prospects(evidence, judge.assess(evidence)).best_coarsest_from_scratch()
    if cost > 1 - _WORTHWHILE_SAVING:
        return "", False
    first, column = evidence.levels[1], assessment.worst_column
    saving = (
        f"starting at level {level} would save about {1 - cost:.0%} of the cost. "
        f'Set levels.coarsest = {level}, or "auto".'
    )
    return saving, first.correction.variance[column] > _NOISY_CORRECTION * first.fine.variance[
        column
    ]


def level_diagnostics(evidence: Evidence, column: int, seconds: Mapping[int, Any]) -> Json:
    def row(below: LevelEvidence | None, level: LevelEvidence) -> Json:
        series = level.correction
        slope = variance_decay(series, column)
        return {
            "level": level.level,
            "samples": level.samples,
            "mean": series.mean[column],
            "variance": series.variance[column],
            "std_error": np.sqrt(series.error_variance[column]),
            "kurtosis": series.kurtosis[column] if series.variance[column] > 0 else None,
            "fine_mean": level.fine.mean[column],
            "fine_variance": level.fine.variance[column],
            "consistency": diagnosis.consistency(below, level)[column] if below else None,
            "cost": level.cost,
            "seconds": seconds.get(level.level),
            "lambda": slope and slope / 2,
            "rungs": [[rung.points, np.sqrt(rung.variance[column])] for rung in series.rungs],
        }

    return {
        "output": evidence.layout.label(column),
        "levels": list(map(row, (None, *evidence.levels), evidence.levels)),
    }
