"""Where every command that evaluates a model begins: alone, or as one of many MPI ranks."""

import signal
import sys
from collections.abc import Callable
from typing import Any

from mlqmc_cli.core.environment import Launch, detect_launch
from mlqmc_cli.errors import error_with_code
from mlqmc_cli.execute.mpi.mpi_worker import serve
from mlqmc_cli.execute.mpi.world import World, connect
from mlqmc_cli.execute.stopping import Interrupted, StopRequest
from mlqmc_cli.result import EXIT_CODES, Result


def join_world() -> World | None:
    launch = detect_launch()
    mpi: Any = sys.modules.get("mpi4py.MPI")
    if launch is None and mpi and mpi.Is_initialized() and not mpi.Is_finalized():
        launch = Launch("an MPI launcher", mpi.COMM_WORLD.Get_rank(), None)
    return connect(launch) if launch else None


def run_from_python(study: Any, **options: Any) -> Result:
    """`options` are fields of the Context."""
    stop = StopRequest()
    with stop.listening():
        world = join_world()

        def run() -> Result:
            from mlqmc_cli.commands.context import Context
            from mlqmc_cli.commands.run import run_study
            from mlqmc_cli.study.loading import load_study

            return run_study(load_study(study), Context(stop, world=world, **options))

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
        shutdown = serve(world, stop)
        if isinstance(shutdown.result, Result):
            return shutdown.result
        raise error_with_code(shutdown.result, shutdown.exit_code)
    try:
        result = run()
    except BaseException as error:
        world.shut_down(getattr(error, "exit_code", 1), str(error), final_message=str(error))
        raise
    world.shut_down(EXIT_CODES.get(result.status, 0), result)
    return result
