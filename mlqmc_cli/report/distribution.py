"""The multilevel distribution function, and the quantiles and density that follow from it.

A correction's indicators differ in few samples, so that on a level with few samples the plain
estimate is mostly zero and sometimes a spike. Each correction is therefore averaged over
neighbouring knots. The window shrinks as the samples grow in number, and stops at values that have
a probability of their own ("atoms").
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints
from mlqmc_cli.report.sums import Average, LevelSums, std_error

# The half-width of the window as a share of all knots, times the root of the level's samples.
_WINDOW, _WIDEST_WINDOW = 1.5, 0.3
# A quantile's error is read off the interval of this many standard errors in probability.
_WOODRUFF_WIDTH = 2.0
# With several times so many samples beyond a value, a correction's noise there is measured.
_SAMPLES_TO_SHOW_NOISE = 3.0
_DENSITY_TAIL = 0.001
_CDF_POINTS = 101


def knot_count(samples: int) -> int:
    """Enough that interpolating between knots costs less than a tenth of a sample's weight."""
    return int(np.clip(4 * np.sqrt(samples), 32, 4096))


def place_knots(pilot: Floats, count: int, thresholds: Sequence[float]) -> Floats:
    """(column, knot): the pilot's quantiles, dense in the tails, between -inf and inf."""
    ordered = np.sort(pilot, axis=0)
    ranks = np.sin(np.linspace(0, np.pi / 2, count)) ** 2 * (len(ordered) - 1)
    below = ranks.astype(int)
    low, high = ordered[below].T, ordered[np.minimum(below + 1, len(ordered) - 1)].T
    knots = low + (ranks - below) * (high - low)
    # An atom fills several knots. The first moves just below it, which makes the jump exact.
    repeated = knots[:, :-1] == knots[:, 1:]
    first = repeated & ~np.pad(repeated, ((0, 0), (1, 0)))[:, :-1]
    knots[:, :-1][first] = np.nextafter(knots[:, :-1][first], -np.inf)
    further = np.tile([-np.inf, np.inf, *thresholds], (len(knots), 1))
    return np.sort(np.hstack([knots, further]), axis=1)


def _jumps(knots: Floats) -> Flags:
    """The cells that hold one value at most."""
    closed = np.nextafter(knots[:, :-1], np.inf) >= knots[:, 1:]
    return np.pad(closed, ((0, 0), (1, 0)))


def _room(knots: Floats) -> Floats:
    """How many cells lie between each knot and the nearest atom or end."""
    barrier = _jumps(knots) | np.roll(_jumps(knots), -1, axis=1)
    barrier[:, [0, 1, -2, -1]] = True
    index = np.arange(knots.shape[1])
    before = np.maximum.accumulate(np.where(barrier, index, 0), axis=1)
    after = np.minimum.accumulate(np.where(barrier, index, index[-1])[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.minimum(index - before, after - index))


def _cumulative(level: LevelSums, knots: Floats) -> Floats:
    """(batch, column, knot): the level's sum of indicators, or of smoothed differences of them."""
    counts, shares = level.cells[..., 0], level.cells[..., 1]
    exact = np.cumsum(counts, axis=-1)
    if not level.is_correction:
        return exact
    share = min(_WINDOW / np.sqrt(level.counts.sum()), _WIDEST_WINDOW)
    reach = np.minimum(_room(knots) // 2, np.ceil(share * knots.shape[1] / 2)).astype(int)[None]
    integral, index = np.cumsum(exact - counts + shares, axis=-1), np.arange(knots.shape[1])

    def average(reach: Ints) -> Floats:
        upper, lower = (np.take_along_axis(integral, index + side, -1) for side in (reach, -reach))
        return np.asarray((upper - lower) / np.maximum(2 * reach, 1))

    # Richardson's extrapolation cancels the bias that averaging has where the correction curves.
    return np.where(reach > 0, (4 * average(reach) - average(2 * reach)) / 3, exact)


def _interpolate(x: Floats, xs: Floats, ys: Floats, side: str = "right") -> Floats:
    """Row by row. Where `xs` repeats a value, `side` chooses its last or first `ys`."""
    passed = (np.less_equal if side == "right" else np.less)(xs[:, None], x[..., None])
    upper = np.clip(passed.sum(axis=-1), 1, xs.shape[1] - 1)
    x0, x1 = (np.take_along_axis(xs, index, -1) for index in (upper - 1, upper))
    lead = (None,) * (ys.ndim - 2)
    y0, y1 = (np.take_along_axis(ys, index[lead], -1) for index in (upper - 1, upper))
    with np.errstate(all="ignore"):
        share = np.clip(np.where(x1 > x0, (x - x0) / (x1 - x0), x >= x1), 0, 1)
    return np.where((share == 1) | (np.nextafter(y0, np.inf) == y1), y1, y0 + share * (y1 - y0))


@dataclass(frozen=True)
class Distribution:
    """Of several columns at once; each result has them in its first axis."""

    knots: Floats
    raw: Average
    samples: float  # on the coarsest level, which may be a fit
    evaluations: float  # of the model itself there
    resolution: float  # the smallest probability in a tail that the knots resolve
    corrections: Sequence[LevelSums]

    @classmethod
    def of(
        cls,
        levels: Sequence[LevelSums],
        knots: Floats,
        independent: bool,
        pilot_size: int,
        evaluations: int,
    ) -> "Distribution":
        raw = Average.total(
            [Average.of_batches(_cumulative(lv, knots), lv.counts, independent) for lv in levels]
        )
        extremes, knots = np.array([level.extremes for level in levels]), knots.copy()
        knots[:, 0] = np.nextafter(np.minimum(extremes[..., 0].min(axis=0), knots[:, 1]), -np.inf)
        knots[:, -1] = np.maximum(extremes[..., 1].max(axis=0), knots[:, -2])
        samples = float(levels[0].counts.sum())
        return cls(knots, raw, samples, evaluations, 1 / min(samples, pilot_size), levels[1:])

    @cached_property
    def cdf(self) -> Floats:
        """Monotone, which never takes it further from the truth."""
        from scipy.optimize import isotonic_regression

        cdf = np.clip([isotonic_regression(raw).x for raw in self.raw.value], 0, 1)
        cdf[:, 0], cdf[:, -1] = 0, 1
        return np.asarray(cdf)

    def _each_column(self, values: Sequence[float]) -> Floats:
        return np.tile(np.array(values, float), (len(self.knots), 1))

    def _error_at(self, x: Floats) -> Floats:
        """No less than one sample's weight: replications can agree by chance.

        In a tail that the model's own samples do not reach, a fit is only a guess.
        """
        measured = std_error(_interpolate(x, self.knots, self.raw.noise))
        p = _interpolate(x, self.knots, self.cdf)
        unchecked = np.exp(-self.evaluations * np.minimum(p, 1 - p)) / self.evaluations
        return np.maximum(
            np.maximum(measured, self._unseen_error(x)), np.maximum(1 / self.samples, unchecked)
        )

    def _unseen_error(self, x: Floats) -> Floats:
        """Of the corrections that have hardly a sample beyond x, and so show no noise there.

        A correction with the residual r and k samples in the tail may move x by r / sqrt(k).
        """
        p = _interpolate(x, self.knots, self.cdf)
        variance = np.zeros_like(x)
        for level in self.corrections:
            in_tail = level.counts.sum() * np.minimum(p, 1 - p)
            weight = np.exp(-in_tail / _SAMPLES_TO_SHOW_NOISE)
            variance += weight * level.residual[:, None] ** 2 / (1 + in_tail)
        above, below = (
            _interpolate(x + s * np.sqrt(variance), self.knots, self.cdf) for s in (1, -1)
        )
        return (above - below) / 2

    def _inverse(self, probabilities: Floats) -> Floats:
        inside = np.clip(probabilities, self.resolution / 2, 1 - self.resolution / 2)
        return _interpolate(inside, self.cdf, self.knots, side="left")

    def exceedance(self, thresholds: Sequence[float]) -> tuple[Floats, Floats]:
        x = self._each_column(thresholds)
        return 1 - _interpolate(x, self.knots, self.cdf), self._error_at(x)

    def quantiles(self, probabilities: Sequence[float]) -> tuple[Floats, Floats]:
        """NaN for a probability so far in a tail that no sample is expected beyond it."""
        p = self._each_column(probabilities)
        values = self._inverse(p)
        reach = _WOODRUFF_WIDTH * self._error_at(values)
        low, high = np.maximum(p - reach, p / 4), np.minimum(p + reach, 1 - (1 - p) / 4)
        slope = (self._inverse(high) - self._inverse(low)) / (high - low)
        errors = slope * reach / _WOODRUFF_WIDTH
        resolved = np.minimum(p, 1 - p) >= max(self.resolution, 1 / self.evaluations)
        return np.where(resolved, values, np.nan), np.where(resolved, errors, np.nan)

    def curves(self) -> dict[str, Floats]:
        """The distribution function at `x`, and the density in the bins between `edges`."""
        bins = int(np.clip(1.1 * self.samples ** (1 / 3), 10, 50))
        low, high = self._inverse(self._each_column([_DENSITY_TAIL, 1 - _DENSITY_TAIL])).T
        x, edges = (np.linspace(low, high, count, axis=1) for count in (_CDF_POINTS, bins + 1))
        continuous = ~_jumps(self.knots)

        def density(cdf: Floats) -> Floats:
            without_atoms = np.cumsum(np.diff(cdf, prepend=0) * continuous, axis=-1)
            with np.errstate(all="ignore"):
                return np.diff(_interpolate(edges, self.knots, without_atoms)) / np.diff(edges)

        return {
            "x": x,
            "cdf": np.maximum.accumulate(_interpolate(x, self.knots, self.cdf), axis=-1),
            "cdf_std_error": self._error_at(x),
            "edges": edges,
            "pdf": np.maximum(density(self.cdf), 0),
            "pdf_std_error": std_error(density(self.raw.noise)),
        }

    def atoms(self, column: int) -> list[dict[str, float]]:
        """Single values that hold several samples and at least a thousandth of the probability."""
        mass = np.diff(self.cdf[column], prepend=0)
        errors = std_error(np.diff(self.raw.noise[:, column], prepend=0))
        closed = _jumps(self.knots)[column]
        found = closed & np.roll(closed, -1) & (mass >= _DENSITY_TAIL)
        return [
            {"value": self.knots[column, k], "probability": mass[k], "std_error": errors[k]}
            for k in np.flatnonzero(found)
        ]
