"""Which generator serves a specification, and how it is randomised.

Each kind is imported on use, so that a run loads only its own kernels.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.points.files import read_rule
from mlqmc_cli.points.seeding import random_bits
from mlqmc_cli.points.spec import PointLimits, PointSpec


class PointSource(Protocol):
    def fill(self, out: Floats, start: int) -> None:
        """Writes the samples from `start` on into the rows of a non-empty C-ordered array."""


class Padded:
    """The leading coordinates from one source and the rest from another."""

    def __init__(self, head: PointSource, head_dimension: int, tail: PointSource) -> None:
        self._head = head
        self._head_dimension = head_dimension
        self._tail = tail

    def fill(self, out: Floats, start: int) -> None:
        parts = out[:, : self._head_dimension], out[:, self._head_dimension :]
        for source, part in zip((self._head, self._tail), parts, strict=True):
            block = part if part.flags.c_contiguous else np.empty(part.shape)
            source.fill(block, start)
            if block is not part:
                part[:] = block


class _SeparateRules:
    """The rule with 2^m points at the indices [2^m, 2^(m+1)), each opened when it is reached."""

    def __init__(self, replications: int, open_rule: Callable[[int], PointSource]) -> None:
        self._replications = replications
        self._open_rule = open_rule
        self._rules: dict[int, PointSource] = {}

    def fill(self, out: Floats, start: int) -> None:
        while len(out):
            bits = (start // self._replications).bit_length() - 1
            if bits not in self._rules:
                self._rules[bits] = self._open_rule(bits)
            first = self._replications << bits
            self._rules[bits].fill(out[: 2 * first - start], start - first)
            out, start = out[2 * first - start :], 2 * first


def independent(spec: PointSpec, level: int, dimension: int) -> PointSource:
    from mlqmc_cli.points.iid import IndependentPoints

    return IndependentPoints(spec.seed, level, spec.replications, dimension)


def _key(spec: PointSpec, *address: int) -> int | None:
    return random_bits(64, spec.kind, spec.seed, *address) if spec.randomize else None


def _halton(spec: PointSpec, level: int, dimension: int) -> PointSource:
    from mlqmc_cli.points.halton import Halton

    return Halton(spec.replications, dimension, _key(spec, level))


def _lattice(spec: PointSpec, level: int, dimension: int) -> PointSource:
    from mlqmc_cli.points.lattice import ShiftedLattice
    from mlqmc_cli.points.vectors import lattice_vector

    if spec.file is None:
        vector = lattice_vector(spec.weights, dimension)
    else:
        vector = np.array([row[0] for row in read_rule(spec.file).rows[:dimension]])
    return ShiftedLattice(vector, spec.replications, _key(spec, level))


def _net(spec: PointSpec, level: int, dimension: int, *rule_bits: int) -> PointSource:
    from mlqmc_cli.points.digital import DigitalNet
    from mlqmc_cli.points.matrices import interlaced_columns, rule_columns
    from mlqmc_cli.points.sobol import sobol_columns

    # A shift alone keeps any order. Scrambling would destroy the order of matrices that a file
    # holds already interlaced, and undo part of what the search for a polynomial lattice gained.
    scrambled = spec.interlacing if spec.kind == "sobol" else 0
    settings = (spec.replications, dimension, _key(spec, level, *rule_bits), scrambled)
    if spec.file is not None:
        table = rule_columns(read_rule(spec.file), spec.interlacing)
    elif spec.kind == "ipl":
        table = interlaced_columns(spec.weights, dimension, *rule_bits, spec.interlacing)
    else:
        return DigitalNet(partial(sobol_columns, dimension, spec.interlacing), *settings)
    return DigitalNet(lambda count: table, *settings)


def open_source(spec: PointSpec, level: int, dimension: int, bounds: PointLimits) -> PointSource:
    if not bounds.extensible:
        return _SeparateRules(spec.replications, partial(_net, spec, level, dimension))
    opener = {"iid": independent, "halton": _halton, "lattice": _lattice}.get(spec.kind)
    return opener(spec, level, dimension) if opener else _net(spec, level, dimension)
