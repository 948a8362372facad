"""A plan that evaluates nothing: from `[estimates]` or `[rates]`."""

from collections.abc import Mapping

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.commands.planning.plan_summary import plan_summary
from mlqmc_cli.commands.planning.wall_time import Speeds
from mlqmc_cli.commands.setting_up.resources import requested_topology
from mlqmc_cli.commands.setting_up.setup import Setup
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.execute.scheduling import pool_balance
from mlqmc_cli.execute.topology import Topology
from mlqmc_cli.methods.fidelities.report import FIDELITIES
from mlqmc_cli.methods.planner import Forecast
from mlqmc_cli.methods.published.formula import FormulaPlanner
from mlqmc_cli.methods.setting import ASSUMED_LAMBDA
from mlqmc_cli.result import Result


def plan_from_covariance(setup: Setup) -> Result:
    from mlqmc_cli.methods.fidelities.known import forecast_from_covariance

    study = setup.loaded.study
    assert study.estimates is not None
    listed = study.estimates.cost or [
        each.cost or 0.0 for each in (study.model.fidelities if study.model else ())
    ]
    covariance, cost = np.array(study.estimates.covariance), np.array(listed)
    forecast, details = forecast_from_covariance(setup.setting, covariance, cost, study.budget.cost)
    costs = {group: float(cost[list(group.levels)].sum()) for group in forecast.counts}
    summary = plan_summary(setup, study.seed, forecast, costs, None)
    summary["reason"] = "Planned from [estimates], for iid points."
    FIDELITIES.store(summary, details)
    return Result(jsonable(summary), None)


def plan_without_model(setup: Setup, topology: Topology) -> Result:
    loaded, setting = setup.loaded, setup.setting
    study, estimates = loaded.study, loaded.study.estimates
    levels = range(setting.coarsest, setting.last + 1)
    if estimates and len(estimates.variance) != len(levels):
        raise loaded.error(
            "estimates.variance", f"needs one entry for each of {len(levels)} levels"
        )
    forecast = setup.planner.forecast_without_samples()
    if forecast is None and study.method.allocation == "apriori":
        raise loaded.error("rates", 'without a warm-up, "apriori" needs alpha, gamma and lambda')
    speeds = None
    if estimates:
        speeds, cost = _estimated_speeds(setup, topology, levels)
        forecast = forecast or _from_estimates(setup, cost)
    else:
        cost = 2 ** ((setting.rates.gamma or 0) * np.array(levels, float))
    assert forecast is not None
    costs = dict(zip(forecast.counts, cost, strict=True))
    summary = plan_summary(setup, study.seed, forecast, costs, speeds)
    summary["cost_unit"] = "seconds" if estimates and study.resources.pools else "model units"
    summary["workers"] = topology.size
    for entry, variance in zip(
        summary["levels"], estimates.variance if estimates else (), strict=False
    ):
        entry["variance"] = variance
    if estimates:
        summary["reason"] = "Planned from [estimates]; the time holds if their cost is in seconds."
    return Result(jsonable(summary), None)


def _estimated_speeds(setup: Setup, topology: Topology, levels: range) -> tuple[Speeds, Floats]:
    """The pools' speeds, and each level's cost of a sample in seconds of an average worker."""
    estimates, lambda_ = setup.loaded.study.estimates, setup.setting.working_lambda(None)
    assert estimates is not None
    if estimates.cost:
        cost = np.array(estimates.cost)
        return Speeds(topology, cost[:, None], np.ones(1), lambda_), cost
    topology = requested_topology(setup.loaded)
    seconds = np.array([pool.cost for pool in topology.pools]).T
    seconds[[[not pool.allows(level) for pool in topology.pools] for level in levels]] = np.inf
    times = seconds / [len(pool.workers) for pool in topology.pools]
    weights = pool_balance.pool_weights(np.array(estimates.variance), times, lambda_)
    return Speeds(topology, seconds, weights, lambda_), pool_balance.prices(
        weights, times
    ) * topology.size


def _from_estimates(setup: Setup, cost: Floats) -> Forecast:
    loaded, setting = setup.loaded, setup.setting
    goal, estimates, budget = setting.goal, loaded.study.estimates, loaded.study.budget.cost
    assert estimates is not None
    if (
        goal.relative is not None
        or isinstance(goal.absolute, Mapping)
        or not (goal.absolute or budget)
    ):
        raise loaded.error(
            "estimates", "planning from them needs one rmse or absolute tolerance, or budget.cost"
        )
    formula = FormulaPlanner(setting)
    for_bias, for_sampling = formula.shares(np.zeros(()), np.ones(()))
    allowed = (goal.absolute or 1.0) * for_sampling / goal.quantile()
    optimal = formula.proposal(
        np.array(estimates.variance) / allowed**2, cost, setting.rates.lambda_
    )
    total = setting.replications * (optimal @ cost)
    notes, rounded = [], setting.allowed.up
    if budget and total > 0 and (goal.absolute is None or total > budget):
        optimal = optimal * budget / total
        rounded = lambda points: max(setting.allowed.down(points), 1)  # noqa: E731
        notes += ["The budget runs out before the tolerance is met."] if goal.absolute else []
    if not setting.iid and setting.rates.lambda_ is None:
        notes.append(f"rates.lambda is not given, so {ASSUMED_LAMBDA} is assumed.")
    if optimal.max() > setting.allowed.most:
        notes.append(f"This point set has only {setting.allowed.most:,} points.")
    exact = dict(enumerate(map(float, optimal), start=setting.coarsest))
    return Forecast(
        {level: rounded(count) for level, count in exact.items()},
        exact,
        goal.theta_for(float(for_bias)) if goal.absolute else None,
        " ".join(notes),
    )
