import itertools

import numpy as np
import pytest
from matplotlib.tri import LinearTriInterpolator, Triangulation
from mlqmc_models.affine_diffusion import AffineDiffusion
from mlqmc_models.inversion import BayesianInversion

WAVES = sorted(itertools.product(range(1, 50), repeat=2), key=lambda k: k[0] ** 2 + k[1] ** 2)


def mesh(n):
    nodes = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    corners = np.arange((n + 1) ** 2).reshape(n + 1, -1)[:-1, :-1].reshape(-1, 1)
    return nodes, (corners + np.array([0, n + 1, n + 2, 0, n + 2, 1])).reshape(-1, 3)


def element_by_element(n, x):
    """The nodal solution and its integral, from the textbook assembly."""
    nodes, triangles = mesh(n)
    waves = np.array(WAVES[: len(x)])
    weights = (x - 0.5) / np.sum(waves**2, axis=1) ** 2
    stiffness, mass = np.zeros((2, len(nodes), len(nodes)))
    for triangle in triangles:
        u = 1 + weights @ np.prod(np.sin(np.pi * waves * nodes[triangle].mean(axis=0)), axis=1)
        gradients = np.linalg.inv(np.column_stack([np.ones(3), nodes[triangle]]))[1:]
        stiffness[np.ix_(triangle, triangle)] += u * gradients.T @ gradients / (2 * n * n)
        mass[np.ix_(triangle, triangle)] += (1 + np.eye(3)) / (24 * n * n)
    free = np.all((nodes > 0) & (nodes < 1), axis=1)
    q = np.zeros(len(nodes))
    q[free] = np.linalg.solve(stiffness[np.ix_(free, free)], mass[free] @ (100 * nodes[:, 0]))
    return q.reshape(n + 1, n + 1), np.sum(mass @ q)


def interpolate(field, points):
    nodes, triangles = mesh(len(field) - 1)
    interpolator = LinearTriInterpolator(Triangulation(*nodes.T, triangles), field.ravel())
    return interpolator(*np.transpose(points)).filled(np.nan)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("intervals", "level", "terms"), [(2, 0, 1), (3, 1, 7), (4, 2, 1024)])
def test_agrees_with_element_by_element_assembly(intervals, level, terms):
    x = np.random.default_rng(0).random((1, terms))
    model = AffineDiffusion(terms=terms, intervals=intervals, outputs=["integral", "field"])
    field, integral = element_by_element(intervals << level, x[0])
    outputs = model.evaluate(level, x)
    np.testing.assert_allclose(outputs["field"][0], field, atol=1e-11)
    np.testing.assert_allclose(outputs["integral"], integral, rtol=1e-12)


def test_unit_coefficient_converges_to_the_fourier_series():
    odd = np.arange(1.0, 2000, 2)[:, None] ** 2
    exact = 50 * 64 / np.pi**6 * np.sum(1 / (odd * odd.T * (odd + odd.T)))
    model = AffineDiffusion(terms=1)
    coarse, fine = (model.evaluate(level, np.full((1, 1), 0.5))[0] for level in (5, 6))
    assert (coarse - exact) / (fine - exact) == pytest.approx(4, abs=0.01)


def test_each_level_has_its_own_truncation():
    model = AffineDiffusion(terms=[2, 5, 20])
    assert [model.dimension(level) for level in range(5)] == [2, 5, 20, 20, 20]
    x = np.random.default_rng(0).random((1, 5))
    assert model.evaluate(1, x)[0] == pytest.approx(element_by_element(8, x[0])[1], rel=1e-12)


def test_prolongation_keeps_the_finite_element_function():
    model = AffineDiffusion(terms=4, outputs=["integral", "field"])
    coarse = model.evaluate(0, np.random.default_rng(0).random((2, 4)))
    fine = model.prolong(1, coarse)
    expected = interpolate(coarse["field"][1], mesh(8)[0]).reshape(9, 9)
    np.testing.assert_allclose(fine["field"][1], expected, atol=1e-13)
    np.testing.assert_array_equal(fine["integral"], coarse["integral"])
    np.testing.assert_array_equal(model.prolong(1, coarse["integral"]), coarse["integral"])


def test_likelihood_compares_the_solution_with_the_data():
    sensors, data = [[0.3, 0.41], [0.72, 0.15], [1, 0.5], [0.5, 0.5]], [2.0, 2.5, 0.1, 3.0]
    x = np.random.default_rng(0).random((1, 2))
    field, integral = element_by_element(8, x[0])
    misfit = (interpolate(field, sensors) - data) / 0.2
    outputs = BayesianInversion(terms=2, sensors=sensors, data=data, noise=0.2).evaluate(0, x)
    np.testing.assert_allclose(outputs["q"], integral, rtol=1e-12)
    np.testing.assert_allclose(outputs["log_likelihood"], -misfit @ misfit / 2, rtol=1e-10)


def test_synthetic_data_single_out_one_parameter_within_the_noise():
    model = BayesianInversion(terms=1, noise=0.02)
    log_likelihood = model.evaluate(3, np.linspace(0, 1, 51)[:, None])["log_likelihood"]
    assert -15 < log_likelihood.max() < -1  # half a chi-squared variable of 8 degrees of freedom
    assert log_likelihood.min() < log_likelihood.max() - 30
    assert not np.allclose(model.data, BayesianInversion(terms=1, noise=0.02, data_seed=1).data)


def test_parameters_that_conflict_are_refused():
    with pytest.raises(ValueError, match="decreases"):
        AffineDiffusion(terms=[8, 4])
    with pytest.raises(ValueError, match="coefficient negative"):
        AffineDiffusion(decay=0.9)
    with pytest.raises(ValueError, match="2 values for 9 sensors"):
        BayesianInversion(data=[1.0, 2.0])
