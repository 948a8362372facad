"""Everything in a run file besides the samples. docs/run-file.md describes each field."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any, cast

from mlqmc_cli.core.chunk import Timing
from mlqmc_cli.core.counts import points_in
from mlqmc_cli.core.designs import Design
from mlqmc_cli.core.groups import Counts, Group, Role, SampleRange, difference
from mlqmc_cli.core.mesh import Mesh
from mlqmc_cli.core.resolutions import Resolution, encoded, plain_level
from mlqmc_cli.core.summary import Summary
from mlqmc_cli.store.format import counts_of, span_from_row, timing_from_row

Json = dict[str, Any]


def meshes_key(level: int) -> str:
    """In `diagnostics`. Each level has its own, so that a journal holds each mesh once."""
    return f"meshes {level}"


_DESIGN = "design "


def design_key(group: Group) -> str:
    """In `diagnostics`, which holds each design once."""
    return f"{_DESIGN}{group.key}"


def rounds_with(given: Json, entries: Iterable[Json]) -> list[Json]:
    """Those whose study gave these keys of [levels]. Older releases did not record them."""
    return [entry for entry in entries if entry.get("given", given) == given]


def step_in(entry: Json | None) -> int | None:
    """From one level to the next in a stored round, if that has a correction."""
    levels = list(map(int, (entry or {}).get("points", ())))
    return levels[-1] - levels[-2] if len(levels) > 1 else None


@dataclass
class Record:
    run_id: str
    generation: int = 0
    study: str = ""  # TOML, with the seed filled in
    identity: Json = field(default_factory=dict)
    summary: Summary = field(default_factory=lambda: cast(Summary, {}))  # set by the first note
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
    def spans(self) -> list[SampleRange]:
        """The samples behind the summary, one range a group."""
        return self.spans_of(self.progress.get("windows", []))

    @property
    def training(self) -> list[SampleRange]:
        """An emulator's finished runs. Each batch has a group on each of its levels."""
        return self.spans_of(self.progress.get("training", []))

    @property
    def emulated_levels(self) -> list[int]:
        """Those behind the summary if an emulator gave it, and `spans` is then empty."""
        return list(self.progress["emulated_levels"]) if self.progress.get("emulator") else []

    @property
    def resolutions(self) -> list[Resolution]:
        """The finest member of each term behind the summary, whichever method gave it."""
        return [*self.emulated_levels, *(span.resolution for span in self.spans)]

    @property
    def has_tables(self) -> bool:
        """Whether some design holds a table of points."""
        return any(
            "table" in each for key, each in self.diagnostics.items() if key.startswith(_DESIGN)
        )

    @property
    def has_emulated(self) -> bool | None:
        """Whether the latest round has runs for an emulator. None before the first round."""
        if not self.latest_round:
            return None
        return any(group.role is Role.TRAINING for group in self.counts_of(self.latest_round))

    @property
    def reused(self) -> Counts:
        """The groups that were copied from the study's `reuse`."""
        spans = self.spans_of(self.progress.get("reused", []))
        return {span.group: points_in(span.size, self.replications) for span in spans}

    @property
    def repeated_runs(self) -> int:
        """The solver runs that only checked a result, while `budget.runs` applied."""
        return int(self.progress.get("repeated_runs", 0))

    def with_design(self, group: Group) -> Group:
        if not group.key or group.design:
            return group
        return group.designed(Design.from_json(self.diagnostics[design_key(group)]))

    def spans_of(self, rows: list[Any]) -> list[SampleRange]:
        return [s._replace(group=self.with_design(s.group)) for s in map(span_from_row, rows)]

    def counts_of(self, entry: Json) -> Counts:
        """Of a stored round."""
        return {self.with_design(group): count for group, count in counts_of(entry).items()}

    @property
    def coefficients(self) -> list[list[float]]:
        """Of each member of each of `spans`. By default, those of the telescoping sum."""
        return self.progress.get("coefficients") or [list(difference(s.group)) for s in self.spans]

    @property
    def inputs(self) -> Json:
        """As points/inputs/recorded.py writes and reads them. Empty in older run files."""
        return dict(self.diagnostics.get("inputs") or {})

    @property
    def units(self) -> dict[str, str]:
        """Of the outputs that have one."""
        return dict(self.diagnostics.get("units", {}))

    def meshes(self, at: Resolution) -> dict[str, Mesh]:
        """Of the outputs that have one, once the level has samples."""
        by_level = self.diagnostics.get(meshes_key(plain_level(at)), {})
        # Older releases stored them for each index.
        stored = by_level or self.diagnostics.get(meshes_key(encoded(at)), {})
        return {name: Mesh.from_json(mesh) for name, mesh in stored.items()}

    @property
    def latest_round(self) -> Json | None:
        """The one that was under way, or else the last."""
        return self.progress.get("open_round") or (self.rounds[-1] if self.rounds else None)

    def latest_round_with(self, given: Json) -> Json | None:
        """The latest whose study gave these keys of [levels], or else the latest of all."""
        entries = filter(None, [*self.rounds, self.progress.get("open_round")])
        return next(reversed(rounds_with(given, entries)), self.latest_round)

    @property
    def step(self) -> int | None:
        return step_in(self.latest_round)

    def apply(self, change: Json) -> None:
        """Lists are appended to, `progress` and `diagnostics` updated, the rest replaced."""
        for name, value in change.items():
            if name in ("progress", "diagnostics"):
                getattr(self, name).update(value)
            elif name == "timings":
                self.timings.extend(map(timing_from_row, value))
            elif name in ("rounds", "failures", "launches"):
                getattr(self, name).extend(value)
            elif name in ("study", "identity", "summary"):
                setattr(self, name, value)


JSON_FIELDS = tuple(
    each.name
    for each in fields(Record)
    if each.name not in ("run_id", "generation", "study", "timings")
)
