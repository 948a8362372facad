"""Names, versions and encodings in the run file. docs/run-file.md is its description.

Format 1 knows a group by its `level`, and by whether it is `paired` with the level below. Format 2
adds the `members` of any other group, and is written only for a run that has one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Timing
from mlqmc_cli.core.groups import Counts, Group, SampleRange, by_level, telescoping
from mlqmc_cli.core.moments import Moments

FORMAT = "mlqmc-run"
NEWEST_VERSION = 2
MOMENT_ARRAYS = ("moments", "cell_counts", "cell_means")
SPAN_ATTRIBUTES = ("level", "paired", "start", "stop", "members")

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
TIMING_WITH_MEMBERS = np.dtype([*TIMING.descr, ("members", "<i8")])  # a bit for each level


def group_of(level: int, paired: bool, members: Sequence[int] | None = None) -> Group:
    if members is None:
        members = (level, level - 1) if paired else (level,)
    return Group(map(int, members))


def span_row(span: SampleRange) -> list[Any]:
    group = span.group
    return [group.level, len(group) > 1, span.start, span.stop, *[group] * (not group.is_ordinary)]


def span_from_row(row: Sequence[Any]) -> SampleRange:
    level, paired, start, stop, *members = row
    return SampleRange(group_of(level, paired, *members), int(start), int(stop))


def timing_row(timing: Timing, with_members: bool = False) -> tuple[Any, ...]:
    row = (timing.group.level, len(timing.group) > 1, *timing[1:])
    if with_members or not timing.group.is_ordinary:
        return (*row, sum(1 << level for level in timing.group))
    return row


def timing_from_row(row: Sequence[Any]) -> Timing:
    (level, paired, *rest), bits = row[: len(TIMING.descr)], row[len(TIMING.descr) :]
    members = [each for each in range(level, -1, -1) if bits[0] >> each & 1] if bits else None
    return Timing(group_of(level, paired, members), *rest)


def round_entry(counts: Counts) -> dict[str, Any]:
    """The groups are spelled out unless they are those of the telescoping sum."""
    points = by_level(counts)
    return {"points": points} | ({} if counts == telescoping(points) else {"groups": list(counts)})


def counts_of(entry: Mapping[str, Any]) -> Counts:
    points = {int(level): count for level, count in entry["points"].items()}
    if "groups" in entry:
        return dict(zip(map(Group, entry["groups"]), points.values(), strict=True))
    return telescoping(points)


def moment_arrays(moments: Moments) -> dict[str, Floats]:
    arrays = (moments.central, moments.cell_counts, moments.cell_means)
    return dict(zip(MOMENT_ARRAYS, arrays, strict=True))


def moments_from(count: int, first_octave: int, arrays: Mapping[str, Floats]) -> Moments:
    central, cell_counts, cell_means = (arrays[name] for name in MOMENT_ARRAYS)
    return Moments(count, central, first_octave, cell_counts, cell_means)


def link_name(output: str) -> str:
    """An output's name as HDF5 can hold it: a slash would start a subgroup."""
    return "%2E" if output == "." else output.replace("%2", "%252").replace("/", "%2F")
