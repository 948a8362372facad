"""Probabilities, tails and indices where a wrong number could pass for converged."""

import numpy as np
import pytest
from scipy import stats
from support import steps

import mlqmc_cli
from validation.reliability_models import LateMode

pytestmark = pytest.mark.usefixtures("folder")


def study(function, derived, tolerance, **tables):
    model = {"entry": function, "inputs": {"a": "normal", "b": "normal"}}
    model["cost"] = 4.0 ** np.arange(14)
    return {"seed": 1, "model": model, "derived": {"p": derived}, "tolerance": tolerance, **tables}


def exceedance(threshold):
    return {"statistic": "exceedance", "threshold": threshold}


def linear(level, a, b):
    return (a + b) / 2**0.5 * (1 + 0.1 * 4.0**-level)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_probability_waits_for_an_output_that_is_still_on_its_way(sign):
    def narrow(level, a, b):
        return (10 + 0.1 * a) * (1 + sign * 0.2 * 3.0**-level)

    given = study(narrow, exceedance(10.1), {"rmse": 0.03}, method={"estimator": "extrapolated"})
    for step in steps(given, [1, 2]):
        assert step.assessment.estimate[-1] == pytest.approx(stats.norm.sf(1), abs=0.07)


def test_a_way_to_fail_that_the_coarsest_level_hides_is_found():
    given = {
        "model": {"entry": LateMode()},
        "derived": {"p": {"statistic": "below", "threshold": 0}},
        "tolerance": {"relative": 0.15},
    }
    for step in steps(given, [1, 2]):
        assert step.assessment.estimate[-1] == pytest.approx(LateMode.exact, rel=0.2)


def test_a_quantile_at_a_cap_is_the_cap():
    def capped(level, a, b):
        return np.minimum(linear(level, a, b), 1.5)

    given = study(capped, {"statistic": "quantile", "probability": 0.95}, {"rmse": 0.004})
    for step in steps(given, [1, 2]):
        assert step.assessment.estimate[-1] == pytest.approx(1.5, abs=0.008)


def test_a_way_to_fail_on_which_the_solver_fails_is_not_passed_over():
    def crashing(level, a, b):
        return np.where(b > 3.9, np.nan, np.maximum(a, b) * (1 + 0.1 * 4.0**-level))

    failures = {"policy": "skip", "max_fraction": 0.5}
    result = mlqmc_cli.run(study(crashing, exceedance(4), {"relative": 0.1}, failures=failures))
    assert result.status == "unconverged"
    assert any("failed and were left out" in each for each in result.warnings)


@pytest.mark.slow
def test_the_other_tail_of_a_finished_run_is_learnt_anew():
    tables = {"output": {"path": "run.h5"}, "budget": {"cost": 1e5}}
    for derived in (exceedance(4), {"statistic": "below", "threshold": -4}):
        result = mlqmc_cli.run(study(linear, derived, {"relative": 0.2}, **tables))
        assert result.status == "converged"
        assert result.outputs["p"].estimate == pytest.approx(stats.norm.sf(4), rel=0.25)


def test_indices_that_no_tolerance_binds_are_still_estimated():
    (step,) = steps(study(linear, {"statistic": "sobol"}, {"rmse": {"q": 1e-3}}), [1])
    assert step.assessment.estimate[1:] == pytest.approx([0.5] * 4, abs=1e-3)


def test_indices_look_for_events_as_rare_as_asked():
    def jumping(a, b):
        return a + 10 * (b > 2.8)

    chance = stats.norm.sf(2.8)
    share = 1 / (1 + 100 * chance * (1 - chance))
    given = study(jumping, {"statistic": "sobol"}, {"rmse": 0.04, "rarest": "0.1%"})
    given["model"]["cost"] = [1]
    for step in steps(given, [3, 4]):
        assert step.assessment.estimate[1:] == pytest.approx([share, 1 - share] * 2, abs=0.1)


def fidelities(cheap, reference, **tables):
    listed = [{"name": "cheap", "entry": cheap, "cost": 0.01}]
    listed.append({"name": "reference", "entry": reference, "cost": 1})
    model = {"inputs": {"a": "normal", "b": "normal"}, "fidelities": listed}
    return {"seed": 1, "model": model, **tables}


def test_a_cheap_model_of_another_scale_and_sign_leaves_the_quantiles_right():
    derived = {"p": {"statistic": "quantile", "probability": 0.95}}
    given = fidelities(lambda a, b: -1000 * (10 + a + 0.9 * b), lambda a, b: a + b, derived=derived)
    result = mlqmc_cli.run(given | {"tolerance": {"rmse": 0.03}})
    exact, found = 2**0.5 * stats.norm.ppf(0.95), result.stats(["q"])["outputs"]["q"]
    assert result.outputs["p"].estimate == pytest.approx(exact, abs=0.08)
    assert found["quantiles"]["0.95"] == pytest.approx(exact, abs=0.1)
    assert found["kurtosis"] == pytest.approx(3, abs=0.2)


def test_fidelities_state_their_blind_spot_and_look_further_if_asked():
    given = fidelities(lambda a, b: a + b, lambda a, b: a + b + 20 * (a > 2.5))
    summary = mlqmc_cli.run(given | {"tolerance": {"rmse": 0.03, "rarest": "0.2%"}}).summary()
    assert summary["blind_spot"]["probability"] <= 0.002
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(20 * stats.norm.sf(2.5), abs=0.07)


@pytest.mark.thinned(2)
@pytest.mark.parametrize("estimator", ["auto", "multi-index"])
def test_axes_whose_errors_are_no_product_are_refined_together_or_refused(estimator):
    def worse_axis(level, x):
        return np.exp(0.3 * x[:, 0]) * (1 + 0.5 * 4.0 ** -min(level))

    model = {"entry": worse_axis, "axes": 2, "dimension": 1, "inputs": "normal"}
    given = {"model": model, "method": {"estimator": estimator}, "tolerance": {"rmse": 0.01}}
    (step,) = steps(given, [1])
    if estimator == "auto":
        assert step.assessment.estimate[0] == pytest.approx(np.exp(0.045), abs=0.03)
    else:
        assert step.decision.status == "unconverged" and "no product" in step.decision.reason


def test_antithetic_levels_add_up_only_in_the_mean():
    given = {"seed": 1, "model": {"entry": "value-of-information"}, "tolerance": {"rmse": 0.01}}
    assert "antithetic" in mlqmc_cli.run(given).stats()["notes"][0]
    with pytest.raises(mlqmc_cli.InputError, match="antithetic"):
        mlqmc_cli.run(given | {"derived": {"spread": {"statistic": "std"}}})


def test_fitted_moments_hold_where_a_coarse_level_is_many_deviations_off():
    def tip(level, a, b):
        return np.exp(0.02 * a + 0.01 * b) * (1 - 0.25 * 4.0**-level)

    given = study(tip, {}, {"relative": 0.01})
    found = mlqmc_cli.run(given | {"derived": {}}).stats()["outputs"]["q"]
    exact = stats.lognorm(np.hypot(0.02, 0.01))
    assert found["std"] == pytest.approx(exact.std(), rel=0.002)
    assert found["quantiles"]["0.05"] == pytest.approx(exact.ppf(0.05), abs=3e-4)
    assert found["skewness"] == pytest.approx(exact.stats("s"), abs=0.02)
    assert found["kurtosis"] == pytest.approx(3, abs=0.05)


def test_a_quantile_of_a_clipped_output_waits_for_samples_that_are_not_clipped():
    def overflow(level, a, b):
        return np.maximum(a - 1 + 0.5 * 2.0**-level, 0)

    given = study(overflow, {"statistic": "quantile", "probability": 0.95}, {"absolute": 0.02})
    for step in steps(given | {"method": {"estimator": "extrapolated"}}, range(4)):
        assert step.assessment.estimate[-1] == pytest.approx(stats.norm.ppf(0.95) - 1, abs=0.025)


@pytest.mark.thinned(2)
@pytest.mark.parametrize(("rate", "threshold"), [(0.1, 5.1), (0.3, 5.02)])
def test_a_discrete_value_that_crosses_the_threshold_on_one_level_is_met(rate, threshold):
    given = study(
        lambda level, a: a * (1 + rate * 2.0**-level), exceedance(threshold), {"rmse": 0.02}
    )
    given["model"]["inputs"] = {"a": {"distribution": "integer", "low": 3, "high": 6}}
    for step in steps(given, [1, 2, 10]):
        assert step.assessment.estimate[-1] == pytest.approx(0.25, abs=0.06)


def test_atoms_that_move_with_the_level_are_followed_to_their_limit():
    given = study(lambda level, a: a**2 * (1 + 0.3 * 2.0**-level), {}, {"rmse": 0.03})
    given["model"]["inputs"] = {"a": {"distribution": "integer", "low": 1, "high": 3}}
    found = mlqmc_cli.run(given | {"derived": {}}).stats(exceed=[3])["outputs"]["q"]
    assert found["quantiles"]["0.5"] == pytest.approx(4, abs=0.05)
    assert found["exceedance"]["3"] == pytest.approx(2 / 3, abs=0.01)


def test_a_fit_claims_nothing_of_a_tail_that_no_sample_reaches():
    given = study(lambda level, a, b: linear(level, a, b) + 9 * (a > 3.5), {}, {"rmse": 0.1})
    found = mlqmc_cli.run(given | {"derived": {}}).stats(quantiles=[0.9999], exceed=[6])
    q = found["outputs"]["q"]
    assert q["exceedance_std_error"]["6"] > stats.norm.sf(3.5) and np.isnan(
        q["quantiles"]["0.9999"]
    )
    assert any("rest on fits" in note for note in found["notes"])


def test_a_cheap_model_leaves_the_references_atom_where_it_is():
    given = fidelities(lambda a, b: np.maximum(a, 0), lambda a, b: np.maximum(a + 0.3 * b, 0))
    found = mlqmc_cli.run(given | {"tolerance": {"rmse": 0.01}}).stats()["outputs"]["q"]
    assert found["quantiles"]["0.05"] == 0


def test_indices_that_lie_far_apart_give_the_right_median():
    def far_off(level, x):
        return 50 + x[:, 0] + 4 * 4.0 ** -level[0] + 4 * 4.0 ** -level[1]

    model = {"entry": far_off, "axes": 2, "dimension": 1, "inputs": "normal"}
    given = {"seed": 1, "model": model, "method": {"estimator": "multi-index"}}
    found = mlqmc_cli.run(given | {"tolerance": {"rmse": 0.1}}).stats()["outputs"]["q"]
    assert found["quantiles"]["0.5"] == pytest.approx(50, abs=0.3)


def test_a_model_that_takes_no_level_is_run_on_one():
    given = study(lambda a, b: np.exp(0.3 * a) + b, {}, {"rmse": 0.01}) | {"derived": {}}
    summary = mlqmc_cli.run(given).summary()
    assert len(summary["evaluations"]) == 1 and not summary["warnings"]
