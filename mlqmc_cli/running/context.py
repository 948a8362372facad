"""How mlqmc was started, as opposed to what the study says."""

from dataclasses import dataclass, field
from pathlib import Path

from mlqmc_cli.execute.processes import WorkerProcess
from mlqmc_cli.execute.stopping import StopRequest
from mlqmc_cli.execute.world import World
from mlqmc_cli.running.progress import Observer


@dataclass
class Context:
    stop: StopRequest = field(default_factory=StopRequest)
    observer: Observer = field(default_factory=Observer)
    world: World | None = None
    output: Path | None = None
    fresh: bool = False
    accept_model_change: bool = False
    # Never evaluate in this process unless the study says so: a crash then has an address.
    isolate: bool = False
    head_start: list[WorkerProcess] = field(default_factory=list)
