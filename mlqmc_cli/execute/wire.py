"""Messages as bytes: a small pickled head, then large arrays straight from their own memory."""

import pickle
import socket
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

PIECE_BYTES = 8 * 2**20
_LARGE_BYTES = 2**15
_LENGTH = struct.Struct("<Q")


def _pieces(data: memoryview) -> list[memoryview]:
    return [data[start : start + PIECE_BYTES] for start in range(0, len(data), PIECE_BYTES)]


def _unzeroed(length: int) -> memoryview:
    import numpy as np  # late: workers are started before NumPy is loaded

    return np.empty(length, np.uint8).data


def pack(message: Any) -> tuple[bytes, list[memoryview]]:
    large: list[memoryview] = []

    def stays_in_head(buffer: pickle.PickleBuffer) -> bool:
        if len(data := buffer.raw()) >= _LARGE_BYTES:
            large.append(data)
        return len(data) < _LARGE_BYTES

    body = pickle.dumps(message, protocol=5, buffer_callback=stays_in_head)
    head = pickle.dumps((body, [len(data) for data in large]))
    return head, [piece for data in large for piece in _pieces(data)]


def unpack(head: bytearray, fill: Callable[[memoryview], object]) -> Any:
    """`fill` receives the next piece."""
    body, lengths = pickle.loads(head)
    large = [_unzeroed(length) for length in lengths]
    for data in large:
        for piece in _pieces(data):
            fill(piece)
    return pickle.loads(body, buffers=large)


@dataclass(frozen=True)
class Packed:
    """A message that a process can pass on without unpickling it, or importing what that needs."""

    body: bytes
    buffers: Sequence[Any]

    @classmethod
    def of(cls, message: Any) -> "Packed":
        buffers: list[pickle.PickleBuffer] = []
        return cls(pickle.dumps(message, protocol=5, buffer_callback=buffers.append), buffers)

    def opened(self) -> Any:
        return pickle.loads(self.body, buffers=self.buffers)

    def __reduce__(self) -> tuple[Any, ...]:
        return Packed, (self.body, [pickle.PickleBuffer(each) for each in self.buffers])


def send(channel: socket.socket, message: Any) -> None:
    head, pieces = pack(message)
    channel.sendall(_LENGTH.pack(len(head)) + head)
    for piece in pieces:
        channel.sendall(piece)


def receive(channel: socket.socket) -> Any:
    def fill(left: memoryview) -> None:
        while len(left):
            if not (count := channel.recv_into(left)):
                raise EOFError
            left = left[count:]

    fill(memoryview(length := bytearray(_LENGTH.size)))
    fill(memoryview(head := bytearray(*_LENGTH.unpack(length))))
    return unpack(head, fill)
