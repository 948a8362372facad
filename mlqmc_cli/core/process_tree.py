"""Ending a process together with everything that it started."""

import contextlib
import os
import signal


def kill_group(leader: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def kill_tree(leader: int) -> None:
    """Its process group, and descendants in other groups, where mpiexec puts its ranks."""
    import psutil

    with contextlib.suppress(psutil.Error):
        for descendant in psutil.Process(leader).children(recursive=True):
            kill_group(descendant.pid)  # if it leads one, which may hold orphans
            with contextlib.suppress(psutil.Error):
                descendant.kill()
    kill_group(leader)
