"""`formula`, `apriori` and `fixed`, through the loop."""

import numpy as np
import pytest
from support import steps
from synthetic import study

FORMULA = {"allocation": "formula"}


def test_giles_algorithm_ends_with_his_counts_and_his_test():
    (step,) = steps(study("Geometric", "iid", method=FORMULA, tolerance={"rmse": 0.005}), [1])
    levels = step.statistics.levels
    variance = np.array([level.correction.variance[0] for level in levels])
    cost = np.array([level.cost for level in levels])
    for i in range(2, len(levels)):
        variance[i] = max(variance[i], variance[i - 1] * cost[i - 1] / cost[i] / 2)
    optimal = np.sqrt(variance / cost) * np.sqrt(variance * cost).sum() / (0.75 * 0.005**2)
    assert step.decision.status == "converged"
    points = np.array([level.points for level in levels])
    assert (points >= 0.99 * optimal).all() and points @ cost < 1.1 * np.maximum(optimal, 16) @ cost
    assert levels[-1].level == 9  # the first whose bias, 2^-9, is below 0.5 * 0.005
    assert step.assessment.bias[0] <= 0.0025


@pytest.mark.parametrize("sampler", ["iid", "lattice", "sobol", "halton"])
def test_robbes_algorithm_meets_both_constraints(sampler):
    tolerance = {"absolute": 0.01, "confidence": 0.9}
    runs = steps(study("Geometric", sampler, method=FORMULA, tolerance=tolerance), range(20))
    for step in runs:
        bias, std_error = step.assessment.bias[0], step.assessment.std_error[0]
        assert step.decision.status == "converged" and bias <= 0.005
        assert step.assessment.error[0] == pytest.approx(bias + 1.6448536 * std_error)
        assert step.assessment.error[0] <= 0.01
        assert sampler == "iid" or all(n & (n - 1) == 0 for n in step.statistics.points.values())
    assert np.mean([abs(step.assessment.estimate[0]) <= 0.01 for step in runs]) >= 0.8


def test_a_small_bias_leaves_its_share_to_sampling():
    parameters, tolerance = {"bias": 0.001, "noise": 0.001}, {"absolute": 0.01}
    (step,) = steps(study("Geometric", "iid", parameters, method=FORMULA, tolerance=tolerance), [1])
    assert 0.008 < 1.96 * step.assessment.std_error[0] <= 0.01


def test_an_optimistic_lambda_cannot_end_a_run():
    tables = {"method": FORMULA, "rates": {"lambda": 3}, "tolerance": {"rmse": 1e-3}}
    (step,) = steps(study(levels={"finest": 1}, **tables), [1])
    assert step.decision.status == "converged"
    assert step.assessment.std_error[0] <= 1e-3


def test_the_formula_says_when_the_levels_run_out():
    (step,) = steps(study(method=FORMULA, levels={"max": 4}, tolerance={"rmse": 0.02}), [1])
    assert (step.decision.status, max(step.statistics.points)) == ("unconverged", 4)


def test_the_rates_are_fitted():
    parameters = {"r": 0.25, "s": 2**-1.5, "growth": 8.0}
    fixed = {"allocation": "fixed", "points": [1024] * 5}
    (step,) = steps(study("Geometric", "sobol", parameters, method=fixed), [1])
    rates = step.assessment.rates
    assert (rates.alpha, rates.beta, rates.gamma) == pytest.approx((2, 3, 3), abs=0.01)
    assert rates.lambda_ == pytest.approx(1.05, abs=0.15)
    assert step.assessment.bias[0] == pytest.approx(0.25**4, rel=0.05)


def test_apriori_takes_the_counts_of_gantners_formula():
    tables = {"method": {"allocation": "apriori"}, "levels": {"finest": 3}, "rates": {"alpha": 2}}
    (step,) = steps(study("Geometric", "iid", **tables), [1])
    assert (step.decision.status, list(step.statistics.points.values())) == (
        "complete",
        [14400, 3600, 900, 225],
    )


def test_apriori_fits_the_rates_that_are_not_given():
    (step,) = steps(study(method={"allocation": "apriori"}, levels={"finest": 5}), [1])
    points = list(step.statistics.points.values())
    assert step.decision.status == "complete"
    assert 64 <= points[0] <= 1024 and points == sorted(points, reverse=True)


@pytest.mark.parametrize(("rmse", "status"), [(0.1, "converged"), (1e-4, "unconverged")])
def test_fixed_counts_are_judged_by_a_tolerance(rmse, status):
    tables = {"method": {"allocation": "fixed", "points": [64, 16]}, "levels": {"finest": 1}}
    (step,) = steps(study(tolerance={"rmse": rmse}, **tables), [1])
    assert (step.decision.status, step.statistics.points) == (status, {0: 64, 1: 16})
