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

from mlqmc_cli import __version__
from mlqmc_cli.errors import InputError
from mlqmc_cli.execute.crew import Crew
from mlqmc_cli.execute.dispatcher import Dispatcher
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.pool import Pool
from mlqmc_cli.model.program.folders import tidy_workspace, workspace_of
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.running.context import Context
from mlqmc_cli.running.identity import (
    START_OVER,
    changed_files,
    identity_of,
    numbered,
    refusal,
    require_same,
)
from mlqmc_cli.running.intake import Intake
from mlqmc_cli.running.method import Method, fitted_to, job_for, load_model, method_for
from mlqmc_cli.running.model_watch import ModelFiles, ModelWatch
from mlqmc_cli.running.pricing import Pricing
from mlqmc_cli.running.recheck import Findings, Recheck
from mlqmc_cli.running.resources import crew_for, open_pool, teams_of
from mlqmc_cli.running.sampling import Sampling
from mlqmc_cli.running.summary import blank_summary
from mlqmc_cli.store.record import Json
from mlqmc_cli.store.writing import RunStore
from mlqmc_cli.study.loading import LoadedStudy
from mlqmc_cli.study.writing import to_toml

__all__ = ["Context", "Session", "open_session"]

_LIBRARIES = ("numpy", "scipy", "numba", "h5py")


@dataclass
class Session:
    context: Context
    method: Method
    evaluator: Evaluator
    store: RunStore
    dispatcher: Dispatcher
    watch: ModelWatch

    @property
    def seed(self) -> int:
        return self.evaluator.job.points.seed

    def sampling(self, method: Method) -> Sampling:
        teams = numbered(teams_of(method.loaded), self.store.record.identity)
        return Sampling(
            method.loaded.study,
            method.setting,
            self.evaluator.simulation,
            self.store,
            self.dispatcher,
            Pricing(teams, self.dispatcher.paces, method.planner) if len(teams) > 1 else None,
        )

    def recheck(self, intake: Intake) -> Recheck:
        setting, check = self.method.setting, self.context.stop.check
        return Recheck(self.store, setting, self.dispatcher, intake, check)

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
    path, start = context.output or loaded.output_path, Path.cwd()
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.chdir(start))  # the model may move, and not come back
        with context.stop.breakable():
            simulation = load_model(loaded, workspace_of(path))
        loaded = fitted_to(loaded, simulation)
        method = method_for(loaded, simulation)
        crew = crew_for(method, simulation, context)
        if context.fresh or not (start / path).exists():
            method.refuse_unaffordable(method.opening_cost())
        to_toml(loaded.study.as_written())
        files = ModelFiles(simulation, ours=[start / path, start / loaded.origin.label])
        with contextlib.chdir(start):
            store, identity = _open_store(method, simulation, files, crew, path, context)
        stack.callback(store.close)
        if simulation.spec.command:
            stack.callback(tidy_workspace, workspace_of(start / path))
        crew = replace(crew, teams=numbered(crew.teams, identity))
        job = replace(
            job_for(loaded, simulation, identity["seed"]),
            import_path=tuple(str(start / folder) for folder in sys.path),
            working_folder=str(start),
            source_hashes=simulation.loaded_hashes(),
        )
        evaluator = Evaluator(job, simulation)
        pool = open_pool(loaded, evaluator, crew, context, stack)
        stack.callback(pool.close)
        longest_batch = loaded.study.output.checkpoint_seconds / 2
        dispatcher = Dispatcher(pool, evaluator, longest_batch, store.record.timings, crew)
        watch = ModelWatch(store, files, simulation)
        session = Session(context, method, evaluator, store, dispatcher, watch)
        change: Json = {"identity": identity, "launches": [_launch(loaded, pool, context)]}
        findings = _same_results(session) if store.stock else Findings()
        if store.is_new:
            change["summary"] = blank_summary(method, session.seed, "running", "")
            change["study"] = session.study_as_run()
        elif sources := changed_files(store.record, identity, files):
            change["launches"][0]["accepted_changes"] = sources
            earlier = store.record.progress.get("data_files", {})
            change["progress"] = {
                "data_files": {n: h for n, h in files.data.hashes.items() if n in earlier}
            }
        store.note(**change)
        watch.record(findings)
        for note in method.notes:  # now, rather than after hours of solving
            context.observer.warn(note)
        yield session


def _same_results(session: Session) -> Findings:
    """Raises unless the model still gives the stored results."""
    recheck = session.recheck(session.sampling(session.method).intake)
    findings = session.watch.before_continuing(recheck, session.context.accept_model_change)
    if findings.differences:
        raise refusal(
            session.store.shown,
            [f"the model's results changed: {each}" for each in findings.differences],
            "A data file, library, server or setting that the model uses may have changed. "
            f"{START_OVER} If the model is the same, but random or sensitive to rounding, set "
            "model.repeatable = false.",
        )
    return findings


def _open_store(
    method: Method,
    simulation: Simulation,
    files: ModelFiles,
    crew: Crew,
    path: Path,
    context: Context,
) -> tuple[RunStore, Json]:
    loaded, fresh = method.loaded, context.fresh
    while True:
        store = RunStore(path, fresh, context.observer.tell)
        try:
            before = store.record.identity
            seed = loaded.study.seed
            if seed is None:
                seed = before.get("seed", secrets.randbits(32))
            has_samples = bool(before) and any(store.stock)
            identity = identity_of(
                loaded, simulation, files, seed, crew, before if has_samples else {}
            )
            if has_samples:
                require_same(
                    store.record, identity, files, store.shown, context.accept_model_change
                )
            return store, identity
        except BaseException as error:
            store.close()
            # Fixing a model and checking it again should not need --fresh.
            only_checked = store.record.progress.get("only_checked")
            if fresh or not (only_checked and isinstance(error, InputError)):
                raise
            fresh = True


def _version(library: str) -> str:
    """Reading a package's metadata takes longer than asking one that is loaded."""
    from importlib.metadata import version

    return getattr(sys.modules.get(library), "__version__", None) or version(library)


def _launch(loaded: LoadedStudy, pool: Pool, context: Context) -> Json:
    return {
        "began": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "host": platform.node(),
        "study_folder": str(loaded.folder),
        "workers": pool.capacity,
        "strategy": loaded.study.resources.strategy,
        "mpi_ranks": context.world.size if context.world else None,
        "versions": {
            "mlqmc": __version__,
            "python": platform.python_version(),
            **{name: _version(name) for name in _LIBRARIES},
        },
    }
