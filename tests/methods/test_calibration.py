"""Posteriors against quadrature and closed forms, and what is said about those that mislead."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mlqmc_cli
from mlqmc_cli.methods.calibration import findings
from mlqmc_cli.methods.calibration.likelihood import _normal
from mlqmc_cli.methods.calibration.posterior import Posterior
from mlqmc_cli.methods.calibration.smc import Mixture, Particles
from mlqmc_cli.points.inputs import inputs_from
from mlqmc_cli.statistics.measurements import Calibration, Reading
from validation import posteriors
from validation.posteriors import NORMAL


def test_the_sampler_gives_each_of_two_narrow_modes_its_share():
    """The likelihood cancels the prior, and leaves a known mixture."""
    centres, widths, shares = np.array([[-1.5, 0.5], [2.0, -1.0]]), [0.02, 0.1], [0.3, 0.7]

    def log_likelihood(z):
        parts = [
            np.log(share) + stats.norm.logpdf(z, centre, width).sum(axis=1)
            for centre, width, share in zip(centres, widths, shares, strict=True)
        ]
        return np.logaddexp(*parts) + (z**2).sum(axis=1) / 2

    particles = Particles(log_likelihood, Mixture.prior(2), 1024, (1,))
    draws = particles.draws(8192)
    error = particles.error_of_mean(draws)
    assert (np.abs(draws.mean(axis=0) - shares @ centres) < 3.5 * error).all()
    assert (error < 0.03 * draws.std(axis=0)).all()
    assert draws[draws[:, 0] < 0].std(axis=0) == pytest.approx(widths[0], rel=0.1)


def test_the_sampler_keeps_narrow_modes_beside_a_wide_one():
    problem = posteriors.SIDE_PEAK

    def log_likelihood(z):
        misses = (problem.function(*z.T)["y"] - problem.readings) / problem.noise
        return -(misses**2).sum(axis=1) / 2

    for seed in range(4):
        draws = Particles(log_likelihood, Mixture.prior(2), 1024, (seed,)).draws(8192)
        assert draws[:, 0].std() == pytest.approx(problem.exact[1][0], rel=0.06)


def test_shared_errors_enter_the_likelihood_as_a_full_covariance():
    random = np.random.default_rng(0)
    residuals, shared = random.normal(size=(1, 5)), random.normal(size=(1, 5, 2))
    deviations = random.uniform(0.1, 1, (1, 5))
    covariance = np.diag(deviations[0] ** 2) + shared[0] @ shared[0].T
    log, gradient = _normal(residuals, deviations, shared)
    exact = stats.multivariate_normal.logpdf(residuals[0], cov=covariance)
    assert log[0] - 2.5 * np.log(2 * np.pi) == pytest.approx(exact)
    assert gradient[0] == pytest.approx(np.linalg.solve(covariance, residuals[0]))


@pytest.mark.slow
def test_the_fins_quadrature_gives_the_reference_values():
    mean, std = posteriors.FIN.exact
    assert mean == pytest.approx([-0.30409, 0.39497, 0.29569], abs=2e-5)
    assert std == pytest.approx([0.03345, 0.04960, 0.00693], abs=2e-5)


# `make validate` runs every problem with several seeds.
QUICK = [posteriors.TWO_MODES, posteriors.UNKNOWN_NOISE]


@pytest.mark.parametrize("problem", QUICK, ids=lambda problem: problem.name)
def test_a_posterior_agrees_with_quadrature(problem, folder):
    step, posterior, runs = problem.run(folder, seed=1)
    of_means, of_spreads = problem.misses(posterior)
    assert step.decision.status == "converged" and step.asked.reason == "testing the posterior"
    assert np.abs(of_means).max() < 0.1 and np.abs(of_spreads).max() < 0.1
    assert (np.abs(of_means) < 4 * posterior.error / posterior.std).all()
    assert sum(runs) <= problem.most_runs


@pytest.mark.slow
def test_a_peak_that_the_first_runs_miss_is_found_in_the_priors_empty_cells(folder):
    posterior = posteriors.SIDE_PEAK.run(folder, seed=5)[1]
    assert np.abs(posteriors.SIDE_PEAK.misses(posterior)).max() < 0.1


def stairs(a, b):
    return {"y": np.floor(2 * np.column_stack([a, b]))}


def test_an_output_that_steps_is_handed_over_to_sampling(folder):
    study = study_of(stairs, "y[0],y[1]\n1,0", {"y": 0.1}, {"a": NORMAL, "b": NORMAL})
    summary = mlqmc_cli.run(study, progress=False).summary()
    found, truth = summary["posterior"]["a"], stats.truncnorm(0.5, 1)
    assert summary["status"] == "converged" and summary["estimator"]["name"] != "emulator"
    assert found["mean"] == pytest.approx(truth.mean(), abs=4 * found["error"])
    assert found["std"] == pytest.approx(truth.std(), rel=0.15)


def coarse_line(level, a):
    return {"y": a + 0.3 * 0.7**level}


def study_of(function, table, noise, inputs, **tables):
    Path("data.csv").write_text(table)
    model = {"entry": function, "inputs": inputs} | tables.pop("model", {})
    return {"seed": 1, "model": model, "calibration": {"data": "data.csv", "noise": noise}} | tables


def test_meshes_that_are_too_coarse_widen_the_posterior_and_end_unconverged(folder):
    """The finest mesh is off by 15 standard deviations of the noise."""
    study = study_of(coarse_line, "y\n0.5", {"y": 0.01}, {"a": NORMAL}, model={"cost": [1, 4, 16]})
    summary = mlqmc_cli.run(study, progress=False).summary()
    found = summary["posterior"]["a"]
    assert summary["status"] == "unconverged" and "levels ran out" in summary["reason"]
    assert found["std"] > 0.03 and abs(found["mean"] - 0.5) < 2.5 * found["std"]


def test_many_inputs_are_calibrated_by_sampling(folder):
    problem, row = posteriors.FIELD, posteriors.SENSORS.sum(axis=1)
    mean, std = problem.exact
    total = stats.norm(row @ mean, np.sqrt(row @ problem.covariance @ row))
    derived = {"high": {"statistic": "exceedance", "of": "total", "threshold": 0.3}}
    study = problem.study(folder) | {"seed": 1, "derived": derived}
    summary = mlqmc_cli.run(study, progress=False).summary()
    found, outputs = summary["posterior"]["k"], summary["outputs"]
    assert summary["status"] == "converged" and summary["estimator"]["name"] != "emulator"
    assert (np.abs(found["mean"] - mean) < 4 * np.array(found["error"])).all()
    assert (found["error"] <= 0.1 * np.array(found["std"])).all()
    assert found["std"] == pytest.approx(std, rel=0.2)
    for name, truth in (("total", total.mean()), ("high", total.sf(0.3))):
        assert outputs[name]["estimate"] == pytest.approx(truth, abs=4 * outputs[name]["error"])


@pytest.mark.parametrize("runs", [2_000, 12_000])
def test_a_few_samples_with_all_the_weight_do_not_converge(runs, folder):
    study = replace(posteriors.TWO_MODES, noise=0.02).study(folder)
    study |= {"seed": 1, "method": {"estimator": "sampling"}, "budget": {"runs": runs}}
    summary = mlqmc_cli.run(study, progress=False).summary()
    assert summary["status"] == "unconverged"
    assert runs > 2_000 or any("rests on only" in each for each in summary["warnings"])


def warnings_for(function, values, noise, inputs):
    """Of the exact posterior of a function of a and b."""
    readings = tuple(Reading(2, 0, "y", (k,), value, noise) for k, value in enumerate(values))
    named = inputs_from(inputs, {}, Path())
    calibration = Calibration(readings, named, 2, [], np.zeros((1, 0)), 0.1)

    def predicted(points):
        return function(*calibration.values_at(points).T[:2, :, None])

    def log_likelihood(points):
        levels = calibration.noise_at(points)
        return -(((predicted(points) - values) / levels) ** 2 / 2 + np.log(levels)).sum(axis=1)

    scores = Particles(log_likelihood, Mixture.prior(calibration.unknowns), 1024, (1,)).draws(4096)
    draws, y = calibration.values_at(scores), predicted(scores)
    moments = draws.mean(axis=0), draws.std(axis=0), 0 * draws[0]
    posterior = Posterior(
        calibration.labels, *moments, draws, scores, {}, y, 0 * y, calibration.noise_at(scores)
    )
    prior = calibration.values_at(np.random.default_rng(0).normal(size=(8192, scores.shape[1])))
    return list(findings.warnings(calibration, posterior, np.sort(prior[:, :2], axis=0)))


T = np.linspace(0, 1, 20)
NOISE = np.random.default_rng(2).normal(0, 0.02, 20)
UNIT = {"distribution": "uniform", "low": 0, "high": 1}


@pytest.mark.parametrize(
    ("function", "values", "noise", "prior", "words"),
    [
        (lambda a, b: a + b * T, 0.3 + 0.5 * T + NOISE, 0.02, NORMAL, None),
        (lambda a, b: a + b * T, 0.3 + 0.5 * T + NOISE, None, UNIT, None),
        (lambda a, b: a + b * T, 0.3 + 0.5 * T + NOISE, 0.005, NORMAL, "within the noise"),
        (lambda a, b: a + b * T, 0.3 + T**3 + NOISE, None, NORMAL, "pattern along its entries"),
        (lambda a, b: a + 0 * b * T, 0.3 + NOISE, 0.02, NORMAL, "nothing about b"),
        (lambda a, b: a * b * T, 0.3 * T + NOISE, 0.02, UNIT, "cannot tell a and b apart"),
        (lambda a, b: a + b * T, 0.3 + 1.02 * T + NOISE, 0.02, UNIT, "b presses against the upper"),
        (lambda a, b: a + b * T, -4 + 0.5 * T + NOISE, 0.02, NORMAL, "a presses against the lower"),
        (lambda a, b: a + b * b * T, 0.3 + T + NOISE, 0.02, NORMAL, "b has separate modes"),
        (lambda a, b: a + b * T[:2], np.array([0.3, 0.32]), None, NORMAL, "too few to show"),
    ],
)
def test_a_posterior_that_would_mislead_gets_a_warning(function, values, noise, prior, words):
    found = warnings_for(function, values, noise, {"a": prior, "b": prior})
    assert any(words in each for each in found) if words else found == []
    assert len(found) <= 1 or words == "too few to show"


@pytest.mark.slow
def test_a_misfit_is_reported_only_after_the_prior_has_been_searched(folder):
    problem = replace(posteriors.TWO_MODES, readings=[[0.2, 1.2]])  # cosh is at least 1
    summary = mlqmc_cli.run(problem.study(folder) | {"seed": 1}, progress=False).summary()
    assert any("cannot fit the data" in each for each in summary["warnings"])
    assert summary["calibration"]["p_value"] < 1e-6 and sum(summary["evaluations"]) >= 28
