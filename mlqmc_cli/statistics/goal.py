"""The tolerance: which columns it binds, and how bias and sampling error add up against it."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError

PerOutput = float | Mapping[str, float] | None


def student_over_normal(normal: float, degrees_of_freedom: Floats) -> Floats:
    """The ratio of two quantiles by the Cornish-Fisher series: to 0.1% above normal^2 degrees."""
    square = normal**2
    terms = np.array(
        [
            np.polyval([79, 776, 1482, -1920, -945], square) / 92160,
            np.polyval([3, 19, 17, -15], square) / 384,
            np.polyval([5, 16, 3], square) / 96,
            (square + 1) / 4,
            1,
        ],
        float,
    )
    return np.asarray(np.polyval(terms, 1 / degrees_of_freedom))


@dataclass(frozen=True)
class Goal:
    absolute: PerOutput = None  # a root-mean-square error when there is no confidence
    relative: PerOutput = None
    confidence: float | None = None
    theta: float | None = None
    outputs: tuple[str, ...] | None = None
    l2: bool = False
    rarest: float | None = None  # the least chance of an event that must be looked for

    @property
    def has_tolerance(self) -> bool:
        return self.absolute is not None or self.relative is not None

    @property
    def for_all_outputs(self) -> bool:
        by_name = any(isinstance(kind, Mapping) for kind in (self.absolute, self.relative))
        return not (self.outputs or by_name)

    def names(self, output: str) -> bool:
        """Whether the study asks for this output by name."""
        tables = (kind for kind in (self.absolute, self.relative) if isinstance(kind, Mapping))
        return any(output in names for names in (self.outputs or (), *tables))

    def quantile(self, degrees_of_freedom: Floats | None = None) -> Floats:
        """Standard errors in the bound: normal, or Student's t."""
        if self.confidence is None:
            return np.ones(())
        normal = NormalDist().inv_cdf((1 + self.confidence) / 2)
        if degrees_of_freedom is None:
            return np.array(normal)
        if np.all(degrees_of_freedom >= max(normal**2, 3)):  # spares a short run SciPy's import
            return normal * student_over_normal(normal, degrees_of_freedom)
        from scipy.special import stdtrit

        return np.asarray(stdtrit(degrees_of_freedom, (1 + self.confidence) / 2))

    def error(self, bias: Floats, std_error: Floats, quantile: Floats) -> Floats:
        if self.confidence is None:
            return np.hypot(bias, std_error)
        return bias + quantile * std_error

    def shares(self, theta: float) -> tuple[float, float]:
        """The parts of the tolerance that `theta` leaves to bias and to statistical error."""
        if self.confidence is None:
            return theta**0.5, (1 - theta) ** 0.5
        return 1 - theta, theta

    def theta_for(self, bias_share: float) -> float:
        return bias_share**2 if self.confidence is None else 1 - bias_share

    def allowed_std_error(self, bias: Floats, tolerance: Floats, quantile: Floats) -> Floats:
        """Zero where the bias leaves no room."""
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where(bias > 0, bias / tolerance, 0.0)
        if self.theta is not None:
            for_bias, for_sampling = self.shares(self.theta)
            room = np.where(share <= for_bias, for_sampling, 0.0)
        elif self.confidence is None:
            room = np.sqrt(1 - np.minimum(share, 1) ** 2)
        else:
            room = 1 - np.minimum(share, 1)
        return np.asarray(room * tolerance / quantile)


class Criteria:
    """The quantities that must each meet a tolerance: columns, or the norms of whole outputs."""

    def __init__(self, goal: Goal, layout: Layout) -> None:
        self._layout, self._l2 = layout, goal.l2
        given = [kind for kind in (goal.absolute, goal.relative) if kind is not None]
        named = [name for kind in given if isinstance(kind, Mapping) for name in kind]
        for name in (*named, *(goal.outputs or ())):
            if name not in layout.columns:
                raise InputError(
                    f"tolerance: the model has no output '{name}'. {suggest(name, layout.names)}"
                )
        all_by_name = given and all(isinstance(kind, Mapping) for kind in given)
        wanted = goal.outputs or (named if all_by_name else layout.names)
        self.names = [name for name in layout.names if name in wanted]
        slices = [layout.columns[name] for name in self.names]
        self.columns: Ints = np.concatenate([np.arange(s.start, s.stop) for s in slices])
        self._sizes = np.array([own.stop - own.start for own in slices])
        self.absolute, self.relative = self._spread(goal.absolute), self._spread(goal.relative)
        # By column, in an l2 norm; None for the maximum norm.
        self.weights: Floats | None = np.ones(layout.width) if goal.l2 else None
        if self.weights is not None:
            for name, weights in layout.weights.items():
                self.weights[layout.columns[name]] = weights

    def _spread(self, given: PerOutput) -> Floats:
        values = np.array(
            [given.get(n, 0.0) if isinstance(given, Mapping) else given or 0.0 for n in self.names]
        )
        return values if self._l2 else np.repeat(values, self._sizes)

    def variance(self, by_column: Floats) -> Floats:
        """A squared quantity by criterion, along the last axis."""
        chosen = by_column[..., self.columns]
        if self.weights is None:
            return chosen
        chosen = chosen * self.weights[self.columns]
        starts = np.cumsum(self._sizes) - self._sizes
        return np.asarray(np.add.reduceat(chosen, starts, axis=-1) / self._sizes)

    def size(self, by_column: Floats) -> Floats:
        if not self._l2:
            return np.abs(by_column[..., self.columns])
        return np.sqrt(self.variance(by_column**2))

    def tolerance(self, size_of_mean: Floats) -> Floats:
        return np.maximum(self.absolute, self.relative * np.maximum(size_of_mean, 0))

    def by_column(self, by_criterion: Floats) -> Floats:
        """For each of `columns`."""
        return np.repeat(by_criterion, self._sizes) if self._l2 else by_criterion

    def of_output(self, name: str) -> slice:
        """Its criteria."""
        sizes = np.ones_like(self._sizes) if self._l2 else self._sizes
        stop = int(sizes[: (position := self.names.index(name)) + 1].sum())
        return slice(stop - int(sizes[position]), stop)

    def label(self, criterion: int) -> str:
        if self._l2:
            return self.names[criterion]
        return self._layout.label(int(self.columns[criterion]))

    def column(self, criterion: int, weight: Floats) -> int:
        """The criterion's column; for a norm, the one where `weight` is largest."""
        if not self._l2:
            return int(self.columns[criterion])
        own = self._layout.columns[self.names[criterion]]
        return int(own.start + np.argmax(weight[own]))


def ratio(amount: Floats, limit: Floats) -> Floats:
    """amount / limit, where nothing is within any limit."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(amount == 0, 0.0, amount / limit)
