"""The frame around every command that evaluates a model: signals, MPI, output and exit code."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from mlqmc_cli.cli import terminal
from mlqmc_cli.cli.progress import ProgressPrinter
from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.setting_up.launch import join_world
from mlqmc_cli.core.environment import cores_allowed, gc_paused
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.local.processes import HAS_WORKERS, WorkerProcess
from mlqmc_cli.execute.mpi.mpi_worker import serve
from mlqmc_cli.execute.mpi.world import World
from mlqmc_cli.execute.stopping import Interrupted, StopRequest, block_signals
from mlqmc_cli.result import EXIT_CODES

if TYPE_CHECKING:
    from mlqmc_cli.study.loading import LoadedStudy


@dataclass(frozen=True)
class Invocation:
    study: Path
    output: Path | None
    workers: int | None
    settings: list[str] | None
    fresh: bool
    accept_model_change: bool
    as_json: bool


@dataclass(frozen=True)
class Outcome:
    document: Mapping[str, Any]
    text: Callable[[], str]
    exit_code: int = 0


Work = Callable[["LoadedStudy", Context], Outcome]


def launch(invocation: Invocation, work: Work) -> None:
    stop = StopRequest()
    with stop.listening():
        terminal.reserve_stdout()
        world = join_world(invocation.study, invocation.output, *invocation.settings or ())
        if world and world.rank > 0:
            exit_code = serve(world, stop, prestarted=True).exit_code
        else:
            exit_code = 1
            try:
                exit_code = _coordinate(invocation, work, stop, world)
            except Exception:
                if world:  # the other ranks must not wait for ever
                    import traceback

                    traceback.print_exc()
                    world.abort(1)
                raise
            if world:
                world.shut_down(exit_code)
        block_signals()  # too late to change the outcome
    raise typer.Exit(exit_code)


def _load(invocation: Invocation) -> LoadedStudy:
    from mlqmc_cli.study.loading import load_study

    settings = list(invocation.settings or [])
    if invocation.workers:
        # -j overrides a study's serial strategy, and leaves any other alone.
        serial = load_study(invocation.study, settings).study.resources.strategy == "serial"
        settings += ["resources.strategy=dynamic"] * (serial and invocation.workers > 1)
        settings.append(f"resources.workers={invocation.workers}")
    return load_study(invocation.study, settings)


def _coordinate(invocation: Invocation, work: Work, stop: StopRequest, world: World | None) -> int:
    # Started first: they load numba while this process reads the study.
    early = 1 if world else min(invocation.workers or 1, cores_allowed())
    prestarted = [
        WorkerProcess(quiet=world is not None or number > 0)
        for number in range(early if HAS_WORKERS else 0)
    ]

    printer = ProgressPrinter()
    context = Context(
        stop,
        printer,
        world,
        output=invocation.output,
        fresh=invocation.fresh,
        accept_model_change=invocation.accept_model_change,
        isolate=True,
        prestarted=prestarted,
    )
    try:
        with gc_paused():
            loaded = _load(invocation)
            import mlqmc_cli.commands.running.session  # noqa: F401
        outcome = work(loaded, context)
    except MlqmcError as error:
        printer.close()
        terminal.complain(error)
        if invocation.as_json and (result := getattr(error, "result", None)):
            terminal.put_json(result.summary())
        elif invocation.as_json and error.exit_code == EXIT_CODES["failed"]:
            terminal.put_json({"status": "failed", "reason": str(error), "warnings": [str(error)]})
        return error.exit_code
    except Interrupted as cause:
        reason = f"Stopped by {cause}. Run the same command to continue."
        printer.tell(reason)
        if invocation.as_json:
            terminal.put_json({"status": "interrupted", "reason": reason, "warnings": []})
        return EXIT_CODES["interrupted"]
    finally:
        printer.close()
        for unused in context.prestarted:
            unused.end()
    if invocation.as_json:
        terminal.put_json(outcome.document)
    else:
        terminal.put(outcome.text())
    for warning in outcome.document["warnings"]:
        printer.warn(warning)
    return outcome.exit_code
