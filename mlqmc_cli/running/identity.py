"""What determines a run's samples, and what has changed since they were taken."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mlqmc_cli.errors import InputError
from mlqmc_cli.jsonable import jsonable
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.model.source import file_hash
from mlqmc_cli.store.record import Json
from mlqmc_cli.study.loading import LoadedStudy


def identity_of(loaded: LoadedStudy, simulation: Simulation, seed: int) -> Json:
    sampler = dataclasses.asdict(loaded.point_spec(seed))
    if sampler["file"]:
        sampler["file"] = f"content {file_hash(Path(sampler['file']))[:16]}"
    # Padding only lets finer levels be sampled.
    del sampler["seed"], sampler["padding"]
    output = loaded.study.output
    return dict(
        jsonable(
            {
                "seed": seed,
                "model": simulation.identity(),
                "sampler": sampler,
                "output": {"samples": output.samples, "inputs": output.inputs},
            }
        )
    )


def _differences(before: Any, now: Any, key: str = "") -> Iterator[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        for name in {**before, **now}:
            if (inner := f"{key}.{name}".lstrip(".")) != "model.sources":
                yield from _differences(before.get(name), now.get(name), inner)
        return
    if key == "model.dimension" and isinstance(before, list) and isinstance(now, list):
        before, now = before[: len(now)], now[: len(before)]  # further levels change no sample
    if before != now:
        was, is_now = ("the default" if v is None else repr(v)[:80] for v in (before, now))
        yield f"{key.replace('model.name', 'model.entry')} was {was} and is now {is_now}"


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
            advice = (
                "If the edit changes no result, continue with --accept-model-change. Otherwise "
                f"{advice[0].lower()}{advice[1:]}"
            )
        differences.append(f"the model's source changed: {', '.join(sources)}")
    if differences:
        listed = "".join(f"  - {difference}\n" for difference in differences)
        raise InputError(
            f"{path} holds samples that this study would not produce:\n{listed}{advice}"
        )
