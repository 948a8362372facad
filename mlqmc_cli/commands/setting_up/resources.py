"""From [resources] and the processes at hand to a topology and an executor, or to an error."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.setting_up.setup import Setup
from mlqmc_cli.core import limits
from mlqmc_cli.core.environment import cores_allowed
from mlqmc_cli.errors import InputError
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.executor import Executor
from mlqmc_cli.execute.local import worker
from mlqmc_cli.execute.local.processes import HAS_WORKERS, ProcessExecutor
from mlqmc_cli.execute.local.threads import one_thread
from mlqmc_cli.execute.messages import Job
from mlqmc_cli.execute.mpi.coordinator import MpiExecutor
from mlqmc_cli.execute.tasks import Task
from mlqmc_cli.execute.topology import Topology, WorkerPool
from mlqmc_cli.model.server import SLOTS_VARIABLE, Server, turns_in_queue
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.study.loading import LoadedStudy

# With more ranks than this, coordinating is a full-time job.
_FEW_RANKS = 64
_NO_WORKERS = (
    "worker processes need Linux or macOS, and -j, pools, MPI and failures.timeout need workers. "
    "Run without those, or under WSL"
)


def pools_of(loaded: LoadedStudy) -> tuple[WorkerPool, ...]:
    pools: list[WorkerPool] = []
    for pool in loaded.study.resources.pools:
        first = pools[-1].workers.stop if pools else 0
        workers = range(first, first + pool.workers)
        pools.append(
            WorkerPool(workers, pool.name, 0, pool.parameters, pool.env, pool.levels, pool.cost)
        )
    return tuple(pools)


def requested_topology(loaded: LoadedStudy) -> Topology:
    """The topology as the study gives it. Without pools, its one pool has no workers yet."""
    resources = loaded.study.resources
    return Topology(
        pools_of(loaded) or (WorkerPool(range(0)),),
        loaded.study.first_level,
        resources.cores_per_sample or (1,),
        resources.strategy == "full",
        resources.workers_per_level,
    )


def _sum_in_words(terms: Sequence[object], total: int) -> str:
    return f"{' + '.join(map(str, terms))} = {total}" if len(terms) > 1 else str(total)


def _workers_needed(topology: Topology, setup: Setup) -> tuple[str, int, bool, str]:
    """The key that decides, the workers needed, whether no more will do, and the sum in words."""
    if topology.size:
        sizes = [len(pool.workers) for pool in topology.pools]
        return (
            "pools",
            topology.size,
            True,
            f"the pools' workers add up to {_sum_in_words(sizes, topology.size)}",
        )
    if counts := topology.workers_per_level:
        cores = [topology.cores(topology.first_level + position) for position in range(len(counts))]
        total = sum(count * width for count, width in zip(counts, cores, strict=True))
        products = [f"{count} x {width}" for count, width in zip(counts, cores, strict=True)]
        shown = f"{' + '.join(products)} = {total}"
        return "workers_per_level", total, True, f"workers times cores per sample make {shown}"
    widest = max(map(topology.cores, range(setup.setting.coarsest, setup.setting.last + 1)))
    if topology.full:
        cores = [topology.cores(group.level) for group in setup.planner.start({})]
        if sum(cores) >= widest:
            shown = _sum_in_words(cores, sum(cores))
            return "strategy", sum(cores), False, f'"full" runs all levels at once, on {shown}'
    return "cores_per_sample", widest, False, f"the widest sample takes {widest}"


def _with_workers(topology: Topology, size: int) -> Topology:
    """With `size` workers, unless its pools have their own sizes."""
    return topology if topology.size else replace(topology, pools=(WorkerPool(range(size)),))


def topology_on_ranks(setup: Setup, ranks: int, first_may_work: bool = True) -> Topology:
    topology = requested_topology(setup.loaded)
    key, needed, exactly, arithmetic = _workers_needed(topology, setup)
    first_may_work &= not setup.loaded.study.resources.dedicated_coordinator
    most = ranks if first_may_work else ranks - 1
    if needed > most or (exactly and needed < ranks - 1):
        advice = (
            f"Start {needed} ranks, or {needed + 1} to have one that only coordinates"
            if exactly and first_may_work
            else f"Start {'' if exactly else 'at least '}{needed + ranks - most} ranks"
        )
        reserved = "" if first_may_work else ", of which the first can only coordinate"
        raise setup.loaded.error(
            f"resources.{key}", f"{arithmetic}, but the job has {ranks} ranks{reserved}. {advice}"
        )
    widest = max(topology.cores_per_sample)
    breaks_up_a_team = widest > 1 and ranks % widest == 0
    if exactly:
        return _with_workers(topology, needed)
    return _with_workers(
        topology, most if ranks <= max(_FEW_RANKS, needed) or breaks_up_a_team else ranks - 1
    )


def planned_topology(setup: Setup, ranks: int | None) -> Topology:
    """The topology that a plan assumes: on `ranks`, or else as the study asks."""
    if setup.loaded.study.resources.strategy == "serial":
        return Topology.of(1)
    if ranks:
        return topology_on_ranks(setup, ranks)
    topology = requested_topology(setup.loaded)
    _, needed, exactly, _ = _workers_needed(topology, setup)
    usual = setup.loaded.study.resources.workers or cores_allowed()
    return _with_workers(topology, needed if exactly else max(usual, needed))


def _local_topology(setup: Setup, simulation: Simulation, warn: Callable[[str], None]) -> Topology:
    loaded, topology = setup.loaded, requested_topology(setup.loaded)
    if simulation.takes_comm and max(topology.cores_per_sample) > 1:
        warn("resources.cores_per_sample takes mpiexec. Without it, each sample has one rank.")
        topology = replace(topology, cores_per_sample=(1,))
    key, needed, exactly, arithmetic = _workers_needed(topology, setup)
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
    return _with_workers(topology, needed if exactly else given or max(cores_allowed(), needed))


def _must_run_in_its_rank(loaded: LoadedStudy, simulation: Simulation) -> bool:
    """Whether a child process will not do, as for a model that picks a device by its rank."""
    failures = loaded.study.failures
    needs_child = failures.timeout is not None or failures.policy != "stop"
    return simulation.takes_comm or (not needs_child and simulation.provenance.imports("mpi4py"))


def topology_for(setup: Setup, simulation: Simulation, context: Context) -> Topology:
    loaded, world = setup.loaded, context.world
    resources, in_main = loaded.study.resources, simulation.provenance.lives_in_main
    if resources.strategy == "serial":
        return Topology.of(1)
    if world and not HAS_WORKERS:
        raise loaded.error("resources.strategy", _NO_WORKERS)
    if world:
        if resources.workers:
            context.observer.tell(
                f"Under MPI the {world.size} ranks are the workers; -j is ignored."
            )
        in_thread = _must_run_in_its_rank(loaded, simulation)
        first_may_work = world.has_threads if in_thread else not in_main
        # Only a main thread may set a signal's handler.
        if in_thread and simulation.provenance.imports("signal"):
            with contextlib.suppress(InputError):
                return topology_on_ranks(setup, world.size, first_may_work=False)
        return topology_on_ranks(setup, world.size, first_may_work)
    topology = _local_topology(setup, simulation, context.observer.warn)
    if HAS_WORKERS and not in_main:
        return topology
    if (
        loaded.study.failures.timeout
        or (resources.workers or 1) > 1
        or resources.pools
        or topology.full
    ):
        if not HAS_WORKERS:
            raise loaded.error("resources.strategy", _NO_WORKERS)
        raise loaded.error(
            "model.entry", "worker processes cannot import __main__. Move the model to a file"
        )
    return Topology.of(1)


def _for_server(job: Job, server: Server, workers: int, context: Context) -> Job:
    """A request's wait in the server's queue must not pass for a slow sample."""
    job, turns = replace(job, model=server.spec_for_workers()), turns_in_queue(workers)
    if job.timeout is None or turns == 1:
        return job
    context.observer.tell(
        f"Requests may queue at the server, so failures.timeout is taken {turns} times. Set "
        f"{SLOTS_VARIABLE} to the number of requests that the server evaluates at once."
    )
    return replace(job, timeout=job.timeout * turns)


def open_executor(
    loaded: LoadedStudy,
    evaluator: Evaluator,
    topology: Topology,
    context: Context,
    stack: contextlib.ExitStack,
) -> Executor:
    study, job, simulation = loaded.study, evaluator.job, evaluator.simulation
    resources, in_main = study.resources, simulation.provenance.lives_in_main
    started = context.prestarted
    if isinstance(simulation.model, Server):
        job = _for_server(job, simulation.model, topology.size, context)
    if context.world and resources.strategy != "serial":
        context.prestarted = []
        in_rank = _must_run_in_its_rank(loaded, simulation) or in_main
        return MpiExecutor(context.world, job, topology, context.stop, in_rank, started)
    organised = bool(resources.pools) or topology.full or max(topology.cores_per_sample) > 1
    eager = organised or resources.workers is not None
    guarded = job.timeout is not None or study.failures.policy != "stop" or resources.walltime
    isolated = context.isolate or guarded or organised or (eager and topology.size > 1)
    if isolated and resources.strategy != "serial" and HAS_WORKERS and not in_main:
        context.prestarted = []
        return ProcessExecutor(job, topology.size, topology=topology, eager=eager, started=started)
    stack.enter_context(one_thread(simulation.provenance))
    evaluator.around_model = context.stop.void_if_signalled

    def inline(task: Task) -> Any:
        with context.stop.breakable():
            return worker.perform(task, evaluator)

    return ProcessExecutor(job, topology.size, inline=inline)
