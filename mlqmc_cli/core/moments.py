"""Mergeable statistics of a run of samples, in memory that does not grow with their number."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Final

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.on_demand import compiled_in

CORRECTION, FINE, COARSE = range(3)
# Any other kind of array would make numba compile the kernels again.
_KERNEL_READY: Final = ("C", "W")
_KERNELS = "mlqmc_cli.core.moment_kernels"


@dataclass(frozen=True)
class Moments:
    """Moments by channel (correction, fine, coarse; or fine alone), and replication means.

    Fine and coarse are a group's first and last members. Their difference, the correction, has
    moments of its own, because on fine levels those would cancel if taken from covariances.

    The means are kept by octave of the point index, [0, 1), [1, 2), [2, 4), ...: each octave of
    a net or lattice is a rule of its own, which shows how the error falls with the points.
    """

    count: int
    central: Floats  # (channel, mean and 2nd-4th central sums, column)
    first_octave: int
    cell_counts: Floats  # (octave, replication); no octaves when there is one replication
    cell_means: Floats  # (correction and fine channels, octave, replication, column)
    cache: dict[object, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def of_members(self) -> Floats:
        """`central` for the fine member and, if there is one, the coarse."""
        return self.central[FINE:] if len(self.central) > 1 else self.central

    def fine_alone(self) -> "Moments":
        only = slice(FINE, FINE + 1) if len(self.central) > 1 else slice(None)
        return replace(self, central=self.central[only], cell_means=self.cell_means[only])

    def of_columns(self, columns: Ints) -> "Moments":
        return replace(
            self, central=self.central[..., columns], cell_means=self.cell_means[..., columns]
        )


@compiled_in(_KERNELS)
def central_moments(values: Floats, moments: Floats) -> None:
    """Into the zeroed `moments`: each column's mean and its sums of 2nd to 4th central powers."""
    with np.errstate(over="ignore", invalid="ignore"):
        moments[0] = values[0] + (values - values[0]).mean(axis=0)  # a constant stays exact
        deviations = values - moments[0]
        squares = deviations * deviations
        for order, powers in enumerate((squares, squares * deviations, squares * squares), 1):
            moments[order] = powers.sum(axis=0)


@compiled_in(_KERNELS)
def cell_sums(
    values: Floats, centre: Floats, start: int, first_octave: int, counts: Floats, sums: Floats
) -> None:
    """Counts and sums about `centre`, by octave and replication. Skips rows of NaN."""
    (kept,) = np.nonzero(~np.isnan(values[:, 0]))
    points, replications = np.divmod(start + kept, counts.shape[1])
    octaves = np.searchsorted(1 << np.arange(63), points, "right")
    np.add.at(counts, cells := (octaves - first_octave, replications), 1)
    with np.errstate(over="ignore", invalid="ignore"):
        np.add.at(sums, cells, values[kept] - centre)


def moments_of(start: int, members: Sequence[Floats], replications: int) -> Moments | None:
    """Of the samples from number `start` on, failed ones being rows of NaN. None if all failed."""
    fine, coarse = (np.require(members[end], None, _KERNEL_READY) for end in (0, -1))
    channels = [fine - coarse, fine, coarse] if len(members) > 1 else [fine]
    rows, width = fine.shape
    central = np.zeros((len(channels), 4, width))
    central_moments(channels[0], central[0])
    valid = channels
    if np.isnan(central[0, 0, 0]):
        kept = ~np.isnan(fine[:, 0])
        if not kept.any():
            return None
        valid = [channel[kept] for channel in channels]
        central[0] = 0
        central_moments(valid[0], central[0])
    for values, out in zip(valid[1:], central[1:], strict=True):
        central_moments(values, out)

    first = (start // replications).bit_length()
    last = ((start + rows - 1) // replications).bit_length()
    counts = np.zeros((last - first + 1 if replications > 1 else 0, replications))
    means = np.zeros((min(len(channels), 2), *counts.shape, width))
    if replications > 1:
        for values, centre, sums in zip(channels, central[:, 0], means, strict=False):
            counts[:] = 0
            cell_sums(values, centre, start, first, counts, sums)
            sums /= np.maximum(counts, 1)[..., None]
            sums += centre
    return Moments(len(valid[0]), central, first, counts, means)


def merged(*parts: Moments | None) -> Moments | None:
    """Each part's central sums are moved to the common mean, so a large mean does not cancel."""
    present = [part for part in parts if part]
    if len(present) < 2:
        return present[0] if present else None
    counts = np.array([part.count for part in present], float)[:, None, None]
    stacked = np.array([part.central for part in present])
    means, second, third, fourth = stacked.transpose(2, 0, 1, 3)  # each (part, channel, column)
    central = np.empty_like(present[0].central)
    with np.errstate(over="ignore", invalid="ignore"):
        from_first = means - means[0]  # a constant stays exact
        shift = (counts / counts.sum() * from_first).sum(axis=0)
        offsets = from_first - shift
        squares = counts * offsets * offsets
        central[:, 0] = means[0] + shift
        central[:, 1] = (second + squares).sum(axis=0)
        central[:, 2] = (third + offsets * (3 * second + squares)).sum(axis=0)
        central[:, 3] = (fourth + offsets * (4 * third + offsets * (6 * second + squares))).sum(0)
    count = sum(part.count for part in present)
    if not present[0].cell_counts.size:
        return replace(present[0], count=count, central=central)
    return Moments(count, central, *_merged_cells(present))


def _merged_cells(parts: Sequence[Moments]) -> tuple[int, Floats, Floats]:
    def octaves(part: Moments) -> tuple[int, int]:
        return part.first_octave, part.first_octave + len(part.cell_counts)

    runs = [(own, list(run)) for own, run in itertools.groupby(parts, octaves)]
    first, stop = min(own[0] for own, _ in runs), max(own[1] for own, _ in runs)
    channels, _, replications, width = parts[0].cell_means.shape
    counts = np.zeros((stop - first, replications))
    means = np.zeros((channels, *counts.shape, width))
    for (start, end), run in runs:
        own, added = slice(start - first, end - first), np.array([part.cell_counts for part in run])
        counts[own] += added.sum(axis=0)
        shares = (added / np.maximum(counts[own], 1))[:, None, ..., None]
        of_parts = np.array([part.cell_means for part in run])
        means[:, own] += (shares * (of_parts - means[:, own])).sum(axis=0)
    return first, counts, means
