"""Named outputs of any shape, laid side by side as the columns of one matrix."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats

DEFAULT_NAME = "q"  # of an output that the model does not name


@dataclass(frozen=True)
class Layout:
    outputs: tuple[tuple[str, tuple[int, ...]], ...]
    # Of the outputs on a mesh: each entry's weight in the l2 norm. They average 1.
    weights: Mapping[str, Floats] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, arrays: Mapping[str, Floats]) -> "Layout":
        return cls(tuple((name, array.shape[1:]) for name, array in arrays.items()))

    @classmethod
    def from_json(cls, outputs: Any) -> "Layout":
        return cls(tuple((str(name), tuple(map(int, shape))) for name, shape in outputs))

    @cached_property
    def columns(self) -> dict[str, slice]:
        columns, start = {}, 0
        for name, shape in self.outputs:
            columns[name] = slice(start, start + math.prod(shape))
            start = columns[name].stop
        return columns

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return dict(self.outputs)

    @cached_property
    def width(self) -> int:
        return sum(math.prod(shape) for _, shape in self.outputs)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def __iter__(self) -> Iterator[tuple[str, tuple[int, ...]]]:
        return iter(self.outputs)

    def __str__(self) -> str:
        return ", ".join(f"{name} {shape or 'scalar'}" for name, shape in self.outputs)

    def pack(self, arrays: Mapping[str, Floats]) -> Floats:
        parts = [arrays[name].reshape(len(arrays[name]), -1) for name in self.columns]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def unpack(self, matrix: Floats) -> dict[str, Floats]:
        """The outputs in the last axis of `matrix`, each in its own shape."""
        return {
            name: matrix[..., self.columns[name]].reshape(matrix.shape[:-1] + shape)
            for name, shape in self.outputs
        }

    def label(self, column: int) -> str:
        """`name`, or `name[i, j]` for an entry of an array."""
        for name, shape in self.outputs:
            if column < self.columns[name].stop:
                index = np.unravel_index(column - self.columns[name].start, shape or (1,))
                return f"{name}[{', '.join(map(str, index))}]" if shape else name
        raise IndexError(column)
