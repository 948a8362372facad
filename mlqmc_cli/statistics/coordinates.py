"""The random points of stored samples, made again from their addresses."""

import numpy as np

from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.points import PointSpec, PointStream
from mlqmc_cli.points.designed import stream_of
from mlqmc_cli.statistics.surrogate import Coordinates

# Models with more inputs than this put the important ones first.
MOST_COORDINATES = 128
_VALUES_AT_ONCE = 2**20


class CoordinateSource:
    def __init__(self, points: PointSpec) -> None:
        self._points = points
        self._streams: dict[tuple[Group, int], PointStream] = {}

    def of(self, dimension: int, span: SampleRange) -> Coordinates:
        if (key := (span.group.fine_alone, dimension)) not in self._streams:
            self._streams[key] = stream_of(self._points, *key)
        stream, rows = self._streams[key], max(_VALUES_AT_ONCE // dimension, 1)
        both = np.empty((2, min(dimension, MOST_COORDINATES), span.size))
        for first in range(0, span.size, rows):
            block = span.start + first, min(span.start + first + rows, span.stop)
            for form, draw in zip(both, (stream.uniform, stream.normal), strict=True):
                form[:, first : first + rows] = draw(*block)[:, :MOST_COORDINATES].T
        return Coordinates(*both)
