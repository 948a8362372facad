"""Where a run puts its samples: on disk, or in memory for runs that are only trials."""

import contextlib
import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.store.extending import extend, roll_back
from mlqmc_cli.store.index import Extent, SampleIndex
from mlqmc_cli.store.journal import Journal, journal_path
from mlqmc_cli.store.lock import WriterLock
from mlqmc_cli.store.reading import NotARunFile, RunReader, open_run_file
from mlqmc_cli.store.record import Json, Record, design_key
from mlqmc_cli.store.sealing import seal, sync_folder


class StorageError(MlqmcError):
    pass


class MemoryStore:
    def __init__(self) -> None:
        self.record, self.index = Record(uuid.uuid4().hex), SampleIndex()

    def note(self, **change: object) -> None:
        self.record.apply(change)

    def note_designs(self, groups: Iterable[Group]) -> None:
        """Before anything that is stored names these groups."""
        known = self.record.diagnostics
        designs = ((design_key(group), group.design) for group in groups)
        if new := {key: each.as_json() for key, each in designs if each and key not in known}:
            self.note(diagnostics=new)

    def keep(self, chunk: Chunk, **change: object) -> None:
        def load(part: SampleRange) -> Chunk:
            return chunk.part(part.start, part.stop)

        self.record.apply(change)
        self.index.add(Extent(chunk.span, chunk.layout, load, divisible=bool(chunk.values)))


class RunStore(MemoryStore):
    """Holds the writer's lock from its creation until `close`."""

    def __init__(self, path: Path, fresh: bool, tell: Callable[[str], None]) -> None:
        super().__init__()
        self.shown = path.resolve() if path.is_symlink() else path  # for messages
        self.path = path = self.shown.absolute()  # a model may change the working directory
        self._tell = tell
        self._reader: RunReader | None = None
        self._journal: Journal | None = None
        if path.exists():
            _refuse_foreign(self.shown)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = WriterLock(path)
        except OSError as error:
            raise StorageError(
                f"Cannot write {self.shown}: {error.strerror}. Choose another place with -o."
            ) from None
        try:
            with self._writing():
                if fresh and path.exists():
                    self._set_aside()
                elif path.exists():
                    self._reopen()
        except BaseException:
            self.close()
            raise

    @property
    def is_new(self) -> bool:
        return not self.record.identity

    def _reopen(self) -> None:
        roll_back(self.path)
        self._reader = RunReader(self.path, for_writing=True)
        self.record, self.index = self._reader.record, self._reader.index
        self._journal, self._reader.journal = self._reader.journal, None
        if self._journal:
            self._journal.drop_torn_end()

    def _set_aside(self) -> None:
        for number in itertools.count(1):
            aside = self.path.with_name(f"{self.path.stem}.old-{number}{self.path.suffix}")
            if not (aside.exists() or journal_path(aside).exists()):
                break
        folder = self.shown.parent
        for old, new in ((self.path, aside), (journal_path(self.path), journal_path(aside))):
            if old.exists():
                old.rename(new)
                self._tell(f"Set {folder / old.name} aside as {folder / new.name}.")

    def _open_journal(self) -> Journal:
        if self._journal is None:
            if not self.path.exists():
                if journal_path(self.path).exists():
                    self._set_aside()
                seal(self.path, self.record, self.index, self.record.generation)
            self._keep_another_runs_journal()
            self._journal = Journal(journal_path(self.path), writable=True)
            self._journal.begin(self.record)
            sync_folder(self.path.parent)
        return self._journal

    def _keep_another_runs_journal(self) -> None:
        """One that is merely older than the run file has been sealed into it."""
        if (path := journal_path(self.path)).exists():
            with contextlib.closing(Journal(path, writable=False)) as journal:
                owner = journal.owner()
            if owner is None:
                sealed, label = path.stat().st_size == 0, uuid.uuid4().hex[:8]
            else:
                sealed = owner[0] == self.record.run_id and owner[1] <= self.record.generation
                label = f"{owner[0][:8]}-{owner[1]}"
            if not sealed:
                path.rename(aside := path.with_name(f"{path.name}.{label}"))
                self._tell(f"{path} does not continue this run file. Set it aside as {aside}.")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StorageError(
                f"Cannot write {self.shown}: {error.strerror or error}. The samples written so "
                "far are safe. Free some disk space, or move the file together with its "
                ".journal, then run the same command to continue."
            ) from None

    def note(self, **change: object) -> None:
        plain: Json = jsonable(change)
        with self._writing():
            if self._journal is None and not self.path.exists():
                self.record.apply(plain)  # the first note becomes the first run file
                self._open_journal()
            else:
                self._open_journal().note(plain)
                self.record.apply(plain)

    def keep(self, chunk: Chunk, **change: object) -> None:
        if chunk.values:
            chunk = replace(chunk, moments=None)
        with self._writing():
            self.index.add(self._open_journal().keep(chunk, change))
        self.record.apply(change)

    def checkpoint(self) -> None:
        self._lock.confirm()
        if self._journal:
            with self._writing():
                self._journal.sync()

    def seal(self) -> None:
        """Folds the journal into the run file. The store cannot be written afterwards."""
        if self._journal is None:
            return
        self._lock.confirm()
        with self._writing():
            try:
                if not extend(self.path, self.record, self.index, self._journal):
                    seal(self.path, self.record, self.index, self.record.generation + 1)
            except OSError:
                self._journal.sync()
                raise
            self._journal.path.unlink(missing_ok=True)

    def close(self) -> None:
        if self._journal:
            self._journal.close()
            self._journal = None
        if self._reader:
            self._reader.close()
        self._lock.release()


def _refuse_foreign(path: Path) -> None:
    try:
        with open_run_file(path):
            pass
    except NotARunFile as error:
        raise InputError(
            f"{error} It will not be overwritten: move it, or choose another path with -o."
        ) from None
    except InputError:
        pass  # damaged or newer: said when it is opened, unless it is being set aside
