"""Sorokin et al.'s Algorithms 1, 2 and 4."""

import numpy as np
import pytest

from mlqmc_cli.estimate.counts import Counts
from mlqmc_cli.estimate.evidence import Evidence, LevelEvidence, Series
from mlqmc_cli.estimate.goal import Goal
from mlqmc_cli.estimate.planners.base import Setting
from mlqmc_cli.estimate.planners.greedy import GreedyPlanner, by_projected_variance, variance_at
from mlqmc_cli.layout import Layout


class Ideal:
    """Levels whose error variance is exactly V / (K n^decay)."""

    def __init__(self, variances, costs, decays, replications=1, bayesian=False, **setting):
        self.levels, self.replications = (
            list(zip(variances, costs, decays, strict=True)),
            replications,
        )
        defaults = {"goal": Goal(), "counts": Counts(2**30, powers_of_two=True), "warmup": 64}
        self.planner = GreedyPlanner(
            Setting(
                replications=replications,
                iid=replications == 1 and not bayesian,
                coarsest=0,
                last=len(costs) - 1,
                exact_levels=True,
                bayesian=bayesian,
                **defaults | setting,
            )
        )

    def evidence(self, points, budget):
        levels, one = [], np.ones(1)
        for level, (variance, cost, decay) in enumerate(self.levels):
            n, count = points[level], points[level] * self.replications
            rows = variance / self.replications * (n * 2.0 ** np.arange(4)[:, None]) ** -decay
            projected = rows[1:] if self.planner.setting.bayesian else None
            series = Series(one, variance * one, 3 * one, rows[0], 1e9, projected=projected)
            coarse = series if level else None
            levels.append(
                LevelEvidence(
                    level, n, self.replications, count, cost, cost, series, series, coarse
                )
            )
        spent = sum(level.samples * level.cost for level in levels)
        layout = Layout((("q", ()),))
        return Evidence(layout, tuple(levels), spent=spent, allowance=budget - spent)

    def run(self, budget=np.inf):
        points = self.planner.start({})
        while True:
            evidence = self.evidence(points, budget)
            decision = self.planner.decide(evidence, self.planner.assess(evidence))
            if decision.points is None:
                return evidence, decision
            assert sorted(decision.points[lv] / n for lv, n in points.items())[-2:] == [1, 2]
            points = decision.points


VARIANCES, COSTS = np.array([1.0, 0.1, 0.004]), np.array([1.0, 5.0, 30.0])
METHODS = {
    "Algorithm 1": {"decays": [1] * 3},
    "Algorithm 2": {"decays": [2] * 3, "replications": 8},
    "Algorithm 4": {"decays": [2] * 3, "bayesian": True},
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@each_method
def test_counts_are_the_optimum_to_within_a_doubling(method):
    ideal = Ideal(VARIANCES, COSTS, **method, goal=Goal(absolute=1e-4))
    evidence, decision = ideal.run()
    assert decision.status == "converged"
    assert sum(level.correction.error_variance for level in evidence.levels) <= 1e-8
    optimum = (VARIANCES / COSTS) ** (1 / (1 + method["decays"][0]))
    shares = np.array(list(evidence.points.values())) / optimum
    assert shares.max() / shares.min() <= 2


@each_method
def test_the_budget_is_spent_until_no_doubling_fits(method):
    evidence, decision = Ideal(VARIANCES, COSTS, **method).run(budget=1e6)
    assert decision.status == "complete"
    assert 0 <= evidence.allowance < min(level.samples * level.cost for level in evidence.levels)


@each_method
def test_running_out_is_not_convergence(method):
    goal = Goal(absolute=1e-9)
    assert Ideal(VARIANCES, COSTS, **method, goal=goal).run(1e5)[1].status == "unconverged"
    few = Counts(256, powers_of_two=True)
    evidence, decision = Ideal(VARIANCES, COSTS, **method, goal=goal, counts=few).run()
    assert (decision.status, set(evidence.points.values())) == ("unconverged", {256})


def test_projections_forecast_the_final_counts():
    ideal = Ideal(VARIANCES, COSTS, decays=[2.5, 1.5, 1], bayesian=True)
    opening = ideal.evidence(ideal.planner.start({}), 1e7)
    forecast = ideal.planner.forecast(opening, ideal.planner.assess(opening))
    assert forecast.points == ideal.run(1e7)[0].points


def test_algorithm_4_looks_at_the_gain_and_not_at_the_variance():
    stalled, falling = np.array([1.0, 0.95]), np.array([0.5, 0.125])
    assert by_projected_variance({0: (10.0, stalled), 1: (10.0, falling)}) == 1
    assert by_projected_variance({}) is None


@pytest.mark.parametrize(("dear_gain", "chosen"), [(0.82, 0), (0.85, 1)])
def test_algorithm_4_compares_levels_at_equal_cost(dear_gain, chosen):
    """The dear level's price buys 6 times the points of the cheap one, which gains 5/6."""
    cheap, dear = 0.5 ** np.arange(5), np.array([1, 1 - dear_gain])
    assert by_projected_variance({0: (1.0, cheap), 1: (5.0, dear)}) == chosen


def test_interpolation_is_the_printed_formula():
    n, wanted, p = 16, 100, 6
    at = {16: 3.0, 32: 1.0, 64: 0.7, 128: 0.1}
    printed = at[64] ** (p + 1) / at[128] ** p * wanted ** np.log2(at[128] / at[64])
    curve = np.array(list(at.values()))
    assert variance_at(curve, wanted / n) == pytest.approx(printed)
    assert variance_at(curve, 32) == pytest.approx(0.1 / 7**2)
    assert variance_at(np.zeros(3), 3) == 0
