"""`mlqmc predict`: from a table of points to one of predictions, part by part."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.long_tables import TablePart, table_parts
from mlqmc_cli.core.tabular import Table, TableError, positions_of
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.report.prediction.standalone import Surrogate
from mlqmc_cli.report.tables import csv_line
from mlqmc_cli.report.text import entry_label

_TEXT_VALUES = 2**16  # turned into text at a time


class _Column(NamedTuple):
    label: str
    unit: str | None
    choices: Sequence[str]


def write_predictions(
    surrogate: Surrogate, path: Path, decimal_mark: str | None, file: BinaryIO
) -> list[str]:
    """Each point's inputs, its outputs with their deviations, and its flag. Returns cautions."""
    columns = [
        _Column(label, each["unit"], each["choices"])
        for each in surrogate.data["inputs"]
        for label in _labels(each["name"], each["shape"])
    ]
    outputs, flag = surrogate.data["outputs"], surrogate.data["flag"]
    labels = [
        label
        for each in outputs
        for ending in ("", "_std")
        for label in _labels(each["name"] + ending, each["shape"])
    ]
    # An input gives way to an output of its name.
    shown = [column.label not in {*labels, flag} for column in columns]
    header = [column.label for column in itertools.compress(columns, shown)]
    points = outside = 0
    for x, cells in _parts(surrogate, columns, path, decimal_mark):
        if not points:
            file.write(f"{csv_line([*header, *labels, flag], for_spreadsheet=False)}\n".encode())
        for start in range(0, len(x), step := max(_TEXT_VALUES // len(labels), 1)):
            mean, std, is_outside = surrogate.at(x[start : start + step])
            values = np.hstack([v[:, slice(*o["columns"])] for o in outputs for v in (mean, std)])
            texts = [own[start : start + step] for own in itertools.compress(cells, shown)]
            texts += [list(map(repr, own)) for own in values.T.tolist()]
            rows = zip(*texts, np.where(is_outside, "1\n", "0\n").tolist(), strict=True)
            file.write("".join(map(",".join, rows)).encode())
            points, outside = points + len(mean), outside + int(is_outside.sum())
    return surrogate.cautions(outside, points)


def _labels(name: str, shape: Sequence[int]) -> list[str]:
    return [entry_label(name, tuple(shape), position) for position in range(math.prod(shape))]


def _parts(
    surrogate: Surrogate, columns: list[_Column], path: Path, decimal_mark: str | None
) -> Iterator[tuple[Floats, list[list[str]]]]:
    """Rows of inputs, and each column's cells as they are written again."""
    constants = {
        label: value
        for name, given in surrogate.data["constants"].items()
        for label, value in zip(
            _labels(name, np.shape(given)), np.ravel(given).tolist(), strict=True
        )
    }
    labels = [column.label for column in columns]
    try:
        for part in table_parts(path, labels, decimal_mark):
            places = _positions(part.head, columns)
            # A constant's column may be left out.
            fixed = {
                found[0]: value
                for label, value in constants.items()
                if (found := positions_of(label, part.head.names)) and found[0] not in places
            }
            plain = None if fixed else _from_plain(part, columns, places)
            yield plain or _from_table(part.table, columns, places, fixed)
    except TableError as error:
        words = f"{path}: {error}{'.' * (str(error)[-1] not in '.?')}"
        if "column is called" in words or "all the columns" in words:
            words += f" It needs a column for each input: {', '.join(labels)}."
        raise InputError(words) from None


def _positions(table: Table, columns: list[_Column]) -> list[int]:
    places = [table.position(column.label) for column in columns]
    for column, place in zip(columns, places, strict=True):
        if places.count(place) > 1 and table.names[place] != column.label:
            raise TableError(f"no column is called '{column.label}', in this letter case")
        table.require_unit(column.label, column.unit)
    return places


def _written(choices: Sequence[str], numbers: Floats) -> list[str]:
    words = [csv_line([each], for_spreadsheet=False) for each in choices]
    return [words[int(each)] for each in numbers] if choices else list(map(repr, numbers.tolist()))


def _from_plain(
    part: TablePart, columns: list[_Column], places: list[int]
) -> tuple[Floats, list[list[str]]] | None:
    """Many times as fast as `_from_table`, which is left to say what is wrong with a cell."""
    if (plain := part.plain_columns()) is None:
        return None
    x, cells = np.empty((len(plain[0]), len(columns))), []
    for j, (column, place) in enumerate(zip(columns, places, strict=True)):
        numbers = {choice: float(number) for number, choice in enumerate(column.choices)}
        try:
            x[:, j] = list(map(numbers.__getitem__ if numbers else float, plain[place]))
        except (KeyError, ValueError):
            return None
        cells.append(_written(column.choices, x[:, j]) if numbers else plain[place])
    return (x, cells) if np.isfinite(x).all() else None


def _from_table(
    table: Table, columns: list[_Column], places: list[int], fixed: dict[int, object]
) -> tuple[Floats, list[list[str]]]:
    x = np.empty((len(table.rows), len(columns)))
    for point, row in zip(x, table.rows, strict=True):
        for j, ((label, _, choices), place) in enumerate(zip(columns, places, strict=True)):
            cell = row.cells[place]
            if choices and cell not in choices:
                advice = suggest(cell, choices)
                raise TableError(f"line {row.line}: {label} cannot be {cell[:60]!r}. {advice}")
            point[j] = choices.index(cell) if choices else table.number(row, place)
            if not math.isfinite(point[j]):
                raise TableError(f"line {row.line}: {label} is {cell}, which is no value")
        for place, value in fixed.items():
            if (row.cells[place] if isinstance(value, str) else table.number(row, place)) != value:
                raise TableError(
                    f"line {row.line}: {table.names[place]} was {value!r} in every run, so it "
                    "cannot be varied"
                )
    return x, [_written(column.choices, own) for column, own in zip(columns, x.T, strict=True)]
