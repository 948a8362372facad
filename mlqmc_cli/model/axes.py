"""A model that is refined along several axes, and takes a level for each."""

from dataclasses import dataclass
from typing import Any

from mlqmc_cli.core.resolutions import MOST_AXES, Index, Resolution
from mlqmc_cli.errors import ModelKeyError


@dataclass(frozen=True)
class Axes:
    ends: tuple[int | None, ...]  # the last level of each, or None if it has no end

    @classmethod
    def of(cls, count: Any, *limits: Any) -> "Axes":
        """Each of `limits` is None, or a last level or None for each axis."""
        if not (hasattr(count, "__index__") and 1 <= count <= MOST_AXES):
            raise ModelKeyError("axes", f"must be a count from 1 to {MOST_AXES}, not {count!r}")
        given = [each for each in limits if isinstance(each, list | tuple)]
        for each in given:
            are_levels = all(e is None or (hasattr(e, "__index__") and e >= 0) for e in each)
            if len(each) != count or not are_levels:
                raise ModelKeyError("max_level", f"needs a level for each of {count} axes: {each}")
        by_axis = (
            [each[axis] for each in given if each[axis] is not None] for axis in range(count)
        )
        return cls(tuple(int(min(each)) if each else None for each in by_axis))

    @property
    def last_level(self) -> int | None:
        """The plain level at which every axis has ended."""
        return None if None in self.ends else max(end or 0 for end in self.ends)

    def index(self, level: Resolution) -> Index:
        if isinstance(level, tuple):
            return level
        return tuple(level if end is None else min(level, end) for end in self.ends)
