"""What the estimator used and saved, and what its error leaves out."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlqmc_cli.core.summary import BlindSpot, EstimatorEntry, MeshError
from mlqmc_cli.core.wording import error_name, number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto import rare_events
from mlqmc_cli.methods.auto.guarded import GuardedEstimator
from mlqmc_cli.methods.auto.planner import AutoPlanner
from mlqmc_cli.methods.auto.predictions import Predictions
from mlqmc_cli.methods.blind_spot import blind_spot as unseen_by
from mlqmc_cli.statistics import diagnosis, tuning
from mlqmc_cli.statistics.weights import level_weights

_OUTPUTS_NAMED = 4


def _levels(numbers: list[int]) -> str:
    if len(numbers) > 2 and numbers == list(range(numbers[0], numbers[-1] + 1)):
        return f"levels {numbers[0]} to {numbers[-1]}"
    return f"level{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def estimator_used(assessment: Assessment) -> EstimatorEntry:
    statistics, setting = assessment.statistics, assessment.setting
    fitted = [level.level for level in statistics.levels if level.controlled]
    weights = level_weights(statistics.levels)[:, assessment.worst_column]
    dropped = [level for level in setting.ladder if level < statistics.levels[0].level]
    extrapolated = bool(np.any(assessment.estimate != statistics.estimate))
    found: EstimatorEntry = {
        "name": setting.estimator,
        "control_variates": fitted,
        "extrapolated": extrapolated,
        "dropped_levels": dropped,
        "step": setting.step,
        "weights": weights,
        "plain_error": None,
        "plain_cost": None,
        "words": "",
    }
    used = [f"control variates on {_levels(fitted)}"] if fitted else []
    if (weights != 1).any():
        used.append(f"the weights {', '.join(f'{each:.3g}' for each in weights)} on its levels")
    used += [f"extrapolation beyond level {statistics.levels[-1].level}"] * extrapolated
    words = [f"The estimate leaves out {_levels(dropped)}, which did harm."] if dropped else []
    if setting.step > 1:
        words.append(f"Each correction spans up to {setting.step} levels (levels.step).")
    if used:
        plain_error, plain_cost = _plain_error_and_cost(assessment)
        found.update({"plain_error": plain_error, "plain_cost": plain_cost})
        listed = "; ".join(used) if len(used) > 2 else " and ".join(used)
        words.append(f"The estimate uses {listed}.")
        if plain_error > assessment.criteria.size(assessment.error)[assessment.worst]:
            factor = (plain_cost or 0) / statistics.spent
            cost = f", and would need about {factor:.0f} times the cost" * bool(factor >= 2)
            error = f"{number(plain_error, 2)} as its {error_name(setting.goal.confidence)}"
            words.append(f"The plain sum of the same samples has {error}{cost}.")
    if tried := rare_events.extremes_in_use(statistics):
        words.append(
            f"The {tried.samples} most extreme of {tuning.CANDIDATES:,} random inputs were also "
            f"tried, up to level {tried.level}."
        )
    return found | {"words": " ".join(words)}


def _plain_error_and_cost(assessment: Assessment) -> tuple[float, float | None]:
    """The plain sum's error on the worst output, and its predicted cost to meet the tolerance."""
    statistics = assessment.statistics
    setting = replace(assessment.setting, estimator="plain")
    plain = GuardedEstimator(setting).measure(
        statistics.with_levels(level.uncontrolled() for level in statistics.all_levels)
    )
    # Its bias is priced with the sharper means, or the plain sum would look worse than it is.
    sharper = GuardedEstimator(setting).measure(statistics)
    candidate = None
    if setting.goal.has_tolerance and not np.isnan(sharper.bias).any():
        candidate = Predictions(AutoPlanner(setting), plain).cheapest(sharper.biases(0.0))
    error = plain.criteria.size(plain.error)[assessment.worst]
    return error, statistics.spent + candidate.cost if candidate else None


def blind_spot(assessment: Assessment) -> BlindSpot:
    level, setting = assessment.resolving_level.level, assessment.setting
    found = unseen_by(
        rare_events.samples_from(assessment, level),
        f"level {level} and finer" * (level > setting.coarsest),
        setting.estimator != "plain" and assessment.goal.has_tolerance,
    )
    tried = rare_events.extremes_in_use(assessment.statistics)
    return found | {"level": level, "extreme_inputs": tried.samples if tried else 0}


def mesh_error(assessment: Assessment, units: Mapping[str, str]) -> MeshError:
    """For a study that aims at one level's mean: how far that may be from the exact solution's."""
    level, ladder = assessment.setting.last, assessment.ladder
    words = (
        f"The answer is the mean on level {level} (levels.finest), so the error leaves out the "
        "mesh error."
    )
    sizes = _suggested_bias(ladder) if ladder else assessment.mesh_errors()
    if not sizes:
        return {"level": level, "outputs": {}, "words": f"{words} These samples cannot show it."}
    bound = assessment.criteria.names
    shown = sorted(sizes, key=lambda name: (sizes[name] is not None, name not in bound))
    parts = [
        f"no limit for {name}"
        if sizes[name] is None
        else f"about {number(sizes[name], 2)} {units.get(name, '')}".strip() + f" for {name}"
        for name in shown[:_OUTPUTS_NAMED]
    ]
    words += f" The levels suggest {', '.join(parts)}."
    if ladder and len(ladder.statistics.corrections) == 1:
        words += " That is the change between the two levels; a third would show its rate."
    return {"level": level, "outputs": sizes, "words": words}


def _suggested_bias(assessment: Assessment) -> dict[str, float | None]:
    """Of each output's worst entry; None where it diverges. Empty with a single level."""
    statistics = assessment.statistics
    if not statistics.corrections:
        return {}
    sizes = np.abs(statistics.corrections[-1].term.mean)
    if len(statistics.corrections) > 1:
        unlimited = replace(assessment.setting, exact_levels=False)
        if (tail := GuardedEstimator(unlimited).measure(statistics).tail) is None:
            return {}
        sizes = tail.rms[0]
    diverging = diagnosis.diverging(statistics)
    return {
        name: None if name in diverging else float(sizes[own].max())
        for name, own in statistics.layout.columns.items()
    }
