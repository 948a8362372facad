"""What named and unnamed inputs have in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.points.inputs.distribution import INSIDE, Marginal
from mlqmc_cli.points.inputs.listed import ListedValue
from mlqmc_cli.points.spec import PointStream

_TYPICAL_SHAPE = (64, 1024)


@dataclass(frozen=True)
class _PlainRandom:
    dimension: int

    def uniform(self, start: int, stop: int) -> Floats:
        return np.random.default_rng(0).random((stop - start, self.dimension))

    def normal(self, start: int, stop: int) -> Floats:
        return np.random.default_rng(0).standard_normal((stop - start, self.dimension))


@dataclass(frozen=True)
class _GivenPoints:
    scores: Floats

    def uniform(self, start: int, stop: int) -> Floats:
        if len(self.scores) == 1:  # spares a short run SciPy's import
            chances = [math.erfc(-each / math.sqrt(2)) / 2 for each in self.scores[0]]
            return np.clip([chances], *INSIDE)
        from scipy.special import ndtr

        return np.asarray(ndtr(self.scores).clip(*INSIDE))

    def normal(self, start: int, stop: int) -> Floats:
        return np.array(self.scores, float)


class Inputs(ABC):
    dimension: int | None  # None: one distribution serves any number of coordinates
    unbounded: bool  # whether some are made from the stream's normal coordinates
    description: Any  # as JSON that needs no other file; None if only Python can express it

    @abstractmethod
    def draw(self, stream: PointStream, start: int, stop: int) -> Floats:
        """A row for each sample, and a column for each of the stream's coordinates."""

    def of_samples(self, stream: PointStream, span: SampleRange) -> Floats:
        """`draw`, unless the samples' design gives the inputs themselves."""
        if (design := span.group.design) and design.inputs:
            return np.array(design.inputs[span.start : span.stop], float)
        return self.draw(stream, span.start, span.stop)

    @property
    @abstractmethod
    def marginals(self) -> dict[str, Marginal]:
        """By their keys under [model]."""

    @property
    def warnings(self) -> list[str]:
        marginals = self.marginals.items()
        return [f"model.{key}: {text}." for key, each in marginals for text in each.warnings]

    @property
    def corrected(self) -> list[str]:
        """The keys of the inputs for which an earlier release drew wrong values."""
        return [key for key, each in self.marginals.items() if each.corrected]

    @property
    def listed_values(self) -> tuple[ListedValue, ...]:
        """The values whose chance the study states one by one, and that no run may miss."""
        return ()

    def typical(self, dimension: int) -> Floats:
        """A few rows of the first inputs, drawn without a point set, to check a study with."""
        size = dimension if self.dimension else min(dimension, _TYPICAL_SHAPE[1])
        rows = min(_TYPICAL_SHAPE[0], max(2**22 // size, 2))
        return self.draw(_PlainRandom(size), 0, rows)

    def median(self, dimension: int) -> Floats:
        """One row."""
        return self.at_normal(np.zeros(dimension))[None]

    def at_normal(self, scores: Floats) -> Floats:
        """The inputs of the point with these standard normal coordinates."""
        return np.asarray(self.draw(_GivenPoints(scores[None]), 0, 1)[0])

    def at_scores(self, scores: Floats) -> Floats:
        """The same for rows of points. A point has the same inputs whichever rows are beside it."""
        return self.draw(_GivenPoints(np.vstack([scores, scores[:1]])), 0, len(scores) + 1)[:-1]

    def by_name(self, x: Floats) -> dict[str, Any]:
        """The inputs in `x`: arrays for rows of samples, and plain numbers or text for one."""
        return {}

    def labels(self, dimension: int) -> list[str]:
        """Of the columns of x."""
        return [f"x[{position}]" for position in range(dimension)]

    @property
    def listed(self) -> dict[int, tuple[float, ...]]:
        """For each coordinate that alone picks one of a few values, their probabilities."""
        return {}

    @property
    def correlated_blocks(self) -> list[range]:
        """The coordinates of each multivariate distribution whose entries are correlated."""
        return []

    @property
    def units(self) -> dict[str, str]:
        return {}

    def in_words(self, x: Floats) -> str:
        """One sample's named inputs, with their units."""
        plain = {n: getattr(v, "tolist", lambda v=v: v)() for n, v in self.by_name(x).items()}
        return ", ".join(
            f"{name} = {repr(value)[:200]} {self.units.get(name, '')}".rstrip()
            for name, value in plain.items()
        )
