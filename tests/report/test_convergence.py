"""`mlqmc report convergence`, against the formulas of Celik et al. and known means."""

import numpy as np
import pytest
from support import mlqmc, mlqmc_json

import mlqmc_cli
from mlqmc_cli.errors import InputError
from mlqmc_cli.report.level_means import MeansByLevel
from mlqmc_cli.store.reading import RunReader

pytestmark = pytest.mark.usefixtures("folder")


def run(model, count=3, levels=None, **tables):
    table = {"entry": model, "dimension": 2, "inputs": "normal", "max_level": count - 1}
    method = {"allocation": "fixed", "points": [16] * count}
    return mlqmc_cli.run(
        {"seed": 1, "model": table, "levels": levels or {}, "method": method} | tables
    )


def with_means(means, scatter=0.0):
    def model(level, x):
        return means[level] + 1e-3 * x[:, 0] + scatter * np.sin(1e3 * (level + 1) * x[:, 1])

    return model


@pytest.mark.parametrize(
    ("means", "ratios", "order", "limit", "gci", "behaviour"),
    [
        ([5.863, 5.972, 6.063], (1.5, 4 / 3), 1.534, 6.1685, 0.0217, "monotonic"),
        ([10.605, 10.725, 10.788], (2, 2.143), 0.752, 10.8801, 0.0107, "monotonic"),
        ([6.0909, 5.9624, 6.0042], (2, 2.143), 1.508, 6.0269, 0.0047, "oscillating"),
    ],
)
def test_the_reference_rows(means, ratios, order, limit, gci, behaviour):
    sizes = [ratios[0] * ratios[1], ratios[0], 1]
    found = run(with_means(means), levels={"size": sizes}).convergence()["outputs"]["q"]
    assert found["observed_order"] == pytest.approx(order, abs=1e-3)
    assert found["extrapolated"] == pytest.approx(limit, abs=1e-4)
    assert found["gci"] == pytest.approx(gci, abs=5e-5)
    assert found["behaviour"] == behaviour


@pytest.mark.parametrize(
    ("means", "scatter", "behaviour"),
    [([1, 1.1, 1.3], 0, "diverging"), ([1, 1.004, 1.005], 1, "unresolved")],
)
def test_no_limit_is_given_without_convergence(means, scatter, behaviour):
    document = run(with_means(means, scatter)).convergence()
    found = document["outputs"]["q"]
    assert found["behaviour"] == behaviour and np.isnan([found["extrapolated"], found["gci"]]).all()
    assert "assumed to halve" in document["notes"][0]


def several(level, x):
    h = 2.0**-level
    load = 3 + x[:, 0]
    return {"q": load * (1 + h * h), "line": np.outer(load, [1 + h, 1]), "area": 2 + 0 * load}


def test_arrays_and_derived_outputs():
    derived = {"s": {"statistic": "std"}, "stress": {"statistic": "ratio", "over": "area"}}
    method = {"allocation": "fixed", "points": [64] * 3, "estimator": "auto"}
    found = run(several, derived=derived, method=method).convergence()["outputs"]
    assert found["line"]["behaviour"] == ["monotonic", "unchanged"]
    assert found["line"]["extrapolated"] == pytest.approx([3, 3], abs=0.03)
    assert found["s"]["means"] == pytest.approx([2, 1.25, 1.0625], rel=0.03)
    assert found["stress"]["extrapolated"] == pytest.approx(1.5, abs=0.02)


def test_a_run_that_kept_only_moments():
    found = run(several, output={"samples": False}).convergence("line")["outputs"]["line"]
    assert found["observed_order"][0] == pytest.approx(1, abs=0.05)


def test_two_meshes_take_the_formal_order_and_one_is_refused():
    result = run(with_means([4, 4.75]), 2, {"size": [1, 0.5], "order": 2})
    found = result.convergence()["outputs"]["q"]
    assert (found["extrapolated"], found["gci_absolute"]) == pytest.approx((5, 0.75), abs=1e-3)
    with pytest.raises(InputError, match="one level only"):
        run(with_means([4]), 1, output={"path": "one.h5"}).convergence()


def test_an_emulators_level_means_are_used():
    result = run(with_means([1, 2, 3]))
    given = {"q": {"mean": [4, 4.75, 4.9], "step_error": [0.1, 0.01, 0.001]}}
    summary = result.summary() | {"emulator": {"levels": [0, 1, 2], "level_means": given}}
    with RunReader(result.path) as reader:
        assert MeansByLevel(reader, summary).of("q").means.ravel().tolist() == [4, 4.75, 4.9]


def test_the_command_and_its_plot():
    result = run(several, levels={"size": {"start": 0.4, "factor": 0.5}, "order": 2})
    text = " ".join(mlqmc("report", "convergence").stdout.split())
    assert "q: monotonic, order 2.0" in text and "line[0]: the order 1 is not the formal 2" in text
    found = mlqmc_json("report", "convergence", "--of", "line")["outputs"]
    assert list(found) == ["line"] and found["line"]["observed_order"][1] is None
    assert result.plot("convergence", outputs="q").axes[0].get_title("left").startswith("monotonic")
