"""Higher-order points, from the study to the estimate."""

import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from mlqmc_models.inversion import BayesianInversion
from support import counts, estimate_from_file, mlqmc, steps, write_model

import mlqmc_cli
from benchmarks.gantner import sampling_rate

INTEGRAL = 0.324438920945
COUNTING = f"""
import os
from mlqmc_models.parametric_integral import ParametricIntegral

class Counting:
    '''Logs the work of each call, and is stopped once at the call that the file "stop" names.'''
    inner = ParametricIntegral()
    dimension, cost = inner.dimension, inner.cost

    def evaluate(self, level, x):
        with open("work", "a") as log:
            print(len(x) * self.cost(level), file=log)
        if len(x) >= 512 and os.path.exists("stop"):
            os.remove("stop")
            os.kill(os.getpid(), {int(signal.SIGTERM)})
        return self.inner.evaluate(level, x)
"""


def study(sampler, **tables):
    model = {"entry": "parametric-integral"}
    serial = {"strategy": "serial"}
    return {"seed": 2, "model": model, "sampler": sampler, "resources": serial, **tables}


def fixed(*points):
    return {"allocation": "fixed", "points": list(points)}


def work_done():
    return sum(map(float, Path("work").read_text().split()))


@pytest.fixture(autouse=True)
def _in_a_folder(folder):
    write_model(COUNTING)


def test_apriori_takes_the_papers_counts_rounded_to_rules_that_exist():
    tables = {
        "levels": {"finest": 4},
        "method": {"allocation": "apriori"},
        "rates": {"alpha": 2, "gamma": 1, "lambda": 2},
    }
    summary = mlqmc_cli.run(study({"kind": "ipl", "randomize": False}, **tables)).summary()
    # Equation (18) gives 36, 18, 9, 5 and 3.
    assert counts(summary) == list(enumerate([64, 32, 16, 8, 4]))
    q = summary["outputs"]["q"]
    assert q["estimate"] == pytest.approx(INTEGRAL, abs=2e-4)
    assert q["std_error"] is None and q["error"] is None
    assert any("no error estimate" in warning for warning in summary["warnings"])


def test_an_unrandomised_rule_ignores_the_seed_and_cannot_take_a_tolerance():
    plain = {"kind": "ipl", "randomize": False}
    first, second = steps(study(plain, method=fixed(64, 16)), [1, 2])
    assert first.assessment.estimate == second.assessment.estimate
    with pytest.raises(mlqmc_cli.InputError, match="no error estimate"):
        mlqmc_cli.run(study(plain, tolerance={"rmse": 1e-6}))


@pytest.mark.parametrize("sampler", [{"kind": "ipl"}, {"kind": "sobol", "interlacing": 2}])
def test_fixed_counts_beat_halton_points_and_know_their_error(sampler):
    def errors(sampler):
        ends = steps(study(sampler, levels={"coarsest": 4}, method=fixed(4096)), range(12))
        found = [
            (end.assessment.estimate[0] - INTEGRAL, end.assessment.std_error[0]) for end in ends
        ]
        return np.sqrt(np.mean(np.square(found), axis=0))

    achieved, stated = errors(sampler)
    assert 0.5 < achieved / stated < 2
    assert achieved < errors({"kind": "halton"})[0] / 10


def test_a_size_that_no_rule_has_is_refused():
    with pytest.raises(mlqmc_cli.InputError, match="Use 128"):
        mlqmc_cli.run(study({"kind": "ipl"}, method=fixed(100)))


@pytest.mark.thinned(2)
@pytest.mark.parametrize("sampler", [{"kind": "ipl"}, {"kind": "sobol", "interlacing": 2}])
def test_a_tolerance_is_kept_over_seeds(sampler):
    ends = steps(study(sampler, tolerance={"rmse": 3e-7}), range(16))
    assert {end.decision.status for end in ends} == {"converged"}
    misses = [end.assessment.estimate[0] - INTEGRAL for end in ends]
    assert np.sqrt(np.mean(np.square(misses))) < 1.3 * 3e-7  # 16 runs measure it to 18%


def test_the_cost_counts_the_rules_that_were_outgrown():
    counting = study(
        {"kind": "ipl"}, tolerance={"rmse": 1e-7}, model={"entry": "model.py:Counting"}
    )
    result = mlqmc_cli.run(counting)
    summary = result.summary()
    assert summary["total_cost"] == work_done()
    assert summary["total_cost"] > sum(lv["samples"] * lv["cost"] for lv in summary["levels"])
    assert estimate_from_file(result.path) == pytest.approx(
        summary["outputs"]["q"]["estimate"], abs=1e-14
    )


def test_an_interrupted_run_ends_as_an_unbroken_one_and_a_finished_one_does_no_work():
    counting = study(
        {"kind": "ipl"}, tolerance={"rmse": 1e-7}, model={"entry": "model.py:Counting"}
    )
    unbroken = mlqmc_cli.run(counting | {"name": "unbroken"}).summary()
    Path("stop").touch()
    with pytest.raises(SystemExit):
        mlqmc_cli.run(counting)
    assert mlqmc_cli.load("runs/study.h5").status == "interrupted"
    resumed, work = mlqmc_cli.run(counting).summary(), work_done()
    assert (counts(resumed), resumed["total_cost"]) == (counts(unbroken), unbroken["total_cost"])
    assert resumed["outputs"]["q"] == pytest.approx(unbroken["outputs"]["q"], rel=1e-6)
    counting["model"]["repeatable"] = False  # so that no stored sample is compared
    assert mlqmc_cli.run(counting).status == "converged"
    assert work_done() == work


def test_a_rule_from_a_file_is_the_rule_that_is_sampled():
    mlqmc("points", "construct", "ipl", "-d", 10, "-n", 256, "--scale", 0.5, "-o", "rule.txt")
    tables = {"levels": {"coarsest": 4}, "method": fixed(256), "output": {"inputs": True}}
    inputs = {}
    for name, rule in (
        ("file", {"file": "rule.txt"}),
        ("built", {"weights": {"scale": 0.5}}),
        ("default", {}),
    ):
        result = mlqmc_cli.run(
            study({"kind": "ipl", "randomize": False, **rule}, name=name, **tables)
        )
        assert result.summary()["outputs"]["q"]["estimate"] == pytest.approx(INTEGRAL, abs=2e-5)
        with h5py.File(result.path) as file:
            inputs[name] = file["inputs/4"][()]
    assert np.array_equal(inputs["file"], inputs["built"])
    assert not np.array_equal(inputs["file"], inputs["default"])


def test_the_sampling_error_falls_with_the_order_of_the_rule():
    assert sampling_rate(2, 2, range(4, 15, 2)) >= 1.8
    assert sampling_rate(3, 4, range(4, 13, 2)) > 2.5


@pytest.mark.parametrize("noise", [0.1, 0.01])
def test_prior_and_posterior_means_agree_with_direct_quadrature(noise):
    parameters = {"terms": 2, "noise": noise, "intervals": 4}
    nodes, weights = np.polynomial.legendre.leggauss(48)
    grid = np.stack(np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2), axis=-1).reshape(-1, 2)
    outputs, prior = (
        BayesianInversion(**parameters).evaluate(2, grid),
        np.outer(weights, weights).ravel(),
    )
    posterior = prior * np.exp(outputs["log_likelihood"] - outputs["log_likelihood"].max())
    inversion = study(
        {"kind": "ipl"},
        model={"entry": "bayesian-inversion", "parameters": parameters},
        levels={"finest": 2},
        derived={"posterior": {"statistic": "weighted_mean", "log_weight": "log_likelihood"}},
        tolerance={"rmse": {"q": 1e-4, "posterior": 1e-4}},
    )
    summary = mlqmc_cli.run(inversion).summary()
    assert summary["status"] == "converged"
    for name, weight in (("q", prior), ("posterior", posterior)):
        truth = np.average(outputs["q"], weights=weight)
        assert summary["outputs"][name]["estimate"] == pytest.approx(truth, abs=3e-4)
