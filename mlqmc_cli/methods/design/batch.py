"""The next runs of a design study: where the errors decide the choice, on the levels that pay."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.designs import Training
from mlqmc_cli.core.groups import Counts
from mlqmc_cli.methods.design.candidate import SAME, Candidate
from mlqmc_cli.methods.design.choice import CAUTION, Choice
from mlqmc_cli.methods.design.estimator import DesignAssessment
from mlqmc_cli.methods.emulator import points
from mlqmc_cli.methods.emulator.batch import LEVELS_OF_EXTREMES
from mlqmc_cli.methods.emulator.interests import Interest, least_sure, near_the_limit
from mlqmc_cli.methods.emulator.training import training_group
from mlqmc_cli.statistics.emulator.space import ConditionalSpace, normal_scores
from mlqmc_cli.statistics.emulator.tails import resampled

# Runs are chosen for so many needs at most, if those are above this share of the largest.
_MOST_NEEDS, _LEAST_NEED = 5, 0.25
# The points at which the needs are measured, and from which the runs are chosen: in all.
_POINTS, _POINTS_ANYWHERE = 192, 48
# The designs of those points scatter by this share of each range.
_SCATTER = 0.015
# A constraint bears on the choice if its limit is within so many error bounds.
_ACTIVE = 2 * CAUTION
# Extreme inputs at the chosen design: two for each input within these counts, and this share of a
# budget at most.
_EXTREMES, _EXTREMES_OF_BUDGET = (4, 8), 0.12


class Need(NamedTuple):
    """One column's error at one design should fall by this factor."""

    factor: float
    candidate: Candidate
    column: int


def needs_of(assessment: DesignAssessment) -> list[Need]:
    """The largest first."""
    choice, found = assessment.choice, dict[tuple[int, int], Need]()
    each_need = list(_needs_of_choice(choice)) if choice else []
    for candidate in [choice.chosen] if choice else assessment.candidates:
        worst = np.argsort(-candidate.shortfall, kind="stable")[:_MOST_NEEDS].tolist()
        each_need += [Need(float(candidate.shortfall[each]), candidate, each) for each in worst]
    for need in sorted(each_need, key=lambda each: -each.factor):
        found.setdefault((id(need.candidate), need.column), need)
    first, *others = list(found.values())[:_MOST_NEEDS]
    return [first, *(each for each in others if each.factor > _LEAST_NEED * first.factor)]


def _needs_of_choice(choice: Choice) -> Iterator[Need]:
    """What keeps the gap to the rival open, or leaves it unsure whether a design is feasible."""
    factor = choice.gap_share if choice.is_feasible else 2.0
    places = [(choice.chosen, factor)]
    if choice.at_rival:
        places = [(choice.chosen, factor / 3), (choice.at_rival, factor)]
    for candidate, factor in places:
        responses = choice.search.responses
        bears = [each.limit is None or not candidate.meets(each, _ACTIVE) for each in responses]
        doubts = choice.search.doubts(candidate.design) * bears
        for each, share in zip(responses, doubts / (doubts.max() or 1), strict=True):
            yield Need(factor * float(share), candidate, each.column)


class DesignBatch:
    def __init__(self, assessment: DesignAssessment, needs: list[Need], confirms: bool) -> None:
        """One that `confirms` runs at the designs of its needs, and nowhere near them."""
        self._assessment, self._needs, self._confirms = assessment, needs, confirms
        self._problem, self._training = assessment.problem, assessment.training
        self._space, self._emulator = assessment.training.space, assessment.emulator
        self._number = assessment.training.batches
        self._random = np.random.default_rng([self._emulator.seed, self._number])

    @cached_property
    def _interests(self) -> list[Interest]:
        return list(map(self._interest, self._needs))

    def _interest(self, need: Need) -> Interest:
        """Inputs near a limit or all over their distribution, with designs around the need's."""
        found, count = need.candidate.assessment, _POINTS // len(self._needs)
        emulator, source = found.emulator, found.source_column(need.column)
        space, columns = emulator.space, found.statistics.layout.columns
        assert isinstance(space, ConditionalSpace)
        scores = space.wider * normal_scores(
            emulator.seed, f"design {self._number}", _POINTS, space.dimension
        )
        scores, weights = scores[:count].clip(-3, 3), np.ones(count)
        for each in found.setting.derived:
            is_own = columns[each.name].start <= need.column < columns[each.name].stop
            functional = each.functional if is_own else None
            if tail := functional and found.questioner.tail(functional, slice(source, source + 1)):
                near = near_the_limit(tail, 1.0)
                assert near.scores is not None
                scores = near.scores[resampled(near.weights, count)]
        scores = space.completed(scores)
        scores[:, -len(self._problem.variables) :] = self._around(need.candidate, count)
        ladder, share = least_sure(emulator.block_of(source)), need.factor + 1e-9
        return Interest(ladder, self._space.features_at(scores), weights / count, share, scores)

    def _around(self, candidate: Candidate, count: int) -> Floats:
        """Scores of designs: towards the rival too, if it has no estimate of its own."""
        problem, choice = self._problem, self._assessment.choice
        designs = np.tile(candidate.design, (count, 1))
        if choice and not self._confirms:
            if candidate is (choice.at_rival or choice.chosen):
                designs += self._random.random((count, 1)) * (choice.rival.design - designs)
            designs += _SCATTER * problem.is_range * self._random.standard_normal(designs.shape)
        return problem.scores_at(problem.snapped(designs))

    def _offered(self) -> Floats:
        own = [each.scores for each in self._interests if each.scores is not None]
        if self._confirms:
            return np.vstack(own)
        anywhere = points.candidates(self._space, self._emulator.seed, self._number, 0)
        offered = np.vstack([*own, anywhere[1 : _POINTS_ANYWHERE + 1]])
        designs = self._problem.designs_of(self._space.at(offered))
        may_solve = self._assessment.tried.nearness_to_failure(designs) < 0
        return np.asarray(offered[may_solve] if may_solve.any() else offered)

    @cached_property
    def _tests(self) -> Floats:
        """Points for the first level that no error asks for."""
        assessment, problem, choice = self._assessment, self._problem, self._assessment.choice
        if self._confirms:
            return self._extremes[:0]
        level = self._emulator.runs.levels[self._emulator.levels[0]]
        plain = normal_scores(
            self._emulator.seed, f"plain {self._number}", 64, self._space.dimension
        )
        found = points.untried_values(self._space, self._training.scores_at(level.points), plain)
        if choice and assessment.tried.is_avoided.any():  # they bisect the border of failure
            probes = plain[-2:] / 2
            designs = np.array([choice.rival.design, choice.chosen.design])
            probes[:, -len(problem.variables) :] = problem.scores_at(designs)
            found = np.vstack([found, probes])
        return found

    @cached_property
    def _extremes(self) -> Floats:
        """Once the choice has settled: a region of failure that was smoothed away shows there."""
        found, emulation = self._needs[0].candidate.assessment, self._assessment.setting.emulation
        space = found.emulator.space
        assert emulation is not None and isinstance(space, ConditionalSpace)
        depth = min(LEVELS_OF_EXTREMES, len(self._emulator.levels))
        count = np.clip(2 * space.dimension, *_EXTREMES)
        count = int(min(count, _EXTREMES_OF_BUDGET * emulation.most_runs / depth))
        choice, is_random = self._assessment.choice, self._assessment.has_random_inputs
        is_due = self._confirms or not choice or (choice.is_feasible and not choice.at_rival)
        if len(self._training.extremes) or not (count and is_random and is_due):
            return self._training.extremes[:0]
        chances = [each.limit for each in self._assessment.responses if each.is_probability]
        limit = float(
            np.abs(self._problem.scores_at(np.array([*filter(None, chances), 0.5]))).max()
        )
        return space.completed(points.extreme_points(space, found.emulator.seed, count, limit))

    def test_counts(self, levels: int) -> Ints:
        positions = np.arange(levels)
        extremes = len(self._extremes) * (positions < LEVELS_OF_EXTREMES)
        return np.asarray(len(self._tests) * (positions == 0) + extremes)

    def groups(self, levels: list[int], more: Ints, with_tests: bool) -> Counts:
        """So many `more` runs on each level beside the tests, at points that the one below has."""
        setting, runs, found = self._assessment.setting, self._emulator.runs, Counts()
        offered = self._offered()
        serves = Training.CONFIRMING if self._confirms else Training.CHOSEN
        for position, level in enumerate(levels):
            earlier = runs.levels[level].points if level in runs.levels else np.zeros(0, int)
            taken = self._training.scores_at(earlier)
            tests, extremes = (
                self._space.without(own if with_tests and position < depth else own[:0], taken)
                for own, depth in ((self._tests, 1), (self._extremes, LEVELS_OF_EXTREMES))
            )
            fixed = np.vstack([tests, extremes])
            offered, chosen = self._space.without(offered, np.vstack([taken, fixed])), offered[:0]
            if more[position] and len(offered):
                tried = np.vstack(
                    [self._emulator.features[earlier], self._space.features_at(fixed)]
                )
                term = position if position < len(self._emulator.levels) else None
                features, count = self._space.features_at(offered), int(more[position])
                chosen = offered[points.best_points(features, count, tried, self._interests, term)]
            chosen = np.vstack([chosen, tests])
            x = self._training.exact_inputs(chosen)
            found |= training_group(setting, level, extremes, self._number, Training.EXTREME)
            found |= training_group(setting, level, chosen, self._number, serves, x)
            solved = runs.levels[level].solved.points if level in runs.levels else earlier
            solved = self._training.possible(solved)
            offered = np.vstack([chosen, self._among_the_needs(self._training.scores_at(solved))])
        return found

    def _among_the_needs(self, scores: Floats) -> Floats:
        """Of earlier points, those that a finer level may take."""
        if not (self._confirms and len(scores)):
            return scores
        designs = np.array([each.candidate.design for each in self._needs])
        own = self._problem.designs_of(self._space.at(scores))
        return np.asarray(scores[self._problem.distances(own, designs).min(axis=1) < SAME])
