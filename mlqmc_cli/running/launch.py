"""Where every command that evaluates a model begins: alone, or as one of many MPI ranks."""

import signal
import sys
from collections.abc import Callable
from typing import Any

from mlqmc_cli.errors import error_with_code
from mlqmc_cli.execute.environment import Launch, detect_launch
from mlqmc_cli.execute.servant import serve
from mlqmc_cli.execute.stopping import Interrupted, StopRequest
from mlqmc_cli.execute.world import World, connect
from mlqmc_cli.result import EXIT_CODES, Result


def join_world() -> World | None:
    launch = detect_launch()
    mpi: Any = sys.modules.get("mpi4py.MPI")
    if launch is None and mpi and mpi.Is_initialized() and not mpi.Is_finalized():
        launch = Launch("an MPI launcher", mpi.COMM_WORLD.Get_rank(), None)
    return connect(launch) if launch else None


def run_from_python(study: Any, fresh: bool, accept_model_change: bool) -> Result:
    stop = StopRequest()
    with stop.listening():
        world = join_world()

        def run() -> Result:
            from mlqmc_cli.running.context import Context
            from mlqmc_cli.running.run import run_study
            from mlqmc_cli.study.loading import load_study

            context = Context(
                stop, world=world, fresh=fresh, accept_model_change=accept_model_change
            )
            return run_study(load_study(study), context)

        try:
            result = _on_all_ranks(world, stop, run) if world else run()
        except Interrupted:
            result = None
    # Everything is saved by now; the caller's own loop must stop as well.
    if stop.signal == signal.SIGINT:
        raise KeyboardInterrupt
    if stop.signal or result is None:
        raise SystemExit(EXIT_CODES["interrupted"])
    return result


def _on_all_ranks(world: World, stop: StopRequest, run: Callable[[], Result]) -> Result:
    if world.rank > 0:
        dismissal = serve(world, stop)
        if isinstance(dismissal.result, Result):
            return dismissal.result
        raise error_with_code(dismissal.result, dismissal.exit_code)
    try:
        result = run()
    except BaseException as error:
        world.dismiss(getattr(error, "exit_code", 1), str(error), last_words=str(error))
        raise
    world.dismiss(EXIT_CODES.get(result.status, 0), result)
    return result
