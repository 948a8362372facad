import numpy as np
from mlqmc_models.exponential import exponentiate


def test_agrees_with_numpy_to_two_units_in_the_last_place():
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.uniform(-708, 708, 50_000), rng.standard_normal(50_001)])
    expected = np.exp(values)
    exponentiate(values)
    np.testing.assert_array_max_ulp(values, expected, maxulp=2)


def test_extreme_arguments():
    values = np.array([0.0, 800.0, -800.0, np.inf, -np.inf, np.nan] * 5)
    exponentiate(values)
    np.testing.assert_array_equal(values, [1.0, np.inf, 0.0, np.inf, 0.0, np.nan] * 5)
