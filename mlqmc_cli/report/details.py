"""What a method adds to the summary: its words, and its tables."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mlqmc_cli.core.wording import number

Json = Mapping[str, Any]
Table = tuple[list[str], list[list[object]]]

_INPUTS_SHOWN = 12


def explained_parts(summary: Json) -> list[Json]:
    """Each has `words`, and may have `warnings` and `advice`."""
    parts = [summary[key] for key in ("fidelities", "index_set", "unbiased") if summary.get(key)]
    for key in ("rare_events", "sobol"):
        parts += (summary.get(key) or {}).values()
    return parts


def detail_tables(summary: Json) -> Iterator[Table]:
    if fidelities := summary.get("fidelities"):
        yield _fidelities(fidelities)
    for name, event in (summary.get("rare_events") or {}).items():
        if event.get("points"):
            yield _failure_points(name, event)


def _fidelities(found: Json) -> Table:
    columns = (found["names"], found["cost"], found["correlation"][-1], found["evaluations"])
    return ["model", "cost", "correlation", "runs"], [
        [name, number(cost), f"{correlation:.5f}", f"{runs:,.0f}"]
        for name, cost, correlation, runs in zip(*columns, strict=True)
    ]


def _failure_points(name: str, event: Json) -> Table:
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
    return [f"likeliest points of {name}", *map(str, range(1, len(points) + 1))], rows


def _entries(inputs: Json) -> Iterator[tuple[str, Any]]:
    for name, value in inputs.items():
        if np.ndim(value):
            yield from ((f"{name}[{position}]", each) for position, each in enumerate(value))
        else:
            yield name, value
