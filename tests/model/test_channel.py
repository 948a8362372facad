"""The heated channel, against the same equations solved on the whole grid, exactly in time."""

import numpy as np
import pytest
from mlqmc_models.channel import HeatedChannel
from scipy import sparse
from scipy.integrate import quad
from scipy.sparse.linalg import expm_multiply

X = np.random.default_rng(39).random((1, 30))


def formula_39(position):
    heights, centres, widths = X.reshape(3, 10)
    distances = (position - (0.04 + 0.92 * centres)) / (0.01 + 0.01 * widths)
    return 1000 * (1 + np.sum((2000 * heights - 1000) * np.exp(-(distances**2) / 2)))


def test_the_wall_flux_is_the_papers():
    means = [32 * quad(formula_39, i / 32, (i + 1) / 32)[0] for i in range(32)]
    np.testing.assert_allclose(HeatedChannel().wall_flux(32, X)[0], means, rtol=1e-9)


def test_the_temperature_is_that_of_a_solve_on_the_whole_grid():
    model, nx, ny = HeatedChannel(), 128, 40
    shift = sparse.csr_array(np.roll(np.eye(nx), 1, axis=1))
    across = np.eye(ny, k=1) + np.eye(ny, k=-1)
    across -= np.diag(across.sum(axis=1))
    y = (np.arange(ny) + 0.5) / ny
    rate = 0.01 * sparse.kronsum(across * ny**2, (shift + shift.T - 2 * sparse.eye(nx)) * nx**2)
    rate -= sparse.kron((shift - shift.T) * nx / 2, np.diag(4 * y * (1 - y)))
    source = np.zeros((nx, ny))
    source[:, 0] = model.wall_flux(nx, X)[0] * ny / 1000
    system = sparse.bmat([[rate, source.reshape(-1, 1) / 1e6], [None, np.zeros((1, 1))]])
    end = expm_multiply(system.tocsr(), np.append(np.zeros(nx * ny), 1e6))[:-1].reshape(nx, ny)
    assert model.evaluate(2, X)[0] == pytest.approx(end[[-1, 0], 3:5].mean(), rel=1e-3)


def test_a_steady_flux_converges_to_the_closed_form_with_second_order():
    model = HeatedChannel(amplitude=0)
    # A slab this thick is a half-space: 2 sqrt(t / k) ierfc(y / (2 sqrt(k t))).
    assert model.exact == pytest.approx(20 * 0.19964122837, rel=1e-9)
    errors = [model.evaluate(level, X)[0] - model.exact for level in (1, 2, 3)]
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(4, rel=0.02)
