"""Sobol' indices to a tolerance. pick_freeze.py has the formulas."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core import limits
from mlqmc_cli.core.designs import Design
from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.core.wording import counted
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.planner import Decision, Planner, unconverged
from mlqmc_cli.methods.targeted.pick_freeze import (
    FOLDS,
    Fits,
    Rows,
    corrected,
    folds_of,
    of_residuals,
)
from mlqmc_cli.methods.targeted.refinement import values_of
from mlqmc_cli.methods.targeted.target import Finding, State, Target
from mlqmc_cli.methods.terms import (
    Counting,
    Term,
    bias_beyond,
    fewest_points,
    guarded_term,
    noise_makes_bias,
    of_values,
    pooled,
)
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.expansion import Expansion
from mlqmc_cli.statistics.guards import Guarded
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

_MOST_SAMPLES_FITTED = 4096
# What a fit leaves has long tails, so its variance counts so many times as measured.
_MORE_LEFT = 1.5
# The folds' errors are correlated through their fits, which at worst doubles the variance.
_SAMPLES_PER_TERM_FOR_DOUBLING = 8.0
# A better fit is cheaper than pick-freeze samples up to so many on the first level, and on others.
_WORTH_FITTING = (1024, 64)
# The first pick-freeze samples of the first level, and of others.
_FIRST_MIXED = (64, 16)
# The shares of the tolerance above which what the fit leaves is sampled, and a level is added.
_MOST_UNRESOLVED, _MOST_LEVEL_BIAS, _HOPELESS_BIAS = 0.3, 0.5, 0.9
# A run does not end on fewer samples: a fit to those could miss an effect that is seldom seen.
_FEWEST_SAMPLES = 256


@dataclass(frozen=True)
class SobolState(State):
    ladder: Sequence[Guarded] = ()  # by level
    mixed: Sequence[tuple[int, Guarded]] = ()  # the points and errors of the first levels' mixtures
    unresolved: float = 0.0  # the most that residuals without mixtures could add to an index
    level_bias: Floats = field(default_factory=lambda: np.zeros(1))
    changes: tuple[Floats, Floats] | None = None  # the corrections' means and noise


class SobolIndices(Target):
    summary_key = "sobol"

    def __init__(self, derived: Derived, planner: Planner) -> None:
        super().__init__(derived, planner)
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
                data.append((points, values, folds_of(0, count, rows.level.replications)))
            by_fold = [
                Expansion.by_level(
                    (points.of_samples(kept := (folds != fold) & ~np.isnan(values)), values[kept])
                    for points, values, folds in data
                )
                for fold in range(FOLDS)
            ]
            self._fits = {counts: list(zip(*by_fold, strict=True))}
        return self._fits[counts]

    def assess(self, statistics: RunStatistics) -> SobolState:
        ladder = list(map(self._rows, statistics.levels))
        fits, auxiliary = self._fitted(ladder), {lv.group: lv for lv in statistics.auxiliary}
        of_ladder, of_mixtures, left = [], list[Floats](), []
        for position, rows in enumerate(ladder):
            own = fits[max(position - 1, 0) : position + 1][::-1]
            parts = rows.parts(own, self._inputs, rows.level.samples)
            of_ladder.append(corrected(parts[..., 1:]))
            left.append(np.sqrt(_MORE_LEFT * np.nanmean(corrected(parts[..., 0]) ** 2)))
            groups = [auxiliary.get(group) for group in self.mixtures(rows.level.group)]
            if len(of_mixtures) == position and None not in groups:
                others = [self._rows(each) for each in groups if each]
                count = min(each.level.samples for each in (rows, *others))
                second, *mixed = (each.parts(own, (), count)[..., 0] for each in others)
                of_mixtures.append(of_residuals(parts[:, :count, 0], second, np.array(mixed)))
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
        guarded, quantile = pooled(
            [guarded_term(t, self.setting) for t in terms], self.setting.goal
        )
        resolved, rest = sum(left[: len(of_mixtures)]), sum(left[len(of_mixtures) :])
        unresolved = float(min((2 * resolved * rest + rest**2) / variance, 1))
        changes = _changes(terms, guarded, len(ladder))
        level_bias = np.zeros_like(indices)
        if not self.setting.exact_levels:
            level_bias = (
                bias_beyond(*changes, self.setting) if len(ladder) > 1 else level_bias * np.nan
            )
        finding = Finding(
            np.clip(indices, 0, 1),
            np.sum([each.error_variance for each in guarded], axis=0),
            quantile,
            level_bias + unresolved,
            np.zeros_like(indices),
        )
        mixed_terms = [(t.points, g) for t, g in zip(terms, guarded, strict=True)][len(ladder) :]
        details = self._details(statistics, 1 - min(sum(left) ** 2 / _MORE_LEFT / variance, 1))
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
        runs = sum(
            lv.samples * len(lv.group)
            for lv in statistics.auxiliary
            if lv.group.serves == self.name
        )
        rest = f", and {counted(runs, 'pick-freeze run')} measure the rest" * bool(runs)
        words = f"A fit explains {explained:.2%} of the variance of {self.derived.of}{rest}."
        found = {"of": self.derived.of, "inputs": self._names, "explained": explained}
        return found | {"evaluations": runs, "words": words}

    def decide(self, state: SobolState, assessment: Assessment) -> Decision | None:
        statistics, own = assessment.statistics, assessment.criteria.of_output(self.name)
        counts, reason = self._next(state, assessment, Counting(assessment, own))
        if isinstance(counts, Decision) or counts is None:
            return counts
        counts = {group: min(count, self.setting.allowed.most) for group, count in counts.items()}
        if (
            not 0
            < self.planner.price_of(statistics.counts | counts, statistics)
            <= statistics.allowance
        ):
            return self.planner.exhausted(assessment)
        return Decision(counts, reason=f"{reason} ({self.name})")

    def _next(
        self, state: SobolState, assessment: Assessment, counting: Counting
    ) -> tuple[Counts | Decision | None, str]:
        setting, levels = self.setting, assessment.statistics.levels
        first, finest, has_tolerance = levels[0], levels[-1], setting.goal.has_tolerance
        if first.samples < _FEWEST_SAMPLES or (
            not state.ladder and first.samples < _WORTH_FITTING[0]
        ):
            return {
                first.group: fewest_points(setting, max(_FEWEST_SAMPLES, 2 * first.samples))
            }, "fitting"
        if not state.ladder:
            return unconverged(f"{self.derived.of} does not vary, so it has no Sobol' indices."), ""
        own = assessment.criteria.of_output(self.name)
        if has_tolerance and assessment.within_tolerance[own].all():
            return None, ""
        assert state.finding and state.changes
        allowed = counting.tolerance.min() if has_tolerance else state.finding.variance.max() ** 0.5
        if state.unresolved > _MOST_UNRESOLVED * allowed:
            return self._resolving(levels, len(state.mixed)), "sampling what the fit leaves"
        terms = self._terms(state, assessment)
        if not state.level_bias.max() <= _MOST_LEVEL_BIAS * allowed:
            if len(levels) > 1 and noise_makes_bias(*state.changes, setting):
                points = [term.have for term in terms]
                for position in range(max(len(levels) - 2, 1), len(levels)):
                    for at in range(position, len(terms), len(levels)):
                        points[at] = setting.allowed.up(2 * points[at])
                return self._counts(levels, points), "measuring the bias"
            if finest.level < setting.last:
                group = Group.of(finest.level + 1, finest.level)
                return {
                    group: fewest_points(setting, _FIRST_MIXED[1])
                }, "the bias needs more levels"
            if has_tolerance and not state.finding.bias.max() < _HOPELESS_BIAS * allowed:
                return self.planner.out_of_levels(assessment, own.start), ""
        if (more := counting.next_points(terms, counting.room())) is None:
            return self.planner.exhausted(assessment), ""
        return self._counts(levels, more), "approaching"

    def forecast(self, state: SobolState, assessment: Assessment) -> Decision | None:
        if not state.ladder:
            return self.decide(state, assessment)
        counting = Counting(assessment, assessment.criteria.of_output(self.name))
        room = counting.room(np.zeros_like(assessment.bias))
        points = counting.final_points(self._terms(state, assessment), room)
        return Decision(self._counts(assessment.statistics.levels, points))

    def _resolving(self, levels: Sequence[LevelStatistics], resolved: int) -> Counts:
        """More samples for the fits while those are cheap, and then the next level's mixtures."""
        level, kind = levels[resolved], bool(resolved)
        thin = [lv for lv in levels[resolved:] if lv.samples < _WORTH_FITTING[lv is not levels[0]]]
        if thin and thin[0] is level:
            return {level.group: self.setting.allowed.up(2 * level.points)}
        points = min(fewest_points(self.setting, _FIRST_MIXED[kind]), level.points)
        return dict.fromkeys(self.mixtures(level.group), points)

    def _terms(self, state: SobolState, assessment: Assessment) -> list[Term]:
        """Each level's own samples, and then each level's mixtures."""
        statistics = assessment.statistics

        def term(points: int, guarded: Guarded, cost: float) -> Term:
            variance = np.zeros(statistics.layout.width)
            variance[statistics.layout.columns[self.name]] = guarded.error_variance
            return Term(
                points, points, variance, guarded.decay[np.argmax(guarded.error_variance)], cost
            )

        groups = len(self._inputs) + 1
        return [
            term(lv.points, g, lv.cost)
            for lv, g in zip(statistics.levels, state.ladder, strict=True)
        ] + [
            term(*each, groups * lv.cost)
            for lv, each in zip(statistics.levels, state.mixed, strict=False)
        ]

    def _counts(self, levels: Sequence[LevelStatistics], points: Sequence[int]) -> Counts:
        """For `_terms`. A mixture needs the level's own sample of the same number."""
        counts = {level.group: count for level, count in zip(levels, points, strict=False)}
        for level, count in zip(levels, points[len(levels) :], strict=False):
            counts[level.group] = max(counts[level.group], count)
            counts |= dict.fromkeys(self.mixtures(level.group), count)
        return counts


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
