"""The summary document, and the level-by-level diagnostics stored beside it."""

from typing import cast

import numpy as np

from mlqmc_cli.commands.setting_up.setup import Setup
from mlqmc_cli.core.counts import shape_of
from mlqmc_cli.core.designs import Trial
from mlqmc_cli.core.groups import Group, Role, difference
from mlqmc_cli.core.resolutions import encoded
from mlqmc_cli.core.summary import (
    POSTERIOR_MEAN,
    Answer,
    DerivedEntry,
    GroupKeys,
    LevelEntry,
    OutputEntry,
    Split,
    Status,
    Summary,
    Tolerance,
)
from mlqmc_cli.methods.analyses import ANALYSES
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.points.inputs import Inputs
from mlqmc_cli.sampling.costs import Costs
from mlqmc_cli.sampling.loop import Loop
from mlqmc_cli.statistics.consistency import consistency
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.rates import fitted_lambda
from mlqmc_cli.store.format import span_row
from mlqmc_cli.store.record import Json

# An error below this share of the output's spread is rounding, and gives no saving to state.
_EXACT = 1e-8

# With fewer events than this on the coarsest level, a table of their counts is noise.
_EVENTS_TO_TELL = 10


def blank_summary(setup: Setup, seed: int | None, status: Status, reason: str) -> Summary:
    """The summary before there are any samples."""
    study, rates = setup.loaded.study, setup.setting.rates
    summary: Summary = {
        "name": setup.loaded.name,
        "status": status,
        "reason": reason,
        "outputs": {},
        "levels": [],
        "rates": rates.as_json(),
        "total_cost": 0.0,
        "evaluations": [],
        "cost_unit": "model units" if setup.setting.cost or study.estimates else "seconds",
        "seconds": 0.0,
        "warnings": list(setup.notes),
        "advice": [],
        "seed": seed,
        "pools": [{"name": "default", "samples": []}],
        "sampler": study.sampler.kind,
        "allocation": study.method.allocation,
        "tolerance": _tolerance(setup.setting),
        "split": None,
        "estimator": None,
        "blind_spot": None,
        "mesh_error": None,
    }
    if study.derived:
        summary["derived"] = {
            name: cast(DerivedEntry, table.model_dump(exclude_none=True))
            for name, table in study.derived.items()
        }
    return summary


def _tolerance(setting: Setting) -> Tolerance:
    goal = setting.goal
    norm = "l2" if goal.l2 else "max"
    rest: Tolerance = {"relative": goal.relative, "confidence": goal.confidence, "norm": norm}
    if setting.calibration:
        rest["posterior"] = setting.calibration.tolerance
    if goal.confidence is None:
        return {"rmse": goal.absolute, **rest}
    return {"absolute": goal.absolute, **rest}


def level_entry(group: Group, count: float, setting: Setting, cost: float | None) -> LevelEntry:
    points, replications = shape_of(
        samples := round(count * setting.replications), setting.replications
    )
    if points * replications != samples:  # an emulator's runs
        points, replications = samples, 1
    further: GroupKeys = {"serves": group.serves} if group.serves else {}
    for analysis in ANALYSES:
        further |= analysis.group_keys(group, setting)
    return {
        "level": encoded(group.resolution),
        **further,  # type: ignore[typeddict-item]  # mypy wants it to have the optional keys
        "points": points,
        "replications": replications,
        "samples": points * replications,
        "mean": None,
        "variance": None,
        "cost": cost,
        "failures": 0,
        "output": None,
    }


def sampled_levels(loop: Loop) -> list[LevelEntry]:
    """The groups behind the means, with their whole points so far."""
    if not any(group.is_sampled for group in loop.sampler.asked):
        return _emulated_levels(loop)
    levels = []
    for group, points in loop.sampler.present_counts().items():
        if group.serves:
            continue
        cost = loop.costs.of(group) if loop.setting.cost or loop.costs.measured(group) else None
        levels.append(entry := level_entry(group, points, loop.setting, cost))
        moments = loop.sampler.receiver.expected[group].moments
        entry["failures"] = entry["samples"] - (moments.count if moments else 0)
    return levels


def _emulated_levels(loop: Loop) -> list[LevelEntry]:
    """Each level's runs. Every one serves the terms on both sides, so the cost is that of one."""
    entries: dict[int, LevelEntry] = {}
    for group in sorted(loop.sampler.asked):
        cost = loop.costs.of(group) if loop.setting.cost or loop.costs.measured(group) else None
        blank = level_entry(Group.of(group.level), 0, loop.setting, cost)
        entry = entries.setdefault(group.level, blank | {"replications": 1})
        if found := loop.sampler.receiver.expected.get(group):
            entry["points"] = entry["samples"] = entry["samples"] + found.samples
            entry["failures"] += found.skipped
    return list(entries.values())


def add_levels(summary: Summary, levels: list[LevelEntry]) -> None:
    summary["levels"] = levels
    summary["pools"] = [{"name": "default", "samples": [level["samples"] for level in levels]}]


def informative_column(assessment: Assessment, column: int) -> int:
    """`column`, or that of its source if it is a Sobol' index or an event seldom seen.

    The levels' means and variances of those say little.
    """
    columns, first = assessment.statistics.layout.columns, assessment.statistics.levels[0]
    for each in assessment.setting.derived:
        if each.name in columns and columns[each.name].start <= column < columns[each.name].stop:
            is_unseen = first.fine.mean[column] * first.count < _EVENTS_TO_TELL
            if each.statistic == "sobol" or (each.threshold is not None and is_unseen):
                source = columns[each.of]
                entries = range(source.start, source.stop)
                return entries[int(column - columns[each.name].start) % len(entries)]
    return column


def column_for_tables(assessment: Assessment) -> int:
    """The column that level tables show: the worst of those that depend on the level, if any do."""
    depends = np.zeros(assessment.statistics.layout.width, bool)
    for level in assessment.statistics.corrections:
        depends |= (level.correction.mean != 0) | (level.correction.variance > 0)
    columns = assessment.criteria.columns
    if depends[assessment.worst_column] or not depends[columns].any():
        return informative_column(assessment, assessment.worst_column)
    columns = columns[depends[columns]]
    worst = columns[np.argmax(np.nan_to_num(assessment.error[columns]))]
    return informative_column(assessment, int(worst))


def add_level_statistics(entries: list[LevelEntry], assessment: Assessment) -> None:
    """Fills in each entry's mean and variance, for one column of the outputs."""
    column, statistics = column_for_tables(assessment.ladder or assessment), assessment.statistics
    if statistics.is_emulated:
        entries = [entry for entry in entries if entry["level"] in statistics.points]
    for entry, level in zip(entries, statistics.levels, strict=False):
        shown = level.correction if assessment.ladder else level.term
        mean, variance = shown.mean[column], shown.variance[column]
        entry.update(
            {"mean": mean, "variance": variance, "output": statistics.layout.label(column)}
        )


def used_samples(loop: Loop, assessment: Assessment | None) -> Json:
    """For the run file: the ranges of samples behind the estimate, and their coefficients."""
    levels = assessment.statistics.levels if assessment else ()
    spans = [span for span in loop.sampler.present_spans() if not span.group.serves]
    # `report stats` judges its statistics by the same evidence as the run.
    evidence: Json = {"dropped": [], "trials": []}
    if assessment:
        statistics, setting = assessment.statistics, assessment.setting
        evidence = {"pooled": setting.pooled, "positions": setting.positions}
        for key, groups in (("dropped", statistics.dropped), ("trials", statistics.trials)):
            # The emulator's runs serve as a trial too, but are stored in groups of their own.
            stored = (each for each in groups if each.group.serves != Trial.EMULATED)
            evidence[key] = [span_row(loop.sampler.span(g.group, g.points)) for g in stored]
    training = [
        span.overlap(held)
        for span in loop.sampler.spans(loop.sampler.asked)
        if span.group.role is Role.TRAINING
        for held in loop.sampler.index.held(span.group)
        if span.overlap(held).size > 0
    ]
    evidence["emulator"] = None
    if training and loop.setting.emulation:
        from mlqmc_cli.commands.summarising.training import emulation_entries  # loads SciPy

        evidence |= emulation_entries(loop.setting.emulation, training, assessment)
    is_emulated = bool(assessment and assessment.statistics.is_emulated)
    return evidence | {
        "training": list(map(span_row, training)),
        "emulated_levels": [level.level for level in levels] if is_emulated else [],
        "windows": [span_row(span) for span in spans[: len(levels) or None]],
        "coefficients": [level.coefficients or difference(level.group) for level in levels]
        * (not is_emulated),
    }


def _outputs(assessment: Assessment) -> dict[str, OutputEntry]:
    layout = assessment.statistics.layout
    plain, unextrapolated = assessment.plain_estimate, assessment.unextrapolated

    def entry(own: slice, shape: tuple[int, ...]) -> OutputEntry:
        return {
            "estimate": assessment.estimate[own].reshape(shape),
            "std_error": assessment.std_error[own].reshape(shape),
            "bias": assessment.bias[own].reshape(shape),
            "error": assessment.error[own].reshape(shape),
            "plain_estimate": plain[own].reshape(shape),
            "control_variates": (unextrapolated[own] - plain[own]).reshape(shape),
            "extrapolation": (assessment.estimate[own] - unextrapolated[own]).reshape(shape),
        }

    outputs = {
        name: entry(layout.columns[name], shape)
        for name, shape in layout
        if not name.startswith(POSTERIOR_MEAN)
    }
    for analysis in ANALYSES:
        for name, labels in analysis.entry_labels(assessment):
            outputs[name]["labels"] = labels
    return outputs


def answer(assessment: Assessment) -> Answer:
    statistics = assessment.statistics
    layout, criteria, goal = statistics.layout, assessment.criteria, assessment.goal
    worst = assessment.worst
    error, bias, std_error = (
        criteria.size(getattr(assessment, key))[worst] for key in ("error", "bias", "std_error")
    )
    variances, run_cost = assessment.plain_monte_carlo() or (np.zeros(layout.width), 0.0)
    variance = criteria.variance(variances)[worst]
    if any(lv.controlled for lv in statistics.levels):
        # A fit may leave far less sampling error than is needed.
        std_error = max(std_error, bias / goal.quantile())
    tolerance = assessment.error_scale[worst] if goal.has_tolerance else None
    theta = goal.theta
    if theta is None and tolerance and bias <= tolerance:
        theta = goal.theta_for(bias / tolerance)
    return {
        "outputs": _outputs(assessment),
        "driving_outputs": criteria.names,
        "rates": assessment.rates.as_json(),
        "worst": {
            "output": criteria.label(worst),
            "estimate": assessment.estimate[assessment.worst_column],
            "error": error,
            "tolerance": tolerance,
        },
        "split": split_in_words(goal, theta),
        "monte_carlo_cost": variance / std_error**2 * run_cost
        if run_cost and std_error > _EXACT * variance**0.5
        else None,
    }


def split_in_words(goal: Goal, theta: float | None) -> Split | None:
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


def conclude(summary: Summary, assessment: Assessment, inputs: Inputs) -> list[str]:
    """Adds what each analysis says of a finished run, and returns their warnings."""
    cast(Json, summary).update(assessment.details())
    summary["estimator"] = {"name": assessment.setting.estimator, "words": ""}
    found = [each for one in ANALYSES for each in one.conclude(summary, assessment, inputs)]
    summary["advice"] = [tip for each in found for tip in each.get("advice", ())]
    return [warning for each in found for warning in each.get("warnings", ())]


def kept_by_analyses(assessment: Assessment) -> Json:
    """For a finished run's `diagnostics`."""
    return {key: each for one in ANALYSES for key, each in one.diagnostics(assessment).items()}


def conclude_plan(summary: Summary, warm_up: Assessment) -> list[str]:
    """Adds what each analysis says of a plan, and returns their warnings."""
    found = [each for one in ANALYSES for each in one.conclude_plan(summary, warm_up)]
    return [warning for each in found for warning in each.get("warnings", ())]


def level_diagnostics(assessment: Assessment, costs: Costs) -> Json | None:
    """Giles' table of the levels, or None unless the groups are a ladder."""
    if assessment.ladder is None:
        return None
    statistics, column = assessment.statistics, column_for_tables(assessment.ladder)

    def row(below: LevelStatistics | None, level: LevelStatistics) -> Json:
        quantity = level.correction
        return {
            "level": level.level,
            "samples": level.samples,
            "mean": quantity.mean[column],
            "variance": quantity.variance[column],
            "std_error": np.sqrt(quantity.error_variance[column]),
            "kurtosis": quantity.kurtosis[column] if quantity.variance[column] > 0 else None,
            "fine_mean": level.fine.mean[column],
            "fine_variance": level.fine.variance[column],
            "consistency": consistency(below, level)[column] if below else None,
            "cost": level.cost,
            "seconds": costs.measured(level.group),
            "lambda": fitted_lambda(quantity, column),
            "rungs": [[rule.points, np.sqrt(rule.variance[column])] for rule in quantity.by_size],
        }

    return {
        "output": statistics.layout.label(column),
        "levels": list(map(row, (None, *statistics.levels), statistics.levels)),
    }
