"""`plan`, `check`, `verify`, and the warnings of an ordinary run."""

import os

import h5py
import pytest
from support import ROOT, counts, estimate_from_file, mlqmc, mlqmc_json, write_model, write_study
from synthetic import study

import mlqmc_cli
from mlqmc_cli.commands.checking.check import CheckOptions, check_study
from mlqmc_cli.commands.checking.verify import VerifyOptions, verify_study
from mlqmc_cli.commands.planning.plan import plan_study
from mlqmc_cli.commands.running.session import Context
from mlqmc_cli.report.checks import check_text
from mlqmc_cli.report.text import summary_text
from mlqmc_cli.study.loading import load_study

pytestmark = pytest.mark.usefixtures("folder")
WITH_MODELS = {**os.environ, "PYTHONPATH": str(ROOT / "tests")}


def serial(*arguments, **tables):
    return load_study(study(*arguments, seed=5, resources={"strategy": "serial"}, **tables))


def warnings_of(*arguments, **tables):
    return " ".join(mlqmc_cli.run(study(*arguments, seed=1, **tables)).summary()["warnings"])


def plan(tables):
    return plan_study(load_study(tables), Context()).summary()


@pytest.mark.parametrize(
    "tolerance",
    [
        {"rmse": 1e-3},
        {"rmse": 2e-3, "theta": 0.75},
        {"absolute": 3.289707e-3, "confidence": 0.9, "theta": 0.5},
    ],
)
def test_plan_gives_the_corrected_formula_20(tolerance):
    estimates = {"variance": [1, 0.1, 0.01, 0.001], "cost": [1, 8, 64, 512]}
    sampler = {"kind": "lattice", "replications": 16}
    levels = plan(
        {
            "estimates": estimates,
            "sampler": sampler,
            "rates": {"lambda": 0.85},
            "tolerance": tolerance,
        }
    )["levels"]
    assert [lv["optimal"] for lv in levels] == pytest.approx(
        [2412.759, 476.065, 93.933, 18.534], abs=1e-3
    )
    assert [lv["points"] for lv in levels] == [4096, 512, 128, 32]


@pytest.mark.parametrize(
    ("finest", "alpha", "lambda_", "expected"),
    [
        (4, 2, 2, [36, 18, 9, 5, 3]),
        (3, 2, 0.5, [14400, 3600, 900, 225]),
        (5, 1, 1, [192, 96, 48, 24, 12, 6]),
    ],
)
def test_plan_gives_equation_18(finest, alpha, lambda_, expected):
    rates = {"alpha": alpha, "gamma": 1, "lambda": lambda_}
    tables = study(
        "Geometric",
        "halton",
        method={"allocation": "apriori"},
        levels={"finest": finest},
        rates=rates,
    )
    assert [level["points"] for level in plan(tables)["levels"]] == expected


@pytest.mark.parametrize("allocation", ["auto", "formula", "greedy"])
def test_a_run_reuses_its_plan_and_ends_as_it_would_without(allocation):
    tables = study(
        "Geometric", "iid", seed=2, tolerance={"rmse": 0.01}, method={"allocation": allocation}
    )
    planned = plan(tables)
    assert mlqmc_cli.load("runs/study.h5").status == "planned"
    after, alone = (mlqmc_cli.run(tables, fresh=fresh).summary() for fresh in (False, True))
    assert counts(after) == counts(alone)
    assert after["stored_samples"] == alone["stored_samples"]
    assert 0.3 < planned["total_cost"] / after["total_cost"] < 3


def test_a_sound_model_has_no_warning():
    assert warnings_of(tolerance={"rmse": 0.01}) == ""


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("WrongCoarseMean", "consistency check fails"),
        ("Uncoupled", "same random input"),
        ("RareJumps", "High kurtosis"),
    ],
)
def test_runs_and_check_both_warn(model, words):
    assert words in warnings_of(
        model, levels={"finest": 3}, tolerance={"rmse": 0.003 if model == "RareJumps" else 0.02}
    )
    report = check_study(
        serial(model, tolerance={"rmse": 0.01}), Context(fresh=True), CheckOptions(8192, factors=())
    )
    assert words in " ".join(report["findings"])


def test_a_rule_that_is_worse_than_iid_points_passes_the_consistency_check():
    loaded = serial("Aliased", {"kind": "lattice", "periodize": False}, tolerance={"rmse": 0.01})
    report = check_study(loaded, Context(fresh=True), CheckOptions(8192, factors=()))
    assert max(level["consistency"] for level in report["levels"][1:]) < 1


def test_harmful_coarse_levels_are_named_with_the_saving():
    assert "% of the cost. Set levels.coarsest = " in warnings_of(
        "HarmfulCoarse", "iid", tolerance={"rmse": 0.02}
    )


def test_the_file_of_a_run_that_dropped_levels_adds_up():
    tables = study("HarmfulCoarse", seed=1, levels={"coarsest": "auto"}, tolerance={"rmse": 0.005})
    summary = mlqmc_cli.run(tables).summary()
    first = summary["levels"][0]["level"]
    assert estimate_from_file("runs/study.h5") == pytest.approx(
        summary["outputs"]["q"]["estimate"], rel=1e-12
    )
    with h5py.File("runs/study.h5") as file:
        assert (
            first >= 2 and "0" not in file["levels"] and "coarse" not in file[f"levels/{first}/q"]
        )
    assert summary["stored_samples"] > sum(level["samples"] for level in summary["levels"])
    assert mlqmc_cli.run(tables).summary()["outputs"]["q"] == pytest.approx(summary["outputs"]["q"])


@pytest.mark.parametrize("top", [0, 1])
def test_a_short_model_says_that_its_bias_is_unknown(top):
    assert "bias from the exact solution cannot be known" in warnings_of(
        "Geometric", "sobol", {"max_level": top}, tolerance={"rmse": 0.01}
    )


def test_a_model_with_its_own_numbers_converges():
    summary = mlqmc_cli.run(
        {"seed": 1, "model": {"entry": "synthetic:OwnNumbers"}, "tolerance": {"rmse": 0.02}}
    ).summary()
    assert summary["status"] == "converged"
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(1, abs=0.06)


def test_a_budget_in_seconds_ends_the_run():
    summary = mlqmc_cli.run(
        study(seed=1, budget={"seconds": 0.5}, resources={"workers": 1})
    ).summary()
    q = summary["outputs"]["q"]
    assert summary["status"] == "complete"
    assert abs(q["estimate"]) < 4 * q["error"]


def test_check_gives_rates_complexity_and_runs_and_is_stored():
    write_study(**study("Geometric", "iid", seed=1, tolerance={"rmse": 0.002}))
    report = mlqmc_json("check", "study.toml", "--samples", 20000, env=WITH_MODELS)
    assert report["rates"] == pytest.approx(
        {"alpha": 1, "beta": 2, "gamma": 1, "lambda": 0.5}, abs=0.03
    )
    assert report["complexity"] == pytest.approx(
        {"exponent": 2, "log_power": 0, "monte_carlo": 3}, abs=0.03
    )
    assert [level["kurtosis"] for level in report["levels"]] == pytest.approx([3] * 5, abs=0.15)
    assert (
        max(level["consistency"] for level in report["levels"][1:]) < 1 and not report["findings"]
    )
    assert [run["tolerance"] for run in report["runs"]] == [0.032, 0.016, 0.008, 0.004]
    assert report["runs"][-1]["single_level_cost"] > 10 * report["runs"][-1]["cost"]
    assert "No problem was found" in mlqmc("report", "checks").stdout


def test_check_examines_an_output_that_depends_on_the_level_and_names_each_rows_output():
    tolerance = {"rmse": {"q": 0.05, "load": 1e-3}}
    loaded = serial("WithLevelFreeOutput", tolerance=tolerance)
    report = check_study(loaded, Context(), CheckOptions(samples=256, factors=[4]))
    assert report["output"] == "q"
    assert report["rates"]["alpha"] == pytest.approx(1, abs=0.1)
    rows = [line.split() for line in check_text(report, 80).splitlines()]
    assert ["load", "0.004"] in [row[:2] for row in rows]


def test_the_level_table_names_each_rows_output_if_there_are_several():
    for model, named in (("Geometric", False), ("WithLevelFreeOutput", True)):
        summary = mlqmc_cli.run(
            study(model, name=model, seed=1, tolerance={"rmse": 0.02})
        ).summary()
        rows = [line.split() for line in summary_text(summary, None, 80).splitlines()]
        headings = next(row for row in rows if row[:1] == ["level"])
        assert ("output" in headings) == named
    shown = [row[headings.index("output")] for row in rows if row and row[0].isdigit()]
    assert shown == [level["output"] for level in summary["levels"]]


def test_a_model_can_be_fixed_and_checked_again():
    for model in ("WrongCoarseMean", "Geometric"):
        report = check_study(
            serial(model, tolerance={"rmse": 0.1}), Context(), CheckOptions(1024, factors=())
        )
        assert bool(report["findings"]) == (model != "Geometric")


@pytest.mark.slow
def test_verify_measures_the_error_in_parallel_and_is_stored():
    write_study(**study("Geometric", "iid", seed=1, tolerance={"rmse": 0.05}))
    report = mlqmc_json("verify", "study.toml", "--runs", 60, "-j", 2, env=WITH_MODELS)
    q = report["outputs"]["q"]
    assert (report["runs"], q["reference"], len(set(q["errors"]))) == (60, 0, 60)
    assert 0.6 < q["ratio"] < 1.1 and q["coverage"] >= 0.9
    assert mlqmc_json("report", "checks")["verify"]["outputs"]["q"]["rmse"] == q["rmse"]
    missed = mlqmc(
        "verify", "study.toml", "--runs", 60, "--reference", 0.1, expect=3, env=WITH_MODELS
    )
    assert "is missed" in missed.stdout


def test_verify_computes_a_reference_for_fixed_levels():
    loaded = serial(levels={"finest": 1}, tolerance={"absolute": 0.02})
    report = verify_study(loaded, Context(), VerifyOptions(20))
    assert report["outputs"]["q"]["reference"] == pytest.approx(0.5, abs=0.006)
    assert not report["missed"]


def test_levels_that_the_bias_adds_are_padded_and_reported():
    write_model("def f(level, x): return x[:, 0] * (1 + 0.5**level)")
    model = {
        "entry": "model.py:f",
        "dimension": [1, 2, 3] + [21_202] * 5,
        "cost": [2**k for k in range(8)],
    }
    tables = {"seed": 1, "model": model, "tolerance": {"rmse": 0.02}}
    padded = mlqmc_cli.run(tables).summary()
    assert padded["status"] == "converged" and "From level 3 on" in " ".join(padded["warnings"])
    refused = mlqmc_cli.run({**tables, "sampler": {"padding": False}}, fresh=True).summary()
    assert refused["status"] == "unconverged" and "sampler.padding" in refused["reason"]


def test_a_model_that_imports_mpi4py_sees_its_true_rank():
    write_model(
        """
        import time
        from mpi4py import MPI

        def f(level, x):
            time.sleep(0.02)
            return MPI.COMM_WORLD.Get_rank()
        """
    )
    model = {"entry": "model.py:f", "dimension": 1, "vectorized": False}
    write_study(model=model, method={"allocation": "fixed", "points": [8]})
    mlqmc("run", "study.toml", ranks=2)
    with h5py.File("runs/study.h5") as file:
        assert set(file["levels/0/q/fine"][()].ravel()) == {0, 1}


def test_check_spares_a_slow_solver():
    write_model("import time\ndef f(level, x): return time.sleep(0.02 * level * len(x)) or x[:, 0]")
    model = {"entry": "model.py:f", "dimension": 1}
    tables = {"model": model, "resources": {"strategy": "serial"}, "budget": {"seconds": 1}}
    report = check_study(load_study(tables), Context(), CheckOptions(finest=1, seconds=0.02))
    assert report["levels"][1]["samples"] == 8
