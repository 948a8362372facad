"""What a sample costs when several pools share the work, as one number that a planner can use."""

import math
from collections.abc import Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.estimate import pools
from mlqmc_cli.estimate.evidence import Evidence
from mlqmc_cli.estimate.planners.base import Planner, Setting
from mlqmc_cli.estimate.planners.formula import ASSUMED_LAMBDA
from mlqmc_cli.execute.crew import Team
from mlqmc_cli.execute.pace import Paces


def working_lambda(setting: Setting, fitted: float | None) -> float:
    if setting.iid:
        return 0.5
    return setting.rates.lambda_ or min(max(fitted or ASSUMED_LAMBDA, 0.5), setting.interlacing)


class Pricing:
    """In seconds of an average worker, so that cost over workers is wall time, as for one pool."""

    def __init__(self, teams: Sequence[Team], paces: Paces, planner: Planner) -> None:
        self.teams, self._paces, self._planner = teams, paces, planner
        self.workers = np.array([len(team.workers) for team in teams])
        self.weights: Floats = self.workers / self.workers.sum()
        self.lambda_ = working_lambda(planner.setting, None)

    def seconds(self, level: int, paired: bool, declared: bool) -> Floats:
        """By pool; infinite where it is barred or has not been timed."""

        def of(team: Team) -> float | None:
            given = team.declared_seconds(level - self._planner.setting.coarsest, paired)
            measured = self._paces.seconds(team.number, level, paired)
            return (given or measured) if declared else (measured or given)

        return np.array([(team.allows(level) and of(team)) or math.inf for team in self.teams])

    def price(self, level: int, paired: bool, declared: bool) -> float | None:
        times = self.seconds(level, paired, declared) / self.workers
        price = float(pools.prices(self.weights, times) * self.workers.sum())
        return price if math.isfinite(price) else None

    def rebalance(self, evidence: Evidence) -> None:
        """For the variances that `evidence` shows."""
        levels = evidence.levels
        seconds = np.array([self.seconds(lv.level, lv.coarse is not None, True) for lv in levels])
        if not np.isfinite(seconds.min(axis=1)).all():
            return
        assessment = self._planner.assess(evidence)
        self.lambda_ = working_lambda(self._planner.setting, assessment.rates.lambda_)
        variance = np.nan_to_num(assessment.level_variance[:, assessment.worst_column])
        variance = variance * np.array([lv.points for lv in levels]) ** (2 * self.lambda_)
        self.weights = pools.pool_weights(variance, seconds / self.workers, self.lambda_)
