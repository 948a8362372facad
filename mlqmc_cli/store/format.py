"""Names, versions and encodings in the run file. docs/run-file.md is its description.

Format 1 knows a group by its `level`, and by whether it is `paired` with the level below. Format 2
adds the `members` of any other group and the key of its `design`, and is written only for a run
that has such a group. Format 3 is likewise for a run with a design that holds a table of points.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Timing
from mlqmc_cli.core.groups import Counts, DesignedGroup, Group, SampleRange, by_level, telescoping
from mlqmc_cli.core.moments import Moments
from mlqmc_cli.core.resolutions import decoded, encoded

FORMAT = "mlqmc-run"
NEWEST_VERSION = 3
MOMENT_ARRAYS = ("moments", "cell_counts", "cell_means")
SPAN_ATTRIBUTES = ("level", "paired", "start", "stop", "members", "design")
# Marks a group under /levels that only shows an emulator's runs again, which lie under /spare.
CHOSEN = "chosen"
# From this size on, a file is laid out to be extended in place. A smaller one is copied in a
# fraction of a second.
LARGE_BYTES = 2**27

TIMING = np.dtype(
    [
        ("level", "<i4"),
        ("paired", "?"),
        ("samples", "<i8"),
        ("worker", "<i4"),
        ("began", "<f8"),
        ("seconds", "<f8"),
        ("cold", "?"),
        ("cores", "<i4"),
        ("pool", "<i4"),
        ("start", "<i8"),
    ]
)
_TIMING_FIELDS = len(TIMING.descr)


def is_large(size: int) -> bool:
    return size >= LARGE_BYTES


def group_of(
    level: int, paired: bool, members: Sequence[int] | None = None, design: int | None = None
) -> Group:
    """Without the design itself, which the record has."""
    if members is None:
        return _ordinary_group(level, paired)
    found = (decoded(int(each)) for each in members)
    return DesignedGroup(found, int(design)) if design else Group(found)


@functools.cache
def _ordinary_group(level: int, paired: bool) -> Group:
    """Each stored batch names one, and a large run should not hold a copy for each."""
    return group_of(level, paired, (level, level - 1) if paired else (level,))


def _members(group: Group) -> list[int]:
    return list(map(encoded, group))


def _further(group: Group) -> list[Any]:
    return [] if group.is_ordinary else [_members(group), group.key]


def group_name(group: Group) -> str:
    """Under /levels, and in exports."""
    return "-".join(map(str, _members(group) if group.key else _members(group)[:1]))


def span_row(span: SampleRange) -> list[Any]:
    group = span.group
    return [encoded(group.resolution), len(group) > 1, span.start, span.stop, *_further(group)]


def span_from_row(row: Sequence[Any]) -> SampleRange:
    level, paired, start, stop, *further = row
    return SampleRange(group_of(level, paired, *further), int(start), int(stop))


def span_in(attributes: Mapping[str, Any]) -> SampleRange:
    return span_from_row([attributes[name] for name in SPAN_ATTRIBUTES if name in attributes])


def timing_row(timing: Timing) -> tuple[Any, ...]:
    group = timing.group
    return (encoded(group.resolution), len(group) > 1, *timing[1:], *_further(group))


def timing_table(timings: Sequence[Timing], ordinary: bool) -> Any:
    if ordinary:
        return np.array([(t.group[0], len(t.group) > 1, *t[1:]) for t in timings], TIMING)
    members = [",".join(map(str, _members(timing.group))) for timing in timings]
    rows = [
        (*timing_row(timing)[:_TIMING_FIELDS], own, timing.group.key)
        for timing, own in zip(timings, members, strict=True)
    ]
    further = [("members", f"S{max(map(len, members), default=1)}"), ("design", "<i8")]
    return np.array(rows, [("level", "<i8"), *TIMING.descr[1:], *further])


def timing_from_row(row: Sequence[Any]) -> Timing:
    (level, paired, *rest), further = row[:_TIMING_FIELDS], list(row[_TIMING_FIELDS:])
    if further and isinstance(further[0], bytes):
        further[0] = further[0].split(b",")
    return Timing(group_of(level, paired, *further), *rest)


def round_entry(counts: Counts) -> dict[str, Any]:
    """The groups are spelled out unless they are those of the telescoping sum."""
    points = by_level(counts)
    if counts == telescoping(points):
        return {"points": points}
    groups = [[_members(group), group.key, count] for group, count in counts.items()]
    return {"points": points, "groups": groups}


def counts_of(entry: Mapping[str, Any]) -> Counts:
    if "groups" in entry:
        return {group_of(0, False, members, key): n for members, key, n in entry["groups"]}
    return telescoping({int(level): count for level, count in entry["points"].items()})


def moment_arrays(moments: Moments) -> dict[str, Floats]:
    arrays = (moments.central, moments.cell_counts, moments.cell_means)
    return dict(zip(MOMENT_ARRAYS, arrays, strict=True))


def moments_from(count: int, first_octave: int, arrays: Mapping[str, Floats]) -> Moments:
    central, cell_counts, cell_means = (arrays[name] for name in MOMENT_ARRAYS)
    return Moments(count, central, first_octave, cell_counts, cell_means)


def link_name(output: str) -> str:
    """An output's name as HDF5 can hold it: a slash would start a subgroup."""
    return "%2E" if output == "." else output.replace("%2", "%252").replace("/", "%2F")
