"""Writing the run file: always a new file, renamed over the old one once it is on disk."""

import contextlib
import errno
import functools
import io
import itertools
import json
import os
import shutil
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mlqmc_cli import __version__
from mlqmc_cli.arrays import Floats
from mlqmc_cli.chunk import Window
from mlqmc_cli.estimate.tally import merged
from mlqmc_cli.store import format as run_format
from mlqmc_cli.store.record import JSON_FIELDS, Record
from mlqmc_cli.store.stock import BLOCK_BYTES, Extent, Stock, tally_arrays, union


def sealed_bytes(stock: Stock) -> int:
    return sum(extent.window.size * extent.row_bytes for extent in stock if extent.divisible)


def seal(path: Path, record: Record, stock: Stock, generation: int) -> None:
    """Raises OSError, leaving the old file as it was, if the new one cannot be written."""
    partial = path.with_name(path.name + ".partial")
    try:
        partial.unlink(missing_ok=True)
        if shutil.disk_usage(path.parent).free < sealed_bytes(stock) + 2**16:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with _FailsOnce(partial) as raw:
            # Through a Python file, HDF5 takes no lock.
            with h5py.File(raw, "w") as file:
                _write_record(file, record, generation)
                _write_samples(file, record, stock, raw)
            raw.check()
            os.fsync(raw.fileno())
        partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
    sync_folder(path.parent)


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


def _write_record(file: Any, record: Record, generation: int) -> None:
    file.attrs.update(
        format=run_format.FORMAT,
        format_version=run_format.VERSION,
        mlqmc_version=__version__,
        run_id=record.run_id,
        generation=generation,
        seed=record.identity["seed"],
        status=record.summary["status"],
    )
    file["study"] = record.study
    for name in JSON_FIELDS:
        file[name] = json.dumps(getattr(record, name), allow_nan=False)
    file["timings"] = np.array(record.timings, run_format.TIMING)
    for name in ("levels", "spare", "moments"):
        file.create_group(name)


def _describe(group: Any, window: Window, stock: Stock | None) -> None:
    group.attrs.update(window._asdict())
    if stock is not None:
        group.attrs["layout"] = json.dumps(stock.layouts[window.level].outputs)


def _write_samples(file: Any, record: Record, stock: Stock, raw: _FailsOnce) -> None:
    replications = record.replications
    has_values = {e.window.level for e in stock if e.layout and e.divisible}
    used = {window[:2]: window for window in record.windows if window.level in stock.layouts}
    for window in used.values():
        group = file["levels"].create_group(str(window.level))
        _describe(group, window, stock)
        shape = (window.size // replications, replications)
        group.attrs.update(points=shape[0], replications=replications)
        if window.level in has_values:
            _copy(stock, window, shape, group, (file, f"inputs/{window.level}"), raw)
    spare = (
        window
        for level, paired in itertools.product(sorted(has_values), (False, True))
        for held in stock.held(level, paired)
        for window in _outside(held, used.get((level, paired)))
    )
    for position, window in enumerate(spare):
        group = file["spare"].create_group(str(position))
        _describe(group, window, stock)
        _copy(stock, window, (window.size,), group.create_group("outputs"), (group, "inputs"), raw)
    for position, extents in enumerate(_moment_groups(record, stock, has_values)):
        (window,) = union(extent.window for extent in extents)
        tally = functools.reduce(merged, (extent.load(extent.window).tally for extent in extents))
        group = file["moments"].create_group(str(position))
        _describe(group, window, stock if tally else None)
        if tally:
            group.attrs.update(count=tally.count, first_octave=tally.first_octave)
            group.update(tally_arrays(tally))


def _outside(held: Window, used: Window | None) -> list[Window]:
    if used is None:
        return [held]
    before = held.part(held.start, min(held.stop, used.start))
    after = held.part(max(held.start, used.stop), held.stop)
    return [window for window in (before, after) if window.size > 0]


def _copy(
    stock: Stock,
    window: Window,
    lead: tuple[int, ...],
    outputs: Any,
    inputs_place: tuple[Any, str],
    raw: _FailsOnce,
) -> None:
    layout = stock.layouts[window.level]
    sides = ("fine", "coarse") if window.paired else ("fine",)
    datasets = {
        (side, name): outputs.create_dataset(
            f"{run_format.link_name(name)}/{side}", lead + shape, "<f8", fill_time="never"
        )
        for name, shape in layout
        for side in sides
    }
    inputs = None
    if width := max(extent.input_width for _, extent in stock.cover(window)[0]):
        inputs = inputs_place[0].create_dataset(inputs_place[1], (*lead, width), "<f8")
    for chunk in stock.values(window):
        position = chunk.window.start - window.start
        for (side, name), dataset in datasets.items():
            _write_rows(dataset, len(lead), position, getattr(chunk, side)[:, layout.columns[name]])
        if inputs is not None:
            missing = np.broadcast_to(np.nan, (chunk.window.size, width))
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


def _moment_groups(record: Record, stock: Stock, has_values: set[int]) -> Iterator[list[Extent]]:
    """Adjacent moments to merge. Not across a count that a later run may ask for."""
    asked = [*record.rounds, record.progress.get("open_round") or {"points": {}}]
    cuts = {
        (int(level), points * record.replications)
        for each in asked
        for level, points in each["points"].items()
    }
    # Nor where overlapping moments meet, as either may be needed to fill a window.
    for edge in ("start", "stop"):
        edges = Counter((e.window.level, getattr(e.window, edge), e.window.paired) for e in stock)
        cuts |= {(level, number) for (level, number, _), count in edges.items() if count > 1}
    group: list[Extent] = []
    for extent in stock:
        window = extent.window
        if window.level in has_values:
            continue
        points, within_point = divmod(window.start, record.replications)
        cut = (window.level, window.start) in cuts or not (within_point or points & (points - 1))
        cut |= window.start == 1  # a continued run evaluates the first sample again, to compare
        previous = group[-1].window if group else None
        if previous and (cut or (*previous[:2], previous.stop) != window[:3]):
            yield group
            group = []
        group.append(extent)
    if group:
        yield group
