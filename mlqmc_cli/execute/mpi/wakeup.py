"""Lets the ranks on rank 0's machine wake it, which MPI cannot do without spinning on a core.

A wake-up only says that an MPI message is on its way. One that is lost costs a short delay.
"""

import contextlib
import select
import socket
import sys
import uuid


class WakeupSocket:
    def __init__(self) -> None:
        self._socket = _datagrams()
        self._senders: set[bytes] = set()
        self.address: str | None = None
        if sys.platform == "linux":  # whose abstract sockets leave no file behind
            with contextlib.suppress(OSError):
                self._socket.bind(address := f"\0mlqmc-{uuid.uuid4().hex}")
                self.address = address

    def fileno(self) -> int:
        return self._socket.fileno()

    @property
    def senders(self) -> int:
        """How many ranks have shown that they can wake this one."""
        return len(self._senders)

    def wait(self, seconds: float) -> None:
        poller = select.poll()
        poller.register(self._socket, select.POLLIN)
        poller.poll(1000 * seconds)

    def was_woken(self) -> bool:
        """Since this was last asked."""
        rang = False
        with contextlib.suppress(OSError):
            while True:
                self._senders.add(self._socket.recv(16))
                rang = True
        return rang

    def close(self) -> None:
        self._socket.close()


def wake(address: str, rank: int) -> None:
    """On another machine, nothing has this address."""
    with contextlib.suppress(OSError), _datagrams() as sender:
        sender.sendto(b"%d" % rank, address)


def _datagrams() -> socket.socket:
    made = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    made.setblocking(False)
    return made
