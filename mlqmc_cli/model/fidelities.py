"""Unlike models on the same inputs, as the levels of one model."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.objects import OBJECT_LOCATION
from mlqmc_cli.model.meshes import OutputMeshes
from mlqmc_cli.model.outputs import Named
from mlqmc_cli.model.provenance import Provenance
from mlqmc_cli.model.spec import Fidelity, ModelKeyError, ModelSpec
from mlqmc_cli.points.inputs import Inputs


class Part(Protocol):
    """What is used of each fidelity's own `Simulation`."""

    spec: ModelSpec
    model: Any
    inputs: Inputs
    meshes: OutputMeshes
    provenance: Provenance
    max_level: int | None
    vectorized: bool
    draws_own_numbers: bool

    @property
    def declares_cost(self) -> bool: ...
    def cost(self, group: Group) -> float: ...
    def dimension(self, level: int) -> int: ...
    def review(self, first: int, last: int) -> list[str]: ...
    def set_up(self, group: Group) -> None: ...
    def evaluate(self, group: Group, x: Floats) -> list[Named]: ...


@contextmanager
def _blamed_on(position: int) -> Iterator[None]:
    try:
        yield
    except ModelKeyError as error:
        key = error.key.removeprefix("model.")
        shared = key.partition(".")[0] in ("inputs", "dimension", "correlations", "per_level")
        raise ModelKeyError(
            key if shared else f"fidelities[{position}].{key}", error.reason
        ) from None


class Fidelities:
    def __init__(self, spec: ModelSpec, load: Callable[[ModelSpec], Part]) -> None:
        self.names = [each.name for each in spec.fidelities]
        self.parts: list[Part] = []
        self.levels: list[int] = []  # at which each is evaluated
        for position, each in enumerate(spec.fidelities):
            with _blamed_on(position):
                self.parts.append(part := load(_spec_of(each, position, spec)))
                self.levels.append(_level_of(each, position, part))
                _refuse_unlike(part, self.parts[0], self.names[0])
        self.max_level = len(self.parts) - 1
        self.vectorized = all(part.vectorized for part in self.parts)
        self.dimension = max(map(self._dimension_of, range(len(self.parts))))
        costs = [
            each.cost or (part.cost(Group.of(level)) if part.declares_cost else None)
            for each, part, level in zip(spec.fidelities, self.parts, self.levels, strict=True)
        ]
        given = [each.cost is not None for each in spec.fidelities]
        if any(given) and None in costs:
            raise ModelKeyError(
                f"fidelities[{costs.index(None)}].cost",
                "is missing. Give every fidelity a cost, or none to have their times measured",
            )
        self.cost = None if None in costs else costs

    def _dimension_of(self, position: int) -> int:
        with _blamed_on(position):
            return self.parts[position].dimension(self.levels[position])

    def set_up(self, level: int) -> None:
        self.parts[level].set_up(Group.of(self.levels[level]))

    def review(self) -> list[str]:
        found = []
        for position, (part, level) in enumerate(zip(self.parts, self.levels, strict=True)):
            with _blamed_on(position):
                found += part.review(level, level)
        return list(dict.fromkeys(found))

    def evaluate(self, level: int, x: Floats) -> Named:
        part, own = self.parts[level], self.levels[level]
        rows = np.ascontiguousarray(np.atleast_2d(x)[:, : part.dimension(own)])
        (outputs,) = part.evaluate(Group.of(own), rows)
        return outputs if self.vectorized else {name: each[0] for name, each in outputs.items()}


def _spec_of(fidelity: Fidelity, position: int, spec: ModelSpec) -> ModelSpec:
    own = replace(spec, fidelities=(), model_object=None, first_level=0, **fidelity.keys)
    # Its own parameters come after those of [model], to which a pool may have added.
    own = replace(own, parameters={**spec.parameters, **own.parameters})
    if (given := spec.model_object) and (own.entry or "").startswith(OBJECT_LOCATION):
        own = replace(own, model_object=copy.copy(given))
        assert own.model_object is not None
        own.model_object.target = given.target[position]
    return own


def _level_of(fidelity: Fidelity, position: int, part: Part) -> int:
    last = part.max_level
    if fidelity.level is None:
        return position if last is None else min(position, last)
    if last is not None and fidelity.level > last:
        raise ModelKeyError("level", f"this model's levels end at {last}")
    return fidelity.level


def _refuse_unlike(part: Part, first: Part, name: str) -> None:
    if part.draws_own_numbers:
        raise ModelKeyError("entry", "draws its own random numbers, so it cannot share inputs")
    if part.meshes:
        raise ModelKeyError("entry", "has a mesh. Fidelities must return the same entries")
    if part.inputs.description != first.inputs.description:
        raise ModelKeyError("entry", f"has other inputs than '{name}'. Give all the same ones")


class FidelitiesProvenance(Provenance):
    def __init__(self, model: Fidelities) -> None:
        self._parts = [part.provenance for part in model.parts]
        self._names, self._levels = model.names, model.levels

    def _union(self, of: Callable[[Provenance], Mapping[str, Any]]) -> dict[str, Any]:
        return {name: value for part in self._parts for name, value in of(part).items()}

    def identity(self) -> dict[str, Any]:
        parts = [part.identity() for part in self._parts]
        keys = ("inputs", "input_order", "correlations", "corrected_inputs")
        shared = {key: parts[0][key] for key in keys if key in parts[0]}
        own = [{k: v for k, v in each.items() if k not in (*keys, "sources")} for each in parts]
        return shared | {
            "name": f"{len(parts)} fidelities",
            "sources": {name: h for each in parts for name, h in each["sources"].items()},
            "fidelities": {
                str(position): each | {"level": level}
                for position, (each, level) in enumerate(zip(own, self._levels, strict=True))
            },
        }

    def loaded_hashes(self) -> dict[str, str]:
        return self._union(Provenance.loaded_hashes)

    def further_sources(self) -> dict[str, Path]:
        return self._union(Provenance.further_sources)

    def definitions(self) -> dict[str, str]:
        return self._union(Provenance.definitions)

    def data_files(self) -> dict[str, Path]:
        return self._union(Provenance.data_files)

    def file_names(self) -> list[str]:
        return [name for part in self._parts for name in part.file_names()]

    @property
    def lives_in_main(self) -> bool:
        return any(part.lives_in_main for part in self._parts)

    @property
    def may_be_random(self) -> bool:
        return any(part.may_be_random for part in self._parts)

    def imports(self, package: str) -> bool:
        return any(part.imports(package) for part in self._parts)
