"""[calibration] from the table of measurements to the reports."""

import csv
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import command, mlqmc, mlqmc_json, write_model, write_study

import mlqmc_cli
from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.exchanging.ask_tell import ask, tell
from mlqmc_cli.commands.setting_up.setup import load_model, setup_for
from mlqmc_cli.errors import InputError
from mlqmc_cli.study.loading import load_study

pytestmark = pytest.mark.usefixtures("folder")

MODEL = """
def spring(compliance, load):
    return {"strain": compliance * load, "energy": compliance * load**2 / 2}

def anything(E, load, alloy, gauge):
    return {"strain": np.column_stack([load / E, load / E]), "sag": load / E}
"""
INPUTS = {
    "compliance": {"distribution": "normal", "mean": 2, "std": 0.5, "unit": "mm/N"},
    "load": {"distribution": "uniform", "low": 0, "high": 4},
}
LOADS, STRAINS, NOISE = np.array([1.0, 2, 4]), np.array([2.35, 4.5, 9.3]), 0.1


def spring(rows=3, **tables):
    write_model(MODEL)
    lines = [f"{load},{strain}" for load, strain in zip(LOADS, STRAINS, strict=True)]
    Path("tests.csv").write_text("\n".join(["load,strain", *lines[:rows]]))
    model = {"entry": "model.py:spring", "inputs": INPUTS, "cost": [1]}
    calibration = {"data": "tests.csv", "noise": {"strain": NOISE}}
    return {"name": "spring", "seed": 1, "model": model, "calibration": calibration} | tables


def exact(rows=3):
    precision = 0.5**-2 + (LOADS[:rows] ** 2).sum() / NOISE**2
    mean = (2 * 0.5**-2 + LOADS[:rows] @ STRAINS[:rows] / NOISE**2) / precision
    return stats.norm(mean, precision**-0.5)


def assert_is_exact(summary, rows=3):
    found, truth = summary["posterior"]["compliance"], exact(rows)
    assert summary["status"] == "converged"
    assert found["mean"] == pytest.approx(truth.mean(), abs=0.1 * truth.std())
    assert found["std"] == pytest.approx(truth.std(), rel=0.1)
    assert found["quantiles"]["0.95"] == pytest.approx(truth.ppf(0.95), abs=0.2 * truth.std())
    assert 0 < found["error"] < 0.1 * found["std"]


def test_a_study_from_its_run_to_its_reports():
    derived = {"high": {"statistic": "exceedance", "of": "strain", "threshold": 6}}
    summary = mlqmc_json("run", write_study(**spring(derived=derived)))
    assert_is_exact(summary)
    assert list(summary["posterior"]) == ["compliance"] and not summary["warnings"]
    # In predictions the load has its own distribution again.
    compliance = exact().mean()
    truths = {"strain": 2 * compliance, "energy": 8 / 3 * compliance, "high": 1 - 1.5 / compliance}
    assert list(summary["outputs"]) == list(truths)
    for name, found in summary["outputs"].items():
        assert found["estimate"] == pytest.approx(truths[name], abs=4 * found["error"])
        assert found["error"] < 0.03 * truths[name]

    printed = mlqmc("report", "posterior", "-o", "draws.csv").stdout
    assert "compliance (mm/N)" in printed and "RMS error" in printed
    draws = np.genfromtxt("draws.csv", delimiter=",", names=True)
    assert stats.kstest(draws["compliance"], exact().cdf).statistic < 0.06
    result = mlqmc_cli.load("runs/spring.h5")
    dataset = result.posterior()
    assert dataset["compliance"].dims == ("chain", "draw")
    assert float(dataset["energy"].mean()) == pytest.approx(draws["energy"].mean())
    spread = result.stats("strain")["outputs"]["strain"]["std"]
    assert spread == pytest.approx(compliance * 4 / 12**0.5, rel=0.03)  # the prior's is 2.58
    with pytest.raises(InputError, match="independent inputs"):
        result.sensitivity()
    mlqmc("report", "html")
    page = Path("runs/spring.html").read_text()
    titles = ("What do the measurements say", "Prior and posterior", "The data and the model")
    assert all(page.index(each) < page.index("<h2>Inputs") for each in titles)
    assert str(result).index("compliance (mm/N)") < str(result).index("estimate")


def test_further_data_reuses_every_run_and_is_tested_anew():
    first = mlqmc_cli.run(spring(rows=2), progress=False).summary()
    assert_is_exact(first, rows=2)
    second = mlqmc_cli.run(spring(), progress=False).summary()
    assert_is_exact(second)
    assert second["stored_samples"] == sum(second["evaluations"]) > sum(first["evaluations"])
    again = mlqmc_cli.run(spring(), progress=False).summary()
    assert again["posterior"] == second["posterior"]


@pytest.mark.slow
def test_another_study_reuses_every_run_under_another_noise_level():
    study = spring()
    study["calibration"]["noise"] = {"strain": "10%"}
    first = mlqmc_cli.run(study | {"name": "first"}, progress=False).summary()
    second = mlqmc_cli.run(spring(reuse=["runs/first.h5"]), progress=False).summary()
    assert_is_exact(second)
    assert second["reused_runs"] == sum(first["evaluations"]) > sum(second["evaluations"])


@pytest.mark.slow
def test_a_killed_run_goes_on_under_mpi_to_the_same_posterior():
    whole = mlqmc_cli.run(spring(name="whole"), progress=False).summary()
    study = write_study(**spring())
    with subprocess.Popen(command("run", study), stderr=subprocess.PIPE, text=True) as process:
        assert any("round 1" in line for line in process.stderr)
        process.kill()
    assert mlqmc_json("status")["status"] != "converged"
    resumed = mlqmc_json("run", study, ranks=2)
    assert resumed["evaluations"] == whole["evaluations"]
    assert resumed["posterior"] == whole["posterior"]


@pytest.mark.slow
def test_a_small_budget_ends_unconverged_and_can_be_raised():
    short = mlqmc_cli.run(spring(budget={"runs": 6}), progress=False).summary()
    assert short["status"] == "unconverged" and "posterior may be wrong" in short["reason"]
    assert sum(short["evaluations"]) <= 6
    assert_is_exact(mlqmc_cli.run(spring(budget={"runs": 60}), progress=False).summary())


def test_ask_and_tell_give_the_posterior():
    study = spring()
    del study["model"]["entry"]
    loaded, table = load_study(study), Path("todo.csv")
    while (exchange := ask(loaded, Context(), table, 1000)).needed:
        with table.open(encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        lines = (f"{r['id']},{float(r['compliance']) * float(r['load'])}" for r in rows)
        table.write_text("\n".join(["id,strain", *lines]))
        tell(loaded, Context(), [table], None)
        table.unlink()
    assert_is_exact(exchange.result.summary())


def set_up(table, noise, **tables):
    write_model(MODEL)
    Path("tests.csv").write_text(table, encoding="utf-8")
    inputs = {
        "E": {"distribution": "lognormal", "mean": 200, "cov": 0.1},
        "load": {"distribution": "normal", "mean": 100, "std": 2, "unit": "kN"},
        "alloy": {"values": ["6061", "7075"]},
        "gauge": {"value": 50},
    }
    outputs = {"strain": {"unit": "mm"}, "sag": {}}
    model = {"entry": "model.py:anything", "inputs": inputs, "outputs": outputs}
    calibration = {"data": "tests.csv", "noise": noise}
    loaded = load_study({"model": model, "calibration": calibration} | tables)
    return setup_for(loaded, load_model(loaded))


def test_a_table_as_a_lab_saves_it():
    table = (
        "Tensile tests, rig 2\n\n"
        "Specimen;Load;alloy;strain[0];strain[1];u;sag;gauge\n"
        ";[kN];;[mm];[mm];[mm];;\n"
        "A1;10;6061;0,051;n/a;0,002;2,5;50\n"
        "A2;10;6061;;0,049;0,003;;50\n"
        "A3;;;;;;;\n"
        "B1;120,5;7075;0,6;0,61;0,004;-4;50\n"
    )
    setup = set_up(table, {"strain": "u", "sag": "2%"})
    found = setup.setting.calibration
    assert [(each.line, each.label, each.value, each.noise) for each in found.readings] == [
        (5, "strain[0]", 0.051, 0.002),
        (6, "strain[1]", 0.049, 0.003),
        (8, "strain[0]", 0.6, 0.004),
        (8, "strain[1]", 0.61, 0.004),
        (5, "sag", 2.5, 0.05),
        (8, "sag", -4, 0.08),
    ]
    x = found.inputs.at_scores(found.in_every_experiment(np.zeros((1, 1))))[found.experiments]
    assert found.labels == ["E"] and x[:, 2].tolist() == [0, 0, 1, 1, 0, 1]
    assert x[:, 1] == pytest.approx([10, 10, 120.5, 120.5, 10, 120.5], rel=1e-12)
    assert "nothing is taken from the column Specimen" in setup.notes[0]


@pytest.mark.parametrize(
    ("table", "noise", "tables", "words"),
    [
        ("load,sag\n1,2", {"sagg": 1}, {}, "Did you mean 'sag'"),
        ("laod,sag\n1,2", {"sag": 1}, {}, "Did you mean 'load'"),
        ("load [N],sag\n1,2", {"sag": 1}, {}, "is in N, but the study has it in kN"),
        ("strain[0] [in]\n1", {"strain": 1}, {}, "is in in, but"),
        ("strain[0],sag\n1,2", {"sag": 1}, {}, "strain has no noise"),
        ("load,sag\n,2", {"sag": 1}, {}, "line 2: column 'load' is empty"),
        ("E,sag\n-1,2", {"sag": 1}, {}, "E = -1, which that input's distribution does not allow"),
        ("alloy,sag\n2024,2", {"sag": 1}, {}, "'2024' is no value of alloy"),
        ("gauge,sag\n25,2", {"sag": 1}, {}, "the study fixes it at 50"),
        ("E,load,alloy,sag\n1,2,6061,3", {"sag": 1}, {}, "leaves none to calibrate"),
        ("sag\n0", {"sag": "2%"}, {}, "comes to 0"),
        ("sag\ninf", {"sag": 1}, {}, "inf is no value"),
        ("sag\n1\n2", {"sag": "unknown"}, {}, "at least 3 readings"),
        ("sag\n1", {"sag": "unkown"}, {}, "no column is called 'unkown'"),
        ("sag\n1", {"sag": -1}, {}, "must be above 0"),
        ("sag\n1", {}, {}, "calibration.noise: is empty"),
        ("sag\n1", {"sag": 1}, {"method": {"estimator": "plain"}}, "does not go with"),
        ("load,sag\n1,2", {"sag": 1}, {"method": {"estimator": "sampling"}}, "only the emulator"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(table, noise, tables, words):
    with pytest.raises(InputError, match=words):
        set_up(table, noise, **tables)


def test_an_entry_that_the_model_lacks_is_refused_at_the_first_run():
    study = spring()
    Path("tests.csv").write_text("load,strain[3]\n1,2")
    with pytest.raises(InputError, match="gives strain as one number"):
        mlqmc_cli.run(study, progress=False)


def test_the_example_comes_with_its_data():
    mlqmc("init", "calibration")
    assert Path("calibration_tests.csv").exists()
    if shutil.which("ngspice"):
        assert not mlqmc_json("validate", "calibration.toml")["warnings"]


def circuit(inductance, capacitance, resistance, time):
    damping = resistance / (2 * inductance)
    rate = np.sqrt(1 / (inductance * capacitance) - damping**2 + 0j)
    swing = np.cos(rate * time) + damping / rate * np.sin(rate * time)
    return 1 - np.exp(-damping * time) * swing.real


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_example_meets_the_circuits_closed_form():
    mlqmc("init", "calibration")
    summary = mlqmc_json("run", "calibration.toml")
    ranges = (0.9e-3, 1.3e-3), (0.75e-6, 1.15e-6), (0, 10)
    *parts, winding = grids = np.meshgrid(*(np.linspace(*each, 90) for each in ranges))
    prior = stats.lognorm(np.log1p(0.15**2) ** 0.5, scale=(1 + 0.15**2) ** -0.5)
    logs = prior.logpdf(parts[0] / 1e-3) + prior.logpdf(parts[1] / 1e-6)
    for resistor, *voltages in np.genfromtxt("calibration_tests.csv", delimiter=",", skip_header=2):
        for k, voltage in enumerate(voltages, start=1):
            misses = circuit(*parts, resistor + winding, 40e-6 * k) - voltage
            logs -= np.nan_to_num(misses / 0.01) ** 2 / 2
    assert summary["status"] == "converged" and not summary["warnings"]
    for found, grid in zip(summary["posterior"].values(), grids, strict=True):
        mean, second = (
            np.average(grid**power, weights=np.exp(logs - logs.max())) for power in (1, 2)
        )
        assert found["mean"] == pytest.approx(mean, abs=0.15 * found["std"])
        assert found["std"] == pytest.approx(np.sqrt(second - mean**2), rel=0.1)
