"""Sorokin et al.'s Algorithms 1, 2 and 4."""

import numpy as np
import pytest

from mlqmc_cli.core.counts import AllowedCounts
from mlqmc_cli.core.groups import by_level, telescoping
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.methods.catalogue import METHODS
from mlqmc_cli.methods.published.greedy import by_projected_variance, variance_at
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.quantity import Quantity


class Ideal:
    """Levels whose error variance is exactly V / (K n^decay)."""

    def __init__(self, variances, costs, decays, replications=1, bayesian=False, **setting):
        self.levels, self.replications = (
            list(zip(variances, costs, decays, strict=True)),
            replications,
        )
        defaults = {
            "goal": Goal(),
            "allowed": AllowedCounts(2**30, powers_of_two=True),
            "warmup": 64,
        }
        self.method = METHODS["greedy"](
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
        self.planner, self.assess = self.method.planner, self.method.estimator.assess

    def statistics(self, points, budget):
        levels, one = [], np.ones(1)
        for level, (variance, cost, decay) in enumerate(self.levels):
            n, count = points[level], points[level] * self.replications
            rows = variance / self.replications * (n * 2.0 ** np.arange(4)[:, None]) ** -decay
            projected = rows[1:] if self.planner.setting.bayesian else None
            series = Quantity(one, variance * one, 3 * one, rows[0], 1e9, projected=projected)
            coarse = series if level else None
            levels.append(
                LevelStatistics(
                    list(telescoping(points))[level],
                    n,
                    self.replications,
                    self.planner.setting.iid,
                    count,
                    series,
                    series,
                    coarse,
                    None,
                    cost,
                    cost,
                )
            )
        spent = sum(level.samples * level.cost for level in levels)
        layout = Layout((("q", ()),))
        return RunStatistics(layout, tuple(levels), spent=spent, allowance=budget - spent)

    def run(self, budget=np.inf):
        points = by_level(self.planner.start({}))
        while True:
            statistics = self.statistics(points, budget)
            decision = self.planner.decide(self.assess(statistics))
            if decision.counts is None:
                return statistics, decision
            assert sorted(decision.points[lv] / n for lv, n in points.items())[-2:] == [1, 2]
            points = decision.points


VARIANCES, COSTS = np.array([1.0, 0.1, 0.004]), np.array([1.0, 5.0, 30.0])
VARIANTS = {
    "Algorithm 1": {"decays": [1] * 3},
    "Algorithm 2": {"decays": [2] * 3, "replications": 8},
    "Algorithm 4": {"decays": [2] * 3, "bayesian": True},
}
each_method = pytest.mark.parametrize("method", VARIANTS.values(), ids=VARIANTS)


@each_method
def test_counts_are_the_optimum_to_within_a_doubling(method):
    ideal = Ideal(VARIANCES, COSTS, **method, goal=Goal(absolute=1e-4))
    statistics, decision = ideal.run()
    assert decision.status == "converged"
    assert sum(level.correction.error_variance for level in statistics.levels) <= 1e-8
    optimum = (VARIANCES / COSTS) ** (1 / (1 + method["decays"][0]))
    shares = np.array(list(statistics.points.values())) / optimum
    assert shares.max() / shares.min() <= 2


@each_method
def test_the_budget_is_spent_until_no_doubling_fits(method):
    statistics, decision = Ideal(VARIANCES, COSTS, **method).run(budget=1e6)
    assert decision.status == "complete"
    assert (
        0 <= statistics.allowance < min(level.samples * level.cost for level in statistics.levels)
    )


@each_method
def test_running_out_is_not_convergence(method):
    goal = Goal(absolute=1e-9)
    assert Ideal(VARIANCES, COSTS, **method, goal=goal).run(1e5)[1].status == "unconverged"
    few = AllowedCounts(256, powers_of_two=True)
    statistics, decision = Ideal(VARIANCES, COSTS, **method, goal=goal, allowed=few).run()
    assert (decision.status, set(statistics.points.values())) == ("unconverged", {256})


def test_projections_forecast_the_final_counts():
    ideal = Ideal(VARIANCES, COSTS, decays=[2.5, 1.5, 1], bayesian=True)
    opening = ideal.statistics(by_level(ideal.planner.start({})), 1e7)
    forecast = ideal.planner.forecast(ideal.assess(opening))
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
