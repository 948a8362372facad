"""From [design] to the model's further inputs, and to the method that chooses among designs."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mlqmc_cli.commands.setting_up.emulation import emulation_of, obstacle_to_emulator
from mlqmc_cli.core import limits
from mlqmc_cli.core.groups import Counts
from mlqmc_cli.methods.method import Method
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.study.loading import LoadedStudy
from mlqmc_cli.study.schema import DesignTable, Study

if TYPE_CHECKING:
    from mlqmc_cli.methods.design.problem import Problem


def problem_of(table: DesignTable) -> Problem:
    from mlqmc_cli.methods.design.problem import Problem, Response, Variable  # loads SciPy

    variables = tuple(
        Variable(name, each.unit or "", each.low or 0.0, each.high or 0.0, tuple(each.values or ()))
        for name, each in table.variables.items()
    )
    constraints = tuple(
        Response(name, sign, limit)
        for name, each in table.constraints.items()
        for sign, limit in ((1.0, each.at_most), (-1.0, each.at_least))
        if limit is not None
    )
    objective = Response(name, 1 if table.minimize else -1) if (name := table.objective) else None
    return Problem(variables, objective, constraints)


def variables_as_inputs(study: Study) -> dict[str, Any]:
    variables = problem_of(study.design).variables if study.design else ()
    return {each.name: each.as_input for each in variables}


def design_method(
    loaded: LoadedStudy, setting: Setting, simulation: Simulation, seed: int, reused: Counts
) -> Method:
    from mlqmc_cli.methods.design.method import for_design

    study = loaded.study
    assert study.design is not None
    problem, inputs = problem_of(study.design), simulation.inputs.dimension or 0
    if problem.objective is None:
        _check_sweep(loaded, problem)
    obstacle = obstacle_to_emulator(study, setting, simulation)
    if obstacle is None and study.method.estimator != "sampling":
        # Under a logarithm, an output could never reach a limit beyond zero.
        sources = {each.name: each.of for each in setting.derived if each.probability}
        reached = ((sources.get(each.name, each.name), each.limit) for each in problem.constraints)
        emulation = emulation_of(study, setting, simulation, seed)
        emulation = replace(
            emulation, reused=reused, limits=tuple((name, limit or 0.0) for name, limit in reached)
        )
        return for_design(replace(setting, emulation=emulation), problem, inputs)
    if study.reuse:
        raise loaded.error(
            "reuse", f"works through the emulator, which {obstacle or 'is not used'}"
        )
    if not problem.is_listed_sweep or study.method.estimator == "emulator":
        raise loaded.error(
            "design" if obstacle else "method.estimator",
            f"the emulator {obstacle}. Only a sweep over listed values works without it"
            if obstacle
            else '"sampling" serves only a sweep over listed values. Remove this key',
        )
    is_plain = simulation.takes_any_group and not (
        simulation.couples_itself or simulation.antithetic
    )
    if not (is_plain and study.output.samples and setting.allowed.extensible) or setting.bayesian:
        raise loaded.error(
            "design",
            "without the emulator, a sweep needs a model that evaluates each level by itself, "
            "stored samples, an extensible point set and errors from replications",
        )
    for each in (each for each in setting.derived if each.statistic == "sobol"):
        raise loaded.error(f"derived.{each.name}", "in a sweep, Sobol' indices need the emulator")
    return for_design(setting, problem, inputs)


def _check_sweep(loaded: LoadedStudy, problem: Problem) -> None:
    if (count := problem.count(problem.steps_of_sweep)) > limits.SWEPT_DESIGNS:
        raise loaded.error(
            "design.variables",
            f"a sweep takes up to {limits.SWEPT_DESIGNS} designs, and these make {count:,}. List "
            "fewer values, or give an objective with minimize or maximize",
        )
