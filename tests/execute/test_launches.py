"""One seed gives one result however the run is started, and a wrong start says what is wrong."""

import os
import shutil
import subprocess
import sys
import time
from importlib.metadata import distributions
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import (
    assert_nothing_left_running,
    assert_same_result,
    fixed,
    toy_study,
    undisturbed,
)
from support import MLQMC, ROOT, estimate_from_file, mlqmc, mlqmc_json, write_model, write_study

from mlqmc_cli.commands.setting_up.setup import job_for, load_model
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.wire import PIECE_BYTES
from mlqmc_cli.points.kernels import pcg
from mlqmc_cli.study.loading import load_study

pytestmark = pytest.mark.usefixtures("folder")
NO_MPI = {"MPI4PY_LIBMPI": "/nonexistent/libmpi.so"}


@pytest.mark.thinned(4)
@pytest.mark.parametrize(
    ("options", "ranks", "workers"),
    [
        (["--set", "resources.strategy=serial"], None, 1),
        (["-j", "2"], None, 2),
        (["--set", "resources.strategy=full"], None, 2),
        ([], 2, 2),
        ([], 3, 2),
        ([], 7, 4),
        (["--set", "resources.strategy=full"], 3, 3),
    ],
)
def test_one_seed_gives_one_result(options, ranks, workers, monkeypatch):
    monkeypatch.setenv("TOY_PAUSE", "3e-4")
    summary = mlqmc_json("run", toy_study(), *options, ranks=ranks)
    assert_same_result(summary, undisturbed())
    estimate = summary["outputs"]["q"]["estimate"]
    assert estimate == pytest.approx(estimate_from_file("runs/study.h5"), rel=1e-13)
    assert estimate == pytest.approx(1, abs=1e-3)
    if ranks:
        with h5py.File("runs/study.h5") as file:
            assert len(set(file["timings"]["worker"])) >= workers


@pytest.mark.slow
def test_more_ranks_than_samples_and_arrays_larger_than_a_message():
    write_model("def f(level, x): return x[:, ::100]")
    model = {"entry": "model.py:f", "dimension": PIECE_BYTES // 8 + 1000}
    study = write_study(model=model, sampler={"kind": "iid"}, output={"inputs": True}, **fixed(2))
    mlqmc("run", study, ranks=3)
    with h5py.File("runs/study.h5") as file:
        np.testing.assert_array_equal(file["levels/0/q/fine"], file["inputs/0"][()][..., ::100])


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_rank_passes_its_childs_samples_on_without_loading_numpy():
    write_model(
        """
        import os, time
        def f(level, x):
            time.sleep(0.005 * len(x))
            with open(f"/proc/{os.getppid()}/maps") as maps:
                return np.full(len(x), "_multiarray" in maps.read())
        """
    )
    mlqmc("run", write_study(model={"entry": "model.py:f", "dimension": 1}, **fixed(32)), ranks=3)
    with h5py.File("runs/study.h5") as file:
        batches, loaded = file["timings"][()], file["levels/0/q/fine"][()].ravel()
    on_rank_0 = batches["worker"] == 0  # whose parent coordinates
    assert (~on_rank_0).sum() > 4 and (loaded[batches["start"]] == on_rank_0).all()


@pytest.mark.slow
def test_a_script_with_its_own_model_gets_the_result_on_every_rank():
    toy_study()
    Path("script.py").write_text(
        "import os, mlqmc_cli, toy\n"
        "class Mine(toy.Toy): pass\n"
        "study = {'seed': 1, 'model': {'entry': '__main__:Mine'}, 'tolerance': {'rmse': 3e-4}}\n"
        "study['method'] = {'estimator': 'plain'}\n"
        "estimate = mlqmc_cli.run(study).summary()['outputs']['q']['estimate']\n"
        "rank = os.getenv('PMI_RANK', os.getenv('OMPI_COMM_WORLD_RANK'))\n"
        "open('rank' + rank, 'w').write(repr(estimate))\n"
    )
    subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, "script.py"], check=True, timeout=300, env=os.environ
    )
    expected = undisturbed()["outputs"]["q"]["estimate"]
    assert [float(Path(f"rank{r}").read_text()) for r in "01"] == pytest.approx(
        [expected] * 2, 1e-12
    )


@pytest.mark.thinned(2)
@pytest.mark.parametrize(
    "variables",
    [("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS")],
)
def test_a_launcher_from_another_mpi_is_noticed_before_anything_is_written(variables):
    copies = [
        subprocess.Popen(
            [MLQMC, "run", toy_study()],
            env={**os.environ, variables[0]: str(rank), variables[1]: "2"},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    first, second = (copy.communicate(timeout=300)[1] for copy in copies)
    assert "each sees itself as rank 0 of 1" in first and not second
    assert [copy.returncode for copy in copies] == [2, 2]
    assert not Path("runs").exists()


@pytest.mark.skipif(not list(distributions(name="mpich")), reason="needs the mpich wheel")
def test_the_wheel_under_open_mpis_launcher_is_explained_before_it_aborts():
    launcher = {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2", "PMIX_NAMESPACE": "1"}
    message = mlqmc("run", toy_study(), expect=2, env=os.environ | launcher).stderr
    assert "speaks PMIx" in message and not Path("runs").exists()


@pytest.mark.slow
def test_without_an_mpi_library_only_mpiexec_fails():
    environment = {**os.environ, **NO_MPI}
    message = mlqmc("run", toy_study(), ranks=2, expect=1, env=environment).stderr
    assert message.count("no MPI library can be loaded") == 1 and not Path("runs").exists()
    assert_same_result(mlqmc_json("run", "study.toml", "-j", "2", env=environment), undisturbed())
    assert "no MPI library" in mlqmc_json("doctor", env=environment)["mpi"]["verdict"]


@pytest.mark.thinned(2)
@pytest.mark.parametrize("rank", ["0", "1"])
def test_an_import_error_on_one_rank_ends_the_job_with_one_message(rank, monkeypatch):
    monkeypatch.setenv("TOY_BROKEN_RANK", rank)
    message = mlqmc("run", toy_study(), ranks=2, expect=1).stderr
    assert message.count("No module named 'a_module_that_this_node_lacks'") == 1
    assert rank == "0" or "On MPI rank 1" in message
    assert_nothing_left_running()


def test_a_bad_study_is_reported_once_under_mpiexec():
    study = toy_study(tolerance={"rsme": 1})
    assert mlqmc("run", study, ranks=3, expect=2).stderr.count("Did you mean 'rmse'") == 1
    assert_nothing_left_running()


@pytest.mark.slow
def test_ranks_compile_at_once_where_neither_installation_nor_home_can_be_written(folder):
    """Files in the places of the cache folders stop even root from writing there."""
    shutil.copytree(ROOT / "mlqmc_cli", "site/mlqmc_cli", ignore=shutil.ignore_patterns("__pyc*"))
    for package in [Path("site/mlqmc_cli"), *filter(Path.is_dir, Path("site").rglob("*"))]:
        (package / "__pycache__").touch()
    Path("home").touch()
    Path("tmp").mkdir()
    environment = {
        **{name: value for name, value in os.environ.items() if "CACHE" not in name},
        "PYTHONPATH": str(folder / "site"),
        "HOME": str(folder / "home"),
        "TMPDIR": str(folder / "tmp"),
    }
    tables = {"sampler": {"kind": "halton"}, **fixed(64)}  # which has no NumPy form
    done = mlqmc("run", toy_study(**tables), ranks=2, env=environment)
    assert done.stderr.count("Compiling") == 1
    assert list(Path("tmp").rglob("*.nbi"))
    expected = undisturbed(**tables)["outputs"]["q"]["estimate"]
    assert estimate_from_file("runs/study.h5") == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(("asked", "threads"), [({}, "1"), ({"OMP_NUM_THREADS": "3"}, "3")])
def test_a_worker_has_one_blas_thread_unless_the_user_says_otherwise(asked, threads):
    write_model(
        "import os\ndef f(level, x): return 0 * x[:, 0] + int(os.environ['OMP_NUM_THREADS'])"
    )
    study = write_study(model={"entry": "model.py:f", "dimension": 1}, **fixed(1))
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_THREADS")} | asked
    assert mlqmc_json("run", study, env=environment)["outputs"]["q"]["estimate"] == int(threads)


def test_short_iid_batches_load_no_kernel():
    write_model("""
        import sys

        def f(level, x):
            return np.full(len(x), "mlqmc_cli.points.kernels.pcg" in sys.modules)
    """)
    model = {"entry": "model.py:f", "dimension": 1}
    study = write_study(model=model, sampler={"kind": "iid"}, **fixed(2))
    assert mlqmc_json("run", study)["outputs"]["q"]["estimate"] == 0


def test_the_kernel_for_a_long_iid_batch_is_loaded_before_the_batch_is_timed(monkeypatch):
    calls, draw = [], pcg.draw
    monkeypatch.setattr(pcg, "draw", lambda *args: (calls.append(time.time()), draw(*args)))
    loaded = load_study({"model": {"entry": "sumxex"}, "sampler": {"kind": "iid"}, **fixed(2)})
    evaluator = Evaluator(job_for(loaded, load_model(loaded), seed=1))
    result = evaluator.evaluate(SampleRange(Group.of(0), 0, 5000))
    assert calls[0] <= result.began <= calls[1]
