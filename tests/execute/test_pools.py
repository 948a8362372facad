"""Adcock et al.'s allocation against the paper and a general solver, and real pools."""

import json
import math
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import assert_same_result, fixed, summary_of, toy_study, undisturbed
from scipy.optimize import minimize
from support import ROOT, mlqmc, mlqmc_json, write_model, write_study

from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.planning.plan import plan_study
from mlqmc_cli.execute.scheduling.pool_balance import makespan
from mlqmc_cli.study.loading import load_study

pytestmark = pytest.mark.usefixtures("folder")

LASSEN = (34848, 3168)
CPU, GPU = [6.3e2, 4.4e3, 1.5e4, 7.4e4, 3.4e5], [6.4e2, 2.2e3, 4.6e3, 1.2e4, 2.8e4]
OUTPUT_VARIANCE = [1.8e-4, 1.4e-4, 1.1e-4, 1.6e-4, 1.3e-4]
CORRECTION_VARIANCE = [None, 1.6e-5, 1.3e-6, 1.1e-6, 3.2e-7]


def study_of(variance, costs, workers, rmse=1e-3, lambda_=None, levels=None):
    pools = [
        {
            "name": f"pool {i}",
            "workers": int(size),
            "cost": list(cost),
            "levels": levels and levels[i],
        }
        for i, (cost, size) in enumerate(zip(costs, workers, strict=True))
    ]
    return {
        "estimates": {"variance": list(variance)},
        "tolerance": {"rmse": rmse},
        "sampler": {"kind": "sobol" if lambda_ else "iid"},
        "rates": {"lambda": lambda_},
        "resources": {"pools": pools},
    }


def plan(*arguments, **options):
    return plan_study(load_study(study_of(*arguments, **options)), Context()).summary()


def optimal(summary):
    return np.array([level["optimal"] for level in summary["levels"]])


def finest_levels(count):
    variance = [OUTPUT_VARIANCE[-count], *CORRECTION_VARIANCE[6 - count :]]
    return variance, (CPU[-count:], GPU[-count:]), LASSEN


def test_table_4():
    summary = mlqmc_json(
        "plan", write_study(**load_study(study_of(*finest_levels(5))).study.as_written())
    )
    assert summary["wall_time"] == pytest.approx(29.289, abs=5e-4)
    assert optimal(summary) == pytest.approx([674.6, 76.1, 11.75, 4.87, 1.72], rel=3e-3)
    assert [pool["samples"] for pool in summary["pools"]] == [[675, 77, 12, 1, 0], [0, 0, 0, 4, 2]]
    assert any("Whole samples stretch the run" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("count", "ratio"), list(enumerate([0.525, 0.359, 0.229, 0.172, 0.140], 1))
)
def test_table_3(count, ratio):
    variance, costs, workers = finest_levels(count)
    both, gpus = plan(variance, costs, workers), plan(variance, costs[1:], workers[1:])
    assert both["wall_time"] / gpus["wall_time"] == pytest.approx(ratio, abs=5e-4)
    assert both["pools"][1]["wall_time_alone"] == pytest.approx(gpus["wall_time"], rel=1e-7)
    assert both["pools"][1]["saving"] == pytest.approx(1 - ratio, abs=5e-4)


def test_theorem_1():
    (cpu, gpu), (cpus, gpus) = (0.5, 0.02), LASSEN
    summary = plan([0.01], ([cpu], [gpu]), LASSEN)
    expected = np.array([gpu * cpus, cpu * gpus]) * 0.01 / (1e-6 * (cpu * gpus + gpu * cpus))
    assert [pool["optimal"][0] for pool in summary["pools"]] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("alpha", [5, 25, 50])
def test_corollaries_3_and_4(alpha):
    gpu = np.array([2.0e-7, 3.6e-6, 6.3e-5, 1.1e-3, 2.0e-2])
    variance = np.array([1.0e-1, 5.6e-3, 3.2e-3, 1.8e-3, 1.0e-3])
    summary = plan(variance, (alpha * gpu, gpu), LASSEN, rmse=0.1)
    counts = np.sqrt(variance / gpu) * np.sum(np.sqrt(variance * gpu)) / 0.1**2
    assert optimal(summary) == pytest.approx(counts, rel=1e-7)
    ratio = summary["wall_time"] / (counts @ gpu / LASSEN[1])
    assert ratio == pytest.approx(1 / (1 + LASSEN[0] / LASSEN[1] / alpha), rel=1e-7)


@pytest.mark.parametrize("seed", range(24))
def test_random_cases_agree_with_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    levels, pools, lambda_ = rng.integers(1, 6), 2 + seed % 3, [None, 0.8][seed % 2]
    variance = 10 ** rng.uniform(-2, 0, levels)
    costs, workers = 10 ** rng.uniform(-1, 1, (pools, levels)), rng.integers(1, 9, pools)
    allowed = rng.random((pools, levels)) < 0.8
    allowed[0] = allowed[:, 0] = True
    permitted = [np.flatnonzero(row).tolist() for row in allowed]
    summary = plan(variance, costs, workers, rmse=0.1, lambda_=lambda_, levels=permitted)

    replications, power = (8, 2 * lambda_) if lambda_ else (1, 1)
    times, unit = replications * costs / workers[:, None], 100 ** (1 / power)

    def slack(z):  # problem (9), for points by pool and level, and the wall time
        points = z[:-1].reshape(costs.shape)
        error = variance @ (points.sum(axis=0) + 1e-12) ** -power / replications
        return [-math.log(error), *(z[-1] - (times * points).sum(axis=1))]

    start = np.append(allowed.ravel(), times.sum())
    solved = minimize(
        lambda z: z[-1],
        start,
        method="SLSQP",
        bounds=[*((0, None if may else 0) for may in allowed.ravel()), (0, None)],
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    assert min(slack(solved.x)) > -1e-6
    assert summary["wall_time"] == pytest.approx(unit * solved.x[-1], rel=1e-5)
    points = unit * solved.x[:-1].reshape(costs.shape).sum(axis=0)
    assert optimal(summary) == pytest.approx(points, rel=2e-3)
    assert not np.array([pool["samples"] for pool in summary["pools"]])[~allowed].any()


@pytest.mark.parametrize("seed", range(10))
def test_the_makespan_is_that_of_dealing_samples_one_by_one(seed):
    rng = np.random.default_rng(seed)
    samples, seconds, free = rng.integers(0, 40, 4), 10 ** rng.uniform(-1, 1, 4), np.zeros(seed + 1)
    for each in sorted(np.repeat(seconds, samples), reverse=True):
        free[np.argmin(free)] += each
    assert makespan(list(samples), seconds, seed + 1, [1] * 4) == pytest.approx(free.max())


@pytest.mark.thinned(2)
@pytest.mark.parametrize("ranks", [None, 3])
def test_each_worker_has_its_pools_parameters_and_environment_before_the_model_loads(ranks):
    write_model("""
        import os, time
        DEVICE = int(os.environ.get("CUDA_VISIBLE_DEVICES", -1))
        def f(level, x, backend):
            time.sleep(0.002 * len(x))
            with open("log", "a") as log:
                log.write(f"{backend} {DEVICE} {level}\\n")
            return x[:, 0] + (1e-3 if backend == "gpu" else 0)
    """)
    gpu = {"parameters": {"backend": "gpu"}, "env": {"CUDA_VISIBLE_DEVICES": [4, 5]}}
    pools = [{"name": "cpu", "workers": 1, "levels": [0]}, {"name": "gpu", "workers": 2, **gpu}]
    model = {"entry": "model.py:f", "dimension": 1, "parameters": {"backend": "cpu"}}
    study = write_study(model=model, resources={"pools": pools}, **fixed(128, 16))
    summary = mlqmc_json("run", study, ranks=ranks)
    seen = {tuple(line.split()) for line in Path("log").read_text().splitlines()}
    assert {each[:2] for each in seen} <= {("cpu", "-1"), ("gpu", "4"), ("gpu", "5")}
    assert {("cpu", "-1", "0"), ("gpu", "4", "1")} <= seen and ("cpu", "-1", "1") not in seen
    assert not ranks or ("gpu", "5") in {each[:2] for each in seen}
    assert np.sum([pool["samples"] for pool in summary["pools"]], axis=0).tolist() == [1024, 128]
    assert sum("disagree on the same input" in warning for warning in summary["warnings"]) == 1


@pytest.mark.slow
def test_the_flow_cells_two_solvers_are_timed_on_each_level_agree_and_share_a_run():
    study = ROOT / "studies/two-pools.toml"
    settings = [
        "tolerance={}",
        "levels.finest=2",
        'method={allocation="fixed", points=[64, 16, 4]}',
        'resources.pools=[{name="a",workers=1}, {name="b",workers=1,parameters.solver="direct"}]',
    ]
    settings = [word for setting in settings for word in ("--set", setting)]
    planned = mlqmc_json("plan", study, *settings)
    assert all(0 < cost < 10 for pool in planned["pools"] for cost in pool["cost"])
    assert all(pool["wall_time_alone"] > planned["wall_time"] for pool in planned["pools"])
    with h5py.File("runs/two-pools.h5") as file:
        assert len(set(file["timings"][()][["pool", "level"]].tolist())) == 6
        assert len(json.loads(file["identity"][()])["pools"]) == 2
    summary = mlqmc_json("run", study, *settings)
    assert not any("disagree" in warning for warning in summary["warnings"])
    alone = mlqmc_json("run", study, *settings, "--set", "resources={}", "-o", "alone.h5")
    expected = alone["outputs"]["q"]["estimate"]
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(expected, abs=1e-7)


def test_new_pool_parameters_need_the_flag_but_a_pool_may_go():
    one = [{"name": "a", "workers": 1}]
    summary_of(toy_study(**fixed(4)))
    two = [*one, {"name": "b", "workers": 1, "parameters": {"scale": 1.0}}]
    with pytest.raises(InputError, match=r"(?s)of pool 'b'.*--accept-model-change"):
        summary_of(toy_study(resources={"pools": two}, **fixed(8)))
    summary_of("study.toml", accept_model_change=True)
    assert_same_result(summary_of(toy_study(**fixed(16))), undisturbed(**fixed(16)))


def test_wrong_pools_are_named():
    pool = {"name": "gpu", "workers": 3}
    with pytest.raises(InputError, match=r"pools\[0\].parameters.scael: .* 'scale'"):
        summary_of(toy_study(resources={"pools": [{**pool, "parameters": {"scael": 2}}]}))
    with pytest.raises(InputError, match="none may take level 1"):
        summary_of(toy_study(resources={"pools": [{**pool, "levels": [0]}]}, **fixed(4, 4)))
    with pytest.raises(InputError, match=r"3 \+ 2 = 5, but -j"):
        summary_of(
            toy_study(resources={"pools": [pool, {"name": "b", "workers": 2}], "workers": 2})
        )
    resources = {"pools": [{"name": "gpu", "workers": 1, "parameters": {"solver": "cuda"}}]}
    with pytest.raises(MlqmcError, match=r"In pool 'gpu': .*solver"):
        summary_of(write_study(model={"entry": "darcy"}, resources=resources, **fixed(1)))


def test_a_failure_names_its_pool_and_is_replayed_as_there():
    pools = [{"name": "gpu", "workers": 1, "env": {"TOY_FAULT": "exception"}}]
    with pytest.raises(MlqmcError, match="failed in pool 'gpu'") as raised:
        summary_of(toy_study(resources={"pools": pools}, **fixed(64)))
    replay = re.search("mlqmc (replay .*)", str(raised.value))[1]
    assert "the mesh is tangled" in mlqmc(*replay.split(), expect=1).stderr


@pytest.mark.slow
def test_verify_keeps_a_barred_pool_from_its_runs():
    write_model("""
        def f(level, x, finest=1):
            assert level <= finest
            return x[:, 0] + level
    """)
    small = {"name": "small", "workers": 1, "levels": [0], "parameters": {"finest": 0}}
    tables = {"model": {"entry": "model.py:f", "dimension": 1}, **fixed(16, 4)}
    arguments = ("--runs", "6", "--reference", "1.5")
    study = write_study(resources={"pools": [small, {"name": "large", "workers": 1}]}, **tables)
    assert mlqmc_json("verify", study, *arguments)["outputs"]["q"]["rmse"] < 0.01

    pools = [{"name": name, "workers": 1, "levels": [level]} for level, name in enumerate("ab")]
    study = write_study("split.toml", resources={"pools": pools}, **tables)
    assert "No pool takes all of levels 0 to 1" in mlqmc("verify", study, *arguments).stderr
