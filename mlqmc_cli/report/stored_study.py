"""The study that repeats a run."""

import os
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from mlqmc_cli.core.counts import points_in
from mlqmc_cli.core.groups import Role, is_ladder
from mlqmc_cli.core.summary import FINISHED
from mlqmc_cli.errors import InputError
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.study.mesh_sizes import mesh_sizes
from mlqmc_cli.study.relocation import relocate_model


def study_of(reader: RunReader) -> dict[str, Any]:
    try:
        return tomllib.loads(reader.record.study)
    except tomllib.TOMLDecodeError:
        raise InputError(f"{reader.path} is damaged: its study cannot be read.") from None


def sizes_and_order(study: dict[str, Any]) -> tuple[list[float], float | None]:
    """The mesh sizes from level 0, and the formal order, as far as a stored study states them."""
    levels, per_level = study.get("levels", {}), study.get("model", {}).get("per_level")
    return mesh_sizes(levels.get("size"), per_level), levels.get("order")


def _counts_depend_on_history(reader: RunReader, study: dict[str, Any]) -> bool:
    """On timings, or on samples that an earlier tolerance left."""
    record = reader.record
    if record.summary["status"] not in FINISHED or "calibration" in study or "design" in study:
        return False
    if study.get("method", {}).get("allocation") == "fixed" or not _has_one_ladder(reader):
        return False
    budget, tolerances = study.get("budget", {}), {each["tolerance"] for each in record.rounds}
    if worst := record.summary.get("worst"):  # a tighter tolerance may have needed no round
        tolerances.add(worst["tolerance"])
    timed = record.summary["cost_unit"] == "seconds" or "seconds" in budget
    aim_may_have_moved = len(record.launches) > 1 and (bool(budget) or len(tolerances) > 1)
    return timed or aim_may_have_moved or len(record.identity.get("pools", ())) > 1


def _has_one_ladder(reader: RunReader) -> bool:
    rounds = reader.record.rounds
    return not rounds or is_ladder(
        g for g in reader.record.counts_of(rounds[-1]) if g.role is not Role.TRIAL
    )


def _fix_counts(reader: RunReader, study: dict[str, Any]) -> None:
    if not _has_one_ladder(reader):
        raise InputError(
            "--fixed: a study can fix the counts of one ladder of levels, but this run has other "
            "groups too. Leave --fixed out: with declared costs, the seed repeats the run."
        )
    spans, replications = reader.record.spans, reader.record.replications
    if not spans or not reader.record.summary["outputs"]:
        raise InputError("--fixed: some levels of this run have no samples yet. Run it first.")
    exact = "finest" in study.get("levels", {})
    meshes = {
        key: each for key, each in study.get("levels", {}).items() if key in ("size", "order")
    }
    study["levels"] = {"coarsest": spans[0].level} | ({"finest": spans[-1].level} if exact else {})
    study["levels"] |= meshes
    if (step := reader.record.step or 1) > 1:
        study["levels"]["step"] = step
    points = [points_in(span.size, replications) for span in spans]
    study["method"] = study.get("method", {}) | {"allocation": "fixed", "points": points}
    if (used := reader.record.summary.get("estimator")) and used["name"] != "plain":
        study["method"]["estimator"] = "auto" if used["control_variates"] else "extrapolated"
    study.get("tolerance", {}).pop("rarest", None)
    study.pop("budget", None)


def _relocate(reader: RunReader, study: dict[str, Any], folder: Path) -> None:
    """Paths are relative to a study file, and this one goes into `folder`."""
    origin = Path(reader.record.launches[-1]["study_folder"])

    def moved(path: str) -> str:
        if Path(path).is_absolute() or not os.path.exists(origin / path):  # noqa: PTH110 - never raises
            return path
        return os.path.relpath((origin / path).resolve(), folder.resolve())

    relocate_model(study["model"], origin, folder)
    if file := study.get("sampler", {}).get("file"):
        study["sampler"]["file"] = moved(file)
    if calibration := study.get("calibration"):
        calibration["data"] = moved(calibration["data"])


def repeating_study(reader: RunReader, folder: Path, fixed: bool | None) -> str:
    """TOML. `fixed` writes the run's counts in; by default only if they would not recur."""
    study = study_of(reader)
    _relocate(reader, study, folder)
    study.get("output", {}).pop("path", None)
    comment = "# Repeats a run. Give it a run file of its own: mlqmc run STUDY -o PATH\n"
    if fixed or (fixed is None and _counts_depend_on_history(reader, study)):
        _fix_counts(reader, study)
        comment += "# The counts are fixed at those that the run ended with.\n"
    return comment + tomli_w.dumps({key: value for key, value in study.items() if value != {}})
