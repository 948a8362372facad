"""The emulator as a method: its answers, its budgets, and when it hands over to sampling."""

import math

import numpy as np
import pytest
from scipy import stats
from support import solver, steps, write_model

import mlqmc_cli
from mlqmc_cli.commands.setting_up.setup import load_model, setup_for
from mlqmc_cli.study.loading import load_study
from validation import rare_events, reliability_models, solvers

MODELS = """
def drag(h, speed, angle):
    coefficient = 0.02 + 0.1 * np.sin(np.radians(angle)) ** 2
    return 0.6 * speed**2 * coefficient * (1 + 0.08 * h**2 * (1 + 0.05 * angle) + 0.01 * h**3)

def smooth(level, a, b):
    return np.exp(0.3 * a + 0.1 * b) * (1 + 0.1 * 4.0**-level)

def kinked(a, b):
    return np.abs(a - 0.3 * b)

def two_outputs(level, a, b):
    return {"load": smooth(level, a, b), "area": 2 + 0.1 * b + 0 * a}

def profile(level, a, b):
    along = np.linspace(0, 1, 300)
    return np.exp(np.multiply.outer(0.2 * a, along)) + np.multiply.outer(b, along**2) + 4.0**-level

def alloyed(a, alloy):
    return np.select([alloy == "steel", alloy == "brass"], [1 + 0.1 * a, 3 - 0.5 * a], 7 + a * a)

def singular(level, a, b):
    return 1 + 0.1 * a + 0.05 * level

def margin(a, b):
    return 25 - a**2 - b**2
"""
NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
SMOOTH_MEAN = math.exp(0.05)


@pytest.fixture(autouse=True)
def models(folder):
    write_model(MODELS)


def study(function, model=(), **tables):
    keys = {"entry": f"model.py:{function}", "inputs": {"a": NORMAL, "b": NORMAL}}
    keys |= {"cost": [1, 4, 16, 64]} if function in ("smooth", "two_outputs", "profile") else {}
    method = {"estimator": "emulator"} | tables.pop("method", {})
    return {"seed": 1, "model": keys | dict(model), "method": method} | tables


def summary_of(given):
    return mlqmc_cli.run(given, progress=False).summary()


def assert_covers(output, truth, errors=2.5):
    assert np.all(
        np.abs(np.subtract(output["estimate"], truth)) <= errors * np.array(output["error"])
    )


@pytest.mark.parametrize("name", ["Bracket", "Rod", "Stiff"])
def test_a_smooth_solver_meets_its_tolerance_in_few_runs(name):
    summary = summary_of(solver(name, method={"estimator": "emulator"}))
    assert (summary["status"], summary["estimator"]["name"]) == ("converged", "emulator")
    assert_covers(summary["outputs"]["q"], getattr(solvers, name)().exact)
    assert sum(summary["evaluations"]) <= 130 and summary["emulator"]["batches"] <= 5
    assert summary["evaluations"] == [level["samples"] for level in summary["levels"]]


def test_three_meshes_are_extrapolated_within_the_grid_convergence_index():
    inputs = {
        "speed": {"distribution": "normal", "mean": 30, "std": 2},
        "angle": {"distribution": "uniform", "low": 2, "high": 8},
    }
    model = {"inputs": inputs, "per_level": {"h": [1, 2 / 3, 4 / 9]}, "cost": [1, 4, 16]}
    given = study("drag", model, budget={"cost": 120}, levels={"size": "h", "order": 2})
    del given["method"]  # a budget below the warm-up of sampling chooses the emulator
    summary = summary_of(given | {"tolerance": {"confidence": 0.95}})
    limit = (
        0.6 * 904 * (0.02 + 0.1 * stats.uniform(2, 6).expect(lambda t: np.sin(np.radians(t)) ** 2))
    )
    found, means = summary["outputs"]["q"], summary["emulator"]["level_means"]["q"]["mean"]
    assert abs(found["estimate"] - limit) < 0.2 * (means[-1] - limit) < found["error"]
    assert found["error"] <= 1.25 * (means[1] - means[2]) / (1.5**2 - 1)
    assert 110 <= summary["total_cost"] <= 120


@pytest.mark.parametrize("runs", [9, 31])
def test_a_cap_on_runs_is_used_nearly_whole_and_never_exceeded(runs):
    summary = summary_of(study("smooth", budget={"runs": runs}))
    assert summary["status"] == "complete" and 0.9 * runs <= sum(summary["evaluations"]) <= runs
    assert_covers(summary["outputs"]["q"], SMOOTH_MEAN)


def test_a_budget_too_small_for_any_error_says_so_and_gives_a_guess():
    summary = summary_of(study("smooth", budget={"runs": 2}, tolerance={"relative": "1%"}))
    assert summary["status"] == "unconverged" and "too small for any error" in summary["reason"]
    assert summary["outputs"]["q"]["error"] is None
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(SMOOTH_MEAN, rel=0.5)


def test_the_first_batch_alone_never_confirms_a_tolerance():
    (end,) = steps(study("smooth", tolerance={"rmse": 10.0}), [1])
    assert end.decision.status == "converged"
    assert end.assessment.training.batches == 2 and len(end.assessment.training.extremes) == 6


def test_a_kink_is_handed_over_to_sampling_with_the_reason():
    summary = summary_of(study("kinked", tolerance={"rmse": 2e-4}))
    assert (summary["status"], summary["estimator"]["name"]) == ("converged", "auto")
    assert "handed over to sampling, since q has kinks" in summary["estimator"]["words"]
    assert_covers(summary["outputs"]["q"], math.sqrt(2 * 1.09 / math.pi), errors=3)


def test_under_a_budget_a_kink_gets_a_wider_error():
    ends = steps(study("kinked", budget={"runs": 40}), range(3))
    misses = [
        (end.assessment.estimate - math.sqrt(2.18 / math.pi)) / end.assessment.error for end in ends
    ]
    assert np.abs(misses).max() < 2.5


def test_a_jump_at_an_extreme_input_ends_the_emulator():
    given = solver("Snap", method={"estimator": "emulator"}, budget={"cost": 3000})
    assert "since q jumps for some inputs" in summary_of(given)["estimator"]["words"]


def test_unstable_levels_are_dropped():
    summary = summary_of(solver("UnstableLevels", method={"estimator": "emulator"}))
    assert summary["status"] == "converged" and summary["estimator"]["dropped_levels"][:2] == [0, 1]
    assert_covers(summary["outputs"]["q"], solvers.UnstableLevels.exact)


def test_rarest_is_honoured_by_runs_or_left_to_sampling():
    near = summary_of(study("smooth", tolerance={"rmse": 0.05, "rarest": "10%"}))
    assert near["estimator"]["name"] == "emulator" and near["blind_spot"]["probability"] <= 0.1
    far = summary_of(study("smooth", name="far", tolerance={"rmse": 0.05, "rarest": "1%"}))
    assert far["estimator"]["name"] == "auto" and far["blind_spot"]["probability"] <= 0.01
    assert any("in place of the emulator" in each for each in far["warnings"])


def test_derived_outputs_share_the_runs():
    derived = {
        "stress": {"statistic": "ratio", "of": "load", "over": "area"},
        "spread": {"statistic": "std", "of": "load"},
        "high": {"statistic": "quantile", "of": "load", "probability": 0.9},
        "over": {"statistic": "exceedance", "of": "load", "threshold": 1.2},
        "shares": {"statistic": "sobol", "of": "area"},
    }
    outputs = summary_of(study("two_outputs", derived=derived, budget={"runs": 40}))["outputs"]
    load = stats.lognorm(0.1**0.5)
    truths = (SMOOTH_MEAN / 2, load.std(), load.ppf(0.9), load.sf(1.2), [[0, 1], [0, 1]])
    for name, truth in zip(derived, truths, strict=True):
        assert_covers(outputs[name], truth, errors=3)
        assert np.max(outputs[name]["error"]) < 0.01


def test_a_long_array_is_emulated_through_a_few_components():
    (end,) = steps(study("profile", budget={"runs": 40}), [1])
    found, truth = end.assessment, np.exp((0.2 * np.linspace(0, 1, 300)) ** 2 / 2)
    assert len(found.emulator.blocks[0].ladders) <= 8
    assert (np.abs(found.estimate - truth) <= 2.5 * found.error).all() and found.error.max() < 0.03


def test_a_rare_choice_of_text_is_run_and_weighted():
    alloy = {"values": ["steel", "brass", "gold"], "weights": [60, 39, 1]}
    given = study("alloyed", {"inputs": {"a": NORMAL, "alloy": alloy}}, tolerance={"rmse": 5e-3})
    summary = summary_of(given)
    assert summary["estimator"]["name"] == "emulator"
    assert_covers(summary["outputs"]["q"], 0.6 + 0.39 * 3 + 0.01 * 8)


def test_a_batch_size_trades_runs_for_rounds():
    (end,) = steps(study("smooth", method={"batch": 24}, tolerance={"rmse": 0.01}), [1])
    batches = np.concatenate(
        [each.batches for each in end.assessment.emulator.runs.levels.values()]
    )
    assert np.bincount(batches).min() >= 24


def test_four_ways_to_fail_are_found_in_a_few_dozen_runs():
    given = rare_events.study_of("FourBranches") | {"method": {"estimator": "emulator"}}
    summary = summary_of(given | {"seed": 1, "tolerance": {"relative": 0.1}})
    assert summary["status"] == "converged" and sum(summary["evaluations"]) <= 70
    assert_covers(summary["outputs"]["p"], reliability_models.FourBranches.exact, errors=1)


def test_too_few_runs_still_bound_a_margin_that_none_has_used_up():
    derived = {"p": {"statistic": "below", "threshold": 0}}
    found = summary_of(study("margin", derived=derived, budget={"runs": 12}))["outputs"]["p"]
    assert_covers(found, stats.chi2.sf(25, 2))
    assert 0 < found["error"] < 1e-3


def test_a_far_tail_of_many_inputs_is_left_to_importance_sampling():
    given = rare_events.study_of("HiddenMode") | {"seed": 1, "method": {"estimator": "emulator"}}
    words = summary_of(given | {"budget": {"cost": 600}})["estimator"]["words"]
    assert "a region of failure could hide from its runs among 20 inputs" in words


@pytest.mark.parametrize(
    ("model", "tables", "is_emulated"),
    [
        ({}, {}, False),
        ({}, {"budget": {"runs": 500}}, True),
        ({}, {"budget": {"cost": 100}}, True),
        ({}, {"budget": {"cost": 1e4}}, False),
        ({"entry": None, "command": ["echo", "{level}", "{a}", "{b}"]}, {}, True),
        (
            {"entry": None, "command": ["echo", "{level}", "{a}", "{b}"]},
            {"sampler": {"kind": "iid"}},
            False,
        ),
    ],
)
def test_auto_chooses_by_the_study_alone(model, tables, is_emulated):
    given = study("smooth", model, tolerance={"rmse": 0.1}, **tables) | {"method": {}}
    given["model"] = {key: value for key, value in given["model"].items() if value is not None}
    loaded = load_study(given)
    assert bool(setup_for(loaded, load_model(loaded)).setting.emulation) == is_emulated


def test_a_model_that_it_cannot_serve_is_refused_with_the_cause():
    given = {"model": {"entry": "asian-option"}, "method": {"estimator": "emulator"}}
    with pytest.raises(mlqmc_cli.InputError, match='"emulator" needs'):
        summary_of(given | {"tolerance": {"rmse": 0.1}})


def test_inputs_with_few_values_are_run_once_at_each_point():
    inputs = {"a": {"values": [-1, 0, 1]}, "b": {"values": [0, 2]}}
    summary = summary_of(study("smooth", {"inputs": inputs}, budget={"runs": 60}))
    assert max(summary["evaluations"]) == 6
    assert_covers(summary["outputs"]["q"], (1 + 2 * math.cosh(0.3)) * (1 + math.exp(0.2)) / 6)


def test_an_output_that_does_not_converge_ends_the_run_before_the_levels_do():
    summary = summary_of(study("singular", tolerance={"rmse": 0.01}))
    assert summary["status"] == "unconverged" and "do not decay" in summary["reason"]
    assert len(summary["evaluations"]) < 12


def test_a_hump_in_the_corrections_is_not_taken_for_a_singularity():
    summary = summary_of(solver("Crack", method={"estimator": "emulator"}))
    assert summary["status"] == "converged"
    assert_covers(summary["outputs"]["q"], solvers.Crack().exact)


def test_the_mesh_error_of_a_given_finest_level_is_stated():
    given = study("smooth", {"cost": [4**level for level in range(6)]}, levels={"finest": 5})
    summary = summary_of(given | {"tolerance": {"rmse": 1e-3}})
    assert_covers(summary["outputs"]["q"], SMOOTH_MEAN * (1 + 0.1 / 4**5))
    assert summary["mesh_error"]["outputs"]["q"] == pytest.approx(SMOOTH_MEAN * 0.1 / 4**5, rel=0.5)
    variance = stats.lognorm.var(0.1**0.5) * 1.1**2
    assert summary["levels"][0]["variance"] == pytest.approx(variance, rel=0.05)


def test_fidelities_are_compared_as_under_sampling():
    write_model("def cheap(a, b):\n    return a\n\ndef true(a, b):\n    return a + 0.3 * b")
    costs = {"cheap": 1, "true": 20}
    models = [{"name": name, "entry": f"model.py:{name}", "cost": costs[name]} for name in costs]
    given = study("true", budget={"runs": 30})
    given["model"] = {"inputs": given["model"]["inputs"], "fidelities": models}
    summary = summary_of(given)
    found = summary["fidelities"]
    assert (found["names"], found["cost"]) == (["cheap", "true"], [1, 20])
    assert found["evaluations"] == summary["evaluations"]
    assert found["correlation"][0][1] == pytest.approx(1.09**-0.5, abs=0.005)


def test_indices_are_covered_where_the_runs_are_too_few_to_resolve_the_model():
    write_model("def f(a, b, c):\n    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2")
    inputs = {key: {"distribution": "uniform", "low": -math.pi, "high": math.pi} for key in "abc"}
    tables = {"derived": {"indices": {"statistic": "sobol"}}, "budget": {"runs": 40}}
    summary = summary_of(study("f", {"inputs": inputs}, **tables))
    ishigamis = [[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]]
    assert_covers(summary["outputs"]["indices"], ishigamis)
