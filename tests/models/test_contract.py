"""What every bundled model promises the driver."""

import inspect
import subprocess
import sys
from importlib.metadata import entry_points

import numpy as np
import pytest
from mlqmc_models.nested_expectation import NestedExpectation

ENTRIES = {
    entry.name: entry
    for entry in entry_points(group="mlqmc.models")
    if entry.module.startswith("mlqmc_models.")
}
VARIANTS = [
    ("darcy", {"dimensions": 1, "outputs": ["pressure", "line", "outflow"]}),
    ("darcy", {"dimensions": 2, "outputs": ["line", "outflow"], "solver": "direct"}),
    ("affine-diffusion", {"terms": [3, 10], "outputs": ["integral", "field"]}),
    ("nonlinear-darcy", {"terms": 9, "forcing_terms": 4, "forcing_variance": 1e3}),
    ("european-call", {"scheme": "milstein"}),
    ("parametric-integral", {"quadrature": "van-der-corput"}),
    ("parametric-integral", {"quadrature": "simpson"}),
]


class AlongLastAxis:
    """A model with axes, as one with plain levels."""

    def __init__(self, model):
        self.inputs, self.max_level = model.inputs, int(np.ravel(model.max_level)[-1])
        first = (2,) * (model.axes - 1)
        self.dimension = lambda level: model.dimension((*first, level))
        self.cost = lambda level: model.cost((*first, level))
        self.evaluate = lambda level, x: model.evaluate((*first, level), x)


@pytest.fixture(params=[(name, {}) for name in ENTRIES] + VARIANTS, ids=str)
def model(request):
    name, parameters = request.param
    model = ENTRIES[name].load()(**parameters)
    return AlongLastAxis(model) if hasattr(model, "axes") else model


def draw(model, level, rows):
    rng = np.random.default_rng(level)
    sample = rng.standard_normal if model.inputs == "normal" else rng.random
    return sample((rows, model.dimension(level)))


def named(outputs):
    return outputs if isinstance(outputs, dict) else {"q": outputs}


def assert_same(actual, expected, rows=slice(None)):
    assert named(actual).keys() == named(expected).keys()
    for name, values in named(actual).items():
        np.testing.assert_allclose(values, named(expected)[name][rows], rtol=1e-11, atol=1e-12)


@pytest.mark.thinned(4)
def test_a_sample_does_not_depend_on_its_batch_and_inputs_are_kept(model):
    for level in range(min(model.max_level, 2) + 1):
        x = draw(model, level, 21)
        original = x.copy()
        whole = model.evaluate(level, x)
        assert all(len(y) == 21 and np.isfinite(y).all() for y in named(whole).values())
        for rows in slice(0, 1), slice(20, 21), slice(3, 14), slice(0, None, 2), slice(0, 0):
            assert_same(model.evaluate(level, x[rows]), whole, rows)
        np.testing.assert_array_equal(x, original)


def test_a_pair_is_the_two_levels_evaluated_alone(model):
    for level in (1, 2) if hasattr(model, "evaluate_pair") else ():
        x = draw(model, level, 9)
        fine, coarse = model.evaluate_pair(level, x)
        assert_same(fine, model.evaluate(level, x))
        alone = model.evaluate(level - 1, x[:, : (taken := model.dimension(level - 1))])
        if isinstance(model, NestedExpectation):  # the mean over both halves of the inner samples
            alone = (alone + model.evaluate(level - 1, np.delete(x, range(1, taken), axis=1))) / 2
        assert_same(coarse, alone)


def test_cost_grows_with_the_level(model):
    costs = [model.cost(level) for level in range(model.max_level + 1)]
    assert np.all(np.diff([0, *costs]) > 0)


def test_wrong_inputs_and_levels_are_refused(model):
    with pytest.raises(ValueError, match="shape"):
        model.evaluate(0, draw(model, 0, 2)[:, :-1])
    for level in -1, model.max_level + 1:
        with pytest.raises(ValueError, match="level"):
            model.evaluate(level, draw(model, 0, 2))


@pytest.mark.parametrize("name", ENTRIES)
@pytest.mark.parametrize("value", ["nonsense", float("nan"), -7, True, {"a": 1}, [], [["a"]]])
def test_a_bad_parameter_is_named(name, value):
    model_class = ENTRIES[name].load()
    for parameter in inspect.signature(model_class).parameters:
        with pytest.raises(ValueError, match=parameter):
            model_class(**{parameter: value})


def test_constructing_models_loads_no_heavy_library():
    script = f"""
import pkgutil, sys
for target in {[entry.value for entry in ENTRIES.values()]}:
    model = pkgutil.resolve_name(target)()
    level = (0,) * model.axes if hasattr(model, "axes") else 0
    model.dimension(level), model.cost(level), model.max_level
print([name for name in ("numba", "scipy") if name in sys.modules])
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr
