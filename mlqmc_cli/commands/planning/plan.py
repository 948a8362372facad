"""`mlqmc plan`: the counts, cost and time that a run is expected to take."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.commands.planning.plan_from_estimates import plan_from_covariance, plan_without_model
from mlqmc_cli.commands.planning.plan_summary import plan_summary
from mlqmc_cli.commands.planning.ranges import add_ranges
from mlqmc_cli.commands.planning.spending import may_take, may_warm_up
from mlqmc_cli.commands.planning.wall_time import Speeds
from mlqmc_cli.commands.running.monitor import Monitor, disk_warning
from mlqmc_cli.commands.running.run_file_access import sealed_afterwards
from mlqmc_cli.commands.running.session import (
    Context,
    Session,
    open_session,
    without_solver_if_unneeded,
)
from mlqmc_cli.commands.setting_up.resources import planned_topology
from mlqmc_cli.commands.setting_up.setup import setup_for
from mlqmc_cli.commands.summarising import summary as summaries
from mlqmc_cli.core.groups import Counts, Group, Role, by_level, is_ladder, telescoping
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.execute.topology import Topology
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.planner import Forecast, Planner
from mlqmc_cli.result import Result
from mlqmc_cli.sampling.loop import Loop
from mlqmc_cli.sampling.pace import Pace
from mlqmc_cli.study.loading import LoadedStudy

# A level is timed on at least this many samples, and on more for up to this long.
_TIMING_SAMPLES, _TIMING_SECONDS = 16, 0.4
# A plan takes rounds up to this share of the forecast cost, and this much model time.
_CHEAP_SHARE, _CHEAP_SECONDS = 0.05, 10.0


def plan_study(loaded: LoadedStudy, context: Context, ranks: int | None = None) -> Result:
    """The plan for `ranks` MPI ranks, or else for the workers at hand."""
    if loaded.study.estimates or loaded.study.model is None:
        setup = setup_for(loaded, None)
        ranks = ranks or (context.world.size if context.world else None)
        if loaded.study.estimates and loaded.study.estimates.covariance:
            return plan_from_covariance(setup)
        return plan_without_model(setup, planned_topology(setup, ranks))
    with open_session(loaded, without_solver_if_unneeded(loaded, context)) as session:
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


def _take_cheap_rounds(loop: Loop, assessment: Assessment) -> Assessment:
    """Takes the run's next rounds while they are cheap, since a warm-up gives poor rates."""
    planner = loop.method.planner
    while (decision := planner.decide(assessment)).counts:
        statistics = assessment.statistics
        cost = statistics.spent + planner.price_of(decision.counts, statistics)
        whole = statistics.spent + planner.price_of(planner.forecast(assessment).counts, statistics)
        seconds = cost * loop.costs.seconds_per_cost(statistics)
        if cost > _CHEAP_SHARE * whole or seconds > _CHEAP_SECONDS:
            break
        if not may_take(loop, decision.counts):
            break
        assessment = loop.take(decision.counts)
    return assessment


def _time_cheap_levels(loop: Loop, assessment: Assessment) -> Assessment:
    """Times quick levels on more samples, since the time of a few is mostly the call's overhead."""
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
        if not may_take(loop, counts):
            break
        loop.take(dict(counts))
    loop.sampler.rounds = rounds
    return loop.take(assessment.statistics.counts)


def _seconds_by_pool(loop: Loop, topology: Topology, costs: Mapping[Group, float]) -> Floats:
    """A sample's seconds, as (group, pool). On unsampled levels they grow as the cost does."""
    rows: list[Floats] = []
    asked = loop.sampler.asked
    timed = {*asked, *(Group(group) for group in asked if group.role is Role.TRAINING)}
    for below, group in itertools.pairwise([next(iter(costs)), *costs]):
        if rows and not (group in timed and loop.costs.measured(group)):
            allowed = [pool.allows(group.level) for pool in topology.pools]
            grown = rows[-1] * costs[group] / costs[below]
            row = np.where(allowed & np.isfinite(grown), grown, np.inf)
            rows.append(row if np.isfinite(row).any() else np.where(allowed, grown.min(), np.inf))
        elif len(topology.pools) > 1:
            rows.append(loop.costs.seconds_by_pool(group, declared=True))
        else:
            rows.append(np.array([loop.costs.measured(group) or 1e-9]))
    return np.array(rows)


def _speeds(loop: Loop, topology: Topology, costs: Mapping[Group, float]) -> Speeds:
    shared = (
        (loop.costs.weights, loop.costs.lambda_) if len(topology.pools) > 1 else (np.ones(1), 0.5)
    )
    return Speeds(topology, _seconds_by_pool(loop, topology, costs), *shared)


def _plan_from_timings(session: Session, loop: Loop, topology: Topology, warm_up: Counts) -> Result:
    """For a budget whose tenth does not cover the warm-up."""
    setup, dispatcher = session.setup, loop.dispatcher
    known = setup.planner.forecast_without_samples()
    forecast = known or Forecast.of_groups(warm_up)
    costs = {
        group: setup.setting.cost(group)
        if setup.setting.cost
        else Pace(dispatcher, loop.costs).work_of(group)
        for group in forecast.counts
    }
    speeds = _speeds(loop, topology, costs) if dispatcher.throughputs.timed else None
    summary = plan_summary(setup, session.seed, forecast, costs, speeds)
    add_ranges(summary, loop, forecast, None)
    summary["reason"] = (
        "A plan spends at most a tenth of the budget, which does not cover the warm-up."
    )
    if not known:
        summary["reason"] += " So the prediction is only that of the run's first round."
    summary["seconds"] = session.seconds
    summary = jsonable(summary)
    if not session.store.record.progress.get("aim"):
        session.store.note(
            study=session.study_as_run(), summary=summary, progress={"only_checked": False}
        )
    return Result(summary, session.store.shown)


def _plan_from_warm_up(session: Session, loop: Loop, topology: Topology) -> Result:
    setup, store, study = session.setup, session.store, session.setup.loaded.study
    warm_up = _warm_up_counts(setup.planner, session.stored_counts(loop))
    if not may_warm_up(loop, warm_up):
        return _plan_from_timings(session, loop, topology, warm_up)
    assessment = loop.take(warm_up)
    if not study.budget.seconds:
        if study.method.allocation == "auto" and not assessment.statistics.is_emulated:
            assessment = _take_cheap_rounds(loop, assessment)
        can_take_more = study.output.samples and loop.setting.allowed.extensible
        if can_take_more and is_ladder(loop.sampler.asked):
            assessment = _time_cheap_levels(loop, assessment)
    forecast = setup.planner.forecast(assessment)
    counts = forecast.counts
    costs = {group: setup.planner.cost_of(group, assessment.statistics) for group in counts}
    summary = plan_summary(setup, session.seed, forecast, costs, _speeds(loop, topology, costs))
    add_ranges(summary, loop, forecast, assessment)
    if not (forecast.is_firm or summary["cost_range"] or forecast.note):
        summary["warnings"].append(
            "The output has rare jumps or spikes, so the run may cost many times the prediction."
        )
    answer = summaries.answer(assessment)
    summary.update({"outputs": answer["outputs"], "rates": answer["rates"]})
    summary["seconds"] = session.seconds
    sampled = [level.group for level in assessment.statistics.levels]
    if assessment.ladder or list(counts)[: len(sampled)] == sampled:
        summaries.add_level_statistics(summary["levels"], assessment)
    summary["warnings"] += store.record.diagnostics.get("pools", {}).values()
    summary["warnings"] += summaries.conclude_plan(summary, assessment)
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
