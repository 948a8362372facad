"""Every way of stating a distribution, with and without bounds, against SciPy and quadrature."""

import math
from pathlib import Path

import numpy as np
import pytest
from fixtures.runs import fixed, summary_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.stats._distr_params import distcont, distdiscrete
from support import write_model

from mlqmc_cli import InputError
from mlqmc_cli.points.inputs import Inputs, inputs_from
from mlqmc_cli.report.export import Request, export_run
from mlqmc_cli.store.reading import RunReader

U = np.array([0.0013, 0.21, 0.503, 0.77, 0.9987])
# Each of these needs seconds for its quantiles, or has low and high as its own parameters.
LEFT_OUT = {"gausshyper", "kstwo", "levy_stable", "norminvgauss", "studentized_range", "randint"}
LEFT_OUT |= {"genhyperbolic", "geninvgauss", "ksone"}
EXAMPLES = {
    name: shapes
    for name, shapes in (*distcont, *distdiscrete)
    if isinstance(name, str) and name not in LEFT_OUT
}


def inputs_of(name, **keys):
    return inputs_from({"a": {"distribution": name, **keys}})


def quantiles(name, **keys):
    return inputs_of(name, **keys).variables[0].marginal.quantile(U[:, None]).squeeze()


def assert_truncates(found, truth, low=-np.inf, high=np.inf):
    """The found quantiles have the shares U of `truth` between the bounds."""
    if hasattr(truth, "pmf"):
        values = np.arange(max(low, found[0] - 200), min(high, found[-1] + 2000) + 0.5)
        weights = np.exp(truth.logpmf(values) - truth.logpmf(found[2]))
        assert np.array_equal(found, values[np.searchsorted(weights.cumsum(), U * weights.sum())])
    else:
        first, last = truth.cdf([low, high])
        np.testing.assert_allclose((truth.cdf(found) - first) / (last - first), U, atol=1e-6)


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_distribution_of_scipy_with_and_without_bounds(name):
    family = getattr(stats, name)
    keys = dict(zip((family.shapes or "").split(", "), EXAMPLES[name], strict=False))
    keys |= {"loc": 3} if hasattr(family, "pmf") else {"loc": 3.5, "scale": 2}
    truth = family(**keys)
    np.testing.assert_allclose(quantiles(name, **keys), truth.ppf(U), rtol=1e-12)
    low, high = truth.ppf([0.3, 0.9])
    assert_truncates(quantiles(name, low=low, high=high + 1e-9, **keys), truth, low, high)


def by_moments(name, truth):
    mean, std = truth.mean(), truth.std()
    spreads = [{"std": std}, {"cov": std / mean}, {"cov": f"{100 * std / mean}%"}]
    return [(name, {"mean": mean, **spread}) for spread in spreads]


STATEMENTS = {
    "normal": lambda a, b: (stats.norm(a, b), "norm", {"loc": a, "scale": b}),
    "lognormal": lambda a, b: (stats.lognorm(a / 9, scale=b), "lognorm", {"s": a / 9, "scale": b}),
    "weibull": lambda a, b: (stats.weibull_min(a, scale=b), "weibull_min", {"c": a, "scale": b}),
    "gumbel": lambda a, b: (stats.gumbel_r(a, b), "gumbel_r", {"loc": a, "scale": b}),
    "gamma": lambda a, b: (stats.gamma(a, scale=b), "gamma", {"a": a, "scale": b}),
    "beta": lambda a, b: (stats.beta(a, b), "beta", {"a": a, "b": b}),
    "uniform": lambda a, b: (stats.uniform(a, b), "uniform", {"loc": a, "scale": b}),
}
PARAMETER = st.floats(0.7, 9)


@pytest.mark.parametrize("name", STATEMENTS)
@settings(max_examples=6)
@given(PARAMETER, PARAMETER, st.floats(0.01, 0.6), st.floats(0.7, 0.99))
def test_moments_and_shapes_state_the_same_distribution(name, a, b, start, stop):
    truth, scipys_name, own = STATEMENTS[name](a, b)
    low, high = truth.ppf([start, stop])
    for stated, keys in [(name, own), (scipys_name, own), *by_moments(name, truth)]:
        for bounds in ({}, {"low": low}, {"high": high}, {"low": low, "high": high}):
            assert_truncates(quantiles(stated, **keys, **bounds), truth, **bounds)


@settings(max_examples=15)
@given(PARAMETER, PARAMETER, st.floats(-50, 50), st.floats(1.5, 30), st.floats(0, 1))
def test_bounds_that_are_the_range(a, b, low, width, peak):
    high, beta = low + width, stats.beta(a, b, low, width)
    for name, keys, truth in [
        ("beta", {"a": a, "b": b}, beta),
        ("beta", {"mean": beta.mean(), "std": beta.std()}, beta),
        ("uniform", {}, stats.uniform(low, width)),
        ("triangular", {"mode": low + peak * width}, stats.triang(peak, low, width)),
    ]:
        assert_truncates(quantiles(name, low=low, high=high, **keys), truth)
    assert_truncates(quantiles("beta", a=a, b=b, high=width), stats.beta(a, b, 0, width))


@pytest.mark.parametrize(
    ("low", "high"), [(3, 4), (58, 58.1), (88.4, np.inf), (-np.inf, -900), (1e4, 2e4)]
)
def test_a_normal_far_in_either_tail(low, high):
    truth = stats.truncnorm(low - 50, high - 50, loc=50)
    keys = {"mean": 50, "std": 1, "low": low, "high": high}
    np.testing.assert_allclose(truth.cdf(quantiles("normal", **keys)), U, atol=1e-6)
    if high - low < 2:
        summary = inputs_of("normal", **keys).variables[0].summary()
        assert summary["mean"] == pytest.approx(truth.mean(), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "keys", "bounds"),
    [
        ("gamma", {"a": 2500, "scale": 0.02}, {"low": 3, "high": 4}),
        ("gamma", {"a": 2}, {"low": 900}),
        ("lognorm", {"s": 0.02, "scale": 50}, {"high": 4}),
        ("weibull_min", {"c": 20, "scale": 50}, {"low": 80}),
        ("gumbel_r", {"loc": 50}, {"high": 40}),
        ("beta", {"a": 2, "b": 900}, {"low": 0.7}),
        ("maxwell", {}, {"low": 8}),
        ("rice", {"b": 1}, {"low": 9}),
        ("moyal", {}, {"high": -6}),
        ("t", {"df": 300}, {"low": 400}),
    ],
)
def test_other_tails_against_quadrature(name, keys, bounds):
    truth, found = getattr(stats, name)(**keys), quantiles(name, **keys, **bounds)
    reach = 6 * np.ptp(found)
    first = max(bounds.get("low", truth.support()[0]), found[0] - reach)
    last = min(bounds.get("high", truth.support()[1]), found[-1] + reach)
    x, peak = np.linspace(first, last, 100_001), truth.logpdf(found[2])
    below = integrate.cumulative_simpson(np.exp(truth.logpdf(x) - peak), x=x, initial=0)
    np.testing.assert_allclose(np.interp(found, x, below / below[-1]), U, atol=2e-6)


@pytest.mark.parametrize(
    ("name", "keys", "bounds"),
    [
        ("poisson", {"mu": 3}, {"low": 26, "high": 90}),
        ("poisson", {"mu": 3}, {"low": 400}),
        ("poisson", {"mu": 2000}, {"low": 0, "high": 300}),
        ("binom", {"n": 3000, "p": 0.5}, {"low": 2900, "high": 3000}),
        ("zipf", {"a": 9}, {"low": 150}),
        ("poisson", {"mu": 3, "loc": 0.5}, {"low": 1.5, "high": 4.5}),
    ],
)
def test_discrete_tails_and_values_on_a_bound(name, keys, bounds):
    assert_truncates(quantiles(name, **keys, **bounds), getattr(stats, name)(**keys), **bounds)


def test_the_entries_of_a_vector_may_lie_in_different_tails():
    low, high = np.array([8, -1, -60]), np.array([np.inf, 2, -59])
    found = quantiles("normal", mean=0, std=1, low=low.tolist(), high=high.tolist())
    np.testing.assert_allclose(stats.truncnorm(low, high).cdf(found).T, [U] * 3, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "keys", "says"),
    [
        ("triangular", {"c": 0.5, "low": 0, "high": 10}, "high would have no effect.*loc"),
        ("beta", {"a": 2, "b": 5, "scale": 1, "high": 10}, "high would have no effect"),
        ("beta", {"a": 2, "b": 5, "low": 20}, "both low and high"),
        ("normal", {"mean": 1, "Mean": 2, "std": 1}, "'mean' is given twice"),
        ("integer", {"low": 1, "high": 3, "loc": 2}, "no parameter 'loc'"),
        ("choice", {"values": [1, 2], "low": 2}, "no parameter 'low'"),
        ("rice", {"b": 1, "low": 90}, "so far in its tail"),
    ],
)
def test_a_key_that_cannot_take_effect_is_refused(name, keys, says):
    with pytest.raises(InputError, match=says):
        inputs_of(name, **keys)


def study(table):
    write_model("def f(a): return a")
    model = {"entry": "model.py:f", "inputs": {"a": table}}
    return {"seed": 1, "model": model, "output": {"path": "run.h5"}, **fixed(64)}


def test_a_key_beside_a_frozen_distribution_does_not_replace_its_own(folder):
    with pytest.raises(InputError, match="'scale' is given both in the frozen norm and beside"):
        summary_of(study({"distribution": stats.norm(1, 2), "scale": 3}))


def test_a_bound_that_cuts_nothing_off_is_a_warning(folder):
    summary = summary_of(study({"distribution": "expon", "low": -5, "high": math.log(2)}))
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(1 - math.log(2), abs=0.002)
    assert any("model.inputs.a: low has no effect" in each for each in summary["warnings"])
    assert not inputs_of("lognormal", mean=1, std=1, low=0).warnings


def test_a_run_with_an_earlier_releases_wrong_values_is_not_continued(folder, monkeypatch):
    beta = study({"distribution": "beta", "a": 2, "b": 5, "low": 0, "high": 10})
    with monkeypatch.context() as earlier:
        earlier.setattr(Inputs, "corrected", [])
        summary_of(beta)
    with pytest.raises(InputError, match=r"earlier mlqmc drew wrong values for model\.inputs\.a"):
        summary_of(beta)
    with RunReader(Path("run.h5")) as reader, pytest.raises(InputError, match="wrong values"):
        export_run(reader, Request(Path("inputs.csv"), "inputs"))
    Path("run.h5").unlink()
    for points in (64, 128):
        estimate = summary_of(beta | fixed(points))["outputs"]["q"]["estimate"]
        assert estimate == pytest.approx(20 / 7, rel=0.005)


def test_inputs_that_were_right_keep_their_values():
    for low, high in ((-1, 2), (9, np.inf), (-np.inf, -30)):
        share, inverse = (
            (stats.norm.sf, stats.norm.isf) if low > 0 else (stats.norm.cdf, stats.norm.ppf)
        )
        earlier = inverse(share(low) + U * (share(high) - share(low)))
        assert np.array_equal(quantiles("normal", low=low, high=high), earlier)
        assert not inputs_of("normal", low=low, high=high).corrected
    assert not inputs_of("beta", mean=3, std=1, low=2, high=6).corrected
