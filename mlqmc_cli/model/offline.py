"""A model that mlqmc cannot start. Its results arrive through `mlqmc tell` or `mlqmc import`."""

from typing import Any

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.errors import ModelUnavailable
from mlqmc_cli.model.outputs import Named


class Offline:
    name = "a solver that is run elsewhere"
    vectorized = False

    def __init__(self, has_one_level: bool) -> None:
        self.max_level = 0 if has_one_level else None

    def identity(self) -> dict[str, Any]:
        return {"name": self.name, "sources": {}}

    def evaluate(self, level: Resolution, x: Floats) -> Named:
        raise ModelUnavailable("The study names no solver. Use `mlqmc ask` and `mlqmc tell`.")
