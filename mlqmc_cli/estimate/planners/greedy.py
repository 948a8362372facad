"""Sorokin et al.'s Algorithms 1 and 2: double the level that gains most for its cost."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.estimate.evidence import Evidence
from mlqmc_cli.estimate.goal import ratio
from mlqmc_cli.estimate.planners.base import (
    CONVERGED,
    Assessment,
    Decision,
    Forecast,
    Planner,
    Points,
    near_zero,
)

_WARMUP_SAMPLES = 32


class GreedyPlanner(Planner):
    @property
    def _warmup(self) -> int:
        wanted = self.setting.warmup or _WARMUP_SAMPLES / self.setting.replications
        return min(self.counts.up(wanted), self.counts.most)

    def start(self, stock: Mapping[int, int]) -> Points:
        levels = self.first_levels(stock, corrections=2)
        return {level: max(self._warmup, stock.get(level, 0)) for level in levels}

    def decide(self, evidence: Evidence, assessment: Assessment) -> Decision:
        have, size = evidence.points, assessment.criteria.size
        bias, std_error = size(assessment.bias), size(assessment.std_error)
        worst = assessment.worst
        if self.goal.has_tolerance:
            if assessment.within_tolerance.all() and not np.isnan(bias).any():
                return CONVERGED
            if (hopeless := self.indistinguishable_from_zero(evidence, assessment)).any():
                return near_zero(assessment, int(np.argmax(hopeless)))
        if not bias[worst] <= std_error[worst]:
            if max(have) < self.setting.last:
                points = {**have, max(have) + 1: self._warmup}
                if self.price(points, evidence) <= evidence.allowance:
                    return Decision(points, reason="the bias exceeds the sampling error")
            elif self.goal.has_tolerance and not bias[worst] < 0.95 * assessment.yardstick[worst]:
                return self.out_of_levels(assessment, worst)
        level = self._best_doubling(evidence, self._parts(assessment))
        if level is not None:
            return Decision({**have, level: 2 * have[level]}, reason=f"doubling level {level}")
        if all(2 * count > self.counts.most for count in have.values()):
            return self.out_of_points(assessment)
        return self.out_of_budget(assessment)

    def _parts(self, assessment: Assessment) -> Floats:
        variance = assessment.criteria.variance(assessment.level_variance)
        return np.asarray(ratio(variance, assessment.yardstick**2)[:, assessment.worst])

    def _best_doubling(self, evidence: Evidence, parts: Floats) -> int | None:
        """The utility is V / (n^2 C): a doubling buys V / 2n for n C."""
        utility = {}
        for level, part in zip(evidence.levels, parts, strict=True):
            price = self.price({level.level: 2 * level.points}, evidence)
            if 2 * level.points <= self.counts.most and price <= evidence.allowance:
                utility[level.level] = (part / price, -price)
        return max(utility, key=utility.__getitem__, default=None)

    def forecast(self, evidence: Evidence, assessment: Assessment) -> Forecast:
        parts = self._parts(assessment)
        gain = 4.0 ** max(assessment.rates.lambda_ or 0.5, 0.5)
        target = np.max(assessment.quantile) ** -2 if self.goal.has_tolerance else 0.0
        while parts.sum() > target and (level := self._best_doubling(evidence, parts)) is not None:
            position = level - evidence.levels[0].level
            levels = list(evidence.levels)
            levels[position] = replace(levels[position], points=2 * levels[position].points)
            price = self.price({level: levels[position].points}, evidence)
            evidence = replace(evidence, levels=tuple(levels), allowance=evidence.allowance - price)
            parts[position] /= gain
        return Forecast(evidence.points, {lv: float(n) for lv, n in evidence.points.items()})
