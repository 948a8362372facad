"""What a run gives back."""

from __future__ import annotations

import copy
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mlqmc_cli.core.summary import Summary
    from mlqmc_cli.store.reading import RunReader

EXIT_CODES = {"failed": 1, "unconverged": 3, "interrupted": 75}
KILLED = "The run was killed. Run the same study again to continue it."


@dataclass(frozen=True, repr=False)
class Result:
    _summary: Summary
    path: Path | None

    def summary(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        return dict(copy.deepcopy(self._summary))

    @property
    def status(self) -> str:
        return self._summary["status"]

    def __repr__(self) -> str:
        return f"<mlqmc result: {self.status}, in {self.path}>"


def with_units(result: Result, units: dict[str, str]) -> Summary:
    """A copy of its summary in which each output that has a unit says so."""
    summary = result._summary.copy()
    summary["outputs"] = {
        name: {**entry, "unit": units[name]} if name in units else entry
        for name, entry in summary["outputs"].items()
    }
    return summary


def _derived_in(study: str) -> dict[str, Any]:
    try:
        tables = tomllib.loads(study).get("derived", {})
    except tomllib.TOMLDecodeError:
        return {}
    return {name: {"of": "q", **table} for name, table in tables.items()}


def current_summary(reader: RunReader) -> Summary:
    """The stored summary; for a run that is not sealed, with what has happened since."""
    from mlqmc_cli.store.lock import is_being_written

    summary = with_units(Result(reader.record.summary, None), reader.record.units)
    if "derived" not in summary and (derived := _derived_in(reader.record.study)):
        summary["derived"] = derived  # older releases kept them in the study alone
    if summary["status"] == "running":
        summary["stored_samples"] = len(reader.index)
        if not is_being_written(reader.path):
            summary["status"] = "interrupted"
            summary["reason"] = KILLED
    return summary
