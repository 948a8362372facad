"""The levels that a run can use: within the model's, the pools' and the point set's limits."""

import contextlib
import functools
from dataclasses import replace
from typing import Any

from mlqmc_cli.core import limits
from mlqmc_cli.core.groups import Group
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.model.spec import ModelKeyError
from mlqmc_cli.statistics.refinement import (
    FEWEST_STEPS,
    Meshes,
    likely_meshes,
    uneven_positions,
    wanted_step,
)
from mlqmc_cli.study.loading import LoadedStudy
from mlqmc_cli.study.mesh_sizes import mesh_sizes, values_by_level
from mlqmc_cli.study.schema import Study

# The statistics that may take samples of their own, which are refined level by level.
_SAMPLED_ON_EVERY_LEVEL = ("sobol", "exceedance", "below", "quantile", "cvar")
_LEVELS_TOO_CLOSE = (
    "These levels differ so little that their rate of convergence is hard to see, and the bias may "
    "be far larger than stated. Refine by a factor of at least 1.3 from one level to the next."
)


def _last_level_key(study: Study) -> str:
    return "levels.finest" if study.levels.finest is not None else "method.points"


def within_model(
    loaded: LoadedStudy, setting: Setting, simulation: Simulation, required: bool, notes: list[str]
) -> Setting:
    """With the model's costs, and no level beyond its last.

    If the study's last level is `required`, a model that lacks it is refused.
    """
    study, top = loaded.study, simulation.max_level
    if simulation.declares_cost:
        setting = replace(setting, cost=functools.cache(simulation.cost))
    elif study.budget.cost:
        raise loaded.error(
            "budget.cost",
            "the model declares no cost. Give it cost(level) or model.cost, or use budget.seconds",
        )
    if setting.last > limits.LEVEL:
        raise loaded.error("method.points", f"goes beyond the limit of level {limits.LEVEL}")
    if top is None or top > setting.last:
        return setting
    if top < setting.coarsest or (required and top < setting.last):
        key = "levels.coarsest" if top < setting.coarsest else _last_level_key(study)
        raise loaded.error(key, f"the model's levels end at {top}. Stay within them")
    corrections = top - setting.coarsest
    fewest = 1 if study.rates.alpha or study.levels.order else 2
    unknowable = corrections < fewest and not setting.exact_levels
    if unknowable and simulation.has_levels:
        needs = "two corrections, or one and levels.order"
        notes.append(
            f"The model ends at level {top}, so the answer is that level's mean. Its bias from "
            f"the exact solution cannot be known (that takes {needs}) and is not in the error."
        )
    return replace(
        setting,
        last=top,
        exact_levels=setting.exact_levels or unknowable,
        beyond_last="Give the model finer levels (its max_level is reached)",
    )


def with_meshes(loaded: LoadedStudy, setting: Setting, simulation: Simulation) -> Setting:
    """With what the study states or suggests of the levels' mesh sizes."""
    study, per_level = loaded.study, simulation.spec.per_level or {}
    sizes = mesh_sizes(study.levels.size, per_level)
    if sizes and simulation.axes:
        raise loaded.error("levels.size", "does not apply to a model with axes. Remove it")
    if 0 < len(sizes) <= setting.last:
        raise loaded.error(
            "levels.size",
            f"ends at level {len(sizes) - 1}, but the levels go up to {setting.last}. Give a size "
            f"for each from level 0, or start and factor, or set levels.max = {len(sizes) - 1}",
        )
    if simulation.axes or simulation.spec.fidelities:
        return setting
    setting = replace(
        setting,
        meshes=Meshes.of(sizes[: setting.last + 1], study.levels.order),
        likely_meshes=likely_meshes(map(values_by_level, per_level.values())),
    )
    if setting.exact_levels:
        return setting
    levels = range(setting.coarsest, setting.last + 1, setting.step)
    positions = uneven_positions(
        _possible_sizes(study, simulation, levels), _declared_costs(simulation, levels)
    )
    return replace(setting, positions=positions)


def _possible_sizes(study: Study, simulation: Simulation, levels: range) -> list[list[Any]]:
    """The stated mesh sizes, or else each list of `per_level`."""
    per_level = simulation.spec.per_level or {}
    given = [each for each in per_level.values() if isinstance(each, list)]
    if sizes := mesh_sizes(study.levels.size, per_level):
        given = [sizes]
    return [each[levels.start : levels.stop : levels.step] for each in given]


def _declared_costs(simulation: Simulation, levels: range) -> list[float]:
    costs = []
    # A model may fail to price a level that no run will reach.
    with contextlib.suppress(MlqmcError):
        for level in levels if simulation.declares_cost else ():
            costs.append(simulation.cost(Group.of(level)))
    if simulation.prices_only_pairs and levels.start == 0 and len(costs) > 2:
        costs[0] = costs[1] ** 2 / costs[2]  # as if level 0 had a coarse member too
    return costs


def with_step(
    loaded: LoadedStudy,
    setting: Setting,
    simulation: Simulation | None,
    used_so_far: int | None,
    notes: list[str],
) -> Setting:
    """With the number of levels that a correction spans.

    A run that continues keeps the step that it has `used_so_far`, unless the study names one.
    """
    study, obstacle = loaded.study, _obstacle_to_skipping(loaded.study, simulation)
    step, pooled = study.levels.given_step, 1
    if obstacle and step > 1:
        raise loaded.error("levels.step", f"{obstacle}. Remove this key")
    is_free = study.levels.step == study.method.allocation == "auto"
    if is_free and simulation and not simulation.spec.fidelities:
        top = setting.last if simulation.max_level is None else simulation.max_level
        levels = range(setting.coarsest, min(setting.last, top) + 1)
        costs = _declared_costs(simulation, levels)
        wanted = wanted_step(
            _possible_sizes(study, simulation, levels), costs, setting.exact_levels
        )
        most = min(wanted, (len(levels) - 1) // FEWEST_STEPS) if study.estimator != "plain" else 1
        step = 1 if obstacle else used_so_far or max(most, 1)
        if not setting.exact_levels:
            pooled = max(most // step, 1) if _can_pool(study, simulation) else 1
            if wanted >= 2 * step * pooled:
                notes.append(_LEVELS_TOO_CLOSE)
    setting = replace(setting, step=step, pooled=pooled)
    if setting.exact_levels or study.method.points or study.levels.gives("max"):
        return setting
    return replace(setting, last=min(step * pooled * setting.last, limits.LEVEL))


def _can_pool(study: Study, simulation: Simulation) -> bool:
    """Whether the bias may be judged on sums of corrections, as only the default method does."""
    is_default = study.estimator in ("auto", "extrapolated") and not simulation.axes
    return is_default and not _takes_own_samples(study)


def _takes_own_samples(study: Study) -> bool:
    return any(each.statistic in _SAMPLED_ON_EVERY_LEVEL for each in study.derived.values())


def _obstacle_to_skipping(study: Study, simulation: Simulation | None) -> str | None:
    """Why a correction cannot span several levels, or None if it can."""
    if study.method.allocation not in ("auto", "fixed"):
        return f'allocation "{study.method.allocation}" uses every level'
    if study.estimator not in ("auto", "extrapolated", "plain"):
        return f'estimator "{study.estimator}" chooses its own levels'
    if simulation is None or study.estimates:
        return "[estimates] describe neighbouring levels"
    if not simulation.takes_any_group or simulation.prolongs or simulation.axes:
        return "this model relates only neighbouring levels"
    if _takes_own_samples(study):
        return "probabilities, quantiles and Sobol' indices use every level"
    if study.resources.workers_per_level:
        return "resources.workers_per_level gives workers to every level"
    return None


def within_pools(loaded: LoadedStudy, setting: Setting, required: bool) -> Setting:
    """Ends the levels before the first that no pool can take."""
    resources = loaded.study.resources
    cores = resources.cores_per_sample or [1]
    if len(resources.pools) > 1:
        setting = replace(setting, cost=None)  # the model's own says nothing of their speeds
    for position, level in enumerate(range(setting.coarsest, setting.last + 1)):
        width = cores[min(position, len(cores) - 1)]
        if any(level in (p.levels or [level]) and width <= p.workers for p in resources.pools):
            continue
        problem = f"may take level {level}" + f" and has the {width} workers for it" * (width > 1)
        if required or setting.exact_levels or not position:
            raise loaded.error("resources.pools", f"none {problem}")
        return replace(setting, last=level - 1, beyond_last=f"Add a pool that {problem}")
    return setting


def within_dimension(
    loaded: LoadedStudy, setting: Setting, simulation: Simulation, most: int, required: bool
) -> Setting:
    """Ends the levels before the first with more inputs than the point set's `most`."""
    sampler = loaded.study.sampler
    most = min(most, limits.DIMENSION)
    required = required or setting.exact_levels
    try:
        # A fine level's last inputs matter least, so padding them beats ending unconverged.
        by_default = not required and simulation.dimension(setting.coarsest) <= most
        if by_default if sampler.padding is None else sampler.padding:
            most = limits.DIMENSION
        last, too_many = simulation.usable_levels(setting.coarsest, setting.last, most)
    except ModelKeyError as error:
        raise loaded.error(error.key, error.reason) from None
    if too_many is None:
        return setting
    if too_many > limits.DIMENSION:
        problem = f"takes {too_many:,} inputs, above the limit of {limits.DIMENSION:,}"
        advice = "Give the model fewer inputs"
    else:
        problem = (
            f"takes {too_many:,} inputs, but these {sampler.kind} points have {most:,} dimensions"
        )
        advice = "Set sampler.padding = true to fill the rest with iid numbers"
    if last < setting.coarsest or required:
        raise loaded.error("sampler.kind", f"level {last + 1} {problem}. {advice}")
    return replace(setting, last=last, beyond_last=f"Level {last + 1} {problem}. {advice}")
