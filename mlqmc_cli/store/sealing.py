"""Writing the run file: always a new file, renamed over the old one once it is on disk."""

import contextlib
import errno
import functools
import io
import json
import os
import shutil
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.core.moments import merged
from mlqmc_cli.store import format as run_format
from mlqmc_cli.store.format import moment_arrays
from mlqmc_cli.store.index import BLOCK_BYTES, Extent, SampleIndex, union
from mlqmc_cli.store.record import JSON_FIELDS, Record
from mlqmc_cli.version import __version__


def sealed_bytes(index: SampleIndex) -> int:
    return sum(extent.span.size * extent.row_bytes for extent in index if extent.divisible)


def seal(path: Path, record: Record, index: SampleIndex, generation: int) -> None:
    """Raises OSError, leaving the old file as it was, if the new one cannot be written."""
    partial = path.with_name(path.name + ".partial")
    try:
        partial.unlink(missing_ok=True)
        if shutil.disk_usage(path.parent).free < sealed_bytes(index) + 2**16:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with _FailsOnce(partial) as raw:
            # Through a Python file, HDF5 takes no lock.
            with h5py.File(raw, "w") as file:
                _write_record(file, record, generation, _is_ordinary(record, index))
                _write_samples(file, record, index, raw)
            raw.check()
            os.fsync(raw.fileno())
        partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
    sync_folder(path.parent)


def _is_ordinary(record: Record, index: SampleIndex) -> bool:
    asked = [*record.rounds, record.progress.get("open_round") or {}]
    return all(g.is_ordinary for g in index.groups) and not any("groups" in r for r in asked)


def sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # some file systems refuse
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class _FailsOnce(io.FileIO):
    """Keeps a write error from HDF5, which cannot close a file after one and may then crash."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "x+")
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


def _write_record(file: Any, record: Record, generation: int, ordinary: bool) -> None:
    file.attrs.update(
        format=run_format.FORMAT,
        format_version=1 if ordinary else 2,
        mlqmc_version=__version__,
        run_id=record.run_id,
        generation=generation,
        seed=record.identity["seed"],
        status=record.summary["status"],
    )
    file["study"] = record.study
    for name in JSON_FIELDS:
        file[name] = json.dumps(getattr(record, name), allow_nan=False)
    file["timings"] = run_format.timing_table(record.timings, ordinary)
    for name in ("levels", "spare", "moments"):
        file.create_group(name)


def _describe(group: Any, span: SampleRange, index: SampleIndex | None) -> None:
    group.attrs.update(zip(run_format.SPAN_ATTRIBUTES, run_format.span_row(span), strict=False))
    if index is not None:
        group.attrs["layout"] = json.dumps(index.layouts[span.level].outputs)


def _write_samples(file: Any, record: Record, index: SampleIndex, raw: _FailsOnce) -> None:
    replications = record.replications
    has_values = {e.span.level for e in index if e.layout and e.divisible}
    used = {span.group: span for span in record.spans}
    for span, coefficients in zip(used.values(), record.coefficients, strict=True):
        if span.level not in index.layouts:
            continue
        group = file["levels"].create_group(name := run_format.group_name(span.group))
        _describe(group, span, index)
        shape = (span.size // replications, replications)
        group.attrs.update(points=shape[0], replications=replications, coefficients=coefficients)
        if span.level in has_values:
            _copy(index, span, shape, group, (file, f"inputs/{name}"), raw)
    spare = (
        span
        for members in index.groups
        if members.level in has_values
        for held in index.held(members)
        for span in _outside(held, used.get(members))
    )
    for position, span in enumerate(spare):
        group = file["spare"].create_group(str(position))
        _describe(group, span, index)
        _copy(index, span, (span.size,), group.create_group("outputs"), (group, "inputs"), raw)
    for position, extents in enumerate(_moment_groups(record, index, has_values)):
        (span,) = union(extent.span for extent in extents)
        moments = functools.reduce(merged, (extent.load(extent.span).moments for extent in extents))
        group = file["moments"].create_group(str(position))
        _describe(group, span, index if moments else None)
        if moments:
            group.attrs.update(count=moments.count, first_octave=moments.first_octave)
            group.update(moment_arrays(moments))


def _outside(held: SampleRange, used: SampleRange | None) -> list[SampleRange]:
    if used is None:
        return [held]
    before = held.part(held.start, min(held.stop, used.start))
    after = held.part(max(held.start, used.stop), held.stop)
    return [span for span in (before, after) if span.size > 0]


def _copy(
    index: SampleIndex,
    span: SampleRange,
    lead: tuple[int, ...],
    outputs: Any,
    inputs_place: tuple[Any, str],
    raw: _FailsOnce,
) -> None:
    layout = index.layouts[span.level]
    datasets = {
        (member, name): outputs.create_dataset(
            f"{run_format.link_name(name)}/{side}", lead + shape, "<f8", fill_time="never"
        )
        for name, shape in layout
        for member, side in enumerate(span.group.member_names)
    }
    inputs = None
    if width := max(extent.input_width for _, extent in index.cover(span)[0]):
        inputs = inputs_place[0].create_dataset(inputs_place[1], (*lead, width), "<f8")
    for chunk in index.values(span):
        position = chunk.span.start - span.start
        for (member, name), dataset in datasets.items():
            _write_rows(dataset, len(lead), position, chunk.values[member][:, layout.columns[name]])
        if inputs is not None:
            missing = np.broadcast_to(np.nan, (chunk.span.size, width))
            _write_rows(
                inputs, len(lead), position, missing if chunk.inputs is None else chunk.inputs
            )
        raw.check()
        raw.write_behind()


def _write_rows(dataset: Any, lead: int, position: int, rows: Floats) -> None:
    """Rows from flat `position` on, though they may begin or end within a point."""
    rows = rows.reshape(len(rows), *dataset.shape[lead:])
    if lead == 1:
        dataset[position : position + len(rows)] = rows
        return
    replications = dataset.shape[1]
    while len(rows):
        point, replication = divmod(position, replications)
        if replication or len(rows) < replications:
            taken = min(replications - replication, len(rows))
            dataset[point, replication : replication + taken] = rows[:taken]
        else:
            points = len(rows) // replications
            taken = points * replications
            dataset[point : point + points] = rows[:taken].reshape(points, *dataset.shape[1:])
        position, rows = position + taken, rows[taken:]


def _moment_groups(
    record: Record, index: SampleIndex, has_values: set[int]
) -> Iterator[list[Extent]]:
    """Adjacent moments to merge. Not across a count that a later run may ask for."""
    asked = [*record.rounds, record.progress.get("open_round") or {"points": {}}]
    cuts = {
        (group.level, points * record.replications)
        for each in asked
        for group, points in run_format.counts_of(each).items()
    }
    # Nor where overlapping moments meet, as either may be needed to fill a range.
    for edge in ("start", "stop"):
        edges = Counter((e.span.group, getattr(e.span, edge)) for e in index)
        cuts |= {(members.level, number) for (members, number), count in edges.items() if count > 1}
    group: list[Extent] = []
    for extent in index:
        span = extent.span
        if span.level in has_values:
            continue
        points, within_point = divmod(span.start, record.replications)
        cut = (span.level, span.start) in cuts or not (within_point or points & (points - 1))
        cut |= span.start == 1  # a continued run evaluates the first sample again, to compare
        previous = group[-1].span if group else None
        if previous and (cut or (previous.group, previous.stop) != (span.group, span.start)):
            yield group
            group = []
        group.append(extent)
    if group:
        yield group
