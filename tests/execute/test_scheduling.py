"""The real scheduler on simulated workers and a simulated clock, so that nothing is timed."""

import itertools
import json
import math
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import assert_same_result, fixed, summary_of, toy_study, undisturbed
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, estimate_from_file

from benchmarks.scaling import measured_wires
from benchmarks.simulation import simulate
from mlqmc_cli import MlqmcError
from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.planning.plan import plan_study
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.execute.mpi.world import poll_interval
from mlqmc_cli.execute.scheduling.backlog import Backlog
from mlqmc_cli.study.loading import load_study

pytestmark = pytest.mark.usefixtures("folder")
FIRST = Group.of(0)
IID = {"sampler": {"kind": "iid"}}


def growing(first, growth):
    return lambda worker, span: span.size * first * growth**span.level


def work(run):
    return sum(job.outcome.seconds * len(job.workers) for job in run.history)


def test_one_stalled_batch_does_not_leave_the_rest_in_single_samples():
    def seconds(worker, span):
        return span.size * 1e-5 + (30 if span.start <= 100 < span.stop else 0)

    run = simulate(toy_study(**IID, **fixed(20_000)), 1, seconds)
    assert len(run.history) < 20


def test_long_samples_go_first_and_cheap_ones_fill_the_gaps_in_batches():
    run = simulate(toy_study(**IID, **fixed(40_000, 400, 11)), 8, growing(1e-3, 100))
    finest = sorted(job.starts for job in run.history if job.span.level == 2)
    assert finest[7] < 1
    assert work(run) / (8 * run.seconds) > 0.93
    sizes = [max(j.span.size for j in run.history if j.span.level == lv) for lv in range(3)]
    assert sizes[0] >= 100 and sizes[2] == 1


@pytest.mark.slow
def test_waiting_workers_go_ahead_which_saves_time_and_changes_nothing():
    tolerance, seconds = {"rmse": 1e-3}, growing(0.05, 4)
    run = simulate(toy_study(tolerance=tolerance), 100, seconds)
    assert_same_result(run.summary, undisturbed(tolerance=tolerance))
    estimate = run.summary["outputs"]["q"]["estimate"]
    assert estimate == pytest.approx(estimate_from_file("runs/study.h5"), rel=1e-13)
    numbers = Counter((j.span.group, n) for j in run.history for n in range(*j.span[1:]))
    assert set(numbers.values()) == {1}
    capped = simulate(toy_study("capped", budget={"cost": 1e12}, tolerance=tolerance), 100, seconds)
    assert capped.summary["stored_samples"] == sum(lv["samples"] for lv in run.summary["levels"])
    assert run.seconds < capped.seconds


def test_a_failure_in_a_sample_that_nobody_asked_for_does_not_count(monkeypatch):
    monkeypatch.setenv("TOY_FAULT", "exception")
    tables = {**IID, "tolerance": {"rmse": 10.0}, "levels": {"finest": 1, "warmup": 8}}
    run = simulate(toy_study(**tables), 64, lambda _, span: 10 if span.start < 8 else 0.01)
    assert any(job.outcome.failures for job in run.history)
    assert_same_result(run.summary, summary_of(toy_study("alone", **tables)))


def test_going_ahead_skips_the_same_samples(monkeypatch):
    monkeypatch.setenv("TOY_FAULT", "nan")
    tables = {
        **IID,
        "tolerance": {"rmse": 0.02},
        "failures": {"policy": "skip", "max_fraction": 0.05},
    }
    run = simulate(toy_study(**tables), 64, growing(0.05, 100))
    alone = summary_of(toy_study("alone", **tables))
    assert_same_result(run.summary, alone)
    assert run.summary["warnings"] == alone["warnings"] != []


def test_groups_form_anew_as_the_work_moves_and_never_overlap():
    study = toy_study(**IID, **fixed(400, 40, 5), resources={"cores_per_sample": [1, 2, 4]})
    Path("toy.py").write_text(
        Path("toy.py").read_text().replace("level, x):", "level, x, comm=0):")
    )
    run = simulate(study, 10, growing(0.1, 8))
    assert all(len(job.workers) == 2**job.span.level for job in run.history)
    for worker in range(10):
        jobs = sorted(job for job in run.history if worker in job.workers)
        assert all(a.ends <= b.starts + 1e-6 for a, b in itertools.pairwise(jobs))
    assert {job.span.level for job in run.history if 0 in job.workers} == {0, 1, 2}
    assert work(run) / (10 * run.seconds) > 0.95


def test_full_gives_each_level_workers_in_proportion_to_its_work():
    study = toy_study(**IID, **fixed(600, 100, 25), resources={"strategy": "full"})
    costs = [1, 3, 6]  # as the toy declares them
    run = simulate(study, 7, lambda worker, span: span.size * costs[span.level])
    workers = [{j.workers.start for j in run.history if j.span.level == lv} for lv in range(3)]
    assert list(map(len, workers)) == [4, 2, 1] and len(set().union(*workers)) == 7
    assert run.seconds == pytest.approx(150, rel=0.02)


@pytest.mark.parametrize(("strategy", "ranks"), [("dynamic", 5), ("dynamic", 100), ("full", 20)])
def test_a_plan_predicts_the_time_and_efficiency_on_a_number_of_ranks(strategy, ranks):
    cost = [1.0, 3.0, 6.0]
    tables = {**IID, **fixed(600, 60, 10), "resources": {"strategy": strategy}}
    estimated = toy_study("plan", estimates={"variance": [1, 1, 1], "cost": cost}, **tables)
    plan = plan_study(load_study(estimated), Context(), ranks).summary()
    run = simulate(toy_study(**tables), ranks, lambda _, span: span.size * cost[span.level])
    assert plan["predicted_seconds"] == pytest.approx(run.seconds, rel=0.05)
    assert plan["efficiency"] == pytest.approx(work(run) / plan["workers"] / run.seconds, rel=0.05)


def pools(cpu=None, gpu=None):
    return {
        "pools": [
            {"name": "cpu", "workers": 6, **(cpu or {})},
            {"name": "gpu", "workers": 2, **(gpu or {})},
        ]
    }


CPU, GPU = [0.1, 0.8, 6.4], [0.2, 0.4, 0.8]


def on_pools(cpu=CPU, gpu=GPU):
    return lambda worker, span: span.size * (cpu if worker < 6 else gpu)[span.level]


@pytest.mark.parametrize("declared", [True, False])
def test_a_run_on_two_pools_follows_the_plan(declared):
    tables = {**IID, **fixed(6000, 600, 200)}
    known = pools({"cost": CPU}, {"cost": GPU})
    estimated = toy_study("plan", estimates={"variance": [1] * 3}, resources=known, **tables)
    plan = plan_study(load_study(estimated), Context()).summary()
    run = simulate(toy_study(resources=known if declared else pools(), **tables), 8, on_pools())
    # By hand: the GPUs take level 2 and n of level 1, where (1080 - 0.8 n) / 6 = (160 + 0.4 n) / 2.
    assert plan["wall_time"] == pytest.approx(140)
    assert [pool["samples"] for pool in plan["pools"]] == [[6000, 300, 0], [0, 300, 200]]
    assert run.seconds == pytest.approx(plan["predicted_seconds"], rel=0.05)
    cpu, gpu = (np.array(pool["samples"]) for pool in run.summary["pools"])
    assert list(cpu + gpu) == [6000, 600, 200]
    assert gpu[0] < 100 and abs(gpu[1] - 300) < 40 and cpu[2] <= 6


def test_an_idle_pool_takes_over_when_the_other_falls_behind():
    def seconds(worker, span):  # one GPU sample in the middle stalls
        return on_pools()(worker, span) + 100 * (span.level == 2 and span.start <= 50 < span.stop)

    resources = pools({"cost": CPU}, {"cost": GPU})
    run = simulate(toy_study(resources=resources, **IID, **fixed(6000, 600, 200)), 8, seconds)
    assert run.seconds < 175  # 190 if the shares stayed as planned; 170 at best


def test_a_slow_pool_gets_no_sample_that_would_outlast_the_run_nor_a_barred_one():
    slow = [0.1, 0.8, 500.0]
    resources = pools({"cost": slow}, {"cost": GPU, "levels": [1, 2]})
    run = simulate(toy_study(resources=resources, **IID, **fixed(60, 6, 500)), 8, on_pools(slow))
    taken = {(job.workers.start < 6, job.span.level) for job in run.history}
    assert (True, 2) not in taken and (False, 0) not in taken
    assert run.seconds == pytest.approx(200, rel=0.01)


def test_declared_pool_costs_shape_the_counts_and_keep_them_under_any_strategy():
    tables = {**IID, "levels": {"finest": 2}, "tolerance": {"rmse": 1e-2}}
    known = pools({"cost": CPU}, {"cost": GPU})
    run = simulate(toy_study(resources=known, **tables), 8, on_pools())
    serial = summary_of(toy_study("serial", resources={**known, "strategy": "serial"}, **tables))
    assert_same_result(run.summary, serial)
    variance = np.array([level["variance"] for level in serial["levels"]])
    estimates = {"variance": variance.tolist()}
    method = {"allocation": "formula"}
    planned = toy_study("plan", estimates=estimates, resources=known, method=method, **tables)
    plan = plan_study(load_study(planned), Context()).summary()
    for level, ideal in zip(serial["levels"], plan["levels"], strict=True):
        assert level["cost"] == pytest.approx(ideal["cost"], rel=0.1)
    assert run.seconds < 1.5 * plan["wall_time"]
    with h5py.File("runs/study.h5") as file:
        assert set(file["timings"]["pool"]) == {0, 1}


def test_a_waiting_rank_sleeps_between_looks():
    waited, looks = 0.0, 0
    while waited < 60:
        waited, looks = waited + poll_interval(waited), looks + 1
    assert looks < 3000 and all(poll_interval(wait) <= wait / 50 for wait in (0.01, 1, math.inf))


@given(st.lists(st.integers(0, 60), min_size=4, max_size=10, unique=True), st.data())
def test_removing_from_a_backlog_neither_loses_nor_repeats_a_sample(edges, data):
    edges.sort()
    spans = [SampleRange(FIRST, a, b) for a, b in zip(edges[::2], edges[1::2], strict=False)]
    start = data.draw(st.integers(0, 60))
    stop = data.draw(st.integers(start, 61))
    backlog, left = Backlog(spans), []
    removed = [n for w in backlog.remove(SampleRange(FIRST, start, stop)) for n in range(*w[1:])]
    while backlog:
        left += range(*backlog.take(FIRST, backlog.head(FIRST).start + 1)[1:])
    everything = [n for span in spans for n in range(*span[1:])]
    assert removed == [n for n in everything if start <= n < stop]
    assert left == [n for n in everything if not start <= n < stop]


def test_failures_that_arrive_while_the_run_stops_are_recorded_too(monkeypatch):
    monkeypatch.setenv("TOY_FAULT", "nan")
    with pytest.raises(MlqmcError):
        simulate(toy_study(**IID, **fixed(1000)), 1001, lambda _, span: 1 + span.start / 1e4)
    with h5py.File("runs/study.h5") as file:
        failures, summary = (json.loads(file[name][()]) for name in ("failures", "summary"))
    assert 1 < len(failures) == 1000 - summary["stored_samples"]


def test_the_scaling_benchmark_can_time_its_messages(monkeypatch):
    monkeypatch.chdir(ROOT)
    wires = measured_wires()
    assert 0 < wires.send < wires.latency and wires.receive > 0
