"""The evaluations that `mlqmc ask` hands out: their ids, and their rows of CSV."""

import json
import re
import zlib
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.core.resolutions import Resolution, decoded, encoded
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.model.fidelities import Fidelities
from mlqmc_cli.store.record import Json

_ID = re.compile(r"s(\d+)_(\d+)_(\d+)_([0-9a-f]{6})", re.IGNORECASE)
_BLOCK_VALUES = 2**16


class Request(NamedTuple):
    """One evaluation of one sample."""

    stream: int  # of the sample's group
    number: int
    resolution: Resolution

    def is_in(self, span: SampleRange) -> bool:
        is_in_group = span.group.stream == self.stream and self.resolution in span.group
        return is_in_group and span.start <= self.number < span.stop


class Requests:
    def __init__(self, evaluator: Evaluator, identity: Json) -> None:
        self._evaluator, self._simulation = evaluator, evaluator.simulation
        model = identity["model"]
        keys = ("inputs", "input_order", "correlations", "parameters")
        deciding = [identity["seed"], identity["sampler"], *map(model.get, keys)]
        self._run = json.dumps(deciding, sort_keys=True)

    def id_of(self, request: Request) -> str:
        """The id in the table. A checksum tells it from a mistyped one, or one of another run."""
        address = f"s{request.stream}_{request.number}_{encoded(request.resolution)}"
        return f"{address}_{zlib.crc32((self._run + address).encode()) % 16**6:06x}"

    def parse(self, text: str) -> Request | None:
        if not (match := _ID.fullmatch(text)):
            return None
        request = Request(int(match[1]), int(match[2]), decoded(int(match[3])))
        return request if self.id_of(request) == text.lower() else None

    def x_of(self, span: SampleRange) -> Iterator[tuple[Request, Floats]]:
        """Each evaluation of these samples, with its inputs."""
        simulation = self._simulation
        step = max(_BLOCK_VALUES // simulation.dimension(span.resolution), 1)
        for start in range(span.start, span.stop, step):
            x = self._evaluator.inputs(span.part(start, min(start + step, span.stop)))
            assert x is not None
            for number, point in enumerate(x, start):
                given = point[None] if simulation.vectorized else point
                for level, own in simulation.member_inputs(span.group, given).items():
                    yield Request(span.group.stream, number, level), np.ravel(own)

    def cells_of(self, level: Resolution, x: Floats) -> dict[str, Any]:
        """All that the solver needs for one evaluation, by column."""
        simulation, cells = self._simulation, dict[str, Any]()
        named = simulation.inputs.by_name(x) or {"x": x}
        given: dict[str, Any]
        if isinstance(fidelities := simulation.model, Fidelities) and isinstance(level, int):
            own, at = fidelities.parts[level].spec, fidelities.levels[level]
            given = {"fidelity": fidelities.names[level], "level": at, **own.values_on(at)}
            given |= {k: v for k, v in own.parameters.items() if isinstance(v, int | float | str)}
        else:
            given = {"level": simulation.as_given(level), **simulation.spec.values_on(level)}
        for name, value in (given | named).items():
            if np.ndim(value):
                entries = value.tolist() if isinstance(value, np.ndarray) else value
                cells |= {f"{name}[{position}]": each for position, each in enumerate(entries)}
            else:
                cells[name] = value
        return cells

    def columns(self, levels: Iterable[Resolution]) -> list[str]:
        simulation = self._simulation
        medians = ((lv, simulation.inputs.median(simulation.dimension(lv))[0]) for lv in levels)
        rows = sorted((self.cells_of(*each) for each in medians), key=len, reverse=True)
        return list(dict.fromkeys(name for row in rows for name in row))

    def rows(
        self, spans: Collection[SampleRange], done: Collection[Request], outputs: list[str]
    ) -> Iterator[list[Any]]:
        """The header, and a row for each evaluation that is not `done`."""
        columns = self.columns({level for span in spans for level in span.group})
        yield ["id", *columns, *outputs]
        for request, x in (each for span in spans for each in self.x_of(span)):
            if request not in done:
                name, cells = self.id_of(request), self.cells_of(request.resolution, x)
                yield [name, *(cells.get(each) for each in columns), *[None] * len(outputs)]
