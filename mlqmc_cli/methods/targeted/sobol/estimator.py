"""A run's Sobol' indices: which samples they use, and the bias that finer levels would remove."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core import limits
from mlqmc_cli.core.designs import Design
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.wording import counted
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.targeted.sobol.indices import (
    MOST_SAMPLES_FITTED,
    Indices,
    estimate_indices,
    fitted,
    unmet_value,
    varying_entries,
)
from mlqmc_cli.methods.targeted.sobol.shares import Rows, Split, corrected
from mlqmc_cli.methods.targeted.target import Finding, State, entries_of
from mlqmc_cli.methods.terms import bias_beyond
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.hidden import hidden_variances
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

# A correction is taken to have at most this share of the jumps of the one below.
_FEWER_JUMPS = 0.5


@dataclass(frozen=True)
class SobolState(State):
    indices: Indices | None = None  # None until the samples show enough for an estimate
    has_unmet_value: bool = False  # of an input's list
    level_bias: Floats = field(default_factory=lambda: np.zeros(1))
    changes: tuple[Floats, Floats] | None = None  # the corrections' means and noise


class SobolEstimator:
    def __init__(self, derived: Derived, setting: Setting) -> None:
        self.derived, self.name, self.setting = derived, derived.name, setting
        assert self.setting.inputs is not None
        self._names, self._inputs = list(self.setting.inputs), list(self.setting.inputs.values())
        self._splits: dict[tuple[int, ...], Split] = {}

    def mixtures(self, group: Group) -> list[Group]:
        """The second point alone, and the first with each input from the second."""
        ranges = [((0, limits.DIMENSION),), *map(_as_ranges, self._inputs)]
        designs = (Design(group.level, self.name, swapped) for swapped in ranges)
        return [Group(group).designed(design) for design in designs]

    def assess(self, statistics: RunStatistics) -> SobolState:
        if self.derived.of in statistics.refined:
            raise InputError(
                f"derived.{self.name}: the grid of '{self.derived.of}' differs by level, so its "
                "entries have no Sobol' indices. Return its values at fixed places as an output."
            )
        ladder, setting = list(map(self._rows, statistics.levels)), self.setting
        varies, has_unmet_value = varying_entries(ladder), bool(unmet_value(ladder[0]))
        if has_unmet_value or not varies.any():
            zero = np.zeros(2 * len(self._inputs) * len(varies))
            unknown = Finding(zero, zero + 0.25, zero + 1, zero, zero)  # anything from 0 to 1
            return SobolState(True, unknown, has_unmet_value=has_unmet_value)
        mixed, hidden = list(self._mixed(statistics)), list(self._hidden(statistics, ladder))
        found = estimate_indices(ladder, mixed, self._split(ladder), setting, hidden)
        changes, zero = _changes(found, len(ladder)), np.zeros_like(found.estimate)
        if len(ladder) > 1 and not setting.exact_levels:
            level_bias = bias_beyond(*changes, setting, statistics.levels[-1].level)
        else:
            level_bias = zero + (0.0 if setting.exact_levels else np.nan)
        bias = level_bias + found.unresolved
        finding = Finding(found.estimate, found.variance, found.quantile, bias, zero)
        details = self._details(statistics, found.explained[varies].min(), int(np.sum(~varies)))
        return SobolState(True, finding, details, found, False, level_bias, changes)

    def _rows(self, level: LevelStatistics) -> Rows:
        assert level.coordinates is not None
        values = np.array([entries_of(level, self.derived.of, k) for k in range(len(level.group))])
        span = SampleRange(level.group, 0, level.samples)
        return Rows(span, values, level.coordinates, self.setting.listed)

    def _hidden(self, statistics: RunStatistics, ladder: Sequence[Rows]) -> Iterator[Floats]:
        """By entry: the variance of jumps that a correction, if mostly zero, may not have shown."""
        own = statistics.layout.columns[self.derived.of]
        of_means = hidden_variances(statistics)
        below = np.array(np.inf)
        for level, rows in zip(statistics.levels[1:], ladder[1:], strict=True):
            is_sparse = np.mean(corrected(rows.values) == 0, axis=0) > 0.5
            suspected = is_sparse * of_means[level.group][own]
            yield (hidden := np.minimum(suspected, _FEWER_JUMPS * below))
            below = level.correction.variance[own] + hidden

    def _split(self, ladder: Sequence[Rows]) -> Split:
        counts = tuple(min(rows.span.size, MOST_SAMPLES_FITTED) for rows in ladder)
        if counts not in self._splits:
            self._splits = {counts: fitted(ladder, self._inputs, self.setting.replications)}
        return self._splits[counts]

    def _mixed(self, statistics: RunStatistics) -> Iterator[list[Rows]]:
        """The pick-freeze samples of each level, up to the first that lacks some."""
        present = {level.group: level for level in statistics.auxiliary}
        for level in statistics.levels:
            if not set(groups := self.mixtures(level.group)) <= set(present):
                return
            yield [self._rows(present[group]) for group in groups]

    def _details(
        self, statistics: RunStatistics, explained: float, constant: int
    ) -> dict[str, object]:
        """For an array, `explained` is that of the worst entry, and `constant` counts entries."""
        output, own = self.derived.of, statistics.layout.columns[self.derived.of]
        mixed = (level for level in statistics.auxiliary if level.group.serves == self.name)
        runs = sum(level.samples * len(level.group) for level in mixed)
        words = f"A fit explains {explained:.2%} of the variance of {output}"
        words += " in the entry that it fits worst" * (own.stop - own.start > 1)
        words += f", and {counted(runs, 'pick-freeze run')} measure the rest." if runs else "."
        if constant:
            words += (
                f" It is constant in {constant:,} of its entries, whose indices are given as 0."
            )
        found = {"of": output, "inputs": self._names, "explained": float(explained)}
        return found | {"evaluations": runs, "words": words}


def _changes(indices: Indices, levels: int) -> tuple[Floats, Floats]:
    """The mean and noise of each correction to the indices, as (correction, column)."""
    means, variances = np.zeros((2, levels, len(indices.estimate)))
    for position, (term, each) in enumerate(zip(indices.terms, indices.guarded, strict=True)):
        means[position % levels] += term.fine.mean
        variances[position % levels] += each.error_variance
    return means[1:], np.sqrt(variances[1:])


def _as_ranges(coordinates: Sequence[int]) -> tuple[tuple[int, int], ...]:
    """Each run of consecutive coordinates as (start, stop)."""
    runs = itertools.groupby(enumerate(coordinates), lambda each: each[1] - each[0])
    members = ([coordinate for _, coordinate in run] for _, run in runs)
    return tuple((own[0], own[-1] + 1) for own in members)
