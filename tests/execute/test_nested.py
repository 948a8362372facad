"""Several MPI ranks to a sample, under real mpiexec."""

import json
import signal
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import (
    assert_nothing_left_running,
    assert_same_result,
    fixed,
    started,
    summary_of,
    wait_until,
)
from support import ROOT, mlqmc, mlqmc_json, write_model, write_study

from mlqmc_cli import InputError
from mlqmc_cli.commands.setting_up.resources import topology_on_ranks
from mlqmc_cli.commands.setting_up.setup import setup_for
from mlqmc_cli.study.loading import load_study

pytestmark = pytest.mark.usefixtures("folder")

MODEL = """
    import os, time
    def f(level, x, comm):
        fault, last = os.environ.get("FAULT"), comm.rank == comm.size - 1
        if level == 1 and fault == "hang":
            open("hanging", "w").close()
            time.sleep(600)
        if level == 1 and x[:, 0].max() > 0.9 and (fault == "all" or (fault == "one" and last)):
            raise ValueError("no convergence")
        total = comm.reduce(x[:, 0] / comm.size)
        return {"q": total, "ranks": 0 * total + comm.size} if comm.rank == 0 else None
"""


def nested(cores, name="study.toml", **tables):
    write_model(MODEL)
    resources = {"cores_per_sample": cores, **tables.pop("resources", {})}
    model = {"entry": "model.py:f", "dimension": 1}
    tables = {"output": {"inputs": True}, **fixed(*[4] * len(cores)), **tables}
    return write_study(name, seed=1, model=model, resources=resources, **tables)


@pytest.mark.slow
@pytest.mark.parametrize(("strategy", "ranks"), [("dynamic", 4), ("full", 7)])
def test_the_bundled_example_gives_the_serial_result(strategy, ranks):
    study = ROOT / "studies/nested.toml"
    settings = ["--set", f"resources.strategy={strategy}", "--set", "tolerance.rmse=2e-5"]
    summary = mlqmc_json("run", study, *settings, ranks=ranks)
    tables = tomllib.loads(study.read_text()) | {"tolerance": {"rmse": 2e-5}}
    assert_same_result(summary, summary_of(tables | {"resources": {"strategy": "serial"}}))
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(0.324438920945, abs=1e-4)
    with h5py.File("runs/nested.h5") as file:
        timings = file["timings"][()]
    assert list(timings["cores"]) == list(2 ** timings["level"])


@pytest.mark.thinned(2)
@pytest.mark.parametrize(
    "resources", [{}, {"strategy": "full", "workers_per_level": [1, 1]}], ids=["dynamic", "full"]
)
def test_fine_and_coarse_get_the_group_and_only_its_first_rank_need_answer(resources):
    cores, ranks = ([1, 2], 4) if resources else ([2, 3], 3)
    mlqmc("run", nested(cores, resources=resources), ranks=ranks)
    with h5py.File("runs/study.h5") as file:
        if resources:
            assert set(file["timings"][()][["level", "worker"]].tolist()) == {(0, 0), (1, 1)}
        assert np.all(file["levels/0/ranks/fine"][()] == cores[0])
        for side in ("fine", "coarse"):
            assert np.all(file[f"levels/1/ranks/{side}"][()] == cores[1])
            np.testing.assert_allclose(file[f"levels/1/q/{side}"], file["inputs/1"][..., 0], 1e-15)


def test_without_mpiexec_a_sample_has_one_rank_and_the_user_is_told():
    done = mlqmc("run", nested([1, 2]), "--json")
    assert "cores_per_sample takes mpiexec" in done.stderr
    assert json.loads(done.stdout)["outputs"]["ranks"]["estimate"] == 1


def test_a_failure_on_every_rank_follows_the_policy(monkeypatch):
    monkeypatch.setenv("FAULT", "all")
    study = nested([1, 2], failures={"policy": "skip", "max_fraction": 0.2})
    summary = mlqmc_json("run", study, ranks=2)
    with h5py.File("runs/study.h5") as file:
        kept = np.isfinite(file["levels/1/q/fine"][()])
        assert summary["levels"][1]["failures"] == np.sum(~kept) > 0
        assert file["inputs/1"][..., 0][kept].max() <= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "failures", "says"),
    [
        ("one", {}, "ValueError: no convergence"),
        ("hang", {"timeout": 2}, "longer than the timeout"),
    ],
)
def test_a_stuck_group_ends_the_job_and_the_run_continues_later(fault, failures, says, monkeypatch):
    monkeypatch.setenv("FAULT", fault)
    message = mlqmc("run", nested([1, 2], failures=failures), ranks=2, expect=1).stderr
    assert says in message and "mlqmc replay" in message
    assert_nothing_left_running()
    monkeypatch.delenv("FAULT")
    assert mlqmc_json("run", nested([1, 2]))["status"] == "complete"


@pytest.mark.slow
def test_a_signal_ends_a_group_that_is_deep_in_a_sample(monkeypatch):
    monkeypatch.setenv("FAULT", "hang")
    with started("run", nested([1, 2]), ranks=2) as process:
        wait_until(Path("hanging").exists)
        process.send_signal(signal.SIGUSR1)
        assert process.wait(100) == 75
        assert_nothing_left_running()
    with h5py.File("runs/study.h5") as file:
        assert file.attrs["status"] == "interrupted"


FULL = {"strategy": "full", "workers_per_level": [4, 2, 1]}


@pytest.mark.parametrize(
    ("resources", "ranks", "arithmetic"),
    [
        (
            FULL,
            11,
            r"4 x 1 \+ 2 x 2 \+ 1 x 4 = 12, but the job has 11 ranks. Start 12 ranks, or 13",
        ),
        (FULL, 14, "= 12, but the job has 14 ranks"),
        ({"strategy": "full"}, 6, r"1 \+ 2 \+ 4 = 7, but the job has 6 ranks. Start at least 7"),
        ({}, 3, "widest sample takes 4, but the job has 3"),
    ],
)
def test_rank_counts_that_do_not_fit_are_refused_with_the_arithmetic(resources, ranks, arithmetic):
    method = setup_for(load_study(nested([1, 2, 4], resources=resources)), None)
    with pytest.raises(InputError, match=arithmetic):
        topology_on_ranks(method, ranks)


def test_a_wrong_rank_count_writes_nothing():
    assert "but the job has 2 ranks" in mlqmc("run", nested([1, 4]), ranks=2, expect=2).stderr
    assert not Path("runs").exists()


def test_a_model_without_comm_is_refused_several_cores():
    study = nested([1, 2])
    write_model("def f(level, x): return x")
    with pytest.raises(InputError, match=r"cores_per_sample: .* comm parameter"):
        summary_of(study)
