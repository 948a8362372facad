"""The files that a model depends on, and whether they have changed."""

import glob
import hashlib
import os
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mlqmc_cli.model.mentions import Mentions, patterns_of

_LARGEST_TEXT = 2**24
# What is read there describes the machine, and may differ on the next one.
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/run/")
_LONGEST_PATH = 4096
# Paths that code joins from parts, as in ROOT / "data" / "steel" / name, are followed so deep.
_DEEPEST_FOLDER = 3
# A pattern with more matches names results rather than tables, and hashing them would be slow.
_MOST_MATCHES = 64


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


def mentioned_files(
    parameters: Sequence[str], mentions: Mentions, folders: Sequence[Path]
) -> dict[str, Path]:
    """The files that a model may read: in `folders`, or in folders that it names within them."""
    texts = list(dict.fromkeys([*parameters, *mentions.read]))
    names = [text for text in texts if "." in text or text in parameters]
    parts = [t for t in texts if t.strip("./ ") and len(t) < _LONGEST_PATH]
    prefixes = deepest = [""]
    for _ in range(_DEEPEST_FOLDER):
        joined = dict.fromkeys(f"{Path(prefix, part)}/" for prefix in deepest for part in parts)
        deepest = [
            each
            for each in joined
            if each not in prefixes and any(os.path.isdir(folder / each) for folder in folders)  # noqa: PTH112
        ]
        prefixes = prefixes + deepest
    paths = [prefix + name for prefix in prefixes for name in names]
    patterns = dict.fromkeys([*mentions.patterns, *patterns_of(parameters)])
    for pattern in (glob.escape(prefix) + each for prefix in prefixes for each in patterns):
        matches = [match for folder in folders for match in glob.glob(pattern, root_dir=folder)]  # noqa: PTH207
        paths += sorted(matches) if len(matches) <= _MOST_MATCHES else []
    outputs = (".log", *(f"/{name}" for name in mentions.written if name not in texts))
    return named_files((path for path in paths if not f"/{path}".endswith(outputs)), folders)


class RewriteWatch:
    """Notices files that are written anew again and again. A log only grows."""

    def __init__(self, files: Mapping[str, Path]) -> None:
        self._files = dict(files)
        self._states = {name: _state(path) for name, path in files.items()}
        self._rewrites = dict.fromkeys(files, 0)

    def rewritten(self) -> list[str]:
        """Those that have been replaced or removed at least twice, as no edit by hand would."""
        for name, path in self._files.items():
            before, now = self._states[name], _state(path)
            if (
                before
                and now != before
                and not (now and now[0] == before[0] and now[1] > before[1])
            ):
                self._rewrites[name] += 1
            self._states[name] = now
        return [name for name, count in self._rewrites.items() if count > 1]


def _state(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    is_file = stat.S_ISREG(status.st_mode)
    return (status.st_ino, status.st_size, status.st_mtime_ns) if is_file else None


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
