"""Multilevel BLUE and MFMC: their optima against published ones, and whole runs."""

import csv
import json
import sys

import h5py
import numpy as np
import pytest
from mlqmc_models import ensembles
from scipy.optimize import minimize
from support import mlqmc, mlqmc_json, steps, write_model, write_study

import mlqmc_cli
from mlqmc_cli.methods.fidelities.optimum import all_groups, optima, variance_times_budget

pytestmark = pytest.mark.usefixtures("folder")

# The variance at a budget of 100: of Monte Carlo, MLMC, MFMC and multilevel BLUE.
OPTIMA = {
    "Polynomial": (6.3131e-4, 3.0268e-5, 2.9129e-5, 2.716408e-6),
    "Tunable": (1e-2, 8.6596e-3, 7.0131e-3, 4.431405e-3),
    "Ishigami": (1.08446e-1, 2.0067e-3, 1.6905e-3, 1.499884e-3),
}
MODELS = """
def fine(a, b):
    return {"q": np.exp(a / 2) + 0.3 * b**2, "other": 1e6 + b + 0.1 * a * b}

def coarse(a, b, sign=1):
    return {"q": sign * (5 + a + 0.4 * b**2), "other": b}

def useless(a, b):
    return {"q": np.sin(40 * a * b), "other": 0 * a}
"""
INPUTS = {"a": "normal", "b": "normal"}
MEAN = np.exp(1 / 8) + 0.3


def fidelity(name, cost, entry=None, **keys):
    return {"name": name, "entry": f"model.py:{entry or name}", "cost": cost, **keys}


def study(*cheaper, **tables):
    write_model(MODELS)
    listed = [*(cheaper or [fidelity("coarse", 0.01)]), fidelity("fine", 1)]
    return {"model": {"inputs": INPUTS, "fidelities": listed}, "seed": 3, **tables}


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.parametrize("estimator", ["blue", "mfmc"])
def test_a_plan_from_known_covariances_has_the_published_variances(name, estimator):
    model = getattr(ensembles, name)()
    estimates = {"covariance": model.covariance(), "cost": model.costs}
    given = {"estimates": estimates, "budget": {"cost": 100}, "method": {"estimator": estimator}}
    summary = mlqmc_cli.plan(given | {"sampler": {"kind": "iid"}}).summary()
    assert list(summary["fidelities"]["variance"].values()) == pytest.approx(OPTIMA[name], rel=3e-5)
    assert sum(lv["optimal"] * lv["cost"] for lv in summary["levels"]) == pytest.approx(100)
    assert 97 < summary["total_cost"] <= 100


def test_the_optimum_is_that_of_a_general_optimiser():
    factor = np.random.default_rng(0).standard_normal((4, 6)) + 2 * np.arange(6)
    covariance, costs, groups = factor @ factor.T, np.array([0.02, 0.05, 0.3, 1]), all_groups(4)

    def variance(logs):
        information = np.zeros((4, 4))
        for group, share in zip(groups, np.exp(logs) / np.exp(logs).sum(), strict=True):
            own = np.ix_(group, group)
            information[own] += share / costs[list(group)].sum() * np.linalg.inv(covariance[own])
        return np.log(np.linalg.inv(information)[-1, -1])

    least = np.exp(minimize(variance, np.zeros(len(groups))).fun)
    assert variance_times_budget(optima(covariance, costs)["blue"], costs) == pytest.approx(
        least, rel=1e-3
    )


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("estimator", "kind"), [("blue", "iid"), ("blue", "sobol"), ("mfmc", "iid")]
)
def test_the_tolerance_is_kept_on_several_outputs_for_less_than_the_reference_alone(
    estimator, kind
):
    tolerance = 0.01 if kind == "iid" else 0.003
    given = study(
        tolerance={"rmse": tolerance}, sampler={"kind": kind}, method={"estimator": estimator}
    )
    runs = steps(given, range(16))
    misses = np.array([step.assessment.estimate - [MEAN, 1e6] for step in runs])
    assert (np.sqrt((misses**2).mean(axis=0)) < 1.3 * tolerance).all()
    assert np.median([step.statistics.spent for step in runs]) < 0.3 * 1 / 0.01**2


def test_useless_duplicate_and_anticorrelated_models_do_no_harm():
    def error(*cheaper):
        runs = steps(study(*cheaper, budget={"cost": 2000}, sampler={"kind": "iid"}), range(6))
        claimed = np.mean([step.assessment.error[0] for step in runs])
        assert np.std([step.assessment.estimate[0] for step in runs]) < 2 * claimed
        assert abs(np.mean([step.assessment.estimate[0] for step in runs]) - MEAN) < 1.5 * claimed
        return claimed

    opposite = fidelity("opposite", 0.01, "coarse", parameters={"sign": -1})
    crowded = error(
        fidelity("useless", 0.01), opposite, fidelity("coarse", 0.02), fidelity("twin", 2, "fine")
    )
    assert crowded < 1.15 * error()


def test_a_flag_on_which_the_pilots_models_agree_is_not_taken_as_exact():
    def flag(level, x):
        return x[:, 0] > (0.5, 0.51)[level]

    model = {"entry": flag, "dimension": 1, "cost": [0.001, 1]}
    given = {"model": model, "levels": {"finest": 1}, "method": {"estimator": "blue"}}
    runs = steps(given | {"tolerance": {"rmse": 0.003}, "sampler": {"kind": "iid"}}, range(8))
    assert np.sqrt(np.mean([(step.assessment.estimate[0] - 0.49) ** 2 for step in runs])) < 0.004


def test_derived_outputs_use_all_models():
    derived = {
        "spread": {"statistic": "std"},
        "p": {"statistic": "exceedance", "of": "other", "threshold": 1e6},
    }
    outputs = mlqmc_cli.run(study(derived=derived, tolerance={"rmse": 0.005})).outputs
    variance = np.exp(0.5) - np.exp(0.25) + 0.18
    assert outputs["spread"].estimate == pytest.approx(variance**0.5, abs=0.015)
    assert outputs["p"].estimate == pytest.approx(0.5, abs=0.015)


def test_a_program_and_a_function_run_resume_and_report(folder):
    (folder / "solver.py").write_text(
        "import math, sys\na, b = map(float, sys.argv[1:])\nprint(math.exp(a / 2) + 0.3 * b * b)"
    )
    write_model("def cheap(a, b):\n    return 5 + a + 0.4 * b**2")
    program = {
        "name": "solver",
        "command": [sys.executable, "-S", "solver.py", "{a}", "{b}"],
        "cost": 1,
    }
    model = {"inputs": INPUTS, "fidelities": [fidelity("cheap", 0.002), program]}
    write_study(model=model, seed=1, budget={"cost": 20}, method={"estimator": "sampling"})
    first = mlqmc_json("run", "study.toml", "-j", "2")
    summary = mlqmc_json("run", "study.toml", "--set", "budget.cost=40", ranks=2)
    q = summary["outputs"]["q"]
    assert summary["evaluations"][1] > first["evaluations"][1] and summary["total_cost"] <= 40
    assert q["estimate"] == pytest.approx(MEAN, abs=3 * q["error"])
    assert summary["fidelities"]["correlation"][0][1] > 0.9
    with h5py.File("runs/study.h5") as file:
        assert json.loads(file["summary"][()])["levels"][0]["models"] == ["solver", "cheap"]
        total = sum(
            weight * group[f"q/{member}"][()].mean()
            for group in file["levels"].values()
            for weight, member in zip(group.attrs["coefficients"], ("fine", "coarse"), strict=False)
        )
    assert total == pytest.approx(q["plain_estimate"], rel=1e-12)
    result = mlqmc_cli.load("runs/study.h5")
    assert result.stats()["outputs"]["q"]["std"] == pytest.approx(0.738, abs=0.2)
    assert "q.level0" in mlqmc("report", "export").stdout.partition("\n")[0]
    (folder / "solver.py").write_text("print(1)")
    assert "solver.py" in mlqmc("run", "study.toml", expect=2).stderr


def test_functions_from_python_are_fidelities_too():
    listed = [
        {"name": "low", "entry": lambda x: x[:, 0]},
        {"name": "high", "entry": lambda x: x[:, 0] ** 2},
    ]
    given = {"model": {"dimension": 1, "fidelities": listed}, "tolerance": {"rmse": 1e-3}}
    assert mlqmc_cli.run(given).outputs["q"].estimate == pytest.approx(1 / 3, abs=4e-3)
    listed[1]["entry"] = lambda x: x[:, 0] ** 3
    assert mlqmc_cli.run(given).outputs["q"].estimate == pytest.approx(1 / 4, abs=4e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"name": "fine"}, "two are called 'fine'"),
        ({"cost": None}, r"fidelities\[0\].cost: is missing"),
        ({"entry": "model.py:absent"}, r"fidelities\[0\].entry"),
        ({"entry": None}, r"fidelities\[0\].entry: is missing"),
        ({"template": "deck"}, r"fidelities\[0\].template: applies to a model with command"),
    ],
)
def test_a_faulty_fidelity_is_named(change, words):
    with pytest.raises(mlqmc_cli.InputError, match=words):
        mlqmc_cli.run(study(fidelity("coarse", 0.1) | change, budget={"cost": 100}))


def test_ask_gives_each_fidelity_its_own_level_and_parameters(folder):
    write_model("def f(h, a, order): return a * (1 + h**order)")
    listed = [
        {"name": "coarse", "level": 1, "cost": 1, "parameters": {"order": 1}},
        {"name": "fine", "level": 3, "cost": 9, "parameters": {"order": 2}},
    ]
    model = {"entry": "model.py:f", "inputs": {"a": "normal"}, "per_level": {"h": [8, 4, 2, 1]}}
    mlqmc(
        "ask",
        write_study(model=model | {"fidelities": listed}, tolerance={"rmse": 0.1}),
        "-o",
        "a.csv",
    )
    rows = csv.DictReader((folder / "a.csv").read_text().splitlines())
    asked = {(row["fidelity"], row["level"], float(row["h"]), row["order"]) for row in rows}
    assert asked == {("coarse", "1", 4, "1"), ("fine", "3", 1, "2")}
