"""How the rounds differ by estimator. The plain sum takes none of these extra steps."""

import math
from dataclasses import dataclass

from mlqmc_cli.core.counts import HALF_A_POINT
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import tuning


@dataclass(frozen=True)
class Policy:
    """Each figure is explained beside its constant in `tuning`."""

    fewest_corrections: int = 0
    share_of_new_level: float = 0.0
    search_levels: int = 0
    harmful_variance: float = 0.0
    growth_while_fitting: float = math.inf
    points_of_dearest: float = math.inf

    @classmethod
    def of(cls, setting: Setting) -> "Policy":
        if setting.estimator == "plain":
            return cls()
        needs_rate = not (setting.rates.alpha or setting.exact_levels)
        return cls(
            tuning.FEWEST_CORRECTIONS * setting.pooled if needs_rate else 0,
            tuning.SHARE_OF_NEW_LEVEL,
            tuning.SEARCH_LEVELS,
            tuning.HARMFUL_VARIANCE,
            tuning.GROWTH_WHILE_FITTING if setting.estimator == "auto" else math.inf,
            _points_of_dearest(setting),
        )


def _points_of_dearest(setting: Setting) -> float:
    """Infinite where a level always takes its whole warm-up."""
    is_for_means = not (setting.derived or setting.axis_ends)
    if not (setting.fits and is_for_means) or setting.warmup or setting.bayesian:
        return math.inf
    return points_for_fewest(setting)


def points_for_fewest(setting: Setting) -> float:
    """The points per replication that give the fewest samples that any level may have."""
    points = tuning.FEWEST_OF_DEAREST / setting.replications
    can_halve = points <= HALF_A_POINT and setting.replications % 2 == 0
    return HALF_A_POINT if can_halve else setting.allowed.up(points)
