"""`mlqmc plan`: the counts, cost and time that a run is expected to take."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.estimate import pools
from mlqmc_cli.estimate.evidence import Evidence
from mlqmc_cli.estimate.planners.base import Forecast, Points
from mlqmc_cli.estimate.planners.formula import ASSUMED_LAMBDA, FormulaPlanner
from mlqmc_cli.execute.crew import Crew
from mlqmc_cli.jsonable import jsonable
from mlqmc_cli.result import Result
from mlqmc_cli.running import summary as summaries
from mlqmc_cli.running.method import Method, method_for
from mlqmc_cli.running.monitor import Monitor, disk_warning
from mlqmc_cli.running.pricing import working_lambda
from mlqmc_cli.running.rehearsal import sealed_afterwards
from mlqmc_cli.running.resources import as_asked, crew_on_paper
from mlqmc_cli.running.run import earlier_stock
from mlqmc_cli.running.sampling import Sampling
from mlqmc_cli.running.schedule import Speeds, schedule
from mlqmc_cli.running.session import Context, Session, open_session
from mlqmc_cli.store.record import Json
from mlqmc_cli.study.loading import LoadedStudy

_TIMING_SAMPLES, _TIMING_SECONDS = 16, 0.4
_SLIGHT_SHARE, _SLIGHT_SECONDS = 0.05, 10.0


def plan_study(loaded: LoadedStudy, context: Context, ranks: int | None = None) -> Result:
    """For `ranks` MPI ranks, or else for the workers at hand."""
    if loaded.study.estimates or loaded.study.model is None:
        method = method_for(loaded, None)
        ranks = ranks or (context.world.size if context.world else None)
        return _plan_without_model(method, crew_on_paper(method, ranks))
    with open_session(loaded, context) as session:
        monitor = Monitor(session, session.method, f"{loaded.name}, warm-up")
        with sealed_afterwards(session, monitor.sampling):
            crew = crew_on_paper(session.method, ranks) if ranks else session.dispatcher.crew
            return _plan_from_warm_up(session, monitor, crew)


def _warm_up_counts(method: Method, stock: Points) -> Points:
    planner = method.planner
    if (known := planner.forecast_without_samples()) is None:
        return planner.start(stock)
    few = planner.counts.up(max(_TIMING_SAMPLES / method.setting.replications, 1))
    return {
        level: min(count, max(few, stock.get(level, 0))) for level, count in known.points.items()
    }


def _first_rounds(method: Method, sampling: Sampling, evidence: Evidence) -> Evidence:
    """A small warm-up gives poor rates, so the run's next rounds are taken while slight."""
    planner, study = method.planner, method.loaded.study
    while study.method.allocation == "auto" and not study.budget.seconds:
        assessment = planner.assess(evidence)
        if (points := planner.decide(evidence, assessment).points) is None:
            break
        cost = evidence.spent + planner.price(points, evidence)
        whole = evidence.spent + planner.price(
            planner.forecast(evidence, assessment).points, evidence
        )
        if (
            cost > _SLIGHT_SHARE * whole
            or cost * sampling.seconds_per_cost(evidence) > _SLIGHT_SECONDS
        ):
            break
        evidence = sampling.take(points)
    return evidence


def _time_cheap_levels(method: Method, sampling: Sampling, evidence: Evidence) -> bool:
    """A few quick samples time the call, not the samples. Takes more, which the run will need."""
    study, planner, counts = method.loaded.study, method.planner, method.setting.counts
    if study.budget.seconds or not (study.output.samples and counts.extensible):
        return False
    expected = planner.forecast(evidence, planner.assess(evidence)).points
    points, rounds = evidence.points, list(sampling.rounds)
    for _ in range(2):
        seconds = {w.level: sampling.measured_seconds(*w.key) for w in sampling.windows(points)}
        enough = {
            level: _TIMING_SECONDS / (method.setting.replications * (each or math.inf))
            for level, each in seconds.items()
        }
        points = {
            level: max(count, counts.down(min(enough[level], expected.get(level, 0) / 8)))
            for level, count in points.items()
        }
        sampling.take(points)
    sampling.rounds = rounds
    return True


def _plan_from_warm_up(session: Session, monitor: Monitor, crew: Crew) -> Result:
    method, sampling, store = session.method, monitor.sampling, session.store
    planner, stock = method.planner, earlier_stock(store.record, sampling)
    evidence = _first_rounds(method, sampling, sampling.take(_warm_up_counts(method, stock)))
    warm_up = evidence.points
    if _time_cheap_levels(method, sampling, evidence):
        evidence = sampling.take(warm_up)
    assessment = planner.assess(evidence)
    forecast = planner.forecast(evidence, assessment)
    costs = {level: planner.sample_cost(level, evidence) for level in forecast.points}
    seconds: dict[int, Floats] = {}
    pricing = sampling.pricing if len(crew.teams) > 1 else None
    for level, cost in costs.items():
        paired = level > min(costs)
        if level not in evidence.points:
            allowed = [team.allows(level) for team in crew.teams]
            grown = seconds[level - 1] * cost / costs[level - 1]
            seconds[level] = np.where(allowed & np.isfinite(grown), grown, np.inf)
            if not np.isfinite(seconds[level]).any():
                seconds[level] = np.where(allowed, grown.min(), np.inf)
        elif pricing:
            seconds[level] = pricing.seconds(level, paired, declared=True)
        else:
            seconds[level] = np.array([sampling.measured_seconds(level, paired) or 1e-9])
    weights, lambda_ = (pricing.weights, pricing.lambda_) if pricing else (np.ones(1), 0.5)
    timing = Speeds(crew, np.array(list(seconds.values())), weights, lambda_)
    summary = _summary(method, session.seed, forecast, costs, timing)
    summary["warnings"] += store.record.diagnostics.get("pools", {}).values()
    answer = summaries.answer(evidence, assessment)
    summary |= {"outputs": answer["outputs"], "rates": answer["rates"], "seconds": monitor.seconds}
    for position, entry in enumerate(summary["levels"][: len(evidence.levels)]):
        entry |= summaries.level_statistics(position, evidence, assessment)
    summary["warnings"] += summaries.remarks(method, evidence, assessment)[0]
    summary["warnings"] += session.watch.warnings
    summary["warnings"] += disk_warning(session, sampling.windows(forecast.points))
    summary = jsonable(summary)
    if not store.record.progress.get("aim"):  # a run's own summary is never replaced by a plan
        timed = {w.level: sampling.measured_seconds(*w.key) for w in sampling.present_windows()}
        by_level = summaries.level_diagnostics(
            evidence, summaries.shown_column(evidence, assessment), timed
        )
        store.note(
            study=session.study_as_run(),
            summary=summary,
            progress={"windows": sampling.present_windows(), "only_checked": False},
            diagnostics={"run": by_level},
        )
    return Result(summary, store.shown)


def _plan_without_model(method: Method, crew: Crew) -> Result:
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
    speeds = None
    if estimates:
        speeds, cost = _estimated_speeds(method, crew, levels)
        forecast = forecast or _from_estimates(method, cost)
    else:
        cost = 2 ** ((setting.rates.gamma or 0) * np.array(levels, float))
    assert forecast is not None
    summary = _summary(method, study.seed, forecast, dict(zip(levels, cost, strict=True)), speeds)
    summary["cost_unit"] = "seconds" if estimates and study.resources.pools else "model units"
    summary["workers"] = crew.size
    for entry, variance in zip(
        summary["levels"], estimates.variance if estimates else (), strict=False
    ):
        entry["variance"] = variance
    if estimates:
        summary["reason"] = "Planned from [estimates]; the time holds if their cost is in seconds."
    return Result(jsonable(summary), None)


def _estimated_speeds(method: Method, crew: Crew, levels: range) -> tuple[Speeds, Floats]:
    """With the cost of a sample, in seconds of an average worker."""
    estimates, lambda_ = method.loaded.study.estimates, working_lambda(method.setting, None)
    assert estimates is not None
    if estimates.cost:
        cost = np.array(estimates.cost)
        return Speeds(crew, cost[:, None], np.ones(1), lambda_), cost
    crew = as_asked(method.loaded)
    seconds = np.array([team.cost for team in crew.teams]).T
    seconds[[[not team.allows(level) for team in crew.teams] for level in levels]] = np.inf
    times = seconds / [len(team.workers) for team in crew.teams]
    weights = pools.pool_weights(np.array(estimates.variance), times, lambda_)
    return Speeds(crew, seconds, weights, lambda_), pools.prices(weights, times) * crew.size


def _from_estimates(method: Method, cost: Floats) -> Forecast:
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
    formula = FormulaPlanner(setting)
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
    speeds: Speeds | None,
) -> Json:
    replications = method.setting.replications
    reason = "Predicted from the warm-up, which a run reuses. A run refines it as it goes."
    summary = summaries.blank_summary(method, seed, "planned", reason)
    levels = [
        summaries.level_entry(level, count, replications, costs[level])
        | {"optimal": forecast.optimal[level]}
        for level, count in forecast.points.items()
    ]
    summary = summaries.with_levels(summary, levels) | {
        "total_cost": sum(level["samples"] * level["cost"] for level in levels),
        "warnings": summary["warnings"] + ([forecast.note] if forecast.note else []),
        "split": summaries.split_in_words(method.setting.goal, forecast.theta),
        **dict.fromkeys(("wall_time", "predicted_seconds", "efficiency")),
    }
    if speeds:
        if method.loaded.study.method.allocation in ("fixed", "apriori"):
            speeds = replace(speeds, lambda_=math.inf)
        entries, warnings = schedule(forecast, replications, speeds)
        summary |= {**entries, "warnings": summary["warnings"] + warnings}
    return summary
