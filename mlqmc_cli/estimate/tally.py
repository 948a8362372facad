"""Mergeable statistics of a run of samples, in memory that does not grow with their number."""

from dataclasses import dataclass, field, replace
from typing import Any, Final

import numpy as np

from mlqmc_cli.arrays import Floats

CORRECTION, FINE, COARSE = range(3)
# Any other kind of array would make numba compile the kernels again.
_KERNEL_READY: Final = ("C", "W")


@dataclass(frozen=True)
class Tally:
    """Moments by channel (correction, fine, coarse; or fine alone), and replication means.

    The means are kept by octave of the point index, [0, 1), [1, 2), [2, 4), ...: each octave of
    a net or lattice is a rule of its own, which shows how the error falls with the points.
    """

    count: int
    moments: Floats  # (channel, mean and 2nd-4th central sums, column)
    first_octave: int
    cell_counts: Floats  # (octave, replication); no octaves when there is one replication
    cell_means: Floats  # (correction and fine channels, octave, replication, column)
    memo: dict[object, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def paired(self) -> bool:
        return len(self.moments) > 1

    def fine_alone(self) -> "Tally":
        if not self.paired:
            return self
        only = slice(FINE, FINE + 1)
        return replace(self, moments=self.moments[only], cell_means=self.cell_means[only])


def tally_of(start: int, fine: Floats, coarse: Floats | None, replications: int) -> Tally | None:
    """Samples from number `start` on, failed ones being rows of NaN. None if all failed."""
    from mlqmc_cli.estimate.moment_kernels import cell_sums, central_moments

    fine = np.require(fine, None, _KERNEL_READY)
    channels = (
        [fine] if coarse is None else [fine - coarse, fine, np.require(coarse, None, _KERNEL_READY)]
    )
    rows, width = fine.shape
    moments = np.zeros((len(channels), 4, width))
    central_moments(channels[0], moments[0])
    valid = channels
    if np.isnan(moments[0, 0, 0]):
        kept = ~np.isnan(fine[:, 0])
        if not kept.any():
            return None
        valid = [channel[kept] for channel in channels]
        moments[0] = 0
        central_moments(valid[0], moments[0])
    for values, out in zip(valid[1:], moments[1:], strict=True):
        central_moments(values, out)

    first = (start // replications).bit_length()
    last = ((start + rows - 1) // replications).bit_length()
    counts = np.zeros((last - first + 1 if replications > 1 else 0, replications))
    means = np.zeros((min(len(channels), 2), *counts.shape, width))
    if replications > 1:
        for values, centre, sums in zip(channels, moments[:, 0], means, strict=False):
            counts[:] = 0
            cell_sums(values, centre, start, first, counts, sums)
            sums /= np.maximum(counts, 1)[..., None]
            sums += centre
    return Tally(len(valid[0]), moments, first, counts, means)


def merged(a: Tally | None, b: Tally | None) -> Tally | None:
    """Pébay's update of central moments, which does not cancel when the mean is large."""
    if a is None or b is None:
        return a or b
    count = a.count + b.count
    share_a, share_b = a.count / count, b.count / count
    (mean_a, a2, a3, a4), (mean_b, b2, b3, b4) = a.moments.swapaxes(0, 1), b.moments.swapaxes(0, 1)
    moments = np.empty_like(a.moments)
    with np.errstate(over="ignore", invalid="ignore"):
        delta = mean_b - mean_a
        square = delta * delta
        between = square * (count * share_a * share_b)
        moments[:, 0] = mean_a + delta * share_b
        moments[:, 1] = a2 + b2 + between
        moments[:, 2] = (
            a3 + b3 + delta * (between * (share_a - share_b) + 3 * (share_a * b2 - share_b * a2))
        )
        moments[:, 3] = (
            a4
            + b4
            + square * (between * (1 - 3 * share_a * share_b))
            + 6 * square * (share_a**2 * b2 + share_b**2 * a2)
            + 4 * delta * (share_a * b3 - share_b * a3)
        )
    if not a.cell_counts.size:
        return replace(a, count=count, moments=moments)
    return Tally(count, moments, *_merged_cells(a, b))


def _merged_cells(a: Tally, b: Tally) -> tuple[int, Floats, Floats]:
    first = min(a.first_octave, b.first_octave)
    in_a, in_b = (
        slice(part.first_octave - first, part.first_octave - first + len(part.cell_counts))
        for part in (a, b)
    )
    counts = np.zeros((max(in_a.stop, in_b.stop), a.cell_counts.shape[1]))
    means = np.zeros((len(a.cell_means), *counts.shape, a.cell_means.shape[-1]))
    counts[in_a], means[:, in_a] = a.cell_counts, a.cell_means
    counts[in_b] += b.cell_counts
    share = (b.cell_counts / np.maximum(counts[in_b], 1))[..., None]
    means[:, in_b] += share * (b.cell_means - means[:, in_b])
    return first, counts, means
