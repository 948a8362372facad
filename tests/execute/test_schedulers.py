"""What launchers and schedulers do to a run. `validation.cluster` repeats it on a real Slurm."""

import json
import os
import pty
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest
from fixtures.runs import fixed, started, summary_of, toy_study, wait_until
from support import MLQMC, launcher_is_open_mpi, mlqmc, write_model, write_study

from mlqmc_cli import InputError
from mlqmc_cli.commands.setting_up.launch import _describe, join_world
from mlqmc_cli.core import environment
from mlqmc_cli.core.environment import Launch
from mlqmc_cli.core.process_tree import kill_tree
from mlqmc_cli.store import lock

pytestmark = pytest.mark.usefixtures("folder")

STEP = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "1"}
PMI2 = STEP | {"PMI_FD": "10", "PMI_RANK": "1", "PMI_SIZE": "4"}
HYDRA = "an MPICH or Intel MPI mpiexec"


@pytest.mark.parametrize(
    ("variables", "launch"),
    [
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, None),
        (PMI2, Launch("srun", 1, 4)),
        (STEP | {"PMIX_RANK": "1"}, Launch("srun", 1, 4)),
        (STEP | {"PMI_PORT": "node1:7", "PMI_ID": "5"}, Launch(HYDRA, 5, None)),
        (STEP | {"MPI_LOCALRANKID": "0", "PMI_RANK": "0", "PMI_SIZE": "1"}, None),
    ],
)
def test_the_innermost_launcher_counts(variables, launch, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(variables))
    assert environment.detect_launch() == launch


def test_a_child_keeps_the_sites_settings_and_loses_the_connection(monkeypatch):
    site = {"OMPI_MCA_osc": "ucx", "OMPI_MCA_orte_tmpdir_base": "/scratch", "PMIX_MCA_gds": "hash"}
    site |= {"SLURM_JOB_ID": "7", "OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    connection = {"OMPI_MCA_ess": "^singleton", "OMPI_MCA_orte_hnp_uri": "x", "PMIX_RANK": "1"}
    place = {"OMPI_COMM_WORLD_RANK": "1", "SLURM_PROCID": "1", "PMI_RANK": "1"}
    monkeypatch.setattr(os, "environ", PMI2 | site | connection | place)
    assert environment.worker_environment() == site | place | {"SLURM_OVERLAP": "1"}
    monkeypatch.setattr(os, "environ", environment.worker_environment())
    assert environment.program_environment() == site | {"SLURM_OVERLAP": "1"}


@pytest.mark.parametrize("step", [{}, {"SLURM_STEP_ID": "4294967290"}], ids=["sbatch", "salloc"])
def test_solvers_steps_do_not_overlap_where_mlqmc_holds_no_cores(step, monkeypatch):
    monkeypatch.setattr(os, "environ", {"SLURM_JOB_ID": "7", **step})
    assert environment.program_environment() == {"SLURM_JOB_ID": "7"}


@pytest.mark.parametrize(("job_control", "alone"), [("-m", "True"), ("+m", "False")])
def test_a_command_typed_in_sruns_shell_is_alone_and_a_wrapped_task_is_not(job_control, alone):
    code = "from mlqmc_cli.core.environment import *; print(typed_in_sruns_shell())"
    command = f"SLURM_PTY_PORT=1 SLURM_TASK_PID=$$ {sys.executable} -c '{code}'"
    script = f"set {job_control}; {command} > said; :"
    ours, theirs = pty.openpty()
    login = "import os, sys; os.login_tty(0); os.execvp('bash', ['bash', '-c', sys.argv[1]])"
    subprocess.run([sys.executable, "-c", login, script], stdin=theirs, check=True, timeout=100)
    os.close(ours)
    os.close(theirs)
    assert Path("said").read_text().strip() == alone


def test_the_user_may_say_that_a_process_runs_by_itself(monkeypatch):
    monkeypatch.setattr(os, "environ", PMI2 | {"MLQMC_MPI": "0"})
    assert join_world("study.toml") is None and "PMI_FD" not in os.environ
    os.environ["MLQMC_MPI"] = "no"
    with pytest.raises(InputError, match="MLQMC_MPI is 'no'"):
        join_world("study.toml")


def test_ranks_with_different_studies_are_refused():
    first, second = (["-n", "1", MLQMC, "run", toy_study(name)] for name in "ab")
    done = subprocess.run(
        ["mpiexec", *first, ":", *second], capture_output=True, text=True, env=os.environ
    )
    assert done.returncode == 2 and done.stderr.count("rank 1: [b.toml") == 1
    assert not Path("runs").exists()


def test_a_scripts_studies_are_compared_by_value():
    def study(seed):
        return _describe({"seed": seed, "model": {"entry": lambda: 0, "other": object()}}, ())

    assert study(1) == study(1) != study(2)


@pytest.mark.skipif(launcher_is_open_mpi(), reason="an option of MPICH's mpiexec")
def test_ranks_that_reach_mpiexec_through_a_port_form_one_job():
    command = ["mpiexec", "-pmi-port", "-n", "2", MLQMC, "run", toy_study(**fixed(4)), "--json"]
    done = subprocess.run(command, capture_output=True, check=True, timeout=300)
    assert json.loads(done.stdout)["status"] == "complete"


@pytest.mark.slow
def test_an_abort_leaves_its_exit_code_in_a_file(monkeypatch):
    monkeypatch.setenv("MLQMC_EXIT_FILE", "code")
    write_model("import time\ndef f(level, x, comm): time.sleep(600)")
    model, resources = {"entry": "model.py:f", "dimension": 1}, {"cores_per_sample": 2}
    study = write_study(model=model, resources=resources, failures={"timeout": 0.1}, **fixed(1))
    mlqmc("run", study, ranks=2, expect=1)
    assert Path("code").read_text() == "1\n"


@pytest.mark.thinned(2)
@pytest.mark.parametrize("trap", ["", "trap 'echo 1e9; exit 0' USR1;"], ids=["dies", "stops early"])
def test_a_signal_to_every_process_costs_no_sample_and_spoils_none(trap):
    here = Path.cwd()
    script = f"{trap} while [ -e {here}/hold ]; do : > {here}/solving; sleep 0.05; done; echo $0"
    study = write_study(
        seed=1,
        model={"command": ["sh", "-c", script, "{x[0]}"], "dimension": 1},
        sampler={"kind": "iid"},
        failures={"policy": "skip", "max_fraction": 0.5},
        **fixed(4),
    )
    Path("hold").touch()
    with started("run", study, "-j", "1") as process:
        wait_until(Path("solving").exists)
        (worker,) = psutil.Process(process.pid).children()
        for member in (worker, *worker.children()):  # the coordinator may be the last to hear
            member.send_signal(signal.SIGUSR1)
        assert process.wait(100) == 75, Path("err.txt").read_text()
    Path("hold").unlink()
    summary = summary_of(study)
    assert summary["levels"][0]["failures"] == 0
    assert summary["outputs"] == summary_of(study, fresh=True)["outputs"]


def test_srun_may_cancel_its_job_before_it_is_killed():
    srun = Path("srun").absolute()
    srun.write_text("#!/bin/sh\ntrap ': > cancelled; exit' TERM\n: > waiting\nsleep 600 & wait\n")
    srun.chmod(0o755)
    with subprocess.Popen(["sh", "-c", f"{srun}; sleep 600"], start_new_session=True) as process:
        wait_until(Path("waiting").exists)
        kill_tree(process.pid)
    assert Path("cancelled").exists()


def test_a_living_writer_whose_clock_is_behind_keeps_its_lock():
    path, done = Path("run.h5.lock"), threading.Event()
    path.write_text(json.dumps({"machine": "node17", "pid": 1, "token": "theirs"}))

    def beat():
        os.utime(path, (time.time() - 3600,) * 2)

    def keep_beating():
        while not done.wait(0.05):
            beat()

    beat()
    (thread := threading.Thread(target=keep_beating, daemon=True)).start()
    with pytest.raises(InputError, match="node17"):
        lock.WriterLock(Path("run.h5"))
    done.set()
    thread.join()


def test_a_takeover_that_was_killed_is_not_in_the_way(monkeypatch):
    monkeypatch.setattr(lock, "_WATCH_SECONDS", 0.1)
    monkeypatch.setattr(lock, "_TAKEOVER_SECONDS", 0.1)
    Path("run.h5.lock").write_text(json.dumps({"machine": "node17"}))
    Path("run.h5.lock-takeover").mkdir()
    lock.WriterLock(Path("run.h5")).release()
    assert not list(Path().iterdir())
