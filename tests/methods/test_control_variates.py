"""A surrogate has a mean of zero whatever it was fitted to, and finds the structure there is."""

import numpy as np
import pytest
from scipy import special, stats

from mlqmc_cli.statistics import regression, surrogate
from mlqmc_cli.statistics.bias import estimate_bias
from mlqmc_cli.statistics.kink import find_kink
from mlqmc_cli.statistics.surrogate import Coordinates, Kink


def coordinates(uniform):
    return Coordinates(uniform.T.copy(), special.ndtri(uniform.T))


def fitted(function, dimension, count):
    """The function and its surrogate, at many new points."""
    given = coordinates(np.random.default_rng(1).random((count, dimension)))
    found = regression.fit(
        given, function(given.uniform, given.normal)[:, None], np.zeros((0, count, 1))
    )
    new = coordinates(stats.qmc.Sobol(dimension, seed=2).random(2**15))
    return function(new.uniform, new.normal), found.at(new, np.zeros((0, 2**15, 1)))[:, 0]


def test_the_polynomials_are_scipys():
    x = np.linspace(0.01, 0.99, 9)
    for k, found in enumerate(surrogate.legendre(x, 12, [])):
        assert found == pytest.approx(np.sqrt(2 * k + 1) * special.eval_sh_legendre(k, x))
    for k, found in enumerate(surrogate.hermite(4 * x, 4, [])):
        assert found == pytest.approx(
            special.eval_hermitenorm(k, 4 * x) / special.factorial(k) ** 0.5
        )


def test_each_term_of_the_spline_has_a_mean_of_zero():
    along = np.linspace(-9, 9, 36001)
    terms = surrogate.ridge_terms(along, np.arange(surrogate.RIDGE_TERMS))
    assert terms @ stats.norm.pdf(along) * (along[1] - along[0]) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("function", "dimension", "count", "left"),
    [
        (lambda u, z: np.exp(0.2 * z[0] - 0.1 * z[2]) * (1 + 0.1 * z[1]), 3, 256, 0.01),
        (lambda u, z: 1 / (1 + 9 * (u[0] - 0.4) ** 2) * (1 + u[1]), 2, 256, 0.01),
        (lambda u, z: u[0] ** 2 * z[1] + z[1] ** 2 + u[0], 2, 256, 1e-6),
        (lambda u, z: np.maximum(z[::3].sum(axis=0) - 1, 0), 12, 512, 0.05),
    ],
    ids=["normal", "uniform", "mixed", "kink"],
)
def test_structure_is_found(function, dimension, count, left):
    truth, values = fitted(function, dimension, count)
    assert (truth - values).std() < left * truth.std()
    assert abs(values.mean()) < 1e-3 * truth.std()


@pytest.mark.parametrize("count", [24, 48, 96])
def test_rounding_does_not_choose_the_terms(count):
    """The same samples in another order are rounded differently, as on another processor."""
    for seed in range(20):
        uniform = np.random.default_rng(seed).random((count, 2))
        bases = []
        for given in map(coordinates, (uniform, uniform[::-1])):
            values = np.exp(0.3 * given.normal[0] - 0.2 * given.normal[1]) + 0.1 * given.normal[0]
            bases.append(regression.fit(given, values[:, None], np.zeros((0, count, 1))).basis)
        assert (bases[0].terms, bases[0].ridge) == (bases[1].terms, bases[1].ridge)


def test_each_term_of_a_kink_has_a_mean_of_zero():
    normal = special.ndtri(stats.qmc.Sobol(2, seed=1).random(2**16).T)
    terms = Kink(np.array([0.6, -0.8]), 0.7).terms(normal, 5)
    assert terms.mean(axis=1) == pytest.approx(np.zeros(5), abs=5e-4)


def test_a_kink_is_found_only_where_there_is_one():
    points = coordinates(np.random.default_rng(1).random((256, 4)))
    z = points.normal
    force = z[2] + 5 * np.maximum(0.8 * z[0] - 0.6 * z[1] - 0.3, 0) * (1 + 0.1 * z[3])
    found = find_kink(points, force, None)
    assert [*found.direction, found.location] == pytest.approx([0.8, -0.6, 0, 0, 0.3], abs=0.01)
    assert find_kink(points, np.exp(0.3 * z[0] - 0.2 * z[1]), None) is None


def test_an_error_constant_that_scatters_is_within_the_spread():
    constants = 1 + 0.1 * np.random.default_rng(1).standard_normal((12, 7))
    for errors in constants * 2.0 ** -np.arange(7):
        means = -np.diff(errors)[:, None]
        found = estimate_bias(means, np.full_like(means, 1e-6))
        assert abs(found.centre[0, 0] - errors[-1]) < 2.5 * found.spread[0, 0] < 2 * errors[-1]


def test_noise_is_not_fitted():
    truth, values = fitted(lambda u, z: np.sin(1e6 * u[0]), 20, 512)
    assert values.var() < 0.1 * truth.var()


def test_the_gains_are_the_derivatives_of_the_extrapolation():
    means = np.array([[1.0], [0.3], [0.085], [0.02]])

    def tail(means):
        found = estimate_bias(means, np.full_like(means, 2e-3))
        return found.sign[0] * found.centre[0, 0], found.gains[:, 0]

    value, gains = tail(means)
    for k in (1, 2, 3):  # the first also sets the scale of the prior
        moved, _ = tail(means + 1e-7 * np.eye(4)[:, k : k + 1])
        assert (moved - value) / 1e-7 == pytest.approx(gains[k], rel=1e-2, abs=1e-3)
