"""Running a study again continues it, unless its samples would differ."""

import json
import os
import shutil
import signal
import time
from pathlib import Path

import h5py
import pytest
from fixtures.runs import (
    RECHECKED,
    assert_nothing_left_running,
    assert_same_result,
    evaluations,
    fixed,
    started,
    summary_of,
    toy_study,
    undisturbed,
    wait_until,
)
from support import estimate_from_file, launcher_is_open_mpi, mlqmc, mlqmc_json

import mlqmc_cli
from mlqmc_cli import InputError
from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.planning.plan import plan_study
from mlqmc_cli.execute.stopping import Interrupted, StopRequest
from mlqmc_cli.study.loading import load_study
from validation.kills import LAUNCHES, kills

pytestmark = pytest.mark.usefixtures("folder")
RUN = Path("runs/study.h5")


@pytest.mark.thinned(3)
@pytest.mark.parametrize("launch", LAUNCHES)
def test_a_run_killed_at_random_moments_resumes_to_the_same_result(launch, folder):
    assert [kill.problem for kill in kills([launch] * 2, len(launch), folder)] == [None, None]


@pytest.mark.thinned(4)
@pytest.mark.parametrize(
    ("number", "ranks"),
    [
        (signal.SIGINT, None),
        (signal.SIGTERM, None),
        (signal.SIGUSR1, None),
        (signal.SIGINT, 2),
        (signal.SIGTERM, 2),
        (signal.SIGUSR1, 2),
    ],
)
def test_a_signal_saves_and_exits_75_though_the_model_hangs(number, ranks):
    if ranks and number != signal.SIGUSR1 and launcher_is_open_mpi():
        pytest.skip("Open MPI's launcher answers this signal by killing its ranks")
    Path("hold").touch()
    with started("run", toy_study(), ranks=ranks) as process:
        wait_until(Path("hanging").exists)
        process.send_signal(number)
        assert process.wait(100) == 75, Path("err.txt").read_text()
        assert_nothing_left_running()
    assert [path.name for path in RUN.parent.iterdir()] == ["study.h5"]
    stopped = mlqmc_cli.load(RUN).summary()
    assert stopped["status"] == "interrupted" and number.name in stopped["reason"]
    assert stopped["stored_samples"] > 0
    Path("hold").unlink()
    assert_same_result(summary_of("study.toml"), undisturbed())


def test_the_walltime_limit_breaks_into_a_model_in_the_main_process():
    stop = StopRequest()
    with stop.listening(), pytest.raises(Interrupted, match="wall-time"):
        stop.walltime = 0.3
        with stop.breakable():
            time.sleep(200)
            pytest.fail("it slept through the limit")


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("strategy", "ranks"), [("dynamic", None), ("dynamic", 2), ("serial", None)]
)
def test_the_walltime_limit_ends_a_sample_that_would_outlast_it(strategy, ranks, monkeypatch):
    monkeypatch.setenv("TOY_PAUSE", "600")
    study = toy_study(resources={"walltime": 1.5, "strategy": strategy})
    assert "wall-time" in mlqmc_json("run", study, ranks=ranks, expect=75)["reason"]
    assert_nothing_left_running()


@pytest.mark.usefixtures("costly_samples")
def test_a_live_run_can_be_read_refuses_a_second_writer_and_survives_sigkill(monkeypatch):
    monkeypatch.setenv("TOY_LOG", "log")
    Path("hold").touch()
    study = toy_study(model="OneAtATime", **fixed(8, 4, 2))
    with started("run", study, "-j", "1") as process:
        wait_until(Path("hanging").exists)
        with pytest.raises(InputError, match=f"process {process.pid} .* already running"):
            mlqmc_cli.run(study, fresh=True)
        live = mlqmc_json("report")
        assert live["status"] == "running" and live["stored_samples"] > 0
        assert process.poll() is None
        process.kill()
        process.wait()
    assert mlqmc_cli.load(RUN).status == "interrupted"
    Path("hold").unlink()
    assert_same_result(summary_of(study), undisturbed(**fixed(8, 4, 2)))
    assert len(evaluations()) - RECHECKED == len(set(evaluations())) == 8 * (8 + 2 * 4 + 2 * 2)


def test_samples_that_turn_slow_do_not_hold_back_finished_ones():
    Path("model.py").write_text(
        "import os, time\ncalls = 0\n"
        "def f(level, x):\n"
        "    global calls\n"
        "    calls += 1\n"
        "    if calls > 300: time.sleep(0.2)\n"
        "    if calls > 305: os.kill(os.getpid(), 9)\n"
        "    return x[0]\n"
    )
    study = toy_study(
        sampler={"kind": "iid"},
        output={"checkpoint_seconds": 0.2},
        resources={"strategy": "serial"},
        **fixed(100_000),
    )
    model = 'model={entry="model.py:f", dimension=1, vectorized=false}'
    mlqmc("run", study, "--set", model, expect=-signal.SIGKILL)
    assert mlqmc_cli.load(RUN).summary()["stored_samples"] >= 304


@pytest.mark.parametrize("samples", [True, False])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"tolerance": {"rmse": 3e-3}}, {"tolerance": {"rmse": 1e-4}}),
        ({"budget": {"cost": 3e3}}, {"budget": {"cost": 3e4}}),
        (fixed(16, 4), fixed(64, 16, 4)),
    ],
)
@pytest.mark.usefixtures("costly_samples")
def test_asking_for_more_reuses_every_sample(first, second, samples, monkeypatch):
    monkeypatch.setenv("TOY_LOG", "log")
    summary_of(toy_study(output={"samples": samples}, **first))
    before = len(evaluations())
    summary = summary_of(toy_study(output={"samples": samples}, **second))
    assert before < len(evaluations()) - RECHECKED == len(set(evaluations()))
    if samples:
        assert summary["outputs"]["q"]["estimate"] == pytest.approx(estimate_from_file(RUN), 1e-13)


@pytest.mark.usefixtures("costly_samples")
def test_a_finished_run_and_a_plan_are_not_repeated(monkeypatch):
    monkeypatch.setenv("TOY_LOG", "log")
    assert mlqmc_json("plan", toy_study())["status"] == "planned"
    first = summary_of("study.toml")
    count = len(evaluations())
    assert_same_result(summary_of("study.toml"), first)
    assert count == len(evaluations()) - RECHECKED == len(set(evaluations())) + RECHECKED


@pytest.mark.usefixtures("costly_samples")
def test_asking_for_less_keeps_the_rest_for_later(monkeypatch):
    monkeypatch.setenv("TOY_LOG", "log")
    whole = summary_of(toy_study(**fixed(64, 16, 4)))
    count = len(evaluations())
    assert_same_result(summary_of(toy_study(**fixed(8, 2))), undisturbed(**fixed(8, 2)))
    assert_same_result(summary_of(toy_study(**fixed(64, 16, 4))), whole)
    assert len(evaluations()) == count + 2 * RECHECKED


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"parameters": {"scale": 2}}, "model.parameters.scale was the default and is now 2"),
        ({"sampler": {"kind": "halton"}}, "sampler.kind was 'sobol' and is now 'halton'"),
        ({"sampler": {"replications": 4}}, "sampler.replications was 8 and is now 4"),
        ({"model": "OneAtATime"}, "the model was 'Toy' and is now 'OneAtATime'"),
    ],
)
def test_a_change_that_alters_samples_is_refused_by_name(change, named):
    summary_of(toy_study(**fixed(4)))
    content = RUN.read_bytes()
    with pytest.raises(InputError, match=named):
        mlqmc_cli.run(toy_study(**fixed(4), **change), accept_model_change=True)
    assert RUN.read_bytes() == content


def test_an_edit_of_the_model_or_its_neighbour_needs_the_flag():
    study = toy_study(**fixed(4))
    Path("toy.py").write_text(Path("toy.py").read_text() + "\nimport neighbour\n")
    Path("neighbour.py").write_text("")
    first = summary_of(study)
    for name in ("toy.py", "neighbour.py"):
        Path(name).write_text(Path(name).read_text() + "\n# a comment\n")
        with pytest.raises(InputError, match=rf"(?s)source changed: {name}.*--accept-model-change"):
            mlqmc_cli.run(study)
        assert_same_result(summary_of(study, accept_model_change=True), first)
        summary_of(study)
    with h5py.File(RUN) as file:
        assert json.loads(file["launches"][()])[1]["accepted_changes"] == ["toy.py"]


def test_the_environment_seeds_only_new_runs_that_name_no_seed(folder, monkeypatch):
    def seed_of(name, **keys):
        model = {"entry": "asian-option"}
        study = {"model": model, "method": {"allocation": "fixed", "points": [2]}} | keys
        return mlqmc_cli.run(study | {"output": {"path": name}}).summary()["seed"]

    monkeypatch.setenv("MLQMC_SEED", "77")
    assert seed_of("a.h5") == 77 and seed_of("b.h5", seed=3) == 3
    monkeypatch.setenv("MLQMC_SEED", "-1")
    assert seed_of("a.h5") == 77
    with pytest.raises(InputError, match="MLQMC_SEED is '-1'"):
        seed_of("c.h5")
    monkeypatch.delenv("MLQMC_SEED")
    assert seed_of("d.h5") != seed_of("e.h5")


@pytest.mark.usefixtures("costly_samples")
def test_a_moved_folder_a_spelt_out_default_and_a_drawn_seed_continue(folder, monkeypatch):
    monkeypatch.delenv("MLQMC_SEED")
    monkeypatch.setenv("TOY_LOG", str(folder / "log"))
    Path("here").mkdir()
    os.chdir("here")
    study = Path(toy_study(**fixed(4)))
    study.write_text(study.read_text().replace("seed = 1", ""))
    first = summary_of(study)
    study.write_text(study.read_text().replace("parameters]", "parameters]\nscale = 1"))
    os.chdir(folder)
    shutil.move("here", "somewhere else")
    os.chdir("somewhere else")
    assert summary_of(study)["seed"] == first["seed"]
    assert len(evaluations(folder / "log")) == 32 + RECHECKED


def test_fresh_sets_old_runs_aside():
    seeds = [summary_of(toy_study(seed=seed, **fixed(4)), fresh=True)["seed"] for seed in (1, 2, 3)]
    names = ("study.old-1.h5", "study.old-2.h5", "study.h5")
    assert [mlqmc_cli.load(RUN.with_name(name)).summary()["seed"] for name in names] == seeds


@pytest.mark.usefixtures("costly_samples")
def test_a_plan_times_cheap_levels_on_more_samples_and_changes_no_result(monkeypatch):
    monkeypatch.setenv("TOY_LOG", "log")
    planned = plan_study(load_study(toy_study(**fixed(1024, 256))), Context(), 7).summary()
    assert planned["workers"] == 7 and 0 < planned["efficiency"] <= 1
    assert 3 * 16 < len(evaluations()) <= 1024 + 2 * 256
    assert_same_result(summary_of("study.toml"), undisturbed(**fixed(1024, 256)))
    assert len(evaluations()) == 8 * (1024 + 2 * 256) + RECHECKED
