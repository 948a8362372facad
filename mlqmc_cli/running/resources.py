"""From [resources] and the processes at hand to a crew and its pool, or to why they do not fit."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from mlqmc_cli import limits
from mlqmc_cli.errors import InputError
from mlqmc_cli.execute import worker
from mlqmc_cli.execute.crew import Crew, Team
from mlqmc_cli.execute.environment import cores_allowed, user_sets_threads
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.messages import Task
from mlqmc_cli.execute.pool import Pool
from mlqmc_cli.execute.processes import ProcessPool
from mlqmc_cli.execute.ranks import RankPool
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.running.context import Context
from mlqmc_cli.running.method import Method
from mlqmc_cli.study.loading import LoadedStudy

# With more ranks than this, coordinating is a full-time job.
_FEW_RANKS = 64


def teams_of(loaded: LoadedStudy) -> tuple[Team, ...]:
    teams: list[Team] = []
    for pool in loaded.study.resources.pools:
        first = teams[-1].workers.stop if teams else 0
        workers = range(first, first + pool.workers)
        teams.append(Team(workers, pool.name, 0, pool.parameters, pool.env, pool.levels, pool.cost))
    return tuple(teams)


def as_asked(loaded: LoadedStudy) -> Crew:
    """The study's own wishes. Without pools, its one team has no size yet."""
    resources = loaded.study.resources
    return Crew(
        teams_of(loaded) or (Team(range(0)),),
        loaded.study.first_level,
        resources.cores_per_sample or (1,),
        resources.strategy == "full",
        resources.workers_per_level,
    )


def _sum(terms: Sequence[object], total: int) -> str:
    return f"{' + '.join(map(str, terms))} = {total}" if len(terms) > 1 else str(total)


def _demand(crew: Crew, method: Method) -> tuple[str, int, bool, str]:
    """The key that asks for workers, how many, whether exactly so many, and the arithmetic."""
    if crew.size:
        sizes = [len(team.workers) for team in crew.teams]
        return "pools", crew.size, True, f"the pools' workers add up to {_sum(sizes, crew.size)}"
    if counts := crew.workers_per_level:
        cores = [crew.cores(crew.first_level + position) for position in range(len(counts))]
        total = sum(count * width for count, width in zip(counts, cores, strict=True))
        products = [f"{count} x {width}" for count, width in zip(counts, cores, strict=True)]
        shown = f"{' + '.join(products)} = {total}"
        return "workers_per_level", total, True, f"workers times cores per sample make {shown}"
    widest = max(map(crew.cores, range(method.setting.coarsest, method.setting.last + 1)))
    if crew.full:
        cores = [crew.cores(level) for level in method.planner.start({})]
        if sum(cores) >= widest:
            shown = _sum(cores, sum(cores))
            return "strategy", sum(cores), False, f'"full" runs all levels at once, on {shown}'
    return "cores_per_sample", widest, False, f"the widest sample takes {widest}"


def _sized(crew: Crew, size: int) -> Crew:
    return crew if crew.size else replace(crew, teams=(Team(range(size)),))


def crew_on_ranks(method: Method, ranks: int, first_may_work: bool = True) -> Crew:
    crew = as_asked(method.loaded)
    key, needed, exactly, arithmetic = _demand(crew, method)
    first_may_work &= not method.loaded.study.resources.dedicated_coordinator
    most = ranks if first_may_work else ranks - 1
    if needed > most or (exactly and needed < ranks - 1):
        advice = (
            f"Start {needed} ranks, or {needed + 1} to have one that only coordinates"
            if exactly and first_may_work
            else f"Start {'' if exactly else 'at least '}{needed + ranks - most} ranks"
        )
        reserved = "" if first_may_work else ", of which the first can only coordinate"
        raise method.loaded.error(
            f"resources.{key}", f"{arithmetic}, but the job has {ranks} ranks{reserved}. {advice}"
        )
    widest = max(crew.cores_per_sample)
    spoils_a_group = widest > 1 and ranks % widest == 0
    if exactly:
        return _sized(crew, needed)
    return _sized(crew, most if ranks <= max(_FEW_RANKS, needed) or spoils_a_group else ranks - 1)


def crew_on_paper(method: Method, ranks: int | None) -> Crew:
    """For a plan, which starts no worker. By default, as many as the study asks for."""
    if method.loaded.study.resources.strategy == "serial":
        return Crew.of(1)
    if ranks:
        return crew_on_ranks(method, ranks)
    crew = as_asked(method.loaded)
    _, needed, exactly, _ = _demand(crew, method)
    usual = method.loaded.study.resources.workers or cores_allowed()
    return _sized(crew, needed if exactly else max(usual, needed))


def _local_crew(method: Method, simulation: Simulation, warn: Callable[[str], None]) -> Crew:
    loaded, crew = method.loaded, as_asked(method.loaded)
    if simulation.takes_comm and max(crew.cores_per_sample) > 1:
        warn("resources.cores_per_sample takes mpiexec. Without it, each sample has one rank.")
        crew = replace(crew, cores_per_sample=(1,))
    key, needed, exactly, arithmetic = _demand(crew, method)
    given = loaded.study.resources.workers
    if needed > limits.WORKERS:
        raise loaded.error(
            f"resources.{key}",
            f"{arithmetic}, above the limit of {limits.WORKERS:,} local workers. Use mpiexec",
        )
    if given and (given < needed or (exactly and given != needed)):
        raise loaded.error(
            f"resources.{key}",
            f"{arithmetic}, but -j or resources.workers gives {given}. Make that {needed}",
        )
    return _sized(crew, needed if exactly else given or max(cores_allowed(), needed))


def _needs_its_rank(loaded: LoadedStudy, simulation: Simulation) -> bool:
    """In a child process, a model that picks a device by its rank would always see rank 0."""
    failures = loaded.study.failures
    needs_child = failures.timeout is not None or failures.policy != "stop"
    return simulation.takes_comm or (not needs_child and simulation.imports("mpi4py"))


def crew_for(method: Method, simulation: Simulation, context: Context) -> Crew:
    loaded, world = method.loaded, context.world
    resources, in_main = loaded.study.resources, simulation.lives_in_main
    if resources.strategy == "serial":
        return Crew.of(1)
    if world:
        if resources.workers:
            context.observer.tell(
                f"Under MPI the {world.size} ranks are the workers; -j is ignored."
            )
        in_thread = _needs_its_rank(loaded, simulation)
        first_may_work = world.has_threads if in_thread else not in_main
        if in_thread and simulation.imports("signal"):  # only a main thread may set handlers
            with contextlib.suppress(InputError):
                return crew_on_ranks(method, world.size, first_may_work=False)
        return crew_on_ranks(method, world.size, first_may_work)
    crew = _local_crew(method, simulation, context.observer.warn)
    if not in_main:
        return crew
    if (
        loaded.study.failures.timeout
        or (resources.workers or 1) > 1
        or resources.pools
        or crew.full
    ):
        raise loaded.error(
            "model.entry", "worker processes cannot import __main__. Move the model to a file"
        )
    return Crew.of(1)


def open_pool(
    loaded: LoadedStudy,
    evaluator: Evaluator,
    crew: Crew,
    context: Context,
    stack: contextlib.ExitStack,
) -> Pool:
    study, job, simulation = loaded.study, evaluator.job, evaluator.simulation
    resources, in_main = study.resources, simulation.lives_in_main
    started = context.head_start
    if context.world and resources.strategy != "serial":
        context.head_start = []
        in_rank = _needs_its_rank(loaded, simulation) or in_main
        return RankPool(context.world, job, crew, context.stop, in_rank, started)
    organised = bool(resources.pools) or crew.full or max(crew.cores_per_sample) > 1
    eager = organised or resources.workers is not None
    guarded = job.timeout is not None or study.failures.policy != "stop" or resources.walltime
    isolated = context.isolate or guarded or organised or (eager and crew.size > 1)
    if isolated and resources.strategy != "serial" and not in_main:
        context.head_start = []
        return ProcessPool(job, crew.size, crew=crew, eager=eager, started=started)
    if not user_sets_threads():
        from threadpoolctl import threadpool_limits

        stack.enter_context(threadpool_limits(1))

    def inline(task: Task) -> Any:
        with context.stop.breakable():
            return worker.perform(task, evaluator)

    return ProcessPool(job, crew.size, inline=inline)
