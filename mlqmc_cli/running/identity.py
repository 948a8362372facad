"""What determines a run's samples, and what has changed since they were taken."""

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mlqmc_cli.errors import InputError
from mlqmc_cli.execute.crew import Crew, Team
from mlqmc_cli.jsonable import jsonable
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.model.source import file_hash
from mlqmc_cli.store.record import Json
from mlqmc_cli.study.loading import LoadedStudy

_ACCEPT = "continue with --accept-model-change. Otherwise"
_BY_LEVEL = ("model.dimension", "model.config")


def _entry(team: Team) -> Json:
    return dict(jsonable({"name": team.name, "parameters": team.parameters}))


def numbered(teams: Iterable[Team], identity: Json) -> tuple[Team, ...]:
    """A pool that has never worked on this run has no number, and so no timings."""
    known = identity["pools"]
    return tuple(
        dataclasses.replace(team, number=known.index(e) if (e := _entry(team)) in known else -1)
        for team in teams
    )


def identity_of(
    loaded: LoadedStudy, simulation: Simulation, seed: int, crew: Crew, before: Json
) -> Json:
    sampler = dataclasses.asdict(loaded.point_spec(seed))
    if sampler["file"]:
        sampler["file"] = f"content {file_hash(Path(sampler['file']))[:16]}"
    # Padding only lets finer levels be sampled.
    del sampler["seed"], sampler["padding"]
    output, pools = loaded.study.output, before.get("pools", [])
    return dict(
        jsonable(
            {
                "seed": seed,
                "model": simulation.identity(),
                "sampler": sampler,
                "output": {"samples": output.samples, "inputs": output.inputs},
                "pools": pools + [e for e in map(_entry, crew.teams) if e not in pools],
            }
        )
    )


def _differences(before: Any, now: Any, key: str = "") -> Iterator[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        for name in {**before, **now}:
            if (inner := f"{key}.{name}".lstrip(".")) not in ("model.sources", "pools"):
                yield from _differences(before.get(name), now.get(name), inner)
        return
    if key in _BY_LEVEL and isinstance(before, list) and isinstance(now, list):
        before, now = before[: len(now)], now[: len(before)]  # further levels change no sample
    if before != now:
        was, is_now = ("the default" if v is None else repr(v)[:80] for v in (before, now))
        yield f"{'the model' if key == 'model.name' else key} was {was} and is now {is_now}"


def changed_sources(before: Json, now: Json) -> list[str]:
    old, new = before["model"]["sources"], now["model"]["sources"]
    if sorted(old.values()) == sorted(new.values()):
        return []
    return [name for name in {**old, **new} if old.get(name) != new.get(name)]


def require_same(before: Json, now: Json, path: Path, accept_model_change: bool) -> None:
    differences = list(_differences(before, now))
    advice = "Start over with --fresh, which sets the old file aside, or choose another with -o."
    if (sources := changed_sources(before, now)) and not accept_model_change:
        if not differences:
            advice = f"If the edit changes no result, {_ACCEPT} {advice[0].lower()}{advice[1:]}"
        differences.append(f"the model's source changed: {', '.join(sources)}")
    known = [pool["parameters"] for pool in before["pools"]]
    if not accept_model_change and (
        new := [p for p in now["pools"] if p["parameters"] not in known]
    ):
        if not differences:
            advice = f"If they change no result, {_ACCEPT} {advice[0].lower()}{advice[1:]}"
        differences += [
            f"no sample so far used the parameters {pool['parameters']} of pool '{pool['name']}'"
            for pool in new
        ]
    if differences:
        listed = "".join(f"  - {difference}\n" for difference in differences)
        raise InputError(
            f"{path} holds samples that this study would not produce:\n{listed}{advice}"
        )
