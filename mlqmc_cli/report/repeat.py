"""The study that repeats a run."""

import os
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from mlqmc_cli.errors import InputError
from mlqmc_cli.store.reading import Archive


def study_of(archive: Archive) -> dict[str, Any]:
    try:
        return tomllib.loads(archive.record.study)
    except tomllib.TOMLDecodeError:
        raise InputError(f"{archive.path} is damaged: its study cannot be read.") from None


def _counts_depend_on_history(archive: Archive, study: dict[str, Any]) -> bool:
    """On timings, or on samples that an earlier tolerance left."""
    record = archive.record
    if record.summary["status"] not in ("converged", "complete", "unconverged"):
        return False
    if study.get("method", {}).get("allocation") == "fixed":
        return False
    budget, tolerances = study.get("budget", {}), {each["tolerance"] for each in record.rounds}
    timed = record.summary["cost_unit"] == "seconds" or "seconds" in budget
    aim_may_have_moved = len(record.launches) > 1 and (bool(budget) or len(tolerances) > 1)
    return timed or aim_may_have_moved or len(record.identity.get("pools", ())) > 1


def _fix_counts(archive: Archive, study: dict[str, Any]) -> None:
    windows, replications = archive.record.windows, archive.record.replications
    if not windows or not archive.record.summary["outputs"]:
        raise InputError("--fixed: some levels of this run have no samples yet. Run it first.")
    exact = "finest" in study.get("levels", {})
    study["levels"] = {"coarsest": windows[0].level} | (
        {"finest": windows[-1].level} if exact else {}
    )
    points = [window.size // replications for window in windows]
    study["method"] = study.get("method", {}) | {"allocation": "fixed", "points": points}
    study.pop("budget", None)


def _relocate(archive: Archive, study: dict[str, Any], folder: Path) -> None:
    """Paths are relative to a study file, and this one goes into `folder`."""
    origin = Path(archive.record.launches[-1]["study_folder"])

    def moved(path: str) -> str:
        if Path(path).is_absolute() or not os.path.exists(origin / path):  # noqa: PTH110 - never raises
            return path
        return os.path.relpath((origin / path).resolve(), folder.resolve())

    model = study["model"]
    file, colon, attribute = model.get("entry", "").rpartition(":")
    if file.endswith(".py"):
        model["entry"] = moved(file) + colon + attribute
    if isinstance(command := model.get("command"), list):
        templates = given if isinstance(given := model.get("template", []), list) else [given]
        copied = [Path(name).name for name in (*templates, *model.get("files", ()))]
        own = {*copied, model.get("input_file"), model.get("output_file")}
        model["command"] = [
            moved(word)
            if own.isdisjoint((word, *Path(word).parts[:1])) and os.path.isfile(origin / word)  # noqa: PTH113
            else word
            for word in command
        ]
    for table, key in ((model, "template"), (model, "files"), (study.get("sampler", {}), "file")):
        if given := table.get(key):
            table[key] = list(map(moved, given)) if isinstance(given, list) else moved(given)


def repeating_study(archive: Archive, folder: Path, fixed: bool | None) -> str:
    """TOML. `fixed` writes the run's counts in; by default only if they would not recur."""
    study = study_of(archive)
    _relocate(archive, study, folder)
    study.get("output", {}).pop("path", None)
    comment = "# Repeats a run. Give it a run file of its own: mlqmc run STUDY -o PATH\n"
    if fixed or (fixed is None and _counts_depend_on_history(archive, study)):
        _fix_counts(archive, study)
        comment += "# The counts are fixed at those that the run ended with.\n"
    return comment + tomli_w.dumps({key: value for key, value in study.items() if value != {}})
