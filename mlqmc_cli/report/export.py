"""`mlqmc report export`: samples, inputs and level tables as CSV, JSON or .npz, block by block."""

import math
import sys
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.counts import shape_of
from mlqmc_cli.core.groups import SampleRange, is_ladder
from mlqmc_cli.core.jsonable import to_json
from mlqmc_cli.core.resolutions import encoded
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.points.inputs.recorded import RecordedInputs
from mlqmc_cli.report.destination import format_of, writing
from mlqmc_cli.report.fields import fields_on_one_mesh, write_vtu
from mlqmc_cli.report.stats import Questions, chosen_outputs, statistics
from mlqmc_cli.report.stored_study import repeating_study
from mlqmc_cli.report.tables import csv_line
from mlqmc_cli.report.text import entry_label
from mlqmc_cli.store.chosen import every_run
from mlqmc_cli.store.format import group_name, link_name
from mlqmc_cli.store.reading import RunReader

_PARTS = ("samples", "inputs", "chosen", "levels", "study", "fields", "surrogate")
_FORMATS = ("csv", "json", "npz")
_PART_BY_FORMAT = {"toml": "study", "vtu": "fields", "py": "surrogate"}
# The column that marks an emulator's runs. No input can have this name.
CHOSEN_COLUMN = "chosen in batch"
_NO_SAMPLE = (
    "The emulator chose these points, so they are no random sample of the inputs, and their "
    "averages estimate nothing. `mlqmc report stats` gives the statistics."
)
_TEXT_VALUES = 2**16  # turned into text at a time
_LEVEL_DIAGNOSTICS = ("std_error", "kurtosis", "fine_mean", "fine_variance", "consistency")


@dataclass(frozen=True)
class Column:
    """One array of a level's samples: an output's fine or coarse values, or the inputs."""

    name: str
    side: str  # a member's name, or "inputs"
    shape: tuple[int, ...]
    unit: str | None = None
    first: int = 0  # of an input: its first column in x
    choices: Sequence[str] = ()  # of an input that is text, and whose values are positions here

    label: str | None = None  # in place of `side`, where "fine" would not say which level

    @property
    def key(self) -> str:
        return self.name if self.side == "inputs" else f"{self.name}.{self.label or self.side}"

    def rows(self, chunk: Chunk) -> Floats:
        members = dict(zip(chunk.span.group.member_names, chunk.values, strict=False))
        values = chunk.inputs if self.side == "inputs" else members.get(self.side)
        if values is None:
            return np.full((chunk.span.size, math.prod(self.shape)), np.nan)
        if self.side == "inputs":
            return values[:, self.first : self.first + math.prod(self.shape)]
        return values if chunk.layout is None else values[:, chunk.layout.columns[self.name]]

    def as_text(self, rows: Floats, write: Callable[[str], str] = str) -> Any:
        """For `choices`. A skipped sample may have no input."""
        words = np.array([*map(write, self.choices), ""])
        return words[np.nan_to_num(rows, nan=-1).astype(int)]


@dataclass(frozen=True)
class SampleTable:
    reader: RunReader
    levels: list[tuple[SampleRange, list[Column]]]
    recorded: RecordedInputs | None = None  # for inputs that were not stored

    @property
    def _replications(self) -> int:
        return self.reader.record.replications

    def _chunks(self, span: SampleRange) -> Iterator[Chunk]:
        if self.recorded is None:
            yield from self.reader.index.chunks(span)
            return
        step = max(_TEXT_VALUES // self.recorded.dimension(span.resolution), 1)
        has_outputs = self.reader.record.identity["output"]["samples"]
        for start in range(span.start, span.stop, step):
            part = span.part(start, min(start + step, span.stop))
            for chunk in self.reader.index.chunks(part) if has_outputs else [Chunk(part)]:
                x = self.recorded.draw(span.part(chunk.span.start, chunk.span.stop))
                yield replace(chunk, inputs=x)

    def write(self, file: BinaryIO, form: str) -> None:
        {"csv": self._csv, "json": self._json, "npz": self._npz}[form](file)

    def _blocks(self, span: SampleRange, column: Column) -> Iterator[Floats]:
        return map(column.rows, self._chunks(span))

    def _widest(self) -> dict[str, Column]:
        """The widest form of each column. Fewer inputs are the leading ones; grids differ."""
        widest: dict[str, Column] = {}
        for _, columns in self.levels:
            for column in columns:
                known = widest.setdefault(column.key, column)
                if column.side == "inputs":
                    widest[column.key] = max(known, column, key=lambda each: each.shape)
                elif known.shape != column.shape:
                    raise InputError(
                        f"{column.name} has another grid on each level, which one CSV table cannot "
                        "hold. Choose one with --level, other outputs with --of, or write .npz."
                    )
        return widest

    def _csv(self, file: BinaryIO) -> None:
        widest, replications = self._widest(), self._replications
        names = [
            entry_label(key, column.shape, position) + (f" [{column.unit}]" if column.unit else "")
            for key, column in widest.items()
            for position in range(math.prod(column.shape))
        ]
        _write_csv(file, [["level", "index", "replication", *names]])
        step = max(_TEXT_VALUES // len(names), 1)
        for span, columns in self.levels:
            name, present = group_name(span.group), {column.key: column for column in columns}
            for start in range(span.start, span.stop, step):
                part = span.part(start, min(start + step, span.stop))
                for chunk in self._chunks(part):
                    cells = [
                        _cells(c, _padded(present.get(k), c, chunk)) for k, c in widest.items()
                    ]
                    lines = (
                        f"{name},{n // replications},{n % replications},{','.join(row)}\n"
                        for n, row in enumerate(zip(*cells, strict=True), chunk.span.start)
                    )
                    file.write("".join(lines).encode())

    def _json(self, file: BinaryIO) -> None:
        replications = self._replications
        units = {c.key: c.unit for _, columns in self.levels for c in columns if c.unit}
        file.write(b"{" + f'"units": {to_json(units)}, '.encode() * bool(units) + b'"levels": [')
        for position, (span, columns) in enumerate(self.levels):
            head = {
                "level": encoded(span.resolution),
                "first_index": span.start // replications,
                "replications": shape_of(span.size, replications)[1],
            }
            file.write(f"{',' * bool(position)}\n{to_json(head)[:-1]}".encode())
            for column in columns:
                file.write(f",\n{to_json(column.key)}: [".encode())
                separator = ""
                for rows in self._blocks(span, column):
                    rows = rows.reshape(-1, *column.shape)
                    values = column.as_text(rows).tolist() if column.choices else rows
                    file.write((separator + to_json(values)[1:-1]).encode())
                    separator = ", "
                file.write(b"]")
            file.write(b"}")
        file.write(b"\n]}\n")

    def _npz(self, file: BinaryIO) -> None:
        replications = self._replications
        with zipfile.ZipFile(file, "w") as bundle:
            for span, columns in self.levels:
                for column in columns:
                    shape = (*shape_of(span.size, replications), *column.shape)
                    member = f"level{group_name(span.group)}.{link_name(column.key)}.npy"
                    with bundle.open(member, "w", force_zip64=True) as array:
                        kind = f"<U{max(1, *map(len, column.choices))}" if column.choices else "<f8"
                        np.lib.format.write_array_header_1_0(
                            array, {"descr": kind, "fortran_order": False, "shape": shape}
                        )
                        for rows in self._blocks(span, column):
                            values = column.as_text(rows) if column.choices else rows
                            array.write(values.astype(kind).tobytes())


@dataclass(frozen=True)
class ChosenTable(SampleTable):
    """An emulator's runs, which are few enough to hold."""

    held: Mapping[int, Chunk] = field(default_factory=dict)  # by level

    @property
    def _replications(self) -> int:
        return 1

    def _chunks(self, span: SampleRange) -> Iterator[Chunk]:
        yield self.held[span.level].part(span.start, span.stop)


def _cells(column: Column, rows: Floats) -> list[str]:
    """The column's part of each line of CSV."""
    if column.choices:
        return list(map(",".join, column.as_text(rows, lambda text: csv_line([text])).tolist()))
    return [",".join(map(repr, row)).replace("nan", "") for row in rows.tolist()]


def _input_columns(variables: Sequence[dict[str, Any]], width: int) -> Iterator[Column]:
    if not variables:
        yield Column("x", "inputs", (width,))
    for each in variables:
        start, stop = each["coordinates"]
        if start < stop:
            shape = (min(stop, width) - start,) if each["size"] else ()
            yield Column(each["name"], "inputs", shape, each["unit"], start, each["choices"] or ())


def _padded(column: Column | None, widest: Column, chunk: Chunk) -> Floats:
    rows = np.full((chunk.span.size, math.prod(widest.shape)), np.nan)
    if column:
        rows[:, : math.prod(column.shape)] = column.rows(chunk)
    return rows


def _sample_table(
    reader: RunReader, inputs: bool, outputs: Sequence[str], level: int | None
) -> SampleTable:
    """The samples behind the summary; with `inputs`, each one's input before its outputs."""
    record, index = reader.record, reader.index
    kept = record.identity["output"]
    if not (kept["samples"] or inputs):
        raise InputError(
            "This run kept moments only (output.samples = false), so it has no samples to export. "
            "Export `--what levels`, or run the study again without that key."
        )
    recorded = RecordedInputs(record.inputs) if inputs and not kept["inputs"] else None
    spans = [span for span in record.spans if span.level in index.layouts]
    if not spans:
        raise InputError("This run has no samples to export yet. Run the study first.")
    _require_level(level, spans)
    names = chosen_outputs(outputs, index.layouts[spans[0].level].names)

    def columns(span: SampleRange) -> Iterator[Column]:
        if inputs:
            width = (
                recorded.dimension(span.resolution)
                if recorded
                else index.input_widths.get(span.resolution, 0)
            )
            yield from _input_columns(record.inputs.get("variables", ()), width)
        for name in names if kept["samples"] else ():
            shape, unit = dict(index.layouts[span.level])[name], record.units.get(name)
            for side, member in zip(span.group.member_names, span.group, strict=True):
                label = None if is_ladder([span.group]) else f"level{encoded(member)}"
                yield Column(name, side, shape, unit, label=label)

    chosen = (span for span in spans if level in (None, encoded(span.resolution)))
    return SampleTable(reader, [(span, list(columns(span))) for span in chosen], recorded)


def _require_level(level: int | None, spans: Sequence[SampleRange]) -> None:
    if level not in (None, *(numbers := [encoded(span.resolution) for span in spans])):
        have = ", ".join(map(str, numbers))
        raise InputError(f"--level {level}: this run has samples on these levels: {have}.")


def _chosen_table(reader: RunReader, outputs: Sequence[str], level: int | None) -> SampleTable:
    """Every run of the emulator with its inputs, without which a chosen point says nothing."""
    record, index = reader.record, reader.index
    if not (levels := every_run(record, index)):
        raise InputError("This run has no points that an emulator chose. Export `--what inputs`.")
    _require_level(level, [each.span for each in levels])
    recorded = None if record.identity["output"]["inputs"] else RecordedInputs(record.inputs)
    names = chosen_outputs(outputs, index.layouts[levels[0].group.level].names)
    tables, held = [], {}
    for each in (each for each in levels if level in (None, each.group.level)):
        x = each.kept_inputs(index)
        if recorded:
            x = np.vstack([recorded.draw(run.sample) for run in each.runs])
        assert x is not None
        columns = [Column(CHOSEN_COLUMN, "inputs", (), first=x.shape[1])]
        columns += _input_columns(record.inputs.get("variables", ()), x.shape[1])
        layout, (fine, *coarser) = index.layouts[each.group.level], each.outputs(index)
        # A coarse run on a grid of its own stands only in its own level's rows.
        alike = {n: v for own in coarser for n, v in own.items() if v.shape == fine[n].shape}
        for name in names:
            sides = each.group.member_names[: 1 + (name in alike)]
            columns += [Column(name, s, layout.shapes[name], record.units.get(name)) for s in sides]
        values = (layout.pack(fine), layout.pack(fine | alike))[: len(each.group)]
        x = np.column_stack([x, [run.batch + 1 for run in each.runs]])
        held[each.group.level] = Chunk(each.span, layout, values, x)
        tables.append((each.span, columns))
    return ChosenTable(reader, tables, held=held)


def _write_csv(file: BinaryIO, rows: Iterable[Sequence[Any]]) -> None:
    file.writelines(f"{csv_line(row)}\n".encode() for row in rows)


def _level_rows(reader: RunReader) -> list[dict[str, Any]]:
    levels = reader.record.summary["levels"]
    if not levels:
        raise InputError("This run has no levels to export yet. Run the study first.")
    diagnostics = reader.record.diagnostics.get("run") or {"levels": [], "output": None}
    by_level = {each["level"]: each for each in diagnostics["levels"]}
    rows = []
    for level in (each for each in levels if "serves" not in each):
        known = by_level.get(level["level"], {})
        # A row describes one output throughout.
        own = {key: known[key] for key in ("mean", "variance") if key in known}
        own |= {"output": diagnostics["output"]} if known else {}
        own |= {key: " ".join(map(str, level[key])) for key in ("index", "models") if key in level}
        rows.append(level | own | {key: known.get(key) for key in _LEVEL_DIAGNOSTICS})
    return rows


def _write_levels(rows: Sequence[dict[str, Any]], file: BinaryIO, form: str) -> None:
    if form == "csv":
        _write_csv(file, [list(rows[0]), *(list(row.values()) for row in rows)])
    elif form == "json":
        file.write(f"{to_json({'levels': rows}, indent=2)}\n".encode())
    else:
        arrays: dict[str, Any] = {
            key: np.array([np.nan if row[key] is None else row[key] for row in rows])
            for key in rows[0]
        }
        np.savez(file, **arrays | {"output": np.array([row["output"] or "" for row in rows])})


@dataclass(frozen=True)
class Request:
    path: Path | None = None  # None is standard output
    what: str | None = None
    form: str | None = None
    outputs: Sequence[str] = ()
    level: int | None = None
    fixed: bool | None = None


def _export_surrogate(reader: RunReader, request: Request) -> list[str]:
    from mlqmc_cli.report.prediction.surrogate import (
        is_exported,
        source_of,
        surrogate_of,
    )  # slow to import

    if (path := request.path) and path.is_file() and not is_exported(path):
        raise InputError(
            f"-o {path}: that file holds other code, perhaps the model's. Name another."
        )
    surrogate = surrogate_of(reader, request.outputs)
    with writing(path) as file:
        file.write(source_of(surrogate).encode())
    return [surrogate.data["target"], *(f"Warning: {each}" for each in surrogate.data["cautions"])]


def export_run(reader: RunReader, request: Request) -> list[str]:
    """Returns what its reader must know."""
    path, record = request.path, reader.record
    ending = (request.form or (path.suffix if path else "")).lower().lstrip(".")
    what = (request.what or _PART_BY_FORMAT.get(ending, "samples")).lower()
    if what not in _PARTS:
        raise InputError(f"--what: '{what}' cannot be exported. {suggest(what, _PARTS)}")
    if what in ("levels", "study") and (request.outputs or request.level is not None):
        raise InputError("--of and --level apply to samples and inputs. Leave them out.")
    if what in ("fields", "surrogate") and request.level is not None:
        raise InputError(f"The {what} must come from all levels. Leave --level out.")
    if what != "study" and request.fixed is not None:
        raise InputError("--fixed and --adaptive apply to --what study. Leave them out.")
    own_formats = [form for form, part in _PART_BY_FORMAT.items() if part == what]
    form = format_of(path, request.form, own_formats or _FORMATS)
    if what == "surrogate":
        return _export_surrogate(reader, request)
    if form == "npz" and path is None and sys.stdout.isatty():
        raise InputError("An .npz file is binary. Name a file for it with -o.")
    if what in ("samples", "inputs") and record.training and not record.spans:
        what = "chosen"
    with writing(path) as file:
        if what == "study":
            folder = path.parent if path else Path()
            file.write(repeating_study(reader, folder, request.fixed).encode())
        elif what == "fields":
            meshes = fields_on_one_mesh(reader.record, request.outputs)
            write_vtu(meshes, statistics(reader, Questions(list(meshes)))["outputs"], file)
        elif what == "levels":
            _write_levels(_level_rows(reader), file, form)
        elif what == "chosen":
            _chosen_table(reader, request.outputs, request.level).write(file, form)
        else:
            table = _sample_table(reader, what == "inputs", request.outputs, request.level)
            table.write(file, form)
    return [_NO_SAMPLE] * (what == "chosen")
