"""Ending a process together with everything that it started."""

import contextlib
import os
import signal
import time

# Only these can cancel the job that they asked Slurm for, so they are given time to do so.
_SLURM_CLIENTS = ("srun", "salloc")
_CANCEL_SECONDS = 2.0


def kill_group(leader: int) -> None:
    if hasattr(os, "killpg"):  # Windows has no process groups
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def kill_tree(leader: int) -> None:
    """Its process group, and descendants in other groups, where mpiexec puts its ranks."""
    import psutil

    def family() -> list[psutil.Process]:
        with contextlib.suppress(psutil.Error):
            return [*(first := psutil.Process(leader)).children(recursive=True), first]
        return []

    members, clients = family(), []
    for member in members:
        with contextlib.suppress(psutil.Error):
            if member.name() in _SLURM_CLIENTS:
                clients.append(member)
                member.terminate()
    deadline = time.monotonic() + _CANCEL_SECONDS
    for client in clients:
        with contextlib.suppress(psutil.Error):  # `wait` would take its parent's exit code
            while client.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.01)
    # The leader comes last, since it may be this process.
    for member in members[:-1] + (family() if clients else members[-1:]):
        kill_group(member.pid)  # if it leads one, which may hold orphans
        with contextlib.suppress(psutil.Error):
            member.kill()
    kill_group(leader)
