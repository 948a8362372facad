"""A study's model, run file and workers, opened together and closed together."""

import contextlib
import datetime
import platform
import secrets
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mlqmc_cli import __version__
from mlqmc_cli.errors import InputError
from mlqmc_cli.execute import worker
from mlqmc_cli.execute.dispatcher import Dispatcher
from mlqmc_cli.execute.environment import cores_allowed, user_sets_threads
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.messages import Pool, Task
from mlqmc_cli.execute.processes import ProcessPool, WorkerProcess
from mlqmc_cli.execute.ranks import RankPool, World
from mlqmc_cli.execute.stopping import StopRequest
from mlqmc_cli.running.identity import changed_sources, identity_of, require_same
from mlqmc_cli.running.method import Method, fitted_to, job_for, load_model, method_for
from mlqmc_cli.running.progress import Observer
from mlqmc_cli.running.sampling import Sampling
from mlqmc_cli.running.summary import blank_summary
from mlqmc_cli.store.record import Json
from mlqmc_cli.store.writing import RunStore
from mlqmc_cli.study.loading import LoadedStudy
from mlqmc_cli.study.writing import to_toml

_LIBRARIES = ("numpy", "scipy", "numba", "h5py")


@dataclass
class Context:
    """How mlqmc was started, as opposed to what the study says."""

    stop: StopRequest = field(default_factory=StopRequest)
    observer: Observer = field(default_factory=Observer)
    world: World | None = None
    output: Path | None = None
    fresh: bool = False
    accept_model_change: bool = False
    # Never evaluate in this process unless the study says so: a crash then has an address.
    isolate: bool = False
    head_start: WorkerProcess | None = None


@dataclass
class Session:
    context: Context
    method: Method
    evaluator: Evaluator
    store: RunStore
    dispatcher: Dispatcher

    @property
    def seed(self) -> int:
        return self.evaluator.job.points.seed

    def sampling(self, method: Method) -> Sampling:
        return Sampling(
            method.loaded.study,
            method.setting,
            self.evaluator.simulation,
            self.store,
            self.dispatcher,
        )

    def checkpoint_if_due(self) -> bool:
        interval = self.method.loaded.study.output.checkpoint_seconds
        if time.monotonic() - self._last_checkpoint < interval:
            return False
        self.store.checkpoint()
        self._last_checkpoint = time.monotonic()
        return True

    _last_checkpoint: float = field(default_factory=time.monotonic)

    def study_as_run(self) -> str:
        loaded = self.method.loaded
        return to_toml({**loaded.study.as_written(), "name": loaded.name, "seed": self.seed})


@contextlib.contextmanager
def open_session(loaded: LoadedStudy, context: Context) -> Iterator[Session]:
    """All that can be refused is refused before the run file is touched."""
    context.stop.walltime = loaded.study.resources.walltime
    with context.stop.breakable():
        simulation = load_model(loaded)
    loaded = fitted_to(loaded, simulation)
    method = method_for(loaded, simulation)
    path = context.output or loaded.output_path
    if context.fresh or not path.exists():
        method.refuse_unaffordable(method.opening_cost())
    to_toml(loaded.study.as_written())
    with contextlib.ExitStack() as stack:
        store, identity = _open_store(method, simulation, path, context)
        stack.callback(store.close)
        job = replace(job_for(loaded, simulation, identity["seed"]), import_path=tuple(sys.path))
        evaluator = Evaluator(job, simulation)
        pool = _open_pool(loaded, evaluator, context, store.was_killed, stack)
        stack.callback(pool.close)
        longest_batch = loaded.study.output.checkpoint_seconds / 2
        dispatcher = Dispatcher(pool, evaluator, longest_batch, store.record.timings)
        session = Session(context, method, evaluator, store, dispatcher)
        change: Json = {"identity": identity, "launches": [_launch(loaded, pool, context)]}
        if store.is_new:
            change["summary"] = blank_summary(method, session.seed, "running", "")
            change["study"] = session.study_as_run()
        elif sources := changed_sources(store.record.identity, identity):
            change["launches"][0]["accepted_changes"] = sources
        store.note(**change)
        yield session


def _open_store(
    method: Method, simulation: Any, path: Path, context: Context
) -> tuple[RunStore, Json]:
    loaded, fresh = method.loaded, context.fresh
    while True:
        store = RunStore(path, fresh, context.observer.tell)
        try:
            before = store.record.identity
            seed = loaded.study.seed
            if seed is None:
                seed = before.get("seed", secrets.randbits(32))
            identity = identity_of(loaded, simulation, seed)
            if before and any(store.stock):
                require_same(before, identity, path, context.accept_model_change)
            return store, identity
        except BaseException as error:
            store.close()
            # Fixing a model and checking it again should not need --fresh.
            only_checked = store.record.progress.get("only_checked")
            if fresh or not (only_checked and isinstance(error, InputError)):
                raise
            fresh = True


def _open_pool(
    loaded: LoadedStudy,
    evaluator: Evaluator,
    context: Context,
    was_killed: bool,
    stack: contextlib.ExitStack,
) -> Pool:
    study, job, world = loaded.study, evaluator.job, context.world
    resources = study.resources
    guarded = job.timeout is not None or study.failures.policy != "stop"
    in_main = evaluator.simulation.lives_in_main
    if in_main and (job.timeout or (not world and (resources.workers or 1) > 1)):
        raise loaded.error(
            "model.entry", "worker processes cannot import __main__. Move the model to a file"
        )

    def inline(task: Task) -> Any:
        with context.stop.breakable():
            return worker.perform(task, evaluator)

    if world and resources.strategy != "serial":
        if resources.workers:
            context.observer.tell(
                f"Under MPI the {world.size} ranks are the workers; -j is ignored."
            )
        # After a crash, ranks evaluate in child processes, so that a second one names its sample.
        isolated = (guarded or was_killed) and not in_main
        started, context.head_start = context.head_start, None
        return RankPool(world, job, context.stop, isolated, started, computes=not in_main)
    serial = resources.strategy == "serial" or in_main
    most = 1 if serial else resources.workers or cores_allowed()
    eager = resources.workers is not None
    if not serial and (context.isolate or guarded or resources.walltime or (eager and most > 1)):
        started, context.head_start = context.head_start, None
        return ProcessPool(job, most, eager=eager, started=started)
    if not user_sets_threads():
        from threadpoolctl import threadpool_limits

        stack.enter_context(threadpool_limits(1))
    return ProcessPool(job, most, inline=inline)


def _launch(loaded: LoadedStudy, pool: Pool, context: Context) -> Json:
    from importlib.metadata import version

    return {
        "began": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "host": platform.node(),
        "study_folder": str(loaded.folder),
        "workers": pool.capacity,
        "mpi_ranks": context.world.size if context.world else None,
        "versions": {
            "mlqmc": __version__,
            "python": platform.python_version(),
            **{name: version(name) for name in _LIBRARIES},
        },
    }
