"""Writing the run file: a new file, renamed over the old one once it is on disk."""

import contextlib
import errno
import functools
import json
import math
import os
import shutil
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.counts import shape_of
from mlqmc_cli.core.groups import SampleRange, difference
from mlqmc_cli.core.moments import Moments, merged
from mlqmc_cli.store import format as run_format
from mlqmc_cli.store.chosen import fitted_runs
from mlqmc_cli.store.format import moment_arrays
from mlqmc_cli.store.index import Extent, SampleIndex, union
from mlqmc_cli.store.raw_files import RawFile
from mlqmc_cli.store.record import JSON_FIELDS, Record
from mlqmc_cli.version import __version__

# HDF5 1.10's index of chunks never moves an entry, so a reader of the old rows is safe while rows
# are added. Without a cache, a part of a chunk is written without reading the rest.
LARGE_FILE_OPTIONS = {"libver": ("v110", "v110"), "rdcc_nbytes": 0}
# A dataset's last chunk is allocated whole. So a chunk is a small share of it, within these sizes.
_CHUNKS_WANTED, _CHUNK_BYTES = 64, (2**12, 2**20)


def seal(path: Path, record: Record, index: SampleIndex, generation: int) -> None:
    """Raises OSError, leaving the old file as it was, if the new one cannot be written."""
    partial = path.with_name(path.name + ".partial")
    try:
        partial.unlink(missing_ok=True)
        size = index.value_bytes
        large = run_format.is_large(size)
        if shutil.disk_usage(path.parent).free < size + 2**16:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with RawFile(partial, "x+") as raw:
            # Through a Python file, HDF5 takes no lock.
            with h5py.File(raw, "w", **(LARGE_FILE_OPTIONS if large else {})) as file:
                write_run(file, record, index, generation, raw, large, set())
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
    are_whole = all(count >= 1 for each in asked for count in each.get("points", {}).values())
    return (
        are_whole
        and all(g.is_ordinary for g in index.groups)
        and not any("groups" in r for r in asked)
    )


def sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # some file systems refuse
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_run(
    file: Any,
    record: Record,
    index: SampleIndex,
    generation: int,
    raw: RawFile,
    large: bool,
    kept: set[str],
) -> None:
    """Replaces all that `file` holds, but for the groups that are `kept` and extended."""
    places = [name for name in file if name not in ("levels", "inputs")]
    for folder in {"levels", "inputs"} & set(file):
        places += [f"{folder}/{name}" for name in file[folder] if name not in kept]
    # Freed only once all is written, so that HDF5 puts nothing new in their place.
    replaced = [file[place] for place in places]
    for place in places:
        del file[place]
    _write_record(file, record, generation, _is_ordinary(record, index))
    _write_samples(file, record, index, raw, large)
    _write_chosen(file, record, index)
    replaced.clear()


def _write_record(file: Any, record: Record, generation: int, ordinary: bool) -> None:
    file.attrs.update(
        format=run_format.FORMAT,
        format_version=1 if ordinary else 3 if record.has_tables else 2,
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
        file.require_group(name)


def _describe(group: Any, span: SampleRange, index: SampleIndex | None) -> None:
    group.attrs.update(zip(run_format.SPAN_ATTRIBUTES, run_format.span_row(span), strict=False))
    if index is not None:
        group.attrs["layout"] = json.dumps(index.layouts[span.level].outputs)


def _write_samples(
    file: Any, record: Record, index: SampleIndex, raw: RawFile, large: bool
) -> None:
    replications = record.replications
    has_values = index.levels_with_values
    used = {span.group: span for span in record.spans}
    for span, coefficients in zip(used.values(), record.coefficients, strict=True):
        if span.level not in index.layouts:
            continue
        group = file["levels"].require_group(name := run_format.group_name(span.group))
        written = group.attrs.get("stop", span.start)
        _describe(group, span, index)
        shape = shape_of(span.size, replications)
        group.attrs.update(points=shape[0], replications=shape[1], coefficients=coefficients)
        if span.level in has_values:
            datasets = _datasets(index, span, shape, group, (file, f"inputs/{name}"), large)
            _copy(index, span, int(written), datasets, raw)
            if large and (totals := index.totals.get(span)):
                _write_moments(file.create_group(f"totals/{name}"), span, totals, index)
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
        outputs = group.create_group("outputs")
        datasets = _datasets(index, span, (span.size,), outputs, (group, "inputs"), False)
        _copy(index, span, span.start, datasets, raw)
    for position, extents in enumerate(_moment_groups(record, index, has_values)):
        (span,) = union(extent.span for extent in extents)
        moments = functools.reduce(merged, (extent.load(extent.span).moments for extent in extents))
        _write_moments(file["moments"].create_group(str(position)), span, moments, index)


def _write_chosen(file: Any, record: Record, index: SampleIndex) -> None:
    """An emulator's runs once more, where other tools look for the samples behind an estimate."""
    for level in fitted_runs(record, index):
        group = file["levels"].create_group(name := run_format.group_name(level.group))
        _describe(group, level.span, index)
        group.attrs.update(points=level.span.size, replications=1)
        group.attrs.update({"coefficients": difference(level.group), run_format.CHOSEN: True})
        for side, outputs in zip(level.group.member_names, level.outputs(index), strict=True):
            for output, values in outputs.items():
                group[f"{run_format.link_name(output)}/{side}"] = values[:, None]
        if (inputs := level.kept_inputs(index)) is not None:
            file[f"inputs/{name}"] = inputs[:, None]


def _write_moments(
    group: Any, span: SampleRange, moments: Moments | None, index: SampleIndex
) -> None:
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


class _Datasets(NamedTuple):
    outputs: dict[tuple[int, str], Any]  # by member and name
    inputs: Any | None
    lead: int  # axes that count the samples


def _datasets(
    index: SampleIndex,
    span: SampleRange,
    lead: tuple[int, ...],
    outputs: Any,
    inputs_place: tuple[Any, str],
    extensible: bool,
) -> _Datasets:
    """Creates them, or lengthens those that exist."""

    def dataset(group: Any, name: str, shape: tuple[int, ...]) -> Any:
        if name in group:
            group[name].resize(shape)
            return group[name]
        layout = {"chunks": _chunk(shape), "maxshape": (None, *shape[1:])} if extensible else {}
        return group.create_dataset(name, shape, "<f8", fill_time="never", **layout)

    found = {
        (member, name): dataset(outputs, f"{run_format.link_name(name)}/{side}", lead + shape)
        for name, shape in index.layouts[span.level]
        for member, side in enumerate(span.group.member_names)
    }
    width = index.input_widths.get(span.resolution)
    return _Datasets(found, dataset(*inputs_place, (*lead, width)) if width else None, len(lead))


def _chunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole points, or else one sample."""
    wanted = int(np.clip(8 * math.prod(shape) // _CHUNKS_WANTED, *_CHUNK_BYTES))
    if points := wanted // (8 * math.prod(shape[1:])):
        return (points, *shape[1:])
    return (1, 1 if len(shape) > 2 else shape[1], *shape[2:])


def _copy(
    index: SampleIndex, span: SampleRange, start: int, datasets: _Datasets, raw: RawFile
) -> None:
    """The samples from number `start` on, into the datasets for `span`."""
    columns, (outputs, inputs, lead) = index.layouts[span.level].columns, datasets
    for chunk in index.values(span.part(start, span.stop)):
        position = chunk.span.start - span.start
        for (member, name), dataset in outputs.items():
            _write_rows(dataset, lead, position, chunk.values[member][:, columns[name]])
        if inputs is not None:
            missing = np.broadcast_to(np.nan, (chunk.span.size, inputs.shape[-1]))
            _write_rows(inputs, lead, position, missing if chunk.inputs is None else chunk.inputs)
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
        (group.resolution, points * record.replications)
        for each in asked
        for group, points in run_format.counts_of(each).items()
    }
    groups = (each for each in index.groups if each.level not in has_values)
    extents = [extent for each in groups for extent in index.extents_of(each)]
    # Nor where overlapping moments meet, as either may be needed to fill a range.
    for edge in ("start", "stop"):
        edges = Counter((e.span.group, getattr(e.span, edge)) for e in extents)
        cuts |= {(members.resolution, at) for (members, at), count in edges.items() if count > 1}
    group: list[Extent] = []
    for extent in extents:
        span = extent.span
        points, within_point = divmod(span.start, record.replications)
        cut = (span.resolution, span.start) in cuts or not (within_point or points & (points - 1))
        cut |= span.start == 1  # a continued run evaluates the first sample again, to compare
        previous = group[-1].span if group else None
        if previous and (cut or (previous.group, previous.stop) != (span.group, span.start)):
            yield group
            group = []
        group.append(extent)
    if group:
        yield group
