"""Opening a run: the sealed file, plus its journal if there is one. Never runs stored code."""

import json
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import h5py
import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.moments import Moments
from mlqmc_cli.errors import InputError
from mlqmc_cli.store import format as run_format
from mlqmc_cli.store.extending import as_last_sealed
from mlqmc_cli.store.format import MOMENT_ARRAYS, span_in
from mlqmc_cli.store.index import Extent, SampleIndex, void_extent
from mlqmc_cli.store.journal import Journal, journal_path
from mlqmc_cli.store.record import JSON_FIELDS, Record

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, IndexError)


class NotARunFile(InputError):
    """Somebody else's file, which must never be moved or overwritten."""


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged or truncated ({str(error)[:200]}). Copy it again from where it "
            "was written, or start over with `mlqmc run --fresh`, which sets it aside."
        ) from None


class RunReader:
    """A run's record and samples. Reading does not disturb a writer."""

    def __init__(self, path: Path, for_writing: bool = False) -> None:
        self.path, self.index = path, SampleIndex()
        self.journal: Journal | None = None
        self._open = ExitStack()
        # The journal first: if a writer seals in between, the newer file holds all of it.
        with suppress(OSError):
            if journal_path(path).exists():
                self.journal = Journal(journal_path(path), writable=for_writing)
        try:
            self._file = self._open.enter_context(open_run_file(path, shared=not for_writing))
            with damage_reported(path):
                self.record = _read_record(self._file)
                for extent in _sealed_extents(self._file, path):
                    self.index.add(extent)
                self.index.totals.update(_totals(self._file, path) if for_writing else ())
                self._join_journal(verify=for_writing)
        except BaseException:
            self.close()
            raise

    def _join_journal(self, verify: bool) -> None:
        if self.journal and self.journal.owner() == (self.record.run_id, self.record.generation):
            self.journal.replay(self.record, self.index, verify)
        elif self.journal:
            self.journal.close()
            self.journal = None

    def close(self) -> None:
        if self.journal:
            self.journal.close()
            self.journal = None
        self._open.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()


@contextmanager
def open_run_file(path: Path, shared: bool = True) -> Iterator[Any]:
    """While it is open as `shared`, no run changes it in place."""
    try:
        if path.exists() and not path.is_file():
            raise NotARunFile(f"{path} is not a file.")
        with path.open("rb") as raw:
            signature = raw.read(len(_SIGNATURE))
    except FileNotFoundError:
        raise InputError(f"{path}: no such run file. `mlqmc run STUDY` writes one.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the run file: {error.strerror}.") from None
    if signature != _SIGNATURE:
        hint = " It looks like a study: use `mlqmc run`." if path.suffix == ".toml" else ""
        raise NotARunFile(f"{path} is not an mlqmc run file: it is not HDF5.{hint}")
    with ExitStack() as stack:
        with damage_reported(path):
            file = stack.enter_context(_open_with_hdf5(path, shared, stack))
            _check_format(file, path)
        yield file


def _open_with_hdf5(path: Path, shared: bool, stack: ExitStack) -> Any:
    if run_format.is_large(path.stat().st_size):
        return h5py.File(stack.enter_context(as_last_sealed(path, "r", shared)), "r", rdcc_nbytes=0)
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        # HDF5 refuses a file that this process has open with other flags, unless it is handed a
        # Python file. Real damage shows either way.
        return h5py.File(stack.enter_context(path.open("rb")), "r")


def _check_format(file: Any, path: Path) -> None:
    if str(file.attrs.get("format")) != run_format.FORMAT:
        raise NotARunFile(f"{path} is an HDF5 file, but not an mlqmc run file.")
    if (version := int(file.attrs["format_version"])) > run_format.NEWEST_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than the {run_format.NEWEST_VERSION} "
            "that this mlqmc reads. Upgrade mlqmc."
        )


def _member(group: Any, name: str) -> Any:
    """Refuses what would make HDF5 read another file or load a filter plugin."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise KeyError(f"{name} is missing")
    member = group[name]
    if isinstance(member, h5py.Dataset):
        creation = member.id.get_create_plist()
        filters = [creation.get_filter(i)[0] for i in range(creation.get_nfilters())]
        if member.is_virtual or member.external or any(code > 255 for code in filters):
            raise ValueError(f"{name} refers to something outside the file")
    return member


def _read_record(file: Any) -> Record:
    record = Record(str(file.attrs["run_id"]), int(file.attrs["generation"]))
    record.study = _member(file, "study")[()].decode()
    for name in JSON_FIELDS:
        value = json.loads(_member(file, name)[()])
        if type(value) is not type(getattr(record, name)):
            raise TypeError(f"{name} has the wrong form")
        setattr(record, name, value)
    record.apply({"timings": _member(file, "timings")[()].tolist()})
    if not {"status", "outputs", "levels"} <= set(record.summary):
        raise KeyError("the summary is incomplete")
    return record


def _sealed_extents(file: Any, path: Path) -> Iterator[Extent]:
    for name in (levels := _member(file, "levels")):
        group = _member(levels, name)
        if len(group) and run_format.CHOSEN not in group.attrs:
            inputs = (
                _member(_member(file, "inputs"), name) if name in file.get("inputs", ()) else None
            )
            yield _sample_extent(group, group, inputs, path, lead=2)
    for name in (spare := _member(file, "spare")):
        group = _member(spare, name)
        inputs = _member(group, "inputs") if "inputs" in group else None
        yield _sample_extent(group, _member(group, "outputs"), inputs, path, lead=1)
    for name in (moments := _member(file, "moments")):
        yield _moment_extent(_member(moments, name), path)


def _totals(file: Any, path: Path) -> Iterator[tuple[SampleRange, Moments]]:
    for name in (totals := _member(file, "totals") if "totals" in file else ()):
        extent = _moment_extent(_member(totals, name), path)
        if moments := extent.load(extent.span).moments:
            yield extent.span, moments


def _sample_extent(group: Any, outputs: Any, inputs: Any, path: Path, lead: int) -> Extent:
    """`lead` axes count the samples: (point, replication) or just (sample,)."""
    span, layout = span_in(group.attrs), Layout.from_json(json.loads(group.attrs["layout"]))
    sides = [
        {name: _member(_member(outputs, run_format.link_name(name)), side) for name, _ in layout}
        for side in span.group.member_names
    ]

    def rows(dataset: Any, part: SampleRange) -> Floats:
        per_row = dataset.shape[1] if lead == 2 else 1
        first, skipped = divmod(part.start - span.start, per_row)
        block = np.asarray(dataset[first : -((span.start - part.stop) // per_row)], np.float64)
        return block.reshape(len(block) * per_row, -1)[skipped : skipped + part.size]

    def load(layout: Layout, inputs: Any, part: SampleRange) -> Chunk:
        with damage_reported(path):
            values = tuple(
                layout.pack({name: rows(side[name], part) for name in layout.names})
                for side in sides
            )
            if values[0].shape != (part.size, layout.width):
                raise ValueError(f"level {part.level} has fewer samples than it should")
            drawn = None if inputs is None else rows(inputs, part)
        return Chunk(part, layout, values, drawn)

    def of_outputs(names: Collection[str]) -> Extent:
        own = Layout(tuple((name, layout.shapes[name]) for name in names))
        return Extent(span, own, partial(load, own, None))

    width = 0 if inputs is None else inputs.shape[-1]
    return Extent(span, layout, partial(load, layout, inputs), True, width, of_outputs)


def _moment_extent(group: Any, path: Path) -> Extent:
    if "layout" not in group.attrs:
        return void_extent(span_in(group.attrs))
    layout = Layout.from_json(json.loads(group.attrs["layout"]))

    def load(part: SampleRange) -> Chunk:
        with damage_reported(path):
            arrays = {name: np.asarray(_member(group, name), np.float64) for name in MOMENT_ARRAYS}
            count, octave = int(group.attrs["count"]), int(group.attrs["first_octave"])
        return Chunk(part, layout, moments=run_format.moments_from(count, octave, arrays))

    return Extent(span_in(group.attrs), layout, load, divisible=False)
