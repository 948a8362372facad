"""Runs on three test hosts under MPICH, Open MPI and Slurm; each must equal the serial result.

It takes root on Linux, the mpich wheel, and these programs. Debian has them in iproute2, munge,
slurmctld, slurmd, slurm-client and openmpi-bin; Slurm's PMIx plugin also needs libpmix-dev.
Arguments choose the cases whose names contain one of them.
"""

import functools
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from validation import hosts as test_hosts
from validation.cluster_runs import (
    LONGEST_RUN_SECONDS,
    MLQMC,
    MPICH,
    MPICHS_MPIEXEC,
    OPEN_MPI,
    OPEN_MPIS_MPIEXEC,
    PMI2,
    PMIX,
    Run,
    fixed,
    function,
    launcher,
    program,
)
from validation.hosts import NODES, Hosts, Slurm, output_of, wait_until

_PROGRAMS = ("ip", "tc", "unshare", "nsenter", "script", "munged", "slurmctld", "slurmd", "srun")
_MANUAL = Path(__file__).parents[1] / "docs" / "clusters.md"
_POOLS = [{"name": "a", "workers": 2}, {"name": "b", "workers": 2, "levels": [1]}]
_LAYOUTS = {
    "dynamic": function(),
    "full": function(resources={"strategy": "full"}, levels={"coarsest": 0}),
    "nested": function("nested", resources={"cores_per_sample": [1, 2]}),
    "pools": function(resources={"pools": _POOLS}, **fixed(400, 400)),
}
_SKIP = {"policy": "skip", "max_fraction": 0.9}

Case = tuple[str, dict[str, Any], Callable[[Run], None]]


class Cases:
    def __init__(self, hosts: Hosts, slurm: Slurm) -> None:
        self._hosts, self._slurm = hosts, slurm

    def __iter__(self) -> Iterator[Case]:
        for name in (MPICH, OPEN_MPI, PMI2, PMIX):
            for layout, study in _LAYOUTS.items():
                yield f"{name}: {layout}", study, functools.partial(self.simply, name)
        for name in (OPEN_MPI, PMI2, PMIX):
            study = function("with_library")
            yield f"{name}: a library calls MPI_Init", study, functools.partial(self.simply, name)
        solvers = (
            (PMI2, "srun", program("srun", "-n2")),
            (PMI2, "mpiexec", program(MPICHS_MPIEXEC, "-n", "2")),
            (PMIX, "mpiexec", program(OPEN_MPIS_MPIEXEC, "--oversubscribe", "-n", "2")),
            (OPEN_MPI, "mpiexec", program(OPEN_MPIS_MPIEXEC, "--oversubscribe", "-n", "2")),
        )
        for name, inner, study in solvers:
            yield f"{name}: solvers under {inner}", study, functools.partial(self.inside, name)
        yield "Each solver a job step", program("srun", "--exact", "-N1", "-n2"), self.steps
        yield "Each solver a job", program("srun", "--quiet", "-n1", "-c2"), self.jobs
        yield "Time limit: a program, with skip", program(failures=_SKIP), self.time_limit
        study = function("nested", resources={"cores_per_sample": [1, 2]}, **fixed(8, 8))
        yield "Time limit: a comm model under PMI2", study, self.time_limit
        yield "-j 2 typed in srun --pty bash", function(), self.interactive
        yield "A study for each task", function(), self.study_for_each_task
        yield "Links of 1 Mbit/s", function("wide", **fixed(32, 8)), self.slow_links
        yield "A second writer on another host", function(**fixed(8, 8)), self.second_writer
        study = function(**fixed(64, 8))
        yield "Slurm loses rank 0's node; resumed on the others", study, self.lost_under_slurm
        yield "mpiexec loses a worker's node; resumed on the others", study, self.lost_under_mpiexec

    def _command(self, name: str, ranks: int, nodes: tuple[str, ...] = NODES) -> list[str]:
        return [*launcher(name, self._hosts, ranks, nodes), *MLQMC]

    def simply(self, name: str, run: Run) -> None:
        run.finish(*self._command(name, 4))

    def inside(self, name: str, run: Run) -> None:
        """The launchers, and not mlqmc, decide where these solvers run."""
        run.finish(*self._command(name, 3), on=1)

    def steps(self, run: Run) -> None:
        inner = shlex.join([*MLQMC, "-j", "3"])
        run.finish("sbatch", "--wait", "-N3", "--ntasks-per-node=2", "--wrap", inner, on=2)

    def jobs(self, run: Run) -> None:
        with run.held(*MLQMC, "-j", "5") as process:
            wait_until(lambda: len(list(run.notes.glob("held-*"))) >= 3, "three jobs at once")
            process.terminate()
            run.expect(process, 75)
            wait_until(lambda: not output_of("squeue", "-h"), "the jobs to be cancelled", 30)
        run.finish(*MLQMC, "-j", "3")

    def time_limit(self, run: Run) -> None:
        """The manual's script. The limit is lowered, so that Slurm sends its signal at once."""
        (run.folder / "job").write_text(
            re.findall(r"```bash\n(.*?)```", _MANUAL.read_text(), re.S)[0]
        )
        run.environment["PATH"] = f"{Path(MLQMC[0]).parent}:{os.environ['PATH']}"
        run.environment["SLURM_MPI_TYPE"] = "pmi2"
        with run.held("sbatch", "--wait", "-N3", "--ntasks=4", f"-o{run.log}", "job") as process:
            job = output_of("squeue", "-h", "-o", "%i")
            output_of("scontrol", "update", f"JobId={job}", "TimeLimit=5")
            wait_until(lambda: output_of("squeue", "-h", "-o", "%t") in ("PD", ""), "the signal")
            assert output_of("squeue", "-h"), "the job was not requeued"
            assert run.summary()["status"] == "interrupted"
        # Slurm would wait two minutes. It refuses a start in the very second of the requeueing.
        output_of("scontrol", "update", f"JobId={job}", "TimeLimit=240", "StartTime=now+3")
        run.expect(process)
        run.compare(on=2)

    def interactive(self, run: Run) -> None:
        shell = "srun -N2 -n4 --mpi=pmi2 --pty bash --norc"
        terminal = ["script", "--quiet", "--return", "--command", shell, os.devnull]
        process = run.start(*terminal, stdin=subprocess.PIPE)
        wait_until(lambda: "bash-" in run.log.read_text(), "the shell's prompt", 60)
        process.communicate(f"{shlex.join(MLQMC)} -j 2; exit\n".encode(), LONGEST_RUN_SECONDS)
        run.expect(process)
        run.compare(on=1)

    def study_for_each_task(self, run: Run) -> None:
        srun = launcher(PMI2, self._hosts, 2, NODES[:2])
        other = "--set seed=2 -o other.h5"
        script = f'[ "$SLURM_PROCID" = 0 ] || more="{other}"; exec {shlex.join(MLQMC)} $more'
        run.expect(run.start(*srun, "sh", "-c", script), 2)
        assert "given different ones" in run.log.read_text() and not list(run.folder.glob("*.h5"))
        run.finish("env", "MLQMC_MPI=0", *srun, "sh", "-c", script, on=2)
        assert (run.folder / "other.h5").exists()

    def slow_links(self, run: Run) -> None:
        with self._hosts.slow_links("1mbit"):
            run.finish(*self._command(MPICH, 3))

    def second_writer(self, run: Run) -> None:
        with run.held(*self._hosts.on(NODES[0]), *MLQMC, "-j", "2") as first:
            run.expect(run.start(*self._hosts.on(NODES[1]), *MLQMC), 2)
            assert f"on {NODES[0]}) is already running" in run.log.read_text()
        run.expect(first)
        run.compare(on=1)

    def lost_under_slurm(self, run: Run) -> None:
        with run.held(*self._command(PMIX, 4)) as process:
            kept = run.summary()["stored_samples"]
            self._hosts.lose(NODES[0])
            assert process.wait(300), "srun reported success"
        self._resume_without(NODES[0], PMI2, run, kept)

    def lost_under_mpiexec(self, run: Run) -> None:
        """Nothing tells the run of the loss, so it waits until it is stopped."""
        with run.held(*self._command(MPICH, 3)) as process:
            kept = run.summary()["stored_samples"]
            self._hosts.lose(NODES[2])
            process.send_signal(signal.SIGUSR1)
            assert process.wait(300), "mpiexec reported success"
            assert run.summary()["status"] == "interrupted"
        self._resume_without(NODES[2], OPEN_MPI, run, kept)

    def _resume_without(self, lost: str, name: str, run: Run, kept: int) -> None:
        try:
            assert run.summary()["stored_samples"] >= kept, "samples were lost"
            others = tuple(node for node in NODES if node != lost)
            run.finish(*self._command(name, 2, others), on=2)
        finally:
            self._hosts.boot(lost)
            self._slurm.start(lost)
            self._slurm.wait_until_idle()


def _run_cases(chosen: list[str], top: Path) -> bool:
    os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")
    hosts, passed = Hosts(top), True
    print("| Case | Result |\n|---|---|")
    for number, (name, study, perform) in enumerate(Cases(hosts, Slurm(hosts))):
        if chosen and not any(word in name for word in chosen):
            continue
        run = Run(top / str(number), study)
        try:
            perform(run)
            print(f"| {name} | as the serial run |", flush=True)
        except (AssertionError, TimeoutError, subprocess.SubprocessError) as error:
            print(f"| {name} | MISSED: {error} |\n{run.log.read_text()[-3000:]}", flush=True)
            output_of("scancel", "--partition=all")
            wait_until(lambda: not output_of("squeue", "-h"), "this case's jobs to end")
            passed = False
    return passed


def main(chosen: list[str]) -> bool:
    """Says whether every case was run and passed."""
    if test_hosts.is_login_host():
        return _run_cases(chosen[1:], Path(chosen[0]))
    needed = (*_PROGRAMS, MPICHS_MPIEXEC, OPEN_MPIS_MPIEXEC)
    if missing := [name for name in needed if not shutil.which(name)]:
        print(f"NOT RUN: {', '.join(missing)} not found. docs/clusters.md says what to install.")
        return False
    if not test_hosts.may_make_hosts():
        print("NOT RUN: this user may not make namespaces. It takes root.")
        return False
    with tempfile.TemporaryDirectory() as top:
        return test_hosts.run_on_login_host("validation.cluster", top, *chosen) == 0


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
