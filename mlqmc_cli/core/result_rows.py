"""The outputs in a table of results that were computed elsewhere."""

import math
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.table_lines import is_spreadsheet_error
from mlqmc_cli.core.tabular import Row, Table, TableError, positions_of, without_unit

_FAILED = re.compile(r"fail(ed|ure)?|error|crash(ed)?|diverged|timeout", re.I)
_SUCCEEDED = re.compile(r"|ok|done|success(ful)?|converged|complete(d)?|finished", re.I)
_ENTRY = re.compile(r"(.+?)\[(\d+)\]")


def _marks_failure(cell: str) -> bool:
    return _FAILED.fullmatch(cell) is not None or is_spreadsheet_error(cell)


class ResultColumns:
    """An array has a column for each entry: `stress[0]`, `stress[1]` and so on."""

    def __init__(self, table: Table, declared: Sequence[str], others: Collection[str]) -> None:
        """The outputs are the `declared` ones, or else all columns but `others` and `status`."""
        self._table = table
        self._status = next(iter(positions_of("status", table.names)), None)
        taken = {self._status, *(p for name in others for p in positions_of(name, table.names))}
        found: dict[str, dict[int | None, int]] = {}
        for position, heading in enumerate(table.names):
            if position in taken or not heading:
                continue
            entry = _ENTRY.fullmatch(name := without_unit(heading))
            name, index = (entry[1], int(entry[2])) if entry else (name, None)
            if found.setdefault(name, {}).setdefault(index, position) != position:
                raise TableError(f"two columns are called '{heading}'. Rename one")
        names = list(found)
        for name in declared:
            if len(matches := positions_of(name, names)) != 1:
                raise TableError(f"it needs one column called '{name}', and has {len(matches)}")
            found[name] = found[names[matches[0]]]
        if not (chosen := list(declared) or names):
            raise TableError("it has no column of results. Add one for each output")
        outputs, self._positions = [], []
        for name in chosen:
            indices = [None] if None in found[name] else list(range(len(found[name])))
            if set(indices) != set(found[name]):
                raise TableError(f"the columns of '{name}' must be {name}[0], {name}[1] and so on")
            outputs.append((name, () if None in indices else (len(indices),)))
            self._positions += [found[name][index] for index in indices]
        self.layout, self._is_guess = Layout(tuple(outputs)), not declared

    def units(self, declared: Mapping[str, str], earlier: Mapping[str, str]) -> dict[str, str]:
        """By column, with those of `earlier` tables. Raises TableError at a contradiction."""
        found = dict(earlier)
        for name, columns in self.layout.columns.items():
            for column in range(columns.start, columns.stop):
                position, label = self._positions[column], self.layout.label(column)
                self._table.require_unit(position, declared.get(name))
                self._table.require_unit(position, earlier.get(label), "an earlier table")
                if unit := self._table.unit(position):
                    found[label] = unit
        return found

    def is_blank(self, row: Row) -> bool:
        return not (self.failure(row) or any(row.cells[p] for p in self._positions))

    def failure(self, row: Row) -> str | None:
        """The word that marks it as failed, if any does."""
        if self._status is not None and not _SUCCEEDED.fullmatch(word := row.cells[self._status]):
            if not _marks_failure(word):
                raise TableError(f"line {row.line}: the status {word!r} is neither ok nor failed")
            return word
        return next(filter(_marks_failure, (row.cells[p] for p in self._positions)), None)

    def values(self, row: Row) -> Floats | None:
        """None if the evaluation failed."""
        if self.failure(row):
            return None
        try:
            values = [self._table.number(row, position) for position in self._positions]
        except TableError as error:
            hint = ". If that is no output, name the outputs under [model.outputs]"
            raise TableError(f"{error}{hint * self._is_guess}") from None
        return np.array(values) if all(map(math.isfinite, values)) else None
