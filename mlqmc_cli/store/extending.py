"""Adding to a large run file in place, with time and disk space in proportion to what is new.

New data go after the file's end, where no reader looks. The few pages that HDF5 changes before
that end are written last, once the journal holds both versions of each. If a kill leaves only
some of them written, the next reader takes the old ones from the journal.
"""

import contextlib
import os
from pathlib import Path
from typing import Any

import h5py

from mlqmc_cli.store import format as run_format
from mlqmc_cli.store.index import SampleIndex
from mlqmc_cli.store.journal import Journal, journal_path
from mlqmc_cli.store.raw_files import CopyOnWriteFile, TooManyChanges
from mlqmc_cli.store.record import Record
from mlqmc_cli.store.sealing import LARGE_FILE_OPTIONS, write_run

# What is replaced stays in the file as waste. Beyond this share, a new file is written.
_MOST_WASTE = 0.25
# The changed pages are held in memory, and go into the journal twice.
_MOST_CHANGED_BYTES = 64 * 2**20


def extend(path: Path, record: Record, index: SampleIndex, journal: Journal) -> bool:
    """Seals the run into its file. Says no, and changes nothing, where a new file is better."""
    status = path.stat()
    # A hard link may be somebody's backup.
    if not run_format.is_large(status.st_size) or status.st_nlink > 1:
        return False
    if not os.access(path, os.W_OK):
        return False
    with CopyOnWriteFile(path, "r+", _MOST_CHANGED_BYTES) as raw:
        ready = False
        try:
            with contextlib.suppress(TooManyChanges):
                ready = _append(raw, record, index, journal)
        finally:
            if not ready:
                raw.truncate(raw.size)
        if ready:
            raw.write_changes()
            os.fsync(raw.fileno())
    return ready


def _append(raw: CopyOnWriteFile, record: Record, index: SampleIndex, journal: Journal) -> bool:
    """All but the changes before the file's end. Says whether those may be written now."""
    with h5py.File(raw, "r+", **LARGE_FILE_OPTIONS) as file:
        kept = _extensible_groups(file, record)
        if sum(kept.values()) < (1 - _MOST_WASTE) * raw.size:
            return False
        large = run_format.is_large(index.value_bytes)
        write_run(file, record, index, record.generation + 1, raw, large, set(kept))
    raw.check()
    os.fsync(raw.fileno())
    journal.note_page_changes(raw.changes())
    journal.sync()
    return raw.lock(exclusive=True)  # a reader must keep the file that it opened


def _extensible_groups(file: Any, record: Record) -> dict[str, int]:
    """The groups under /levels that only need rows added, with the bytes that each holds."""
    found = {}
    for span in record.spans:
        if (group := file["levels"].get(name := run_format.group_name(span.group))) is None:
            continue
        datasets = [dataset for output in group.values() for dataset in output.values()]
        datasets += filter(None, [file.get(f"inputs/{name}")])
        held = run_format.span_in(group.attrs)
        if (
            datasets
            and all(dataset.maxshape[0] is None for dataset in datasets)
            and (held.group, held.start) == (span.group, span.start)
            and held.stop <= span.stop
            and group.attrs["replications"] == record.replications
        ):
            found[name] = sum(dataset.nbytes for dataset in datasets)
    return found


def as_last_sealed(path: Path, mode: str, shared: bool) -> CopyOnWriteFile:
    """The file, without the changes of an extension that was cut short."""
    raw = CopyOnWriteFile(path, mode)
    if shared:
        raw.lock(exclusive=False)
    with (
        contextlib.suppress(OSError),
        contextlib.closing(Journal(journal_path(path), writable=False)) as journal,
    ):
        raw.undo_in_memory(journal.page_changes())
    return raw


def roll_back(path: Path) -> None:
    """Mends the file for other tools too, and for the next extension."""
    if run_format.is_large(path.stat().st_size) and os.access(path, os.W_OK):
        with as_last_sealed(path, "r+", shared=False) as raw:
            raw.write_changes()
            os.fsync(raw.fileno())
