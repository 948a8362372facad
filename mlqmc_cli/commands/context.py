"""How mlqmc was started, as opposed to what the study says."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from mlqmc_cli.commands.progress import Observer
from mlqmc_cli.execute.local.processes import WorkerProcess
from mlqmc_cli.execute.mpi.world import World
from mlqmc_cli.execute.stopping import StopRequest

if TYPE_CHECKING:
    from mlqmc_cli.methods.method import MethodFactory


@dataclass
class Context:
    stop: StopRequest = field(default_factory=StopRequest)
    observer: Observer = field(default_factory=Observer)
    world: World | None = None
    method: MethodFactory | None = None  # in place of the one that the study names
    output: Path | None = None
    fresh: bool = False
    accept_model_change: bool = False
    # Never evaluate in this process unless the study says so: a crash then has an address.
    isolate: bool = False
    offline: bool = False  # results come from elsewhere, and nothing is evaluated here
    decimal_mark: str | None = None  # of the tables in `reuse`, in place of the study's
    prestarted: list[WorkerProcess] = field(default_factory=list)
