"""Stored outputs on the finest level's grid, by the model's `prolong` or its meshes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.model.source import model_traceback
from mlqmc_cli.store.index import SampleIndex

_VALUES_AT_ONCE = 2**20


class Prolongation:
    def __init__(self, simulation: Simulation, index: SampleIndex, finest: int) -> None:
        self._simulation, self._index, self._finest = simulation, index, finest
        layout, meshes = index.layouts[finest], simulation.meshes.on(finest)
        weights = {
            name: meshes[name].norm_weights(shape) for name, shape in layout if name in meshes
        }
        self.layout = replace(layout, weights=weights)

    def is_needed(self, level: int) -> bool:
        return self._simulation.prolongs and level < self._finest

    def can_hold(self, level: int) -> bool:
        """A finer level's outputs may have more entries than this grid."""
        is_finer = self._simulation.prolongs and level > self._finest
        return not (is_finer and level in self._index.layouts)

    def refined_outputs(self, levels: list[int]) -> frozenset[str]:
        """The outputs whose shape differs among these levels."""
        same = set.intersection(*(set(self._index.layouts[level]) for level in levels))
        return frozenset(name for name, shape in self.layout if (name, shape) not in same)

    def of_rows(self, level: int, rows: Floats) -> Floats:
        """Rows of outputs from `level`, on the finest grid. Skipped samples stay rows of NaN."""
        outputs = self._index.layouts[level].unpack(np.nan_to_num(rows))
        try:
            outputs = self._simulation.prolong(level, self._finest, outputs)
        except Exception as error:
            raise MlqmcError(f"The model's prolong failed:\n{model_traceback(error)}") from None
        return np.where(np.isnan(rows[:, :1]), np.nan, self.layout.pack(outputs))

    def chunks(self, span: SampleRange) -> Iterator[Chunk]:
        if not self.is_needed(span.level):
            yield from self._index.values(span)
            return
        rows = max(_VALUES_AT_ONCE // self.layout.width, 1)
        for start in range(span.start, span.stop, rows):
            for chunk in self._index.values(span.part(start, min(start + rows, span.stop))):
                values = tuple(self.of_rows(span.level, member) for member in chunk.values)
                yield Chunk(chunk.span, self.layout, values)
