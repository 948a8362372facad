"""An emulator of all outputs: a ladder for each number, or for each principal component."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.statistics.emulator.ladder import Context, Extrapolate, Ladder, TermRuns
from mlqmc_cli.statistics.emulator.runs import Runs
from mlqmc_cli.statistics.emulator.space import InputSpace
from mlqmc_cli.statistics.emulator.term import PATHS

# The points on which paths are compared.
CLOUD_POINTS = 2**10
# An output with more entries than this, or more single numbers than that, shares components.
_MOST_ENTRIES_ALONE, _MOST_NUMBERS_ALONE = 6, 24
# Components are added until they leave this share of the spread, up to so many.
_NEGLIGIBLE_REST, _MOST_COMPONENTS = 1e-5, 8
# Entries are scaled by their spread, but by no less than this share of an array's largest.
_LEAST_SCALE = 0.05
# Points are evaluated in parts whose kernel matrices hold about so many numbers.
_VALUES_AT_ONCE = 2**16


@dataclass(frozen=True)
class Block:
    """Columns of the outputs that are emulated together: centre + components @ basis."""

    columns: Ints
    ladders: list[Ladder]
    centre: Floats
    basis: Floats  # (component, column)
    rest: Floats  # by column: the root mean square of what the components leave out

    def expanded(self, components: Floats, columns: slice | Ints = slice(None)) -> Floats:
        """From (..., component) to (..., column)."""
        return np.asarray(self.centre[columns] + components @ self.basis[:, columns])


class Draws:
    """A block's components at some points, on the last axis and in the outputs' units."""

    def __init__(self, block: Block, features: Floats) -> None:
        self._ladders, self._features = block.ladders, features
        rows = max(_VALUES_AT_ONCE // len(block.ladders[0].terms[0].values), 256)
        parts = [features[start : start + rows] for start in range(0, len(features), rows)]
        self.term_means = [np.hstack(list(map(each.term_means, parts))) for each in self._ladders]
        self._limits = [each.limit(means) for each, means in self._pairs()]

    def _pairs(self) -> Iterator[tuple[Ladder, Floats]]:
        return zip(self._ladders, self.term_means, strict=True)

    def _restored(self, components: list[Floats]) -> Floats:
        pairs = zip(self._ladders, components, strict=True)
        return np.stack([ladder.transform.inverse(values) for ladder, values in pairs], axis=-1)

    @cached_property
    def best(self) -> Floats:
        """(point, component): in the limit, or on the finest level if that is the target."""
        return self._restored(self._limits)

    @property
    def on_levels(self) -> Floats:
        """(level, point, component)."""
        return self._restored([np.cumsum(means, axis=0) for means in self.term_means])

    @cached_property
    def deviations(self) -> list[Floats]:
        """For each component, as (term, path, point), before its inverse transform."""
        return [ladder.deviations(self._features, means) for ladder, means in self._pairs()]

    def paths(self, only_term: int | None = None, noisy: bool = False) -> Floats:
        """(path, point, component): what `best` may be, but for the doubt about the mesh."""
        found, random = [], np.random.default_rng(len(self._features))
        for ladder, limit, own in zip(self._ladders, self._limits, self.deviations, strict=True):
            found.append(limit + (own.sum(axis=0) if only_term is None else own[only_term]))
            if noisy:
                scatter = random.standard_normal((PATHS, len(limit)))
                found[-1] += ladder.noise_by_path[:, None] * scatter
        return self._restored(found)

    def with_doubts(self) -> Floats:
        """(component, point, component): `best`, with each one's standard deviation in turn."""
        found = np.repeat(self.best[None], len(self._ladders), axis=0)
        for k, (ladder, means) in enumerate(self._pairs()):
            variance = ladder.variance(self._features, means) + (
                ladder.mesh_doubts(means) ** 2
            ).sum(0)
            found[k, :, k] = ladder.transform.inverse(self._limits[k] + np.sqrt(variance))
        return found

    def with_mesh_doubts(self) -> Floats:
        """(2 x component, point, component): `best`, with each doubt about the mesh in turn."""
        found = np.repeat(self.best[None], 2 * len(self._ladders), axis=0)
        for k, (ladder, means) in enumerate(self._pairs()):
            moved = self._limits[k] + ladder.mesh_doubts(means)
            found[2 * k : 2 * k + 2, :, k] = ladder.transform.inverse(moved)
        return found


class Emulator:
    def __init__(
        self,
        runs: Runs,
        levels: list[int],
        layout: Layout,
        space: InputSpace,
        seed: int,
        are_meshes: bool = True,
        extrapolate: Extrapolate | None = None,
        thresholds: Sequence[tuple[str, float]] = (),
        apart: Sequence[Ints] = (),
    ) -> None:
        """Each of `levels` needs a solved run at a point that the level before it solved too.

        `thresholds` are values that these outputs must be able to reach, though no run has.
        Each set of columns in `apart` is a block by itself.
        """
        self._thresholds = [(layout.columns[name], value) for name, value in thresholds]
        self.runs, self.levels, self.layout = runs, levels, layout
        self.space, self.seed = space, seed
        self.cloud = space.cloud(seed, "paths", CLOUD_POINTS, space.wider)
        self.cloud_features = space.features_of(space.at(self.cloud.scores))
        self._context = Context(
            self.cloud_features,
            self.cloud.weights,
            are_meshes,
            extrapolate,
            space.is_focused,
            runs.has_reused,
        )
        self.features, self.terms = space.features_of(runs.x), runs.terms(levels)
        taken = np.concatenate([np.zeros(0, int), *apart])
        others = (np.setdiff1d(columns, taken) for columns in _sets_of_columns(layout))
        self.blocks = [self._block(columns) for columns in (*apart, *others) if len(columns)]

    def within(self, space: InputSpace) -> "Emulator":
        """The same fit, asked about a part of its inputs' space that has the same features."""
        found = copy.copy(self)
        found.space, found.cloud = space, space.cloud(self.seed, "paths", CLOUD_POINTS, space.wider)
        found.cloud_features = space.features_of(space.at(found.cloud.scores))
        context = replace(self._context, features=found.cloud_features, weights=found.cloud.weights)
        context = replace(context, is_focused=space.is_focused)
        found.blocks = [
            replace(block, ladders=[ladder.on(context) for ladder in block.ladders])
            for block in self.blocks
        ]
        return found

    def block_of(self, column: int) -> Block:
        return next(block for block in self.blocks if column in block.columns)

    def _block(self, columns: Ints) -> Block:
        centre, basis, dual = np.zeros(1), np.ones((1, 1)), np.ones((1, 1))
        terms = [
            (fine.values[:, columns], None if coarse is None else coarse[:, columns])
            for fine, coarse in self.terms
        ]
        rest = np.zeros(len(columns))
        if len(columns) > 1:
            is_array = any(
                own.start <= columns[0] and columns[-1] < own.stop
                for own in self.layout.columns.values()
            )
            centre, basis, dual, rest = _components(terms, _LEAST_SCALE * is_array)

        def ladder(component: int) -> Ladder:
            def own(values: Floats) -> Floats:
                return np.asarray((values - centre) @ dual[component])

            runs = [
                TermRuns(
                    level.points,
                    self.features[level.points],
                    own(fine),
                    None if coarse is None else own(coarse),
                    level.batches,
                )
                for (level, _), (fine, coarse) in zip(self.terms, terms, strict=True)
            ]
            reached = [t for of, t in self._thresholds if of.start <= columns[0] < of.stop]
            return Ladder(runs, self._context, (self.seed, int(columns[0]), component), reached)

        return Block(columns, list(map(ladder, range(len(basis)))), centre, basis, rest)


def _sets_of_columns(layout: Layout) -> list[Ints]:
    outputs = [np.arange(own.start, own.stop) for own in layout.columns.values()]
    arrays = [each for each in outputs if len(each) > _MOST_ENTRIES_ALONE]
    numbers = [column for each in outputs if len(each) <= _MOST_ENTRIES_ALONE for column in each]
    if len(numbers) > _MOST_NUMBERS_ALONE:
        return [np.array(numbers), *arrays]
    return [*(np.array([column]) for column in numbers), *arrays]


def _components(
    terms: list[tuple[Floats, Floats | None]], least_scale: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """The centre, the basis, the dual basis that gives the components, and the rest by column."""
    first = terms[0][0]
    centre = np.where(np.ptp(first, axis=0) > 0, first.mean(axis=0), first[0])
    parts = [fine - (centre if coarse is None else coarse) for fine, coarse in terms]
    rows = np.vstack([part / len(part) ** 0.5 for part in parts])
    spreads = np.hypot.reduce(rows, axis=0, initial=0)
    scales = np.maximum(spreads, least_scale * spreads.max())
    divisors = np.where(scales > 0, scales, 1.0)
    _, sizes, directions = np.linalg.svd(rows / divisors, full_matrices=False)
    needed = int((sizes > _NEGLIGIBLE_REST * sizes[0]).sum())
    count = max(min(needed, _MOST_COMPONENTS, len(first) // 2), 1)
    basis = directions[:count] * scales * (spreads > 0)
    dual = directions[:count] / divisors
    left = np.hypot.reduce(rows - rows @ dual.T @ basis, axis=0, initial=0)
    # The components were fitted to these very runs, so others leave more.
    return centre, basis, dual, left * len(first) / max(len(first) - 2 * count, 1)
