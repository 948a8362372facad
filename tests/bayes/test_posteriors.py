"""Posteriors of awkward samples, against errors that are known."""

import tracemalloc

import numpy as np
import pytest
from scipy.special import ndtri

from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.moments import moments_of
from mlqmc_cli.points import PointSpec, open_stream
from mlqmc_cli.sampling.posteriors import design_of
from mlqmc_cli.statistics.bayes import outputs
from mlqmc_cli.statistics.bayes.warm_starts import EVERY_DOUBLING
from mlqmc_cli.statistics.levels import LevelStatistics

each_kind = pytest.mark.parametrize("kind", ["sobol", "lattice"])


def sampled(f, dimension, points, kind="sobol", seed=0):
    """The samples by column, and a fresh fit for them."""
    spec = PointSpec(kind, seed, periodize=kind == "lattice")
    samples = np.atleast_2d(f(open_stream(spec, 0, dimension).uniform(0, points)))
    layout = Layout((("q", (len(samples),)),))
    return samples, outputs.Fits(design_of(spec, 0, dimension), layout, EVERY_DOUBLING)


def series_of(samples, fits):
    points = samples.shape[1]
    prefix = 1 << points.bit_length() - 1
    fit = fits.posterior(prefix, lambda columns: samples[columns, :prefix])
    moments = moments_of(0, (np.ascontiguousarray(samples.T),), 1)
    return outputs.with_posterior(
        LevelStatistics.of((0,), moments, points, False, None).correction,
        fit,
        points,
        moments.count,
    )


def errors_and_claims(f, exact, dimension, points, kind, seeds=30):
    runs = [series_of(*sampled(f, dimension, points, kind, seed)) for seed in range(seeds)]
    return np.array([(run.mean[0] - exact, np.sqrt(run.error_variance[0])) for run in runs]).T


def product(x):
    return np.prod(1 + (x - 0.5) / np.arange(1, x.shape[1] + 1), axis=1)


def wave(x):
    return np.sin(2 * x[:, 0] + x[:, 1] * x[:, 2])


def failing(x):
    return np.where(x[:, 3] < 0.05, np.nan, product(x[:, :3]))


@pytest.mark.thinned(4)
@each_kind
@pytest.mark.parametrize(
    ("f", "exact", "dimension", "points"),
    [
        (lambda x: np.abs(ndtri(x) @ [0.8, 0.4, 0.4, 0.2]), np.sqrt(2 / np.pi), 4, 256),
        (product, 1.0, 500, 32),
        (lambda x: 1.0 * (x[:, 0] < 0.377), 0.377, 2, 64),
        (lambda x: x[:, 0] ** -0.3, 1 / 0.7, 2, 256),
        (failing, 1.0, 4, 128),
        (product, 1.0, 4, 100),
    ],
    ids=["kink", "more coordinates than points", "step", "pole", "failures", "between rules"],
)
def test_intervals_cover_and_are_not_idle(f, exact, dimension, points, kind):
    errors, claims = errors_and_claims(f, exact, dimension, points, kind)
    assert np.mean(np.abs(errors) <= 1.96 * claims) >= 0.9
    assert np.median(claims) < 4 * np.sqrt(np.mean(errors**2))


def test_a_fit_does_not_depend_on_the_fits_before_it():
    samples, stepwise = sampled(wave, 3, 512)
    for points in (16, 256, 64):
        series_of(samples[:, :points], stepwise)
    at_once = series_of(*sampled(wave, 3, 512))
    np.testing.assert_array_equal(series_of(samples, stepwise).projected, at_once.projected)


@pytest.mark.parametrize(("shift", "factor"), [(1e6, 1.0), (0.0, 1e-60), (0.0, -1e60)])
def test_units_and_offsets_do_not_matter(shift, factor):
    plain = series_of(*sampled(wave, 3, 128))
    moved = series_of(*sampled(lambda x: shift + factor * wave(x), 3, 128))
    assert moved.error_variance / factor**2 == pytest.approx(plain.error_variance, rel=1e-4)


def test_a_smooth_periodic_function_reaches_a_tiny_error_that_holds():
    def f(x):
        return np.prod(1 + np.cos(np.pi * x) / (2 + np.cos(np.pi * x) ** 2), axis=1)

    series = series_of(*sampled(f, 2, 2**15, "lattice"))
    assert abs(series.mean[0] - 1) < np.sqrt(series.error_variance[0]) < 1e-9


def test_a_few_columns_get_kernels_of_their_own():
    both = series_of(*sampled(lambda x: [wave(x), 1.0 * (x.sum(axis=1) > 1)], 3, 256))
    assert both.error_variance[0] == series_of(*sampled(wave, 3, 256)).error_variance[0]


def test_a_field_has_a_scale_for_each_column_however_it_is_read(monkeypatch):
    amplitudes = np.append(0.0, np.geomspace(1e-3, 1e3, 39))

    def field(x):
        return 5 + np.outer(amplitudes, wave(x))

    whole = series_of(*sampled(field, 3, 128))
    alone = series_of(*sampled(wave, 3, 128)).error_variance
    np.testing.assert_allclose(whole.error_variance, amplitudes**2 * alone, rtol=1e-4)
    monkeypatch.setattr(outputs, "VALUES_READ", 7 * 128)
    np.testing.assert_allclose(series_of(*sampled(field, 3, 128)).projected, whole.projected)


def test_many_outputs_share_a_bounded_number_of_kernels():
    groups = outputs.kernel_groups(Layout(tuple((f"q{i}", (2,)) for i in range(100))))
    assert len(groups) <= 16
    np.testing.assert_array_equal(np.concatenate(groups), np.arange(200))


def test_an_event_beyond_the_fitted_prefix_counts():
    samples, fits = sampled(lambda x: np.zeros(len(x)), 2, 100)
    assert series_of(samples, fits).error_variance[0] == 0
    samples[0, 90] = 1.0
    assert series_of(samples, fits).error_variance[0] == pytest.approx(100.0**-2)


@pytest.mark.parametrize(
    ("f", "finding"),
    [
        (wave, ""),
        (lambda x: np.maximum(ndtri(x[:, 0]) + x[:, 1], 0), ""),
        (lambda x: np.exp(ndtri(x[:, 0])), ""),
        (lambda x: 0.2 * wave(x) + (x[:, 0] > x[:, 1] + 0.3), "jump"),
        (lambda x: (x[:, 0] * x[:, 1]) ** -0.6, "heavy tail"),
    ],
)
def test_doubts_name_what_the_process_cannot_describe(f, finding):
    """A tail's index takes thousands of points to pin down: 512 show this one 3 times in 4."""
    for seed in range(4):
        samples, fits = sampled(f, 3, 4096, seed=seed)
        fit, layout = fits.posterior(4096, samples.__getitem__), Layout((("q", ()),))
        warning = outputs.warning(fit, series_of(samples, fits), np.array([0]), layout, level=2)
        assert finding in warning
        assert bool(warning) == bool(finding)


def test_the_points_are_never_held_at_once():
    points, dimension = 2**12, 1000
    samples, fits = sampled(wave, dimension, points)
    series_of(*sampled(wave, 3, 16))  # loading the compiled kernels is not the fit's memory
    tracemalloc.start()
    series_of(samples, fits)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * points * dimension / 10
