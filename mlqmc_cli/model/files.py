"""The files that a model depends on, and whether they have changed."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

_LARGEST_TEXT = 2**24
# What is read there describes the machine, and may differ on the next one.
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/run/")
_LONGEST_PATH = 4096


def file_hash(path: Path) -> str:
    if path.stat().st_size < _LARGEST_TEXT:  # a checkout on Windows changes no result
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def files_in(path: Path) -> list[Path]:
    """The file itself, or all that a folder holds."""
    return sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]


def content_hash(path: Path) -> str:
    """Of a file or a folder. Empty if it cannot be read."""
    try:
        if not path.is_dir():
            return file_hash(path)
        files = (file for file in files_in(path) if "__pycache__" not in file.parts)
        listing = [(file.relative_to(path).as_posix(), file_hash(file)) for file in files]
    except OSError:
        return ""
    return hashlib.sha256(repr(listing).encode()).hexdigest()


def texts_in(value: Any) -> Iterator[str]:
    """All text in a parameter, however it is nested."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from texts_in(item)


def named_files(texts: Iterable[str], folders: Sequence[Path]) -> dict[str, Path]:
    """Those of `texts` that name a file, from the first of `folders` that has one."""
    found = {}
    for text in texts:
        if len(text) < _LONGEST_PATH and not text.startswith(_SYSTEM_FOLDERS):
            paths = (folder / os.path.expanduser(text) for folder in folders)  # noqa: PTH111
            if path := next(filter(os.path.isfile, paths), None):
                found[text] = path
    return found


class FileWatch:
    """Notices a change quickly: a file is read again only if its size or times have moved."""

    def __init__(self, files: Mapping[str, Path]) -> None:
        self._files = dict(files)
        self._stamps = {name: _stamp(path) for name, path in files.items()}
        self.hashes = {name: content_hash(path) for name, path in files.items()}

    def changed(self) -> list[str]:
        found = []
        for name, path in self._files.items():
            if (stamp := _stamp(path)) == self._stamps[name]:
                continue
            if content_hash(path) == self.hashes[name]:
                self._stamps[name] = stamp
            else:
                found.append(name)
        return found

    def forget(self, name: str) -> None:
        del self._files[name], self.hashes[name]


def _stamp(path: Path) -> list[tuple[int, int]]:
    try:
        return [(each.st_size, each.st_ctime_ns) for each in map(Path.stat, files_in(path))]
    except OSError:
        return []
