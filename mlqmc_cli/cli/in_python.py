"""The frame around a command that is called from Python: progress, warnings, signals and MPI."""

import importlib
import math
import numbers
import signal
import sys
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar, cast

from mlqmc_cli.cli.progress import ProgressPrinter, progress_line
from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.progress import Progress
from mlqmc_cli.commands.setting_up.launch import join_world
from mlqmc_cli.core.warning import MlqmcWarning
from mlqmc_cli.core.wording import printable
from mlqmc_cli.errors import InputError, MlqmcError, error_with_code
from mlqmc_cli.execute.mpi.mpi_worker import serve
from mlqmc_cli.execute.mpi.world import World
from mlqmc_cli.execute.stopping import Interrupted, StopRequest
from mlqmc_cli.report.results import CheckResult, RunResult
from mlqmc_cli.result import EXIT_CODES, Result
from mlqmc_cli.study.loading import LoadedStudy, StudySource, load_study

Answer = TypeVar("Answer", RunResult, CheckResult)


class PythonObserver(ProgressPrinter):
    """Warnings are Python's. In Jupyter, progress is one line that is rewritten."""

    def __init__(self, caller: FrameType, shows_progress: bool) -> None:
        super().__init__()
        self._place = caller.f_code.co_filename, caller.f_lineno
        self._module = caller.f_globals.get("__name__", "__main__")
        self._shows_progress = shows_progress
        shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
        self._in_notebook = hasattr(shell, "kernel")
        self._display: Any = None

    def tell(self, message: str) -> None:
        if self._shows_progress:
            super().tell(message)

    def warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self.close()
            # warnings.warn would show a text only once, and hide it for later designs in a loop.
            warnings.warn_explicit(printable(message), MlqmcWarning, *self._place, self._module)

    def show(self, progress: Progress, milestone: bool) -> None:
        if not self._shows_progress:
            return
        if not self._in_notebook:
            super().show(progress, milestone=False)  # a loop of short runs must not fill a log
            return
        line = {"text/plain": printable(progress_line(progress))}
        if self._display:
            self._display.update(line, raw=True)
        else:
            display = importlib.import_module("IPython.display").display
            self._display = display(line, raw=True, display_id=True)

    def close(self) -> None:
        super().close()
        if self._display:
            self._display.update({"text/plain": ""}, raw=True)
            self._display = None


def require_count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    is_whole = isinstance(value, numbers.Integral)
    if value is not None and not (is_whole and least <= value <= most):
        limit = f" and at most {most:,}" if most < math.inf else ""
        raise InputError(f"{name}={value!r}: give a whole number of at least {least}{limit}.")


def _refuse_in_a_starting_child(caller: FrameType | None) -> None:
    """A child of multiprocessing runs the script again, to find the functions in it."""
    while caller:
        if (caller.f_globals.get("__name__"), caller.f_code.co_name) == ("__mp_main__", "<module>"):
            raise InputError(
                "This script starts a run whenever it is imported, as multiprocessing has just "
                'done. Put that call under `if __name__ == "__main__":`.'
            )
        caller = caller.f_back


def call(
    study: StudySource,
    work: Callable[[LoadedStudy, Context], Answer],
    progress: bool,
    **options: Any,
) -> Answer:
    """For the functions that the package exports. `options` are fields of the Context."""
    _refuse_in_a_starting_child(sys._getframe(2))
    stop, observer = StopRequest(), PythonObserver(sys._getframe(2), progress)
    with stop.listening():
        world = join_world(study)

        def coordinate() -> Answer:
            loaded = load_study(study)
            try:
                return work(loaded, Context(stop, observer, world, **options))
            except MlqmcError as error:
                if isinstance(result := getattr(error, "result", None), Result):
                    vars(error)["result"] = RunResult.of(result, loaded.study.units)
                raise

        try:
            answer = _on_all_ranks(world, stop, coordinate) if world else coordinate()
        except Interrupted:
            answer = None
        finally:
            observer.close()
    is_first = world is None or world.rank == 0
    if stop.signal or answer is None:
        # Everything is saved by now; the caller's own loop must stop as well.
        if is_first:
            where = f" in {answer.path}" if isinstance(answer, Result) else ""
            observer.tell(f"Stopped. The finished samples are kept{where}: call again to continue.")
        if stop.signal == signal.SIGINT:
            raise KeyboardInterrupt
        raise SystemExit(EXIT_CODES["interrupted"])
    if is_first:
        for warning in answer["warnings"] if isinstance(answer, CheckResult) else answer.warnings:
            observer.warn(warning)
        if isinstance(answer, Result) and answer.status == "interrupted":
            observer.warn(f"The run is not finished. {answer.summary()['reason']}")
    return answer


def _on_all_ranks(world: World, stop: StopRequest, coordinate: Callable[[], Answer]) -> Answer:
    if world.rank > 0:
        shutdown = serve(world, stop)
        if not isinstance(shutdown.result, RunResult | CheckResult):
            raise error_with_code(shutdown.result, shutdown.exit_code)
        return cast("Answer", shutdown.result)
    try:
        answer = coordinate()
    except BaseException as error:
        world.shut_down(getattr(error, "exit_code", 1), str(error), final_message=str(error))
        raise
    world.shut_down(EXIT_CODES.get(answer.status, 0) if isinstance(answer, Result) else 0, answer)
    return answer
