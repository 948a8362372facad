"""`mlqmc status` on real jobs, which a file holds in the middle of a round."""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from fixtures.runs import fixed, started, summary_of, toy_study, wait_until
from support import command, mlqmc, mlqmc_json, write_model, write_study

from mlqmc_cli.core.wording import duration_range
from mlqmc_cli.report.status import status_of, status_text

pytestmark = pytest.mark.usefixtures("folder")
RUN = Path("runs/study.h5")
SOLVER = """
import pathlib, sys, time
level, x, gate = int(sys.argv[1]), float(sys.argv[2]), pathlib.Path(sys.argv[3], "gate")
pathlib.Path("level.txt").write_text(str(level))
while level == 1 and not gate.exists():
    time.sleep(0.05)
print(x + level)
"""


def status_when(condition):
    found = []
    wait_until(lambda: RUN.exists() and condition(found.append(status_of(RUN)) or found[-1]))
    return found[-1]


def test_a_job_under_mpiexec_shows_each_solver_in_its_folder_and_is_watched_to_its_end():
    Path("solver.py").write_text(SOLVER)
    arguments = [sys.executable, "-S", "{folder}/solver.py", "{level}", "{x}", "{folder}"]
    model = {"command": arguments, "dimension": 1}
    write_study(model=model, sampler={"kind": "iid"}, **fixed(5, 2))

    def is_held(status):
        folders = [each["folder"] for each in status["running"]]
        has_begun = all(folder and Path(folder, "level.txt").exists() for folder in folders)
        return has_begun and [lv["done"] for lv in status["levels"]] == [5, 0] and len(folders) == 2

    with started("run", "study.toml", ranks=3) as job:
        status_when(is_held)
        status = mlqmc_json("status")
        assert (status["status"], status["alive"], status["workers"]) == ("running", True, 3)
        assert [(lv["done"], lv["wanted"]) for lv in status["levels"]] == [(5, 5), (0, 2)]
        assert sorted((each["level"], each["index"]) for each in status["running"]) == [
            (1, 0),
            (1, 1),
        ]
        for key in ("worker", "folder"):
            assert len({each[key] for each in status["running"]}) == 2
        for each in status["running"]:
            assert Path(each["folder"], "level.txt").read_text() == "1" and each["age"] > 0
            assert each["folder"] in status_text(status, 80)
        with subprocess.Popen(
            command("status", "--watch", "--json"), stdout=subprocess.PIPE
        ) as watch:
            assert json.loads(watch.stdout.readline())["alive"]
            Path("gate").touch()
            last = json.loads(watch.stdout.readlines()[-1])
        assert job.wait() == watch.returncode == 0
    assert (last["status"], last["running"], last["seconds_left"]) == ("complete", [], None)
    assert [(lv["done"], lv["wanted"]) for lv in last["levels"]] == [(5, 5), (2, 2)]
    assert list(RUN.parent.iterdir()) == [RUN]


@pytest.mark.slow
def test_a_serial_run_shows_its_sample_and_failures_and_once_killed_is_not_alive():
    write_model("""
        import time

        def f(level, x):
            time.sleep(0.3 * (level == 0) + 600 * (level == 3))
            return np.where(x[:, 0] > 0.99, np.nan, x[:, 0] ** (1 + 2.0**-level))
        """)
    write_study(
        model={"entry": "model.py:f", "dimension": 1},
        tolerance={"rmse": 1e-3},
        levels={"warmup": 32},
        failures={"policy": "skip", "max_fraction": 0.2},
        resources={"strategy": "serial"},
        method={"allocation": "formula"},
    )
    with started("run", "study.toml") as job:
        live = status_when(lambda status: [each["level"] for each in status["running"]] == [3])
        job.kill()
        job.wait()
    assert live["failures"] >= 1 and live["latest_failures"][-1]["outcome"] == "skipped"
    assert live["outputs"]["q"]["estimate"] == pytest.approx(1 / 2.25, abs=0.03)
    assert live["levels"][-1]["done"] == 0 < live["levels"][-1]["wanted"]
    dead = status_of(RUN)
    assert (dead["status"], dead["alive"], dead["running"]) == ("interrupted", False, [])
    assert dead["levels"] == live["levels"] and "killed" in mlqmc("status", "--watch").stdout


def test_a_job_on_another_host_is_alive_while_it_touches_its_lock_whatever_its_clock(monkeypatch):
    summary_of(toy_study(**fixed(4)))
    lock, silenced = Path(f"{RUN}.lock"), threading.Event()
    lock.write_text(json.dumps({"machine": "node17 pid:[1]", "pid": 5}))
    assert (status_of(RUN)["alive"], status_of(RUN)["host"]) == (True, "node17")

    def touch():
        os.utime(lock, (time.time() - 3600,) * 2)

    def beat():
        while not silenced.wait(0.05):
            touch()

    touch()
    (heart := threading.Thread(target=beat)).start()
    try:
        assert status_of(RUN)["alive"]
    finally:
        silenced.set()
        heart.join()
    monkeypatch.setattr("mlqmc_cli.store.lock._GLANCE_SECONDS", 0.3)
    Path(f"{RUN}.status").write_text('{"running": [')
    assert (status_of(RUN)["alive"], status_of(RUN)["status"]) == (False, "complete")


def test_without_a_run_it_says_how_to_start_one():
    assert "mlqmc run" in mlqmc("status", expect=2).stderr


def test_a_range_is_rounded_outwards():
    assert duration_range(179, 7300) == "2 min to 3 h"
    assert duration_range(0.4, 12.1) == "up to 13 s"
