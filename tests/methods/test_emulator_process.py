"""The emulator's parts against independent truth: scikit-learn, differences and closed forms."""

import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, WhiteKernel

from mlqmc_cli.points.inputs import inputs_from
from mlqmc_cli.statistics.emulator.hyperparameters import Posterior
from mlqmc_cli.statistics.emulator.kernel import SCALE_STEP, Kernel, Sites
from mlqmc_cli.statistics.emulator.process import CONSTANT_VARIANCE, Paths, Process
from mlqmc_cli.statistics.emulator.space import InputSpace
from mlqmc_cli.statistics.emulator.term import guess_for_first
from mlqmc_cli.statistics.functionals import Moment, Probability, Quantile, TailMean

RANDOM = np.random.default_rng(0)
RUNS, ELSEWHERE = RANDOM.standard_normal((25, 3)), RANDOM.standard_normal((7, 3))
VALUES = np.sin(RUNS[:, 0]) + 0.3 * RUNS[:, 1] * RUNS[:, 2]


def sites(features):
    return Sites(features, np.zeros(len(features)))


def kernel(lengths=(1.5, 3, 4), smooth=0.8, additive=0.5, curvature=0.2, rough=0.1, noise=0.01):
    return Kernel(np.log([*lengths, smooth, additive, curvature, rough, noise]))


@pytest.mark.parametrize("rough", [1e-12, 0.2])
def test_the_process_agrees_with_scikit_learn(rough):
    ours = Process(kernel(curvature=1e-12, rough=rough), sites(RUNS), VALUES)
    lengths = ours.kernel.lengths
    theirs = ConstantKernel(CONSTANT_VARIANCE) + WhiteKernel(ours.noise_variance)
    theirs += ours.kernel.polynomial_variances[0] * lengths[0] ** 2 * DotProduct(1e-12)
    for scale, variance in enumerate(ours.kernel.scale_variances):
        theirs += variance * RBF(SCALE_STEP ** (-scale / 2))
    fit = GaussianProcessRegressor(theirs, alpha=0, optimizer=None).fit(RUNS / lengths, VALUES)

    mean, std = fit.predict(ELSEWHERE / lengths, return_std=True)
    our_mean, variance = ours.mean_and_variance(sites(ELSEWHERE))
    assert our_mean == pytest.approx(mean, abs=1e-8)
    assert variance + ours.noise_variance == pytest.approx(std**2, rel=1e-6)
    constant = len(RUNS) * np.log(2 * np.pi) / 2
    assert ours.log_likelihood - constant == pytest.approx(fit.log_marginal_likelihood_value_)


def test_the_search_finds_a_maximum_of_the_posterior():
    posterior = Posterior(guess_for_first(VALUES, 3).prior, sites(RUNS), VALUES)
    best = posterior.likeliest()
    steps = 0.3 * np.vstack([np.eye(8), -np.eye(8)])
    nearby = [posterior.log_density(posterior.process(best.kernel.logs + step)) for step in steps]
    assert posterior.log_density(best) > max(nearby) - 0.05


def test_the_derivatives_are_those_of_the_covariance():
    def covariance(logs):
        own = Kernel(logs)
        return own.between(sites(RUNS), sites(RUNS)) + own.noise_variance * np.eye(len(RUNS))

    logs = kernel().logs
    differences = [(covariance(logs + h) - covariance(logs - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    assert kernel().derivatives(sites(RUNS)) == pytest.approx(np.array(differences), abs=1e-6)


def test_paths_have_the_posterior_mean_and_variance():
    process, random = Process(kernel(), sites(RUNS), VALUES), np.random.default_rng(1)
    paths = np.vstack([Paths(process, 20, random).at(sites(ELSEWHERE)) for _ in range(200)])
    mean, variance = process.mean_and_variance(sites(ELSEWHERE))
    assert np.abs((paths.mean(axis=0) - mean) / np.sqrt(variance)).max() < 0.06
    assert paths.var(axis=0) == pytest.approx(variance, rel=0.12)


def test_a_run_that_is_left_out_is_predicted_as_by_a_process_without_it():
    mean, variance = Process(kernel(), sites(RUNS), VALUES).left_out()
    without = Process(kernel(), sites(RUNS[1:]), VALUES[1:])
    (its_mean,), (its_variance,) = without.mean_and_variance(sites(RUNS[:1]))
    assert mean[0] == pytest.approx(its_mean)
    assert variance[0] == pytest.approx(its_variance + without.noise_variance, rel=1e-5)


@pytest.mark.parametrize(
    ("functional", "truth"),
    [
        (Moment("mean"), stats.lognorm.mean(0.5)),
        (Moment("std"), stats.lognorm.std(0.5)),
        (Moment("skewness"), stats.lognorm.stats(0.5, moments="s")),
        (Probability(2.0), stats.lognorm.sf(2, 0.5)),
        (Probability(0.5, is_below=True), stats.lognorm.cdf(0.5, 0.5)),
        (Quantile(0.9), stats.lognorm.ppf(0.9, 0.5)),
        (TailMean(0.9), np.exp(0.125) * stats.norm.sf(stats.norm.ppf(0.9) - 0.5) / 0.1),
    ],
)
def test_statistics_of_weighted_draws(functional, truth):
    cloud = InputSpace(inputs_from("normal", {}), 1).cloud(1, "test", 2**14, spread=1.5)
    found = functional.of_draws(np.exp(0.5 * cloud.scores), cloud.weights)
    assert found == pytest.approx([truth], rel=3e-3)


def test_a_cloud_gives_a_rare_value_many_points_and_its_true_weight():
    choice = {"distribution": "choice", "values": [0, 1, 2], "weights": [500, 1, 499]}
    space = InputSpace(inputs_from({"a": {"distribution": "normal"}, "k": choice}, {}), 2)
    cloud = space.cloud(1, "test", 1024, spread=1.25)
    is_rare = space.at(cloud.scores)[:, 1] == 1
    assert is_rare.sum() > 100
    assert cloud.weights[is_rare].sum() == pytest.approx(1e-3, rel=0.03)
