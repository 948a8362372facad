"""Sobol' indices against closed forms."""

import math
from pathlib import Path

import pytest
from fixtures.runs import summary_of
from support import mlqmc, mlqmc_json, write_model, write_study

from mlqmc_cli import InputError
from mlqmc_cli.report.page import html_page
from mlqmc_cli.report.sensitivity import sensitivity
from mlqmc_cli.store.reading import RunReader
from validation.rows import measure
from validation.sensitivity import LOGNORMAL_PRODUCT, lognormal_product, reported

pytestmark = pytest.mark.usefixtures("folder")
ANGLE = {"distribution": "uniform", "low": -math.pi, "high": math.pi, "unit": "rad"}
NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
ISHIGAMI = "np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)"


def run(source, inputs, points, **model):
    write_model(f"def f(level, a, b, c): return {source}")
    model |= {"entry": "model.py:f", "inputs": dict.fromkeys("abc", inputs)}
    method = {"allocation": "fixed", "points": points}
    summary_of(write_study(seed=1, model=model, method=method, resources={"strategy": "serial"}))


def indices(**options):
    with RunReader(Path("runs/study.h5")) as reader:
        return sensitivity(reader, **options)


def assert_near(output, key, exact, within):
    assert list(output[key]) == list(exact)
    for name, value in exact.items():
        miss = abs(output[key][name] - value)
        assert miss < within and miss < 3 * output[f"{key}_std_error"][name] + 1e-6


def test_ishigami_from_512_solver_runs():
    run(ISHIGAMI, ANGLE, [64])
    q = mlqmc_json("report", "sensitivity")["outputs"]["q"]
    assert_near(q, "first_order", {"a": 0.313905, "b": 0.442411, "c": 0}, 0.002)
    assert_near(q, "total", {"a": 0.557589, "b": 0.442411, "c": 0.243684}, 0.002)
    assert "0.4424" in mlqmc("report", "sensitivity", "--group", "pair=a,c").stdout
    with RunReader(Path("runs/study.h5")) as reader:
        assert "share of the output" in html_page(reader)


def test_the_indices_are_the_finest_levels():
    run("a + (2 - 2 * 4.0**-level) * b + a * c", NORMAL, [32, 8, 4])
    variance = 2 + 1.875**2
    exact = {"a": 2 / variance, "b": 1.875**2 / variance, "c": 1 / variance}
    assert_near(indices()["outputs"]["q"], "total", exact, 0.002)


def test_correlated_inputs_form_a_group():
    run("a + b + c", NORMAL, [32], correlations={"a": {"c": 0.5}})
    both = 2 + 4 * math.sin(math.pi * 0.5 / 6)
    exact = {"a+c": both / (both + 1), "b": 1 / (both + 1)}
    assert_near(indices()["outputs"]["q"], "first_order", exact, 0.002)
    with pytest.raises(InputError, match="no input is called 'd'"):
        indices(named={"group": ["a", "d"]})


def test_noise_gets_no_indices():
    run("np.sin(1e6 * a)", NORMAL, [32])
    found = indices()
    assert found["outputs"]["q"]["total"] is None and "explains only" in found["notes"][0]


def test_a_constant_output_is_named_as_the_cause():
    run("0 * a + 192.53", NORMAL, [32])
    found = indices()
    assert found["outputs"]["q"]["total"] is None and "q is constant" in found["notes"][0]


def test_the_errors_cover_on_a_long_tail():
    row = reported(lognormal_product, LOGNORMAL_PRODUCT, 0.02, [128])
    assert measure(row, range(12)).coverage >= 0.9


def test_the_entries_of_a_correlated_normal_are_one_input():
    write_model("def f(x): return x.sum(axis=1)")
    pair = {"distribution": "multivariate_normal", "cov": [[1, 0.5], [0.5, 1]]}
    model = {"entry": "model.py:f", "inputs": [pair, "normal"], "max_level": 0}
    summary_of(write_study(seed=1, model=model, method={"allocation": "fixed", "points": [32]}))
    assert_near(indices()["outputs"]["q"], "total", {"x[0:2]": 0.75, "x[2]": 0.25}, 0.002)
