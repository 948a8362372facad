"""The default planner and its guards on awkward models. validation/ takes many more seeds."""

import numpy as np
import pytest
from support import steps
from synthetic import Field, study

from mlqmc_cli import InputError
from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.study.loading import load_study

both = pytest.mark.parametrize("sampler", ["iid", "sobol"])


def one(*arguments, seed=1, **tables):
    return steps(study(*arguments, **tables), [seed])[0]


def assert_converged_to(step, exact):
    assert step.decision.status == "converged", step.decision.reason
    assert np.all(np.abs(step.assessment.estimate - exact) <= 3.5 * step.assessment.error)


@both
@pytest.mark.parametrize("tolerance", [{"rmse": 1e-9}, {"absolute": 1e-3}, {"relative": 1e-6}])
@pytest.mark.parametrize("value", [-3.0, 0.1])
def test_a_constant_is_exact(sampler, tolerance, value):
    step = one("Geometric", sampler, {"offset": value, "scale": 0.0}, tolerance=tolerance)
    assert step.decision.status == "converged"
    assert (step.assessment.estimate[0], step.assessment.error[0]) == (value, 0)
    assert len(step.statistics.levels) == 3


@both
def test_a_model_without_randomness_is_refined_until_its_bias_is_small(sampler):
    step = one("Geometric", sampler, {"spread": 0, "noise": 0}, tolerance={"rmse": 1e-3})
    assert step.decision.status == "converged"
    assert step.assessment.estimate[0] == pytest.approx(2.0**-10)


@both
@pytest.mark.parametrize("level", [0, 1, 3])
def test_exact_levels_end_the_refinement(sampler, level):
    step = one("ExactFromLevel", sampler, {"level": level}, tolerance={"rmse": 3e-3})
    assert_converged_to(step, 2.0)
    assert step.statistics.levels[-1].level <= level + 3


@both
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_the_output_changes_no_count(sampler, scale):
    plain = one("Geometric", sampler, tolerance={"rmse": 0.01})
    scaled = one("Geometric", sampler, {"scale": scale}, tolerance={"rmse": 0.01 * scale})
    assert scaled.statistics.points == plain.statistics.points
    assert scaled.assessment.estimate / scale == pytest.approx(plain.assessment.estimate, abs=1e-12)


@both
def test_a_large_mean_does_not_cancel_the_spread(sampler):
    plain = one("Geometric", sampler, tolerance={"rmse": 0.01})
    shifted = one("Geometric", sampler, {"offset": 1e9}, tolerance={"rmse": 0.01})
    assert shifted.assessment.error == pytest.approx(plain.assessment.error, rel=0.02)
    assert_converged_to(shifted, 1e9)


@both
def test_a_rare_event_is_looked_for(sampler):
    for step in steps(study("RareEvent", sampler, tolerance={"rmse": 1e-4}), range(5)):
        assert_converged_to(step, 0.001349898)


@both
def test_a_relative_tolerance_is_met(sampler):
    step = one("Geometric", sampler, {"offset": -0.2}, tolerance={"relative": 0.05})
    assert_converged_to(step, -0.2)
    assert 0.002 < step.assessment.error[0] <= 0.05 * abs(step.assessment.estimate[0])


@both
@pytest.mark.parametrize("parameters", [{}, {"max_level": 0, "bias": 0}])
@pytest.mark.parametrize("allocation", ["auto", "formula", "greedy"])
def test_a_relative_tolerance_on_a_zero_mean_gives_up(sampler, parameters, allocation):
    tables = {"tolerance": {"relative": 0.01}, "method": {"allocation": allocation}}
    step = one("Geometric", sampler, parameters, **tables)
    assert step.decision.status == "unconverged"
    assert "tolerance.absolute" in step.decision.reason
    assert step.statistics.spent < 2e8


def test_absolute_rescues_relative_near_zero():
    assert_converged_to(one(tolerance={"relative": 0.01, "absolute": 0.01}), 0)


@both
def test_running_out_of_levels_is_said_with_the_remedy(sampler):
    step = one("Geometric", sampler, levels={"max": 3}, tolerance={"rmse": 0.02})
    assert step.decision.status == "unconverged"
    assert "levels.max" in step.decision.reason
    assert 0.11 < step.assessment.bias[0] < 0.25  # an upper estimate of 0.125
    assert abs(step.assessment.estimate[0] - 0.125) < 4 * step.assessment.std_error[0] < 0.125


@both
def test_an_absurd_tolerance_does_not_spend_for_ever(sampler):
    step = one("Geometric", sampler, levels={"max": 4}, tolerance={"rmse": 1e-12})
    assert step.decision.status == "unconverged"
    assert step.statistics.spent < 1e6


@both
@pytest.mark.parametrize(
    "parameters", [{"r": -1.0}, {"r": 1.5}, {"r": -1.0, "noise": 0}, {"r": 1.2, "s": -1.0}]
)
def test_corrections_that_do_not_decay_stop_the_run_early(sampler, parameters):
    step = one("Geometric", sampler, parameters, tolerance={"rmse": 0.01})
    assert step.decision.status == "unconverged"
    assert "do not decay" in step.decision.reason
    assert step.statistics.levels[-1].level <= 8


@pytest.mark.parametrize(("sampler", "rmse"), [("iid", 1e-9), ("lattice", 1e-13)])
def test_running_out_of_points_is_said(sampler, rmse):
    model = {"entry": "ridge-kink", "parameters": {"dimensions": 2}}
    replications = {} if sampler == "iid" else {"replications": 2}
    tables = {
        "model": model,
        "sampler": {"kind": sampler, **replications},
        "tolerance": {"rmse": rmse},
        "method": {"estimator": "plain"},
    }
    (step,) = steps(tables, [1])
    assert step.decision.status == "unconverged"
    assert "points" in step.decision.reason


@both
@pytest.mark.parametrize("top", [0, 1])
def test_a_model_with_one_or_two_levels_aims_at_its_finest(sampler, top):
    step = one("Geometric", sampler, {"max_level": top}, tolerance={"rmse": 0.01})
    assert_converged_to(step, 0.5**top)


def test_one_allowed_level_cannot_show_the_bias():
    step = one(levels={"max": 0}, tolerance={"rmse": 0.01})
    assert step.decision.status == "unconverged"
    assert "levels.finest = 0" in step.decision.reason


@both
def test_fixed_levels_have_no_bias(sampler):
    step = one("Geometric", sampler, levels={"coarsest": 1, "finest": 2}, tolerance={"rmse": 0.005})
    assert_converged_to(step, 0.25)
    assert (list(step.statistics.points), step.assessment.bias[0]) == ([1, 2], 0)


@pytest.mark.parametrize(
    ("tolerance", "bias", "std_error"),
    [
        ({"rmse": 0.01, "theta": 0.01}, 0.001, 0.01),
        ({"absolute": 0.01, "theta": 0.2}, 0.008, 0.002 / 1.96),
    ],
)
def test_a_given_theta_binds_both_parts(tolerance, bias, std_error):
    step = one(tolerance=tolerance)
    assert step.decision.status == "converged"
    assert step.assessment.bias[0] <= bias and step.assessment.std_error[0] <= std_error


def test_theta_follows_the_cost_of_levels():
    cheap, dear = (
        one("Geometric", "iid", {"growth": g}, tolerance={"rmse": 0.01}) for g in (1.2, 8.0)
    )
    assert cheap.statistics.levels[-1].level > dear.statistics.levels[-1].level + 1


@both
def test_harmful_coarse_levels_are_dropped(sampler):
    kept = one("HarmfulCoarse", sampler, tolerance={"rmse": 0.01})
    dropped = one("HarmfulCoarse", sampler, levels={"coarsest": "auto"}, tolerance={"rmse": 0.01})
    assert_converged_to(dropped, 1.0)
    assert dropped.statistics.levels[0].level >= 2
    assert dropped.statistics.spent < kept.statistics.spent / 3


def test_useful_coarse_levels_are_kept():
    step = one(
        "Geometric",
        "iid",
        {"growth": 4.0, "noise": 0.1},
        levels={"coarsest": "auto"},
        tolerance={"rmse": 0.01},
    )
    assert step.statistics.levels[0].level == 0


@both
def test_each_output_meets_its_own_tolerance(sampler):
    tolerance = {"absolute": {"small": 0.1, "pair": 0.04}, "relative": {"large": 0.02}}
    step = one("SeveralOutputs", sampler, tolerance=tolerance)
    assert_converged_to(step, [1, 50, -3, 7, 1])
    small, large, _, second, _ = step.assessment.error
    assert small <= 0.1 and large <= 1 and 0.02 < second <= 0.04


def test_the_worst_output_drives_unless_some_are_named():
    everything = one("SeveralOutputs", "iid", tolerance={"rmse": 0.1})
    named = one("SeveralOutputs", "iid", tolerance={"rmse": 0.1, "outputs": "small"})
    assert everything.assessment.error.max() <= 0.1 < named.assessment.error[1]
    with pytest.raises(InputError, match="Did you mean 'small'"):
        one("SeveralOutputs", tolerance={"rmse": 0.1, "outputs": "smal"})


@both
@pytest.mark.parametrize("norm", ["max", "l2"])
def test_a_field_converges_on_the_finest_grid(sampler, norm):
    step = one("Field", sampler, tolerance={"rmse": 0.005, "norm": norm})
    exact, error = Field.nodes(step.statistics.levels[-1].level), step.assessment.error
    assert_converged_to(step, exact)
    assert (error.max() <= 0.005) == (norm == "max")
    assert np.sqrt(np.mean(error**2)) <= 0.005


def spend(sampler, **tables):
    loaded = load_study(study("Geometric", sampler, **tables))
    simulation = load_model(loaded)
    step, loop = run_in_memory(loaded, simulation, 3)
    rounds = len(loop.sampler.rounds)
    assert simulation.model.spent == pytest.approx(step.statistics.spent)
    return step, rounds


@pytest.mark.parametrize("sampler", ["iid", "sobol", "ipl"])
@pytest.mark.parametrize("budget", [400, 1234, 1e4, 3e5])
def test_a_budget_is_used_and_never_exceeded(sampler, budget):
    step, _ = spend(sampler, budget={"cost": budget})
    assert step.decision.status == "complete"
    assert 0.75 * budget <= step.statistics.spent <= budget


def test_a_budget_buys_about_the_error_that_costs_as_much():
    by_tolerance, _ = spend("iid", tolerance={"rmse": 0.005})
    by_budget, _ = spend("iid", budget={"cost": by_tolerance.statistics.spent})
    assert by_budget.assessment.error[0] == pytest.approx(0.005, rel=0.1)


@both
@pytest.mark.parametrize("allocation", ["auto", "formula", "greedy"])
def test_a_budget_caps_a_tolerance(sampler, allocation):
    step, _ = spend(
        sampler, budget={"cost": 2e4}, tolerance={"rmse": 1e-4}, method={"allocation": allocation}
    )
    assert step.decision.status == "unconverged"
    assert "budget" in step.decision.reason
    assert step.statistics.spent <= 2e4


def test_a_budget_below_the_warm_up_is_refused():
    with pytest.raises(InputError, match=r"budget\.cost: 100 is too small for the warm-up"):
        spend("sobol", budget={"cost": 100})


@both
def test_rounds_are_few_and_expensive_levels_start_small(sampler):
    step, rounds = spend(sampler, tolerance={"rmse": 1e-3})
    assert rounds <= 12
    assert step.statistics.levels[-1].samples <= 32


def test_iid_cost_is_near_the_optimum():
    levels = np.arange(16)
    variance = np.append(1.25, (0.5 * 0.5 ** levels[1:]) ** 2)
    cost = np.append(1, 1.5 * 2.0 ** levels[1:])
    room = 0.002**2 - 0.25**levels
    optimum = np.min(np.cumsum(np.sqrt(variance * cost))[room > 0] ** 2 / room[room > 0])
    runs = steps(study("Geometric", "iid", tolerance={"rmse": 0.002}), range(5))
    assert optimum < np.median([step.statistics.spent for step in runs]) < 1.3 * optimum


@pytest.mark.parametrize(
    ("model", "others"), [("UnlikeOrders", 1), ("UnlikeOrders", 40), ("UnlikeOrdersWithProlong", 2)]
)
@pytest.mark.parametrize("allocation", ["auto", "greedy", "formula"])
def test_an_outputs_bias_is_its_own(allocation, model, others):
    tables = {"method": {"allocation": allocation}, "levels": {"warmup": 4096}}
    tables["tolerance"] = {"rmse": 100.0}
    alone, together = (one(model, "iid", {"others": n}, **tables) for n in (0, others))
    assert together.statistics.points == alone.statistics.points
    assert together.assessment.worst_column > 0
    true_bias = 0.3 * 0.5 ** (alone.statistics.levels[-1].level / 2)
    assert together.assessment.bias[0] == pytest.approx(alone.assessment.bias[0])
    assert together.assessment.bias[0] >= 0.7 * true_bias


@both
def test_an_output_that_ignores_the_level_adds_little_cost(sampler):
    parameters = {"growth": 8, "r": 0.25, "s": 0.25}
    alone, together = (
        one(model, sampler, parameters, tolerance={"rmse": 0.01})
        for model in ("Geometric", "WithLevelFreeOutput")
    )
    assert_converged_to(together, 0.0)
    assert together.statistics.spent <= 2.5 * alone.statistics.spent


def test_a_dear_level_waits_for_what_the_one_below_it_shows():
    fourth_order = {"r": 1 / 16, "s": 1 / 16, "growth": 8}
    for step in steps(
        study("Geometric", "sobol", fourth_order, tolerance={"rmse": 0.01}), range(7)
    ):
        assert_converged_to(step, 0.0)
        assert step.statistics.levels[-1].level <= 4  # level 2 leaves a bias of 0.004
