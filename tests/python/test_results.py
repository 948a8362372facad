"""What `run`, `plan` and `check` give a Python caller, against closed forms."""

import contextlib
import math
import os
import sys

import numpy as np
import pytest
from scipy import stats
from support import ROOT

import mlqmc_cli
from mlqmc_cli.report.compare import comparison, comparison_text
from mlqmc_cli.report.page import html_page
from mlqmc_cli.store.reading import RunReader

UNIT = "<b>$mm$"


def beam(level, a, b):
    tip = (a + 2 * b) * (1 + 4.0 ** -(level + 2))
    return {"tip": tip, "shape": np.outer(tip, [1, 2, 3])}


BEAM = {
    "seed": 1,
    "model": {
        "entry": beam,
        "inputs": {"a": stats.norm(1, 0.1), "b": stats.norm(2, 0.1)},
        "outputs": {"tip": {"unit": UNIT}, "shape": {"unit": "m"}},
        "cost": [4**level for level in range(9)],
    },
    "derived": {"spread": {"statistic": "variance", "of": "shape"}},
    "tolerance": {"rmse": 2e-3, "outputs": ["tip"]},
}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("beam")):
        return mlqmc_cli.run(BEAM)


def test_outputs_are_typed_and_their_views_carry_names_and_units(result):
    tip, shape = result.outputs["tip"], result.outputs["shape"]
    assert isinstance(result, mlqmc_cli.RunResult) and type(tip.estimate) is float
    assert tip.estimate == pytest.approx(5, abs=3 * tip.error) and tip.error <= 2e-3
    assert shape.estimate == pytest.approx([5, 10, 15], rel=2e-3)
    frame, dataset = result.to_pandas(), result.to_xarray()
    assert frame.loc["shape[2]", "estimate"] == shape.estimate[2]
    assert list(frame.loc[["tip", "spread[0]"], "unit"]) == [UNIT, "m^2"]
    assert dataset["tip_error"] == tip.error and dataset["shape"].attrs["units"] == "m"
    assert result.to_pandas("levels")["samples"].min() > 0


@pytest.mark.parametrize("seed", [7, 2**31, 2**62 + 1])
def test_the_dataset_can_be_saved_as_classic_netcdf_with_any_seed(seed, folder):
    import xarray

    model = {"entry": lambda x: x[:, 0], "dimension": 1}
    found = mlqmc_cli.run({"seed": seed, "model": model, "tolerance": {"rmse": 0.1}})
    found.to_xarray().to_netcdf("saved.nc", engine="scipy")
    saved = xarray.load_dataset("saved.nc", engine="scipy")
    assert int(saved.attrs["seed"]) == seed and saved["q"] == found.outputs["q"].estimate


def test_statistics_and_sensitivity_from_another_folder(result):
    law, found = stats.norm(5, math.sqrt(0.05)), result.stats("tip", quantiles=0.9, exceed=5.2)
    tip = found["outputs"]["tip"]
    assert tip["std"] == pytest.approx(law.std(), rel=0.03)
    assert tip["quantiles"]["0.9"] == pytest.approx(law.ppf(0.9), abs=0.05)
    assert tip["exceedance"]["5.2"] == pytest.approx(law.sf(5.2), abs=0.05)
    indices = result.sensitivity("tip")["outputs"]["tip"]["first_order"]
    assert indices == pytest.approx({"a": 0.2, "b": 0.8}, abs=0.02)
    with pytest.raises(mlqmc_cli.InputError, match="between 0 and 1"):
        result.stats(quantiles=95)


@pytest.mark.slow
def test_units_are_shown_everywhere_and_stay_text(result):
    assert f"tip ({UNIT})" in str(result)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert result.plot("distribution").axes[0].get_xlabel() == f"tip ({UNIT})"
    with RunReader(result._file) as reader:
        assert "tip (&lt;b&gt;$mm$)" in html_page(reader)
    assert mlqmc_cli.load(result._file).summary() == result.summary()


def test_a_missing_library_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(mlqmc_cli.MlqmcError, match="pip install xarray"):
        result.to_xarray()


def test_plan_and_check_share_the_run_and_a_missed_tolerance_warns_the_caller(folder):
    planned = mlqmc_cli.plan(BEAM)
    assert planned.status == "planned" and not planned.outputs
    checked = mlqmc_cli.check(BEAM, samples=256, runs=False)
    assert checked["rates"]["alpha"] == pytest.approx(2, abs=0.05) and "kurt" in str(checked)
    with pytest.warns(mlqmc_cli.MlqmcWarning) as caught:
        short = mlqmc_cli.run(
            BEAM | {"levels": {"max": 2}, "tolerance": {"rmse": 1e-9}, "budget": {"cost": 1e5}}
        )
    assert (short.status, short.path) == ("unconverged", planned.path)
    assert caught[0].filename == __file__
    assert [str(each.message) for each in caught] == short.warnings
    with pytest.raises(mlqmc_cli.InputError, match="at least 8"):
        mlqmc_cli.check(BEAM, samples=2)


def design(rate, seed, kind="sobol"):
    def growth(level, a):  # Euler's method for exp(rate a)
        return (1 + rate * a / 2 ** (level + 2)) ** 2 ** (level + 2)

    model = {"entry": growth, "inputs": {"a": stats.uniform()}, "cost": [2**n for n in range(6)]}
    method = {"allocation": "fixed", "points": [64, 32, 16, 16, 16, 16]}
    return mlqmc_cli.run(
        {"seed": seed, "model": model, "method": method, "sampler": {"kind": kind}}
    )


@pytest.mark.parametrize("kind", ["sobol", "iid"])
def test_the_paired_difference_has_its_own_small_and_honest_error(folder, kind):
    truth, scores = math.expm1(1.01) / 1.01 - math.expm1(1), []
    for seed in range(8):
        base, other = design(1, seed, kind), design(1.01, seed, kind)
        found = other.difference(base)
        assert found.paired and found.error < 0.05 * base.outputs["q"].error
        scores.append((found.estimate - truth) / found.error)
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_pairing_does_not_hide_a_tail_that_one_run_has_found(folder):
    def run(tail, points, seed):
        def response(level, a):
            return a + tail * np.maximum(a - 2.3, 0) + 0.01 * (tail > 0) + 0.1 * 4.0**-level

        model = {"entry": response, "inputs": {"a": stats.norm()}}
        method = {"allocation": "fixed", "points": [points, 2, 2, 2, 2]}
        return mlqmc_cli.run({"seed": seed, "model": model, "method": method})

    truth = 0.01 + 30 * (stats.norm.pdf(2.3) - 2.3 * stats.norm.sf(2.3))
    for seed in range(6):
        found = run(30, 4096, seed).difference(run(0, 8, seed))
        assert abs(found.estimate - truth) < 4 * found.error
        assert found.blind_spot == (3 / 64 if found.paired else None)


def test_compare_reports_differences_paired_or_not(folder):
    runs = [design(1, 1), design(1.01, 1), design(1.01, 2)]
    document = comparison([run.path for run in runs], None, None)
    paired, apart = document["differences"]
    assert paired["paired"] and not apart["paired"]
    errors = [run.outputs["q"].std_error for run in (runs[0], runs[2])]
    assert apart["std_error"] == pytest.approx(math.hypot(*errors))
    assert "difference" in comparison_text(document, 100)
    assert not any("do not explain" in note for note in document["notes"])


def test_the_example_of_the_manual(folder):
    cells = {"__name__": "__main__"}
    exec((ROOT / "docs" / "python.md").read_text().split("```")[1].removeprefix("python"), cells)
    assert cells["result"].outputs["size"].estimate == pytest.approx(math.e, abs=0.02)


@pytest.mark.slow
def test_the_example_notebook_runs_in_a_kernel(folder, monkeypatch):
    nbformat, nbclient = map(pytest.importorskip, ("nbformat", "nbclient"))
    for variable in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(variable, os.fspath(folder / "jupyter"))
    notebook = nbformat.read(ROOT / "examples" / "cantilever.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("print(tip.estimate, tip.error)"))
    notebook.cells.append(nbformat.v4.new_code_cell("print(change.estimate, change.error)"))
    nbclient.execute(notebook, kernel_name="python3")
    shown = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    estimate, error, change, change_error = (
        float(word) for output in shown[-2:] for word in output.text.split()
    )
    # P L^3 / (3 E I), where E[1 / E] = (1 + cov^2) / mean for a lognormal E.
    truth = 2e3 * 1000**3 / 3 * (1 + 0.05**2) / 210e3 / (40 * 60**3 / 12)
    assert estimate == pytest.approx(truth, abs=2 * error)
    assert change == pytest.approx(truth * ((60 / 61) ** 3 - 1), abs=3 * change_error)
    assert change_error < error
    data = [output.get("data", {}) for output in shown]
    assert any("converged" in each.get("text/html", "") for each in data)
    assert any("image/png" in each for each in data)
    assert any(output.output_type == "display_data" for output in shown)  # the progress line


@pytest.mark.parametrize("scale", [1, 100])
def test_a_difference_that_no_pair_showed_has_a_bound(folder, scale):
    def run(limit):
        model = {"entry": lambda a: scale * (a > limit), "inputs": {"a": stats.uniform()}}
        method = {"allocation": "fixed", "points": [32]}
        return mlqmc_cli.run({"seed": 1, "model": model, "method": method, "levels": {"finest": 0}})

    found = run(0.3).difference(run(0.3 + 1e-7))
    assert found.estimate == 0 and 1.96 * found.error == pytest.approx(scale * 3 / 256)
