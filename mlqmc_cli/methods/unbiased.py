"""The plain sum up to a level, plus one further correction whose level is drawn at random.

Divided by the chance of its level, that correction has the mean of all further ones together.
This is Rhee and Glynn's single-term estimator (Oper. Res. 63, 2015), with the first levels
stratified as by Vihola (Oper. Res. 66, 2018).
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.designs import Design, key_of
from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.core.wording import no_unbiased_estimator, number
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.allocation import Allocator
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.guarded import GuardedAssessment, GuardedEstimator
from mlqmc_cli.methods.auto.planner import AutoPlanner
from mlqmc_cli.methods.auto.predictions import with_next_level
from mlqmc_cli.methods.planner import CONVERGED, Decision, Forecast, next_round, unconverged
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.terms import fewest_points
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

# Rates are fitted to so many corrections of so many samples each, and beta must exceed gamma by so
# much: a fit is off by about half of that.
_CORRECTIONS, _SAMPLES_FOR_RATES, _LEAST_EXCESS = 3, 128, 0.3
# If the drawn level's mean alone would take more of the variance that is left, a level is added.
_MOST_FOR_MEANS = 0.7
_SERVES = "the random level"


@dataclass(frozen=True)
class _Tail:
    """The levels beyond the finest, as the rates foretell them."""

    chances: Floats  # of each
    of_means: Floats  # by column: the variance that the draw of a level adds
    of_samples: Floats  # and that of one sample on the drawn level

    @classmethod
    def of(cls, ladder: Assessment) -> "_Tail":
        rates, finest = ladder.rates, ladder.statistics.levels[-1]
        assert rates.beta is not None and rates.gamma is not None
        steps = np.arange(1, ladder.setting.last - finest.level + 1)
        chances = 2.0 ** (-(rates.beta + rates.gamma) / 2 * steps)
        chances /= chances.sum()
        shares = 2.0 ** (-max(rates.alpha or 0, rates.beta / 2) * steps)
        # The square of the bias would come off this. It is left in, since the rates are uncertain.
        of_means = ladder.bias**2 * ((shares / shares.sum()) ** 2 / chances).sum()
        growth = (2.0 ** (-rates.beta * steps) / chances).sum()
        return cls(np.asarray(chances), of_means * 0.5, finest.correction.variance * growth)


def _weighted(drawn: LevelStatistics) -> Floats:
    assert drawn.group.design is not None
    return drawn.correction.mean / drawn.group.design.chance


@dataclass(frozen=True)
class UnbiasedAssessment(Assessment):
    plain: Assessment | None = None

    @cached_property
    def estimate(self) -> Floats:
        return self.statistics.estimate + _weighted(*self.statistics.auxiliary)

    @property
    def ladder(self) -> Assessment | None:
        return self.plain

    def details(self) -> dict[str, Any]:
        (drawn,) = self.statistics.auxiliary
        assert drawn.group.design is not None
        chance = drawn.group.design.chance
        words = (
            f"Beyond level {self.statistics.levels[-1].level}, level {drawn.level} was drawn, with "
            f"a chance of {number(100 * chance)}%. Its correction, over that chance, stands for "
            f"all levels up to {self.setting.last}."
        )
        found = {"level": drawn.level, "chance": chance, "samples": drawn.samples}
        return {"unbiased": found | {"words": words}}


class UnbiasedEstimator(GuardedEstimator):
    def __init__(self, setting: Setting) -> None:
        super().__init__(replace(setting, estimator="plain"))

    def assess(self, statistics: RunStatistics) -> Assessment:
        plain = super().assess(statistics)
        if not statistics.auxiliary:
            return plain
        tail, (drawn,) = _Tail.of(plain), statistics.auxiliary
        added = tail.of_means + tail.of_samples / drawn.count
        # An unlikely level has a huge weight. A run that draws one knows that it is far off.
        added = np.maximum(added, np.maximum(np.abs(_weighted(drawn)) - plain.bias, 0) ** 2)
        parts = {each.name: getattr(plain, each.name) for each in fields(Assessment)}
        variance = np.vstack([plain.level_variance[:-1], plain.level_variance[-1] + added])
        changed = {"level_variance": variance, "bias": np.zeros_like(plain.bias)}
        return UnbiasedAssessment(**parts | changed, plain=plain)


class UnbiasedPlanner(AutoPlanner):
    def __init__(self, setting: Setting) -> None:
        super().__init__(replace(setting, estimator="plain"))

    def decide(self, assessment: Assessment) -> Decision:
        if isinstance(assessment, UnbiasedAssessment):
            # To draw again because of what came would be a bias.
            if assessment.within_tolerance.all():
                return CONVERGED
            return unconverged(
                f"An unlikely level was drawn, so {assessment.shortfall()}. The estimate still "
                "belongs in a mean over many seeds. For one answer, take another seed."
            )
        assert isinstance(assessment, GuardedAssessment)
        if counts := self._for_rates(assessment.statistics):
            return self._within_budget(counts, "measuring the rates", assessment)
        self._refuse_slow_decay(assessment)
        decision = super().decide(assessment)
        return self._draw(assessment) if decision is CONVERGED else decision

    def forecast(self, assessment: Assessment) -> Forecast:
        return super().forecast(assessment.ladder or assessment)

    def _for_rates(self, statistics: RunStatistics) -> Counts | None:
        rates, points = self.setting.rates, statistics.points
        if rates.beta and rates.gamma is not None:
            return None
        if len(points) <= _CORRECTIONS and max(points) < self.setting.last:
            points = with_next_level(self, statistics)
        enough = fewest_points(self.setting, _SAMPLES_FOR_RATES)
        points |= {level: max(points[level], enough) for level in list(points)[: _CORRECTIONS + 1]}
        return None if points == statistics.points else next_round(points, "").counts

    def _refuse_slow_decay(self, assessment: Assessment) -> None:
        rates, given = assessment.rates, self.setting.rates
        if rates.beta is None or rates.gamma is None:
            raise InputError(
                '"unbiased" needs the rate beta, but the corrections do not vary. Give rates.beta '
                'and rates.gamma, or use "auto".'
            )
        if rates.beta <= rates.gamma + _LEAST_EXCESS * (given.beta is None):
            raise InputError(f"method.estimator: {no_unbiased_estimator(rates.beta, rates.gamma)}.")

    def _draw(self, assessment: Assessment) -> Decision:
        statistics, allocator = assessment.statistics, Allocator(assessment)
        if (finest := statistics.levels[-1].level) >= self.setting.last:
            return unconverged(
                f"No level beyond {finest} is left to draw. {self.setting.beyond_last}."
            )
        tail, room = _Tail.of(assessment), allocator.room(np.zeros_like(assessment.bias))
        left = 1 - allocator.shares(assessment.std_error**2, room)
        of_means, of_samples = (allocator.shares(v, room) for v in (tail.of_means, tail.of_samples))
        if (of_means > _MOST_FOR_MEANS * left).any():
            counts = next_round(with_next_level(self, statistics), "").counts
            return self._within_budget(counts or {}, "the bias needs more levels", assessment)
        samples = 1.02 * np.max(of_samples / np.maximum(left - of_means, 1e-9))
        uniform = np.random.default_rng([statistics.seed, key_of(_SERVES)]).random()
        drawn = int(np.searchsorted(np.cumsum(tail.chances[:-1]), uniform))
        design = Design(key_of(_SERVES), _SERVES, chance=float(tail.chances[drawn]))
        group = Group.of(finest + drawn + 1, finest + drawn).designed(design)
        counts = statistics.counts | {group: fewest_points(self.setting, max(samples, 2))}
        return self._within_budget(counts, "a level drawn at random", assessment)

    def _within_budget(self, counts: Counts, reason: str, assessment: Assessment) -> Decision:
        if (
            price := self.price_of(counts, assessment.statistics)
        ) > assessment.statistics.allowance:
            return unconverged(
                f"The budget does not allow the next round, for {reason}, so the estimate still "
                "has a bias. Raise [budget], and run again: every sample is reused."
            )
        return Decision(counts, reason=reason, cost_to_go=price)
