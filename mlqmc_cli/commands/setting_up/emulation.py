"""Whether a run begins with an emulator. That depends on the study, and never on the clock."""

import math
from dataclasses import replace

from mlqmc_cli.core import limits
from mlqmc_cli.methods.catalogue import METHODS
from mlqmc_cli.methods.method import Method
from mlqmc_cli.methods.setting import Emulation, Setting
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.statistics.constant_outputs import RULE_OF_THREE
from mlqmc_cli.study.loading import LoadedStudy
from mlqmc_cli.study.schema import Study

# With more inputs, "auto" takes an emulator only if the budget does not allow sampling.
_MOST_INPUTS_BY_DEFAULT = 20
# A search for rare events that takes more runs than this is left to sampling.
_MOST_RUNS_FOR_RAREST = 150


def emulation_for(
    loaded: LoadedStudy,
    sampling: Method,
    simulation: Simulation,
    seed: int,
    has_emulated: bool | None,
    notes: list[str],
) -> Emulation | None:
    """None if the run samples from the start."""
    study, setting = loaded.study, sampling.planner.setting
    is_asked_for = study.method.estimator == "emulator" or bool(study.reuse)
    is_free = study.method.estimator == study.method.allocation == "auto"
    obstacle = obstacle_to_emulator(study, setting, simulation) if is_asked_for or is_free else None
    if study.reuse and obstacle:
        raise loaded.error("reuse", f"works through the emulator, which {obstacle}")
    if is_asked_for and obstacle:
        raise loaded.error("method.estimator", f'"emulator" {obstacle}. Remove this key')
    is_chosen = is_asked_for
    if is_free and not (obstacle or is_asked_for):
        is_chosen = _is_better(study, setting, simulation) if has_emulated is None else has_emulated
    if not is_chosen:
        if study.method.batch:
            raise loaded.error(
                "method.batch", 'applies to the emulator. Add estimator = "emulator", or remove it'
            )
        return None
    if _searches_far(study) and not (study.reuse or _is_below_warm_up(study, setting)):
        notes.append(
            f"Sampling is used in place of the emulator, since tolerance.rarest needs "
            f"{RULE_OF_THREE / (study.tolerance.rarest or 1):,.0f} runs."
        )
        return None
    return emulation_of(study, setting, simulation, seed)


def emulation_of(study: Study, setting: Setting, simulation: Simulation, seed: int) -> Emulation:
    from mlqmc_cli.statistics.emulator.space import InputSpace  # loads SciPy

    return Emulation(
        InputSpace(simulation.inputs, simulation.dimension(setting.coarsest)),
        seed,
        are_meshes=not study.fidelity_names,
        has_listed_levels=simulation.max_level is not None or study.levels.gives("max"),
        may_drop=study.drops_coarse_levels or bool(study.fidelity_names),
        most_runs=math.inf if study.budget.runs is None else study.budget.runs,
        most_cost=study.budget.cost or math.inf,
        batch=study.method.batch or 1,
    )


def obstacle_to_emulator(study: Study, setting: Setting, simulation: Simulation) -> str | None:
    """Why no emulator can serve this study."""
    if study.method.allocation != "auto" or study.estimates:
        return 'chooses its own runs, which needs allocation = "auto" and no [estimates]'
    if not simulation.takes_any_group or simulation.couples_itself or simulation.antithetic:
        return "needs a model that evaluates each level by itself, at the inputs that it is given"
    dimensions = {simulation.dimension(level) for level in setting.ladder}
    if len(dimensions) > 1:
        return "needs the same inputs on every level"
    if (inputs := dimensions.pop()) > limits.EMULATED_INPUTS:
        return f"takes up to {limits.EMULATED_INPUTS} random inputs, not {inputs:,}"
    if not study.output.samples or study.method.error == "bayesian":
        return 'is fitted to the runs themselves, with output.samples and no error = "bayesian"'
    if not setting.allowed.extensible:
        return "needs a sampler that can grow, such as sobol"
    if any(each.statistic == "weighted_mean" for each in setting.derived):
        return 'does not give a "weighted_mean"'
    return None


def _is_better(study: Study, setting: Setting, simulation: Simulation) -> bool:
    """Where runs are few or dear, unless the study says how to sample."""
    if _is_below_warm_up(study, setting) or study.method.batch:
        return True
    if setting.calibration and setting.calibration.fixed:
        return True
    resources, spec = study.resources, simulation.spec
    says_how_to_sample = (
        study.sampler.model_fields_set
        or study.levels.warmup
        or study.tolerance.theta != "auto"
        or resources.pools
        or resources.strategy == "full"
        or simulation.axes
    )
    solvers = [study.model, *study.model.fidelities] if study.model else []
    is_outside = spec.offline or any(each.command or each.url for each in solvers)
    is_small = simulation.dimension(setting.coarsest) <= _MOST_INPUTS_BY_DEFAULT
    is_dear = (is_outside and not says_how_to_sample) or study.budget.runs is not None
    return (is_dear or study.calibration is not None) and is_small and not _searches_far(study)


def _searches_far(study: Study) -> bool:
    rarest = study.tolerance.rarest
    return bool(rarest and RULE_OF_THREE / rarest > _MOST_RUNS_FOR_RAREST)


def _is_below_warm_up(study: Study, setting: Setting) -> bool:
    """The usual warm-up of sampling: a shorter one gives an error that is worth little."""
    budget = study.budget
    if budget.cost is None and budget.runs is None:
        return False
    if not study.sampler.model_fields_set:
        setting = replace(setting, warmup=None)
    planner = METHODS["auto"](setting).planner
    cost, runs = planner.cost_and_runs(planner.start({}))
    return cost > (budget.cost or math.inf) or (budget.runs is not None and runs > budget.runs)
