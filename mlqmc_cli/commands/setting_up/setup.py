"""From a study and its model to the method that the study asks for."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mlqmc_cli.commands.setting_up.combinations import with_model_features
from mlqmc_cli.commands.setting_up.design import design_method, variables_as_inputs
from mlqmc_cli.commands.setting_up.emulation import emulation_for
from mlqmc_cli.commands.setting_up.usable_levels import (
    with_meshes,
    with_step,
    within_dimension,
    within_model,
    within_pools,
)
from mlqmc_cli.core.counts import AllowedCounts
from mlqmc_cli.core.groups import Counts
from mlqmc_cli.errors import InputError
from mlqmc_cli.execute.messages import Job
from mlqmc_cli.methods.catalogue import METHODS
from mlqmc_cli.methods.method import Method, MethodFactory
from mlqmc_cli.methods.planner import Planner
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.model.objects import ModelObject
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.model.spec import Fidelity, ModelKeyError, ModelSpec
from mlqmc_cli.points.capacity import check_spec, limits
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.statistics.rates import Rates
from mlqmc_cli.study.loading import LoadedStudy
from mlqmc_cli.study.rules import NO_MODEL
from mlqmc_cli.study.schema import ModelTable, SolverTable, Study
from mlqmc_cli.study.stated_levels import has_several_levels

_DEFAULT_RETRIES = 2


@dataclass(frozen=True)
class Setup:
    loaded: LoadedStudy
    method: Method
    notes: tuple[str, ...]  # limits of the answer that are known before any sample

    @property
    def planner(self) -> Planner:
        return self.method.planner

    @property
    def setting(self) -> Setting:
        return self.planner.setting

    def refuse_unaffordable(self, cost: float, runs: int) -> None:
        """Raises InputError if the first round, with this cost and so many runs, is over budget."""
        budget = self.loaded.study.budget
        if not self.planner.adapts:
            what, advice = "counts", "take fewer points"
        elif self.setting.emulation:
            what, advice = "runs that it needs first", "lower the finest level"
        else:
            what, advice = "warm-up", "lower levels.warmup or the finest level"
        for key, needed, words in (("cost", cost, "at a cost of"), ("runs", runs, "which take")):
            if (most := getattr(budget, key)) is not None and needed > most:
                raise self.loaded.error(
                    f"budget.{key}",
                    f"{most:g} is too small for the {what}, {words} {needed:.6g}. Raise the "
                    f"budget, or {advice}",
                )

    def refuse_unaffordable_opening(self) -> None:
        if not self.loaded.study.reuse:  # which can do without any new run
            self.refuse_unaffordable(*self.planner.cost_and_runs(self.planner.start({})))


def model_object_of(loaded: LoadedStudy) -> ModelObject | None:
    """The model, if it was given as a Python object."""
    if loaded.model_object is None:
        return None
    model, resources = ModelObject(loaded.model_object), loaded.study.resources
    needs_workers = resources.strategy == "full" or (resources.workers or 1) > 1 or resources.pools
    may_use_workers = resources.strategy != "serial"
    if (
        model.why_not_portable
        and may_use_workers
        and (needs_workers or loaded.study.failures.timeout)
    ):
        raise loaded.error("model.entry", model.why_not_portable)
    return model


def load_model(
    loaded: LoadedStudy,
    workspace: Path | None = None,
    offline: bool = False,
    model_object: ModelObject | None = None,
) -> Simulation:
    """The study's model. If `offline`, nothing is evaluated here, so it needs no solver."""
    if (table := loaded.study.model) is None:
        raise loaded.error("model", "is missing. Only `mlqmc plan` works without one")
    study = loaded.study
    parts = list(map(table.of_fidelity, range(len(table.fidelities))))
    for position, each in enumerate(parts or [table]):
        if not (offline or each.entry or each.command or each.url):
            where = f"fidelities[{position}]." * bool(parts)
            raise loaded.error(f"model.{where}entry", NO_MODEL)
    fidelities = [
        Fidelity(own.name, own.level, own.cost, _solver_keys(each) | {"name": each.name})
        for own, each in zip(table.fidelities, parts, strict=True)
    ]
    spec = ModelSpec(
        folder=loaded.folder,
        workspace=workspace,
        timeout=study.failures.timeout,
        variables=variables_as_inputs(study),
        first_level=study.first_level,
        several_levels=has_several_levels(study),
        offline=offline,
        reuses=bool(study.reuse),
        model_object=model_object or model_object_of(loaded),
        **vars(table) | _solver_keys(table) | {"fidelities": fidelities},
    )
    if cores := study.resources.cores_per_sample:
        spec = replace(spec, cores=(cores[0],) * study.first_level + tuple(cores))
    try:
        simulation = Simulation(spec)
        simulation.dimension(min(loaded.study.first_level, simulation.max_level or 0))
    except ModelKeyError as error:
        raise loaded.error(error.key, error.reason) from None
    for position, pool in enumerate(study.resources.pools):
        try:
            simulation.check_parameters(pool.parameters)
        except ModelKeyError as error:
            key = error.key.replace("model", f"resources.pools[{position}]", 1)
            raise loaded.error(key, error.reason) from None
    if max(spec.cores) > 1 and not (simulation.takes_comm or table.is_program):
        raise loaded.error(
            "resources.cores_per_sample",
            "the model cannot use several ranks. Give its evaluate a comm parameter",
        )
    return simulation


def _solver_keys(table: ModelTable) -> dict[str, Any]:
    """The keys that describe one solver, in the form that ModelSpec takes."""
    outputs = {name: each.as_written() for name, each in (table.outputs or {}).items()}
    return {name: getattr(table, name) for name in SolverTable.model_fields} | {
        "meshes": {name: each.pop("mesh") for name, each in outputs.items() if "mesh" in each},
        "per_cell": [name for name, each in outputs.items() if each.pop("per_cell", False)],
        "outputs": None if table.outputs is None else outputs,
    }


def refuse_unfit_for_offline(setup: Setup, simulation: Simulation) -> None:
    loaded, setting = setup.loaded, setup.setting
    if simulation.meshes:
        raise loaded.error("model.outputs", "only `mlqmc run` can use a mesh. Remove the meshes")
    if not simulation.takes_any_group or simulation.prolongs:
        raise loaded.error(
            "model.entry", "the model relates its levels itself, so only `mlqmc run` can use it"
        )
    if setup.planner.adapts and setting.last > setting.coarsest and not simulation.declares_cost:
        raise loaded.error(
            "model.cost",
            "is missing, and evaluations elsewhere cannot be timed. Give each level's rough cost "
            "in any unit, such as [1, 4, 16]",
        )


def job_for(loaded: LoadedStudy, simulation: Simulation, seed: int) -> Job:
    study, failures = loaded.study, loaded.study.failures
    return Job(
        simulation.spec,
        loaded.point_spec(seed),
        keep_samples=study.output.samples,
        keep_inputs=study.output.inputs,
        retries=failures.retries or _DEFAULT_RETRIES * (failures.policy == "retry"),
        skip_failed=failures.policy == "skip",
        # A program is timed where it is started, so that its folder can be kept.
        timeout=None if study.model and study.model.is_program else failures.timeout,
    )


def with_default_sampler(loaded: LoadedStudy, simulation: Simulation) -> LoadedStudy:
    """With iid as the sampler if the model draws its own random numbers."""
    sampler = loaded.study.sampler
    if not simulation.draws_own_numbers or sampler.kind == "iid":
        return loaded
    if sampler.model_fields_set:
        raise loaded.error(
            "sampler.kind",
            'the model draws its own random numbers in sample(), so only "iid" works. For QMC, '
            "give it dimension(level) and evaluate(level, x)",
        )
    return loaded.changed(sampler={"kind": "iid"})


def goal_of(study: Study) -> Goal:
    tolerance = study.tolerance
    by_name = any(
        isinstance(v, dict) for v in (tolerance.rmse, tolerance.absolute, tolerance.relative)
    )
    outputs = tolerance.outputs or (None if by_name else list(study.derived))
    if (design := study.design) and not by_name and (design.objective or outputs):
        outputs = outputs if tolerance.outputs or not design.objective else []
        outputs = [*filter(None, [design.objective]), *design.constraints, *(outputs or ())]
    return Goal(
        absolute=tolerance.rmse or tolerance.absolute,
        relative=tolerance.relative,
        confidence=study.confidence,
        theta=None if tolerance.theta == "auto" else tolerance.theta,
        outputs=tuple(outputs) if outputs else None,
        l2=tolerance.norm == "l2",
        rarest=tolerance.rarest,
    )


def setup_for(
    loaded: LoadedStudy,
    simulation: Simulation | None,
    factory: MethodFactory | None = None,
    step_so_far: int | None = None,
    seed: int = 0,
    has_emulated: bool | None = None,
    reused: Counts | None = None,
) -> Setup:
    """The study's method, for the levels that the model and the point set allow.

    `factory` makes a method in place of the one that the study names. A run that has begun
    keeps its method, and `has_emulated` says which that is.
    """
    study, spec = loaded.study, loaded.point_spec(0)
    try:
        check_spec(spec)
        capacity = limits(spec)
    except InputError as error:
        raise loaded.error("sampler.file" if spec.file else "sampler", str(error)) from None
    preset = study.method.allocation in ("fixed", "apriori")
    allowed = AllowedCounts(
        most=capacity.points,
        powers_of_two=not (spec.kind == "iid" or (preset and spec.kind == "halton")),
        extensible=capacity.extensible,
        fewest=capacity.fewest_points,
        whole_calls=bool(simulation and simulation.draws_own_numbers) and not preset,
    )
    first, fixed = study.first_level, study.method.points
    last = finest = study.levels.finest
    if last is None and (fidelities := study.fidelity_names):
        last = finest = len(fidelities) - 1
    if last is None and fixed:
        last = study.last_fixed_level
    if last is None and (listed := study.estimates and study.estimates.variance):
        last = first + len(listed) - 1
    setting = Setting(
        goal=goal_of(study),
        allowed=allowed,
        replications=study.replications,
        iid=spec.kind == "iid",
        coarsest=first,
        last=study.levels.max if last is None else last,
        exact_levels=finest is not None or (study.estimates is not None and not simulation),
        drop_coarse=study.drops_coarse_levels,
        estimator=study.estimator,
        keeps_samples=study.output.samples,
        warmup=study.levels.warmup,
        rates=Rates(**vars(study.rates)),
        interlacing=spec.interlacing,
        bayesian=study.method.error == "bayesian",
        derived=tuple(Derived(name, **vars(table)) for name, table in study.derived.items()),
        fixed_points=tuple(fixed or ()),
    )
    notes: list[str] = []
    setting = with_step(loaded, setting, simulation, step_so_far, notes)
    if simulation and not spec.randomize and simulation.inputs.unbounded:
        notes.append(
            "An unrandomised rule starts in a corner of the cube, far out in the tails of these "
            "inputs, which can spoil the estimate. Remove sampler.randomize = false."
        )
    if simulation:
        if study.estimates and not fixed and finest is None:
            setting, last = replace(setting, last=study.levels.max), None
        setting = within_model(loaded, setting, simulation, last is not None, notes)
        setting = within_dimension(
            loaded, setting, simulation, capacity.dimension, last is not None
        )
        try:
            notes += simulation.review(setting.coarsest, setting.last)
        except ModelKeyError as error:
            raise loaded.error(error.key, error.reason) from None
        setting = with_model_features(loaded, with_meshes(loaded, setting, simulation), simulation)
        if setting.positions and study.rates.alpha:
            notes.append(
                "rates.alpha says that the bias falls by one factor on every level, but these "
                "levels refine unevenly, so the bias may be larger than stated. Remove rates.alpha."
            )
    if study.estimator in ("blue", "mfmc"):
        levels = range(setting.coarsest, setting.last + 1)
        names = [
            study.fidelity_names[lv] if study.fidelity_names else f"level {lv}" for lv in levels
        ]
        setting = replace(setting, fidelity_names=tuple(names))
    if study.resources.pools:
        setting = within_pools(loaded, setting, last is not None)
    if fixed:
        _check_fixed_counts(loaded, fixed, allowed, notes)
    if simulation and study.calibration and not factory:
        from mlqmc_cli.commands.setting_up.calibration import calibration_for  # loads SciPy

        setting = replace(setting, calibration=calibration_for(loaded, simulation, setting, notes))
    method = (factory or METHODS[study.method.allocation])(setting)
    if simulation and not factory and study.design:
        method = design_method(loaded, setting, simulation, seed, reused or {})
    elif simulation and not factory:
        emulation = emulation_for(loaded, method, simulation, seed, has_emulated, notes)
        if emulation:
            emulation = replace(emulation, reused=reused or {})
            method = METHODS["auto"](replace(setting, emulation=emulation))
        elif (calibration := setting.calibration) and calibration.fixed:
            label = simulation.inputs.labels(calibration.dimension)[calibration.fixed[0]]
            raise loaded.error(
                "calibration.data",
                f"the column '{label}' sets an input, which only the emulator can do. Set "
                'method.estimator = "emulator"; or let the model run every experiment itself, and '
                "return the results as an array",
            )
    return Setup(loaded, method, tuple(notes))


def _check_fixed_counts(
    loaded: LoadedStudy, fixed: list[int], allowed: AllowedCounts, notes: list[str]
) -> None:
    kind = loaded.study.sampler.kind
    if max(fixed) > allowed.most:
        raise loaded.error(
            "method.points",
            f"{max(fixed):,} is more than the {allowed.most:,} points of this {kind} point set",
        )
    if min(fixed) < 1 and (loaded.study.replications % 2 or not allowed.extensible):
        raise loaded.error(
            "method.points",
            "0.5 needs an even number of replications of a rule that can grow. Use 1",
        )
    if uneven := [count for count in fixed if count >= 1 and allowed.up(count) != count]:
        if not allowed.extensible:
            raise loaded.error(
                "method.points", f"this rule has no size {uneven[0]}. Use {allowed.up(uneven[0])}"
            )
        notes.append(
            f"{kind} points are balanced at powers of two, and {uneven[0]} is not one: "
            f"{allowed.up(uneven[0])} points would give a much smaller error."
        )
