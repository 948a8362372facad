"""Every form that a model may take, checked on the samples that it leaves in the run file."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import assert_same_result, fixed, summary_of
from scipy import stats
from support import estimate_from_file, write_model, write_study

from mlqmc_cli import InputError, MlqmcError

pytestmark = pytest.mark.usefixtures("folder")


def run(source, tables=None, entry="model.py:M", **model):
    write_model(source)
    tables = {"output": {"inputs": True}, **(tables or fixed(4, 2))}
    return summary_of(write_study(seed=1, model={"entry": entry, **model}, **tables), fresh=True)


def stored(*names):
    with h5py.File("runs/study.h5") as file:
        return [file[name][()] for name in names]


def level_1():
    return stored("inputs/1", "levels/1/q/fine", "levels/1/q/coarse")


@pytest.mark.parametrize(
    ("source", "model"),
    [
        ("def M(level, x, k=1): return k * x.sum(axis=1)", {"dimension": [1, 3]}),
        ("def M(level, x, k): return k * sum(x)", {"dimension": [1, 3], "vectorized": False}),
        (
            """
            class M:
                def __init__(self, k: int): self.k = range(k)
                def dimension(self, level): return 1 + 2 * level
                def evaluate(self, level, x): return len(self.k) * x.sum(axis=1)
            """,
            {},
        ),
    ],
)
def test_the_coarse_level_takes_the_leading_inputs(source, model):
    run(source, parameters={"K": "2" if "class" in source else 2}, **model)
    x, fine, coarse = level_1()
    np.testing.assert_allclose([fine, coarse], [2 * x.sum(axis=2), 2 * x[..., 0]])


def test_a_file_may_import_its_neighbours_and_a_module_may_be_named(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("physics").mkdir()
    Path("physics/__init__.py").write_text("def f(level, x): return 0 * x[:, 0] + 9.81")
    for entry in ("model.py:f", "physics:f"):
        summary = run("from physics import f", entry=entry, dimension=1)
        assert summary["outputs"]["q"]["estimate"] == pytest.approx(9.81)


def test_restrict_gives_the_coarse_input():
    run("""
        class M:
            def dimension(self, level): return 2**level
            def restrict(self, level, x): return x[:, ::2] - x[:, 1::2]
            def evaluate(self, level, x): return x[:, 0]
    """)
    x, _, coarse = level_1()
    np.testing.assert_array_equal(coarse, x[..., 0] - x[..., 1])


def test_prolong_lifts_fields_to_the_finest_grid():
    summary = run(
        """
        class M:
            def dimension(self, level): return 1
            def evaluate(self, level, x): return 0 * x + np.arange(2**level)
            def prolong(self, level, y): return np.repeat(y, 2, axis=1)
        """,
        fixed(2, 2, 2),
    )
    assert summary["outputs"]["q"]["estimate"] == [0, 1, 2, 3]


def test_evaluate_pair_replaces_two_calls_and_has_its_own_cost():
    summary = run("""
        class M:
            def dimension(self, level): return 1
            def cost(self, level): return 10
            def pair_cost(self, level): return 12
            def evaluate(self, level, x): return x[:, 0]
            def evaluate_pair(self, level, x): return 3 * x[:, 0], 2 * x[:, 0]
    """)
    x, fine, coarse = level_1()
    np.testing.assert_array_equal([fine, coarse], [3 * x[..., 0], 2 * x[..., 0]])
    assert [level["cost"] for level in summary["levels"]] == [10, 12]


def test_a_model_with_its_own_random_numbers_is_iid_and_repeatable_on_workers():
    source = """
        class M:
            def sample(self, level, n, rng):
                z = rng.normal(3, 1, n)
                return z + level, z
    """
    alone = run(source, fixed(5000, 10))
    assert alone["outputs"]["q"]["estimate"] == pytest.approx(4, abs=0.06)
    assert len(np.unique(stored("levels/0/q/fine"))) == 5000
    assert_same_result(run(source, {**fixed(5000, 10), "resources": {"workers": 2}}), alone)
    with pytest.raises(InputError, match='only "iid" works'):
        run(source, {**fixed(4), "sampler": {"kind": "sobol"}})


def test_the_worst_output_drives_the_run_unless_the_study_names_some():
    source = "def M(level, x): return {'calm': x[:, 0], 'wild': x[:, :, None] * [1, 10]}"
    tables = {"sampler": {"kind": "iid"}, "levels": {"finest": 0}}
    both = run(source, {**tables, "tolerance": {"rmse": 0.01}}, dimension=2)
    assert np.shape(both["outputs"]["wild"]["estimate"]) == (2, 2)
    np.testing.assert_allclose(
        both["outputs"]["wild"]["estimate"], estimate_from_file("runs/study.h5", "wild"), 1e-12
    )
    calm = run(source, {**tables, "tolerance": {"rmse": 0.01, "outputs": "calm"}}, dimension=2)
    needed = 1 / 12 / 0.01**2
    assert 0.9 < calm["levels"][0]["samples"] / needed < 2
    assert 0.9 < both["levels"][0]["samples"] / (100 * needed) < 2
    with pytest.raises(InputError, match="Did you mean 'calm'"):
        run(source, {**tables, "tolerance": {"rmse": 0.01, "outputs": "clam"}}, dimension=2)


def test_inputs_have_their_distributions():
    covariance = [[4, -1.5], [-1.5, 1]]
    inputs = [
        "Uniform",
        "normal",
        {"distribution": "gamma", "a": 2, "scale": 3},
        {"distribution": "multivariate_normal", "mean": [1, 2], "cov": covariance},
    ]
    run("def M(level, x): return x[:, 0]", fixed(512), inputs=inputs)
    x = stored("inputs/0")[0].reshape(-1, 5)
    for column, truth in zip(
        x.T, [stats.uniform, stats.norm, stats.gamma(2, scale=3)], strict=False
    ):
        assert stats.kstest(column, truth.cdf).statistic < 0.003
    np.testing.assert_allclose(x[:, 3:].mean(axis=0), [1, 2], atol=0.01)
    np.testing.assert_allclose(np.cov(x[:, 3:].T), covariance, atol=0.03)


def test_a_model_may_bring_scipy_distributions_itself():
    summary = run(
        """
        from scipy import stats
        class M:
            inputs = [stats.beta(2, 6), stats.poisson(3)]
            def evaluate(self, level, x): return x
        """,
        fixed(512),
    )
    assert summary["outputs"]["q"]["estimate"] == pytest.approx([0.25, 3], rel=3e-3)


@pytest.mark.parametrize(
    ("model", "says"),
    [
        ({"entry": "darsy"}, "Did you mean 'darcy'"),
        ({"entry": "model.py"}, "name the function"),
        ({"entry": "model.py:fall"}, "has no 'fall'"),
        ({"entry": "absent.py:M"}, "there is no file"),
        ({"entry": "absent:M"}, "there is no module"),
        ({}, "model.dimension: is missing"),
        ({"dimension": 1, "parameters": {"sped": 1}}, "Did you mean 'speed'"),
        ({"dimension": 1, "inputs": "lognormal"}, "or else mean, with std or cov"),
        ({"inputs": {"distribution": "multivariate_normal", "cov": [[1, 2], [2, 1]]}}, "negative"),
        ({"entry": "darcy", "parameters": {"variance": -1}}, "variance"),
        ({"entry": "darcy", "dimension": 3}, "the model sets this itself"),
        ({"dimension": 30_000}, "21,201 dimensions.*padding"),
    ],
)
def test_a_wrong_model_table_names_the_fix(model, says):
    with pytest.raises(InputError, match=says):
        run("def M(level, x, speed=1): return x", **model)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("body", "says"),
    [
        ("pass", "lack a return statement"),
        ("return 1.0", "vectorized = false"),
        ("return x * 1j", "real numbers"),
        ("return np.broadcast_to(x, (len(x), 2**24 + 1))", "above the limit of 16,777,216"),
        ("return (", "SyntaxError"),
    ],
)
def test_a_wrong_model_names_the_fix(body, says):
    with pytest.raises(MlqmcError, match=says):
        run(f"def M(level, x): {body}", dimension=1)
