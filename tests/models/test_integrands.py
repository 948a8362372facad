import numpy as np
import pytest
from mlqmc_models.integrands import GenzCornerPeak, RidgeJohnson, RidgeKink, SumXExp
from scipy import stats


@pytest.mark.parametrize("dimensions", [3, 32])
@pytest.mark.parametrize(
    ("integrand", "error"),
    [(SumXExp, 1e-4), (RidgeKink, 2e-4), (RidgeJohnson, 5e-3), (GenzCornerPeak, 1e-5)],
)
def test_means(integrand, error, dimensions):
    model = integrand(dimensions=dimensions)
    x = stats.qmc.Sobol(dimensions, seed=0).random(2**15)
    values = model.evaluate(0, stats.norm.ppf(x) if model.inputs == "normal" else x)
    assert values.std() > 0.05
    assert values.mean() == pytest.approx(model.exact, abs=error)


def test_corner_peak_values():
    assert GenzCornerPeak().exact == pytest.approx(0.048765810009, abs=1e-12)
    assert GenzCornerPeak(dimensions=1).exact == pytest.approx(1 / 1.25, rel=1e-12)


def test_johnson_ridge_is_the_quantile_transform():
    u = np.linspace(-3, 3, 7)
    law = stats.johnsonsu(1, 1)
    values = RidgeJohnson(dimensions=1).evaluate(0, u[:, None])
    np.testing.assert_allclose(values, law.ppf(stats.norm.cdf(u)) - law.mean(), rtol=1e-10)
