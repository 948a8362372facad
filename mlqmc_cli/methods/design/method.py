"""A design study as a method: the emulator, with sampling behind it for a list of designs."""

from dataclasses import replace

from mlqmc_cli.methods.design.estimator import Designing
from mlqmc_cli.methods.design.planner import DesignPlanner
from mlqmc_cli.methods.design.problem import Problem
from mlqmc_cli.methods.design.sampling import sampled_sweep
from mlqmc_cli.methods.emulator.method import EmulatorEstimator, EmulatorMethod
from mlqmc_cli.methods.method import Method
from mlqmc_cli.methods.setting import Setting


def for_design(setting: Setting, problem: Problem, inputs: int) -> Method:
    """`inputs` counts the model's random inputs and the variables after them."""
    sampling = sampled_sweep(replace(setting, emulation=None), problem, inputs)
    if setting.emulation is None:
        return sampling
    planner = DesignPlanner(setting, sampling.planner, problem)
    estimator = EmulatorEstimator(setting, sampling.estimator, Designing(setting, problem))
    return EmulatorMethod(estimator, planner, sampling)
