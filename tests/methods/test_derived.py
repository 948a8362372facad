"""Statistics under a tolerance, against closed forms and over seeds."""

import math

import numpy as np
import pytest
from scipy.stats import norm
from support import steps, write_model

import mlqmc_cli

MODELS = """
def lognormal(level, x):
    h = 0.25**level
    z = 0.5 * x[:, 0] + 0.2 * h * (x[:, 1] + 1)
    return {"q": np.exp(z), "square": np.exp(2 * z), "pair": np.exp(np.outer(z, [1, 0.5]))}

def inverse(level, x, noise=0.3, offset=0.0, drift=0.0):
    '''One noisy measurement, of value 1, of a standard normal.'''
    h = 0.25**level
    q = x[:, 0] + 0.1 * h * (x[:, 1] + 1)
    return {"q": q, "log": offset + drift * h - (q - 1) ** 2 / (2 * noise**2)}

def narrow(level, x):
    '''Its levels lie much further apart than it is wide.'''
    return (100 + 0.5 * x[:, 0]) * (1 - 0.2 * 2.0**-level)

def patchy(level, x):
    return np.where(x[:, 1] > 2.3, np.nan, x[:, 0])
"""
VARIANCE = math.exp(0.25) * math.expm1(0.25)
POSTERIOR = {"statistic": "weighted_mean", "log_weight": "log"}
CASES = {
    "variance": ("lognormal", {"statistic": "variance"}, VARIANCE, 6e-3),
    "std": ("lognormal", {"statistic": "std"}, VARIANCE**0.5, 5e-3),
    "exceedance": (
        "lognormal",
        {"statistic": "exceedance", "threshold": 2.0},
        norm.sf(2 * math.log(2)),
        3e-3,
    ),
    "below": (
        "lognormal",
        {"statistic": "below", "threshold": 0.5},
        norm.sf(2 * math.log(2)),
        3e-3,
    ),
    "quantile": (
        "lognormal",
        {"statistic": "quantile", "probability": 0.99},
        math.exp(0.5 * norm.ppf(0.99)),
        0.05,
    ),
    "cvar": (
        "lognormal",
        {"statistic": "cvar", "probability": 0.95},
        math.exp(0.125) * norm.cdf(0.5 - norm.ppf(0.95)) / 0.05,
        0.03,
    ),
    "ratio": (
        "lognormal",
        {"statistic": "ratio", "of": "square", "over": "q"},
        math.exp(0.5 - 0.125),
        8e-3,
    ),
    "weighted_mean": ("inverse", POSTERIOR, 1 / 1.09, 4e-3),
}


@pytest.fixture(autouse=True)
def models(folder):
    write_model(MODELS)


def study(model, table, rmse, kind="sobol", **parameters):
    return {
        "seed": 3,
        "model": {
            "entry": f"model.py:{model}",
            "dimension": 2,
            "inputs": "normal",
            "cost": [2**level for level in range(10)],
            "parameters": parameters,
        },
        "sampler": {"kind": kind},
        "derived": {"d": table},
        "tolerance": {"rmse": rmse},
    }


def achieved(study, truth, runs, estimator="plain"):
    ends = steps(study | {"method": {"estimator": estimator}}, range(runs))
    assert {end.decision.status for end in ends} == {"converged"}
    return np.sqrt(np.mean([(end.assessment.estimate[-1] - truth) ** 2 for end in ends]))


@pytest.mark.thinned(9)
@pytest.mark.parametrize(
    ("case", "kind"), [*((case, "sobol") for case in CASES), ("weighted_mean", "iid")]
)
def test_the_tolerance_is_kept_over_seeds(case, kind):
    model, table, truth, rmse = CASES[case]
    # 24 runs measure a root-mean-square error to 14%.
    assert achieved(study(model, table, rmse, kind), truth, 24) < 1.3 * rmse


@pytest.mark.thinned(4)
@pytest.mark.parametrize("case", CASES)
def test_the_default_estimator_keeps_it_too(case):
    model, table, truth, rmse = CASES[case]
    assert achieved(study(model, table, rmse), truth, 3, "auto") < 2 * rmse


def test_a_narrow_likelihood_is_not_mistaken_for_convergence():
    narrow = study("inverse", POSTERIOR, 5e-3, noise=0.02)
    assert achieved(narrow, 1 / 1.0004, 12) < 1.4 * 5e-3


@pytest.mark.parametrize("constants", [{"offset": -1e5}, {"offset": 1e4}, {"drift": 3e3}])
def test_the_scale_of_the_likelihood_cancels_on_every_level(constants):
    (plain,), (scaled,) = (
        steps(study("inverse", POSTERIOR, 4e-3, **given) | {"method": {"estimator": "plain"}}, [1])
        for given in ({}, constants)
    )
    assert scaled.assessment.estimate[-1] == pytest.approx(plain.assessment.estimate[-1], abs=1e-8)
    assert scaled.assessment.estimate[-1] == pytest.approx(1 / 1.09, abs=0.016)


def test_a_ratio_counts_the_correlation_of_its_parts():
    table = {"statistic": "ratio", "of": "q", "over": "q"}
    fixed = {"method": {"allocation": "fixed", "points": [4000, 400]}, "tolerance": {}}
    outputs = mlqmc_cli.run(study("lognormal", table, 1, "iid") | fixed).summary()["outputs"]
    assert outputs["d"]["estimate"] == pytest.approx(1)
    assert outputs["d"]["std_error"] < 1e-12 < 1e-3 < outputs["q"]["std_error"]


def test_each_entry_of_an_array_has_its_own_statistic():
    result = mlqmc_cli.run(study("lognormal", {"statistic": "variance", "of": "pair"}, 2e-3))
    truth = [VARIANCE, math.exp(0.0625) * math.expm1(0.0625)]
    assert result.summary()["outputs"]["d"]["estimate"] == pytest.approx(truth, abs=8e-3)


def test_failed_samples_count_neither_for_nor_against_an_exceedance():
    patchy = study("patchy", {"statistic": "exceedance", "threshold": -5.0}, 1, "iid") | {
        "method": {"allocation": "fixed", "points": [2000]},
        "tolerance": {},
        "failures": {"policy": "skip", "max_fraction": 0.05},
    }
    summary = mlqmc_cli.run(patchy).summary()
    assert summary["levels"][0]["failures"] > 0
    assert summary["outputs"]["d"]["estimate"] == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"statistic": "std", "of": "squar"}, "Did you mean 'square'"),
        ({"statistic": "ratio", "over": "pair"}, "must be a scalar"),
    ],
)
def test_a_wrong_output_is_named(table, message):
    with pytest.raises(mlqmc_cli.MlqmcError, match=message) as caught:
        mlqmc_cli.run(study("lognormal", table, 0.1))
    assert caught.value.exit_code == 2


@pytest.mark.parametrize(
    ("derived", "exact", "tolerance"),
    [
        ({"statistic": "std"}, 0.5, 0.002),
        ({"statistic": "variance"}, 0.25, 0.002),
        ({"statistic": "quantile", "probability": 0.5}, 100, 0.3),
        ({"statistic": "cvar", "probability": 0.9}, 100 + 5 * norm.pdf(norm.ppf(0.9)), 0.3),
        ({"statistic": "exceedance", "threshold": 100}, 0.5, 0.05),
    ],
)
def test_the_bias_of_the_output_reaches_its_statistics(derived, exact, tolerance):
    write_model(MODELS)
    model = {"entry": "model.py:narrow", "dimension": 1, "inputs": "normal"}
    model["cost"] = [2.0**level for level in range(16)]
    (step,) = steps(
        {"model": model, "derived": {"d": derived}, "tolerance": {"rmse": tolerance}}, [1]
    )
    assert step.decision.status == "converged"
    assert step.assessment.estimate[-1] == pytest.approx(exact, abs=2.5 * tolerance)
