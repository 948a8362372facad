"""The posterior variance of a level's mean, now and at more points, widened to be trusted.

With a flat prior on the process's mean, the posterior mean is the sample mean. Its variance is the
scale times the mean of the Gram column: the rule's mean-square error under the prior.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.statistics.bayes.credibility import hazards
from mlqmc_cli.statistics.bayes.design import Design
from mlqmc_cli.statistics.bayes.likelihood import EPSILON, EVEN, Kernel, eigenvalues
from mlqmc_cli.statistics.bayes.warm_starts import standardised

SIZES: Floats = np.ldexp(1.0, np.arange(40))

# Projections are sums over the points to come: always two doublings, and more while they are cheap.
_CHEAP_PROJECTION = 2**18
_PIECE = 2**16
_RESOLUTION = 64 * EPSILON
_BLOCKS = 8
# Factors on the variance.
_MOST_FOR_OVERFITTING, _FOR_JUMPS = 8.0, 2.0
# Scrambling changes which frequencies a net confuses with 0. A lattice's are the same in every run.
_MOST_FOR_EXTRAPOLATION_ON_NETS, _MOST_FOR_EXTRAPOLATION_ON_LATTICES = 1.5, 2.0


@dataclass(frozen=True)
class Posterior:
    variance: Floats  # (size, column): of the mean over each of SIZES points
    sample_variance: Floats
    degrees_of_freedom: Floats
    jumps: Flags
    wild_tail: Flags


def variance_curve(design: Design, kernel: Kernel, column: Floats) -> Floats:
    """At unit scale, for each of SIZES points. `column` is the Gram column that was fitted."""
    points = len(column)
    sums = [column[:1].sum(), *(column[1 << k : 2 << k].sum() for k in range(_log2(points)))]
    reach = min(max(4 * points, _CHEAP_PROJECTION // design.dimension), 64 * points)
    while 1 << len(sums) <= min(reach, design.most_points):
        first = 1 << len(sums) - 1
        piece = min(first, _PIECE)
        starts = range(first, 2 * first, piece)
        sums.append(sum(design.column(kernel.shares, kernel.mix, piece, s).sum() for s in starts))
    curve = np.cumsum(sums) / SIZES[: len(sums)]
    return np.asarray(_continued(curve) + kernel.nugget(points) * column[0] / SIZES)


def _continued(curve: Floats) -> Floats:
    """To all SIZES, falling as it last did but no faster than points^-2.

    Terms of order 1 cannot sum to less than their rounding, so such sums are replaced too.
    """
    floor = _RESOLUTION * curve[0]
    if (curve < floor).any():
        known, fall = np.append(curve[: np.argmax(curve < floor)], floor), 0.25
    else:
        known, fall = curve, min(max(np.sqrt(curve[-1] / curve[-3]), 0.25), 0.5)
    return np.concatenate([known, known[-1] * fall ** np.arange(1, len(SIZES) - len(known) + 1)])


def _log2(points: int) -> int:
    return points.bit_length() - 1


class Process:
    """A kernel on the first `points` points of a design."""

    def __init__(self, design: Design, kernel: Kernel, points: int) -> None:
        self.design = design
        column = design.column(kernel.shares, kernel.mix, points)
        self.eigenvalues = eigenvalues(design, kernel, column)
        self._kernel, self._column = kernel, column

    @cached_property
    def curve(self) -> Floats:
        return variance_curve(self.design, self._kernel, self._column)

    @cached_property
    def unit_variance(self) -> float:
        """`curve` at the present size, without the work of projecting it."""
        points = len(self._column)
        mean = self._column.mean()
        if mean < _RESOLUTION * self._column[0]:
            return float(self.curve[_log2(points)])
        return float(mean + self._kernel.nugget(points) * self._column[0] / points)

    def variance(self, power: Floats, frequencies: slice = EVEN) -> Floats:
        """The posterior variance for each row of squared spectra, with the likeliest scale."""
        scale = (power[:, frequencies] / self.eigenvalues[frequencies]).mean(axis=1)
        return np.asarray(scale / power.shape[1] * self.unit_variance)


def posterior(fitted: Process, earlier: Process, samples: Floats) -> Posterior:
    """`samples` has a row for each column. `earlier` has the kernel fitted to fewer of them."""
    points = samples.shape[1]
    values, size = standardised(samples)
    spectrum = fitted.design.spectrum(values)
    freedom = _freedom(fitted, spectrum)
    found = hazards(values)
    variance = _cross_checked(fitted, earlier, spectrum**2)
    variance *= (1 + np.sqrt(2 / freedom)) * np.where(found.jump > 0, _FOR_JUMPS, 1)
    by_size = np.outer(fitted.curve / fitted.curve[_log2(points)], variance)
    by_size = np.maximum(by_size, found.least_variance(SIZES))
    sample_variance = (values**2).sum(axis=1) / (points - 1)
    with np.errstate(over="ignore"):
        return Posterior(
            by_size * size**2, sample_variance * size**2, freedom, found.jump > 0, found.wild_tail
        )


def _cross_checked(fitted: Process, earlier: Process, power: Floats) -> Floats:
    """The largest of four estimates that agree when the model is right.

    The error is frequency 0, which the mean hides. All else infers it from the other frequencies.
    """
    points = power.shape[1]
    plain = fitted.variance(power)
    # A kernel that has not seen half of the samples cannot have been overfitted to them.
    held_out = np.minimum(earlier.variance(power), _MOST_FOR_OVERFITTING * plain)
    # The means of consecutive blocks are replications in all but independence.
    stride = max(points // _BLOCKS, 2)
    between_blocks = fitted.variance(power, slice(stride, None, stride))
    # The kernel usually rates frequency 0 quieter than any other, which no sample can confirm.
    count = max(points // 16, _BLOCKS - 1)
    quietest = np.argpartition(fitted.eigenvalues[EVEN], count - 1)[:count]
    seen = power[:, EVEN][:, quietest].mean(axis=1) / points**2
    digital = fitted.design.digital
    most = _MOST_FOR_EXTRAPOLATION_ON_NETS if digital else _MOST_FOR_EXTRAPOLATION_ON_LATTICES
    unconfirmed = np.minimum(seen, most * plain)
    return np.asarray(np.max([plain, held_out, between_blocks, unconfirmed], axis=0))


def _freedom(process: Process, spectrum: Floats) -> Floats:
    """How many samples the scale really rests on, from the kurtosis of the whitened residuals.

    One spike fills every frequency evenly, and would otherwise pass for n observations.
    """
    points = spectrum.shape[1]
    whitened = spectrum / np.sqrt(process.eigenvalues / process.eigenvalues.max())
    whitened[:, 0] = 0
    squares = process.design.synthesis(whitened) ** 2
    total = squares.sum(axis=1, keepdims=True)
    kurtosis = points * ((squares / np.where(total > 0, total, 1)) ** 2).sum(axis=1)
    return np.asarray(np.minimum(2 * points / np.maximum(kurtosis - 1, 2), points / 2 - 1))
