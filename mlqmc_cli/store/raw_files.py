"""The Python files through which HDF5 writes a run file, and reads a large one."""

import contextlib
import io
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlqmc_cli.store.index import BLOCK_BYTES

_PAGE = 4096
# A writer holds its lock while it forces a few pages to disk. Any longer lock is not ours.
_LOCK_WAIT_SECONDS = 2.0


class RawFile(io.FileIO):
    """Keeps a write error from HDF5, which cannot close a file after one and may then crash."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._error: OSError | None = None
        self._unflushed = 0

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while len(left) and self._error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self._error = error
        self._unflushed += len(whole)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def check(self) -> None:
        if self._error:
            raise self._error

    def write_behind(self) -> None:
        """Lets the disk work while the rest is copied, and keeps the copy out of the page cache."""
        if self._unflushed >= BLOCK_BYTES and hasattr(os, "posix_fadvise"):
            self._unflushed = 0
            with contextlib.suppress(OSError):
                os.posix_fadvise(self.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def lock(self, exclusive: bool) -> bool:
        """Tries for the lock that HDF5 takes on a file that it opens. It ends with this object."""
        deadline = time.monotonic() + (0 if exclusive else _LOCK_WAIT_SECONDS)
        while True:
            try:
                import fcntl

                fcntl.flock(self, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
                return True
            except (OSError, ImportError) as error:
                if not isinstance(error, BlockingIOError) or time.monotonic() >= deadline:
                    return False
            time.sleep(0.01)


class PageChange(NamedTuple):
    offset: int
    before: bytes
    after: bytes


class TooManyChanges(OSError):
    pass


class CopyOnWriteFile(RawFile):
    """Holds changes to the bytes that the file already has in memory. Only appends reach it."""

    def __init__(self, path: Path, mode: str, most_held: int = 0) -> None:
        super().__init__(path, mode)
        self.size = os.fstat(self.fileno()).st_size
        self._most_held = most_held
        self._pages: dict[int, bytearray] = {}  # by offset

    def stored(self, offset: int, length: int) -> bytes:
        """Regardless of the changes."""
        self.seek(offset)
        return self.read(length)

    def _stored_page(self, offset: int) -> bytes:
        return self.stored(offset, min(_PAGE, self.size - offset))

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self.tell()
        count = 0
        while count < len(view) and (more := super().readinto(view[count:])):
            count += more
        if self._pages:
            for offset in self._pages.keys() & range(start - start % _PAGE, start + count, _PAGE):
                page = self._pages[offset]
                first, stop = max(offset, start), min(offset + len(page), start + count)
                view[first - start : stop - start] = page[first - offset : stop - offset]
        return count

    def write(self, data: Any) -> int:
        view, start = memoryview(data).cast("B"), self.tell()
        held = max(min(len(view), self.size - start), 0)
        if held:
            for offset in range(start - start % _PAGE, start + held, _PAGE):
                if (page := self._pages.get(offset)) is None:
                    page = self._pages[offset] = bytearray(self._stored_page(offset))
                first, stop = max(offset, start), min(offset + _PAGE, start + held)
                page[first - offset : stop - offset] = view[first - start : stop - start]
            self.seek(start + held)
        return held + super().write(view[held:])

    def truncate(self, size: int | None = None) -> int:
        return super().truncate(max(size or 0, self.size))

    def check(self) -> None:
        super().check()
        if len(self._pages) * _PAGE > self._most_held:
            raise TooManyChanges

    def changes(self) -> list[PageChange]:
        pages = sorted(self._pages.items())
        found = (PageChange(at, self._stored_page(at), bytes(page)) for at, page in pages)
        return [change for change in found if change.before != change.after]

    def undo_in_memory(self, changes: list[PageChange]) -> None:
        """Shows the file as it was before `changes`, if they were begun on it and not finished."""
        finished = True
        for offset, before, after in changes:
            if len(stored := self.stored(offset, len(before))) < len(before):
                return
            now, old, new = (np.frombuffer(each, np.uint8) for each in (stored, before, after))
            if np.any((now != old) & (now != new)):
                return  # they were meant for another file
            finished &= stored == after
        if not finished:
            self._pages = {change.offset: bytearray(change.before) for change in changes}

    def write_changes(self) -> None:
        """Not atomic, and not yet forced to disk."""
        for offset, page in sorted(self._pages.items()):
            self.seek(offset)
            super().write(page)
        self._pages = {}
        super().check()
