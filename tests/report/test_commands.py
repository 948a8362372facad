"""Plots as files, comparisons, and what the commands refuse."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import mlqmc, write_model

import mlqmc_cli
from mlqmc_cli.core.chunk import Timing
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.wording import rounded_to_error
from mlqmc_cli.report.plots.progress import busy_workers, pool_spans
from mlqmc_cli.report.tables import table
from mlqmc_cli.report.text import summary_text
from mlqmc_cli.store.record import Record


@pytest.mark.parametrize(("form", "mark"), [("png", b"PNG"), ("svg", b"<svg"), ("pdf", b"%PDF")])
def test_several_plots_go_into_one_file(report, stored, form, mark):
    report("plot", stored("awkward"), "--kind", "field", "--kind", "workers", "-o", f"out.{form}")
    assert mark in Path(f"out.{form}").read_bytes()[:400]


def test_plots_go_beside_the_newest_run_and_the_missing_ones_are_explained(report, stored):
    Path("runs").mkdir()
    os.utime(shutil.copy(stored("converged"), "runs"), (1, 1))
    shutil.copy(stored("unrandomised"), "runs/newest.h5")
    done = report("plot")
    written = {path.name for path in Path("runs/newest-plots").iterdir()}
    kinds = ("distribution", "convergence", "levels", "sensitivity", "workers")
    assert written == {f"{kind}.png" for kind in kinds}
    assert "No sampling plot" in done.err and "mlqmc verify" in done.err


@pytest.mark.parametrize("command", ["plot", "html", "export", "compare"])
@pytest.mark.parametrize("target", ["run.h5", "renamed.png", "link.png", "run.h5.journal"])
def test_a_report_never_overwrites_a_run(report, stored, command, target):
    for name in ("run.h5", "renamed.png"):
        shutil.copy(stored("fixed"), name)
    Path("link.png").symlink_to("run.h5")
    assert "never overwrites" in report(command, "run.h5", "-o", target, expect=2).err
    assert {path.read_bytes() for path in Path().iterdir()} == {stored("fixed").read_bytes()}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["stats", "-q", "95"], "between 0 and 1"),
        (["stats", "--exceed", "high"], "expected a number"),
        (["stats", "--of", "qq"], "Did you mean 'q'"),
        (["plot", "--kind", "level"], "Did you mean 'levels'"),
        (["plot", "--kind", "verify"], "mlqmc verify"),
        (["plot", "-o", "plot.gif"], "cannot be written as 'gif'"),
        (["html", "-o", "file/page.html"], "Cannot write"),
        (["compare", "--reference", "nan"], "finite"),
        (["stat"], "Did you mean 'stats'"),
    ],
)
def test_bad_input_is_named(report, stored, arguments, message):
    Path("file").touch()
    assert message in report(*arguments, stored("fixed"), expect=2).err


def test_an_ascii_terminal_without_a_display_gets_any_name(folder, stored):
    plain = {**os.environ, "PYTHONIOENCODING": "ascii", "MPLBACKEND": "TkAgg", "DISPLAY": ""}
    assert "=1+1 <i>$a_{$ \\xe9" in mlqmc("report", stored("awkward"), env=plain).stdout
    Path("matplotlibrc").write_text("text.usetex: True\n")
    mlqmc("report", "plot", stored("awkward"), "--kind", "workers", "-o", "out.png", env=plain)


def test_a_live_run_can_be_reported(folder):
    write_model("""
        import os, subprocess

        def f(level, x):
            if level == 3 and not os.path.exists("live.html"):
                subprocess.run(["mlqmc", "report", "html", "-o", "live.html"], check=True)
            return x[:, 0] + 0.25**level
    """)
    model = {"entry": "model.py:f", "dimension": 1, "cost": [2**level for level in range(12)]}
    serial = {"strategy": "serial"}
    result = mlqmc_cli.run({"model": model, "tolerance": {"rmse": 1e-3}, "resources": serial})
    page = Path("live.html").read_text(encoding="utf-8")
    assert "still going" in page and "95% quantile" in page and result.status == "converged"


def test_compare_finds_the_exponents_of_monte_carlo_and_of_sobol(report):
    for kind, first in (("iid", 1024), ("sobol", 128)):
        for points in (first, 4 * first, 32 * first):
            study = {
                "name": f"{kind}{points}",
                "seed": 1,
                "model": {"entry": "sumxex", "parameters": {"dimensions": 4}},
                "sampler": {"kind": kind},
                "method": {"allocation": "fixed", "points": [points]},
                "resources": {"strategy": "serial"},
            }
            mlqmc_cli.run(study)
    document = report("compare", "-o", "costs.png", "--json")
    iid, sobol = (fit["exponent"] for fit in document["fits"])
    assert iid == pytest.approx(2, abs=0.1) and 0 < sobol < 1
    assert document["notes"] == [] and Path("costs.png").stat().st_size
    measured = report("compare", "--reference", "0", "--json")["runs"]
    assert all(run["error"] == abs(run["estimate"]) for run in measured)


def test_compare_says_when_runs_disagree(report):
    for name, shift in (("before", 0), ("after", 10)):
        write_model(f"def f(level, x): return x[:, 0] + {shift}")
        model, method = (
            {"entry": "model.py:f", "dimension": 1},
            {"allocation": "fixed", "points": [8]},
        )
        mlqmc_cli.run({"name": name, "seed": 1, "model": model, "method": method})
    assert "errors do not explain" in " ".join(report("compare").out.split())


def test_batches_are_sorted_into_pools_and_pauses_are_left_out():
    launches = [{"began": f"1970-01-01T0{hour}:00:00+00:00"} for hour in (0, 1)]
    timings = [
        Timing(Group.of(0), 1, worker=0, began=5, seconds=2, cold=True),
        Timing(Group.of(1, 0), 1, worker=2, began=6, seconds=3, cold=True, cores=2, pool=1),
        Timing(Group.of(1, 0), 1, worker=0, began=3610, seconds=1, cold=True),
    ]
    identity = {"pools": [{"name": "cpu"}, {"name": "gpu"}]}
    spans, ends = pool_spans(Record("run", identity=identity, launches=launches, timings=timings))
    assert (spans, ends) == ({"cpu": [(0, 0, 2), (1, 4, 5)], "gpu": [(1, 1, 4)] * 2}, [4, 5])
    busy = busy_workers(np.array([0, 0.5]), np.array([2, 1]), np.arange(4.0))
    assert busy.tolist() == [1.5, 1, 0]


def test_the_summary_shows_tips_and_the_split_by_pool(stored):
    summary = mlqmc_cli.load(stored("fixed")).summary() | {
        "advice": ["Start higher."],
        "pools": [
            {"name": "cpu", "samples": [2048, 500, 0]},
            {"name": "gpu", "samples": [0, 12, 128]},
        ],
    }
    lines = [line.split() for line in summary_text(summary, None, 80).splitlines()]
    assert ["Tip:", "Start", "higher."] in lines
    assert [line[-2:] for line in lines if line[:1] == ["1"]] == [["500", "12"]]


def test_a_narrow_table_wraps_its_text_and_loses_none():
    lines = table(["name", "value"], [["n" * 50, "1.25"]], left=[0], width=30).splitlines()
    assert max(map(len, lines)) <= 30 and "".join(lines[1:]).count("n") == 50


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (5.546818, 0.0049, "5.5468"),
        (-1e-9, 0.01, "0.000"),
        (123456.7, 2500, "1.235e+05"),
        (1.23456e-20, 1e-23, "1.2346e-20"),
        (0.25, float("nan"), "0.25"),
        (float("nan"), 1, "-"),
    ],
)
def test_an_estimate_is_rounded_to_its_error(value, error, shown):
    assert rounded_to_error(value, error) == shown
