"""From a specification to a stream: range checks, padding and transforms, once for all sets."""

from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.errors import InputError
from mlqmc_cli.points.bits import DIGIT_MASK, DIGITS, Words, aligned_empty
from mlqmc_cli.points.capacity import limits
from mlqmc_cli.points.sources import Padded, PointSource, independent, open_source
from mlqmc_cli.points.spec import PointLimits, PointSpec


class Stream:
    def __init__(self, spec: PointSpec, source: PointSource, dimension: int, bounds: PointLimits):
        self._spec = spec
        self._source = source
        self._dimension = dimension
        self._bounds = bounds
        indices = (0, bounds.points)
        if not bounds.extensible:
            indices = (bounds.fewest_points, 2 * bounds.points)
        self._first, self._end = (index * spec.replications for index in indices)

    def uniform(self, start: int, stop: int) -> Floats:
        start, stop = int(start), int(stop)
        if not self._first <= start < stop <= self._end:
            if start == stop:
                return np.empty((0, self._dimension))
            raise self._out_of_range(start, stop)
        out = aligned_empty((stop - start, self._dimension), np.float64)
        self._source.fill(out, start)
        if self._spec.periodize:
            from mlqmc_cli.points.tent import fold

            fold(out.reshape(-1))
        return out

    def normal(self, start: int, stop: int) -> Floats:
        from mlqmc_cli.points.normal import to_normal

        return to_normal(self.uniform(start, stop))

    def _out_of_range(self, start: int, stop: int) -> InputError:
        spec, bounds = self._spec, self._bounds
        if not 0 <= start <= stop:
            return InputError(f"Samples {start} to {stop} are no range: use 0 <= start <= stop.")
        first, last = start // spec.replications, (stop - 1) // spec.replications
        if bounds.extensible:
            return InputError(
                f"Point {last + 1:,} was asked for, but {_describe(spec)} has "
                f"{bounds.points:,}. Use more replications or a larger point set."
            )
        return InputError(
            f"Indices {first:,} to {last:,} were asked for, but {_describe(spec)} has rules of "
            f"{bounds.fewest_points:,} to {bounds.points:,} points, and the rule with n points "
            "has the indices n to 2n - 1. Use a rule of one of those sizes."
        )


def _describe(spec: PointSpec) -> str:
    return f"the {spec.kind} point set" + (f" in {spec.file}" if spec.file else "")


def open_stream(spec: PointSpec, level: int, dimension: int) -> Stream:
    bounds = limits(spec)
    dimension = int(dimension)
    if dimension < 1:
        raise InputError(f"Level {level} has {dimension} inputs, but a point needs at least 1.")
    if dimension <= bounds.dimension:
        return Stream(spec, open_source(spec, level, dimension, bounds), dimension, bounds)
    if not spec.padding:
        raise InputError(
            f"Level {level} has {dimension:,} inputs, but {_describe(spec)} has "
            f"{bounds.dimension:,} coordinates. Allow padding with iid coordinates, "
            "or use a larger point set or fewer inputs."
        )
    head = open_source(spec, level, bounds.dimension, bounds)
    tail = independent(spec, level, dimension - bounds.dimension)
    return Stream(spec, Padded(head, bounds.dimension, tail), dimension, bounds)


def unshifted_integers(
    spec: PointSpec, level: int, dimension: int, points: int, replication: int
) -> Words:
    if spec.kind in ("iid", "halton"):
        raise InputError(f"{spec.kind} points are neither a net nor a lattice: use one of those.")
    bounds = limits(spec)
    if spec.padding:
        dimension = min(dimension, bounds.dimension)
    # A replication is the same however many others there are.
    stride = replication + 1
    stream = open_stream(replace(spec, periodize=False, replications=stride), level, dimension)
    first = 0 if bounds.extensible else points
    block = stream.uniform(first * stride, (first + points) * stride)[replication::stride]
    words = (block * 2.0**DIGITS).astype(np.uint64)  # exact: the points are cell midpoints
    return (words - words[:1]) & DIGIT_MASK if spec.kind == "lattice" else words ^ words[:1]
