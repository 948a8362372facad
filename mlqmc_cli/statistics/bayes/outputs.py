"""Posteriors for all the columns of a model's outputs, and what they tell a planner."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.statistics.bayes.design import Design
from mlqmc_cli.statistics.bayes.posterior import SIZES, Posterior, Process, posterior
from mlqmc_cli.statistics.bayes.warm_starts import FitSchedule
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.quantity import Quantity

# The samples of the given columns, as (column, point).
Reader = Callable[[Ints], Floats]

PROJECTED_DOUBLINGS = 6
VALUES_READ = 2**24
_VALUES_TRANSFORMED = 2**19
_MOST_KERNELS = 8
_COLUMNS_FITTED = 8
_GOLDEN = (5**0.5 - 1) / 2


def kernel_groups(layout: Layout) -> list[Ints]:
    """Runs of columns that share a kernel: single columns if they are few, or else outputs."""
    if layout.width <= _MOST_KERNELS:
        return list(np.arange(layout.width)[:, None])
    outputs = [np.arange(own.start, own.stop) for own in layout.columns.values()]
    if len(outputs) <= 2 * _MOST_KERNELS:
        return outputs
    runs = np.array_split(np.arange(len(outputs)), 2 * _MOST_KERNELS)
    return [np.concatenate([outputs[position] for position in run]) for run in runs]


def _representatives(columns: Ints) -> Ints:
    """Spread by the golden ratio: an even stride could follow one boundary of a grid."""
    if len(columns) <= _COLUMNS_FITTED:
        return columns
    places = (0.5 + _GOLDEN * np.arange(_COLUMNS_FITTED)) % 1
    return np.unique(columns[(places * len(columns)).astype(int)])


class Fits:
    """One quantity on one level. Columns that share a kernel still have their own scales."""

    def __init__(self, design: Design, layout: Layout, fit_sizes: Sequence[int]) -> None:
        self._design = design
        self._schedules = [
            (group, FitSchedule(design, fit_sizes)) for group in kernel_groups(layout)
        ]
        self._last: tuple[int, Posterior] | None = None

    def posterior(self, points: int, read: Reader) -> Posterior:
        if self._last is None or self._last[0] != points:
            parts = [
                part
                for group, schedule in self._schedules
                for part in self._of_group(group, schedule, points, read)
            ]
            joined = (
                np.concatenate([getattr(part, field.name) for part in parts], axis=-1)
                for field in fields(Posterior)
            )
            self._last = points, Posterior(*joined)
        return self._last[1]

    def _of_group(
        self, group: Ints, schedule: FitSchedule, points: int, read: Reader
    ) -> list[Posterior]:
        before, now = schedule.kernels(read(_representatives(group)))
        fitted = Process(self._design, now, points)
        # Above its largest fitted size, a kernel is held out from most of the samples.
        earlier = Process(self._design, before, points) if points in schedule.fit_sizes else fitted
        slab, batch = max(VALUES_READ // points, 1), max(_VALUES_TRANSFORMED // points, 1)
        return [
            posterior(fitted, earlier, samples[row : row + batch])
            for samples in (read(group[at : at + slab]) for at in range(0, len(group), slab))
            for row in range(0, len(samples), batch)
        ]


def with_posterior(quantity: Quantity, fit: Posterior, points: int, count: int) -> Quantity:
    """`fit` is of a power-of-two prefix of the `points`, of which `count` did not fail."""
    # Any count is a run of blocks whose sizes are its binary digits, each a rule of its own.
    bits = np.array([bit for bit in range(points.bit_length()) if points >> bit & 1])
    shares = (SIZES[bits] / count) ** 2
    rows = np.array([shares @ fit.variance[bits + k] for k in range(PROJECTED_DOUBLINGS + 1)])
    # Samples beyond the prefix may have shown variation that the fit has not seen.
    seen = fit.sample_variance * (points - 1) / max(count - 1, 1)
    unseen = np.maximum(quantity.variance - 2 * seen, 0)
    rows = np.where(quantity.variance > 0, rows + _independent(unseen, count), 0.0)
    varies = quantity.variance > 0
    freedom = fit.degrees_of_freedom[varies] if varies.any() else fit.degrees_of_freedom
    typical = freedom.min() if len(freedom) <= _MOST_KERNELS else np.quantile(freedom, 0.25)
    return replace(
        quantity, error_variance=rows[0], degrees_of_freedom=float(typical), projected=rows[1:]
    )


def as_independent(quantity: Quantity, count: int) -> Quantity:
    """For too few points to fit anything: no gain over Monte Carlo is assumed."""
    if count < 2:
        return quantity
    freedom = max(count / 2 - 1, 1)
    rows = _independent(quantity.variance * (1 + np.sqrt(2 / freedom)), count)
    return replace(quantity, error_variance=rows[0], degrees_of_freedom=freedom, projected=rows[1:])


def _independent(variance: Floats, count: int) -> Floats:
    return np.outer(1 / (count * SIZES[: PROJECTED_DOUBLINGS + 1]), variance)


def no_steeper_than(quantity: Quantity, other: Quantity) -> Quantity:
    """Projections are noisy, and chance differences between two should not decide between them."""
    if quantity.projected is None or other.projected is None:
        return quantity
    falls = np.nan_to_num(ratio(other.projected, other.error_variance))
    return replace(
        quantity, projected=np.maximum(quantity.projected, falls * quantity.error_variance)
    )


def warning(fit: Posterior, quantity: Quantity, columns: Ints, layout: Layout, level: int) -> str:
    """A warning about the first of `columns` that the process describes badly, or nothing."""
    columns = columns[quantity.variance[columns] > 0]
    for flags, finding in (
        (fit.wild_tail, "have a very heavy tail"),
        (fit.jumps, "jump or have an outlier"),
    ):
        if (found := columns[flags[columns]]).size:
            return (
                f"The samples of {layout.label(int(found[0]))} on level {level} {finding}, which "
                "a Gaussian process describes badly. The Bayesian error was widened for this; "
                'check it with `mlqmc verify`, or use method.error = "replications".'
            )
    return ""
