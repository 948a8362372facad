"""The machine and the launcher, as the environment shows them. Imports nothing heavy."""

import contextlib
import gc
import os
import re
import secrets
import sys
from collections.abc import Container, Iterator
from dataclasses import dataclass
from pathlib import Path

from mlqmc_cli.errors import InputError

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_NUMBA_THREADS = "NUMBA_NUM_THREADS"
_LIMITS_NUMBA = "MLQMC_LIMITS_NUMBA"  # set if that number is ours, and not the user's

MPI_VARIABLE = "MLQMC_MPI"
SEED_VARIABLE = "MLQMC_SEED"
SOME_LAUNCHER = "an MPI launcher"

# (launcher, a variable that only it sets, its rank variable, its size variable). mpiexec may
# run inside srun, so srun comes last. SLURM_NTASKS is not here: a batch script has it too, and
# there a bare `mlqmc run` is one process.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MVAPICH's mpiexec", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("an MPICH or Intel MPI mpiexec", "PMI_ID", "PMI_ID", None),  # with -pmi-port
    ("an MPICH or Intel MPI mpiexec", "MPI_LOCALRANKID", "PMI_RANK", "PMI_SIZE"),
    (SOME_LAUNCHER, "PMI_SIZE", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    *((SOME_LAUNCHER, name, name, None) for name in ("PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")),
)
# By these an MPI library would take a child process for a rank of this job. Open MPI expects a
# connection in any process that has SLURM_STEP_ID.
_CONNECTION = (
    *("PMI_FD", "PMI_PORT", "PMI_ID", "PMI_SIZE", "PMIX_", "OMPI_", "HYDI_", "PRTE_"),
    *("SLURM_STEP", "SLURM_CPU_BIND", "SLURM_SRUN_COMM_", "SLURM_PTY_"),
)
# These tell a process its place in the job. A model may pick its GPU by them.
_PLACE = (
    *("PMI_", "OMPI_COMM_WORLD_", "MV2_COMM_WORLD_", "MPI_LOCAL", "PALS_"),
    *("MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "SLURM_PROCID", "SLURM_LOCALID"),
)
# Settings of the site or the user, among which Open MPI's mpiexec puts some of its connection.
_SETTINGS = ("OMPI_MCA_", "PMIX_MCA_", "PRTE_MCA_", "OMPI_ALLOW_RUN_AS_ROOT")
_OPEN_MPIS_CONNECTION = re.compile(
    "OMPI_MCA_(ess|orte_(?!tmpdir_base)|pmix$|initial_wdir|num_procs|shmem_RUNTIME|mpi_oversubscribe)"
)
# Slurm numbers its own steps from here on, such as the shell of salloc. They hold no cores.
_FIRST_SPECIAL_STEP = 0xFFFFFFF0


@dataclass(frozen=True)
class Launch:
    launcher: str
    rank: int
    size: int | None  # None: the launcher does not say


def detect_launch() -> Launch | None:
    """The MPI launcher that started this process along with others, if any."""
    for launcher, sign, rank_variable, size_variable in _LAUNCHERS:
        rank, size = os.environ.get(rank_variable, "0"), os.environ.get(size_variable or "", "")
        if sign in os.environ and rank.isdigit():
            by_slurm = launcher == SOME_LAUNCHER and size == os.environ.get("SLURM_STEP_NUM_TASKS")
            launch = Launch(
                "srun" if by_slurm else launcher, int(rank), int(size) if size.isdigit() else None
            )
            return None if launch.size == 1 else launch
    return None


def mpi_choice() -> bool | None:
    """Whether the user says that this process is one of an MPI job. None: detect it."""
    choice = os.environ.get(MPI_VARIABLE, "")
    if choice not in ("", "0", "1"):
        raise InputError(
            f"{MPI_VARIABLE} is {choice!r}. Set it to 1 for an MPI job, or to 0 for a process "
            "that runs by itself."
        )
    return choice == "1" if choice else None


def default_seed() -> int:
    """For a new run whose study has no seed: the environment's, or else one drawn at random."""
    seed = os.environ.get(SEED_VARIABLE, "")
    if not re.fullmatch("[0-9]{0,18}", seed):
        raise InputError(
            f"{SEED_VARIABLE} is {seed!r}. Unset it, or set it to a number of at most 18 digits."
        )
    return int(seed) if seed else secrets.randbits(32)


def typed_in_sruns_shell() -> bool:
    """In `srun -n 4 --pty bash`, a command has the variables of four tasks but is alone.

    A shell with job control gives each command a process group, and shares its terminal with it.
    The tasks of a further srun have no terminal.
    """
    try:
        task = int(os.environ["SLURM_TASK_PID"])
        os.close(os.open("/dev/tty", os.O_RDONLY))
        return "SLURM_PTY_PORT" in os.environ and os.getpgrp() != os.getpgid(task)
    except ProcessLookupError:  # the shell has gone, and left a terminal multiplexer
        return "SLURM_PTY_PORT" in os.environ
    except (KeyError, ValueError, OSError):
        return False


@contextlib.contextmanager
def gc_paused() -> Iterator[None]:
    """Around imports, which make no garbage but would be searched for it again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def user_sets_threads() -> bool:
    return any(name in os.environ for name in THREAD_VARIABLES)


def threads_for_numba() -> int:
    """As many as BLAS has, unless they are set apart. numba would ignore OMP_NUM_THREADS."""
    given = (os.environ.get(name, "") for name in (_NUMBA_THREADS, *THREAD_VARIABLES))
    return next((int(each) for each in given if each.isdecimal() and int(each)), 1)


def _thread_defaults() -> dict[str, str]:
    defaults = {} if user_sets_threads() else dict.fromkeys(THREAD_VARIABLES, "1")
    if _NUMBA_THREADS not in os.environ:
        defaults |= {_NUMBA_THREADS: str(threads_for_numba()), _LIMITS_NUMBA: "1"}
    return defaults


def default_to_one_thread() -> None:
    """Before NumPy loads. The samples are the parallelism; BLAS threads would fight them."""
    os.environ.update(_thread_defaults())


def leave_threads_to_model(code: Container[str]) -> None:
    """Lifts our limit for a model that calls `numba.set_num_threads`, which may not exceed it.

    `code` is the model's source, or the names that it uses.
    """
    sets_them = "numba" in code and "set_num_threads" in code
    if sets_them and "numba" not in sys.modules and os.environ.pop(_LIMITS_NUMBA, ""):
        os.environ.pop(_NUMBA_THREADS, None)


def _is_connection(name: str) -> bool:
    if name.startswith(_SETTINGS):
        return "OMPI_COMM_WORLD_RANK" in os.environ and bool(_OPEN_MPIS_CONNECTION.match(name))
    return name.startswith(_CONNECTION) and not (name.startswith(_PLACE) and name.endswith("_RANK"))


def _disconnected_environment() -> dict[str, str]:
    """Slurm's job variables stay, since srun and mpiexec find the allocation through them."""
    environment = {name: value for name, value in os.environ.items() if not _is_connection(name)}
    step = os.environ.get("SLURM_STEP_ID", "")
    if step.isdigit() and int(step) < _FIRST_SPECIAL_STEP:
        # This step holds the job's cores, and a solver's step would wait for them for ever.
        environment.setdefault("SLURM_OVERLAP", "1")
    return environment


def disconnect_from_launcher() -> None:
    """A model that starts MPI in this process then does not wait for the launcher's others."""
    environment = _disconnected_environment()
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    os.environ.update(environment)


def worker_environment() -> dict[str, str]:
    """For a child process, which must not take this rank's place in the MPI job."""
    return _disconnected_environment() | _thread_defaults()


def program_environment() -> dict[str, str]:
    """For an external program, which may start an MPI job of its own."""
    environment = _disconnected_environment()
    return {name: value for name, value in environment.items() if not name.startswith(_PLACE)}


def cores_allowed() -> int:
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, max(round(int(quota) / int(period)), 1))
    with contextlib.suppress(KeyError, ValueError):
        cores = min(cores, int(os.environ["SLURM_CPUS_PER_TASK"]))
    return cores
