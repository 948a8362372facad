"""The plan for models whose covariance is known, with iid points."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Counts
from mlqmc_cli.methods.fidelities.comparison import comparison
from mlqmc_cli.methods.fidelities.entry import Comparison
from mlqmc_cli.methods.fidelities.optimum import optima, variance_times_budget
from mlqmc_cli.methods.fidelities.planner import FidelityPlanner
from mlqmc_cli.methods.planner import Forecast
from mlqmc_cli.methods.setting import Setting


def forecast_from_covariance(
    setting: Setting, covariance: Floats, costs: Floats, budget: float | None
) -> tuple[Forecast, Comparison]:
    """With the summary's comparison, and each estimator's `variance` at the planned cost."""
    best, goal = optima(covariance, costs), setting.goal
    spreads = best[setting.estimator]
    work, total = variance_times_budget(spreads, costs), budget or np.inf
    if isinstance(goal.absolute, float):
        total = min(total, work * (float(goal.quantile()) / goal.absolute) ** 2)
    runs, optimal = np.zeros(len(costs)), {}
    for models, spread in sorted(spreads.items(), reverse=True):
        samples = total * spread / np.sqrt(work * costs[list(models)].sum())
        runs[list(models)] += samples
        optimal[FidelityPlanner(setting).group_of(models)] = samples / setting.replications
    rounded = setting.allowed.down if total == budget else setting.allowed.up
    counts: Counts = {group: max(rounded(points), 1) for group, points in optimal.items()}
    details = comparison(setting, covariance, costs, runs, best)
    details["variance"] = {
        name: each / total for name, each in details["variance_times_cost"].items()
    }
    return Forecast({}, {}, groups=counts, optimal_groups=optimal), details
