"""Predictions at given inputs, against the models' exact limits."""

import contextlib
import csv
import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, mlqmc, write_model

import mlqmc_cli
from mlqmc_cli import InputError, MlqmcWarning
from mlqmc_cli.core import long_tables
from mlqmc_cli.report.prediction.points_table import write_predictions
from mlqmc_cli.report.prediction.surrogate import surrogate_of
from mlqmc_cli.report.stored_emulator import emulator_of
from mlqmc_cli.statistics.emulator.emulator import Draws
from mlqmc_cli.store.reading import RunReader

pytestmark = pytest.mark.filterwarnings("ignore::mlqmc_cli.MlqmcWarning")
RELEASED = ROOT / "tests/fixtures/released"
CODE = '"""+__import__("os").mkdir("run")+"""\n=1'
ALLOYS = {"6061": 1.0, CODE: 1.3}
BEAM = f"""
def beam(level, E, e, alloy, load, span):
    stiffness = E * np.where(alloy == "6061", 1.0, 1.3) * (1 + e)
    sag = (load[:, 0] + 0.5 * load[:, 1]) * span / stiffness * (1 + 0.1 * 0.25**level)
    return {{{CODE!r}: sag, "shape": np.outer(sag, np.arange(8))}}
"""
INPUTS = {
    "E": {"distribution": "lognormal", "mean": 70, "std": 7, "unit": "GPa"},
    "e": {"distribution": "uniform", "low": 0, "high": 0.2},
    "alloy": {"values": list(ALLOYS)},
    "load": {"distribution": "normal", "mean": 10, "std": 1, "size": 2},
    "span": 3.0,
}


def beam_points(count):
    random = np.random.default_rng(0)
    points = {
        "E": random.lognormal(np.log(70), 0.1, count),
        "e": random.uniform(0, 0.2, count),
        "alloy": random.choice(list(ALLOYS), count),
        "load": random.normal(10, 1, (count, 2)),
    }
    stiffness = points["E"] * np.vectorize(ALLOYS.get)(points["alloy"]) * (1 + points["e"])
    return points, points["load"] @ [3, 1.5] / stiffness


@pytest.fixture(scope="module")
def beam(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("beam")):
        write_model(BEAM)
        model = {"entry": "model.py:beam", "inputs": INPUTS, "cost": [1, 4, 16]}
        study = {"name": CODE, "seed": 1, "model": model, "budget": {"runs": 60}}
        study |= {"levels": {"size": [4, 2, 1], "order": 2, "max": 2}, "tolerance": {"rmse": 0.02}}
        mlqmc_cli.run(study | {"output": {"path": "beam.h5"}, "resources": {"strategy": "serial"}})
        Path("model.py").unlink()
        return mlqmc_cli.load(Path("beam.h5").absolute())


@pytest.fixture(scope="module")
def surrogate(beam):
    return beam._surrogate(())


def assert_covers(found, name, truth, at_most):
    misses, std = np.abs(found[name] - truth), found[f"{name}_std"]
    assert np.mean(misses <= 2 * std) >= 0.93
    assert np.median(std) < at_most


@pytest.mark.slow
def test_named_inputs_of_every_kind(beam):
    points, sag = beam_points(500)
    found = beam.predict(points)
    assert set(found) == {CODE, f"{CODE}_std", "shape", "shape_std", "outside"}
    assert_covers(found, CODE, sag, 0.1 * sag.std())
    assert_covers(found, "shape", np.outer(sag, np.arange(8)), sag.std())
    assert found["outside"].mean() < 0.2


def test_it_is_the_emulator_of_the_run(beam, surrogate):
    with RunReader(beam.path) as reader:
        emulator = emulator_of(reader).emulator
    mean, std, _ = surrogate.at(emulator.space.at(emulator.cloud.scores))
    for block in emulator.blocks:
        draws = Draws(block, emulator.cloud_features)
        np.testing.assert_allclose(mean[:, block.columns], block.expanded(draws.best), atol=1e-7)
        by_paths = ((block.expanded(draws.paths()) - block.expanded(draws.best)) ** 2).mean(axis=0)
        assert np.median(std[:, block.columns[-1]] ** 2 / by_paths[:, -1]) > 0.9


def test_a_point_beyond_the_runs_is_flagged_and_less_sure(beam):
    with pytest.warns(MlqmcWarning, match="do not cover 2 of the 3"):
        found = beam.predict({"E": [70, 200, -1], "e": 0.1, "alloy": "6061", "load": [10, 10]})
    assert found["outside"].tolist() == [False, True, True]
    assert found[f"{CODE}_std"][1] / found[CODE][1] > found[f"{CODE}_std"][0] / found[CODE][0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"alloy": "steel"}, "cannot be 'steel'"),
        ({"E": [70, np.nan]}, "not finite"),
        ({"E": [70, 71], "e": [0.1] * 3}, "numbers of points"),
        ({"load": [1, 2, 3]}, "needs 2 entries"),
        ({"span": 4}, "cannot be varied"),
        ({"Load": 1}, "no input 'Load'"),
    ],
)
def test_wrong_inputs_are_refused(beam, change, words):
    with pytest.raises(InputError, match=words):
        beam.predict({"E": 70, "e": 0.1, "alloy": "6061", "load": [10, 10], "span": 3} | change)


def test_the_export_needs_only_numpy_and_holds_no_name(beam, report):
    report("export", beam.path, "-o", "surrogate.py")
    assert "alloy" not in Path("surrogate.py").read_text().partition("import base64")[2]
    points, _ = beam_points(40)
    script = (
        "import json, sys; sys.modules.update(scipy=None, mlqmc_cli=None); import surrogate\n"
        "found = surrogate.predict(**json.loads(sys.argv[1]))\n"
        "print(json.dumps({name: each.tolist() for name, each in found.items()}))"
    )
    given = json.dumps({name: each.tolist() for name, each in points.items()})
    done = subprocess.run([sys.executable, "-c", script, given], capture_output=True, check=True)
    for name, values in beam.predict(points).items():
        np.testing.assert_allclose(json.loads(done.stdout)[name], values, rtol=1e-9)
    runpy.run_path("surrogate.py", run_name="__main__")
    assert not Path("run").exists()
    Path("model.py").write_text("mine = 1")
    assert "other code" in report("export", beam.path, "-o", "model.py", expect=2).err


def predicted(surrogate, text):
    Path("points.csv").write_text(text)
    with Path("out.csv").open("wb") as file:
        write_predictions(surrogate, Path("points.csv"), None, file)
    with Path("out.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), (" ", ".")])
def test_a_long_table_is_read_in_parts(beam, surrogate, folder, monkeypatch, separator, mark):
    monkeypatch.setattr(long_tables, "_PART_BYTES", 500)
    points = beam_points(60)[0] | {"alloy": "6061"}
    rows = np.column_stack([points["e"], points["load"], points["E"]]).tolist()
    lines = ["e load[0] load[1] E alloy", *(" ".join([*map(repr, r), "6061"]) for r in rows)]
    lines = ["Some points", *(each.replace(" ", separator).replace(".", mark) for each in lines)]
    lines.insert(30, "# the second half")
    found = predicted(surrogate, "\n".join(lines))
    np.testing.assert_allclose(
        [float(r["shape[3]"]) for r in found], beam.predict(points)["shape"][:, 3]
    )
    assert [float(row["E"]) for row in found] == points["E"].tolist()
    lines[50] = separator.join(["0", "1", "x", "70", "6061"])
    with pytest.raises(InputError, match=r"line 51: column 'load\[1\]' holds 'x'"):
        predicted(surrogate, "\n".join(lines))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("E [MPa],e,alloy,load[0],load[1]\n70,0.1,6061,10,10", "nothing is converted"),
        ("E,alloy,load[0],load[1]\n70,6061,10,10", "no column is called 'e'"),
        ("E,e,alloy,load[0],load[1],span\n70,0.1,6061,10,10,4", "line 2: span was 3.0"),
        ("E,e,alloy,load[0],load[1]\n70,0.1,6063,10,10", "line 2: alloy cannot be"),
        ("E,e,alloy,load[0],load[1]\n70,nan,6061,10,10", "line 2: e is nan"),
    ],
)
def test_a_wrong_table_is_refused(surrogate, folder, text, words):
    with pytest.raises(InputError, match=words):
        predicted(surrogate, text)


def test_the_command_on_a_sampled_run(stored, folder):
    x = np.random.default_rng(1).standard_normal((300, 2))
    np.savetxt("points.csv", x, delimiter=",", header="x[0],x[1]", comments="")
    done = mlqmc("predict", stored("converged"), "points.csv", "-o", "out.csv")
    assert "limit beyond level" in done.stderr
    assert_covers(
        np.genfromtxt("out.csv", delimiter=",", names=True), "q", np.exp(x[:, 0] / 2), 0.03
    )


def test_a_poor_emulator_says_so(stored):
    with pytest.warns(MlqmcWarning, match="predicted poorly"):
        mlqmc_cli.load(stored("handed-over")).predict([[0.0, 0.0]])


def test_points_near_failed_runs_are_flagged(stored):
    found = mlqmc_cli.load(stored("skipped")).predict([[0, 2.2], [0, -2.0], [0, 0]])
    assert found["outside"].tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("plain", "how its inputs were made"),
        ("3de97f1/axes", "axes separately"),
        ("moments", "moments only"),
    ],
)
def test_released_runs_that_cannot_serve_say_why(name, words):
    with RunReader(RELEASED / f"{name}.h5") as reader, pytest.raises(InputError, match=words):
        surrogate_of(reader)
