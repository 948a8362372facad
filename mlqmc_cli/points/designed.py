"""The points of any group: its finest level's, or what its design makes of a stream."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.designs import Design, Proposal, key_of
from mlqmc_cli.core.groups import Group
from mlqmc_cli.points.spec import PointSpec, PointStream
from mlqmc_cli.points.streams import open_stream
from mlqmc_cli.points.value_order import reordered

# A quantile function may be infinite at 0 and 1, to which far normal scores round.
_INSIDE = (2.0**-1000, 1 - 2.0**-53)
# Chosen samples are cut from one block of points, unless that would hold more values than this.
_BLOCK_VALUES = 2**18


def stream_of(spec: PointSpec, group: Group, dimension: int) -> PointStream:
    if (design := group.design) is None:
        assert not group.key, "the group's design was not looked up"
        return open_stream(spec, group.stream, dimension)
    stream: PointStream
    if design.proposal:
        stream = _Proposed(spec, design.stream, design.proposal)
    elif design.swapped:
        stream = _Swapped(spec, design, dimension)
    else:
        stream = open_stream(spec, design.stream, dimension)
    if design.numbers:
        stream = _Chosen(stream, design.numbers, dimension)
    if design.table:
        stream = _Tabled(stream, design)
    if design.fixed:
        stream = _Fixed(stream, design)
    if design.proposal and dimension > design.proposal.dimension:
        stream = _Extended(stream, spec.seed, design, dimension)
    return stream


class _FromUniform:
    def uniform(self, start: int, stop: int) -> Floats:
        raise NotImplementedError

    def normal(self, start: int, stop: int) -> Floats:
        from mlqmc_cli.points.normal import to_normal

        return to_normal(self.uniform(start, stop))


class _FromNormal:
    def normal(self, start: int, stop: int) -> Floats:
        raise NotImplementedError

    def uniform(self, start: int, stop: int) -> Floats:
        from scipy.special import ndtr

        return np.asarray(ndtr(self.normal(start, stop)).clip(*_INSIDE))


class _Swapped(_FromUniform):
    """The second point has the next coordinates of the same rule, so that the pair is even too."""

    def __init__(self, spec: PointSpec, design: Design, dimension: int) -> None:
        self._first = open_stream(spec, design.stream, dimension)
        wide = replace(spec, padding=True)
        self._second = open_stream(wide, key_of("second", design.stream), 2 * dimension)
        ranges = (np.arange(start, min(stop, dimension)) for start, stop in design.swapped)
        self._swapped = np.concatenate(list(ranges))

    def uniform(self, start: int, stop: int) -> Floats:
        points = self._first.uniform(start, stop)
        second = self._second.uniform(start, stop)
        points[:, self._swapped] = second[:, points.shape[1] + self._swapped]
        return points


class _Proposed(_FromNormal):
    """One coordinate picks the component, and the next is the distance along its centre.

    Whether an event happens depends mostly on those two, where a rule is at its most even.
    """

    def __init__(self, spec: PointSpec, stream: int, proposal: Proposal) -> None:
        self._points = open_stream(replace(spec, padding=True), stream, proposal.dimension + 1)
        self._proposal = proposal

    def normal(self, start: int, stop: int) -> Floats:
        from mlqmc_cli.points.normal import to_normal

        proposal, uniform = self._proposal, self._points.uniform(start, stop)
        edges = np.cumsum(proposal.shares) / sum(proposal.shares)
        chosen = np.searchsorted(edges[:-1], uniform[:, 0], side="right")
        points = to_normal(np.ascontiguousarray(uniform[:, 1:]))
        for component, centre in enumerate(map(np.array, proposal.centres)):
            own = np.flatnonzero(chosen == component)
            z = points[own, : len(centre)]
            z[:, 0] *= proposal.along[component]
            z[:, 1:] *= proposal.across[component]
            offsets = _turned_towards(centre, z) * proposal.spreads_of(component)
            points[own, : len(centre)] = centre + offsets
        return reordered(points, proposal.orders)


def _turned_towards(centre: Floats, z: Floats) -> Floats:
    """By the Householder reflection that takes the first axis to the line through `centre`."""
    if not centre.any():
        return z
    mirror = centre / np.linalg.norm(centre)
    mirror[0] += np.copysign(1, mirror[0])
    return np.asarray(z - np.outer((z * mirror).sum(axis=1), 2 * mirror / (mirror @ mirror)))


class _Chosen:
    def __init__(self, stream: PointStream, numbers: tuple[int, ...], dimension: int) -> None:
        self._stream, self._numbers = stream, np.array(numbers)
        self._rows = max(_BLOCK_VALUES // dimension, 1)

    def uniform(self, start: int, stop: int) -> Floats:
        return self._rows_of(self._stream.uniform, self._numbers[start:stop])

    def normal(self, start: int, stop: int) -> Floats:
        return self._rows_of(self._stream.normal, self._numbers[start:stop])

    def _rows_of(self, draw: Callable[[int, int], Floats], numbers: Ints) -> Floats:
        order = np.argsort(numbers, kind="stable")
        blocks = np.split(numbers[order], np.flatnonzero(np.diff(numbers[order] // self._rows)) + 1)
        rows = [draw(own[0], own[-1] + 1)[own - own[0]] for own in blocks]
        return np.asarray(np.concatenate(rows)[np.argsort(order)])


class _Tabled(_FromNormal):
    def __init__(self, stream: PointStream, design: Design) -> None:
        self._stream, self._table = stream, design.table

    def normal(self, start: int, stop: int) -> Floats:
        points = self._stream.normal(start, stop)
        for point, row in zip(points, self._table[start:stop], strict=True):
            for coordinate, score in row:
                point[coordinate : coordinate + 1] = score  # a coarse level may lack it
        return points


class _Fixed(_FromNormal):
    def __init__(self, stream: PointStream, design: Design) -> None:
        self._stream, self._fixed = stream, design.fixed

    def normal(self, start: int, stop: int) -> Floats:
        points = self._stream.normal(start, stop)
        for coordinate, score in self._fixed:
            points[:, coordinate] = score
        return points


class _Extended(_FromNormal):
    """With the inputs that a finer level adds. They are the same whichever level asks."""

    def __init__(self, stream: PointStream, seed: int, design: Design, dimension: int) -> None:
        self._stream, self._seed, self._design, self._dimension = stream, seed, design, dimension

    def normal(self, start: int, stop: int) -> Floats:
        leading, design = self._stream.normal(start, stop), self._design
        further = [
            np.random.default_rng([self._seed, design.stream, number]).standard_normal(
                self._dimension - leading.shape[1]
            )
            for number in design.numbers[start:stop] or range(start, stop)
        ]
        return np.hstack([leading, further])
