"""The indices and their errors, from the ladder's samples and any pick-freeze samples."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core import limits
from mlqmc_cli.core.designs import Design
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.wording import counted
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.targeted.sobol.pick_freeze import (
    Fits,
    Rows,
    corrected,
    of_residuals,
)
from mlqmc_cli.methods.targeted.target import Finding, State, values_of
from mlqmc_cli.methods.terms import (
    bias_beyond,
    guarded_term,
    of_values,
    pooled,
)
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.expansion import FOLDS, Expansion
from mlqmc_cli.statistics.folds import folds_of
from mlqmc_cli.statistics.guards import Guarded
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

_MOST_SAMPLES_FITTED = 4096
# What a fit leaves has long tails, so its variance counts so many times as measured.
_MORE_LEFT = 1.5
# The folds' errors are correlated through their fits, which at worst doubles the variance.
_SAMPLES_PER_TERM_FOR_DOUBLING = 8.0
# Mixtures show their own variance once they should hold about so many of the largest residuals.
_EVENTS_TO_TRUST = 8.0


@dataclass(frozen=True)
class SobolState(State):
    ladder: Sequence[Guarded] = ()  # by level
    # The points and errors of the first levels' mixtures.
    mixed: Sequence[tuple[float, Guarded]] = ()
    unresolved: float = 0.0  # the most that residuals without mixtures could add to an index
    level_bias: Floats = field(default_factory=lambda: np.zeros(1))
    changes: tuple[Floats, Floats] | None = None  # the corrections' means and noise


class SobolEstimator:
    def __init__(self, derived: Derived, setting: Setting) -> None:
        self.derived, self.name, self.setting = derived, derived.name, setting
        assert self.setting.inputs is not None
        self._names, self._inputs = list(self.setting.inputs), list(self.setting.inputs.values())
        self._fits: dict[tuple[int, ...], list[Fits]] = {}

    def mixtures(self, group: Group) -> list[Group]:
        """The second point alone, and the first with each input from the second."""
        ranges = [((0, limits.DIMENSION),), *map(_as_ranges, self._inputs)]
        designs = (Design(group.level, self.name, swapped) for swapped in ranges)
        return [Group(group).designed(design) for design in designs]

    def _rows(self, level: LevelStatistics) -> Rows:
        members = range(len(level.group))
        return Rows(level, np.array([values_of(level, self.derived.of, k) for k in members]))

    def _fitted(self, ladder: Sequence[Rows]) -> list[Fits]:
        """By level and fold, of the output on that level."""
        counts = tuple(min(rows.level.samples, _MOST_SAMPLES_FITTED) for rows in ladder)
        if counts not in self._fits:
            data = []
            for rows, count in zip(ladder, counts, strict=True):
                ((_, points),) = rows.blocks(count)
                values = corrected(rows.values[:, :count])
                folds = folds_of(np.arange(count), rows.level.replications, FOLDS)
                data.append((points, values, folds))
            by_fold = [
                Expansion.by_level(
                    (points.of_samples(kept := (folds != fold) & ~np.isnan(values)), values[kept])
                    for points, values, folds in data
                )
                for fold in range(FOLDS)
            ]
            self._fits = {counts: list(zip(*by_fold, strict=True))}
        return self._fits[counts]

    def _shares(
        self, ladder: Sequence[Rows], fits: Sequence[Fits], statistics: RunStatistics
    ) -> tuple[list[Floats], list[Floats], list[Floats]]:
        """By level: the (sample, share) of its own samples, those of its mixtures if it has any,
        and the (member, sample) of what its fits leave."""
        auxiliary = {level.group: level for level in statistics.auxiliary}
        of_ladder, of_mixtures, residuals = [], list[Floats](), []
        for position, rows in enumerate(ladder):
            own = fits[max(position - 1, 0) : position + 1][::-1]
            parts = rows.parts(own, self._inputs, rows.level.samples)
            of_ladder.append(corrected(parts[..., 1:]))
            residuals.append(parts[..., 0])
            groups = [auxiliary.get(group) for group in self.mixtures(rows.level.group)]
            if len(of_mixtures) == position and None not in groups:
                others = [self._rows(each) for each in groups if each]
                count = min(each.level.samples for each in (rows, *others))
                second, *mixed = (each.parts(own, (), count)[..., 0] for each in others)
                of_mixtures.append(of_residuals(parts[:, :count, 0], second, np.array(mixed)))
        return of_ladder, of_mixtures, residuals

    def assess(self, statistics: RunStatistics) -> SobolState:
        ladder = list(map(self._rows, statistics.levels))
        fits = self._fitted(ladder)
        of_ladder, of_mixtures, residuals = self._shares(ladder, fits, statistics)
        left = [np.sqrt(_MORE_LEFT * np.nanmean(corrected(each) ** 2)) for each in residuals]
        total = sum(np.nanmean(each, axis=0) for each in (*of_ladder, *of_mixtures))
        assert isinstance(total, np.ndarray)
        # Noisy corrections can make the sum negative; the coarsest level's variance cannot be.
        variance = total[0] if total[0] > 0 else np.nanmean(of_ladder[0][:, 0])
        if not variance > 0:
            return self._without_variance(total)
        indices = total[1:] / variance

        def linearised(rows: Rows, values: Floats) -> LevelStatistics:
            influence = (values[:, 1:] - indices * values[:, :1]) / variance
            return of_values(rows.level.group, influence, self.setting)

        terms = [*map(linearised, ladder, of_ladder), *map(linearised, ladder, of_mixtures)]
        for position, term in enumerate(terms[: len(ladder)]):
            new = len(fits[position][0].terms) - len(fits[position - 1][0].terms) * bool(position)
            shared = min(_SAMPLES_PER_TERM_FOR_DOUBLING * (new + 1) / term.count, 1)
            widened = term.fine.plus_noise(term.fine, np.array(shared))
            terms[position] = replace(term, correction=widened)
        guarded = [guarded_term(term, self.setting) for term in terms[: len(ladder)]]
        for term, own in zip(terms[len(ladder) :], residuals, strict=False):
            missed = _unseen_tail(own / np.sqrt(variance), term.count)
            guarded.append(guarded_term(term, self.setting, missed=missed))
        guarded, quantile = pooled(guarded, self.setting.goal)
        resolved, rest = sum(left[: len(of_mixtures)]), sum(left[len(of_mixtures) :])
        unresolved = float(min((2 * resolved * rest + rest**2) / variance, 1))
        changes = _changes(terms, guarded, len(ladder))
        level_bias = np.full_like(indices, 0.0 if self.setting.exact_levels else np.nan)
        if len(ladder) > 1 and not self.setting.exact_levels:
            level_bias = bias_beyond(*changes, self.setting, ladder[-1].level.level)
        finding = Finding(
            np.clip(indices, 0, 1),
            np.sum([each.error_variance for each in guarded], axis=0),
            quantile,
            level_bias + unresolved,
            np.zeros_like(indices),
        )
        mixed_terms = [(t.points, g) for t, g in zip(terms, guarded, strict=True)][len(ladder) :]
        unexplained = min(float(sum(left) ** 2 / _MORE_LEFT / variance), 1)
        details = self._details(statistics, 1 - unexplained)
        return SobolState(
            True,
            finding,
            details,
            guarded[: len(ladder)],
            mixed_terms,
            unresolved,
            level_bias,
            changes,
        )

    def _without_variance(self, total: Floats) -> SobolState:
        zero = np.zeros(len(total) - 1)
        return SobolState(True, Finding(zero, zero + 0.25, zero + 1, zero, zero))

    def _details(self, statistics: RunStatistics, explained: float) -> dict[str, object]:
        own = (level for level in statistics.auxiliary if level.group.serves == self.name)
        runs = sum(level.samples * len(level.group) for level in own)
        rest = f", and {counted(runs, 'pick-freeze run')} measure the rest" if runs else ""
        words = f"A fit explains {explained:.2%} of the variance of {self.derived.of}{rest}."
        found = {"of": self.derived.of, "inputs": self._names, "explained": explained}
        return found | {"evaluations": runs, "words": words}


def _unseen_tail(residuals: Floats, samples: int) -> float:
    """The variance that a level's residuals promise its mixtures, until so many can show it."""
    squares = corrected(residuals**2)
    if not (spread := float(np.nanvar(squares))):
        return 0.0
    one_in = spread / np.nanmean(np.abs(squares)) ** 2  # of the samples carries the squares
    return float(spread / 2 * np.exp(-samples / (_EVENTS_TO_TRUST * one_in)))


def _changes(
    terms: Sequence[LevelStatistics], guarded: Sequence[Guarded], levels: int
) -> tuple[Floats, Floats]:
    """The mean and noise of each correction to the indices, as (correction, index)."""
    means, variances = np.zeros((2, levels, len(terms[0].fine.mean)))
    for position, (term, each) in enumerate(zip(terms, guarded, strict=True)):
        means[position % levels] += term.fine.mean
        variances[position % levels] += each.error_variance
    return means[1:], np.sqrt(variances[1:])


def _as_ranges(coordinates: Sequence[int]) -> tuple[tuple[int, int], ...]:
    def runs() -> Iterator[tuple[int, int]]:
        for _, run in itertools.groupby(enumerate(coordinates), lambda each: each[1] - each[0]):
            own = [coordinate for _, coordinate in run]
            yield own[0], own[-1] + 1

    return tuple(runs())
