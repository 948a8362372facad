"""The default estimator: control variates on each level, and extrapolation beyond the last.

docs/methods.md explains both, and what is counted as their error.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.auto.guarded import GuardedAssessment, GuardedEstimator
from mlqmc_cli.methods.extrapolation import left_after_extrapolating, share_from_noise
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.bias import BiasEstimate
from mlqmc_cli.statistics.control_variates import ControlVariates
from mlqmc_cli.statistics.guards import Guarded
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.statistics.weights import Weights


@dataclass(frozen=True)
class ExtrapolatedAssessment(GuardedAssessment):
    """`sign` is that of the extrapolated part, and 0 in the columns whose bias is left in."""

    sign: Floats | float = 0.0
    extrapolation: Floats | float = 0.0
    counted_as_noise: Floats | float = 0.0  # the share of the tail's variance that `std_error` has

    @cached_property
    def estimate(self) -> Floats:
        return self.statistics.estimate + self.extrapolation

    def remaining_bias(self, tail: BiasEstimate) -> Floats:
        """What may remain of each row's bias once it is extrapolated away."""
        deviations = tuning.EXTRAPOLATION_DEVIATIONS[self.goal.confidence is not None]
        return deviations * left_after_extrapolating(tail, self.counted_as_noise)

    def counted_bias(self, tail: BiasEstimate) -> Floats:
        left_in, removed = super().counted_bias(tail), self.remaining_bias(tail)
        counted = np.where(tail.sign != 0, np.minimum(removed, left_in), left_in)
        counted[0] = np.where(self.sign != 0, removed[0], left_in[0])
        return counted

    def expected_bias(self, tail: BiasEstimate, deviations: float) -> Floats:
        left_in = super().expected_bias(tail, deviations)
        removed = self.remaining_bias(tail) / (tuning.COUNTED_OVER_EXPECTED + deviations)
        return np.where(tail.sign != 0, np.minimum(removed, left_in), left_in)


class AutoEstimator(GuardedEstimator):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._control_variates = ControlVariates(setting.steepest)
        self._weights = Weights(setting.steepest)

    def combine(self, statistics: RunStatistics) -> RunStatistics:
        setting = self.setting
        if not setting.fits:
            return statistics
        counts_rest_on_timings = setting.cost is None and not setting.fixed_points
        if not (counts_rest_on_timings and statistics.spent < tuning.SECONDS_BEFORE_FITS):
            applied = self._control_variates.applied
            levels = [*applied(statistics.dropped), *applied(statistics.levels)]
            statistics = statistics.with_levels(levels)
            if statistics.is_ladder:
                levels = list(self._weights.applied(statistics.levels))
                statistics = replace(statistics, levels=tuple(levels))
        return statistics

    def measure(self, statistics: RunStatistics) -> GuardedAssessment:
        plain = super().measure(statistics)
        return plain if plain.tail is None else _extrapolated(plain, plain.tail)


def _extrapolated(plain: GuardedAssessment, tail: BiasEstimate) -> GuardedAssessment:
    """In the columns where that leaves the smaller error."""
    setting = plain.setting
    fewest = tuning.FEWEST_WITH_SIZES if setting.meshes else tuning.FEWEST_CORRECTIONS
    if len(plain.statistics.corrections) < fewest * setting.pooled and not setting.rates.alpha:
        return _with_signs(plain, tail, np.zeros_like(tail.sign))
    everywhere = _with_signs(plain, tail, tail.sign)
    return _with_signs(plain, tail, np.where(everywhere.error < plain.error, tail.sign, 0))


def _with_signs(plain: GuardedAssessment, tail: BiasEstimate, sign: Floats) -> GuardedAssessment:
    # The extrapolated part is a function of the corrections' means, so it magnifies their noise.
    gains = np.vstack([np.zeros_like(sign), tail.gains[len(plain.statistics.dropped) :]])
    # Where a correction is weighted, its mean also moves with the levels below it.
    through = np.array([g * lv.slope for g, lv in zip(gains, plain.statistics.levels, strict=True)])
    gains += through.sum(axis=0) - through.cumsum(axis=0)
    moved = (gains**2 * plain.level_variance).sum(axis=0)
    magnified = np.where(sign != 0, np.maximum((1 + gains) ** 2, 1 + gains**2), 1)
    guarded = tuple(map(Guarded.times, plain.guarded, magnified))
    variance = plain.level_variance * magnified
    found = ExtrapolatedAssessment(
        **{field.name: getattr(plain, field.name) for field in fields(plain)}
        | {"guarded": guarded, "level_variance": variance, "magnified": magnified},
        sign=sign,
        extrapolation=sign * tail.centre[0],
        counted_as_noise=share_from_noise(tail, moved),
    )
    return replace(found, bias=found.counted_bias(tail)[0])
