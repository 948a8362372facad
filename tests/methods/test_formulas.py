import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from mlqmc_cli.core.counts import AllowedCounts, call_size
from mlqmc_cli.methods.frontier import Frontier, VarianceModel
from mlqmc_cli.methods.published.allocation import apriori_points, optimal_points
from mlqmc_cli.methods.published.formula import extrapolated_bias
from mlqmc_cli.statistics.bias import estimate_bias
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.statistics.rates import Rates, complexity

VARIANCE, COST = np.array([1, 0.1, 0.01, 0.001]), np.array([1.0, 8, 64, 512])


@pytest.mark.parametrize("lambda_", [0.5, 0.85, 2.0])
def test_formula_20_solves_the_optimisation_problem(lambda_):
    points = optimal_points(VARIANCE, COST, 1e-3, 16, lambda_)
    solved = optimize.minimize(
        lambda logs: np.log(COST @ np.exp(logs)),
        np.full(4, 8.0),
        constraints={
            "type": "eq",
            "fun": lambda logs: np.log(VARIANCE @ np.exp(-2 * lambda_ * logs) / 16e-6),
        },
        tol=1e-14,
    )
    assert points == pytest.approx(np.exp(solved.x), rel=1e-4)


def test_the_single_level_rule_balances_sampling_error_and_bias():
    assert apriori_points(4, 4, order=2, gamma=1, lambda_=0.5) == [2**16]


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        (Rates(1, 2, 1, 0.5), (2, 0)),
        (Rates(1, 1, 1, 0.5), (2, 2)),
        (Rates(1, 0.5, 1, 0.5), (2.5, 0)),
        (Rates(2, 4, 3, 1), (1.5, 0)),
    ],
)
def test_complexity_has_the_three_cases_of_the_theorem(rates, expected):
    assert complexity(rates) == pytest.approx(expected)


def test_giles_test_looks_at_three_corrections_and_robbes_at_one():
    means = np.array([[9.0], [0.8], [0.1], [-0.01]])
    assert extrapolated_bias(means, 1.0, points=3)[0] == pytest.approx(0.2)
    assert extrapolated_bias(means, 2.0, points=1)[0] == pytest.approx(0.01 / 3)


H = 0.5 ** np.arange(10)
BIASES = {
    "first order": H,
    "half order": 3 * H**0.5 + H,
    "second order": H**2 - 4 * H**3,
    "sign change": H - 6 * H**2,
    "late sign change": H - 20 * H**2,
    "alternating": (-0.5) ** np.arange(10),
    "logarithmic": H * (1 + np.arange(10)),
}


@pytest.mark.parametrize("name", BIASES)
def test_the_bias_is_never_far_understated(name):
    bias = BIASES[name]
    for finest in range(3, 10):
        means = np.diff(bias)[:finest, None]
        estimate = estimate_bias(means, 1e-3 * np.abs(means).min() * np.ones_like(means))
        assert estimate.rms[0, 0] >= 0.85 * abs(bias[finest]), finest
    if name not in ("alternating", "logarithmic"):
        assert estimate.rms[0, 0] <= 1.2 * abs(bias[-1])


def test_every_column_of_a_wide_field_gets_its_own_bias():
    sizes = np.geomspace(1, 1e-3, 500)
    means = np.diff(H[:6])[:, None] * sizes
    estimate = estimate_bias(means, 1e-3 * np.abs(means), levels_ahead=2)
    assert estimate.rms == pytest.approx(H[5:8, None] * sizes, rel=0.05)


def models(decay):
    return [VarianceModel(4, 4, v, decay, c) for v, c in zip(VARIANCE, COST, strict=True)]


@pytest.mark.parametrize("target", [1e-2, 1e-4, 1e-7])
def test_the_frontier_reaches_the_closed_form_for_iid_points(target):
    allocation = Frontier(models(1.0), AllowedCounts(2**40)).cheapest(target)
    best = np.maximum(optimal_points(4 * VARIANCE, COST, target**0.5, 1, 0.5), 4)
    assert allocation.variance <= target
    assert allocation.cost <= 1.015 * (best - 4) @ COST


@pytest.mark.parametrize("target", np.geomspace(0.05, 1e-4, 9))
def test_the_frontier_is_near_a_brute_force_search_over_powers_of_two(target):
    allocation = Frontier(models(1.6), AllowedCounts(2**30, powers_of_two=True)).cheapest(target)
    sizes = np.array(list(itertools.product(2.0 ** np.arange(2, 14), repeat=4)))
    feasible = (4 / sizes) ** 1.6 @ VARIANCE <= target
    assert allocation.variance <= target
    assert allocation.cost <= 1.2 * ((sizes[feasible] - 4) @ COST).min()


@given(st.floats(0, 1e7), st.booleans(), st.booleans())
def test_the_frontier_stays_within_a_cost(cost, powers_of_two, extensible):
    counts = AllowedCounts(2**20, powers_of_two, extensible or not powers_of_two)
    assert Frontier(models(1.3), counts).best_within(cost, fill=True).cost <= cost


@given(st.integers(1, 10**9))
def test_whole_calls_round_to_the_nearest_boundaries(points):
    counts = AllowedCounts(2**40, whole_calls=True)
    below, above = counts.down(points), counts.up(points)
    assert below <= points <= above <= below + call_size(points)
    assert below % call_size(below) == above % call_size(above) == 0


@pytest.mark.parametrize("freedom", [1, 2.5, 3, 3.9, 7, 11, 100])
@pytest.mark.parametrize("confidence", [0.5, 0.9, 0.95, 0.999])
def test_the_quantile_is_students(freedom, confidence):
    quantile = Goal(confidence=confidence).quantile(np.array([freedom]))
    assert quantile[0] == pytest.approx(stats.t.ppf((1 + confidence) / 2, freedom), rel=1e-3)
