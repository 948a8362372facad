"""Extrapolation, control variates and dropped levels, from the loop's side and the user's."""

import math

import numpy as np
import pytest
from fixtures.runs import assert_same_result, summary_of
from support import (
    estimate_from_file,
    mlqmc,
    mlqmc_json,
    solver,
    steps,
    write_model,
    write_study,
)
from synthetic import Field, study

from validation import solvers

AUTO = {"method": {"estimator": "auto"}}
RUN = "runs/study.h5"


def misses(runs, name):
    assert {step.decision.status for step in runs} == {"converged"}
    return np.array([step.assessment.estimate[0] - getattr(solvers, name).exact for step in runs])


@pytest.mark.parametrize(
    ("name", "sampler", "most"),
    [("Bracket", "sobol", 7e4), ("Bracket", "iid", 1.2e5), ("Gentle", "lattice", 6e4)],
)
def test_a_smooth_solver_is_cheap_and_right(name, sampler, most):
    runs = steps(solver(name, sampler={"kind": sampler}), range(3))
    assert np.abs(misses(runs, name)).max() < 2 * getattr(solvers, name).tolerance
    assert np.median([step.statistics.spent for step in runs]) < most


def test_a_slow_term_behind_a_fast_one_is_found():
    assert np.abs(misses(steps(solver("Corner"), range(3)), "Corner")).mean() < 0.7e-3


def test_a_loose_tolerance_does_not_end_on_two_slow_corrections():
    (step,) = steps(solver("SlowOrder", loosened=16), [1])
    assert abs(misses([step], "SlowOrder")[0]) < 2 * step.assessment.error[0]
    assert len(step.statistics.corrections) >= 3


def test_an_unstable_level_is_dropped_unless_the_study_names_it():
    (dropped,), (kept,) = (
        steps(study("HarmfulCoarse", tolerance={"rmse": 0.05}, **AUTO, **given), [1])
        for given in ({}, {"levels": {"coarsest": 0}})
    )
    assert dropped.statistics.levels[0].level > kept.statistics.levels[0].level == 0
    assert dropped.assessment.estimate[0] == pytest.approx(1, abs=0.15)


# Level 1 meets a spike of 190 at once; with the other seeds, only an extreme input shows one.
@pytest.mark.parametrize("seed", [3349822673059, 3349822673116, 3349822673138])
def test_a_second_unstable_level_goes_on_its_first_spike(seed):
    (step,) = steps(solver("Stiff"), [seed])
    assert abs(misses([step], "Stiff")[0]) < 4e-3 and step.statistics.spent < 5e4


def test_a_kink_that_moves_with_the_level_is_cheap():
    (step,) = steps(solver("Contact"), [1])
    assert abs(misses([step], "Contact")[0]) < 6e-4 and step.statistics.spent < 2e5


def test_rarest_finds_a_jump_that_the_coarsest_level_lacks():
    runs = steps(solver("Snap", loosened=2, rarest="0.5%"), range(2))
    assert np.abs(misses(runs, "Snap")).max() < 0.018  # the jump adds 0.03 to the mean


def test_a_budget_that_cannot_search_far_enough_says_so():
    (step,) = steps(solver("Gentle", rarest=1e-6, budget={"cost": 1e5}), [1])
    assert step.decision.status == "unconverged" and "tolerance.rarest" in step.decision.reason


def test_a_budget_buys_more_than_with_the_plain_sum():
    budget = {"model": solver("Bracket")["model"], "budget": {"cost": 1e5}}
    (auto,), (plain,) = (
        steps(budget | {"method": {"estimator": e}}, [1]) for e in ("auto", "plain")
    )
    assert auto.statistics.spent <= 1e5
    miss = abs(auto.assessment.estimate[0] - solvers.Bracket.exact)
    assert miss < 2 * auto.assessment.error[0] < plain.assessment.error[0]


def test_a_named_finest_level_is_not_extrapolated():
    (step,) = steps(study(levels={"finest": 2}, tolerance={"rmse": 1e-3}, **AUTO), [1])
    assert step.assessment.estimate[0] == pytest.approx(0.25, abs=2e-3)


def test_a_field_and_several_outputs_are_right():
    (field,) = steps(study("Field", tolerance={"rmse": 0.005}, **AUTO), [1])
    exact = Field.nodes(field.statistics.levels[-1].level)
    assert field.assessment.estimate == pytest.approx(exact, abs=0.015)
    (several,) = steps(study("SeveralOutputs", "iid", tolerance={"rmse": 0.01}, **AUTO), [1])
    assert several.assessment.estimate == pytest.approx([1, 50, -3, 7, 1], abs=0.03)


@pytest.mark.parametrize("keeps_shape", [True, False])
def test_a_field_is_extrapolated_if_its_corrections_keep_their_shape(folder, keeps_shape):
    write_model(
        "def f(level, x, turn):\n"
        "    wave = np.cos(np.linspace(0, 5, 17) + turn * level)\n"
        "    return (1 + 0.1 * x) * (1 + 0.5 * 4.0**-level * wave)"
    )
    model = {"entry": "model.py:f", "dimension": 1, "inputs": "normal"}
    model |= {"cost": [8**level for level in range(8)], "parameters": {"turn": 1 - keeps_shape}}
    (step,) = steps({"model": model, "tolerance": {"rmse": 1e-3, "norm": "l2"}}, [1])
    found = step.assessment
    assert np.sqrt(np.mean((found.estimate - 1) ** 2)) < 1e-3
    assert (found.estimate != step.statistics.estimate).any() == keeps_shape


@pytest.mark.parametrize(
    ("parameters", "tolerance", "reason"),
    [({}, {"relative": 0.01}, "tolerance.absolute"), ({"r": 1.5}, {"rmse": 0.01}, "do not decay")],
)
def test_it_gives_up_where_the_plain_sum_does(parameters, tolerance, reason):
    (step,) = steps(study("Geometric", "sobol", parameters, tolerance=tolerance, **AUTO), [1])
    assert step.decision.status == "unconverged" and reason in step.decision.reason


@pytest.mark.slow
def test_the_result_is_the_same_on_any_workers_and_explains_itself(folder):
    summary = mlqmc_json("run", write_study(**solver("Bracket", loosened=5)))
    for options, ranks in ((("-j", 2), None), ((), 3)):
        other = mlqmc_json("run", "study.toml", "-o", f"{ranks}.h5", *options, ranks=ranks)
        assert_same_result(other, summary)
    q, used = summary["outputs"]["q"], summary["estimator"]
    assert q["plain_estimate"] == pytest.approx(estimate_from_file(RUN), rel=1e-12)
    assert q["estimate"] == pytest.approx(
        q["plain_estimate"] + q["control_variates"] + q["extrapolation"], rel=1e-12
    )
    assert used["extrapolated"] and 0 in used["control_variates"]
    assert used["plain_error"] > 2 * q["error"]
    samples = [level["samples"] for level in summary["levels"]]
    spot = summary["blind_spot"]
    extremes = summary["evaluations"] - np.add(samples, [*samples[1:], 0])
    assert list(extremes[:2]) == [spot["extreme_inputs"]] * 2 and set(extremes) == {0, 32}
    assert spot["probability"] == pytest.approx(3 / sum(samples[spot["level"] :]), rel=0.01)
    printed = " ".join(mlqmc("report").stdout.split())
    assert used["words"] in printed and spot["words"] in printed


def test_the_spread_of_an_output_gains_from_fits_too(folder):
    write_model("def f(level, x): return np.exp(0.3 * x[:, 0] + 0.1 * 4.0**-level * x[:, 1])")
    model = {"entry": "model.py:f", "dimension": 2, "inputs": "normal"}
    model["cost"] = [4**level for level in range(9)]
    tables = {"seed": 1, "sampler": {"kind": "iid"}, "tolerance": {"rmse": 2e-4}}
    summary = summary_of(write_study(model=model, **tables))
    q, square = mlqmc_json("report", "stats")["outputs"]["q"], math.exp(0.09)
    assert q["variance"] == pytest.approx(square * (square - 1), abs=4 * q["variance_std_error"])
    by_plain_sum = q["variance"] * math.sqrt(3.6 / summary["levels"][0]["samples"])
    assert q["variance_std_error"] < by_plain_sum / 2
