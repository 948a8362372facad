"""Studies that start from finished evaluations. The model logs its own calls."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from fixtures.runs import assert_same_result, evaluations, summary_of
from scipy.stats import qmc
from support import mlqmc_json, write_model, write_study

import mlqmc_cli
from mlqmc_cli import InputError
from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.exchanging import ask_tell
from mlqmc_cli.commands.exchanging.importing import import_runs
from mlqmc_cli.report.export import Request, export_run
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.study.loading import load_study

pytestmark = pytest.mark.usefixtures("folder")
SIZES = [0.4, 0.2, 0.1]
LADDER = {"per_level": {"h": SIZES}, "cost": [1, 4, 16]}
ONE_LEVEL = {"coarsest": 2, "finest": 2}
NO_RUN = {"budget": {"runs": 0}}
SOURCE = """
    def f(a, b, h, gain=1):
        print(a, b, h, file=open("log", "a"))
        return gain * (np.exp(a) + np.sin(b)) * (1 + h * h)
"""


@pytest.fixture(autouse=True)
def model(folder):
    write_model(SOURCE)


def value(a, b, h=SIZES[-1]):
    return (math.exp(a) + math.sin(b)) * (1 + h * h)


def truth(std=0.3, mean=0.0, h=0.0):
    return (math.exp(mean + std**2 / 2) + 1 - math.cos(1)) * (1 + h * h)


def inputs(std=0.3, mean=0.0):
    return {
        "a": {"distribution": "normal", "mean": mean, "std": std},
        "b": {"distribution": "uniform", "low": 0, "high": 1},
    }


def study(name, std=0.3, mean=0.0, model=None, **tables):
    own = {"entry": "model.py:f", "vectorized": False, "inputs": inputs(std, mean)}
    tables = {"levels": {"size": "h", "order": 2}, "resources": {"workers": 1}} | tables
    return write_study(f"{name}.toml", seed=1, model=LADDER | own | (model or {}), **tables)


def offline_study(name="table", std=0.3, mean=0.0, **tables):
    return write_study(f"{name}.toml", seed=1, model={"inputs": inputs(std, mean)}, **tables)


def hypercube(count=24):
    return qmc.scale(qmc.LatinHypercube(2, seed=1).random(count), [-0.9, 0], [0.9, 1]).tolist()


def write_table(header="a,b,q", row="{a},{b},{q}", name="old.csv", count=24):
    lines = [row.format(a=a, b=b, q=value(a, b), n=n) for n, (a, b) in enumerate(hypercube(count))]
    Path(name).write_text("\n".join([header, *lines]) + "\n")
    return name


def assert_right(summary, expected, most_error):
    output = summary["outputs"]["q"]
    assert abs(output["estimate"] - expected) < 2 * output["error"] < 2 * most_error


def test_a_changed_input_is_answered_from_the_old_runs_as_its_refusal_advises():
    first = summary_of(study("first", budget={"runs": 30}))
    stored, calls = Path("runs/first.h5").read_bytes(), len(evaluations())
    with pytest.raises(InputError, match="reuse = ") as refusal:
        summary_of(study("first", std=0.45, budget={"runs": 30}))
    advised = json.loads(str(refusal.value).partition("reuse = ")[2].splitlines()[0])

    wider = summary_of(study("wider", std=0.45, reuse=advised, **NO_RUN))
    assert_right(wider, truth(0.45), 0.01)
    assert wider["reused_runs"] == sum(first["evaluations"])
    assert len(evaluations()) == calls and not sum(wider["evaluations"])
    assert Path("runs/first.h5").read_bytes() == stored

    # Our own export holds the same runs as the file.
    with RunReader(Path("runs/first.h5")) as reader:
        export_run(reader, Request(Path("first.csv"), "inputs"))
    assert_same_result(summary_of(study("table", std=0.45, reuse=["first.csv"], **NO_RUN)), wider)

    # The new run has its own copy, for reports and for further runs.
    Path("runs/first.h5").unlink()
    spread = math.sqrt(math.exp(2 * 0.45**2) - math.exp(0.45**2) + 0.06135)
    found = mlqmc_cli.load("runs/wider.h5").stats()["outputs"]["q"]["std"]
    assert found == pytest.approx(spread, rel=0.02)
    more = summary_of(study("wider", std=0.45, reuse=advised, budget={"runs": 8}))
    assert_right(more, truth(0.45), 0.01)
    assert calls < len(evaluations()) <= calls + 8
    assert len(set(evaluations())) == len(evaluations())


def test_the_error_grows_as_the_inputs_leave_the_runs_and_new_runs_go_there():
    tables = {"reuse": [write_table("a,b,h,q", "{a},{b},0.1,{q}")], "levels": ONE_LEVEL}
    errors = []
    for mean in (0.0, 1.0, 2.0):
        summary = summary_of(study(f"at-{mean}", mean=mean, **tables, **NO_RUN))
        assert_right(summary, truth(mean=mean, h=0.1), 1)
        assert any("beyond the runs" in each for each in summary["warnings"]) == (mean > 0)
        errors.append(summary["outputs"]["q"]["error"])
    assert 9 * errors[0] < 3 * errors[1] < errors[2]

    loose = {"tolerance": {"absolute": 10}}
    assert summary_of(study("untested", mean=2, **loose, **tables, **NO_RUN))["status"] == (
        "unconverged"
    )
    moved = summary_of(study("moved", mean=2, tolerance={"absolute": 0.01}, **tables))
    assert moved["status"] == "converged"
    assert_right(moved, truth(mean=2, h=0.1), 0.01)
    assert len(evaluations()) < 14  # what it takes without the table
    assert np.median([float(line.split()[0]) for line in evaluations()]) > 1.5


def test_runs_that_meet_the_tolerance_need_only_the_extreme_inputs():
    tables = {"reuse": [write_table()], "levels": ONE_LEVEL, "tolerance": {"absolute": 0.01}}
    summary = summary_of(study("enough", std=0.2, **tables))
    assert summary["status"] == "converged" and len(evaluations()) <= 3 * len(inputs())
    assert_right(summary, truth(0.2, h=0.1), 0.01)


def test_no_new_run_needs_no_solver(folder, monkeypatch):
    solver = folder / "bin" / "my-solver"
    solver.parent.mkdir()
    solver.write_text('#!/bin/sh\nawk "BEGIN { printf \\"%.17g\\", exp($1) + sin($2) }"\n')
    solver.chmod(0o755)
    monkeypatch.setenv("PATH", str(solver.parent), prepend=":")
    program = {"command": ["my-solver", "{a}", "{b}"]}
    tables = {"budget": {"runs": 16}, "resources": {"workers": 1}}
    summary_of(write_study("first.toml", model=program | {"inputs": inputs()}, **tables))
    solver.unlink()
    write_study(model=program | {"inputs": inputs(0.35)}, reuse=["runs/first.h5"], **NO_RUN)
    assert_right(summary_of("study.toml"), truth(0.35), 0.01)


def test_runs_on_one_mesh_get_the_others_that_the_limit_needs():
    table = write_table("a,b,level,q", "{a},{b},2,{q}", count=12)
    summary = summary_of(study("limit", reuse=[table], tolerance={"absolute": 0.01}))
    assert summary["status"] == "converged"
    assert_right(summary, truth(), 0.01)


def test_a_sampled_run_is_a_source_in_any_order_of_the_inputs():
    sampling = {"method": {"estimator": "sampling"}, "levels": ONE_LEVEL}
    summary_of(study("sampled", tolerance={"rmse": 0.05}, **sampling))
    swapped = {"inputs": dict(reversed(inputs(0.35).items()))}
    path = study("new", model=swapped, reuse=["runs/sampled.h5"], levels=ONE_LEVEL, **NO_RUN)
    assert_right(summary_of(path), truth(0.35, h=0.1), 0.01)


def test_the_run_file_of_another_model_is_refused():
    summary_of(study("first", budget={"runs": 6}, levels=ONE_LEVEL))
    tables = {"reuse": ["runs/first.h5"], "levels": ONE_LEVEL, **NO_RUN}
    for change, cause in [
        ({"parameters": {"gain": 2}}, "gain"),
        ({"inputs": inputs() | {"gain": {"value": 2}}}, "gain"),
        ({"inputs": inputs() | {"gain": inputs()["b"]}}, "its random inputs are a, b, but"),
        ({"per_level": {"h": [0.4, 0.2, 0.15]}}, "per_level.h"),
    ]:
        with pytest.raises(InputError, match=cause):
            summary_of(study("other", model=change, **tables))
    write_model(SOURCE.replace("np.sin", "np.cos"))
    with pytest.raises(InputError, match="another model: the model's source changed"):
        summary_of(study("other", **tables))
    assert not Path("runs/other.h5").exists()
    with pytest.raises(InputError, match="this study's own run file"):
        summary_of(study("first", **tables), fresh=True)
    assert Path("runs/first.h5").exists()


def test_import_takes_a_hypercube_and_dakotas_tabular_file_alike():
    imported = mlqmc_json("import", offline_study(tolerance={"absolute": 0.01}), write_table())
    assert_right(imported, truth(h=0.1), 0.01)
    dakota = write_table("%eval_id interface  b  a  q", "{n}  NO_ID  {b}  {a}  {q}", "dakota.dat")
    result, _ = import_runs(load_study("table.toml"), Context(), Path(dakota), None)
    assert_same_result(result.summary(), imported)
    write_table("a,b,level,q", "{a},{b},1,{q}")
    with pytest.raises(InputError, match="the study says nothing of levels"):
        import_runs(load_study("table.toml"), Context(), Path("old.csv"), None)


def test_a_solver_elsewhere_is_asked_only_for_further_runs():
    path = offline_study(mean=1.0, reuse=[write_table()], budget={"runs": 4})
    ask_tell.ask(load_study(path), Context(), Path("todo.csv"), 100)
    rows = list(csv.DictReader(Path("todo.csv").read_text().splitlines()))
    assert 0 < len(rows) <= 4
    lines = [f"{row['id']},{value(float(row['a']), float(row['b']))}" for row in rows]
    Path("done.csv").write_text("\n".join(["id,q", *lines]))
    ask_tell.tell(load_study(path), Context(), [Path("done.csv")], None)
    assert mlqmc_cli.load("runs/table.h5").summary()["reused_runs"] == 24


def test_a_failed_row_follows_the_policy_and_an_edited_table_is_noticed():
    table = Path(write_table())
    whole = table.read_text()
    table.write_text(whole + "0.1,0.5,failed\n")
    path = offline_study(reuse=[table.name], **NO_RUN)
    summary = summary_of(path)
    assert_right(summary, truth(h=0.1), 0.01)
    assert any("failed" in each for each in summary["warnings"])
    table.write_text(whole)
    with pytest.raises(InputError, match=r"reuse\.old\.csv was"):
        summary_of(path)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("a,level,q", "{a},2,{q}", r"\bb\b"),
        ("a,b,q", "{a},{b},{q}", "does not say which level"),
        ("a,b,h,q", "{a},{b},0.3,{q}", "no one level of the study has h = 0.3"),
        ("a,b,h,level,q", "{a},{b},0.1,0,{q}", "Number the levels as the study does"),
        ("a,b,level,gain,q", "{a},{b},2,3,{q}", "the study fixes it at 1"),
        ("a,b,level,q", "{a},{b},7,{q}", "levels that the study does not use"),
        ("a,b,level,q", "{a},inf,2,{q}", "line 2"),
        ("a,b,level,q", "{a},{b},2,", "no row has results"),
    ],
)
def test_a_table_that_does_not_fit_the_study_is_refused(header, row, cause):
    tables = {"reuse": [write_table(header, row)], **NO_RUN}
    with pytest.raises(InputError, match=cause):
        summary_of(study("bad", model={"parameters": {"gain": 1}}, **tables))


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        (NO_RUN, "List their files in reuse"),
        ({"reuse": ["gone.csv"], **NO_RUN}, "gone.csv"),
        ({"reuse": ["gone.h5"], **NO_RUN}, "gone.h5"),
        ({"reuse": ["a.csv"], "method": {"estimator": "sampling"}, **NO_RUN}, "the emulator"),
    ],
)
def test_a_study_without_usable_sources_is_refused(tables, cause):
    with pytest.raises(InputError, match=cause):
        summary_of(study("bad", **tables))
