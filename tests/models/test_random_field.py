import itertools

import numpy as np
import pytest
from mlqmc_models.random_field import RandomField
from mlqmc_models.separable import SeparableSum
from scipy.spatial.distance import cdist


def test_spectrum_of_the_flow_cell():
    line = RandomField(dimensions=1, correlation_length=0.075, terms=60).eigenvalues
    np.testing.assert_allclose(line[:3], [0.143936, 0.128184, 0.108034], atol=1e-6)
    cube = RandomField(dimensions=3, correlation_length=0.075, terms=2000).eigenvalues
    products = np.sort(np.kron(line, np.kron(line, line)))[::-1]
    np.testing.assert_allclose(cube, products[:2000], rtol=1e-12)
    assert cube.sum() == pytest.approx(0.545, abs=1e-3)


@pytest.mark.parametrize("length", [1e-3, 0.3, 1e6])
def test_eigenvalues_agree_with_a_discretised_operator(length):
    # The kernel integrated over each cell, seen from each centre.
    distances = np.subtract.outer((np.arange(400) + 0.5) / 400, np.arange(401) / 400)
    operator = np.diff(length * np.sign(distances) * np.expm1(-np.abs(distances) / length))
    field = RandomField(dimensions=1, correlation_length=length, terms=4)
    np.testing.assert_allclose(field.eigenvalues, np.linalg.eigvalsh(operator)[:-5:-1], rtol=1e-3)


@pytest.mark.parametrize(
    ("dimensions", "covariance", "terms", "error"),
    [
        (1, "exponential", 1000, 3e-3),
        (2, "exponential", 2000, 3e-2),
        (1, "gaussian", 50, 1e-10),
        (3, "gaussian", 1000, 1e-9),
    ],
)
def test_covariance(dimensions, covariance, terms, error):
    field = RandomField(
        dimensions=dimensions,
        correlation_length=0.6,
        terms=terms,
        variance=2.0,
        covariance=covariance,
    )
    axes = [[0.0, 0.2, 0.35, 0.9, 1.0], [0.1, 0.6], [0.3, 0.4, 0.8]][:dimensions]
    factor = field.on_grid(axes)(np.eye(terms)).reshape(terms, -1)
    points = np.array(list(itertools.product(*axes))) / 0.6
    if covariance == "gaussian":
        expected = 2 * np.exp(-cdist(points, points, "sqeuclidean") / 2)
    else:
        expected = 2 * np.exp(-cdist(points, points, "cityblock"))
    np.testing.assert_allclose(factor.T @ factor, expected, atol=error, rtol=0)


def test_a_shorter_expansion_takes_the_leading_inputs():
    def sample(terms):
        field = RandomField(dimensions=3, correlation_length=0.2, terms=terms)
        return field.on_grid([[0.1, 0.7], [0.2, 0.3], [0.9]])(np.eye(terms))

    longest = sample(200)
    for terms in 1, 2, 3, 9, 50:
        np.testing.assert_allclose(sample(terms), longest[:terms], atol=1e-14)


@pytest.mark.parametrize("shape", [(5,), (1, 1), (3, 600), (4, 4, 4), (3, 25, 31)])
def test_separable_sum_agrees_with_the_dense_matrix(shape):
    rng = np.random.default_rng(0)
    modes = rng.permutation(np.unique(rng.integers(11, size=(40, len(shape))), axis=0))
    factors = [rng.standard_normal((11, points)) for points in shape]
    matrix = np.ones((len(modes), 1))
    for factor, mode in zip(factors, modes.T, strict=True):
        matrix = (matrix[:, :, None] * factor[mode, None]).reshape(len(modes), -1)
    x = rng.standard_normal((3, len(modes)))
    values = SeparableSum(modes, factors, len(modes))(x)
    np.testing.assert_allclose(values, (x @ matrix).reshape(3, *shape), atol=1e-12)


@pytest.mark.parametrize("axes", [[[0.5]], [[0.5], [1.5]], [[0.5], []], [0.5, 0.5]])
def test_a_grid_that_does_not_fit_is_refused(axes):
    with pytest.raises(ValueError, match="axes"):
        RandomField(dimensions=2, correlation_length=0.3, terms=5).on_grid(axes)
