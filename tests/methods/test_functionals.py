"""Functionals of plain draws, as an emulator would make them, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats

from mlqmc_cli.statistics.distribution import Distribution
from mlqmc_cli.statistics.functionals import Moment, Probability, Quantile, TailMean

DRAWS = np.random.default_rng(1).lognormal(0, 0.5, (20_000, 3))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-20, 0), (1e20, 0), (1e3, 1e12)])
def test_each_functional_is_the_sample_statistic_in_any_unit(scale, offset):
    distribution = Distribution.of_values(offset + scale * DRAWS)
    top = np.sort(DRAWS, axis=0)[-2000:]
    for functional, expected, unit, origin in (
        (Moment("mean"), DRAWS.mean(axis=0), scale, offset),
        (Moment("variance"), DRAWS.var(axis=0, ddof=1), scale**2, 0),
        (Moment("std"), DRAWS.std(axis=0, ddof=1), scale, 0),
        (Moment("skewness"), stats.skew(DRAWS), 1, 0),
        (Moment("kurtosis"), stats.kurtosis(DRAWS, fisher=False), 1, 0),
        (Probability(offset + scale * 2), np.mean(DRAWS > 2, axis=0), 1, 0),
        (Quantile(0.9), top[0], scale, offset),
        (TailMean(0.9), top.mean(axis=0), scale, offset),
    ):
        found = (functional.of(distribution) - origin) / unit
        assert found == pytest.approx(expected, rel=1e-3), functional


def test_an_atom_is_a_quantile_and_lies_on_neither_side_of_itself():
    counts = np.floor(2 * DRAWS)
    distribution = Distribution.of_values(counts)
    assert Quantile(0.7).of(distribution) == pytest.approx([2, 2, 2], abs=1e-12)
    assert Probability(2).of(distribution) == pytest.approx(np.mean(counts > 2, axis=0))
    below = Probability(2, is_below=True).of(distribution)
    assert below == pytest.approx(np.mean(counts < 2, axis=0))


def test_a_far_quantile_is_found_among_the_later_draws():
    draws = np.random.default_rng(2).standard_normal((2**21, 1))
    for probability in (0.95, 1 - 1e-5):
        found = Quantile(probability).of(Distribution.of_values(draws))
        assert np.mean(draws > found) == pytest.approx(1 - probability, abs=4 / len(draws))
