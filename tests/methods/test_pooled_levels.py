"""Levels that refine very little and cannot be skipped, and slow outputs beside fast ones."""

import numpy as np
import pytest
from support import estimate_from_file, mlqmc, mlqmc_json, steps, write_model, write_study

from mlqmc_cli.statistics.bias import estimate_bias
from mlqmc_cli.statistics.output_bias import by_single_levels, pooled_means

pytestmark = pytest.mark.usefixtures("folder")

# Its limit has a mean of 1, and its first corrections rise before they fall.
COUPLED = """
    class Model:
        inputs, dimension = "normal", 2

        def value(self, level, x):
            h = 1.1**-level
            return (1 + 0.1 * x[:, 0]) * (1 - h * (0.1 + 0.01 * x[:, 1]) + 0.06 * h * h)

        def evaluate_pair(self, level, x):
            return self.value(level, x), self.value(max(level - 1, 0), x)
"""
COSTS = {
    "cost": """
        def cost(self, level):
            return 1.331**level
    """,
    "pair_cost": """
        def pair_cost(self, level):
            return 1.331**level + (1.331 ** (level - 1) if level else 0)
    """,
}
FIELD = """
    class Model:
        inputs, dimension = "normal", 2

        def cost(self, level):
            return 1.331**level

        def evaluate(self, level, x):
            h = 1.1**-level
            return np.outer(1 + 0.1 * x[:, 0], [1, 2]) * (1 - 0.1 * h + 0.06 * h * h)

        def prolong(self, level, y):
            return y
"""


def study(source, rmse=0.016, **tables):
    write_model(source)
    return {"seed": 1, "model": {"entry": "model.py:Model"}, "tolerance": {"rmse": rmse}} | tables


@pytest.mark.parametrize(
    ("source", "exact"), [*((COUPLED + each, [1]) for each in COSTS.values()), (FIELD, [1, 2])]
)
def test_slight_refinement_keeps_the_tolerance_on_every_level(source, exact):
    for step in steps(study(source), range(2)):
        assert step.decision.status == "converged"
        assert list(step.statistics.points)[:3] == [0, 1, 2]
        assert (abs(step.assessment.estimate - exact) < 2 * step.assessment.error).all()


@pytest.mark.slow
def test_pooled_levels_are_planned_stored_and_continued():
    write_study(**study(COUPLED + COSTS["cost"], 0.03))
    mlqmc("plan", "study.toml")
    mlqmc("run", "study.toml")
    summary = mlqmc_json("run", "study.toml", "--set", "tolerance.rmse=0.004")
    output = summary["outputs"]["q"]
    assert abs(output["estimate"] - 1) < 2 * output["error"] <= 0.008
    assert summary["levels"][-1]["level"] > 16  # beyond the usual levels.max
    assert not any("differ so little" in each for each in summary["warnings"])
    assert estimate_from_file("runs/study.h5") == pytest.approx(output["plain_estimate"], rel=1e-12)


def test_pooled_corrections_of_a_geometric_series_leave_its_tail():
    terms = 0.9 ** np.arange(18.0)[:, None]

    def estimated(means):
        pooled = estimate_bias(*pooled_means(means, np.full_like(means, 1e-6), 4), levels_ahead=2)
        return by_single_levels(pooled, 4, len(means), 7)

    found = estimated(terms)
    assert found.centre[:, 0] == pytest.approx(0.9 ** np.arange(18, 26) / 0.1, rel=0.1)
    assert found.alpha[0] == pytest.approx(-np.log2(0.9), rel=0.1)
    for moved in (0, 3, 17):
        change = estimated(terms + 1e-6 * (np.arange(18) == moved)[:, None]).centre - found.centre
        assert found.gains[moved, 0] == pytest.approx(change[0, 0] / 1e-6, rel=0.1, abs=0.02)


def test_a_slow_output_beside_a_noisier_one_gets_a_third_correction():
    write_model("""
        def f(level, x):
            noisy = np.sin(1e6 * x[:, 0]) * (1 + 0.1 * 4.0**-level)
            return {"slow": (1 + 0.1 * x[:, 1]) * (1 - 1e-4 * 0.9**level), "noisy": noisy}
    """)
    model = {"entry": "model.py:f", "dimension": 2, "cost": [2**level for level in range(12)]}
    (step,) = steps({"model": model, "tolerance": {"rmse": 0.02}}, [1])
    assert step.assessment.worst_column == 1 and len(step.statistics.corrections) == 3
