"""The summary document, and the level-by-level diagnostics stored beside it."""

import dataclasses

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.commands.setting_up.setup import Setup
from mlqmc_cli.core.counts import shape_of
from mlqmc_cli.core.groups import Group, difference
from mlqmc_cli.core.resolutions import encoded
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.guarded import GuardedEstimator
from mlqmc_cli.methods.auto.planner import AutoPlanner
from mlqmc_cli.methods.catalogue import uses_indices
from mlqmc_cli.methods.growth import growing_corrections
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.report.details import explained_parts
from mlqmc_cli.sampling.costs import Costs
from mlqmc_cli.sampling.loop import Loop
from mlqmc_cli.statistics import diagnosis, tuning
from mlqmc_cli.statistics.consistency import consistency
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.rates import fitted_lambda
from mlqmc_cli.store.format import span_row
from mlqmc_cli.store.record import Json

_WORTHWHILE_SAVING = 0.2
# An error below this share of the output's spread is rounding, and gives no saving to state.
_EXACT = 1e-8

# With fewer events than this on the coarsest level, a table of their counts is noise.
_EVENTS_TO_TELL = 10


def blank_summary(setup: Setup, seed: int | None, status: str, reason: str) -> Json:
    study, rates = setup.loaded.study, setup.setting.rates
    return {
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
        "tolerance": _tolerance(setup.setting.goal),
        "split": None,
        "estimator": None,
        "blind_spot": None,
        "mesh_error": None,
    }


def _tolerance(goal: Goal) -> Json:
    return {
        "rmse" if goal.confidence is None else "absolute": goal.absolute,
        "relative": goal.relative,
        "confidence": goal.confidence,
        "norm": "l2" if goal.l2 else "max",
    }


def level_entry(group: Group, count: float, setting: Setting, cost: float | None) -> Json:
    points, replications = shape_of(int(count * setting.replications), setting.replications)
    further: Json = {}
    if group.has_indices:
        further = {"index": group.resolution}
    elif group.serves:
        further = {"serves": group.serves}
    elif group.key:
        further = {"models": [setting.fidelity_names[lv - setting.coarsest] for lv in group.levels]}
    return {
        "level": encoded(group.resolution),
        **further,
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


def telling_column(assessment: Assessment, column: int) -> int:
    """Or its source's, if the levels say little of it: a Sobol' index, or an event hardly seen."""
    columns, first = assessment.statistics.layout.columns, assessment.statistics.levels[0]
    for each in assessment.setting.derived:
        if each.name in columns and columns[each.name].start <= column < columns[each.name].stop:
            is_unseen = first.fine.mean[column] * first.count < _EVENTS_TO_TELL
            if each.statistic == "sobol" or (each.threshold is not None and is_unseen):
                source = columns[each.of]
                entries = range(source.start, source.stop)
                return entries[int(column - columns[each.name].start) % len(entries)]
    return column


def shown_column(assessment: Assessment) -> int:
    """For level tables: the worst output among those that depend on the level, if any does."""
    depends = np.zeros(assessment.statistics.layout.width, bool)
    for level in assessment.statistics.corrections:
        depends |= (level.correction.mean != 0) | (level.correction.variance > 0)
    columns = assessment.criteria.columns
    if depends[assessment.worst_column] or not depends[columns].any():
        return telling_column(assessment, assessment.worst_column)
    columns = columns[depends[columns]]
    worst = columns[np.argmax(np.nan_to_num(assessment.error[columns]))]
    return telling_column(assessment, int(worst))


def add_level_statistics(entries: list[Json], assessment: Assessment) -> None:
    column, statistics = shown_column(assessment.ladder or assessment), assessment.statistics
    for entry, level in zip(entries, statistics.levels, strict=False):
        shown = level.correction if statistics.is_ladder else level.term
        mean, variance = shown.mean[column], shown.variance[column]
        entry.update(mean=mean, variance=variance, output=statistics.layout.label(column))


def used_samples(loop: Loop, assessment: Assessment | None) -> Json:
    """For the run file: the samples behind the estimate, and how they add up to it."""
    levels = assessment.statistics.levels if assessment else ()
    spans = [span for span in loop.sampler.present_spans() if not span.group.serves]
    return {
        "windows": [span_row(span) for span in spans[: len(levels) or None]],
        "coefficients": [level.coefficients or difference(level.group) for level in levels],
    }


def answer(assessment: Assessment) -> Json:
    """The part of the summary that the samples decide."""
    statistics = assessment.statistics
    layout, criteria, goal = statistics.layout, assessment.criteria, assessment.goal
    parts = {
        key: layout.unpack(getattr(assessment, key))
        for key in ("estimate", "std_error", "bias", "error")
    }
    plain, unextrapolated = assessment.plain_estimate, assessment.unextrapolated
    parts |= {
        "plain_estimate": layout.unpack(plain),
        "control_variates": layout.unpack(unextrapolated - plain),
        "extrapolation": layout.unpack(assessment.estimate - unextrapolated),
    }
    outputs: Json = {
        name: {key: part[name] for key, part in parts.items()} for name in layout.names
    }
    for each in (each for each in assessment.setting.derived if each.statistic == "sobol"):
        shape, inputs = dict(layout)[each.name], list(assessment.setting.inputs or ())
        labels = [
            f"{('first order', 'total')[kind]}, {inputs[j]}" + f", {each.of}{entry}" * bool(entry)
            for kind, j, *entry in np.ndindex(shape)
        ]
        outputs[each.name]["labels"] = np.reshape(labels, shape).tolist()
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
        "monte_carlo_cost": variance / std_error**2 * run_cost
        if run_cost and std_error > _EXACT * variance**0.5
        else None,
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


def details(assessment: Assessment, evaluator: Evaluator) -> Json:
    """What the method has to say besides, with any points of the cube as the model's inputs."""
    found = assessment.details()
    for event in found.get("rare_events", {}).values():
        for point in event.get("points", ()):
            point["inputs"] = _as_inputs(point["normal"], evaluator.simulation)
            inputs = evaluator.simulation.inputs
            event |= {"units": inputs.units, "coordinates": inputs.labels(len(point["normal"]))}
    if assessment.ladder and uses_indices(assessment.setting):
        found["index_set"] = {"words": "All axes are refined together, which is cheaper here."}
    return found


def _as_inputs(normal: Floats, simulation: Simulation) -> Json:
    inputs = simulation.inputs
    x = inputs.at_normal(np.pad(normal, (0, max((inputs.dimension or 0) - len(normal), 0))))
    return inputs.by_name(x) or {"x": x}


def remarks(assessment: Assessment, details: Json) -> tuple[list[str], list[str]]:
    """Warnings, and ways to make a sound run cheaper."""
    found, advice = _of_ladder(assessment.ladder) if assessment.ladder else ([], [])
    parts = explained_parts(details)
    found += [each for part in parts for each in part.get("warnings", ())]
    advice += [each for part in parts for each in part.get("advice", ())]
    return found, advice


def _of_ladder(assessment: Assessment) -> tuple[list[str], list[str]]:
    statistics = assessment.statistics
    columns = assessment.criteria.columns
    found = [assessment.inconsistency.words] if assessment.inconsistency else []
    found += diagnosis.weak_coupling(statistics, columns)
    found += diagnosis.high_kurtosis(statistics, columns)
    if np.isnan(assessment.std_error).any():
        found.append(
            "There is no error estimate: that takes two independent samples or randomised "
            "replications on every level."
        )
        return found, []
    if not assessment.setting.exact_levels:
        found += diagnosis.levels_change_nothing(statistics)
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
        return [*found, f"The coarsest levels do harm: {saving}"], advice
    return found, [saving[0].upper() + saving[1:], *advice] if saving else advice


def _better_coarsest(assessment: Assessment) -> tuple[str, bool]:
    """The saving from a finer first level, and whether the first correction is as noisy as Q."""
    statistics, setting = assessment.statistics, assessment.setting
    if setting.drop_coarse or len(statistics.levels) < 2:
        return "", False
    setting = dataclasses.replace(setting, exact_levels=True)
    predictions = AutoPlanner(setting).predictions(GuardedEstimator(setting).measure(statistics))
    level, cost = predictions.best_coarsest_from_scratch()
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


def level_diagnostics(assessment: Assessment, costs: Costs) -> Json | None:
    """None unless the groups are a ladder of levels."""
    if assessment.ladder is None:
        return None
    statistics, column = assessment.statistics, shown_column(assessment.ladder)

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
