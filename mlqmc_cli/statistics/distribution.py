"""The distribution that a signed sum of draws estimates: its moments and distribution function.

F(x) is the sum of the terms' counts of values up to x, taken at fixed knots. A correction's counts
differ in few samples, so that with few samples they are mostly zero and sometimes a spike. Each
correction is therefore smoothed over a window that shrinks as its samples grow in number, and that
stops at values with a probability of their own ("atoms").
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints
from mlqmc_cli.statistics.draws import Average, Draws, std_error

# Limits on memory: the values that place the knots, the cells of a term's counts, and the columns
# for which those are kept by batch.
_PILOT_VALUES, _CELLS, MOST_COLUMNS_WITH_NOISE = 2**18, 2**21, 256
_FEWEST_KNOTS, _MOST_KNOTS, _KNOTS_IN_TAIL = 32, 4096, 24
# The reach of the smoothing, as a share of the range of arcsin(sqrt(F)): the first number over the
# root of the samples, and at most the second.
_WINDOW, _WIDEST_WINDOW = 1.5, 0.3


@dataclass(frozen=True)
class CentralMoments:
    """By column. `mean_variance` is the squared standard error of the mean."""

    mean: Floats
    second: Floats
    skewness: Floats
    kurtosis: Floats
    mean_variance: Floats

    @classmethod
    def of(
        cls, terms: Floats, centre: Floats, unit: Floats, mean_variance: Floats
    ) -> "CentralMoments":
        """From the means of the powers 1 to 4 of (y - centre) / unit, as (term, power, column).

        Where noisy corrections leave a negative variance, the first term stands alone.
        """
        total = terms.sum(axis=0)
        m1, m2, m3, m4 = np.where(total[1] < total[0] ** 2, terms[0], total)
        second = np.maximum(m2 - m1**2, 0)
        third = m3 - 3 * m1 * m2 + 2 * m1**3
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        divisor = np.where(second > 0, second, np.inf)
        shape = third / divisor**1.5, fourth / divisor**2
        return cls(centre + unit * m1, unit**2 * second, *shape, mean_variance)

    @property
    def variance(self) -> Floats:
        """With Bessel's correction: samples lie closer to their own mean than to the true one."""
        return self.second + self.mean_variance


@dataclass(frozen=True)
class _Counts:
    knots: Floats  # (column, knot), from just below the least value to the largest
    terms: list[Average]  # each term's part of F at the knots


@dataclass(frozen=True)
class Distribution:
    """Of several columns at once. Values and probabilities have the columns in their first axis."""

    terms: Sequence[Draws]

    @classmethod
    def of_values(cls, values: Floats) -> "Distribution":
        """Of independent draws, as (sample, column)."""
        return cls([Draws.of_values(values)])

    @cached_property
    def width(self) -> int:
        return int(self.terms[0].leading(1).shape[-1])

    @cached_property
    def count(self) -> int:
        return max(term.count for term in self.terms)

    @cached_property
    def pilot(self) -> Floats:
        """(sample, column): the terms' first values, sorted by column."""
        rows = max(_PILOT_VALUES // self.width, _FEWEST_KNOTS)
        return np.sort(np.concatenate([term.leading(rows)[0] for term in self.terms]), axis=0)

    def mean_of(self, function: Callable[[Floats], Floats]) -> Floats:
        return np.asarray(sum(_mean(term, function) for term in self.terms))

    @cached_property
    def moments(self) -> CentralMoments:
        centre = self.pilot[len(self.pilot) // 2]
        unit = np.where((spread := self.pilot[-1] - self.pilot[0]) > 0, spread, 1)
        means, powers = zip(*(_powers(term, centre, unit) for term in self.terms), strict=True)
        error = np.nan_to_num(std_error(Average.total(means).noise))
        return CentralMoments.of(np.array(powers), centre, unit, (unit * error) ** 2)

    @cached_property
    def _counts(self) -> _Counts:
        by_batch = self.width <= MOST_COLUMNS_WITH_NOISE
        room = _CELLS // (self.width * (self.terms[0].batches if by_batch else 1))
        # Enough that interpolating between knots costs less than a tenth of a sample's weight.
        count = int(np.clip(min(4 * np.sqrt(self.count), room), _FEWEST_KNOTS, _MOST_KNOTS))
        knots = _spread_over(self.pilot, count)
        largest = max(self.terms, key=lambda term: term.count)
        if by_batch and largest.count > len(self.pilot):  # later samples reach further
            ranks = np.unique(np.geomspace(1, count - 1, _KNOTS_IN_TAIL).astype(int))
            tails = [(each[ranks] + each[ranks - 1]).T / 2 for each in largest.extremes(count)]
            knots = np.hstack([knots, *tails])
        knots = _with_jumps(np.sort(knots, axis=1))
        ends = knots[:, [1, -2]].T.copy()
        terms = [_count(term, knots, by_batch, ends) for term in self.terms]
        knots[:, 0], knots[:, -1] = np.nextafter(ends[0], -np.inf), ends[1]
        return _Counts(knots, terms)

    @property
    def knots(self) -> Floats:
        return self._counts.knots

    @cached_property
    def raw(self) -> Average:
        """F at the knots, as summed."""
        return Average.total(self._counts.terms)

    @cached_property
    def at_knots(self) -> Floats:
        """F, made monotone by sorting, which never takes it further from the truth.

        That is the rearrangement of Chernozhukov, Fernandez-Val and Galichon (Econometrica, 2010).
        """
        cdf = np.clip(np.sort(self.raw.value, axis=1), 0, 1)
        cdf[:, 0], cdf[:, -1] = 0, 1
        return np.asarray(cdf)

    def cdf(self, x: Floats) -> Floats:
        return interpolate(x, self.knots, self.at_knots)

    def cdf_error(self, x: Floats) -> Floats:
        """The standard error of F(x); that of independent samples if the points cannot tell."""
        measured, p = std_error(interpolate(x, self.knots, self.raw.noise)), self.cdf(x)
        return np.where(np.isnan(measured), np.sqrt(p * (1 - p) / self.count), measured)

    def cdf_doubt(self, x: Floats) -> Floats:
        """How far F(x) may yet move: by noise, by one more sample, and by one more level."""
        doubt = np.hypot(self.cdf_error(x), 1 / self.terms[0].count)
        parts = zip(self.terms, self._counts.terms, strict=True)
        if corrections := [(term.count, part.value) for term, part in parts if term.is_correction]:
            changes = np.any([value.any(axis=1) for _, value in corrections], axis=0)
            one_sample = np.linalg.norm([1 / count for count, _ in corrections])
            last = interpolate(x, self.knots, corrections[-1][1])
            doubt = np.hypot(doubt, np.hypot(last, (changes * one_sample).reshape(-1, 1)))
        return np.asarray(doubt)

    def quantile(self, probability: Floats) -> Floats:
        least = 0.5 / self.count
        return interpolate(
            np.clip(probability, least, 1 - least), self.at_knots, self.knots, "left"
        )

    @cached_property
    def atoms(self) -> Flags:
        """(column, knot): whether the cell up to this knot holds a single value."""
        single = _single_values(self.knots)
        single[:, [1, -1]] = False
        return single

    def distance_to_atom(self, x: Floats) -> Floats:
        """`x` has one value for each column."""
        return np.asarray(np.where(self.atoms, np.abs(self.knots - x[:, None]), np.inf).min(axis=1))

    def window(self, x: Floats, samples: float) -> Floats:
        """How far to either side of x a correction with so many samples is smoothed."""
        angle = np.arcsin(np.sqrt(self.cdf(x)))
        reach = np.minimum(_reach(samples) * np.pi / 2, np.minimum(angle, np.pi / 2 - angle))
        low, high = (self.quantile(np.sin(angle + side * reach) ** 2) for side in (-1, 1))
        return np.clip(np.minimum(x - low, high - x), 0, self.distance_to_atom(x))


def smooth_step(excess: Floats, window: Floats) -> Floats:
    """1{excess > 0}, smoothed as corrections are: Richardson's extrapolation of two ramps."""
    ramp = excess / np.where(window > 0, window, np.inf)
    smooth = 0.5 + (4 * np.clip(ramp, -0.5, 0.5) - np.clip(ramp / 2, -0.5, 0.5)) / 3
    return np.where(window > 0, smooth, excess > 0)


def _reach(samples: float) -> float:
    return float(min(_WINDOW / np.sqrt(samples), _WIDEST_WINDOW))


def _mean(term: Draws, function: Callable[[Floats], Floats]) -> Floats:
    sums = (
        sign * function(values).sum(axis=0)
        for _, members in term.rows()
        for sign, values in zip(term.coefficients, members, strict=True)
    )
    return np.asarray(sum(sums) / term.count)


def _powers(term: Draws, centre: Floats, unit: Floats) -> tuple[Average, Floats]:
    """The term's mean of z = (y - centre) / unit with its noise, and those of z to z^4."""
    sums, counts = np.zeros((term.batches, len(centre))), np.zeros(term.batches)
    powers = np.zeros((4, len(centre)))
    for batches, members in term.rows():
        counts += np.bincount(batches, minlength=term.batches)
        cells = (batches[:, None] * len(centre) + np.arange(len(centre))).ravel()
        for sign, values in zip(term.coefficients, members, strict=True):
            z = (values - centre) / unit
            square = z * z
            powers += [sign * each.sum(axis=0) for each in (z, square, square * z, square * square)]
            np.add.at(sums.ravel(), cells, sign * z.ravel())
    return Average.of_batches(sums, counts), powers / term.count


def _spread_over(ordered: Floats, count: int) -> Floats:
    """(column, knot): quantiles that are evenly spaced in arcsin(sqrt(F))."""
    ranks = np.sin(np.linspace(0, np.pi / 2, count)) ** 2 * (len(ordered) - 1)
    below = ranks.astype(int)
    low, high = ordered[below].T, ordered[np.minimum(below + 1, len(ordered) - 1)].T
    return np.asarray(low + (ranks - below) * (high - low))


def _with_jumps(knots: Floats) -> Floats:
    """Between -inf and inf. An atom fills several knots, of which the first moves just below it."""
    repeated = knots[:, :-1] == knots[:, 1:]
    first = repeated & ~np.pad(repeated, ((0, 0), (1, 0)))[:, :-1]
    knots[:, :-1][first] = np.nextafter(knots[:, :-1][first], -np.inf)
    return np.pad(np.sort(knots, axis=1), ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))


def _count(term: Draws, knots: Floats, by_batch: bool, ends: Floats) -> Average:
    """The term's part of F at the knots. It widens `ends`, the least and the largest value."""
    cells = np.zeros((term.batches if by_batch else 1, *knots.shape))
    counts = np.zeros(len(cells))
    for batches, members in term.rows():
        counts += np.bincount(batches * by_batch, minlength=len(cells))
        rows = (batches * by_batch * len(knots) + np.arange(len(knots))[:, None]) * knots.shape[1]
        for sign, values in zip(term.coefficients, members, strict=True):
            np.add.at(cells.ravel(), (rows + _places(knots, values.T, "left")).ravel(), sign)
            ends[:] = (
                np.minimum(ends[0], values.min(axis=0)),
                np.maximum(ends[1], values.max(axis=0)),
            )
    sums = np.cumsum(cells, axis=-1)
    return Average.of_batches(_smoothed(sums, knots, term) if term.is_correction else sums, counts)


def _single_values(knots: Floats) -> Flags:
    return np.pad(np.nextafter(knots[:, :-1], np.inf) >= knots[:, 1:], ((0, 0), (1, 0)))


def _smoothed(sums: Floats, knots: Floats, term: Draws) -> Floats:
    """Richardson's extrapolation of two moving averages, which has no bias where `sums` curve."""
    barrier = _single_values(knots) | np.roll(_single_values(knots), -1, axis=1)
    barrier[:, [0, 1, -2, -1]] = True
    index = np.arange(knots.shape[1])
    before = np.maximum.accumulate(np.where(barrier, index, 0), axis=1)
    after = np.minimum.accumulate(np.where(barrier, index, index[-1])[:, ::-1], axis=1)[:, ::-1]
    room = np.minimum(index - before, after - index)
    reach = np.minimum(room // 2, np.ceil(_reach(term.count) * len(index) / 2)).astype(int)[None]
    integral = np.cumsum(sums, axis=-1) - sums / 2

    def average(reach: Ints) -> Floats:
        upper, lower = (np.take_along_axis(integral, index + side, -1) for side in (reach, -reach))
        return np.asarray((upper - lower) / np.maximum(2 * reach, 1))

    return np.where(reach > 0, (4 * average(reach) - average(2 * reach)) / 3, sums)


def _places(rows: Floats, x: Floats, side: str) -> Ints:
    """np.searchsorted, row by row."""
    if len(rows) == 1:
        return np.searchsorted(rows[0], x, "left" if side == "left" else "right")
    passes, length = np.less if side == "left" else np.less_equal, rows.shape[1]
    starts, flat = np.arange(len(rows))[:, None] * length, rows.ravel()
    place = np.broadcast_to(starts, x.shape).copy()
    while length > 1:
        half = length // 2
        place += half * passes(flat[place + half], x)
        length -= half
    return np.asarray(place + passes(flat[place], x) - starts)


def interpolate(x: Floats, xs: Floats, ys: Floats, side: str = "right") -> Floats:
    """Row by row. Where `xs` repeats a value, `side` chooses its last or first `ys`."""
    if x.ndim == 1:
        return interpolate(x[:, None], xs, ys, side)[..., 0]
    upper = np.clip(_places(xs, x, side), 1, xs.shape[1] - 1)
    x0, x1 = (np.take_along_axis(xs, index, -1) for index in (upper - 1, upper))
    lead = (None,) * (ys.ndim - 2)
    y0, y1 = (np.take_along_axis(ys, index[lead], -1) for index in (upper - 1, upper))
    with np.errstate(all="ignore"):
        share = np.clip(np.where(x1 > x0, (x - x0) / (x1 - x0), x >= x1), 0, 1)
    return np.where((share == 1) | (np.nextafter(y0, np.inf) == y1), y1, y0 + share * (y1 - y0))
