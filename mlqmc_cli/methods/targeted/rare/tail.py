"""A probability, quantile or CVaR from one stage's weighted samples."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.targeted.rare.refinement import Stage, sign_of
from mlqmc_cli.methods.targeted.rare.unsolved import Unsolved
from mlqmc_cli.methods.targeted.target import Finding
from mlqmc_cli.methods.terms import bias_beyond, guarded_term, of_values
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.guards import Guarded, pooled

_ALL_SOLVED = Unsolved()


@dataclass(frozen=True)
class Tail:
    derived: Derived
    stage: Stage
    setting: Setting
    unsolved: Unsolved = _ALL_SOLVED

    def allowing_for(self, found: Unsolved) -> "Tail":
        """With the solved samples weighted up for those that failed at random."""
        if found == _ALL_SOLVED:
            return self
        stage = replace(self.stage, weights=self.stage.weights / (1 - found.rate))
        return replace(self, stage=stage, unsolved=found)

    @cached_property
    def threshold(self) -> float:
        return self.stage.threshold_of(self.stage.predicted)

    @cached_property
    def fails(self) -> Flags:
        return np.asarray(self.stage.predicted > self.threshold)

    def chance_of(self, chosen: Flags) -> float:
        return float(np.mean(self.stage.weights * chosen))

    @cached_property
    def probability(self) -> float:
        return self.chance_of(self.fails)

    @cached_property
    def effective_failures(self) -> float:
        weights = self.stage.weights[self.fails]
        return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0

    @cached_property
    def steepness(self) -> float:
        """Minus the slope of the probability's logarithm in the threshold."""
        excess, weights = self.stage.predicted - self.threshold, self.stage.weights[self.fails]
        order = np.argsort(excess[self.fails])
        half = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
        step = excess[self.fails][order[half]] / 2
        below, above = self.chance_of(excess > -step), self.chance_of(excess > step)
        return float(np.log(below / above) / (2 * step))

    @cached_property
    def _influence(self) -> Floats:
        """By sample. Its mean is the statistic, in signed units."""
        derived, weights, at = self.derived, self.stage.weights, self.threshold
        if derived.statistic == "cvar":
            excess = np.where(self.fails, self.stage.predicted - at, 0)
            return at + weights * excess / (1 - (derived.probability or 0))
        if derived.statistic == "quantile":
            slope = 1 / (self.probability * max(self.steepness, 1e-300))
            return at + slope * (weights * self.fails - self.probability)
        return weights * self.fails

    @cached_property
    def sampling(self) -> tuple[Guarded, Floats]:
        """The error from the first level's samples, and the standard errors in a bound."""
        level = of_values(self.stage.base.group, self._influence[:, None], self.setting)
        (guarded,), quantile = pooled([guarded_term(level, self.setting)], self.setting.goal)
        return guarded, quantile

    @cached_property
    def line_variances(self) -> dict[int, float]:
        """By level. Only a CVaR depends on the predicted values, and not just on their side."""
        lines = self.stage.lines if self.derived.statistic == "cvar" else {}
        return {lv: 2 * line.deviation**2 / max(line.pairs, 1) for lv, line in lines.items()}

    @cached_property
    def changes(self) -> tuple[Floats, Floats]:
        """Each correction's mean and noise, in the output's units."""
        at, steepness = self.threshold, self.steepness
        if self.derived.statistic == "cvar":
            at = float(self._influence.mean())
        return self.stage.changes_at(at, steepness)

    @cached_property
    def level_bias(self) -> float:
        """From the levels beyond the finest. NaN with only one."""
        if self.setting.exact_levels:
            return 0.0 if self.stage.finest == self.setting.last else np.nan
        if not self.stage.lines:
            return np.nan
        shift = float(bias_beyond(*self.changes, self.setting, self.stage.finest)[0])
        if self.derived.threshold is None:
            return shift
        growth = np.expm1(min(self.steepness * shift, 50))
        return float(min(self.probability * growth, 1.0))

    @cached_property
    def scatter_biases(self) -> dict[int, float]:
        """By level, of a CVaR: samples that a line leaves on the wrong side would raise it."""
        stage = self.stage
        open_ = stage.undecided(self.threshold) & (self.derived.statistic == "cvar")
        return {
            level: self.steepness * line.deviation**2 / 2
            for level, line in stage.lines.items()
            if (open_ & ~stage.asked.get(level, np.False_)).any()
        }

    def unknown_bias(self, undecided: bool) -> float:
        """From samples that failed, and with `undecided` from those that are yet to be refined."""
        stage, open_ = self.stage, self.stage.undecided(self.threshold)
        if self.derived.statistic == "cvar":
            open_ = np.zeros_like(open_)
        lost = np.zeros_like(open_)
        for level in stage.lines:
            lost |= open_ & stage.asked.get(level, np.False_) & np.isnan(stage.values.get(level, 0))
        # Far on the safe side a weight is huge, and says nothing of what a failure would add.
        most = np.max(stage.weights[self.fails])
        chance = np.mean(np.minimum(stage.weights, most) * (lost + (open_ & undecided) / 2))
        chance += self.unsolved.chance + self.unsolved.rate_error * self.probability
        if self.derived.threshold is not None:
            return float(chance)
        shift = chance / (self.probability * max(self.steepness, 1e-300))
        return float(shift + sum(self.scatter_biases.values()))

    def finding(self) -> Finding:
        guarded, quantile = self.sampling
        value, chance = self._influence.mean(), self.probability
        if self.derived.threshold is None:
            value *= sign_of(self.derived)
            spread = 1 / (chance**0.5 * max(self.steepness, 1e-150))
        else:
            spread = np.sqrt(chance * max(1 - chance, 0))
        return Finding(
            np.array([value]),
            guarded.error_variance + sum(self.line_variances.values()),
            quantile,
            np.array([self.level_bias + self.unknown_bias(undecided=True)]),
            np.array([spread]),
        )
