"""The values that an input lists, as slabs of the point's standard normal coordinates."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist

from mlqmc_cli.arrays import Floats
from mlqmc_cli.points.inputs.copula import Copula
from mlqmc_cli.points.inputs.variables import Variable

# One entry of a longer vector seldom decides an output, and there would be too many to try.
_LONGEST_VECTOR = 24


@dataclass(frozen=True)
class ListedValue:
    """The input has this value where Phi(direction . z) lies between `low` and `high`."""

    direction: Mapping[int, float]  # by coordinate; a unit vector
    low: float
    high: float

    @property
    def chance(self) -> float:
        return self.high - self.low

    @property
    def scores(self) -> tuple[tuple[int, float], ...]:
        """The (coordinate, normal score) pairs that give a point this value."""
        middle = NormalDist().inv_cdf((self.low + self.high) / 2)
        return tuple((coordinate, middle * part) for coordinate, part in self.direction.items())

    def is_among(self, normal: Floats) -> bool:
        """Whether any of these points, as (coordinate, sample), has this value."""
        from scipy.special import ndtr

        if max(self.direction) >= len(normal):
            return False
        chances = ndtr(sum(part * normal[each] for each, part in self.direction.items()))
        return bool(((self.low <= chances) & (chances < self.high)).any())


def values_of(variable: Variable, copula: Copula | None) -> Iterator[ListedValue]:
    if variable.marginal is None or len(variable.coordinates) > _LONGEST_VECTOR:
        return
    edges = itertools.accumulate(variable.marginal.chances, initial=0.0)
    intervals = [(low, min(high, 1.0)) for low, high in itertools.pairwise(edges) if low < 1]
    if (variable.table or {}).get("distribution") == "data":
        # Measurements lie close together, and only the least or the largest can stand apart.
        intervals = [intervals[0], intervals[-1]]
    for coordinate in variable.coordinates:
        direction = {coordinate: 1.0}
        if copula and coordinate in copula.coordinates:
            row = copula.factor[copula.coordinates.index(coordinate)].tolist()
            direction = {c: part for c, part in zip(copula.coordinates, row, strict=True) if part}
        for low, high in intervals:
            yield ListedValue(direction, low, high)
