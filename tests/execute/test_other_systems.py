"""Linux, less what macOS or Windows lack. This is no substitute for running on either."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from fixtures.runs import assert_same_result, fixed, toy_study, undisturbed

pytestmark = pytest.mark.usefixtures("folder")

# The libraries have their own builds for each system, so they are loaded first.
PROGRAM = """
import os, select, signal, socket, sys
import h5py, numba, psutil, scipy.stats, typer

def remove(module, names):
    for name in names.split():
        delattr(module, name)

remove(os, "memfd_create sched_getaffinity posix_fadvise")
{more}
from mlqmc_cli.cli.main import main
main()
"""
MACOS = """
def refuse(*arguments):
    raise OSError(55, "No buffer space available")

socket.socket.setsockopt = refuse
"""
WINDOWS = """
remove(signal, "SIGUSR1 SIGHUP SIGKILL pthread_sigmask pthread_kill")
remove(os, "register_at_fork fork killpg getuid getpgid getpgrp pread pwrite preadv")
sys.modules["fcntl"] = None
remove(socket, "AF_UNIX")
remove(select, "poll")
"""


def mlqmc_on(system, *arguments, expect=0):
    command = [sys.executable, "-c", PROGRAM.format(more=system), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == expect and "Traceback" not in done.stderr, done.stderr
    return done


def test_workers_start_with_what_macos_has():
    done = mlqmc_on(MACOS, "run", toy_study(**fixed(8)), "-j", "1", "--json")
    assert_same_result(json.loads(done.stdout), undisturbed(**fixed(8)))


@pytest.mark.slow
def test_runs_and_reports_need_nothing_of_unix():
    tables = {"sampler": {"kind": "lattice"}, "resources": {"walltime": 600}, **fixed(8, 4)}
    ran = json.loads(mlqmc_on(WINDOWS, "run", toy_study(**tables), "--json").stdout)
    assert_same_result(ran, undisturbed(**tables))
    reported = json.loads(mlqmc_on(WINDOWS, "report", "runs/study.h5", "--json").stdout)
    assert reported["outputs"] == ran["outputs"]


def test_asking_for_workers_where_there_are_none_is_explained():
    message = mlqmc_on(WINDOWS, "run", toy_study(), "-j", "2", expect=2).stderr
    assert "need Linux or macOS" in message and not Path("runs").exists()
