"""Taking results back from a table: in any order, in parts, with failures, and twice."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.commands.exchanging.requests import Request, Requests
from mlqmc_cli.commands.running.session import Session
from mlqmc_cli.core.chunk import Chunk, Failure, joined
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.result_rows import ResultColumns
from mlqmc_cli.core.tabular import Row, Table, TableError, positions_of, read_table
from mlqmc_cli.errors import InputError
from mlqmc_cli.execute.evaluator import describe_failure
from mlqmc_cli.sampling.receiver import MOST_FAILURES_STORED

# A spreadsheet saves the digits that it shows. Within this share, two numbers are the same one.
_SAME_RESULT, _SAME_INPUT = 1e-5, 5e-3
_INPUTS_COMPARED = 16


@dataclass
class Told:
    """What a table adds to the run."""

    layout: Layout | None = None
    results: dict[Request, Floats] = field(default_factory=dict)
    failed: dict[Request, str] = field(default_factory=dict)
    left_out: int = 0  # of the failed ones; the others are asked for again
    repeated: int = 0
    units: dict[str, str] = field(default_factory=dict)  # by column, as the tables give them


class Teller:
    """A sample is stored once all its levels are told. Until then they wait in the record."""

    def __init__(self, session: Session) -> None:
        self._session, self._store = session, session.store
        self._requests = Requests(session.evaluator, self._store.record.identity)
        progress = self._store.record.progress
        self._asked = self._store.record.spans_of(progress.get("asked", []))
        self.waiting = {
            request: np.array(values)
            for name, values in progress.get("told", {}).items()
            if (request := self._requests.parse(name))
        }
        known = next(iter(self._store.index.layouts.values()), None)
        waiting = Layout.from_json(progress["told_layout"]) if self.waiting else None
        self.layout = known or waiting
        self._failed_before = {
            (
                each.get("design", each["level"]),
                each["index"] * self._store.record.replications + each["replication"],
            )
            for each in self._store.record.failures
        }

    def _sample_of(self, request: Request) -> SampleRange | None:
        span = next(filter(request.is_in, reversed(self._asked)), None)
        return span and span.part(request.number, request.number + 1)

    def done_within(self, spans: Collection[SampleRange]) -> set[Request]:
        """The evaluations in `spans` that have been told, of samples that still lack others."""
        return {
            request
            for request in self.waiting
            for span in filter(request.is_in, spans)
            if any(request._replace(resolution=each) not in self.waiting for each in span.group)
        }

    def holds_nothing_new(self, table: Table) -> bool:
        """Whether every evaluation in the table is still blank, or has been told already."""
        given = self._given_columns()
        ours = {p for name in ("id", *given) for p in positions_of(name, table.names)}
        filled = {p for row in table.rows for p, cell in enumerate(row.cells) if cell} - ours
        if not filled or len(filled) > (self.layout.width if self.layout else 0):
            return not filled
        told = Told(self.layout)
        self._read_table(table, told)
        return not told.results

    def _given_columns(self) -> list[str]:
        first = self._session.setup.setting.coarsest
        return self._requests.columns({first, *(lv for span in self._asked for lv in span.group)})

    def read(self, paths: list[Path], decimal_mark: str | None) -> Told:
        """Raises InputError at the first row that cannot be right. Stores nothing."""
        told = Told(self.layout, units=self._store.record.progress.get("told_units", {}))
        for path in paths:
            try:
                self._read_table(read_table(path, ["id"], decimal_mark), told)
            except TableError as error:
                reason = f"{error}{'.' * (str(error)[-1] not in '.?')}"
                raise InputError(f"{path}: {reason} Nothing was stored.") from None
        return told

    def _read_table(self, table: Table, told: Told) -> None:
        ids, spec = table.position("id"), self._session.evaluator.simulation.spec
        given = self._given_columns()
        declared = told.layout.names if told.layout else list(spec.outputs or ())
        columns = ResultColumns(table, declared, ["id", *given])
        if told.layout and told.layout != columns.layout:
            raise TableError(f"its outputs are {columns.layout}, but the run has {told.layout}")
        told.units = columns.units(spec.units, told.units)
        found = ((name, positions_of(name, table.names)) for name in given[:_INPUTS_COMPARED])
        echoed = {name: at[0] for name, at in found if len(at) == 1}
        for row in itertools.filterfalse(columns.is_blank, table.rows):
            request = self._requests.parse(row.cells[ids])
            if request is None or (sample := self._sample_of(request)) is None:
                raise TableError(
                    f"line {row.line}: this run never asked for {row.cells[ids][:60]!r}. Is the "
                    "table from another study, or from before a change of its seed or inputs?"
                )
            self._compare_inputs(table, row, echoed, request, sample)
            values, before = columns.values(row), self._known(request, sample, told)
            if before is None and values is None:
                told.failed[request] = columns.failure(row) or "NaN or infinity"
            elif before is None and values is not None:
                told.results[request], told.layout = values, columns.layout
                told.failed.pop(request, None)
            elif values is None or before is None or _agree(before, values):
                told.repeated += 1
            else:
                raise TableError(
                    f"line {row.line}: {row.cells[ids]} was told before as "
                    f"{str(before.tolist())[:80]}, and now as {str(values.tolist())[:80]}. Remove "
                    "the row; or, if the earlier results were wrong, start over with `ask --fresh`"
                )

    def _compare_inputs(
        self, table: Table, row: Row, echoed: dict[str, int], request: Request, sample: SampleRange
    ) -> None:
        """Raises unless the row has the inputs that were asked for: a sheet may be missorted."""
        if not echoed:
            return
        cells = self._requests.cells_of(
            request.resolution, dict(self._requests.x_of(sample))[request]
        )
        for name, position in echoed.items():
            asked, cell = cells.get(name), row.cells[position]
            if not cell or isinstance(asked, bool) or not isinstance(asked, int | float):
                continue
            decimals = len(cell.replace(",", ".").partition(".")[2])
            rounding = 0 if "e" in cell.lower() else 0.5 * 10.0**-decimals
            if abs(table.number(row, position) - asked) > max(_SAME_INPUT * abs(asked), rounding):
                raise TableError(
                    f"line {row.line}: {name} is {cell}, but this id was asked with {asked:.9g}. "
                    "Were some columns sorted without the others?"
                )

    def _known(self, request: Request, sample: SampleRange, told: Told) -> Floats | None:
        """The result that was told before, NaN if the sample was skipped, or else None."""
        for chunk in self._store.index.reusable(sample):
            return (
                chunk.values[sample.group.index(request.resolution)][0]
                if chunk.values
                else np.array(np.nan)
            )
        return told.results.get(request, self.waiting.get(request))

    def store(self, told: Told) -> None:
        evaluator, waiting = self._session.evaluator, self.waiting | told.results
        chunks, failures = {}, list[Failure]()
        for request, word in told.failed.items():
            sample = self._sample_of(request)
            assert sample is not None
            if skips := evaluator.job.skips(sample.group):
                chunks[sample] = Chunk(sample)
                told.left_out += 1
            if (address := (request.stream, request.number)) not in self._failed_before:
                self._failed_before.add(address)
                message = f"{self._requests.id_of(request)} was reported as: {word}"
                outcome = "skipped" if skips else "retried"
                failures.append(describe_failure(evaluator, sample, "exit", message, outcome))
        for sample in filter(None, set(map(self._sample_of, waiting))):
            members = [Request(sample.group.stream, sample.start, level) for level in sample.group]
            if sample in chunks or all(each in waiting for each in members):
                values = [waiting.pop(each, np.empty(0))[None] for each in members]
                chunks.setdefault(sample, Chunk(sample, told.layout, tuple(values)))
        self._keep([chunks[sample] for sample in sorted(chunks)], told.layout)
        room = max(MOST_FAILURES_STORED - len(self._store.record.failures), 0)
        self.waiting, self.layout = waiting, told.layout
        self._store.note(
            failures=[each.as_json(self._store.record.replications) for each in failures[:room]],
            progress={
                "told": {self._requests.id_of(each): values for each, values in waiting.items()},
                "told_layout": told.layout and told.layout.outputs,
                "told_units": told.units,
            },
        )

    def _keep(self, chunks: list[Chunk], layout: Layout | None) -> None:
        """Stores the chunks, with consecutive ones joined to keep the index small."""
        evaluator = self._session.evaluator

        def stretch(numbered: tuple[int, Chunk]) -> object:
            position, chunk = numbered
            return chunk.span.group, chunk.span.start - position, bool(chunk.values)

        for _, numbered in itertools.groupby(enumerate(chunks), stretch):
            run = [chunk for _, chunk in numbered]
            span = run[0].span.part(run[0].span.start, run[-1].span.stop)
            chunk = joined(run, layout) if layout and run[0].values else Chunk(span)
            if chunk.values and evaluator.job.keep_inputs:
                chunk = replace(chunk, inputs=evaluator.inputs(span))
            self._store.keep(chunk)


def _agree(before: Floats, now: Floats) -> bool:
    return bool(np.isnan(before).any() or np.allclose(now, before, rtol=_SAME_RESULT, atol=0))
