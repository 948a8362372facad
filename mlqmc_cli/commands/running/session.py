"""A study's model, run file and workers, opened together and closed together."""

import contextlib
import datetime
import math
import platform
import sys
import time
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.running.status_writer import StatusWriter
from mlqmc_cli.commands.setting_up.identity import (
    START_OVER,
    changed_files,
    identity_of,
    refusal,
    require_same,
    run_path,
    with_pool_numbers,
)
from mlqmc_cli.commands.setting_up.resources import open_executor, pools_of, topology_for
from mlqmc_cli.commands.setting_up.setup import (
    Setup,
    job_for,
    load_model,
    model_object_of,
    refuse_unfit_for_offline,
    setup_for,
    with_default_sampler,
)
from mlqmc_cli.commands.summarising.summary import blank_summary
from mlqmc_cli.core.environment import default_seed
from mlqmc_cli.core.groups import Counts
from mlqmc_cli.errors import InputError
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.executor import Executor
from mlqmc_cli.execute.local.processes import ProcessExecutor
from mlqmc_cli.execute.messages import Job
from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.execute.scheduling.offline import OfflineDispatcher
from mlqmc_cli.execute.topology import Topology
from mlqmc_cli.model.program.folders import reset_workspace, tidy_workspace, workspace_of
from mlqmc_cli.model.program.level_setup import remove_outdated_setups
from mlqmc_cli.model.program.telling import advice_on_level
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.points.inputs.recorded import record_of
from mlqmc_cli.sampling.loop import Listener, Loop
from mlqmc_cli.sampling.model_watch import ModelFiles, ModelWatch
from mlqmc_cli.sampling.recheck import Recheck, RecheckResult
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.store.record import Json, rounds_with, step_in
from mlqmc_cli.store.writing import RunStore
from mlqmc_cli.study.loading import LoadedStudy
from mlqmc_cli.study.writing import to_toml
from mlqmc_cli.version import __version__

if TYPE_CHECKING:
    from mlqmc_cli.commands.reusing.copying import Copy

__all__ = ["Context", "Session", "open_session"]

_LIBRARIES = ("numpy", "scipy", "numba", "h5py")
_HOW_TO_RUN = ("name", "resources", "output", "failures")


@dataclass
class Session:
    context: Context
    setup: Setup
    evaluator: Evaluator
    store: RunStore
    dispatcher: Dispatcher
    watch: ModelWatch
    status: StatusWriter

    @property
    def seed(self) -> int:
        return self.evaluator.job.points.seed

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.context.stop.started

    def loop(self, listener: Listener, other: Setup | None = None) -> Loop:
        """A loop that continues the run. For `other`, one that starts afresh but reuses samples."""
        setup, record = other or self.setup, self.store.record
        pools = with_pool_numbers(pools_of(setup.loaded), record.identity)
        entries = [] if other else rounds_with(given_levels(setup.loaded), record.rounds)
        rounds = list(map(self.counts_of, entries))
        seconds = 0.0 if other else record.progress.get("sampling_seconds", 0.0)
        return Loop(
            setup.loaded.study,
            setup.method,
            self.store,
            self.dispatcher,
            listener,
            pools,
            rounds,
            seconds,
        )

    def counts_of(self, entry: Json) -> Counts:
        """The counts of a stored round, without any levels that the model no longer has."""
        last = self.evaluator.simulation.max_level
        counts = self.store.record.counts_of(entry)
        return {g: n for g, n in counts.items() if last is None or g.level <= last}

    def stored_counts(self, loop: Loop) -> Counts:
        """The counts that earlier launches left, from which a planner resumes."""
        entry = self.store.record.latest_round_with(given_levels(self.setup.loaded))
        if not entry or entry.get("given", {}).get("coarsest", 0) > loop.setting.coarsest:
            return {}  # a planner would take the missing levels for ones that it had dropped
        return loop.sampler.stored_counts(self.counts_of(entry))

    def recheck(self, loop: Loop | None = None) -> Recheck:
        loop, record = loop or self.loop(Listener()), self.store.record
        left = loop.budget.runs
        if left < math.inf and record.latest_round:
            left -= sum(loop.evaluations(self.counts_of(record.latest_round)))
        receiver, tick = loop.sampler.receiver, self.context.stop.check
        return Recheck(self.store, self.setup.setting, self.dispatcher, receiver, tick, left)

    def checkpoint_if_due(self) -> bool:
        interval = self.setup.loaded.study.output.checkpoint_seconds
        if time.monotonic() - self._last_checkpoint < interval:
            return False
        self.store.checkpoint()
        self._last_checkpoint = time.monotonic()
        return True

    _last_checkpoint: float = field(default_factory=time.monotonic)

    def study_as_run(self) -> str:
        loaded = self.setup.loaded
        return to_toml({**loaded.study.as_written(), "name": loaded.name, "seed": self.seed})


def given_levels(loaded: LoadedStudy) -> Json:
    """The study's `levels.coarsest` and `levels.step`, where it does not leave them to the run.

    Each round records them, so that one launch's `--set` does not pass for the run's own choice.
    """
    levels = loaded.study.as_written().get("levels", {})
    return {key: levels[key] for key in ("coarsest", "step") if levels.get(key, "auto") != "auto"}


@contextlib.contextmanager
def open_session(loaded: LoadedStudy, context: Context) -> Iterator[Session]:
    """Loads the model, opens the run file and starts the workers.

    A study that cannot run is refused before the run file is touched.
    """
    context.stop.walltime = loaded.study.resources.walltime
    given = model_object_of(loaded)
    path, start = context.output or run_path(loaded, given), Path.cwd()
    with contextlib.ExitStack() as stack:
        if given:
            stack.callback(given.note_use)
        stack.enter_context(contextlib.chdir(start))  # the model may move, and not come back
        with context.stop.breakable():
            simulation = load_model(loaded, workspace_of(path), context.offline, given)
        loaded = with_default_sampler(loaded, simulation)
        setup = setup_for(loaded, simulation, context.method)
        if context.offline and loaded.study.budget.runs != 0:
            refuse_unfit_for_offline(setup, simulation)
        topology = Topology.of(1) if context.offline else topology_for(setup, simulation, context)
        if context.fresh or not (start / path).exists():
            setup.refuse_unaffordable_opening()
        to_toml(loaded.study.as_written())
        files = ModelFiles(simulation, own_files=[start / path, start / loaded.origin.label])
        copy = _copy_for_reuse(setup, simulation, files, topology, start / path, context)
        with contextlib.chdir(start):
            store, identity = _open_store(setup, simulation, files, topology, path, context)
        stack.callback(store.close)
        reused = copy.counts(setup.setting.replications) if copy else store.record.reused
        step = step_in(store.record.latest_round_with(given_levels(loaded)))
        has_emulated = store.record.has_emulated if store.index else None
        if step not in (None, setup.setting.step) or setup.setting.emulation or has_emulated:
            seed = identity["seed"]
            setup = setup_for(loaded, simulation, context.method, step, seed, has_emulated, reused)
        notes = copy.notes if copy else store.record.progress.get("reuse_notes", [])
        setup = replace(setup, notes=(*setup.notes, *notes))
        if simulation.spec.runs_programs:
            stack.callback(tidy_workspace, workspace_of(start / path))
            if not store.index:
                reset_workspace(workspace_of(start / path))
            remove_outdated_setups(workspace_of(start / path))
        topology = replace(topology, pools=with_pool_numbers(topology.pools, identity))
        job = replace(
            job_for(loaded, simulation, identity["seed"]),
            import_path=tuple(str(start / folder) for folder in sys.path),
            working_folder=str(start),
            source_hashes=simulation.provenance.loaded_hashes(),
        )
        evaluator = Evaluator(job, simulation)
        executor: Executor
        if context.offline:
            executor = ProcessExecutor(job, 1, inline=lambda task: task.perform(evaluator))
        else:
            executor = open_executor(loaded, evaluator, topology, context, stack)
        stack.callback(executor.close)
        longest_batch = loaded.study.output.checkpoint_seconds / 2
        kind = OfflineDispatcher if context.offline else Dispatcher
        dispatcher = kind(executor, evaluator, longest_batch, store.record.timings, topology)
        watch = ModelWatch(store, files, simulation)
        status = StatusWriter(store.path, dispatcher, context.stop.started)
        stack.callback(status.close)
        session = Session(context, setup, evaluator, store, dispatcher, watch, status)
        change: Json = {
            "identity": identity,
            "launches": [_launch_entry(loaded, executor, context)],
        }
        change["diagnostics"] = _inputs_and_units(setup, simulation, job, store.record.inputs)
        if positions := setup.setting.positions:
            change["diagnostics"]["positions"] = dict(
                zip(setup.setting.ladder, positions, strict=False)
            )
        sources = [] if store.is_new else changed_files(store.record, identity, files)
        after_edit = context.accept_model_change or bool(sources)
        findings = _require_same_results(session, after_edit) if store.index else RecheckResult()
        if store.is_new:
            change["summary"] = blank_summary(setup, session.seed, "running", "")
            change["study"] = session.study_as_run()
        elif sources:
            change["launches"][0]["accepted_changes"] = sources
            earlier = store.record.progress.get("data_files", {})
            change["progress"] = {
                "data_files": {n: h for n, h in files.data.hashes.items() if n in earlier}
            }
        store.note(**change)
        if copy:
            copy.write(store)
        watch.record(findings)
        for note in setup.notes:  # now, rather than after hours of solving
            context.observer.warn(note)
        if given and given.unreadable and not loaded.study.output.path:
            context.observer.warn(
                f"The model holds a {given.unreadable[0]}, whose state cannot be read, so every "
                f"call starts a new run. To continue this one, set output.path to '{path}' and "
                "pass accept_model_change=True."
            )
        yield session


def _copy_for_reuse(
    setup: Setup,
    simulation: Simulation,
    files: ModelFiles,
    topology: Topology,
    path: Path,
    context: Context,
) -> "Copy | None":
    """What the study reuses, unless the run at `path` has its copy already."""
    loaded = setup.loaded
    if not loaded.study.reuse:
        return None
    for name in loaded.study.reuse:
        if (loaded.folder / Path(name).expanduser()).resolve() == path.resolve():
            raise loaded.error(
                "reuse",
                f"{name} is this study's own run file. Choose another with -o or a new name",
            )
    if path.exists() and not context.fresh:
        with RunReader(path) as reader:
            if reader.record.reused:
                return None
    from mlqmc_cli.commands.reusing.copying import copy_of_sources  # loads SciPy

    identity = identity_of(loaded, simulation, files, 0, topology, {})
    return copy_of_sources(setup, simulation, identity, files, context)


def without_solver_if_unneeded(loaded: LoadedStudy, context: Context) -> Context:
    return replace(context, offline=True) if loaded.study.budget.runs == 0 else context


def _inputs_and_units(setup: Setup, simulation: Simulation, job: Job, before: Json) -> Json:
    """What lets a report name the inputs and outputs, and make the inputs, without the model."""
    if simulation.draws_own_numbers:
        return {"units": setup.loaded.study.units}
    levels = range(setup.setting.coarsest, setup.setting.last + 1)
    dimensions = {int(level): size for level, size in before.get("dimensions", {}).items()}
    dimensions |= {level: simulation.dimension(level) for level in levels}
    inputs = record_of(simulation.inputs, job.points, dimensions)
    antithetic = {"antithetic": True} if simulation.antithetic else {}
    return {"inputs": inputs, "units": setup.loaded.study.units, **antithetic}


def _require_same_results(session: Session, after_edit: bool) -> RecheckResult:
    """Raises unless the model still gives the stored results."""
    # A repeat comes out of budget.runs, and a mere interruption must not change the answer.
    is_capped = session.setup.loaded.study.budget.runs is not None
    saves_runs = is_capped and not after_edit and _asks_the_same(session)
    recheck = None if saves_runs else session.recheck()
    findings = session.watch.before_continuing(recheck, after_edit)
    if findings.differences:
        raise refusal(
            session.store.shown,
            [f"the model's results changed: {each}" for each in findings.differences],
            "A data file, library, server or setting that the model uses may have changed. "
            f"{START_OVER} If the model is the same, but random or sensitive to rounding, set "
            f"model.repeatable = false.{advice_on_level(session.evaluator.simulation.spec)}",
        )
    return findings


def _asks_the_same(session: Session) -> bool:
    """Whether the study differs from the last launch's only in how it is carried out."""
    before, now = (
        {key: value for key, value in tomllib.loads(text).items() if key not in _HOW_TO_RUN}
        for text in (session.store.record.study, session.study_as_run())
    )
    return before == now


def _open_store(
    setup: Setup,
    simulation: Simulation,
    files: ModelFiles,
    topology: Topology,
    path: Path,
    context: Context,
) -> tuple[RunStore, Json]:
    loaded, fresh = setup.loaded, context.fresh
    while True:
        store = RunStore(path, fresh, context.observer.tell)
        try:
            before = store.record.identity
            seed = loaded.study.seed
            if seed is None:
                seed = before["seed"] if "seed" in before else default_seed()
            has_samples = bool(before) and any(store.index)
            identity = identity_of(
                loaded, simulation, files, seed, topology, before if has_samples else {}
            )
            if has_samples:
                accept = context.accept_model_change
                require_same(store.record, identity, files, store.shown, accept, loaded.folder)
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


def _launch_entry(loaded: LoadedStudy, executor: Executor, context: Context) -> Json:
    return {
        "began": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "host": platform.node(),
        "study_folder": str(loaded.folder),
        "workers": executor.capacity,
        "strategy": loaded.study.resources.strategy,
        "mpi_ranks": context.world.size if context.world else None,
        "versions": {
            "mlqmc": __version__,
            "python": platform.python_version(),
            **{name: _version(name) for name in _LIBRARIES},
        },
    }
