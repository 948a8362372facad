"""From [calibration] and its table of measurements to the problem that a method is given."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core import limits
from mlqmc_cli.core.tabular import Row, Table, TableError, positions_of, read_table, without_unit
from mlqmc_cli.core.text_files import decode
from mlqmc_cli.core.wording import listed, nearest, suggest
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.points.inputs import NamedInputs
from mlqmc_cli.points.inputs.independent import independent_inputs
from mlqmc_cli.statistics.coordinates import MOST_COORDINATES
from mlqmc_cli.statistics.measurements import Calibration, Reading
from mlqmc_cli.study.loading import LoadedStudy
from mlqmc_cli.study.schema import DEFAULT_POSTERIOR_TOLERANCE
from mlqmc_cli.study.values import as_number

_INDEX = r"\[(\d+(?:, ?\d+)*)\]"
_MISSING = re.compile(r"|-+|nan|#?n/?a|null|none|missing", re.I)
# Two readings leave an unknown noise level without a mean or a spread.
_FEWEST_FOR_UNKNOWN_NOISE = 3
# A condition's normal score is looked for up to the first. At the second, a range has ended.
_FARTHEST_SCORE, _END_OF_A_RANGE, _BISECTIONS = 1e4, 8.3, 80
_ROUNDING = 1e-9


def calibration_for(
    loaded: LoadedStudy, simulation: Simulation, setting: Setting, notes: list[str]
) -> Calibration:
    study, table = loaded.study, loaded.study.calibration
    assert table is not None
    if simulation.draws_own_numbers or simulation.antithetic:
        raise loaded.error(
            "calibration",
            "needs a model that is a function of its inputs. This one draws its own random "
            "numbers, or averages antithetic ones",
        )
    dimension = simulation.dimension(setting.coarsest)
    try:
        data = _Data(loaded, simulation, min(dimension, MOST_COORDINATES))
        fixed, conditions, experiments = data.conditions()
        readings = tuple(data.readings(experiments))
        notes += data.unused()
    except TableError as error:
        raise loaded.error("calibration.data", f"{table.data}: {error}") from None
    if len(fixed) == dimension:
        raise loaded.error(
            "calibration.data", "has a column for every input, which leaves none to calibrate"
        )
    if dimension > MOST_COORDINATES:
        notes.append(f"All inputs are calibrated, but only the first {MOST_COORDINATES} are shown.")
    tolerance = study.tolerance.posterior or DEFAULT_POSTERIOR_TOLERANCE
    dimension = min(dimension, MOST_COORDINATES)
    return Calibration(readings, simulation.inputs, dimension, fixed, conditions, tolerance)


class _Data:
    """Sorts the table's columns into outputs, their noise, and inputs."""

    def __init__(self, loaded: LoadedStudy, simulation: Simulation, dimension: int) -> None:
        assert loaded.study.calibration is not None
        self._loaded, self._keys = loaded, loaded.study.calibration
        self._inputs, self._dimension = simulation.inputs, dimension
        path, mark = loaded.resolve(self._keys.data), self._keys.decimal_mark
        self._table = _read(path, next(iter(self._keys.noise)), mark)
        self._taken: set[int] = set()
        self._outputs = {name: self._entries(name) for name in self._keys.noise}
        self._noise = {
            name: self._entries(given)
            for name, given in self._keys.noise.items()
            if isinstance(given, str) and given != "unknown" and not given.endswith("%")
        }
        self._rows = [row for row in self._table.rows if self._has_readings(row)]

    def _entries(self, name: str) -> dict[tuple[int, ...], int]:
        """The position of the column with this name, or of each of its entries."""
        headings = [
            re.fullmatch(rf"(.*?)(?:{_INDEX})?", without_unit(each)) for each in self._names
        ]
        stems = [each[1] if each else "" for each in headings]
        found: dict[tuple[int, ...], int] = {}
        for position in positions_of(name, self._names) or positions_of(name, stems):
            heading = headings[position]
            index = tuple(map(int, heading[2].split(","))) if heading and heading[2] else ()
            if found.setdefault(index, position) != position:
                raise TableError(f"two columns are called '{self._names[position]}'. Rename one")
        if not found:
            raise TableError(f"no column is called '{name}'. {suggest(name, dict.fromkeys(stems))}")
        self._taken |= set(found.values())
        return found

    @property
    def _names(self) -> list[str]:
        return self._table.names

    def _has_readings(self, row: Row) -> bool:
        cells = (row.cells[p] for own in self._outputs.values() for p in own.values())
        return not all(map(_MISSING.fullmatch, cells))

    def _number(self, row: Row, position: int) -> float:
        if not math.isfinite(value := self._table.number(row, position)):
            raise TableError(f"line {row.line}: {row.cells[position]} is no value")
        return value

    def readings(self, experiments: list[int]) -> Iterator[Reading]:
        for name, entries in self._outputs.items():
            for position in (*entries.values(), *self._noise.get(name, {}).values()):
                self._table.require_unit(position, self._loaded.study.units.get(name))
            found = [
                Reading(row.line, experiment, name, index, self._number(row, position), None)
                for row, experiment in zip(self._rows, experiments, strict=True)
                for index, position in sorted(entries.items())
                if not _MISSING.fullmatch(row.cells[position])
            ]
            if not found:
                raise TableError(f"it has no reading of {name}. Remove it from calibration.noise")
            if self._keys.noise[name] != "unknown":
                rows = {row.line: row for row in self._rows}
                found = [
                    replace(each, noise=self._noise_of(each, rows[each.line])) for each in found
                ]
            elif len(found) < _FEWEST_FOR_UNKNOWN_NOISE or not any(each.value for each in found):
                raise TableError(
                    f"it takes at least {_FEWEST_FOR_UNKNOWN_NOISE} readings of {name}, not all "
                    "0, to infer their noise. Give it in calibration.noise"
                )
            yield from found

    def _noise_of(self, reading: Reading, row: Row) -> float:
        given = self._keys.noise[reading.output]
        if columns := self._noise.get(reading.output):
            if (position := columns.get(reading.index, columns.get(()))) is None:
                raise TableError(f"no column of '{given}' holds the noise of {reading.label}")
            self._table.require_unit(
                position,
                self._table.unit(self._outputs[reading.output][reading.index]),
                "its output",
            )
            noise = self._number(row, position)
        elif isinstance(given, str):
            noise = as_number(given[:-1]) / 100 * abs(reading.value)
        else:
            noise = given
        if noise <= 0:
            raise TableError(
                f"line {row.line}: the noise of {reading.label} comes to {noise:g}, and must be "
                "above 0. Give it as a standard deviation"
            )
        return noise

    def conditions(self) -> tuple[list[int], Floats, list[int]]:
        """The coordinates that are set, their scores by experiment, and each row's experiment."""
        if not self._rows:
            raise TableError("it has no readings")
        labels, columns = self._inputs.labels(self._dimension), dict[int, int]()
        for j in sorted(range(self._dimension), key=lambda j: labels[j] not in self._names):
            if (position := self._position_of(labels[j])) is not None:
                self._table.require_unit(position, self._inputs.units.get(labels[j].split("[")[0]))
                columns[j] = position
        self._require_constants()
        fixed = sorted(columns)
        x = np.array([[self._condition(row, j, columns[j]) for j in fixed] for row in self._rows])
        x, first, experiments = np.unique(x, axis=0, return_index=True, return_inverse=True)
        if len(x) > limits.EXPERIMENTS:
            raise TableError(
                f"it has {len(x):,} different conditions, and the limit is {limits.EXPERIMENTS:,}. "
                "Let the model return a curve as an array"
            )
        scores = self._scores(fixed, x, [self._rows[k] for k in first]) if fixed else x
        return fixed, scores, experiments.ravel().tolist()

    def _position_of(self, label: str) -> int | None:
        free = ["" if p in self._taken else name for p, name in enumerate(self._names)]
        if len(found := positions_of(label, free)) > 1:
            raise TableError(f"two columns are called '{label}'. Rename one")
        self._taken |= set(found)
        return found[0] if found else None

    def _require_constants(self) -> None:
        """A column may repeat a value that the model keeps fixed, but it cannot change it."""
        variables = self._inputs.variables if isinstance(self._inputs, NamedInputs) else []
        constants = {each.name: each.constant for each in variables if each.marginal is None}
        assert self._loaded.study.model is not None
        for name, value in (constants | self._loaded.study.model.parameters).items():
            if (position := self._position_of(name)) is None:
                continue
            for row in self._rows:
                is_number = isinstance(value, int | float)
                if (self._number(row, position) if is_number else row.cells[position]) != value:
                    raise TableError(
                        f"line {row.line} has {name} = {row.cells[position]}, but the study fixes "
                        f"it at {value}. Make it an input with a distribution, which predictions "
                        "then use"
                    )

    def _condition(self, row: Row, coordinate: int, position: int) -> float:
        variables = self._inputs.random if isinstance(self._inputs, NamedInputs) else []
        choices = next((each.choices for each in variables if coordinate in each.coordinates), ())
        if not choices:
            return self._number(row, position)
        if (word := row.cells[position]) not in choices:
            raise TableError(
                f"line {row.line}: {word!r} is no value of {self._names[position]}. "
                + suggest(word, choices)
            )
        return choices.index(word)

    def _scores(self, fixed: list[int], x: Floats, rows: list[Row]) -> Floats:
        """By bisection. A coordinate's value rises with its score, and ignores all later ones."""
        inputs, labels = self._inputs, self._inputs.labels(self._dimension)
        for name, own in independent_inputs(inputs, self._dimension).items():
            is_correlated = "+" in name or ":" in name
            if is_correlated and 0 < len(set(own) & set(fixed)) < len(own):
                raise TableError(
                    f"it sets only some of the correlated inputs {name}. Remove the correlation"
                )
        scores = np.zeros((len(x), self._dimension))

        def at(j: int, own: Floats) -> Floats:
            scores[:, j] = own
            with np.errstate(all="ignore"):
                return inputs.at_scores(scores)[:, j]

        for j, wanted in zip(fixed, x.T, strict=True):
            ends = []
            for is_below in (np.less, np.less_equal):
                low, high = np.outer([-_FARTHEST_SCORE, _FARTHEST_SCORE], np.ones(len(x)))
                for _ in range(_BISECTIONS):
                    rises = is_below(at(j, middle := (low + high) / 2), wanted)
                    low, high = np.where(rises, middle, low), np.where(rises, high, middle)
                ends.append(high if is_below is np.less else low)
            is_slab = ends[1] - ends[0] > 1
            inner = np.clip(ends, -_END_OF_A_RANGE, _END_OF_A_RANGE)
            found = at(j, np.where(is_slab | (ends[0] * ends[1] > 1e6), inner, ends).mean(axis=0))
            slack = _ROUNDING * np.maximum(np.abs(wanted), np.abs(inputs.median(len(labels))[0, j]))
            for k in np.flatnonzero(
                ~(np.abs(found - wanted) <= slack + _ROUNDING * np.ptp(wanted))
            ):
                raise TableError(
                    f"line {rows[k].line} has {labels[j]} = {wanted[k]:g}, which that input's "
                    "distribution does not allow. Widen it under [model.inputs]"
                )
        return scores[:, fixed]

    def unused(self) -> list[str]:
        """A note on the other columns. One that seems meant for the model is refused."""
        names = [without_unit(n) for p, n in enumerate(self._names) if n and p not in self._taken]
        labels = self._inputs.labels(self._dimension)
        declared = (self._loaded.study.model and self._loaded.study.model.outputs) or {}
        for name in names:
            if (stem := name.split("[")[0]) in declared:
                raise TableError(
                    f"the output {stem} has no noise. Add it to calibration.noise, or remove its "
                    "column"
                )
            match = nearest(name, labels)
            if match and sorted(match.casefold()) == sorted(name.casefold()):
                raise TableError(f"the column '{name}' names no input. Did you mean '{match}'?")
        if not names:
            return []
        return [
            f"{self._keys.data}: nothing is taken from the column{'s' * (len(names) > 1)} "
            f"{listed(names[:8] + ['others'] * (len(names) > 8))}. A condition needs the name of "
            "an input, and a measured output needs its entry in calibration.noise."
        ]


def _read(path: Path, output: str, decimal_mark: str | None) -> Table:
    """The header is the line that names this output, or one of its entries."""
    try:
        return read_table(path, [output], decimal_mark)
    except TableError:
        is_readable = path.is_file() and path.stat().st_size <= limits.TABLE_BYTES
        try:
            text = decode(path.read_bytes()) if is_readable else ""
        except (OSError, UnicodeDecodeError):
            text = ""
        if not (entry := re.search(rf"(?<!\w){re.escape(output)}{_INDEX}", text, re.I)):
            raise
    return read_table(path, [entry[0]], decimal_mark)
