"""The random points of stored samples, made again from their addresses."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.on_demand import MOST_VALUES_IN_NUMPY
from mlqmc_cli.points import PointSpec, PointStream
from mlqmc_cli.points.designed import stream_of
from mlqmc_cli.points.normal import to_normal
from mlqmc_cli.statistics.surrogate import Coordinates

# Models with more inputs than this put the important ones first.
MOST_COORDINATES = 128
# Every round asks for a level's points from the first on, so up to 32 MB of them are kept.
_MOST_VALUES_KEPT = 2**22


class CoordinateSource:
    def __init__(self, points: PointSpec) -> None:
        self._points = points
        self._streams: dict[tuple[Group, int], PointStream] = {}
        self._kept: dict[tuple[Group, int], Floats] = {}

    def of(self, dimension: int, span: SampleRange) -> Coordinates:
        key = span.group.fine_alone, dimension
        both = np.empty((2, min(dimension, MOST_COORDINATES), span.size))
        kept = self._kept.get(key, both[..., :0])
        known = kept[..., span.start : span.stop]
        count = known.shape[-1]
        both[..., :count] = known
        self._draw(*key, span.start + count, both[..., count:])
        room = _MOST_VALUES_KEPT - sum(each.size for each in self._kept.values())
        if span.start <= kept.shape[-1] < span.stop and both.size - known.size <= room:
            self._kept[key] = np.concatenate([kept, both[..., count:]], axis=-1)
        return Coordinates(*both)

    def _draw(self, group: Group, dimension: int, start: int, out: Floats) -> None:
        """Into `out`, as (form, coordinate, sample), in blocks too small to load numba at once."""
        if (group, dimension) not in self._streams:
            self._streams[group, dimension] = stream_of(self._points, group, dimension)
        stream, rows = self._streams[group, dimension], max(MOST_VALUES_IN_NUMPY // dimension, 1)
        for first in range(0, out.shape[-1], rows):
            uniform, normal = out[..., first : first + rows]
            block = start + first, start + first + uniform.shape[-1]
            drawn = stream.uniform(*block)[:, :MOST_COORDINATES]
            uniform[:] = drawn.T
            if group.design:  # it may have made its points in the normal form
                normal[:] = stream.normal(*block)[:, :MOST_COORDINATES].T
            else:
                normal[:] = to_normal(np.ascontiguousarray(drawn)).T
