import numpy as np
import pytest
from mlqmc_models.nonlinear_darcy import NonlinearDarcy
from mlqmc_models.random_field import RandomField
from scipy.optimize import root


def maximum_by_general_root_finding(x, forcing_variance):
    nodes, midpoints = np.arange(1, 8) / 8, (np.arange(8) + 0.5) / 8
    shared = {"dimensions": 2, "correlation_length": 0.5}
    a = RandomField(terms=32, covariance="gaussian", **shared)
    g = RandomField(terms=64, variance=forcing_variance, **shared)
    forcing = g.on_grid([nodes, nodes])(np.hstack([x[:, :64:2], x[:, 64:]]))[0]
    along_x = np.exp(a.on_grid([midpoints, nodes])(x[:, 1:64:2])[0])
    along_y = np.exp(a.on_grid([nodes, midpoints])(x[:, 1:64:2])[0])

    def residual(interior):
        q = np.pad(interior.reshape(7, 7), 1)
        divergence = np.diff(along_x * np.diff(q[:, 1:-1], axis=0), axis=0)
        divergence += np.diff(along_y * np.diff(q[1:-1]))
        return interior**3 - (64 * divergence + forcing).ravel()

    solution = root(residual, np.zeros(49), method="lm", tol=1e-14)
    assert solution.success
    return max(solution.x.max(), 0)


@pytest.mark.parametrize("forcing_variance", [1.0, 1e4, 1e8])
def test_agrees_with_general_root_finding(forcing_variance):
    x = np.random.default_rng(0).standard_normal((6, 96))
    expected = [maximum_by_general_root_finding(row[None], forcing_variance) for row in x]
    maxima = NonlinearDarcy(forcing_variance=forcing_variance).evaluate(0, x)
    np.testing.assert_allclose(maxima, expected, atol=1e-7 * max(expected))


def test_levels_are_coupled_through_the_leading_inputs():
    model = NonlinearDarcy()
    x = np.random.default_rng(0).standard_normal((200, model.dimension(3)))
    levels = [model.evaluate(level, x[:, : model.dimension(level)]) for level in range(4)]
    spreads = np.std(np.diff(levels, axis=0, prepend=0), axis=1)
    assert np.all(spreads[1:] < spreads[:-1] / 2)
