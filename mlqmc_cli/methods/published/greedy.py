"""Sorokin et al.'s Algorithms 1 to 4: double the level that gains most for its cost."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Counts, telescoping
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.planner import (
    CONVERGED,
    Decision,
    Forecast,
    Planner,
    near_zero,
    next_round,
)
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.levels import RunStatistics

_WARMUP_SAMPLES = 32


class GreedyPlanner(Planner):
    @property
    def _warmup(self) -> int:
        wanted = self.setting.warmup or _WARMUP_SAMPLES / self.setting.replications
        return min(self.allowed.up(wanted), self.allowed.most)

    def start(self, stored: Mapping[int, float]) -> Counts:
        levels = self.first_levels(stored, corrections=2)
        return telescoping({level: max(self._warmup, stored.get(level, 0)) for level in levels})

    def decide(self, assessment: Assessment) -> Decision:
        statistics = assessment.statistics
        have, size = statistics.points, assessment.criteria.size
        bias, std_error = size(assessment.bias), size(assessment.std_error)
        worst = assessment.worst
        if self.goal.has_tolerance:
            if assessment.within_tolerance.all() and not np.isnan(bias).any():
                return CONVERGED
            if (hopeless := assessment.indistinguishable_from_zero()).any():
                return near_zero(assessment, int(np.argmax(hopeless)))
        if not bias[worst] <= std_error[worst]:
            if max(have) < self.setting.last:
                points = {**have, max(have) + 1: self._warmup}
                if self.price(points, statistics) <= statistics.allowance:
                    return next_round(points, reason="the bias exceeds the sampling error")
            elif self.goal.has_tolerance and not bias[worst] < 0.95 * assessment.error_scale[worst]:
                return self.out_of_levels(assessment, worst)
        level = self._best_doubling(statistics, self._curves(assessment))
        if level is not None:
            return next_round({**have, level: 2 * have[level]}, reason=f"doubling level {level}")
        if all(2 * count > self.allowed.most for count in have.values()):
            return self.out_of_points(assessment)
        return self.out_of_budget(assessment)

    def _curves(self, assessment: Assessment) -> list[Floats]:
        """By level, its part of the worst criterion's variance after 0, 1, ... doublings."""
        gain = 4.0 ** max(assessment.rates.lambda_ or 0.5, 0.5)
        curves = []
        for level, now in zip(assessment.statistics.levels, assessment.level_variance, strict=True):
            quantity = level.correction
            if quantity.projected is None:
                rows = np.array([now, now / gain])
            else:
                rows = np.vstack([quantity.error_variance, quantity.projected])
                # Where only the guards suspect any variance, it falls as for independent samples.
                halving = np.outer(0.5 ** np.arange(len(rows)), np.ones_like(now))
                rows = now * np.divide(rows, rows[0], out=halving, where=rows[0] > 0)
            parts = ratio(assessment.criteria.variance(rows), assessment.error_scale**2)
            curves.append(parts[:, assessment.worst])
        return curves

    def _best_doubling(self, statistics: RunStatistics, curves: Sequence[Floats]) -> int | None:
        feasible = {}
        for level, curve in zip(statistics.levels, curves, strict=True):
            price = self.price({level.level: 2 * level.points}, statistics)
            if 2 * level.points <= self.allowed.most and price <= statistics.allowance:
                feasible[level.level] = (price, curve)
        if self.setting.bayesian:
            return by_projected_variance(feasible)
        # The utility is V / (n^2 C): a doubling buys V / 2n for n C. The slides print V / (n C),
        # which leads to n ~ V / C, against the optimum that they state.
        utility = {level: (curve[0] / price, -price) for level, (price, curve) in feasible.items()}
        return max(utility, key=utility.__getitem__, default=None)

    def forecast(self, assessment: Assessment) -> Forecast:
        statistics = assessment.statistics
        curves = self._curves(assessment)
        target = np.max(assessment.quantile) ** -2 if self.goal.has_tolerance else 0.0
        while sum(curve[0] for curve in curves) > target:
            if (level := self._best_doubling(statistics, curves)) is None:
                break
            position = level - statistics.levels[0].level
            levels = list(statistics.levels)
            levels[position] = replace(levels[position], points=2 * levels[position].points)
            price = self.price({level: levels[position].points}, statistics)
            statistics = replace(
                statistics, levels=tuple(levels), allowance=statistics.allowance - price
            )
            curve = curves[position]
            curves[position] = np.append(curve[1:], variance_at(curve, 2.0 ** len(curve)))
        return Forecast(statistics.points, {lv: float(n) for lv, n in statistics.points.items()})


def by_projected_variance(feasible: Mapping[int, tuple[float, Floats]]) -> int | None:
    """Algorithm 4. Each level has the price of its doubling, and its variance after each doubling.

    From the costliest down, a level takes over if the holder's price would gain as much on it.
    """
    best = None
    for level in sorted(feasible, key=lambda level: -feasible[level][0]):
        price, curve = feasible[level]
        if best is not None:
            held_price, held = feasible[best]
            if curve[0] - variance_at(curve, 1 + held_price / price) < held[0] - held[1]:
                continue
        best = level
    return best


def variance_at(curve: Floats, growth: float) -> float:
    """At `growth` times the points: log-log interpolation, and the last slope beyond the curve."""
    doublings = np.log2(growth)
    below = min(int(doublings), len(curve) - 2)
    if not curve[below] > 0:
        return 0.0
    return float(curve[below] * (curve[below + 1] / curve[below]) ** (doublings - below))
