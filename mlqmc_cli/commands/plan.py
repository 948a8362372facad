"""`mlqmc plan`: the counts, cost and time that a run is expected to take."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.commands import summary as summaries
from mlqmc_cli.commands.monitor import Monitor, disk_warning
from mlqmc_cli.commands.resources import as_asked, planned_topology
from mlqmc_cli.commands.run_file_access import sealed_afterwards
from mlqmc_cli.commands.session import Context, Session, open_session
from mlqmc_cli.commands.setup import Setup, setup_for
from mlqmc_cli.commands.wall_time import Speeds, schedule
from mlqmc_cli.core.groups import Counts, Group, by_level, is_ladder, telescoping
from mlqmc_cli.core.indices import plain_level
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.execute.scheduling import pool_balance
from mlqmc_cli.execute.topology import Topology
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.planner import Forecast, Planner
from mlqmc_cli.methods.published.formula import FormulaPlanner
from mlqmc_cli.methods.setting import ASSUMED_LAMBDA
from mlqmc_cli.result import Result
from mlqmc_cli.sampling.loop import Loop
from mlqmc_cli.store.record import Json
from mlqmc_cli.study.loading import LoadedStudy

_TIMING_SAMPLES, _TIMING_SECONDS = 16, 0.4
_SLIGHT_SHARE, _SLIGHT_SECONDS = 0.05, 10.0


def plan_study(loaded: LoadedStudy, context: Context, ranks: int | None = None) -> Result:
    """For `ranks` MPI ranks, or else for the workers at hand."""
    if loaded.study.estimates or loaded.study.model is None:
        setup = setup_for(loaded, None)
        ranks = ranks or (context.world.size if context.world else None)
        if loaded.study.estimates and loaded.study.estimates.covariance:
            return _plan_from_covariance(setup)
        return _plan_without_model(setup, planned_topology(setup, ranks))
    with open_session(loaded, context) as session:
        loop = session.loop(Monitor(session, f"{loaded.name}, warm-up"))
        with sealed_afterwards(session, loop):
            topology = planned_topology(session.setup, ranks) if ranks else loop.dispatcher.topology
            return _plan_from_warm_up(session, loop, topology)


def _warm_up_counts(planner: Planner, counts: Counts) -> Counts:
    if (known := planner.forecast_without_samples()) is None:
        return planner.resume(counts)
    stored = by_level(counts)
    few = planner.allowed.up(max(_TIMING_SAMPLES / planner.setting.replications, 1))
    return telescoping({lv: min(n, max(few, stored.get(lv, 0))) for lv, n in known.points.items()})


def _first_rounds(loop: Loop, assessment: Assessment) -> Assessment:
    """A small warm-up gives poor rates, so the run's next rounds are taken while slight."""
    planner = loop.method.planner
    while (decision := planner.decide(assessment)).counts:
        statistics = assessment.statistics
        cost = statistics.spent + planner.price_of(decision.counts, statistics)
        whole = statistics.spent + planner.price_of(planner.forecast(assessment).counts, statistics)
        seconds = cost * loop.costs.seconds_per_cost(statistics)
        if cost > _SLIGHT_SHARE * whole or seconds > _SLIGHT_SECONDS:
            break
        assessment = loop.take(decision.counts)
    return assessment


def _time_cheap_levels(loop: Loop, assessment: Assessment) -> Assessment:
    """A few quick samples time the call, not the samples. Takes more, which the run will need."""
    expected, setting = loop.method.planner.forecast(assessment).points, loop.setting
    counts, rounds = assessment.statistics.counts, list(loop.sampler.rounds)
    for _ in range(2):
        for group, count in counts.items():
            enough = _TIMING_SECONDS / (
                setting.replications * (loop.costs.measured(group) or math.inf)
            )
            counts[group] = max(
                count, setting.allowed.down(min(enough, expected.get(group.level, 0) / 8))
            )
        loop.take(dict(counts))
    loop.sampler.rounds = rounds
    return loop.take(assessment.statistics.counts)


def _seconds_by_pool(loop: Loop, topology: Topology, costs: Mapping[Group, float]) -> Floats:
    """(group, pool). Beyond the sampled levels, the time grows as the cost does."""
    rows: list[Floats] = []
    for below, group in itertools.pairwise([next(iter(costs)), *costs]):
        if group not in loop.sampler.asked:
            allowed = [pool.allows(group.level) for pool in topology.pools]
            grown = rows[-1] * costs[group] / costs[below]
            row = np.where(allowed & np.isfinite(grown), grown, np.inf)
            rows.append(row if np.isfinite(row).any() else np.where(allowed, grown.min(), np.inf))
        elif len(topology.pools) > 1:
            rows.append(loop.costs.seconds_by_pool(group, declared=True))
        else:
            rows.append(np.array([loop.costs.measured(group) or 1e-9]))
    return np.array(rows)


def _plan_from_warm_up(session: Session, loop: Loop, topology: Topology) -> Result:
    setup, store, study = session.setup, session.store, session.setup.loaded.study
    assessment = loop.take(_warm_up_counts(setup.planner, session.stored_counts(loop)))
    if not study.budget.seconds:
        if study.method.allocation == "auto":
            assessment = _first_rounds(loop, assessment)
        if (
            study.output.samples
            and loop.setting.allowed.extensible
            and is_ladder(loop.sampler.asked)
        ):
            assessment = _time_cheap_levels(loop, assessment)
    forecast = setup.planner.forecast(assessment)
    counts = forecast.counts
    costs = {group: setup.planner.cost_of(group, assessment.statistics) for group in counts}
    shared = (
        (loop.costs.weights, loop.costs.lambda_) if len(topology.pools) > 1 else (np.ones(1), 0.5)
    )
    speeds = Speeds(topology, _seconds_by_pool(loop, topology, costs), *shared)
    summary = plan_summary(setup, session.seed, forecast, costs, speeds)
    details = summaries.details(assessment, session.evaluator)
    if fidelities := details.get("fidelities"):
        fidelities["evaluations"] = summary["evaluations"][setup.setting.coarsest :]
    summary |= {key: details[key] for key in ("fidelities",) if key in details}
    answer = summaries.answer(assessment)
    summary |= {"outputs": answer["outputs"], "rates": answer["rates"], "seconds": session.seconds}
    if (
        list(counts)[: len(assessment.statistics.levels)]
        == [lv.group for lv in assessment.statistics.levels]
        or assessment.ladder
    ):
        summaries.add_level_statistics(summary["levels"], assessment)
    summary["warnings"] += store.record.diagnostics.get("pools", {}).values()
    if not any(group.serves for group in counts):  # or the warm-up says little of their outputs
        summary["warnings"] += summaries.remarks(assessment, {})[0]
    summary["warnings"] += session.watch.warnings
    summary["warnings"] += disk_warning(session, loop.sampler.spans(counts))
    summary = jsonable(summary)
    if not store.record.progress.get("aim"):  # a run's own summary is never replaced by a plan
        store.note(
            study=session.study_as_run(),
            summary=summary,
            progress=summaries.used_samples(loop, assessment) | {"only_checked": False},
            diagnostics={"run": summaries.level_diagnostics(assessment, loop.costs)},
        )
    return Result(summary, store.shown)


def _plan_from_covariance(setup: Setup) -> Result:
    from mlqmc_cli.methods.fidelities.known import forecast_from_covariance

    study = setup.loaded.study
    assert study.estimates is not None
    listed = study.estimates.cost or [
        each.cost or 0.0 for each in (study.model.fidelities if study.model else ())
    ]
    covariance, cost = np.array(study.estimates.covariance), np.array(listed)
    forecast, details = forecast_from_covariance(setup.setting, covariance, cost, study.budget.cost)
    costs = {group: float(cost[list(group)].sum()) for group in forecast.counts}
    summary = plan_summary(setup, study.seed, forecast, costs, None)
    summary |= {"fidelities": details, "reason": "Planned from [estimates], for iid points."}
    return Result(jsonable(summary), None)


def _plan_without_model(setup: Setup, topology: Topology) -> Result:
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
    """With the cost of a sample, in seconds of an average worker."""
    estimates, lambda_ = setup.loaded.study.estimates, setup.setting.working_lambda(None)
    assert estimates is not None
    if estimates.cost:
        cost = np.array(estimates.cost)
        return Speeds(topology, cost[:, None], np.ones(1), lambda_), cost
    topology = as_asked(setup.loaded)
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


def plan_summary(
    setup: Setup,
    seed: int | None,
    forecast: Forecast,
    costs: Mapping[Group, float],
    speeds: Speeds | None,
) -> Json:
    replications = setup.setting.replications
    reason = "Predicted from the warm-up, which a run reuses. A run refines it as it goes."
    summary = summaries.blank_summary(setup, seed, "planned", reason)
    levels = [
        summaries.level_entry(group, count, setup.setting, costs[group])
        | {"optimal": forecast.unrounded[group]}
        for group, count in forecast.counts.items()
    ]
    runs: Counter[int] = Counter()
    for group, count in forecast.counts.items():
        for level in group:
            runs[plain_level(level)] += replications * count
    summary = summaries.with_levels(summary, levels) | {
        "total_cost": sum(level["samples"] * level["cost"] for level in levels),
        "evaluations": [runs[level] for level in range(max(runs) + 1)],
        "warnings": summary["warnings"] + ([forecast.note] if forecast.note else []),
        "split": summaries.split_in_words(setup.setting.goal, forecast.theta),
        **dict.fromkeys(("wall_time", "predicted_seconds", "efficiency")),
    }
    if speeds:
        if not setup.planner.adapts:
            speeds = replace(speeds, lambda_=math.inf)
        entries, warnings = schedule(forecast, replications, speeds)
        summary |= {**entries, "warnings": summary["warnings"] + warnings}
    return summary
