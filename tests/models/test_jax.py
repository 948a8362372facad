"""The JAX back ends, on the CPU, and the batches that a compiled model gets."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
from fixtures.runs import assert_same_result, summary_of
from mlqmc_models.darcy import FlowCell
from mlqmc_models.network.system import SolverError
from mlqmc_models.options import AsianOption
from support import write_model, write_study

needs_jax = pytest.mark.skipif(not importlib.util.find_spec("jax"), reason="JAX is not installed")


@needs_jax
def test_the_asian_option_agrees_with_the_default_and_leaves_the_precision_of_jax_alone():
    import jax.numpy as jnp

    x, terms = np.random.default_rng(1).standard_normal((8, 64)), {"maturity": 2.0, "strike": 70.0}
    ours, default = AsianOption(backend="jax", **terms), AsianOption(**terms)
    assert np.allclose(ours.evaluate_pair(3, x), default.evaluate_pair(3, x), rtol=1e-12, atol=0)
    assert np.allclose(
        ours.evaluate(0, x[:, :8]), default.evaluate(0, x[:, :8]), rtol=1e-12, atol=0
    )
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.thinned(2)
@needs_jax
@pytest.mark.parametrize(("dimensions", "level"), [(2, 2), (3, 1)])
def test_the_flow_cell_agrees_with_the_direct_solver_or_says_that_it_failed(dimensions, level):
    given = {"dimensions": dimensions, "terms": 150, "outputs": ["pressure", "line", "outflow"]}
    x = np.random.default_rng(2).standard_normal((3, 150))
    ours = FlowCell(backend="jax", tolerance=1e-12, **given)
    found = ours.evaluate(level, x)
    for name, expected in FlowCell(solver="direct", **given).evaluate(level, x).items():
        assert np.allclose(found[name], expected, rtol=1e-9, atol=0)
    with pytest.raises(SolverError):
        ours.evaluate(level, 1e4 * x[:1])


def test_without_jax_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"mlqmc\[jax\]"):
        AsianOption(backend="jax")


SOURCE = """
    def f(level, x):
        with open("sizes", "a") as log:
            print(len(x), file=log)
        return np.exp(x[:, 0]) + 2.0**-level * x[:, 1]

    def unused():
        import jax
    """


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(("batch_size", "sizes"), [(None, {1, 8, 64, 512}), (100, {1, 8, 64, 100})])
def test_a_model_that_imports_jax_gets_few_sizes_and_each_sample_once(batch_size, sizes):
    write_model(SOURCE)
    model = {"entry": "model.py:f", "dimension": 2} | ({"batch_size": 100} if batch_size else {})
    tables = {"sampler": {"kind": "iid"}, "method": {"allocation": "fixed", "points": [3001, 77]}}
    summary = summary_of(write_study(model=model, **tables))
    calls = list(map(int, Path("sizes").read_text().split()))
    assert set(calls) <= sizes and max(calls) >= 64
    assert 0 <= sum(calls) - (3001 + 2 * 77) <= 64  # a few are repeated, to test that they can be
    Path("sizes").unlink()
    free = summary_of(
        write_study("free.toml", model=model | {"fixed_batch_sizes": False}, **tables)
    )
    assert_same_result(summary, free)
    assert set(map(int, Path("sizes").read_text().split())) - sizes
