"""The random field at any points, against the closed forms of its covariances."""

import numpy as np
import pytest
from mlqmc_models import domain_field
from mlqmc_models.domain_field import DomainField
from mlqmc_models.random_field import RandomField
from scipy import special
from scipy.spatial.distance import cdist


def notched(count, dimensions, seed):
    points = np.random.default_rng(seed).random((count, dimensions))
    return points[(points.min(axis=1) < 0.5) | (dimensions == 1)]


@pytest.mark.parametrize(
    ("dimensions", "options", "kernel"),
    [
        (1, {"covariance": "exponential"}, lambda r: np.exp(-r)),
        (2, {}, lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
        (2, {"smoothness": 1}, lambda r: (s := 2**0.5 * r + 1e-30) * special.k1(s)),
        (3, {"covariance": "gaussian"}, lambda r: np.exp(-r * r / 2)),
    ],
)
def test_the_covariance_is_the_kernel_less_the_variance_reported(dimensions, options, kernel):
    field = DomainField(notched(1500, dimensions, 0), 0.4, 64, **options)
    points = notched(300, dimensions, 1)
    sample, truth = field.at(points), kernel(cdist(points, points) / 0.4)
    terms = sample(np.eye(64))
    missing = truth - terms.T @ terms
    assert np.diag(missing).mean() == pytest.approx(field.omitted_variance, rel=0.3)
    assert field.omitted_variance < 0.04 and np.abs(missing).mean() < 0.002
    draws = sample(np.random.default_rng(2).standard_normal((20_000, 64)))
    assert np.abs(np.cov(draws.T) - truth).mean() < 0.012
    assert np.all(np.diff(field.eigenvalues) <= 0)


def test_the_eigenvalues_on_an_interval_are_the_known_ones():
    field = DomainField(np.linspace(0, 1, 2049), 0.3, 64, "exponential")
    known = RandomField(dimensions=1, correlation_length=0.3, terms=8, variance=1.0).eigenvalues
    np.testing.assert_allclose(field.eigenvalues[:8], known, rtol=0.02)


def test_anisotropy_follows_the_given_axes():
    field = DomainField(notched(1000, 2, 0), [1, 0.25], 64, "gaussian", axes=[[1, 1], [-1, 1]])
    step = 0.25 / 2**0.5
    terms = field.at([[0.3, 0.1], [0.3 + step, 0.1 + step], [0.3 - step, 0.1 + step]])(np.eye(64))
    np.testing.assert_allclose(terms[:, 0] @ terms, np.exp([0, -1 / 32, -1 / 2]), atol=1e-3)


def test_every_set_of_points_sees_one_field_and_few_terms_keep_the_lognormal_mean(monkeypatch):
    field, points = DomainField(notched(1000, 2, 0), 0.5, 32), notched(2000, 2, 1)
    x = np.random.default_rng(2).standard_normal((40_000, 32))
    few = field.lognormal_at(points[::300], mean=50, cov=0.4)
    np.testing.assert_allclose(few(x).std(axis=0), 20, rtol=0.04)
    np.testing.assert_allclose(few(x[:, :1]).mean(axis=0), 50, rtol=0.01)
    monkeypatch.setattr(domain_field, "_VALUES_KEPT", 0)
    np.testing.assert_allclose(field.lognormal_at(points, 50, 0.4)(x[0])[::300], few(x[0]))


def test_points_given_as_columns_are_refused():
    with pytest.raises(ValueError, match="one row of 1 to 3 coordinates for each point"):
        DomainField(notched(100, 2, 0).T, 0.5, 8)
