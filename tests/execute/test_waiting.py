"""Look-ahead, the time left and what a plan spends. Workers and clock are simulated."""

import random
from pathlib import Path

import numpy as np
import pytest
from fixtures.runs import evaluations, fixed, summary_of, toy_study

import mlqmc_cli
from benchmarks import waiting
from benchmarks.simulation import simulate
from mlqmc_cli.report.status import status_of
from validation.problems import BY_NAME

pytestmark = pytest.mark.usefixtures("folder")
IID = {"sampler": {"kind": "iid"}}


def exactly(problem):
    return lambda worker, span: span.size * problem.simulation.cost(span.group)


def round_ends(run):
    """The moment at which each round had its samples, and its counts."""
    return {p.activity: (t, p.levels) for t, p in run.shown if "round" in p.activity}


@pytest.mark.parametrize("workers", [12, 64])
def test_going_ahead_delays_no_round_and_begins_no_level(workers):
    problem = BY_NAME["corner"]
    study = problem.row(tight=True).study | {"seed": 1}
    run = simulate(study | {"output": {"path": "ahead.h5"}}, workers, exactly(problem))
    held = {"budget": {"cost": 1e12}, "output": {"path": "plain.h5"}}
    plain = simulate(study | held, workers, exactly(problem))
    ends, plain_ends = round_ends(run), round_ends(plain)
    assert ends.keys() == plain_ends.keys()
    for name, (moment, counts) in ends.items():
        assert counts == plain_ends[name][1] and moment <= plain_ends[name][0] + 1e-6
    assert run.seconds < 0.9 * plain.seconds
    assert {job.span.level for job in run.history} == {job.span.level for job in plain.history}
    longest = max(level["cost"] for level in run.summary["levels"])
    assert run.seconds < 1.5 * waiting.bound(run.summary, workers, 1.0, longest)


def test_the_time_left_of_fixed_counts_holds_and_is_narrow_though_samples_scatter():
    shown, widths = [], []
    for seed in range(4):
        rng = random.Random(seed)

        def seconds(worker, span, rng=rng):  # grows faster than the toy's declared cost
            return sum(3.0**span.level * rng.lognormvariate(0, 0.5) for _ in range(span.size))

        run = simulate(toy_study(f"s{seed}", **IID, **fixed(200, 60, 20)), 6, seconds)
        shown += waiting.ranges_shown(run)
        early = [p.seconds_left for t, p in run.shown if t < run.seconds / 2 and p.seconds_left]
        widths.append(np.median([high / low for low, high in early]))
    share, is_given, holds = np.transpose(shown)
    assert share @ is_given > 0.8 * share.sum() and share @ holds > 0.9 * (share @ is_given)
    assert max(widths) < 6


def test_an_adaptive_run_gives_a_time_left_that_holds_but_none_in_its_warm_up():
    run, _ = waiting.simulated(BY_NAME["forty inputs"], 12, 1, ".")
    share, is_given, holds = np.transpose(waiting.ranges_shown(run))
    assert share @ is_given > 0.5 and share @ holds > 0.9 * (share @ is_given)
    assert not any(p.seconds_left for _, p in run.shown if "round" not in p.activity)


@pytest.mark.parametrize("budget", [500, 2000, 4000])
def test_a_plan_spends_at_most_a_tenth_of_the_budget_and_the_run_reuses_it(monkeypatch, budget):
    monkeypatch.setenv("TOY_LOG", "log")
    study = toy_study(budget={"cost": budget})
    for _ in range(2):
        plan = mlqmc_cli.plan(study).summary()
    spent = sum(2 ** int(line.split()[0]) for line in set(evaluations()))
    assert 0 < spent <= budget / 10
    assert ("tenth" in plan["reason"]) == (budget < 2560)  # the warm-up costs 256
    low, high = plan["cost_range"]
    assert 0 < plan["seconds_range"][0] < plan["seconds_range"][1]
    run = summary_of(study)
    assert low <= run["total_cost"] <= high == budget
    assert run["stored_samples"] == sum(level["samples"] for level in run["levels"])


def test_a_plan_times_a_slow_model_on_a_few_samples_where_the_budget_is_in_seconds(monkeypatch):
    monkeypatch.setenv("TOY_LOG", "log")
    monkeypatch.setenv("TOY_PAUSE", "0.05")
    study = toy_study(budget={"seconds": 20}, resources={"strategy": "serial"})
    plan = mlqmc_cli.plan(study).summary()
    assert 0 < 0.05 * len(evaluations()) <= 2 and plan["seconds_range"] == [10, 20]


def test_a_plans_range_holds_the_cost_of_the_run_and_is_in_its_text():
    planned = mlqmc_cli.plan(study := toy_study(tolerance={"rmse": 1e-3}))
    low, high = planned.summary()["cost_range"]
    assert low <= summary_of(study)["total_cost"] <= high and "Nine times in ten" in str(planned)
    assert not Path("runs/study.h5.status").exists()


def test_a_plan_for_the_emulator_takes_a_tenth_of_the_runs_and_its_range_holds():
    study = {
        "model": {"entry": "validation.solvers:Bracket", "max_level": 2},
        "budget": {"runs": 60},
    }
    study["output"] = {"path": "run.h5"}
    low, high = mlqmc_cli.plan(study).summary()["cost_range"]
    assert 0 < sum(level["done"] for level in status_of(Path("run.h5"))["levels"]) <= 6
    run = summary_of(study)
    assert (
        low <= run["total_cost"] <= high and run["stored_samples"] == sum(run["evaluations"]) == 60
    )
    assert [level["done"] for level in status_of(Path("run.h5"))["levels"]] == run["evaluations"]
