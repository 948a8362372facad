"""Run files and journals of earlier releases open whole, and continue."""

import json
import math
import shutil
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import FIXTURES, RECHECKED, summary_of
from scipy.stats import norm
from support import write_study

import mlqmc_cli
from mlqmc_cli.cli.main import main
from mlqmc_cli.report.page import html_page
from mlqmc_cli.store.reading import RunReader

RELEASED = FIXTURES / "released"
TIGHTER = json.loads((RELEASED / "tighter.json").read_text())
EVERY_METHOD = RELEASED / "3de97f1"
STORED = json.loads((EVERY_METHOD / "stored.json").read_text())
# A page takes most of a second, so only the runs that have sections of their own get one.
WITH_PAGE = {"ladder-killed", "blue", "axes", "rare", "sobol", "derived"}
UPPER_QUARTILE = norm.ppf(0.75)
# The closed forms of the models in EVERY_METHOD, by the first word of a run's name.
EXACT = {
    "ladder": {"q": 2 * (1 + 0.1**2)},
    "dropped": {"q": math.exp(0.02)},
    "step": {"q": math.exp(0.02)},
    "blue": {"q": math.exp(0.045)},
    "mfmc": {"q": math.exp(0.045)},
    "axes": {"q": math.exp(0.02)},
    "unbiased": {"q": 3.5},
    "table": {"q": 3.5},
    "rare": {"q": 3.5, "failure": norm.cdf(-3.5)},
    "sobol": {"q": 2, "indices": [[7 / 11, 4 / 11]] * 2},
    "derived": {
        "q": 3.5,
        "variance": 1,
        "std": 1,
        "above": norm.sf(0.5),
        "quantile": 3.5 + UPPER_QUARTILE,
        "cvar": 3.5 + norm.pdf(UPPER_QUARTILE) / 0.25,
    },
}


def stored_values(reader):
    return [
        (chunk.span, chunk.summarised(reader.record.replications))
        for extent in reader.index
        for chunk in [extent.load(extent.span)]
    ]


@pytest.mark.parametrize("name", TIGHTER)
def test_a_released_run_is_reported_and_continues(name, folder):
    shutil.copy(RELEASED / "model.py", ".")
    Path("runs").mkdir()
    for file in RELEASED.glob(f"{name}.h5*"):
        shutil.copy(file, "runs")
    with RunReader(path := Path(f"runs/{name}.h5")) as reader:
        study, before = tomllib.loads(reader.record.study), stored_values(reader)
        assert sum(span.size for span, _ in before) > 64 and "a/b" in html_page(reader)
    study["tolerance"]["rmse"] /= 3
    summary = summary_of(study)
    found, then = (each["outputs"]["q"] for each in (summary, TIGHTER[name]))
    assert summary["status"] == TIGHTER[name]["status"]
    assert abs(found["estimate"] - then["estimate"]) < 3 * np.hypot(found["error"], then["error"])
    with RunReader(path) as reader:
        assert not any(reader.index.gaps(span) for span, _ in before)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1 + bool(summary["blind_spot"]["extreme_inputs"])
        if "moments" not in name:
            levels = [level["q"] for level in file["levels"].values()]
            total = sum(np.nanmean(q["fine"][()] - q.get("coarse", 0)) for q in levels)
            assert total == pytest.approx(summary["outputs"]["q"]["plain_estimate"], rel=1e-12)


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs the program in this process, which is quicker, and returns what it prints."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mlqmc", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert not ended.value.code, printed.err
        return printed.out

    return run


def copied(name):
    shutil.copy(EVERY_METHOD / "models.py", ".")
    Path("runs").mkdir()
    for file in EVERY_METHOD.glob(f"{name}.h5*"):
        shutil.copy(file, "runs")
    return Path(f"runs/{name}.h5")


def stored_study(path):
    with RunReader(path) as reader:
        return tomllib.loads(reader.record.study)


def stored_results(path):
    """The models' outputs vary continuously, so each of these stands for one evaluation."""
    with RunReader(path) as reader:
        chunks = [extent.load(extent.span) for extent in reader.index]
    return np.concatenate([member.ravel() for chunk in chunks for member in chunk.values])


def assert_right(summary, name):
    assert summary["status"] == "converged"
    # A bound at 95% is about two root-mean-square errors.
    allowed = 1.5 if summary["tolerance"]["confidence"] else 3
    for output, exact in EXACT[name.split("-")[0]].items():
        found = summary["outputs"][output]
        miss = np.abs(np.subtract(found["estimate"], exact))
        assert np.all(miss <= allowed * np.array(found["error"])), output


@pytest.mark.thinned(4)
@pytest.mark.parametrize("name", STORED)
def test_a_run_of_each_method_opens_whole_and_is_reported(name, folder, command):
    path, then = copied(name), STORED[name]
    results = stored_results(path)
    assert len(results) == then["results"]
    assert results.sum() == pytest.approx(then["sum"], rel=1e-12)

    summary = json.loads(command("report", "summary", path, "--json"))
    assert summary["status"] == then["status"]
    assert summary["outputs"].get("q", {}).get("estimate") == pytest.approx(then["estimate"])
    for report in ("summary", "levels", "checks"):
        assert command("report", report, path)
    if then["status"] == "converged":
        assert "q" in command("report", "stats", path)
    if name in WITH_PAGE:
        command("report", "html", path, "-o", "page.html")
        assert "<img" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [name for name in STORED if name != "table-imported"])
def test_a_run_of_each_method_continues(name, folder, command, monkeypatch, costly_samples):
    path = copied(name)
    study, before = stored_study(path), stored_results(path)
    if name.endswith("waiting"):
        command("tell", write_study(**study), table := EVERY_METHOD / f"{name}.csv")
        told = np.loadtxt(table, delimiter=",", skiprows=1, usecols=1)
        before = np.append(before, told)
    if not name.endswith("killed"):
        study["tolerance"] = {kind: size / 2 for kind, size in study["tolerance"].items()}

    monkeypatch.setenv("RESULTS", str(log := folder / "results"))
    assert_right(summary_of(study), name)
    assert np.isin(before, stored_results(path)).all()
    # A trial of all fidelities at the cheap one's four most extreme points runs it there again.
    in_trial = 4 * name.startswith(("blue", "mfmc"))
    assert np.isin(np.fromfile(log), before).sum() <= RECHECKED + in_trial


def test_an_imported_table_is_imported_again_and_its_earlier_file_kept(folder, command):
    path = copied("table-imported")
    before = stored_results(path)
    study = write_study("table.toml", model={"cost": [1, 4, 16, 64]}, tolerance={"rmse": 0.08})
    command("import", study, EVERY_METHOD / "imported.csv")
    assert_right(mlqmc_cli.load(path).summary(), "table")
    for file in (path, path.with_suffix(".old-1.h5")):
        assert sorted(stored_results(file)) == sorted(before)
