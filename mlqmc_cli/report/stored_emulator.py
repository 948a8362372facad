"""The emulator of a stored run, fitted again without the model."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.core.interpolation import interpolated
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.emulator.recipe import setting_from
from mlqmc_cli.methods.emulator.training import TrainingSet, fitted
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.points.inputs.recorded import RecordedInputs
from mlqmc_cli.report.fields import maps_to_finest
from mlqmc_cli.report.stored_statistics import adds_up
from mlqmc_cli.statistics.emulator.emulator import Emulator
from mlqmc_cli.statistics.emulator.questions import Answer, Questioner
from mlqmc_cli.statistics.emulator.runs import Runs
from mlqmc_cli.statistics.emulator.space import ConditionalSpace, InputSpace
from mlqmc_cli.store.reading import RunReader

NEEDS_THE_MODEL = "only the model's prolong can add up its levels"


@dataclass(frozen=True)
class StoredEmulator:
    emulator: Emulator
    setting: Setting
    outputs: list[str]  # the others need the model, and are 0 here

    @functools.cached_property
    def questioner(self) -> Questioner:
        return Questioner(self.emulator, shares=False)

    @property
    def runs(self) -> int:
        return sum(len(self.emulator.runs.levels[level].solved) for level in self.emulator.levels)

    @property
    def doubt_factor(self) -> float:
        """The doubt about the mesh is so many standard deviations, as the study's error is."""
        return float(self.setting.goal.quantile())

    @functools.cached_property
    def varies(self) -> Flags:
        """By column."""
        levels = [self.emulator.runs.levels[level].solved for level in self.emulator.levels]
        varies = np.asarray(sum(np.ptp(level.values, axis=0) for level in levels)) > 0
        if fixed := len(self.emulator.space.fixed):  # a mass varies with the design alone
            varies &= ~self.emulator.runs.decided_by_last(fixed)
        return varies

    @functools.cached_property
    def explained(self) -> Floats:
        """By column: the share of its variance that is not the emulator's error, or noise."""
        found, weights = np.ones(len(self.varies)), self.emulator.cloud.weights
        for block in self.emulator.blocks:
            draws = self.questioner.draws(block)
            # The median, since under a logarithm one path may be far off.
            misses = np.median(weights @ (draws.paths(noisy=True) - draws.best) ** 2, axis=0)
            left = misses @ block.basis**2 + block.rest**2
            centred = draws.best - weights @ draws.best
            fit = ((centred.T * weights) @ centred @ block.basis * block.basis).sum(axis=0)
            found[block.columns] = 1 - left / np.maximum(fit + left, np.finfo(float).tiny)
        return np.where(self.varies, found, 1.0)

    def error_of(self, answer: Answer) -> Floats:
        """A standard error that counts the emulator and the mesh."""
        return np.sqrt(answer.variance + (answer.bias / self.doubt_factor) ** 2)


class OnFinestGrid:
    """Stored outputs as the run's estimate has them, as far as that takes no model."""

    def __init__(self, reader: RunReader, levels: list[int], only: Sequence[str] = ()) -> None:
        self._index, finest = reader.index, reader.index.layouts[levels[-1]]
        self.layout = Layout(tuple(each for each in finest if not only or each[0] in only))
        self._maps: dict[str, Mapping[int, Any]] = {}
        for name, shape in self.layout:
            maps = maps_to_finest(reader.record, name, math.prod(shape[1:]))
            if maps or all(self._index.layouts[level].shapes[name] == shape for level in levels):
                self._maps[name] = maps

    @property
    def outputs(self) -> list[str]:
        return list(self._maps)

    def members(self, span: SampleRange) -> Iterator[Floats]:
        """The values of each. The stored ones are all on the grid of the finest member."""
        own, chunks = self._index.layouts[span.level], list(self._index.values(span))
        for values in map(np.vstack, zip(*(chunk.values for chunk in chunks), strict=True)):
            rows = np.zeros((len(values), self.layout.width))
            for name, maps in self._maps.items():
                part = np.nan_to_num(values[:, own.columns[name]])
                part = interpolated(maps[span.level], part) if maps else part
                rows[:, self.layout.columns[name]] = part
            yield np.where(np.isnan(values[:, :1]), np.nan, rows)


def has_errors(reader: RunReader, name: str) -> bool:
    """A run gives none if it has too few points for any, and then no report should."""
    errors = np.array(reader.record.summary["outputs"][name]["std_error"], float)
    return not np.isnan(errors).all()


def input_space(reader: RunReader) -> InputSpace:
    """Raises InputError unless the run's inputs can be made again."""
    if (record := reader.record.inputs) and record["distributions"] is None:
        raise InputError(
            "The model brings a distribution of its own, which a run file cannot hold. Describe "
            "the inputs under [model.inputs]."
        )
    recorded = RecordedInputs(record)
    return InputSpace(recorded.inputs, recorded.dimension(reader.record.resolutions[0]))


def fit(runs: Runs, levels: list[int], setting: Setting, layout: Layout) -> Emulator:
    # As in the run: sums in another order would round otherwise.
    with threadpool_limits(1, "blas"):
        return fitted(runs, levels, setting, layout)


@functools.lru_cache(maxsize=1)  # a page asks for statistics, and then for sensitivities
def emulator_of(reader: RunReader) -> StoredEmulator:
    """The one behind the summary, of a run that has `emulated_levels`."""
    record, space = reader.record, input_space(reader)
    levels, recipe = record.emulated_levels, record.progress["emulator"]
    grid, setting = OnFinestGrid(reader, levels), setting_from(recipe, space)

    def values(span: SampleRange) -> Floats:
        if span.level in levels:
            return next(grid.members(span))
        # The fit leaves these runs out, but their points keep their numbers.
        return np.full((span.size, grid.layout.width), np.nan)

    used = (
        s for s in record.training if s.group.design and s.group.design.batch in recipe["batches"]
    )
    runs = TrainingSet({span.group: values(span) for span in used}, space).runs
    found = StoredEmulator(fit(runs, levels, setting, grid.layout), setting, grid.outputs)
    return replace(found, outputs=[n for n in grid.outputs if _is_as_in_run(reader, found, n)])


@functools.lru_cache(maxsize=1)
def emulator_of_outputs(reader: RunReader) -> StoredEmulator:
    """For their distribution. A design's variables are not random, so they are held as shown."""
    whole = emulator_of(reader)
    if not (fixed := reader.record.progress["emulator"].get("fixed")):
        return whole
    space = ConditionalSpace(whole.emulator.space, np.array(fixed))
    return replace(whole, emulator=whole.emulator.within(space))


def _is_as_in_run(reader: RunReader, found: StoredEmulator, name: str) -> bool:
    """A model's prolong may act on one grid too."""
    own = found.emulator.layout.columns[name]
    terms = [
        fine.values[:, own] - (0 if coarse is None else coarse[:, own])
        for fine, coarse in found.emulator.terms
    ]
    stated = np.array(reader.record.summary["outputs"][name]["plain_estimate"], float)
    total = np.sum([term.mean(axis=0) for term in terms], axis=0)
    return stated.size == total.size and adds_up(total, terms[0].std(axis=0), stated)
