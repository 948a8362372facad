"""Everything in a run file besides the samples. docs/run-file.md describes each field."""

from dataclasses import dataclass, field, fields
from typing import Any

from mlqmc_cli.chunk import Timing, Window

Json = dict[str, Any]


@dataclass
class Record:
    run_id: str
    generation: int = 0
    study: str = ""  # TOML, with the seed filled in
    identity: Json = field(default_factory=dict)
    summary: Json = field(default_factory=dict)
    progress: Json = field(default_factory=dict)
    rounds: list[Json] = field(default_factory=list)
    failures: list[Json] = field(default_factory=list)
    launches: list[Json] = field(default_factory=list)
    diagnostics: Json = field(default_factory=dict)
    timings: list[Timing] = field(default_factory=list)

    @property
    def replications(self) -> int:
        return int(self.identity["sampler"]["replications"])

    @property
    def windows(self) -> list[Window]:
        """The samples behind the summary, one window a level."""
        return [Window(*window) for window in self.progress.get("windows", [])]

    def apply(self, change: Json) -> None:
        """Lists are appended to, `progress` and `diagnostics` updated, the rest replaced."""
        for name, value in change.items():
            if name in ("progress", "diagnostics"):
                getattr(self, name).update(value)
            elif name == "timings":
                self.timings.extend(Timing(*timing) for timing in value)
            elif name in ("rounds", "failures", "launches"):
                getattr(self, name).extend(value)
            elif name in ("study", "identity", "summary"):
                setattr(self, name, value)


JSON_FIELDS = tuple(
    each.name
    for each in fields(Record)
    if each.name not in ("run_id", "generation", "study", "timings")
)
