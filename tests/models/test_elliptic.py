import numpy as np
import pytest
from mlqmc_models.elliptic import Elliptic1D
from scipy import stats


@pytest.mark.parametrize("level", [0, 3])
def test_agrees_with_a_dense_solve(level):
    x = np.random.default_rng(0).standard_normal((1, 8))
    n, k = 4 << level, np.arange(1, 9)
    nodal = np.exp(np.sin(np.pi * np.outer(np.arange(1, n) / n, k)) @ (x[0] / k))
    faces = np.concatenate([nodal[:1], (nodal[1:] + nodal[:-1]) / 2, nodal[-1:]])
    gradient = n * np.diff(np.eye(n + 1), axis=0)[:, 1:-1]
    u = np.linalg.solve(gradient.T * faces @ gradient, np.ones(n - 1))
    assert Elliptic1D().evaluate(level, x)[0] == pytest.approx(u[n // 2 - 1], rel=1e-12)


def test_exact_is_the_limit_of_the_levels_with_two_terms():
    model = Elliptic1D(terms=2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    x = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    fine, coarse = model.evaluate_pair(9, x)
    mean = np.kron(weights, weights) @ (4 * fine - coarse) / 3 / (2 * np.pi)
    assert model.exact == pytest.approx(mean, abs=1e-8)


def test_exact_agrees_with_quasi_monte_carlo():
    model = Elliptic1D()
    fine, coarse = model.evaluate_pair(5, stats.norm.ppf(stats.qmc.Sobol(8, seed=0).random(2**16)))
    assert model.exact == pytest.approx(np.mean(4 * fine - coarse) / 3, abs=5e-5)
    assert Elliptic1D(terms=9).exact is None
