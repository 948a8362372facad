"""What the methods beyond one ladder of levels need from the model."""

import functools
from dataclasses import replace

from mlqmc_cli.core import limits
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.points.inputs.independent import independent_inputs
from mlqmc_cli.study.loading import LoadedStudy


def with_model_features(loaded: LoadedStudy, setting: Setting, simulation: Simulation) -> Setting:
    """With the model's axes and inputs. Refuses a model that the study's method cannot use."""
    name, levels = setting.estimator, loaded.study.levels
    if name in ("blue", "mfmc") and not simulation.evaluates_levels_alone:
        raise loaded.error("method.estimator", f'"{name}" needs a model with evaluate(level, x)')
    if name == "multi-index" and not simulation.axes:
        raise loaded.error("method.estimator", '"multi-index" needs a model with axes')
    if name == "unbiased" and (setting.exact_levels or simulation.prolongs):
        raise loaded.error(
            "method.estimator",
            '"unbiased" needs levels without end, whose outputs all have the same shape',
        )
    for each in setting.derived if simulation.antithetic else ():
        if each.statistic != "ratio":
            raise loaded.error(
                f"derived.{each.name}",
                "this model's coarse values are antithetic, so its levels add up only in the mean. "
                "Return the power or the indicator as an output of its own",
            )
    setting = replace(setting, listed_values=simulation.inputs.listed_values)
    if simulation.axes:
        last = levels.finest
        ends = [
            last if end is None else min(end, end if last is None else last)
            for end in simulation.axes.ends
        ]
        setting = replace(setting, axis_ends=tuple(ends))
    elif simulation.takes_any_group and not (simulation.prolongs or simulation.spec.fidelities):
        is_shared = simulation.shares_inputs(setting.coarsest, setting.last)
        setting = replace(setting, any_inputs=is_shared)
    if setting.derived and simulation.shares_inputs(setting.coarsest, setting.last):
        dimension = functools.cache(simulation.dimension)
        setting = replace(setting, dimension=dimension, listed=simulation.inputs.listed)
    for each in (each for each in setting.derived if each.statistic == "sobol"):
        setting = _with_inputs(loaded, setting, simulation, f"derived.{each.name}")
    return setting


def _with_inputs(
    loaded: LoadedStudy, setting: Setting, simulation: Simulation, key: str
) -> Setting:
    if setting.dimension is None:
        raise loaded.error(
            key,
            "needs each coordinate of x to be the same input on every level. This model draws or "
            "restricts its inputs itself; `mlqmc report sensitivity` may still work",
        )
    inputs = independent_inputs(simulation.inputs, setting.dimension(setting.coarsest))
    for name in simulation.spec.variables:  # they are no source of variance
        del inputs[name]
    if len(inputs) > limits.SOBOL_INPUTS:
        raise loaded.error(
            key,
            f"takes up to {limits.SOBOL_INPUTS} inputs, not {len(inputs)}. Join some in a named "
            "input with a size, or use `mlqmc report sensitivity`",
        )
    derived = tuple(
        replace(each, inputs=len(inputs)) if each.statistic == "sobol" else each
        for each in setting.derived
    )
    return replace(setting, inputs=inputs, derived=derived)
