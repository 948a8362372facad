import numpy as np
import pytest
from mlqmc_models.brownian import brownian_bridge


@pytest.mark.parametrize("steps", [1, 2, 5, 12, 64])
def test_covariance_is_that_of_brownian_motion(steps):
    factor = brownian_bridge(np.eye(steps), duration=2.5)
    times = np.linspace(0, 2.5, steps + 1)
    np.testing.assert_allclose(factor.T @ factor, np.minimum.outer(times, times), atol=1e-13)


@pytest.mark.parametrize("steps", [2, 6, 32])
def test_leading_columns_give_the_coarser_path(steps):
    x = np.random.default_rng(1).standard_normal((4, steps))
    paths = brownian_bridge(x)
    np.testing.assert_allclose(brownian_bridge(x[:, : steps // 2]), paths[:, ::2], atol=1e-15)
    np.testing.assert_array_equal(paths[:, -1], x[:, 0])


def test_bad_arguments_are_refused():
    for x in np.zeros(4), np.zeros((4, 0)):
        with pytest.raises(ValueError, match="shape"):
            brownian_bridge(x)
    with pytest.raises(ValueError, match="duration"):
        brownian_bridge(np.zeros((1, 4)), duration=0)
