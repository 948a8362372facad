"""What determines a run's samples, and what has changed since they were taken."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.core.objects import OBJECT_SOURCE
from mlqmc_cli.errors import InputError
from mlqmc_cli.execute.topology import Topology, WorkerPool
from mlqmc_cli.model.files import file_hash
from mlqmc_cli.model.objects import ModelObject
from mlqmc_cli.model.offline import Offline
from mlqmc_cli.model.provenance import is_bundled_source
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.sampling.model_watch import ModelFiles
from mlqmc_cli.store.record import Json, Record
from mlqmc_cli.study.loading import LoadedStudy

START_OVER = "Start over with --fresh, which sets the old file aside, or choose another with -o."
RUN_FILE_SUFFIXES = (".h5", ".hdf5")
_START_OVER_IN_PYTHON = (
    "Start over with fresh=True, which sets the old file aside, or choose another output.path."
)
_KEYS_THAT_CHANGE_NO_SAMPLE = (
    "cost",
    "max_level",
    "batch_size",
    "fixed_batch_sizes",
    "outputs",
    "repeatable",
    "files",
)
# Two runs that shared a name would still be told apart by their identities.
_DIGITS_IN_NAME = 10
_LISTS_BY_LEVEL = ("model.dimension", "model.config")
# These decide which of a program's results count, so a change need not touch a stored sample.
_ACCEPTANCE_KEYS = ("accept_exit_codes", "failure_pattern", "decimal_mark")
_DISTRIBUTION_KEYS = ("inputs", "input_order", "correlations")
_COMPARED_ELSEWHERE = (
    *("watched", "pools"),
    *(f"model.{key}" for key in ("sources", "corrected_inputs", *_ACCEPTANCE_KEYS)),
)


def _pool_entry(pool: WorkerPool) -> Json:
    return dict(jsonable({"name": pool.name, "parameters": pool.parameters}))


def with_pool_numbers(pools: Iterable[WorkerPool], identity: Json) -> tuple[WorkerPool, ...]:
    """The pools, numbered by their place in the run's identity, or -1 if they are new to it."""
    known = identity["pools"]
    return tuple(
        dataclasses.replace(
            pool, number=known.index(e) if (e := _pool_entry(pool)) in known else -1
        )
        for pool in pools
    )


def identity_of(
    loaded: LoadedStudy,
    simulation: Simulation,
    files: ModelFiles,
    seed: int,
    topology: Topology,
    before: Json,
) -> Json:
    """All that determines the samples, with the pools and watched files known `before`."""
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
                "model": simulation.provenance.identity(),
                "watched": before.get("watched", {}) | files.source_hashes,
                "sampler": sampler,
                "output": {"samples": output.samples, "inputs": output.inputs},
                "pools": pools + [e for e in map(_pool_entry, topology.pools) if e not in pools],
            }
            | _reused_files(loaded, before.get("reuse", {}))
        )
    )


def _reused_files(loaded: LoadedStudy, before: Json) -> Json:
    """A source may go once it is copied. But an edit to a table must not pass unnoticed."""
    found = {}
    for name in loaded.study.reuse:
        path = loaded.folder / Path(name).expanduser()
        is_table = path.suffix.lower() not in RUN_FILE_SUFFIXES and path.is_file()
        found[name] = f"content {file_hash(path)[:16]}" if is_table else before.get(name, "listed")
    return {"reuse": found} if found else {}


def run_path(loaded: LoadedStudy, model: ModelObject | None) -> Path:
    """The run file's path. For a Python object it has a digest of all that decides the samples."""
    path, study = loaded.output_path, loaded.study
    if model is None or study.output.path:
        return path
    table = study.as_written()["model"]
    deciding = [
        model.digest,
        {key: value for key, value in table.items() if key not in _KEYS_THAT_CHANGE_NO_SAMPLE},
        list(table["inputs"]) if isinstance(table.get("inputs"), dict) else None,  # their order
        dataclasses.asdict(loaded.point_spec(0)) | {"seed": study.seed, "padding": None},
        [study.output.samples, study.output.inputs],
        *study.reuse,
    ]
    digest = hashlib.sha256(json.dumps(deciding, sort_keys=True, default=str).encode()).hexdigest()
    return path.with_stem(f"{path.stem}-{digest[:_DIGITS_IN_NAME]}")


def _differences(before: Any, now: Any, key: str = "") -> Iterator[str]:
    """Each difference between two identities, in words."""
    if isinstance(before, dict) and isinstance(now, dict):
        for name in {**before, **now}:
            inner = f"{key}.{name}".lstrip(".")
            is_unrecorded = inner == "model.input_file" and name not in before  # in older files
            if inner not in _COMPARED_ELSEWHERE and not is_unrecorded:
                yield from _differences(before.get(name), now.get(name), inner)
        return
    is_by_level = key in _LISTS_BY_LEVEL or key.startswith("model.per_level.")
    if is_by_level and isinstance(before, list) and isinstance(now, list):
        before, now = before[: len(now)], now[: len(before)]  # further levels change no sample
    if before != now:
        was, is_now = ("the default" if v is None else repr(v)[:80] for v in (before, now))
        yield f"{'the model' if key == 'model.name' else key} was {was} and is now {is_now}"


def _is_no_stricter(key: str, before: Any, now: Any) -> bool:
    """Whether every sample that counted before would count now, with the same value."""
    if key == "accept_exit_codes":
        return set(before or [0]) <= set(now or [0])
    if key == "decimal_mark":  # without one, only numbers beyond doubt were read
        return before is None
    if before and now and not set("([\\") & set(before):
        return set(now.split("|")) <= set(before.split("|"))
    return bool(now == "")


def _stricter_criteria(before: Json, now: Json) -> Iterator[str]:
    for key in _ACCEPTANCE_KEYS:
        if not _is_no_stricter(key, before.get(key), now.get(key)):
            yield from _differences(before.get(key), now.get(key), f"model.{key}")


def changed_files(record: Record, now: Json, files: ModelFiles) -> list[str]:
    """The names of the model's files whose content differs from the stored run's.

    A file that only one of the two launches knows counts only if it is one of the model's sources.
    """
    old, new = record.identity["model"]["sources"], now["model"]["sources"]
    found = []
    if sorted(old.values()) != sorted(new.values()):
        found = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    for old, new in (
        (record.identity.get("watched", {}), now["watched"]),
        (record.progress.get("data_files", {}), files.data.hashes),
    ):
        found += [name for name in new if old.get(name, new[name]) != new[name]]
    return list(dict.fromkeys(found))


def model_differences(
    record: Record, now: Json, files: ModelFiles, accept_model_change: bool
) -> list[str]:
    """All that makes the stored run's model another one. Its inputs' distributions do not."""
    models = [record.identity["model"], now["model"]]
    # Where a study names no solver, it states only what the solver is given.
    names_solver = all(each.get("name") != Offline.name for each in models)

    def compared(model: Json) -> Json:
        inputs = model.get("inputs")
        tables = inputs.items() if isinstance(inputs, dict) else ()
        constants = {n: t["value"] for n, t in tables if isinstance(t, dict) and "value" in t}
        keys = set(model) - set(_DISTRIBUTION_KEYS) if names_solver else ("parameters", "per_level")
        return {"model": {key: model.get(key) for key in sorted(keys)} | {"inputs": constants}}

    found = list(_differences(compared(models[0]), compared(models[1])))
    if mixed := record.progress.get("mixed"):
        found.append(f"it may hold samples of two models: {mixed}")
    if names_solver and not accept_model_change:
        found += _stricter_criteria(*models)
        if sources := [n for n in changed_files(record, now, files) if not is_bundled_source(n)]:
            found.append(f"the model's source changed: {', '.join(sources)}")
    return found


def require_same(
    record: Record,
    now: Json,
    files: ModelFiles,
    path: Path,
    accept_model_change: bool,
    folder: Path,
) -> None:
    """Raises InputError, with every difference, unless `now` may continue the stored run.

    `folder` is the study's.
    """
    before, advice, accept = record.identity, START_OVER, "--accept-model-change"
    if OBJECT_SOURCE in now["model"]["sources"]:
        advice, accept = _START_OVER_IN_PYTHON, "accept_model_change=True"
    otherwise = f"continue with {accept}. Otherwise {advice[0].lower()}{advice[1:]}"
    differences = list(_differences(before, now))
    corrected = [set(each["model"].get("corrected_inputs", ())) for each in (before, now)]
    if not differences:
        differences = [
            f"an earlier mlqmc drew wrong values for model.{key}, so this run's results are wrong"
            for key in sorted(corrected[1] - corrected[0])
        ]
    if mixed := record.progress.get("mixed"):
        differences.append(f"it may hold samples of two models already: {mixed}")
    sources = [name for name in changed_files(record, now, files) if not is_bundled_source(name)]
    if sources and not accept_model_change:
        if not differences:
            advice = f"If the edit changes no result, {otherwise}"
        differences.append(f"the model's source changed: {', '.join(sources)}")
    if not accept_model_change and (
        criteria := list(_stricter_criteria(before["model"], now["model"]))
    ):
        if not differences:
            advice = f"If every stored sample would still count as it is, {otherwise}"
        differences += criteria
    known = [pool["parameters"] for pool in before["pools"]]
    if not accept_model_change and (
        new := [p for p in now["pools"] if p["parameters"] not in known]
    ):
        if not differences:
            advice = f"If they change no result, {otherwise}"
        differences += [
            f"no sample so far used the parameters {pool['parameters']} of pool '{pool['name']}'"
            for pool in new
        ]
    if differences:
        if _can_be_reused(record, now, files):
            listed = json.dumps([Path(os.path.relpath(path, folder)).as_posix()])
            advice = (
                "To answer from these runs, choose another run file with -o or a new name, and "
                f"add this line at the top of the study:\n    reuse = {listed}\n{advice}"
            )
        raise refusal(path, differences, advice)


def _can_be_reused(record: Record, now: Json, files: ModelFiles) -> bool:
    """Whether the inputs' distributions or `reuse` have changed, and the model has not."""
    before = record.identity
    has_changed = before.get("reuse") != now.get("reuse") or any(
        before["model"].get(key) != now["model"].get(key) for key in _DISTRIBUTION_KEYS
    )
    names = [set(each["model"].get("input_order", ())) for each in (before, now)]
    is_whole = before["output"]["samples"] and record.inputs and names[0] == names[1]
    return bool(has_changed and is_whole and not model_differences(record, now, files, False))


def refusal(path: Path, differences: list[str], advice: str) -> InputError:
    listed = "".join(f"  - {difference}\n" for difference in differences)
    return InputError(f"{path} holds samples that this study would not produce:\n{listed}{advice}")
