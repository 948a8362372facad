"""Takes a level's outputs to a finer grid, by the model's `prolong` or between its meshes."""

from collections.abc import Mapping
from typing import Any

from mlqmc_cli.core.layout import DEFAULT_NAME
from mlqmc_cli.model.labels import LabelCheck
from mlqmc_cli.model.meshes import OutputMeshes
from mlqmc_cli.model.outputs import Named, named_arrays, stacked


class Prolongator:
    def __init__(self, model: Any, meshes: OutputMeshes, vectorized: bool) -> None:
        self._own = getattr(model, "prolong", None)
        self._meshes, self._vectorized = meshes, vectorized
        self._own_takes_dict = False

    def __bool__(self) -> bool:
        return self._own is not None or bool(self._meshes)

    def __call__(self, level: int, finest: int, outputs: Named) -> Named:
        """Outputs of `level` on the grid of `finest`."""
        step = self._meshes.prolong if self._own is None else self._by_model
        for finer in range(level + 1, finest + 1) if self else ():
            outputs = step(finer, outputs)
        return outputs

    def set_up(self, level: int, finest: int) -> None:
        """Reads the meshes and builds the interpolation now, outside any sample's time."""
        if self._meshes:
            self._meshes.on(finest)
            for finer in range(finest, level, -1) if self._own is None else ():
                self._meshes.matrices(finer)

    def _by_model(self, level: int, outputs: Named) -> Named:
        count = len(next(iter(outputs.values())))
        if self._vectorized:
            return self._call(level, outputs, count)
        rows = ({name: values[i] for name, values in outputs.items()} for i in range(count))
        return stacked([self._call(level, row, None) for row in rows])

    def _call(self, level: int, arrays: Mapping[str, Any], count: int | None) -> Named:
        assert self._own is not None
        unnamed = list(arrays) == [DEFAULT_NAME] and not self._own_takes_dict
        try:
            returned = self._own(level, arrays[DEFAULT_NAME] if unnamed else arrays)
        except (IndexError, AttributeError, TypeError, ValueError) as first_error:
            # A lone output named q may have come in a dict, which its prolong then expects.
            if not unnamed:
                raise
            try:
                returned = self._own(level, arrays)
            except Exception:
                raise first_error from None
            self._own_takes_dict = True
        return named_arrays(returned, count, level, LabelCheck())
