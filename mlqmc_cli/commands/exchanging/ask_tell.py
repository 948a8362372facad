"""`mlqmc ask` and `mlqmc tell`: a run whose evaluations are made by a solver elsewhere."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from mlqmc_cli.commands.exchanging.requests import Requests
from mlqmc_cli.commands.exchanging.telling import Teller, Told
from mlqmc_cli.commands.running.run import Run
from mlqmc_cli.commands.running.session import Context, Session, open_session
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.core.resolutions import encoded
from mlqmc_cli.core.summary import Status
from mlqmc_cli.core.tabular import TableError, read_table
from mlqmc_cli.errors import InputError
from mlqmc_cli.execute.scheduling.offline import OfflineDispatcher
from mlqmc_cli.report.destination import writing
from mlqmc_cli.report.tables import csv_line
from mlqmc_cli.result import Result
from mlqmc_cli.store.format import span_from_row, span_row
from mlqmc_cli.study.loading import LoadedStudy

_WAITING = "Waiting for results from elsewhere. `mlqmc ask` lists what is missing."


@dataclass(frozen=True)
class Exchange:
    result: Result
    needed: dict[int, int]  # evaluations by level, before the run can be assessed again
    told: Told | None = None


class _OfflineRun(Run):
    """A run that goes as far as the stored samples allow, and notes which it lacks."""

    @property
    def missing(self) -> tuple[SampleRange, ...]:
        assert isinstance(self.session.dispatcher, OfflineDispatcher)
        return self.session.dispatcher.missing

    def _stop(self, status: Status, reason: str) -> Result:
        if status == "interrupted" and self.missing:
            store = self.session.store
            asked = list(map(span_from_row, store.record.progress.get("asked", [])))
            asked += [new for new in self.missing if not any(_covers(old, new) for old in asked)]
            store.note(progress={"asked": list(map(span_row, asked))})
            reason = _WAITING
        return super()._stop(status, reason)


def _covers(span: SampleRange, part: SampleRange) -> bool:
    return span.group == part.group and span.overlap(part) == part


@contextlib.contextmanager
def _offline_session(loaded: LoadedStudy, context: Context) -> Iterator[Session]:
    study = loaded.study
    for key, is_given in (
        ("output.samples", not study.output.samples),
        ("budget.seconds", study.budget.seconds),
        ("resources.pools", study.resources.pools),
    ):
        if is_given:
            raise loaded.error(key, "does not apply to `mlqmc ask` and `mlqmc tell`. Remove it")
    with open_session(loaded, replace(context, offline=True)) as session:
        yield session


def _needed(run: _OfflineRun, teller: Teller) -> dict[int, int]:
    needed: dict[int, int] = {}
    for span in run.missing:
        for level in map(encoded, span.group):
            needed[level] = needed.get(level, 0) + span.size
    for request in teller.done_within(run.missing):
        needed[encoded(request.resolution)] -= 1
    return {level: count for level, count in sorted(needed.items()) if count}


def ask(loaded: LoadedStudy, context: Context, path: Path | None, most: int) -> Exchange:
    """Writes at most `most` evaluations to `path`, or to standard output."""
    with _offline_session(loaded, context) as session:
        teller, run = Teller(session), _OfflineRun(session)
        if path and path.is_file() and path.stat().st_size:
            _refuse_to_overwrite(path, teller, session)
        result = run.complete()
        spec, layout = session.evaluator.simulation.spec, teller.layout
        outputs = (
            [layout.label(c) for c in range(layout.width)] if layout else list(spec.outputs or ())
        )
        requests = Requests(session.evaluator, session.store.record.identity)
        rows = requests.rows(run.missing, teller.done_within(run.missing), outputs)
        with writing(path) as file:
            for row, _ in zip(rows, range(1 + most), strict=False):
                file.write(f"{csv_line(row, for_spreadsheet=False)}\n".encode())
        return Exchange(result, _needed(run, teller))


def _refuse_to_overwrite(path: Path, teller: Teller, session: Session) -> None:
    """Raises if the file may be an earlier list with results that were never told."""
    try:
        is_safe = teller.holds_nothing_new(
            read_table(path, ["id"], session.evaluator.simulation.spec.decimal_mark)
        )
    except TableError:
        is_safe = _is_lone_header(path)
    if not is_safe:
        raise InputError(
            f"{path} holds more than this run knows of, so it was not overwritten. If those are "
            "results, `mlqmc tell` takes them. Otherwise remove it, or choose another with -o."
        )


def _is_lone_header(path: Path) -> bool:
    with path.open("rb") as file:
        return file.readline().split(b",")[0].strip() == b"id" and not file.read(1)


def tell(
    loaded: LoadedStudy, context: Context, paths: list[Path], decimal_mark: str | None
) -> Exchange:
    if not (run_file := context.output or loaded.output_path).exists():
        raise InputError(f"There is no run {run_file}. `mlqmc ask` starts one.")
    with _offline_session(loaded, context) as session:
        teller = Teller(session)
        told = teller.read(paths, decimal_mark or session.evaluator.simulation.spec.decimal_mark)
        teller.store(told)
        run = _OfflineRun(session)
        return Exchange(run.complete(), _needed(run, teller), told)
