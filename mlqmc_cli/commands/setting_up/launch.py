"""Where every command that evaluates a model begins: alone, or as one of many MPI ranks."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mlqmc_cli.core.environment import (
    MPI_VARIABLE,
    SOME_LAUNCHER,
    Launch,
    detect_launch,
    disconnect_from_launcher,
    mpi_choice,
    typed_in_sruns_shell,
)
from mlqmc_cli.errors import InputError
from mlqmc_cli.execute.mpi.world import World, connect, reported_by_first_rank


def _launch() -> Launch | None:
    launch, choice = detect_launch(), mpi_choice()
    if choice is None and launch and launch.launcher == "srun" and typed_in_sruns_shell():
        choice = False
    if choice is False:
        disconnect_from_launcher()
        return None
    mpi: Any = sys.modules.get("mpi4py.MPI")
    if launch is None and mpi and mpi.Is_initialized() and not mpi.Is_finalized():
        return Launch(SOME_LAUNCHER, mpi.COMM_WORLD.Get_rank(), None)
    return launch or (Launch(SOME_LAUNCHER, 0, None) if choice else None)


def join_world(study: Any, *options: object) -> World | None:
    """The MPI job that this process is in, or None. All ranks must have the same arguments."""
    world = connect(launch) if (launch := _launch()) else None
    if world:
        _require_one_study(world, _describe(study, options))
    return world


def _describe(study: Any, options: tuple[object, ...]) -> tuple[str, str | None]:
    """What a rank was given, and where it finds the study's file, if it does."""
    if isinstance(study, str | os.PathLike):
        path = Path(study)
        return _comparable_text([str(path), *options]), str(
            path.resolve()
        ) if path.is_file() else None
    return _comparable_text([study, *options]), None


def _comparable_text(value: Any) -> str:
    """Text that is equal on ranks with equal values, unlike a repr with an address in it."""
    if isinstance(value, Mapping):
        items = sorted(f"{key}: {_comparable_text(each)}" for key, each in value.items())
        return f"{{{', '.join(items)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_comparable_text, value))}]"
    if isinstance(value, str | int | float | os.PathLike | None):
        return str(value)
    if hasattr(value, "tolist") and not isinstance(value, type):
        return _comparable_text(value.tolist())
    if hasattr(value, "args"):  # a partial function, or one of SciPy's distributions
        parts = [getattr(value, name, None) for name in ("func", "args", "keywords", "kwds")]
        return _comparable_text(parts)
    return str(getattr(value, "__qualname__", type(value).__qualname__))


def _require_one_study(world: World, own: tuple[str, str | None]) -> None:
    given, file = world.comm.bcast(own)
    differs = own[0] != given or own[1] not in (file, None)
    rank = world.comm.allreduce(world.rank if differs else world.size, world.mpi.MIN)
    if rank == world.size:
        return
    others = world.comm.bcast(own, root=rank)
    shown = (given, others[0]) if given != others[0] else (file, others[1])
    raise reported_by_first_rank(
        world.rank,
        InputError(
            "The ranks of one MPI job share one study, but they were given different ones. "
            f"Nothing was written.\n  rank 0: {shown[0]!s:.500}\n  rank {rank}: {shown[1]!s:.500}\n"
            f"To let each process run its own study, set {MPI_VARIABLE}=0."
        ),
    )
