"""The machine and the launcher, as the environment shows them. Imports nothing heavy."""

import contextlib
import gc
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# (launcher, its rank variable, its size variable). SLURM_NTASKS is not here: a batch script
# has it too, and there a bare `mlqmc run` is one process.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MVAPICH's mpiexec", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("an MPICH or Intel MPI mpiexec", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_MPI_CONNECTION = ("PMI_FD", "PMI_PORT", "PMI_ID", "PMI_SIZE", "PMIX_", "OMPI_", "HYDI_", "PRTE_")
_LAUNCHERS_TRACES = (
    *("PMI_", "PMIX_", "OMPI_", "HYDI_", "PRTE_", "MV2_COMM_WORLD_", "MPI_LOCAL", "PALS_"),
    *("MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_STEP"),
    *("SLURM_CPU_BIND", "SLURM_SRUN_COMM_"),
)
_USERS_MPI_SETTINGS = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_btl", "OMPI_MCA_pml", "OMPI_MCA_coll")


@dataclass(frozen=True)
class Launch:
    launcher: str
    rank: int
    size: int | None  # None: the launcher does not say


def detect_launch() -> Launch | None:
    """The MPI launcher that started this process along with others, if any."""
    for launcher, rank_variable, size_variable in _LAUNCHERS:
        rank, size = os.environ.get(rank_variable, "0"), os.environ.get(size_variable, "")
        if rank.isdigit() and size.isdigit():
            return Launch(launcher, int(rank), int(size)) if int(size) > 1 else None
    for variable in ("PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE"):
        if (rank := os.environ.get(variable, "")).isdigit():
            return Launch("an MPI launcher", int(rank), None)
    return None


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Around imports, which make no garbage but would be searched for it again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def user_sets_threads() -> bool:
    return any(name in os.environ for name in THREAD_VARIABLES)


def default_to_one_thread() -> None:
    """Before NumPy loads. The samples are the parallelism; BLAS threads would fight them."""
    if not user_sets_threads():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def worker_environment() -> dict[str, str]:
    """For a child process, which must not take this rank's place in the MPI job."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_MPI_CONNECTION)
        or name.startswith(_USERS_MPI_SETTINGS)
        or (name.endswith("_RANK") and name != "PMIX_RANK")
    }
    if not user_sets_threads():
        environment.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    return environment


def program_environment() -> dict[str, str]:
    """For an external program, which may start an MPI job of its own.

    Slurm's job variables stay, since srun and mpiexec find the allocation through them.
    """
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_LAUNCHERS_TRACES) or name.startswith(_USERS_MPI_SETTINGS)
    }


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
