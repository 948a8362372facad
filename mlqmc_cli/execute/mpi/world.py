"""The MPI job: joining it, passing messages without spinning, and leaving it."""

import contextlib
import os
import sys
import threading
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlqmc_cli.core.environment import MPI_VARIABLE, Launch
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.execute import wire

TO_COORDINATOR, TO_WORKER, TO_LEADER, FORMING_GROUP = range(1, 5)
GOODBYE = "goodbye"
# Names a file for the exit code of an abort, which Slurm's PMI2 turns into 137.
EXIT_FILE_VARIABLE = "MLQMC_EXIT_FILE"
_PIECES = 10  # added to a tag
_LONGEST_POLL_INTERVAL = 0.025
# How long a goodbye is waited for: from ranks that may be in the model, and from any others, which
# answer at once unless their node is lost.
_GRACE_SECONDS, _LOST_SECONDS = 3.0, 30.0


@dataclass(frozen=True)
class Shutdown:
    exit_code: int
    result: Any = None


class SilentExit(MlqmcError):
    """An error that another rank reports."""


def poll_interval(waited: float) -> float:
    """Blocking MPI calls spin on a core. Sleeps that grow with the wait do not, and add 1%."""
    return min(max(waited / 50, 1e-4), _LONGEST_POLL_INTERVAL)


class Mailbox:
    """One thread's messages."""

    def __init__(self, mpi: Any, comm: Any) -> None:
        self._mpi, self._comm = mpi, comm
        self._status = mpi.Status()
        self._under_way: list[Any] = []

    def send(self, message: Any, rank: int, tag: int) -> None:
        """Returns at once; `poll` and `flush` move a large message along."""
        head, pieces = wire.pack(message)
        requests = [self._comm.Isend(head, rank, tag)]
        requests += [self._comm.Isend(piece, rank, tag + _PIECES) for piece in pieces]
        if not self._mpi.Request.Testall(requests):
            self._under_way += requests

    def all_sent(self) -> bool:
        if self._under_way and self._mpi.Request.Testall(self._under_way):
            self._under_way = []
        return not self._under_way

    def flush(self) -> None:
        since = time.monotonic()
        while not self.all_sent():
            time.sleep(poll_interval(time.monotonic() - since))

    def poll(self, tag: int) -> tuple[int, Any] | None:
        self.all_sent()
        comm, status = self._comm, self._status
        # Twice: the first probe may only pull a waiting message off the network. Each tag has one
        # reader, so no matched probe is needed, which fails with Open MPI over libfabric 1.17.
        if not (comm.Iprobe(tag=tag, status=status) or comm.Iprobe(tag=tag, status=status)):
            return None
        source = status.Get_source()
        comm.Recv(head := bytearray(status.Get_count()), source, tag)
        return source, wire.unpack(head, lambda piece: comm.Recv(piece, source, tag + _PIECES))


class World:
    def __init__(self, mpi: Any) -> None:
        self.mpi = mpi
        self.comm = mpi.COMM_WORLD.Dup()  # a model's own messages cannot meet ours
        self.rank, self.size = self.comm.Get_rank(), self.comm.Get_size()
        self.mailbox = Mailbox(mpi, self.comm)
        self.own_worker: threading.Thread | None = None  # rank 0's share of the groups
        self.may_be_stuck = False  # ranks may be inside the model, where no message reaches them
        self._first_folder = Path.cwd()

    @property
    def has_threads(self) -> bool:
        return bool(self.mpi.Query_thread() == self.mpi.THREAD_MULTIPLE)

    def shut_down(self, exit_code: int, result: Any = None, final_message: str = "") -> None:
        """Rank 0's last act. Ranks that are deep in a sample can only be ended by force."""
        ranks = range(0 if self.own_worker else 1, self.size)
        for rank in ranks:
            self.mailbox.send(Shutdown(exit_code, result), rank, TO_WORKER)
        remaining, since = len(ranks), time.monotonic()
        patience = _GRACE_SECONDS if self.may_be_stuck else _LOST_SECONDS
        while remaining:
            if heard := self.mailbox.poll(TO_COORDINATOR):
                remaining -= heard[1] == GOODBYE
            elif time.monotonic() - since > patience:
                print(final_message, file=sys.stderr)
                self.abort(exit_code)
            else:
                time.sleep(0.001)
        self.mailbox.flush()
        if self.own_worker:
            self.own_worker.join()

    def abort(self, exit_code: int) -> None:
        if path := os.environ.get(EXIT_FILE_VARIABLE):
            with contextlib.suppress(OSError):  # whole or not at all: another rank may abort too
                draft = self._first_folder / f"{path}.{self.rank}"
                draft.write_text(f"{exit_code}\n")
                draft.replace(self._first_folder / path)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to forward what was printed
        self.mpi.COMM_WORLD.Abort(exit_code)
        os._exit(exit_code)  # MPICH may return before its launcher has acted


def connect(launch: Launch) -> World | None:
    """Raises before anything is written if launcher and MPI library do not belong together."""
    advice = (
        "Use the mpiexec of the MPI that mpi4py loads (`mlqmc doctor` shows it), or load your "
        "site's MPI module and uninstall the mpich wheel. Without mpiexec, -j uses local cores. "
        f"If each process is meant to run by itself, set {MPI_VARIABLE}=0."
    )
    try:
        # Every rank would warn of the mismatch that one of them explains below.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            if by_pmix := "PMIX_NAMESPACE" in os.environ and "PMI_RANK" not in os.environ:
                import mpi4py

                mpi4py.rc(initialize=False, finalize=True)
            from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        reason = str(error).splitlines()[0]
        raise reported_by_first_rank(
            launch.rank,
            MlqmcError(
                f"Started by {launch.launcher}, but no MPI library can be loaded ({reason}). Load "
                "your site's MPI module, or `pip install mpich`. Without mpiexec, "
                "-j uses local cores."
            ),
        ) from None
    if by_pmix and not MPI.Is_initialized():
        if _is_the_wheel(MPI):  # it would abort, in its own words
            hint = " With srun, try --mpi=pmi2." if launch.launcher == "srun" else ""
            raise reported_by_first_rank(
                launch.rank,
                InputError(
                    f"{launch.launcher} speaks PMIx, and the library in use, from the mpich "
                    f"wheel, does not. Nothing was written. {advice}{hint}"
                ),
            )
        MPI.Init_thread()
    size = MPI.COMM_WORLD.Get_size()
    if size == 1 and (launch.size or launch.rank):
        hint = " With srun, try --mpi=pmix or --mpi=pmi2." if launch.launcher == "srun" else ""
        raise reported_by_first_rank(
            launch.rank,
            InputError(
                f"{launch.launcher} started {launch.size or 'several'} processes, but each sees "
                f"itself as rank 0 of 1: the launcher is from another MPI than the library in "
                f"use ({MPI.get_vendor()[0]}). Nothing was written. {advice}{hint}"
            ),
        )
    return World(MPI) if size > 1 else None


def _is_the_wheel(mpi: Any) -> bool:
    from importlib.metadata import distributions

    vendor, numbers = mpi.get_vendor()
    release = ".".join(map(str, numbers))
    return (
        vendor == "MPICH"
        and "pmix" not in mpi.Get_library_version().lower()
        and any(wheel.version.startswith(release) for wheel in distributions(name="mpich"))
    )


def reported_by_first_rank(rank: int, error: MlqmcError) -> MlqmcError:
    if rank == 0:
        return error
    time.sleep(2)  # a launcher may end all ranks when the first exits: let rank 0 speak
    silent = SilentExit()
    silent.exit_code = error.exit_code
    return silent
