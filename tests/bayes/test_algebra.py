"""The fast formulas against dense O(n^3) algebra on kernels written from their definitions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.special import bernoulli, comb

from mlqmc_cli.points import PointSpec, open_stream
from mlqmc_cli.sampling.posteriors import design_of
from mlqmc_cli.statistics.bayes.likelihood import Kernel, fit, negative_log_likelihood
from mlqmc_cli.statistics.bayes.posterior import SIZES, Process
from mlqmc_cli.statistics.bayes.warm_starts import FitSchedule

SPECS = {
    "sobol": PointSpec("sobol", seed=3),
    "interlaced": PointSpec("sobol", seed=4, interlacing=2),
    "lattice": PointSpec("lattice", seed=5, periodize=True),
}
each_spec = pytest.mark.parametrize("spec", SPECS.values(), ids=SPECS)


def bernoulli_kernels(x):
    difference, numbers = (x[:, None] - x[None]) % 1, bernoulli(8)
    return [
        sum(comb(order, k) * numbers[k] * difference ** (order - k) for k in range(order + 1))
        / numbers[order]
        for order in (2, 4, 6, 8)
    ]


def walsh_kernels(x):
    """Sums over the binary digits a, with signs of -1 where two points' digits differ."""
    places = np.arange(1, 53)
    signs = 1 - 2 * (np.floor(x[:, None] * 2.0**places) % 2)
    signs = signs[:, None] * signs[None]
    # The Walsh functions whose last digit is a add up to 0 unless all earlier digits agree.
    agreed = np.cumprod(np.concatenate([np.ones_like(signs[..., :1]), signs[..., :-1] > 0], -1), -1)
    by_last_digit = agreed * signs
    singles = signs @ (3 * 4.0**-places)
    pairs = singles**2 - np.sum(9 * 16.0**-places)
    return [
        by_last_digit @ 2.0**-places,
        by_last_digit @ (3 * 4.0**-places),
        pairs / pairs[0, 0],
        singles,
    ]


class Dense:
    def __init__(self, spec, points, dimension):
        x = open_stream(replace(spec, periodize=False), 0, dimension).uniform(0, points)
        kernels = bernoulli_kernels if spec.kind == "lattice" else walsh_kernels
        self.base, self.points = np.array([kernels(column) for column in x.T]), points

    def gram(self, kernel, fitted_points=None):
        factors = 1 + kernel.weights[:, None, None] * np.tensordot(kernel.mix, self.base, (0, 1))
        gram = factors.prod(axis=0)
        nugget = kernel.nugget(fitted_points or self.points)
        return gram + nugget * (gram[0, 0] - 1) * np.eye(self.points)

    def contrasts(self):
        """Orthonormal bases of the pairs' sums, less the mean, and of their differences."""
        half = self.points // 2
        sums = np.kron(hadamard(half)[1:], [1, 1]) / np.sqrt(self.points)
        return sums, np.kron(np.eye(half), [1, -1]) / np.sqrt(2)

    def likelihood(self, kernel, rows):
        gram, total = self.gram(kernel), 0.0
        for basis in self.contrasts():
            part, seen = basis @ gram @ basis.T, basis @ rows.T
            scales = np.sum(seen * np.linalg.solve(part, seen), axis=0) / len(basis)
            total += np.linalg.slogdet(part)[1] + len(basis) * np.log(scales).mean()
        return total / 2

    def scale(self, kernel, y):
        basis = self.contrasts()[0]
        part = basis @ self.gram(kernel) @ basis.T
        return basis @ y @ np.linalg.solve(part, basis @ y) / len(basis)

    def integral(self, gram):
        """Kriging with an unknown mean. The kernel integrates to 1 in either argument."""
        solved = np.linalg.solve(gram, np.ones(len(gram)))
        precision = solved.sum()
        return solved / precision, 1 - precision + (1 - precision) ** 2 / precision


def some_kernel(dimension, seed=0):
    typical = Kernel.typical(dimension).parameters
    return Kernel(typical + np.random.default_rng(seed).normal(size=typical.shape))


def some_rows(spec, points, dimension):
    x = open_stream(spec, 0, dimension).uniform(0, points)
    return np.array(
        [np.exp(x @ (1 / np.arange(1, dimension + 1))), np.abs(x[:, 0] - x[:, -1] ** 3)]
    )


@pytest.mark.thinned(4)
@each_spec
@pytest.mark.parametrize(("points", "dimension"), [(16, 1), (64, 5), (16, 40)])
def test_likelihood_and_gradient_match_dense_algebra(spec, points, dimension):
    design, dense = design_of(spec, 0, dimension), Dense(spec, points, dimension)
    kernel, rows = some_kernel(dimension), some_rows(spec, points, dimension)
    value, gradient = negative_log_likelihood(design, kernel, design.spectrum(rows) ** 2)
    # The fast transforms are sqrt(n) times orthonormal ones.
    constant = (points - 1) / 2 * np.log(points)
    assert value - constant == pytest.approx(dense.likelihood(kernel, rows), abs=1e-8)
    slopes = [
        dense.likelihood(Kernel(kernel.parameters + step), rows)
        - dense.likelihood(Kernel(kernel.parameters - step), rows)
        for step in 1e-4 * np.eye(len(gradient))
    ]
    np.testing.assert_allclose(gradient, np.array(slopes) / 2e-4, rtol=1e-5, atol=1e-6)


@each_spec
def test_posterior_and_its_projections_match_dense_algebra(spec):
    points, dimension = 32, 4
    design, kernel = design_of(spec, 0, dimension), some_kernel(dimension, seed=1)
    y = some_rows(spec, points, dimension)[:1]
    process = Process(design, kernel, points)
    variance = process.variance(design.spectrum(y) ** 2)[0]
    scale = Dense(spec, points, dimension).scale(kernel, y[0])
    for bits in (5, 6, 7):
        dense = Dense(spec, 2**bits, dimension)
        weights, expected = dense.integral(dense.gram(kernel, points))
        np.testing.assert_allclose(weights, 2.0**-bits, rtol=1e-7)  # the plain mean
        projected = variance * process.curve[bits] / process.curve[5]
        assert projected == pytest.approx(scale * expected, rel=1e-7)


@each_spec
def test_points_made_block_by_block_are_the_streams(spec):
    """Beyond one block, where the dense matrices above do not reach."""
    points, dimension = 2048, 3
    design, kernel = design_of(spec, 0, dimension), some_kernel(dimension)
    x = open_stream(replace(spec, periodize=False), 0, dimension).uniform(0, points)
    chosen = np.append(0, np.random.default_rng(0).integers(points, size=40))
    kernels = bernoulli_kernels if spec.kind == "lattice" else walsh_kernels
    base = np.array([kernels(column) for column in x[chosen].T])[:, :, 0]
    factors = 1 + kernel.weights[:, None] * (kernel.mix @ base)
    column = design.column(kernel.shares, kernel.mix, points)
    np.testing.assert_allclose(
        column[chosen] * np.prod(1 + kernel.weights), factors.prod(axis=0) - 1, atol=1e-12
    )
    np.testing.assert_array_equal(
        design.column(kernel.shares, kernel.mix, 512, 1024), column[1024:1536]
    )

    power = design.spectrum(some_rows(spec, points, dimension)) ** 2
    direction = 1e-5 * np.random.default_rng(1).normal(size=kernel.parameters.shape)
    above, below = (
        negative_log_likelihood(design, Kernel(kernel.parameters + step), power)[0]
        for step in (direction, -direction)
    )
    gradient = negative_log_likelihood(design, kernel, power)[1]
    assert gradient @ direction == pytest.approx((above - below) / 2, rel=1e-5)


@pytest.mark.parametrize("log_weight", [0.0, -40.0])
def test_a_tiny_variance_does_not_cancel(log_weight):
    """On one coordinate, the mean of the degree-4 Bernoulli kernel is exactly n^-4."""
    kernel = Kernel(np.array([log_weight, 0, -60, -60, 0, -60, -60, 0]))
    curve = Process(design_of(SPECS["lattice"], 0, 1), kernel, 256).curve / kernel.shares[0]
    exact = SIZES**-4 + kernel.nugget(256) / SIZES
    np.testing.assert_allclose(curve[:11], exact[:11], rtol=1e-3)
    # Below the rounding of the sum it errs on the safe side, and keeps falling.
    assert (curve[11:] >= 0.99 * exact[11:]).all()
    assert (curve[1:] <= 0.51 * curve[:-1]).all()


@each_spec
@pytest.mark.parametrize("log_weight", [-50.0, 0.0, 50.0])
def test_thousands_of_coordinates_stay_finite_at_any_weights(spec, log_weight):
    design, kernel = design_of(spec, 0, 3000), Kernel.typical(3000)
    kernel.parameters[:2] = log_weight, 0
    power = design.spectrum(some_rows(spec, 32, 3000)) ** 2
    value, gradient = negative_log_likelihood(design, kernel, power)
    assert np.isfinite([value, *gradient]).all()
    assert Process(design, kernel, 32).unit_variance > 0


@pytest.mark.parametrize("kind", ["sobol", "lattice"])
def test_a_late_coordinate_is_not_lost_to_an_early_warm_start(kind):
    design = design_of(SPECS[kind], 0, 300)
    x = open_stream(SPECS[kind], 0, 300).uniform(0, 2048)
    samples = np.exp(x[:, 211] + x[:, 90])[None]
    kernel = FitSchedule(design).kernels(samples)[1]
    variance = Process(design, kernel, 2048).variance(design.spectrum(samples) ** 2)
    assert variance < 1e-4 * samples.var() / 2048


@pytest.mark.parametrize("kind", ["sobol", "lattice"])
def test_the_fit_finds_the_coordinates_that_matter(kind):
    spec = SPECS[kind]
    x = open_stream(spec, 0, 30).uniform(0, 2048)
    samples = (np.exp(x[:, 11] * x[:, 23]) + 0.01 * x.sum(axis=1))[None]
    kernel = FitSchedule(design_of(spec, 0, 30)).kernels(samples)[1]
    assert set(np.argsort(kernel.weights)[-2:]) == {11, 23}


def test_the_fit_finds_the_smoothness():
    spec = PointSpec("lattice", seed=2)
    design, x = design_of(spec, 0, 1), open_stream(spec, 0, 1).uniform(0, 128)[:, 0]
    for degree, y in enumerate([x, x * (1 - x), x * (1 - x) * (1 - 2 * x)]):
        # A jump in derivative r makes the spectrum fall as k^-(r + 1): Bernoulli degree 2r + 2.
        kernel = fit(design, Kernel.typical(1), design.spectrum(y[None]) ** 2 + 1e-30, 200)[1]
        assert np.argmax(kernel.mix) == degree
