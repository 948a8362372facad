"""Keeps the status file of a live run up to date, for `mlqmc status`."""

import contextlib
import threading
import time
from pathlib import Path

from mlqmc_cli.commands.progress import Progress
from mlqmc_cli.core.resolutions import encoded
from mlqmc_cli.errors import ModelUnavailable
from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.execute.topology import DEFAULT_POOL
from mlqmc_cli.model.program.folders import folder_pattern, folders_in_use, scratch_of
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.model.spec import ModelSpec
from mlqmc_cli.store.status_file import Evaluation, LiveState, remove_state, write_state

_PAUSE_SECONDS = 1.0
# With thousands of workers the pause grows, so that writing takes at most this share of the time.
_MOST_LOAD = 0.005


class StatusWriter:
    """Writes from a thread, since the coordinator may be in a fit or in the model for long."""

    def __init__(self, run_file: Path, dispatcher: Dispatcher, started: float) -> None:
        self._run_file, self._dispatcher, self._started = run_file, dispatcher, started
        self._programs = _programs_of(dispatcher.evaluator.simulation)
        self.show(Progress("starting", [], 0.0))
        remove_state(run_file)  # that of a launch which was killed
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._write, daemon=True, name="mlqmc-status")
        self._thread.start()

    def show(self, progress: Progress) -> None:
        self._shown = (progress, time.monotonic())

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        remove_state(self._run_file)

    def _write(self) -> None:
        load = 0.0
        while not self._closed.wait(max(_PAUSE_SECONDS, load / _MOST_LOAD)):
            began = time.thread_time()
            write_state(self._run_file, self._state())
            load = time.thread_time() - began

    def _state(self) -> LiveState:
        (progress, shown), now = self._shown, time.monotonic()

        def as_of_now(bounds: tuple[float, float] | None) -> list[float] | None:
            left = [max(each - (now - shown), 0.0) for each in bounds or ()]
            return left if any(left) else None

        return LiveState(
            written=time.time(),
            activity=progress.activity,
            seconds=now - self._started,
            workers=self._dispatcher.executor.capacity,
            levels=[{"level": lv, "done": done, "wanted": n} for lv, done, n in progress.levels],
            running=self._evaluations(),
            seconds_left=as_of_now(progress.seconds_left),
            round_seconds_left=as_of_now(progress.round_seconds_left),
        )

    def _evaluations(self) -> list[Evaluation]:
        dispatcher, folders = self._dispatcher, self._folders()
        batches, now = dispatcher.in_flight(), dispatcher.clock()
        # Another node's scratch folder cannot be seen from here, but its name is known.
        scratch = next((spec.scratch for spec in self._programs if spec.scratch), None)
        found = []
        for worker, batch in batches:
            index, replication = divmod(batch.span.start, dispatcher.job.points.replications)
            ready = dispatcher.executor.loaded.get(worker)
            folder = folders.get(worker) or (scratch and Path(scratch, folder_pattern(worker)))
            found.append(
                Evaluation(
                    level=encoded(batch.span.resolution),
                    index=index,
                    replication=replication,
                    samples=batch.span.size,
                    worker=worker,
                    host=ready.host if ready else None,
                    pool=None if batch.pool.name == DEFAULT_POOL else batch.pool.name,
                    age=round(now - batch.began, 3),
                    folder=str(folder) if folder else None,
                    ahead=batch.keep and not batch.awaited,
                )
            )
        return found

    def _folders(self) -> dict[int, Path]:
        parents = set()
        for spec in self._programs:
            with contextlib.suppress(ModelUnavailable):  # its variable is set only on other nodes
                parents.add(scratch_of(spec))
        return folders_in_use(filter(None, parents))


def _programs_of(simulation: Simulation) -> list[ModelSpec]:
    parts = simulation.model.parts if simulation.spec.fidelities else [simulation]
    return [part.spec for part in parts if part.spec.command]
