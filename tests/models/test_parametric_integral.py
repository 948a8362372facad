import numpy as np
import pytest
from mlqmc_models.parametric_integral import ParametricIntegral
from scipy import integrate, stats

Y = np.random.default_rng(0).random((3, 10))


def integrand(x, decay):
    j = np.arange(1.0, 11)
    return 1 / (np.pi + (2 * Y - 1) * j**-decay @ np.sin(np.pi * np.outer(j, x)))


def test_rules_agree_with_scipy():
    grid = np.linspace(0, 1, 17)
    van_der_corput = stats.qmc.Halton(1, scramble=False).random(17)[:, 0]
    for quadrature, expected in {
        "van-der-corput": integrand(van_der_corput, 3).mean(axis=1),
        "trapezoidal": integrate.trapezoid(integrand(grid, 3), grid),
        "simpson": integrate.simpson(integrand(grid, 3), x=grid),
    }.items():
        model = ParametricIntegral(quadrature=quadrature, decay=3, l0=2)
        np.testing.assert_allclose(model.evaluate(2, Y), expected, rtol=1e-14)
        assert model.cost(2) == 17


def test_default_mean():
    assert ParametricIntegral().exact == pytest.approx(0.324438920945, abs=1e-12)


def test_exact_agrees_with_a_tensor_gauss_rule():
    model = ParametricIntegral(terms=3, decay=0.5, quadrature="simpson")
    nodes, weights = np.polynomial.legendre.leggauss(14)
    y = np.stack(np.meshgrid(*[(nodes + 1) / 2] * 3), axis=-1).reshape(-1, 3)
    mean = np.kron(weights, np.kron(weights, weights)) @ model.evaluate(7, y) / 8
    assert model.exact == pytest.approx(mean, abs=1e-12)


def test_parameters_that_conflict_are_refused():
    with pytest.raises(ValueError, match="denominator could vanish"):
        ParametricIntegral(decay=0.5)
    with pytest.raises(ValueError, match="Simpson"):
        ParametricIntegral(quadrature="simpson", l0=0)
