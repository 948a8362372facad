"""The studies of `validation.cluster`, and the ways to start them on the test hosts."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import tomli_w

import mlqmc_cli
from validation.hosts import CORES, NODES, Hosts, wait_until
from validation.kills import difference, stored_samples

MLQMC = [str(Path(sys.executable).with_name("mlqmc")), "run", "study.toml"]
WITH_OPEN_MPI = ["env", "MPI4PY_LIBMPI=libmpi.so.40"]
MPICHS_MPIEXEC = shutil.which("mpiexec.hydra", path=Path(sys.executable).parent) or "mpiexec.hydra"
OPEN_MPIS_MPIEXEC = "mpiexec.openmpi"
MPICH, OPEN_MPI = "MPICH's mpiexec", "Open MPI's mpiexec"
PMI2, PMIX = "srun --mpi=pmi2, MPICH", "srun --mpi=pmix, Open MPI"
LONGEST_RUN_SECONDS = 600

# Each call notes its host. While the file `hold` exists, calls after the eighth do not return.
_MODELS = """
import importlib, os, socket, time
import numpy as np

def plain(level, x):
    notes = os.environ.get("NOTES")
    if notes:
        open(f"{notes}/{socket.gethostname()}", "w").close()
        time.sleep(0.002 * len(x))
        with open(f"{notes}/calls", "a") as calls:
            calls.write("\\n")
        is_late = os.path.getsize(f"{notes}/calls") > 8
        while is_late and os.path.exists(f"{notes}/hold"):
            open(f"{notes}/held", "w").close()
            time.sleep(0.1)
    return np.sin(x.sum(axis=1) + 4.0**-level * x[:, 0])

def nested(level, x, comm):
    own = plain(level, x) * (comm.rank == comm.size - 1)
    return comm.allreduce(own)

def wide(level, x):
    return np.outer(plain(level, x), np.arange(2000))

def with_library(level, x):
    if "NOTES" in os.environ:
        assert importlib.import_module("mpi" + "4py.MPI").COMM_WORLD.size == 1
    return plain(level, x)
"""
_SOLVER = """#!/bin/sh
if [ -n "$NOTES" ]; then
    : > "$NOTES/$(hostname)"
    echo >> "$NOTES/calls"
    if [ "$(wc -c < "$NOTES/calls")" -gt 8 ]; then
        while [ -e "$NOTES/hold" ]; do : > "$NOTES/held-$SLURM_JOB_ID"; sleep 0.1; done
    fi
fi
[ "${PMI_RANK:-${OMPI_COMM_WORLD_RANK:-${SLURM_PROCID:-0}}}" != 0 ] ||
    awk "BEGIN { printf \\"%.17g\\", sin($2 + 4^-$1 * $3) }"
"""


def fixed(*points: int) -> dict[str, Any]:
    return {"method": {"allocation": "fixed", "points": points}, "sampler": {"kind": "iid"}}


def function(name: str = "plain", **tables: Any) -> dict[str, Any]:
    """Adaptive, unless the tables fix the counts."""
    model = {"entry": f"models.py:{name}", "dimension": 3, "cost": [2**k for k in range(9)]}
    if "method" in tables:
        return {"seed": 1, "model": model | {"batch_size": 1}, **tables}
    return {"seed": 1, "model": model, "tolerance": {"rmse": 1e-3}, **tables}


def program(*launcher: str, **tables: Any) -> dict[str, Any]:
    command = [*launcher, "./solver", "{level}", "{x[0]}", "{x[1]}"]
    return {"seed": 1, "model": {"command": command, "dimension": 2}, **fixed(8, 4), **tables}


def launcher(name: str, hosts: Hosts, ranks: int, nodes: Sequence[str] = NODES) -> list[str]:
    """The ranks are dealt out in turn, so that neighbours are on different nodes."""
    shell, listed, count = str(hosts.remote_shell), ",".join(nodes), ("-n", str(ranks))
    if name == MPICH:
        remote = ("-launcher", "rsh", "-launcher-exec", shell)
        return [MPICHS_MPIEXEC, *remote, "-hosts", listed, *count]
    if name == OPEN_MPI:
        remote = ("--mca", "plm_rsh_agent", shell, "--mca", "plm_rsh_no_tree_spawn", "1")
        slots = ",".join(f"{node}:{CORES}" for node in nodes)
        places = ("--host", slots, "--map-by", "node", "--bind-to", "none")
        return [*WITH_OPEN_MPI, OPEN_MPIS_MPIEXEC, *remote, *places, *count]
    srun = ["srun", "--nodelist", listed, "-N", str(len(nodes)), "--distribution=cyclic", *count]
    return [*srun, "--mpi=pmi2"] if name == PMI2 else [*WITH_OPEN_MPI, *srun, "--mpi=pmix"]


class Run:
    """A study in a folder of its own. Its methods raise AssertionError if it goes wrong."""

    def __init__(self, folder: Path, study: dict[str, Any]) -> None:
        self.folder, self.notes, self._study = folder / "study", folder / "notes", study
        self.notes.mkdir(parents=True)
        self.write(self.folder, study)
        self.environment = {**os.environ, "NOTES": str(self.notes)}
        self.log = folder / "log"

    @staticmethod
    def write(folder: Path, study: dict[str, Any]) -> None:
        folder.mkdir()
        (folder / "models.py").write_text(_MODELS)
        (folder / "solver").write_text(_SOLVER)
        (folder / "solver").chmod(0o755)
        (folder / "study.toml").write_text(tomli_w.dumps({"output": {"path": "run.h5"}, **study}))

    def start(self, *command: str, stdin: int = subprocess.DEVNULL) -> subprocess.Popen[bytes]:
        with self.log.open("a") as log:
            return subprocess.Popen(
                command, cwd=self.folder, env=self.environment, stdin=stdin, stdout=log, stderr=log
            )

    def expect(self, process: subprocess.Popen[bytes], code: int = 0) -> None:
        try:
            assert process.wait(LONGEST_RUN_SECONDS) == code, f"exit code {process.returncode}"
        finally:
            process.kill()

    def finish(self, *command: str, on: int = len(NODES)) -> None:
        self.expect(self.start(*command))
        self.compare(on)

    @contextlib.contextmanager
    def held(self, *command: str) -> Iterator[subprocess.Popen[bytes]]:
        """The run, once it has kept samples and is in the middle of another."""
        (self.notes / "hold").touch()
        process = self.start(*command)
        wait_until(lambda: list(self.notes.glob("held*")), "a call that is held")
        wait_until(lambda: self.summary()["stored_samples"], "a stored sample")
        yield process
        (self.notes / "hold").unlink()

    def summary(self) -> dict[str, Any]:
        return mlqmc_cli.load(self.folder / "run.h5").summary()

    def compare(self, on: int) -> None:
        """With the serial run: counts, estimate and every sample. `on` nodes must have worked."""
        used = [node for node in NODES if (self.notes / node).exists()]
        assert len(used) >= on, f"only {used} evaluated samples"
        study = json.loads(json.dumps(self._study)) | {"resources": {"strategy": "serial"}}
        if command := study["model"].get("command"):
            del command[: command.index("./solver")]
        self.write(serial := self.folder.with_name("serial"), study)
        expected = mlqmc_cli.run(serial / "study.toml").summary(), stored_samples(serial / "run.h5")
        problem = difference((self.summary(), stored_samples(self.folder / "run.h5")), expected)
        assert problem is None, problem
