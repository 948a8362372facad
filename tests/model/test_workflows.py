"""A solver's workflow: setup, steps, files, and the examples with real solvers."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import fixed, summary_of
from scipy import stats
from support import ROOT, mlqmc, mlqmc_json, write_study

from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.study.relocation import relocate_model

pytestmark = pytest.mark.usefixtures("folder")
WORK = Path("runs/study.h5.work")
LOAD = {"load": {"distribution": "uniform", "low": 1.99, "high": 2.01, "unit": "kN"}}


def sh(script):
    return ["sh", "-c", script]


def study(points=(2, 1), tables=None, **model):
    return write_study(seed=1, model={"inputs": LOAD, **model}, **fixed(*points), **tables or {})


def estimates(summary):
    return {name: each["estimate"] for name, each in summary["outputs"].items()}


@pytest.mark.slow
def test_setup_runs_once_a_level_for_all_workers_and_launches_and_is_not_timed():
    Path("part.geo.template").write_text("{h}")
    model = {
        "setup": [sh(f"sleep 0.5; echo {{level}} >> {Path.cwd()}/log"), sh("cp part.geo mesh")],
        "template": "part.geo.template",
        "command": sh('echo "h = $(cat mesh)"; echo load = {load}'),
        "per_level": {"h": {"start": 0.4, "factor": 0.5}},
    }
    first = mlqmc_json("run", study(**model), "-j", 2)
    assert estimates(first) == pytest.approx({"h": 0.2, "load": 2}, rel=0.005)
    with h5py.File("runs/study.h5") as file:
        timings = file["timings"][()]
    assert timings["seconds"][timings["cold"]].min() < 0.5  # a batch would include the sleep
    summary_of(study((4, 2), **model))
    assert sorted(Path("log").read_text().split()) == ["0", "1"]
    summary_of(study((2,), **model), fresh=True)
    assert len(Path("log").read_text().split()) == 3


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    "script",
    [
        'cat "$(dirname "$0")/data/length.txt" > mesh',
        'cat "$(dirname "$0")"/data/*.txt > mesh',
        "echo $LENGTH > mesh",
        "from pathlib import Path\n"
        "Path('mesh').write_text((Path(__file__).parent / 'data' / 'length.txt').read_text())",
        "import os; open('mesh', 'w').write(os.environ['LENGTH'])",
    ],
)
def test_a_change_in_what_setup_reads_is_noticed(script, monkeypatch):
    def set_length(length):
        Path("data/length.txt").write_text(length)
        monkeypatch.setenv("LENGTH", length)

    setup = ["{python}", "make.py"] if "import" in script else ["sh", "make.sh"]
    Path(setup[1]).write_text(script)
    Path("data").mkdir()
    model = {"setup": setup, "command": sh("echo $(cat mesh) {load} {level}")}
    set_length("1")
    first = summary_of(study(**model))
    set_length("2")
    with pytest.raises(InputError, match="the model's results changed"):
        summary_of(study(**model))
    set_length("1")
    assert estimates(summary_of(study(**model)))["q"] == pytest.approx(estimates(first)["q"])


def test_all_that_setup_leaves_reaches_a_sample_and_linked_files_are_left_alone():
    Path("tables").mkdir()
    Path("tables/steel").write_text("5")
    Path("size").write_text("1")
    before = Path("tables/steel").stat().st_mtime_ns
    model = {
        "setup": sh("printf 2 > size; mkdir -p out/empty; ln -s {folder}/tables alias"),
        "command": sh("test -d out/empty && expr $(cat size) + $(cat alias/steel) # {load}"),
        "outputs": {"total": {"unit": "m"}},
    }
    summary = summary_of(study((2,), files=["size"], link=["tables"], **model))
    assert estimates(summary) == {"total": 7}
    assert Path("tables/steel").stat().st_mtime_ns == before


def test_a_failure_names_its_step_and_a_failed_setup_is_never_skipped():
    with pytest.raises(MlqmcError, match=r"(?s)load = .* kN.*Step 2 of 3: .*no licence.*code 4"):
        summary_of(study(command=[["echo", "{load}"], sh("echo no licence; exit 4"), ["true"]]))
    assert float(next(WORK.glob("failed-*/stdout-1.txt")).read_text()) > 1
    skipping = {"failures": {"policy": "skip", "max_fraction": 0.9}}
    with pytest.raises(MlqmcError, match=r"(?s)setup of level \d failed.*bad geometry"):
        summary_of(study(tables=skipping, command=["cat"], setup=sh("echo bad geometry; exit 1")))


def test_a_later_step_reads_the_new_file_and_not_an_old_one_beside_the_study():
    Path("solution").write_text("42")
    summary = summary_of(study((2,), command=[sh("echo {load} > solution"), ["cat", "solution"]]))
    assert estimates(summary)["q"] == pytest.approx(2, rel=0.005)


def test_files_by_level_links_scratch_kept_files_and_variables(monkeypatch):
    for name, text in {"mesh0": "5", "mesh1": "7", "big": "1"}.items():
        Path(name).write_text(text)
    monkeypatch.setenv("NODE_DISK", str(Path.cwd() / "disk"))
    script = "test -L big && pwd | grep -q /disk/ && echo a,b > r{level}.csv && "
    model = {
        "command": sh(script + 'echo "$(cat mesh{level}),$LOAD" >> r{level}.csv; echo c = 3'),
        "files": ["mesh{level}"],
        "link": ["big"],
        "scratch": "$NODE_DISK",
        "keep": ["*.csv"],
        "env": {"LOAD": "{load}"},
        "outputs": {
            "mesh": {"file": "r{level}.csv", "column": "a", "row": 0},
            "load": {"file": "r{level}.csv", "column": "b", "reduce": "max"},
            "c": {"pattern": r"c = (\S+)"},
        },
    }
    summary = summary_of(study(**model))
    assert estimates(summary) == pytest.approx({"mesh": 7, "load": 2, "c": 3}, rel=0.005)
    kept = WORK / "kept/seed1/level1-index0-replication5/level0/r0.csv"
    with h5py.File("runs/study.h5") as file:
        assert kept.read_text() == f"a,b\n5,{file['levels/1/load/coarse'][0, 5]}\n"
    assert not any(Path("disk").iterdir())
    with pytest.raises(InputError, match="levels end at 1"):
        summary_of(study((2, 1, 1), **model))


@pytest.mark.parametrize(
    "model", [{"link": ["big"]}, {"setup": sh("head -c 2000000 /dev/zero > big")}]
)
def test_a_sample_that_writes_through_a_link_stops_the_run(model):
    Path("big").write_text("1")
    with pytest.raises(MlqmcError, match=r"big changed|changed big"):
        summary_of(study(command=sh("echo {load} | tee -a big"), **model))


def test_a_dakota_driver_runs_unchanged():
    Path("driver").write_text(
        """#!/bin/sh\nawk '$2 == "load" {print 2 * $1, "tip"} $2 == "level" {print $1}' $1 > $2\n"""
    )
    Path("driver").chmod(0o755)
    outputs = {"tip": {}, "fineness": {}}
    summary = summary_of(study(command=["./driver"], interface="dakota", outputs=outputs))
    assert estimates(summary) == pytest.approx({"tip": 4, "fineness": 1}, rel=0.005)


@pytest.mark.parametrize(
    ("deck", "model", "says"),
    [
        ("{Load}", {}, r"Did you mean {load}"),
        ("{load*1000}", {}, "nothing between braces is calculated"),
        ("{level}", {}, r"inputs.load: is not used"),
        ("{load[1]}", {}, "is no vector"),
        ("{load}", {"per_level": {"h": [1, 2]}}, r"per_level.h: is not used"),
        ("{load}", {"parameters": {"load": 1}}, "also under model.inputs"),
        ("{load}", {"setup": ["echo", "{load}"]}, "setup runs once a level"),
        ("{load}", {"output_file": "{load}.txt"}, "a file's name can hold"),
        ("{load}", {"outputs": {"u": {"column": "u", "at": [1]}}}, "against: is missing"),
        ("{load}", {"outputs": {"u": {"colum": "u"}}}, "Did you mean 'column'"),
        ("{load}", {"outputs": {"u": {"pattern": "u"}}}, "needs one group"),
    ],
)
def test_a_wrong_workflow_is_refused_before_anything_runs(deck, model, says):
    Path("deck.template").write_text(deck)
    with pytest.raises(InputError, match=says):
        summary_of(study(command=["cat", "deck"], template="deck.template", **model))
    assert not Path("runs").exists()


def test_try_shows_the_deck_and_what_was_read_and_keeps_the_folder():
    Path("deck.template").write_text("# mesh {level}\ntip = {load}\n")
    path = study(command=["cat", "deck"], template="deck.template", outputs={"tip": {"unit": "mm"}})
    shown = mlqmc("try", path, "--level", 1).stdout
    assert "load = 2 kN" in shown and "1  # mesh 1" in shown and "tip = 2 mm" in shown
    assert Path("runs/study.try/level1/deck").exists() and not Path("runs/study.h5").exists()


def test_a_copy_of_a_study_finds_its_files_from_another_folder():
    for name in ("mesh0", "post.py", "tests.csv"):
        Path(name).touch()
    model = {"command": [["solve"], ["python", "post.py"]], "link": "mesh{level}"}
    relocate_model(model := model | {"inputs": {"a": {"file": "tests.csv"}}}, Path.cwd(), Path("b"))
    assert model == {
        "command": [["solve"], ["python", "../post.py"]],
        "link": ["../mesh{level}"],
        "inputs": {"a": {"file": "../tests.csv"}},
    }


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")
def test_the_calculix_example_meets_timoshenkos_beam_theory():
    mlqmc("init", "calculix")
    force, length, side = 1e4, 1000, 100
    times_modulus = force * length * (4 * length**2 / side**4 + 2 / (5 / 6 * side**2))
    truth = times_modulus * (1 + 0.05**2) / 210e3  # the mean of 1 / E, for a lognormal E
    summary = mlqmc_json("run", "calculix.toml", "--set", "seed=1")
    assert estimates(summary)["tip"] == pytest.approx(truth, rel=0.01)


@pytest.mark.skipif(not shutil.which("simpleFoam"), reason="OpenFOAM is not installed")
def test_the_openfoam_example_meets_the_known_creeping_flow():
    mlqmc("init", "openfoam")
    viscous = 'model.inputs.viscosity={distribution="uniform", low=0.09, high=0.11}'
    coarse, fine = (
        mlqmc_json("try", "openfoam.toml", "--level", level, "--set", viscous)["outputs"]
        for level in "01"
    )
    found = {name: (4 * fine[name] - coarse[name]) / 3 for name in fine}  # Richardson's limit
    # A cylinder that blocks half of a channel has a drag of 132.36 times viscosity and mean speed.
    assert found["drag"] == pytest.approx(132.36 * 870 * 0.1 * 0.15, rel=0.005)
    assert found["wake"] == pytest.approx(1.5 * 0.15, rel=0.01)  # nearly Poiseuille's flow again


def test_the_openfoam_example_is_written_with_its_case_folder():
    assert (
        "Wrote a/openfoam.toml and a/openfoam_case." in mlqmc("init", "openfoam", "-o", "a").stdout
    )
    case, written = ROOT / "studies/openfoam_case", Path("a/openfoam_case")
    names = [{path.relative_to(top) for path in top.rglob("*")} for top in (case, written)]
    assert names[0] == names[1] and Path("system/controlDict") in names[1]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_ngspice_example_meets_the_closed_form():
    mlqmc("init", "ngspice")
    u = stats.qmc.Sobol(3, seed=1).random(2**14)
    resistance, inductance = stats.truncnorm(-3, 3, 20, 1).ppf(u[:, 0]), 9e-4 + 2e-4 * u[:, 1]
    capacitance = stats.lognorm(np.sqrt(np.log(1.01)), scale=1e-6 / np.sqrt(1.01)).ppf(u[:, 2])
    decay = resistance / (2 * inductance)
    omega, t = np.sqrt(1 / (inductance * capacitance) - decay**2), np.c_[[50e-6, 100e-6, 200e-6]]
    voltage = 1 - np.exp(-decay * t) * (np.cos(omega * t) + decay / omega * np.sin(omega * t))
    found = estimates(mlqmc_json("run", "ngspice.toml", "--set", "seed=1"))
    assert found["peak"] == pytest.approx(1 + np.exp(-np.pi * decay / omega).mean(), abs=0.003)
    assert found["voltage"] == pytest.approx(voltage.mean(axis=1), abs=0.003)
