"""`mlqmc plan`: the counts, cost and time that a run is expected to take."""

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np

from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.estimate.planners.base import Forecast, Points
from mlqmc_cli.estimate.planners.formula import ASSUMED_LAMBDA, FormulaPlanner
from mlqmc_cli.execute.environment import cores_allowed
from mlqmc_cli.execute.stopping import Interrupted
from mlqmc_cli.jsonable import jsonable
from mlqmc_cli.result import Result
from mlqmc_cli.running import summary as summaries
from mlqmc_cli.running.intake import SampleFailed
from mlqmc_cli.running.method import Method, method_for
from mlqmc_cli.running.monitor import Monitor, disk_warning
from mlqmc_cli.running.run import DRAIN_SECONDS, earlier_stock, replay_advice
from mlqmc_cli.running.sampling import OutOfTime, Sampling
from mlqmc_cli.running.session import Context, Session, open_session
from mlqmc_cli.store.record import Json
from mlqmc_cli.study.loading import LoadedStudy

_TIMING_SAMPLES = 16


@contextlib.contextmanager
def sealed_afterwards(session: Session, sampling: Sampling | None = None) -> Iterator[None]:
    """For commands that add samples to a run file without running its study."""
    store = session.store
    if not store.record.progress:
        reason = "The study has not been run yet."
        store.note(summary={**store.record.summary, "status": "planned", "reason": reason})
    try:
        yield
    except (Interrupted, MlqmcError, OutOfTime) as error:
        with contextlib.suppress(MlqmcError):
            if sampling:
                session.dispatcher.drain(sampling.intake, DRAIN_SECONDS)
            store.seal()
        if isinstance(error, SampleFailed):
            raise MlqmcError(f"{error}\n{replay_advice(session, error.address)}") from None
        if isinstance(error, OutOfTime):
            raise session.method.loaded.error("budget.seconds", "ran out in the warm-up") from None
        raise
    store.seal()


def plan_study(loaded: LoadedStudy, context: Context) -> Result:
    if loaded.study.estimates or loaded.study.model is None:
        return _plan_without_model(method_for(loaded, None), context)
    with open_session(loaded, context) as session:
        monitor = Monitor(session, session.method, f"{loaded.name}, warm-up")
        with sealed_afterwards(session, monitor.sampling):
            return _plan_from_warm_up(session, monitor)


def _warm_up_counts(method: Method, stock: Points) -> Points:
    planner = method.planner
    if (known := planner.forecast_without_samples()) is None:
        return planner.start(stock)
    few = planner.counts.up(max(_TIMING_SAMPLES / method.setting.replications, 1))
    return {
        level: min(count, max(few, stock.get(level, 0))) for level, count in known.points.items()
    }


def _plan_from_warm_up(session: Session, monitor: Monitor) -> Result:
    method, sampling, store = session.method, monitor.sampling, session.store
    planner, stock = method.planner, earlier_stock(store.record, sampling)
    evidence = sampling.take(_warm_up_counts(method, stock))
    assessment = planner.assess(evidence)
    forecast = planner.forecast(evidence, assessment)
    costs = {level: planner.sample_cost(level, evidence) for level in forecast.points}
    seconds: dict[int, float] = {}
    for level, cost in costs.items():
        measured = sampling.measured_seconds(level, level > min(costs))
        seconds[level] = measured or seconds.get(level - 1, 0) * cost / costs.get(level - 1, cost)
    summary = _summary(
        method, session.seed, forecast, costs, seconds, session.dispatcher.pool.capacity
    )
    answer = summaries.answer(evidence, assessment)
    summary |= {"outputs": answer["outputs"], "rates": answer["rates"], "seconds": monitor.seconds}
    for position, entry in enumerate(summary["levels"][: len(evidence.levels)]):
        entry |= summaries.level_statistics(position, evidence, assessment)
    summary["warnings"] += summaries.findings(method, evidence, assessment)
    summary["warnings"] += disk_warning(session, sampling.windows(forecast.points))
    summary = jsonable(summary)
    if not store.record.progress.get("aim"):  # a run's own summary is never replaced by a plan
        by_level = summaries.level_diagnostics(evidence, assessment.worst_column, seconds)
        store.note(
            study=session.study_as_run(),
            summary=summary,
            progress={"windows": sampling.present_windows(), "only_checked": False},
            diagnostics={"run": by_level},
        )
    return Result(summary, store.path)


def _plan_without_model(method: Method, context: Context) -> Result:
    loaded, setting = method.loaded, method.setting
    study, estimates = loaded.study, loaded.study.estimates
    levels = range(setting.coarsest, setting.last + 1)
    if estimates and len(estimates.variance) != len(levels):
        raise loaded.error(
            "estimates.variance", f"needs one entry for each of {len(levels)} levels"
        )
    forecast = method.planner.forecast_without_samples()
    if forecast is None and study.method.allocation == "apriori":
        raise loaded.error("rates", 'without a warm-up, "apriori" needs alpha, gamma and lambda')
    forecast = forecast or _from_estimates(method)
    if estimates and estimates.cost:
        costs = dict(zip(levels, estimates.cost, strict=True))
    else:
        costs = {level: 2 ** ((setting.rates.gamma or 0) * level) for level in levels}
    workers = context.world.size if context.world else study.resources.workers or cores_allowed()
    summary = _summary(method, study.seed, forecast, costs, costs if estimates else {}, workers)
    summary["cost_unit"] = "model units"
    for entry, variance in zip(
        summary["levels"], estimates.variance if estimates else (), strict=False
    ):
        entry["variance"] = variance
    if estimates:
        summary["reason"] = "Planned from [estimates]; the time holds if their cost is in seconds."
    return Result(jsonable(summary), None)


def _from_estimates(method: Method) -> Forecast:
    loaded, setting = method.loaded, method.setting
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
    formula, cost = FormulaPlanner(setting), np.array(estimates.cost)
    for_bias, for_sampling = formula.shares(np.zeros(()), np.ones(()))
    allowed = (goal.absolute or 1.0) * for_sampling / goal.quantile()
    optimal = formula.proposal(
        np.array(estimates.variance) / allowed**2, cost, setting.rates.lambda_
    )
    total = setting.replications * (optimal @ cost)
    notes, rounded = [], setting.counts.up
    if budget and total > 0 and (goal.absolute is None or total > budget):
        optimal = optimal * budget / total
        rounded = lambda points: max(setting.counts.down(points), 1)  # noqa: E731
        notes += ["The budget runs out before the tolerance is met."] if goal.absolute else []
    if not setting.iid and setting.rates.lambda_ is None:
        notes.append(f"rates.lambda is not given, so {ASSUMED_LAMBDA} is assumed.")
    if optimal.max() > setting.counts.most:
        notes.append(f"This point set has only {setting.counts.most:,} points.")
    by_level = dict(enumerate(map(float, optimal), start=setting.coarsest))
    return Forecast(
        {level: rounded(count) for level, count in by_level.items()},
        by_level,
        goal.theta_for(float(for_bias)) if goal.absolute else None,
        " ".join(notes),
    )


def _summary(
    method: Method,
    seed: int | None,
    forecast: Forecast,
    costs: Mapping[int, float],
    seconds: Mapping[int, float],
    workers: int,
) -> Json:
    replications = method.setting.replications
    reason = "Predicted from the warm-up, which a run reuses. A run refines it as it goes."
    summary = summaries.blank_summary(method, seed, "planned", reason)
    levels = [
        summaries.level_entry(level, count, replications, costs[level])
        | {"optimal": forecast.optimal[level]}
        for level, count in forecast.points.items()
    ]

    def wall_time(counts: Mapping[int, float]) -> float | None:
        if not seconds:
            return None
        return (
            replications * sum(count * seconds[level] for level, count in counts.items()) / workers
        )

    return summaries.with_levels(summary, levels) | {
        "total_cost": sum(level["samples"] * level["cost"] for level in levels),
        "warnings": summary["warnings"] + ([forecast.note] if forecast.note else []),
        "split": summaries.split_in_words(method.setting.goal, forecast.theta),
        "workers": workers,
        "wall_time": wall_time(forecast.optimal),
        "predicted_seconds": wall_time(forecast.points),
    }
