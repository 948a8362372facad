"""A UM-Bridge server whose inputs have names, or whose config has values per level."""

from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.model.outputs import Named
from mlqmc_cli.model.server import Server
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec
from mlqmc_cli.points.inputs import NamedInputs


class ServerWithLevels(Server):
    def _config(self, level: Resolution) -> dict[str, Any]:
        return super()._config(level) | self._spec.values_on(level)


class NamedServer(ServerWithLevels):
    """The protocol has no names, so all inputs fill the server's vectors in their order."""

    def __init__(self, spec: ModelSpec, inputs: NamedInputs) -> None:
        super().__init__(spec)
        self._inputs = inputs
        for name, value in inputs.by_name(inputs.median(inputs.dimension)[0]).items():
            if np.asarray(value).dtype.kind == "U":
                raise ModelKeyError(f"inputs.{name}", "is text, but UM-Bridge sends only numbers")

    def _vector(self, x: Floats) -> Floats:
        return np.hstack(list(self._inputs.by_name(x).values())).astype(float)

    def dimension(self, level: Resolution) -> int:
        inputs, wanted = self._inputs, super().dimension(level)
        given = len(self._vector(inputs.median(inputs.dimension)[0]))
        taken = inputs.dimension - (given - wanted)
        if not inputs.fewest_coordinates <= taken <= inputs.dimension:
            raise ModelKeyError(
                "inputs",
                f"has {given} numbers, but on level {level} the server takes {wanted}. List one "
                "input for each, in the server's order",
            )
        return taken

    def restrict(self, level: int, x: Floats) -> Floats:
        return x[: self.dimension(level - 1)]

    def evaluate(self, level: Resolution, x: Floats) -> Named:
        return super().evaluate(level, self._vector(x))
