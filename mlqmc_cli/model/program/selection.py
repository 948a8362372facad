"""One output from a file of results: a cell, a column, a reduction or an interpolated curve."""

import functools
import json
import re
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core import limits
from mlqmc_cli.core.table_lines import Ambiguous, Row, TableError
from mlqmc_cli.core.tabular import Column, Table, is_summary
from mlqmc_cli.core.text_files import decode, parse_number, without_typography
from mlqmc_cli.core.wording import byte_size
from mlqmc_cli.model.program.data_files import (
    CLASSIC_NETCDF,
    SelectionError,
    at_path,
    from_hdf5,
    from_netcdf,
    is_hdf5,
)
from mlqmc_cli.model.program.printout import decoded
from mlqmc_cli.model.program.table_rows import Extent
from mlqmc_cli.model.program.tables import program_table

# A solver prints its last time to about six digits, so a grid may end this far beyond it.
_PRINTED_ROUNDING = 1e-6
_REDUCTIONS: dict[str, Callable[[Floats], Any]] = {
    "max": np.max,
    "min": np.min,
    "max_abs": lambda values: np.abs(values).max(),
    "mean": np.mean,
    "rms": lambda values: np.sqrt(np.mean(values**2)),
    "sum": np.sum,
}


class ResultFile:
    """Read once, however many outputs come from it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            self._start = file.read(8)

    @property
    def is_array(self) -> bool:
        return self._start.startswith(b"\x93NUMPY")

    @property
    def is_binary(self) -> bool:
        return self.is_array or self._start.startswith((b"\x89HDF", b"PK\3\4", *CLASSIC_NETCDF))

    @functools.cached_property
    def text(self) -> str:
        if self.is_binary:
            raise SelectionError("it is not text. Name what to read with key")
        if self._path.stat().st_size > limits.TABLE_BYTES:
            raise SelectionError(f"it is above the limit of {byte_size(limits.TABLE_BYTES)}")
        content = self._path.read_bytes()
        try:
            return without_typography(decode(content))
        except UnicodeDecodeError:
            return decoded(content)

    def array(self, key: str | None) -> Any:
        try:
            if self.is_array:
                return np.load(self._path, allow_pickle=False)
            assert key is not None
            if self._start.startswith(CLASSIC_NETCDF):
                return from_netcdf(self._path, key)
            if self._start.startswith(b"PK\3\4"):
                with np.load(self._path, allow_pickle=False) as arrays:
                    return at_path(arrays, key)
            if is_hdf5(self._path):
                return from_hdf5(self._path, key)
            return at_path(json.loads(self.text), key)
        except json.JSONDecodeError as error:
            raise SelectionError(f"line {error.lineno} is not JSON: {error.msg}") from None
        except SelectionError:
            raise
        except (OSError, ValueError, EOFError, zipfile.BadZipFile, RecursionError) as error:
            raise SelectionError(f"it cannot be read: {error}") from None


def select(file: ResultFile, table: Mapping[str, Any], decimal_mark: str | None) -> Floats:
    """`table` is the output's own under [model.outputs]."""
    column, against = table.get("column"), table.get("against")
    if "key" in table or file.is_array:
        array = file.array(table.get("key"))
        values = _numbers(array if column is None else _column_of(array, column))
        times = None if against is None else _numbers(_column_of(array, against))
        if "where" in table:
            raise SelectionError("where applies to a table of text")
    else:
        assert column is not None
        found = _table(file.text, table, decimal_mark)
        if "row" in table:  # the other rows need not be numbers
            return np.array(_cells(found, [_row_of(found.rows, table["row"])], column)[0])
        values = np.array(_cells(found, found.rows, column))
        times = None if against is None else np.array(found.numbers(against))
        if "where" in table and len(values) == 1 and against is None:
            values = values.reshape(())
    return condensed(values, times, table)


def condensed(values: Floats, times: Floats | None, table: Mapping[str, Any]) -> Floats:
    if "row" in table:
        return np.array(_row_of(np.atleast_1d(values), table["row"]))
    if not np.isfinite(values).all():  # a reduction or a grid could pass over it
        return np.array(np.nan)
    if times is not None:
        return _of_curve(times, values, table)
    return np.array(_REDUCTIONS[table["reduce"]](values)) if "reduce" in table else values


def _row_of(rows: Any, row: int) -> Any:
    if not -len(rows) <= row < len(rows):
        raise SelectionError(f"there is no row {row}: they count from 0 to {len(rows) - 1}")
    return rows[row]


def _numbers(value: Any) -> Floats:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf" and array.size:
            return array.astype(float)
    except ValueError:
        pass
    raise SelectionError(f"it holds {repr(value)[:80]}, where real numbers are expected")


def _column_of(array: Any, column: Column) -> Any:
    """Of a matrix, a structured array, a list of records or a record of lists."""
    try:
        if isinstance(column, int):
            return np.asarray(array)[:, column]
        return [row[column] for row in array] if isinstance(array, list) else array[column]
    except (IndexError, KeyError, TypeError, ValueError):
        raise SelectionError(f"there is no column {column!r}") from None


def _table(text: str, table: Mapping[str, Any], decimal_mark: str | None) -> Table:
    # A key of TOML is always text, so digits stand for a position.
    where = {
        int(name) if re.fullmatch(r"-?\d+", name) else name: value
        for name, value in table.get("where", {}).items()
    }
    wanted = [table["column"], *([table["against"]] if "against" in table else []), *where]
    extent = Extent(**{key.name: table[key.name] for key in fields(Extent) if key.name in table})
    found, earlier_page = program_table(text, wanted, decimal_mark, extent)
    if found.may_begin_with_header and table.get("row", 0) >= 0 and "before" not in table:
        raise Ambiguous(
            f"line {found.rows[0].line} may be a row, or the header that pandas gives to columns "
            'without names. For a header, name the column in quotes, as in column = "1". For a '
            'row, set before = ""'
        )
    if table.get("reduce") != "integral":
        found.require_unit(table["column"], table.get("unit"))
    if extent.skip_empty:
        _pass_over_empty(found, [table["column"], *where])
    for column, value in where.items():
        position = found.position(column)
        if isinstance(value, str) and parse_number(value) is None:
            found.rows = [r for r in found.rows if r.cells[position].lower() == value.lower()]
        else:
            found.rows = [r for r in found.rows if found.number(r, position) == float(value)]
        if not found.rows:
            raise SelectionError(f"no row has {value!r} in column {column!r}")
    is_one_match = where and len(found.rows) == 1 and "reduce" not in table
    if earlier_page and not (is_one_match or table.get("row", 0) < 0):
        raise earlier_page
    totals = [row for row in found.rows if is_summary(row.cells)]
    if "reduce" in table and 0 < len(totals) < len(found.rows) and table.get("before") != "":
        label = next(filter(None, totals[0].cells))
        raise Ambiguous(
            f'line {totals[0].line} seems to summarise other rows. Set before = "{label}" to end '
            'the table there, or before = "" if every row counts'
        )
    return found


def _cells(table: Table, rows: list[Row], column: Column) -> list[float]:
    position = table.position(column)
    for row in rows:
        if not row.cells[position]:
            raise TableError(
                f"line {row.line}: column {column!r} is empty. If only some rows have a value "
                "there, set skip_empty = true"
            )
    return [table.number(row, position) for row in rows]


def _pass_over_empty(table: Table, columns: list[Column]) -> None:
    for column in columns:
        position = table.position(column)
        table.rows = [row for row in table.rows if row.cells[position]]
        if not table.rows:
            raise SelectionError(f"column {column!r} is empty in every row")


def _of_curve(times: Floats, values: Floats, table: Mapping[str, Any]) -> Floats:
    """The curve is taken to be straight between its points."""
    name = table["against"]
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2:
        raise SelectionError(f"a curve needs two points or more, and a value for each {name!r}")
    if times[0] > times[-1]:
        times, values = times[::-1], values[::-1]
    steps, span = np.diff(times), times[-1] - times[0]
    if not (np.all(steps >= 0) and span > 0):
        raise SelectionError(
            f"column {name!r} does not rise steadily. If the table holds several curves, choose "
            "one with where or after"
        )
    if "at" not in table:
        if table["reduce"] == "rms":
            left, right = values[:-1], values[1:]
            return np.array(np.sqrt(steps @ (left**2 + left * right + right**2) / 3 / span))
        return np.array(np.trapezoid(values, times) / (span if table["reduce"] == "mean" else 1))
    at = table["at"]
    grid = (
        np.array(at)
        if isinstance(at, list)
        else np.linspace(at["start"], at["stop"], int(at["count"]))
    )
    slack = _PRINTED_ROUNDING * np.abs(times).max()
    if outside := grid[(grid < times[0] - slack) | (grid > times[-1] + slack)].tolist():
        raise SelectionError(
            f"column {name!r} runs from {times[0]:g} to {times[-1]:g}, which leaves out "
            f"{outside[0]:g}. Did the solver stop early?"
        )
    return np.interp(grid, times, values).reshape(grid.shape if len(grid) > 1 else ())
