"""An append-only log beside the run file. A kill can tear its last entry and nothing else.

An entry is a header, a JSON description, and raw little-endian float64 arrays.
"""

import contextlib
import functools
import io
import json
import math
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.store.format import moment_arrays, moments_from, span_from_row, span_row
from mlqmc_cli.store.index import BLOCK_BYTES, Extent, SampleIndex, void_extent
from mlqmc_cli.store.raw_files import PageChange
from mlqmc_cli.store.record import Json, Record

MAGIC = b"MLQJ"
# magic, bytes of JSON, bytes of arrays, CRC-32 of each
_HEADER = struct.Struct("<4sIQII")
_SMALL_BYTES = 2**16  # written in one call
_layout_of = functools.lru_cache(maxsize=64)(lambda text: Layout.from_json(json.loads(text)))
_layout_text = functools.lru_cache(maxsize=64)(lambda layout: json.dumps(layout.outputs))


def journal_path(run_file: Path) -> Path:
    return run_file.with_name(run_file.name + ".journal")


class Journal:
    def __init__(self, path: Path, writable: bool) -> None:
        self.path = path
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT if writable else os.O_RDONLY, 0o666)
        self._file = io.FileIO(self._descriptor, "r+" if writable else "r", closefd=False)
        self._end = 0

    def close(self) -> None:
        with contextlib.suppress(OSError):
            os.close(self._descriptor)

    def _at(self, offset: int) -> io.FileIO:
        """In place of pread and pwrite, which Windows lacks."""
        self._file.seek(offset)
        return self._file

    def owner(self) -> tuple[str, int] | None:
        """The run, and the generation of its file, that this journal continues."""
        for description, _ in self._entries(verify=False):
            return description["run_id"], description["generation"]
        return None

    def replay(self, record: Record, index: SampleIndex, verify: bool) -> None:
        for description, offset in self._entries(verify):
            record.apply(description.get("change", {}))
            if "window" in description:
                index.add(self._extent(description, offset))

    def _entries(self, verify: bool) -> Iterator[tuple[Json, int]]:
        size, self._end = os.fstat(self._descriptor).st_size, 0
        while self._end + _HEADER.size <= size:
            header = self._at(self._end).read(_HEADER.size).ljust(_HEADER.size)
            magic, text_bytes, array_bytes, text_crc, array_crc = _HEADER.unpack(header)
            offset = self._end + _HEADER.size + text_bytes
            if magic != MAGIC or offset + array_bytes > size:
                return
            text = self._at(offset - text_bytes).read(text_bytes)
            if zlib.crc32(text) != text_crc or (
                verify and self._crc(offset, array_bytes) != array_crc
            ):
                return
            self._end = offset + array_bytes
            yield json.loads(text), offset

    def _crc(self, offset: int, length: int) -> int:
        crc = 0
        for done in range(0, length, BLOCK_BYTES):
            block = self._at(offset + done).read(min(BLOCK_BYTES, length - done))
            crc = zlib.crc32(block, crc)
        return crc

    def begin(self, record: Record) -> None:
        self._end = 0
        self.drop_torn_end()
        self._append({"run_id": record.run_id, "generation": record.generation}, {})

    def drop_torn_end(self) -> None:
        # ext4 writes out a file that was ever cut to nothing when it is closed, even if deleted.
        if os.fstat(self._descriptor).st_size != self._end:
            os.ftruncate(self._descriptor, self._end)

    def note(self, change: Json) -> None:
        self._append({"change": change}, {})

    def note_page_changes(self, changes: list[PageChange]) -> None:
        """Before they are made in the run file."""
        pages = b"".join(change.before + change.after for change in changes)
        description = {"pages": [(change.offset, len(change.before)) for change in changes]}
        self._append(description, {"pages": np.frombuffer(pages + bytes(-len(pages) % 8), "<f8")})

    def page_changes(self) -> list[PageChange]:
        """The last that were noted."""
        if not any("pages" in description for description, _ in self._entries(verify=False)):
            return []
        noted = [entry for entry in self._entries(verify=True) if "pages" in entry[0]]
        changes = []
        for description, offset in noted[-1:]:
            file = self._at(offset)
            for at, size in description["pages"]:
                changes.append(PageChange(at, file.read(size), file.read(size)))
        return changes

    def keep(self, chunk: Chunk, change: Json) -> Extent:
        """Samples and what goes with them in one entry, so that neither outlives the other."""
        description: Json = {"window": span_row(chunk.span), "change": change}
        arrays = dict(zip(chunk.span.group.member_names, chunk.values, strict=False))
        if chunk.inputs is not None:
            arrays["inputs"] = chunk.inputs
        if chunk.moments and not arrays:
            arrays = moment_arrays(chunk.moments)
            description["tally"] = [chunk.moments.count, chunk.moments.first_octave]
        if chunk.layout and arrays:
            description["layout"] = _layout_text(chunk.layout)
        description["shapes"] = {name: array.shape for name, array in arrays.items()}
        return self._extent(description, self._append(description, arrays))

    def _append(self, description: Json, arrays: dict[str, Floats]) -> int:
        text = json.dumps(description, allow_nan=False).encode()
        payload = [
            np.ascontiguousarray(a, "<f8").reshape(-1).view(np.uint8).data for a in arrays.values()
        ]
        crc = functools.reduce(lambda crc, part: zlib.crc32(part, crc), payload, 0)
        size = sum(map(len, payload))
        header = _HEADER.pack(MAGIC, len(text), size, zlib.crc32(text), crc)
        position = self._end
        try:
            parts = [memoryview(header + text), *payload]
            for part in [memoryview(b"".join(parts))] if size < _SMALL_BYTES else parts:
                while len(part):
                    written = self._at(position).write(part)
                    part, position = part[written:], position + written
        except OSError:
            with contextlib.suppress(OSError):
                self.drop_torn_end()
            raise
        offset, self._end = self._end + len(header) + len(text), position
        return offset

    def sync(self) -> None:
        os.fsync(self._descriptor)

    def _extent(self, description: Json, offset: int) -> Extent:
        span, shapes = span_from_row(description["window"]), description["shapes"]
        if "layout" not in description:
            return void_extent(span)
        layout, counts = _layout_of(description["layout"]), description.get("tally")
        if not counts:
            width = shapes.get("inputs", (0, 0))[1]
            values = _Values(self, span, layout, offset, width)
            return Extent(span, layout, values, True, width, load_run=None if width else _load_run)

        def load(part: SampleRange) -> Chunk:
            arrays, position = {}, offset
            for name, shape in shapes.items():
                arrays[name] = self.read(position, shape)
                position += 8 * math.prod(shape)
            return Chunk(part, layout, moments=moments_from(counts[0], counts[1], arrays))

        return Extent(span, layout, load, divisible=False)

    def read(self, offset: int, shape: tuple[int, ...]) -> Floats:
        array = np.empty(shape, "<f8")
        self.read_into(offset, [array.reshape(-1).view(np.uint8).data])
        return array

    def read_into(self, offset: int, buffers: list[memoryview]) -> None:
        file = self._at(offset)
        for left in buffers:
            while len(left):
                if not (count := file.readinto(left)):
                    raise MlqmcError(f"{self.path} was cut short while it was being read.")
                left = left[count:]


@dataclass(slots=True)
class _Values:
    """Loads an entry's samples. A run may have a million, so each is one small object."""

    journal: Journal
    span: SampleRange
    layout: Layout
    offset: int
    input_width: int

    def __call__(self, part: SampleRange) -> Chunk:
        span, width, read = self.span, self.layout.width, self.journal.read
        members, size, skipped = len(span.group), span.size, part.start - span.start
        if part.size == size:
            values = tuple(read(self.offset, (members, size, width)))
        else:
            starts = (self.offset + 8 * width * (k * size + skipped) for k in range(members))
            values = tuple(read(start, (part.size, width)) for start in starts)
        if not self.input_width:
            return Chunk(part, self.layout, values)
        start = self.offset + 8 * (members * size * width + skipped * self.input_width)
        return Chunk(part, self.layout, values, read(start, (part.size, self.input_width)))


def _load_run(run: Sequence[Extent]) -> Chunk:
    """Consecutive entries without inputs, read straight into their places in one array."""
    entries = cast(list[_Values], [extent.load for extent in run])
    span, layout = run[0].span.part(run[0].span.start, run[-1].span.stop), entries[0].layout
    values = np.empty((len(span.group), span.size, layout.width), "<f8")
    members, first = [each.reshape(-1).view(np.uint8).data for each in values], 0
    for entry in entries:
        end = 8 * layout.width * (entry.span.stop - span.start)
        entry.journal.read_into(entry.offset, [each[first:end] for each in members])
        first = end
    return Chunk(span, layout, tuple(values))
