"""Bayesian errors through the one loop."""

import numpy as np
import pytest
from support import ROOT, counts, mlqmc_json, steps, write_model, write_study

import mlqmc_cli
from mlqmc_cli.study.loading import load_study

BAYESIAN = {"error": "bayesian"}
ELLIPTIC = {"model": {"entry": "elliptic-1d"}, "method": BAYESIAN}
ELLIPTIC_MEAN = 0.151044052


@pytest.mark.thinned(2)
@pytest.mark.parametrize(("kind", "allocation"), [("sobol", "auto"), ("lattice", "greedy")])
def test_a_tolerance_is_kept_with_levels_added(kind, allocation):
    study = ELLIPTIC | {
        "sampler": {"kind": kind},
        "method": BAYESIAN | {"allocation": allocation},
        "tolerance": {"rmse": 1e-3},
    }
    runs = steps(study, range(12))
    assert {run.decision.status for run in runs} == {"converged"}
    assert np.median([run.statistics.levels[-1].level for run in runs]) > 2
    errors = [run.assessment.estimate[0] - ELLIPTIC_MEAN for run in runs]
    assert np.sqrt(np.mean(np.square(errors))) <= 1e-3


def test_one_sequence_beats_replications_at_equal_budget():
    def rmse(error):
        method = {"error": error, "allocation": "greedy"}
        study = {"model": {"entry": "sumxex"}, "method": method, "budget": {"cost": 256}}
        return np.sqrt(np.mean([run.assessment.estimate**2 for run in steps(study, range(15))]))

    assert rmse("bayesian") < 0.5 * rmse("replications")


@pytest.mark.slow
def test_a_continued_run_on_workers_equals_a_serial_one(folder):
    """The tighter run refits from the file alone, with none of the first run's warm starts."""
    study = ELLIPTIC | {
        "seed": 5,
        "levels": {"finest": 2},
        "method": BAYESIAN | {"allocation": "greedy"},
    }
    mlqmc_cli.run(study | {"tolerance": {"rmse": 4e-3}, "output": {"path": "continued.h5"}})
    study |= {"tolerance": {"rmse": 5e-4}}
    continued = mlqmc_json("run", write_study(**study), "-o", "continued.h5", "-j", 2)
    serial = mlqmc_cli.run(study | {"resources": {"strategy": "serial"}}).summary()
    assert counts(continued) == counts(serial)
    for key in ("estimate", "std_error"):
        assert continued["outputs"]["q"][key] == pytest.approx(
            serial["outputs"]["q"][key], rel=1e-7
        )


def test_a_field_on_growing_grids_meets_its_tolerance(folder):
    write_model("""
        class Field:
            def dimension(self, level):
                return 3

            def cost(self, level):
                return 2.0**level

            def evaluate(self, level, x):
                grid = np.linspace(0, 1, 8 * 2**level + 1)
                return {
                    "u": np.outer(np.exp(x[:, 0]), grid) + 4.0**-level * x[:, 1:2] / 50,
                    "total": x.sum(axis=1),
                }

            def prolong(self, level, y):
                fine = np.repeat(y["u"], 2, axis=1)
                return {"u": (fine[:, 1:] + fine[:, :-1]) / 2, "total": y["total"]}
    """)
    study = {"model": {"entry": "model.py:Field"}, "method": BAYESIAN, "tolerance": {"rmse": 2e-4}}
    (run,) = steps(study, [1])
    found = run.statistics.layout.unpack(run.assessment.estimate)
    assert run.decision.status == "converged"
    assert found["total"] == pytest.approx(1.5, abs=6e-4)
    np.testing.assert_allclose(found["u"], np.linspace(0, np.e - 1, len(found["u"])), atol=6e-4)


def test_a_harmful_coarse_level_is_dropped(folder):
    write_model("""
        def f(level, x):
            return np.exp(x[:, 0]) + (level == 0) * np.sin(300 * x[:, 1] * x[:, 2])
    """)
    study = {
        "model": {"entry": "model.py:f", "dimension": 3, "cost": [1, 2, 4], "vectorized": True},
        "levels": {"coarsest": "auto", "finest": 2},
        "method": BAYESIAN,
        "tolerance": {"rmse": 1e-3},
    }
    (run,) = steps(study, [0])
    assert run.statistics.levels[0].level > 0
    assert run.assessment.estimate[0] == pytest.approx(np.e - 1, abs=3e-3)


def test_padded_coordinates_count_as_noise(folder):
    (folder / "z.txt").write_text("# lattice\n2\n1024\n1\n433\n")
    write_model("def f(level, x):\n    return x[:, 0] + x[:, 2]\n")
    study = {
        "model": {"entry": "model.py:f", "dimension": 3, "vectorized": True},
        "sampler": {"kind": "lattice", "file": "z.txt", "padding": True},
        "levels": {"finest": 0},
        "method": BAYESIAN | {"allocation": "fixed", "points": [1024]},
    }
    (run,) = steps(study, [0])
    assert 0.9 < run.assessment.std_error[0] / np.sqrt(1 / 12 / 1024) < 1.6


def test_few_points_are_taken_as_independent():
    study = ELLIPTIC | {"method": BAYESIAN | {"allocation": "fixed", "points": [16, 4, 1]}}
    (run,) = steps(study | {"levels": {"finest": 2}}, [0])
    _, few, single = (level.correction for level in run.statistics.levels)
    assert few.error_variance >= few.variance / 4
    assert np.isnan(single.error_variance)


def test_jumps_are_reported_with_their_level():
    method = BAYESIAN | {"allocation": "fixed", "points": [256]}
    (run,) = steps({"model": {"entry": "digital-call"}, "method": method}, [0])
    assert "level 0 jump" in run.statistics.levels[0].warning


def test_the_darcy_studies_differ_only_in_their_method():
    studies = [load_study(path).study for path in (ROOT / "studies").glob("nonlinear-darcy-*.toml")]
    assert sorted((s.sampler.kind, s.replications, s.method.error) for s in studies) == [
        ("iid", 1, "replications"),
        ("sobol", 1, "bayesian"),
        ("sobol", 8, "replications"),
    ]
    assert len({(s.model.entry, s.levels.finest, s.budget.cost) for s in studies}) == 1
