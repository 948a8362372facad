"""What importance sampling for rare events adds to the summary and the reports."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

import numpy as np

from mlqmc_cli.core.summary import (
    Findings,
    Numbers,
    Remarks,
    Summary,
)
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.analysis_report import AnalysisReport, Table

if TYPE_CHECKING:
    from mlqmc_cli.methods.assessment import Assessment
    from mlqmc_cli.points.inputs import Inputs

_INPUTS_SHOWN = 12


class FailurePoint(TypedDict):
    """The likeliest point of one region in which the event happens."""

    share: float  # of the probability
    distance: float  # from the medians, in standard deviations
    normal: Numbers  # its coordinates in their standard normal form
    inputs: NotRequired[dict[str, Any]]


class RareEventEntry(Remarks):
    """All but `method` is missing if importance sampling was given up."""

    method: str
    reliability_index: NotRequired[float | None]
    evaluations: NotRequired[int]
    levels: NotRequired[dict[int, int]]
    effective_failures: NotRequired[float]
    stages: NotRequired[int]
    points: NotRequired[list[FailurePoint]]
    units: NotRequired[dict[str, str]]  # of the inputs
    coordinates: NotRequired[list[str]]  # the input behind each coordinate


class RareEventsReport(AnalysisReport[dict[str, RareEventEntry]]):
    """The entry is by derived output."""

    def conclude(
        self, summary: Summary, assessment: Assessment, inputs: Inputs
    ) -> Iterable[Findings]:
        """Gives each likeliest point as the model's inputs."""
        for event in (self.entry(summary) or {}).values():
            for point in event.get("points", ()):
                count = len(point["normal"])
                at_medians = max((inputs.dimension or 0) - count, 0)
                x = inputs.at_normal(np.pad(point["normal"], (0, at_medians)))
                point["inputs"] = inputs.by_name(x) or {"x": x}
                event.update({"units": inputs.units, "coordinates": inputs.labels(count)})
        return self.remarks(summary)

    def remarks(self, summary: Summary) -> Iterable[Remarks]:
        return (self.entry(summary) or {}).values()

    def tables(self, summary: Summary) -> Iterable[Table]:
        events = (self.entry(summary) or {}).items()
        return (_failure_points(name, event) for name, event in events if event.get("points"))


RARE_EVENTS = RareEventsReport("rare_events")


def _failure_points(name: str, event: RareEventEntry) -> Table:
    """The inputs that lie furthest from their medians, if there are many."""
    points, units = event["points"], event.get("units", {})
    entries = [dict(_entries(point["inputs"])) for point in points]
    labels = list(entries[0])
    if len(labels) > _INPUTS_SHOWN:
        distances = np.abs([point["normal"] for point in points]).max(axis=0)
        moved = dict(zip(event["coordinates"], distances, strict=False))
        labels = sorted(labels, key=lambda label: -moved.get(label, 0))[:_INPUTS_SHOWN]
    rows: list[list[object]] = [
        ["share of the probability", *(f"{point['share']:.0%}" for point in points)],
        ["standard deviations away", *(f"{point['distance']:.2f}" for point in points)],
    ]
    for label in labels:
        unit = units.get(label.partition("[")[0])
        values = (each[label] for each in entries)
        shown = (value if isinstance(value, str) else number(value, 4) for value in values)
        rows.append([f"{label} ({unit})" if unit else label, *shown])
    return Table([f"likeliest points of {name}", *map(str, range(1, len(points) + 1))], rows)


def _entries(inputs: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in inputs.items():
        if np.ndim(value):
            yield from ((f"{name}[{position}]", each) for position, each in enumerate(value))
        else:
            yield name, value
