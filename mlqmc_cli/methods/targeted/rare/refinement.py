"""One proposal's samples: all of them on a cheap level, and on finer ones where that could matter.

A line from each level to the next predicts the rest. This is the selective refinement of Elfverson,
Hellman and Målqvist (SIAM/ASA J. Uncertain. Quantif. 4, 2016), with bounds that are measured.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints
from mlqmc_cli.core.designs import Design
from mlqmc_cli.methods.targeted.target import values_of
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.failure_regions import WIDE
from mlqmc_cli.statistics.levels import LevelStatistics

FEWEST_PAIRS = 4
# A slope other than 1 must be so many of its standard errors away.
_CLEAR_SLOPE = 4.0
# Pairs from two ways to fail can show a slope near 0, which would make every sample fail.
_SLOPE_LIMITS = (0.6, 2.5)
# A bound that falls by more than this from one level to the next may owe it to chance.
_FASTEST_FALL = 6.0
# Pairs within this share of their distance from the threshold are as good as one point.
_NO_SPREAD = 1e-3
# A prediction may be off by the first number times the largest miss so far, and by so many
# standard deviations, plus the last number over their degrees of freedom.
_BEYOND_LARGEST, _DEVIATIONS, _DEVIATIONS_FOR_FEW = 1.5, 3.5, 12.0


@dataclass(frozen=True)
class Line:
    """From one level's output to the next one's."""

    intercept: float = 0.0
    slope: float = 1.0
    deviation: float = 0.0  # of what it leaves
    bound: float = 0.0
    pairs: float = 0.0  # their effective number
    explained: float = 1.0

    @classmethod
    def of(cls, coarse: Floats, fine: Floats, weights: Floats | None = None) -> "Line":
        """With `weights`, what it leaves has a weighted mean of zero."""
        offsets, change = coarse - coarse.mean(), fine - coarse
        rise = offsets @ change / (offsets @ offsets) if offsets.any() else 0.0
        # Pairs from a narrow range can show any slope by chance.
        noise = np.var(change - rise * offsets, ddof=2)
        slope = 1 + rise * (rise**2 * (offsets @ offsets) > _CLEAR_SLOPE**2 * noise)
        slope = np.clip(slope, *_SLOPE_LIMITS)
        left = fine - slope * coarse
        weights = np.ones_like(left) if weights is None or not weights.any() else weights
        intercept, freedom = np.average(left, weights=weights), len(left) - 2
        deviation = float(np.sqrt(((left - intercept) ** 2).sum() / freedom))
        bound = max(
            _BEYOND_LARGEST * np.abs(left - intercept).max(),
            (_DEVIATIONS + _DEVIATIONS_FOR_FEW / freedom) * deviation,
        )
        explained = 1 - left.var() / fine.var() if fine.var() else 0.0
        pairs = weights.sum() ** 2 / (weights @ weights)
        return cls(float(intercept), float(slope), deviation, float(bound), pairs, explained)

    @classmethod
    def near(cls, threshold: float, reach: float, coarse: Floats, fine: Floats) -> "Line":
        """Through the pairs within `reach`. Others widen its bound only if they nearly cross over.

        An output's error often grows with its size, and far from the threshold that is harmless.
        """
        distance = np.abs(coarse + np.median(fine - coarse) - threshold)
        own = distance <= max(reach, np.sort(distance)[: 2 * FEWEST_PAIRS - 2][-1])
        line = cls.of(coarse[own], fine[own])
        distance = np.abs(line(coarse) - threshold)
        towards = (fine - line(coarse)) * np.sign(threshold - line(coarse))
        close_calls = distance[towards > distance / _BEYOND_LARGEST]
        # Pairs that all lie to one side, as at an output's limit, may show no slope to carry over.
        spread, gap = np.ptp(coarse[own]), distance.min()
        slope_error = min(line.deviation / spread, 1) if spread > _NO_SPREAD * gap else 1
        bounds = (line.bound, _BEYOND_LARGEST * close_calls.max(initial=0), slope_error * gap / 2)
        return replace(line, bound=float(max(bounds)))

    def __call__(self, coarse: Floats) -> Floats:
        return self.intercept + self.slope * coarse


def sign_of(derived: Derived) -> float:
    """-1 if the rare values are the low ones."""
    is_low = derived.statistic == "below" or (derived.probability or 1) < 0.5
    return -1.0 if is_low else 1.0


@dataclass(frozen=True)
class Stage:
    """Values are signed so that the event lies above the threshold."""

    base: LevelStatistics
    values: Mapping[int, Floats]  # by level: NaN where a sample has none
    asked: Mapping[int, Flags]
    weights: Floats
    earlier_lines: Mapping[int, Line]  # for the levels on which this stage has too few samples
    least_bounds: Mapping[int, float]
    derived: Derived

    @classmethod
    def of(
        cls,
        groups: Sequence[LevelStatistics],
        derived: Derived,
        weights: Floats,
        earlier_lines: Mapping[int, Line],
        least_bounds: Mapping[int, float],
    ) -> "Stage":
        (base, *finer), output, sign = groups, derived.of, sign_of(derived)
        values = {base.level: sign * values_of(base, output)}
        asked = {base.level: np.ones(base.samples, bool)}
        for level in sorted(finer, key=lambda each: each.level):
            assert level.group.design is not None
            numbers = np.array(level.group.design.numbers[: level.samples])
            kept = numbers < base.samples
            found = sign * values_of(level, output)[kept]
            values.setdefault(level.level, np.full(base.samples, np.nan))[numbers[kept]] = found
            asked.setdefault(level.level, np.zeros(base.samples, bool))[numbers[kept]] = True
        return cls(base, values, asked, weights, earlier_lines, least_bounds, derived)

    @property
    def design(self) -> Design:
        assert self.base.group.design is not None
        return self.base.group.design

    @property
    def explores(self) -> bool:
        assert self.design.proposal is not None
        return self.design.proposal.explores

    @property
    def misplacement(self) -> float:
        """Of an exploration: the next level's largest departure from its line, near the threshold.

        It is in standard deviations of the inputs, by the output's slope in its upper tail.
        """
        if (line := self.own_lines.get(level := self.base.level + 1)) is None:
            return 0.0
        coarse, fine = self.values[level - 1], self.values[level]
        low, high = np.nanquantile(line(coarse), [NormalDist().cdf(score) for score in (1, 2)])
        near = line(coarse) <= high
        miss = np.nanmax(np.abs(fine - line(coarse))[near], initial=0)
        return float(WIDE * miss / (high - low)) if high > low else 0.0

    def threshold_of(self, values: Floats) -> float:
        """As given, or else the weighted quantile of these values of all samples."""
        if (chance := self.derived.probability) is None:
            return sign_of(self.derived) * (self.derived.threshold or 0.0)
        order = np.argsort(-values, kind="stable")[: max(np.count_nonzero(~np.isnan(values)), 1)]
        beyond = np.cumsum(self.weights[order]) / len(values)
        place = int(np.searchsorted(beyond, min(chance, 1 - chance)))
        return float(values[order[min(place, len(order) - 1)]])

    @cached_property
    def own_lines(self) -> dict[int, Line]:
        """By the level that each leads to, as far as they follow each other."""
        lines, level, values = dict[int, Line](), self.base.level + 1, self.values[self.base.level]
        while level in self.values:
            fine = self.values[level]
            if (both := ~np.isnan(self.values[level - 1] + fine)).sum() < FEWEST_PAIRS:
                break
            moved = values + np.median((fine - values)[both])
            threshold = self.threshold_of(moved)
            if (
                self.derived.statistic == "cvar" and not self.explores
            ):  # it must be right on average over the tail
                weights = self.weights * (moved > threshold)
                lines[level] = Line.of(values[both], fine[both], weights[both])
            else:
                reach = float(np.nanmedian(np.abs(moved - threshold)))
                lines[level] = Line.near(threshold, reach, values[both], fine[both])
            values, level = np.where(both, fine, lines[level](values)), level + 1
        return lines

    @cached_property
    def lines(self) -> dict[int, Line]:
        known, lines = {**self.earlier_lines, **self.own_lines}, dict[int, Line]()
        while (level := self.base.level + len(lines) + 1) in known:
            line, below = known[level], lines.get(level - 1, Line())
            least = max(self.least_bounds.get(level, 0.0), below.bound / _FASTEST_FALL)
            deviation = max(line.deviation, least / (_DEVIATIONS + 1))
            lines[level] = replace(line, bound=max(line.bound, least), deviation=deviation)
        return lines

    @property
    def finest(self) -> int:
        return self.base.level + len(self.lines)

    @cached_property
    def _completed(self) -> tuple[Floats, Floats, Ints]:
        values = self.values[self.base.level]
        bound, reached = np.zeros_like(values), np.full(len(values), self.base.level)
        for level, line in self.lines.items():
            values, bound = line(values), line.slope * bound + line.bound
            if level in self.values:
                own = ~np.isnan(self.values[level])
                values, bound = np.where(own, self.values[level], values), np.where(own, 0, bound)
                reached[own] = level
        return values, bound, reached

    @property
    def predicted(self) -> Floats:
        """On the finest level. NaN for a sample that failed on the first."""
        return self._completed[0]

    def undecided(self, threshold: float, margin: float = 1.0) -> Flags:
        """The samples that finer levels could still move across the threshold."""
        values, bound, _ = self._completed
        return np.asarray(np.abs(values - threshold) < margin * bound)

    def ready_for(self, level: int) -> Flags:
        """The samples whose finest value is on the level below, and that were not tried on this."""
        below = (self._completed[2] == level - 1) & ~np.isnan(self.predicted)
        return np.asarray(below & ~self.asked.get(level, np.False_))

    def changes_at(self, threshold: float, steepness: float) -> tuple[Floats, Floats]:
        """By correction: how far it moves the output near the threshold, and the noise in that.

        Scatter about a line moves a tail too, by steepness / 2 times its variance.
        """
        means, noise, fine = [], [], threshold
        for line in reversed(self.lines.values()):
            coarse = (fine - line.intercept) / line.slope
            means.append(float(line(np.array(coarse))) - coarse + steepness * line.deviation**2 / 2)
            noise.append(1.5 * line.deviation / np.sqrt(max(line.pairs, 1)))
            fine = coarse
        return np.array(means[::-1])[:, None], np.array(noise[::-1])[:, None]
