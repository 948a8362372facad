"""Exports hold exactly what the run file holds."""

import csv
import json
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import counts, write_model

import mlqmc_cli


def stored_values(path, level, side, output="q"):
    with h5py.File(path) as file:
        return file[f"levels/{level}/{output}/{side}"][()]


def read_csv(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_every_format_has_every_digit_and_keeps_failed_samples_in_place(report, stored):
    path = stored("skipped")
    for form in ("csv", "json", "npz"):
        report("export", path, "-o", f"out.{form}")
    rows, levels = read_csv("out.csv"), json.loads(Path("out.json").read_text())["levels"]
    for level, side in ((0, "fine"), (1, "fine"), (2, "coarse")):
        truth = stored_values(path, level, side)
        from_csv = np.full(truth.shape, -1.0)
        for row in (row for row in rows if row["level"] == str(level)):
            from_csv[int(row["index"]), int(row["replication"])] = row[f"q.{side}"] or np.nan
        np.testing.assert_array_equal(from_csv, truth)
        np.testing.assert_array_equal(np.array(levels[level][f"q.{side}"], float), truth.ravel())
        with np.load("out.npz") as arrays:
            np.testing.assert_array_equal(arrays[f"level{level}.q.{side}"], truth)
    assert any(row["q.fine"] == "" for row in rows)


def test_inputs_come_with_the_outputs_that_they_gave(report, stored):
    report("export", stored("converged"), "--what", "inputs", "--level", "1", "-o", "x.csv")
    table = np.loadtxt("x.csv", delimiter=",", skiprows=1)
    assert list(read_csv("x.csv")[0])[3:] == ["x[0]", "x[1]", "q.fine", "q.coarse"]
    assert table[:, 5] == pytest.approx(np.exp(0.5 * table[:, 3]) + 0.25 * (1 + 0.3 * table[:, 4]))


def test_a_rule_that_is_not_extensible_keeps_its_addresses(report, stored):
    report("export", stored("ipl"), "--level", "0", "-o", "ipl.csv")
    points = mlqmc_cli.load(stored("ipl")).summary()["levels"][0]["points"]
    assert {int(row["index"]) for row in read_csv("ipl.csv")} == set(range(points, 2 * points))


def test_names_stay_text_in_a_spreadsheet(report, stored):
    report("export", stored("awkward"), "-o", "samples.csv")
    assert "'=1+1 <i>$a_{$ é.fine" in read_csv("samples.csv")[0]


def test_the_level_table_adds_up_to_the_estimate(report, stored):
    for form in ("csv", "json", "npz"):
        report("export", stored("fixed"), "--what", "levels", "-o", f"levels.{form}")
    estimate = pytest.approx(mlqmc_cli.load(stored("fixed")).summary()["outputs"]["q"]["estimate"])
    assert sum(float(row["mean"]) for row in read_csv("levels.csv")) == estimate
    assert (
        sum(lv["mean"] for lv in json.loads(Path("levels.json").read_text())["levels"]) == estimate
    )
    with np.load("levels.npz") as arrays:
        assert arrays["mean"].sum() == estimate


def test_grids_that_differ_by_level_fit_an_npz(report, stored):
    report("export", stored("field"), "-o", "field.npz")
    with np.load("field.npz") as arrays:
        assert arrays["level0.field.fine"].shape == (16, 8, 5, 5)
        assert arrays["level1.field.coarse"].shape == (4, 8, 9, 9)


@pytest.mark.parametrize(
    ("history", "tolerances"),
    [
        ("declared", [1e-3]),
        ("timed", [1e-3]),
        ("tightened", [3e-2, 1e-4]),
        ("tightened with no new sample", [3e-2, 2.9e-2]),
    ],
)
def test_the_exported_study_repeats_the_run_from_another_folder(report, history, tolerances):
    write_model("def f(level, x): return np.exp(x[:, 0]) + 0.25**level * (1 + x[:, 1])")
    model = {"entry": "model.py:f", "dimension": 2}
    model |= {} if history == "timed" else {"cost": [2**level for level in range(12)]}
    study = {"model": model, "output": {"path": "first.h5"}, "resources": {"strategy": "serial"}}
    study["levels"] = {"coarsest": 0}  # fixed counts cannot repeat what a dropped level showed
    for rmse in tolerances:
        first = mlqmc_cli.run(study | {"tolerance": {"rmse": rmse}}).summary()
    report("export", "first.h5", "-o", "elsewhere/again.toml")
    result = mlqmc_cli.run("elsewhere/again.toml")
    assert result.path.name != "first.h5" and counts(result.summary()) == counts(first)
    again = result.summary()["outputs"]["q"]["estimate"]
    assert again == pytest.approx(first["outputs"]["q"]["estimate"], rel=1e-13)
    written = tomllib.loads(Path("elsewhere/again.toml").read_text())
    assert ("method" in written) == (history != "declared")


@pytest.mark.parametrize(
    ("state", "arguments", "message"),
    [
        ("moments", [], "kept moments only"),
        ("fixed", ["--what", "sample"], "Did you mean 'samples'"),
        ("fixed", ["--level", "9"], "0, 1, 2"),
        ("fixed", ["--of", "p"], "no output 'p'"),
        ("fixed", ["--format", "npz"], "disagrees"),
        ("fixed", ["--what", "study"], "cannot be written as 'csv'"),
        ("field", [], "--level"),
    ],
)
def test_a_refused_export_says_why_and_leaves_the_old_file(
    report, stored, state, arguments, message
):
    Path("out.csv").write_text("earlier")
    assert message in report("export", stored(state), *arguments, "-o", "out.csv", expect=2).err
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("out.csv", "earlier")]
