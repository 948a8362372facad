"""A new method is an estimator and a planner, and needs nothing else to be changed.

Run as a script, this file runs study.toml with it.
"""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import evaluations, fixed, toy_study
from support import mlqmc, mlqmc_json, write_study

from mlqmc_cli import MlqmcError
from mlqmc_cli.cli.in_python import call
from mlqmc_cli.commands.running.run import run_study
from mlqmc_cli.core.groups import Group
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.method import Method
from mlqmc_cli.methods.planner import Decision, Forecast, Planner
from mlqmc_cli.report.results import RunResult

BASE, TRIPLE = Group.of(0), Group.of(2, 1, 0)
# The toy's bias falls fourfold a level, so Q2 + (Q2 - Q1) / 3 has none.
COEFFICIENTS = {BASE: (1.0,), TRIPLE: (4 / 3, -1 / 3, -1.0)}


class Richardson(Estimator):
    def combine(self, statistics):
        return statistics.with_levels(
            lv.combined(COEFFICIENTS[lv.group]) for lv in statistics.levels
        )


class Doubling(Planner):
    def start(self, stored):
        return {BASE: 64, TRIPLE: 8}

    def decide(self, assessment):
        if assessment.within_tolerance.all():
            return Decision(status="converged", reason="The tolerance is met.")
        doubled = {group: 2 * count for group, count in assessment.statistics.counts.items()}
        return Decision(doubled, reason="doubling")

    def forecast(self, assessment):
        return Forecast({}, {})


def run_from_python(study, **options):
    return call(study, lambda s, c: RunResult.of(run_study(s, c), {}), False, **options)


def richardson(setting):
    return Method(Richardson(setting), Doubling(setting))


def study(**tables):
    return toy_study(levels={"finest": 2}, tolerance={"rmse": 1e-4}, **tables)


def launch(ranks, **environment):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": paths, **environment}
    return subprocess.run(
        [*launcher, sys.executable, __file__], env=environment, capture_output=True
    )


@pytest.mark.thinned(2)
@pytest.mark.parametrize("ranks", [None, 2])
def test_it_runs_resumes_and_reports(ranks, folder):
    expected = run_from_python(study(name="serial"), method=richardson).summary()
    study(resources={"workers": 2})
    assert b"the mesh is tangled" in launch(ranks, TOY_FAULT="exception").stderr
    assert mlqmc_json("report", "runs/study.h5")["stored_samples"] > 0
    assert launch(ranks).returncode == 0

    summary = mlqmc_json("report", "stats", "runs/study.h5")
    q = summary["outputs"]["q"]
    assert summary["status"] == "converged" and summary["levels"][1]["cost"] == 1 + 2 + 4
    assert q["estimate"] == pytest.approx(expected["outputs"]["q"]["estimate"], rel=1e-12)
    assert q["estimate"] == pytest.approx(1, abs=4e-4)  # level 2 itself has 1.02
    assert q["quantiles"]["0.5"] == pytest.approx(1, abs=0.03)
    with h5py.File("runs/study.h5") as file:
        triple = file["levels/2"]
        assert file.attrs["format_version"] == 2 and list(triple.attrs["members"]) == [2, 1, 0]
        means = [triple[f"q/{name}"][()].mean() for name in ("fine", "level1", "coarse")]
        total = file["levels/0/q/fine"][()].mean() + np.dot(triple.attrs["coefficients"], means)
    assert total == pytest.approx(q["estimate"], rel=1e-12)
    assert "q.level1" in mlqmc("report", "export", "runs/study.h5").stdout.partition("\n")[0]
    mlqmc("report", "html", "runs/study.h5")


def test_a_larger_group_serves_the_ordinary_ones(folder, monkeypatch):
    run_from_python(study(), method=richardson)
    monkeypatch.setenv("TOY_LOG", "log")
    ordinary = tomllib.loads(Path(toy_study(levels={"coarsest": 1}, **fixed(1, 8))).read_text())
    ordinary["model"]["repeatable"] = False  # so that no stored sample is compared
    run_from_python(write_study(**ordinary))
    assert [line[0] for line in evaluations()].count("2") == 0


if __name__ == "__main__":
    try:
        run_from_python("study.toml", method=richardson)
    except MlqmcError as error:
        sys.exit(str(error))
