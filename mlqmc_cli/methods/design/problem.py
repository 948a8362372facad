"""The design variables, the objective and the constraints.

The variables are the last coordinates of the inputs. A design is a point of the unit cube: each
entry is the share of the way along a range, or the middle of a listed value's share.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core import limits
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.design.entry import Value, in_words
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.functionals import Functional, Moment, Probability

# The ends of a range have finite normal scores.
_INSIDE = (1e-15, 1 - 1e-15)
# A sweep takes so many points along each range: the most that keep it to so many designs.
_STEPS_OF_A_SWEEP, _DESIGNS_OF_A_SWEEP = (9, 5, 3), 27


@dataclass(frozen=True)
class Variable:
    name: str
    unit: str = ""
    low: float = 0.0
    high: float = 1.0
    values: tuple[Value, ...] = ()  # as they are listed, in place of a range

    @property
    def is_geometric(self) -> bool:
        """Outputs are often powers of a positive size, and so simple in its logarithm."""
        return not self.values and self.low > 0

    @property
    def is_text(self) -> bool:
        return any(isinstance(each, str) for each in self.values)

    @property
    def as_input(self) -> dict[str, object]:
        if self.values:
            return {"values": list(self.values), "unit": self.unit}
        kind = "loguniform" if self.is_geometric else "uniform"
        return {"distribution": kind, "low": self.low, "high": self.high, "unit": self.unit}

    @cached_property
    def _ordered(self) -> list[Value]:
        """As along an input's coordinate."""
        return list(self.values) if self.is_text else sorted(self.values, key=float)

    def steps(self, count: int) -> Floats:
        """The places of the listed values, or of so many that divide the range evenly."""
        if self.values:
            return (np.array(list(map(self._ordered.index, self.values))) + 0.5) / len(self.values)
        return self.places_of(np.linspace(self.low, self.high, count)).clip(0, 1)

    def places_of(self, x: Floats) -> Floats:
        """From the variable's column of the inputs, which holds the positions of text."""
        if self.values:
            numbers = np.arange(len(self.values)) if self.is_text else np.array(self._ordered)
            return np.asarray((np.abs(x[:, None] - numbers).argmin(axis=1) + 0.5) / len(numbers))
        if self.is_geometric:
            return np.log(np.maximum(x / self.low, _INSIDE[0])) / math.log(self.high / self.low)
        return (x - self.low) / (self.high - self.low)

    def value_at(self, place: float) -> Value:
        if self.values:
            return self._ordered[int(place * len(self.values))]
        value = self.low + place * (self.high - self.low)
        if self.is_geometric:
            value = self.low * (self.high / self.low) ** place
        return float(f"{value:.13g}")  # so that the end of a range is the number written


@dataclass(frozen=True)
class Response:
    """One number that is the objective, or that has a limit. Smaller is better after `scaled`."""

    name: str
    sign: float  # 1 for minimize and at_most, and -1 for their opposites
    limit: float | None = None
    # These are known once the model has shown its outputs.
    label: str = ""
    column: int = 0  # among the outputs and the derived ones
    source: int = 0  # the column of the model's output that it is of
    over: int | None = None  # and that of a ratio's denominator
    functional: Functional = Moment("mean")  # noqa: RUF009 - it is frozen

    @property
    def is_probability(self) -> bool:
        return isinstance(self.functional, Probability)

    def scaled(self, value: Floats | float) -> Floats:
        """A probability becomes a normal score, which is nearly linear in the design."""
        return self.sign * np.asarray(
            ndtri(np.clip(value, *_INSIDE)) if self.is_probability else value
        )

    def unscaled(self, scaled: Floats | float) -> Floats:
        return np.asarray(ndtr(self.sign * scaled) if self.is_probability else self.sign * scaled)


@dataclass(frozen=True)
class Problem:
    variables: tuple[Variable, ...]
    objective: Response | None = None  # None for a sweep
    constraints: tuple[Response, ...] = ()

    @cached_property
    def is_range(self) -> Flags:
        return np.array([not each.values for each in self.variables])

    @property
    def is_listed_sweep(self) -> bool:
        return self.objective is None and not self.is_range.any()

    def values_at(self, design: Floats) -> dict[str, Value]:
        pairs = zip(self.variables, design.tolist(), strict=True)
        return {variable.name: variable.value_at(place) for variable, place in pairs}

    def in_words(self, design: Floats) -> str:
        return in_words(self.values_at(design), {each.name: each.unit for each in self.variables})

    def scores_at(self, designs: Floats) -> Floats:
        return np.asarray(ndtri(designs.clip(*_INSIDE)))

    def designs_of(self, x: Floats) -> Floats:
        """Of rows of inputs."""
        columns = zip(self.variables, x[:, -len(self.variables) :].T, strict=True)
        return np.column_stack([variable.places_of(own) for variable, own in columns])

    def snapped(self, points: Floats) -> Floats:
        """The nearest designs to any points."""
        counts = np.array([len(each.values) or 1 for each in self.variables])
        listed = (np.floor(points * counts).clip(0, counts - 1) + 0.5) / counts
        return np.where(self.is_range, points.clip(0, 1), listed)

    def distances(self, first: Floats, second: Floats) -> Floats:
        """As (first, second). Any two texts are as far apart as the ends of a range."""
        offsets = np.abs(first[:, None] - second)
        is_text = np.array([each.is_text for each in self.variables])
        return np.asarray(np.linalg.norm(np.where(is_text, offsets > 1e-9, offsets), axis=-1))

    def count(self, steps: int) -> int:
        return math.prod(len(each.values) or steps for each in self.variables)

    def grid(self, steps: int) -> Floats:
        """Every combination of the listed values, and of so many along each range."""
        return np.array(list(itertools.product(*(each.steps(steps) for each in self.variables))))

    @property
    def steps_of_sweep(self) -> int:
        fitting = (each for each in _STEPS_OF_A_SWEEP if self.count(each) <= _DESIGNS_OF_A_SWEEP)
        return next(fitting, _STEPS_OF_A_SWEEP[-1])

    @property
    def swept(self) -> Floats:
        return self.grid(self.steps_of_sweep)

    def responses(self, layout: Layout, derived: Sequence[Derived]) -> list[Response]:
        """The objective, and then each entry of each constraint. `layout` has the derived ones."""
        named = filter(None, (self.objective, *self.constraints))
        by_name = {each.name: each for each in derived}
        return [entry for each in named for entry in _entries(each, layout, by_name.get(each.name))]


def _entries(named: Response, layout: Layout, derived: Derived | None) -> Iterator[Response]:
    name, sign, limit = named.name, named.sign, named.limit
    key = f"constraints.{name}" if limit is not None else "minimize" if sign > 0 else "maximize"
    if name not in layout.columns:
        raise InputError(
            f"design.{key}: there is no output or derived output '{name}'. "
            + suggest(name, layout.names)
        )
    own, most = layout.columns[name], 1 if limit is None else limits.CONSTRAINED_ENTRIES
    if (size := own.stop - own.start) > most:
        raise InputError(
            f"design.{key}: {name} has {size:,} entries, and this takes at most {most}. Return "
            "the number that matters, such as the largest, as an output of its own."
        )
    source = layout.columns[derived.of if derived else name]
    below = layout.columns[derived.over] if derived and derived.over else None
    functional = (derived and derived.functional) or named.functional
    for entry, column in enumerate(range(own.start, own.stop)):
        over = below.start + entry % (below.stop - below.start) if below else None
        label = layout.label(column)
        yield Response(name, sign, limit, label, column, source.start + entry, over, functional)
