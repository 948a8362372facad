"""The evaluations in a table with the inputs' values: a row for each, in any order."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints
from mlqmc_cli.commands.reusing.source import Evaluations
from mlqmc_cli.commands.setting_up.setup import Setup
from mlqmc_cli.core import limits
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.result_rows import ResultColumns
from mlqmc_cli.core.tabular import Row, Table, TableError, positions_of, read_table
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.points.inputs import NamedInputs

# Columns that are neither inputs nor outputs: ours, Dakota's and the usual labels of a row.
_BOOKKEEPING = (
    *("level", "fidelity", "index", "replication", "chosen in batch", "eval_id", "interface"),
    *("id", "sample", "run", "case", "cost", "seconds"),
)
# Our own export has each output twice in a row.
_SIDE = re.compile(r"(.+)\.(fine|coarse)")
_ROUNDED = 0.05  # the share by which a level's value with two digits may be off
_SAME_CONSTANT = 5e-3


def evaluations_in_table(
    path: Path, setup: Setup, simulation: Simulation, decimal_mark: str | None
) -> list[Evaluations]:
    spec, inputs = simulation.spec, simulation.inputs
    labels = inputs.labels(simulation.dimension(setup.setting.coarsest))
    table = read_table(path, labels, decimal_mark or spec.decimal_mark)
    constants = _constants(simulation)
    others = [*_BOOKKEEPING, *labels, *constants, *(spec.per_level or ())]
    declared = list(spec.outputs or ())
    others = [name for name in others if name not in declared]
    fine, *coarse = _result_columns(table, declared, others)
    layout = Layout(tuple((name.removesuffix(".fine"), shape) for name, shape in fine.layout))
    fine.units(spec.units | {f"{name}.fine": unit for name, unit in spec.units.items()}, {})
    table.rows = [row for row in table.rows if not fine.is_blank(row)]
    if not table.rows:
        raise TableError("no row has results")
    _require_constants(table, constants)
    x, levels = _inputs(table, labels, simulation), _levels(table, setup, simulation)
    is_paired = np.array([bool(coarse) and _has_solved(coarse[0], row) for row in table.rows])
    found, distinct = [], np.unique(levels).tolist()
    for level, below in zip(distinct, [None, *distinct], strict=False):
        found.append(_on_level(level, layout, fine, table, x, levels == level))
        if coarse and below is not None:
            found.append(
                _on_level(below, layout, coarse[0], table, x, (levels == level) & is_paired)
            )
    return found


def _result_columns(table: Table, declared: list[str], others: list[str]) -> list[ResultColumns]:
    """Those of the row's own level, and in our export those of the level before."""
    present = ResultColumns(table, (), others).layout.names if _is_export(table) else []
    if not (names := [match[1] for match in map(_SIDE.fullmatch, present) if match]):
        return [ResultColumns(table, declared, others)]
    names = declared or list(dict.fromkeys(names))
    has_coarse = all(f"{name}.coarse" in present for name in names)
    return [
        ResultColumns(table, [f"{name}.{side}" for name in names], others)
        for side in ("fine", "coarse")[: 1 + has_coarse]
    ]


def _is_export(table: Table) -> bool:
    return any(".fine" in name for name in table.names)


def _has_solved(columns: ResultColumns, row: Row) -> bool:
    return not columns.is_blank(row) and columns.values(row) is not None


def _on_level(
    level: int, layout: Layout, columns: ResultColumns, table: Table, x: Floats, chosen: Flags
) -> Evaluations:
    values = np.full((chosen.sum(), layout.width), np.nan)
    for position, row in enumerate(np.flatnonzero(chosen)):
        if (solved := columns.values(table.rows[row])) is not None:
            values[position] = solved
    return Evaluations(level, layout, x[chosen], values)


def _constants(simulation: Simulation) -> dict[str, Any]:
    """The values that every evaluation of the study has."""
    inputs, found = simulation.inputs, dict(simulation.spec.parameters)
    if isinstance(inputs, NamedInputs):
        found |= {each.name: each.constant for each in inputs.variables if not each.marginal}
    return {name: value for name, value in found.items() if isinstance(value, int | float | str)}


def _matches(table: Table, row: Row, position: int, value: Any, share: float) -> bool:
    if isinstance(value, bool | str):
        return row.cells[position].casefold() == str(value).casefold()
    return math.isclose(table.number(row, position), value, rel_tol=share)


def _require_constants(table: Table, constants: dict[str, Any]) -> None:
    for name, value in constants.items():
        for position in positions_of(name, table.names)[:1]:
            for row in table.rows:
                if row.cells[position] and not _matches(
                    table, row, position, value, _SAME_CONSTANT
                ):
                    raise TableError(
                        f"line {row.line} has {name} = {row.cells[position][:40]}, but the study "
                        f"fixes it at {value}. Remove such rows, or make {name} a random input"
                    )


def _inputs(table: Table, labels: list[str], simulation: Simulation) -> Floats:
    inputs = simulation.inputs
    variables = inputs.random if isinstance(inputs, NamedInputs) else []
    owners = {label: each for each in variables for label in each.labels}
    columns = []
    for label in labels:
        position, owner = table.position(label), owners.get(label)
        table.require_unit(label, owner.unit if owner else None)
        if owner and owner.choices:
            numbers = {choice: number for number, choice in enumerate(owner.choices)}
            columns.append([numbers.get(row.cells[position], np.nan) for row in table.rows])
            continue
        columns.append(table.numbers(label))
        for row, value in zip(table.rows, columns[-1], strict=True):
            if not math.isfinite(value):
                raise TableError(f"line {row.line}: {label} is {value}. Remove the row")
    return np.array(columns, float).T


def _levels(table: Table, setup: Setup, simulation: Simulation) -> Ints:
    """From a column that names the level, from those of `per_level`, or else from the study."""
    setting, spec, names = setup.setting, simulation.spec, setup.loaded.study.fidelity_names
    if names and positions_of("fidelity", table.names):
        return np.array([_fidelity_of(table, row, names) for row in table.rows])
    has_numbers = bool(positions_of("level", table.names))
    given = {
        name: at[0] for name in spec.per_level or () if (at := positions_of(name, table.names))
    }
    if not (has_numbers or given):
        if setting.coarsest < setting.last:
            raise TableError(
                "it does not say which level its runs were made on. Add a column `level`, or one "
                "of model.per_level; or set levels.coarsest and levels.finest to that one level"
            )
        return np.full(len(table.rows), setting.last)
    known = range(min(spec.listed_levels, default=setting.last + 1))
    values = [spec.values_on(level) for level in known]

    def fitting(row: Row, share: float) -> Iterator[int]:
        for level in known:
            if all(_matches(table, row, p, values[level][n], share) for n, p in given.items()):
                yield level

    def level_of(row: Row) -> int:
        shown = ", ".join(f"{name} = {row.cells[at][:40]}" for name, at in given.items())
        near = list(fitting(row, _ROUNDED))
        if has_numbers:
            level = table.number(row, table.position("level"))
            if not (level.is_integer() and 0 <= level <= limits.LEVEL):
                raise TableError(f"line {row.line} needs a level from 0 to {limits.LEVEL}")
            if level in known and level not in near:
                raise TableError(
                    f"line {row.line} has {shown} on level {level:g}, unlike the study. Number "
                    "the levels as the study does, from the coarsest"
                )
            return int(level)
        if len(near := near if len(near) < 2 else list(fitting(row, 1e-9))) != 1:
            raise TableError(
                f"line {row.line}: no one level of the study has {shown}. Add that level to "
                "model.per_level, or remove the row"
            )
        return near[0]

    return np.array(list(map(level_of, table.rows)))


def _fidelity_of(table: Table, row: Row, names: list[str]) -> int:
    if (name := row.cells[table.position("fidelity")]) not in names:
        raise TableError(f"line {row.line}: {name[:40]!r} is not one of {', '.join(names)}")
    return names.index(name)
