"""The next batch of an emulator: from counts for each level to groups of chosen points."""

import math
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.designs import Training
from mlqmc_cli.core.groups import Counts
from mlqmc_cli.methods.emulator import points
from mlqmc_cli.methods.emulator.estimator import EmulatorAssessment
from mlqmc_cli.methods.emulator.interests import Interest, everywhere, near_the_limit
from mlqmc_cli.methods.emulator.training import training_group
from mlqmc_cli.statistics.constant_outputs import RULE_OF_THREE
from mlqmc_cli.statistics.emulator.emulator import CLOUD_POINTS, Draws
from mlqmc_cli.statistics.emulator.space import normal_scores
from mlqmc_cli.statistics.emulator.tails import resampled

# The points are chosen for at most so many ladders, of the outputs that are furthest off.
_MOST_INTERESTS, _LEAST_SHARE = 3, 0.05
# A far tail is believed once so many runs lie in it, unless its chance is negligible.
_RUNS_IN_A_TAIL = 3
# Few inputs get so many extreme points where a far tail is asked for, and those go no farther than
# for an event with this chance.
_EXTREMES_FOR_A_TAIL, _RAREST_LIMIT = 8, 1e-8
# Extreme inputs are tried on so many of the first levels.
LEVELS_OF_EXTREMES = 2
# Three for each input, up to so many; and within these shares of a budget, and of the cost so far.
_MOST_EXTREMES, _EXTREMES_OF_BUDGET, _EXTREMES_OF_SPENT = 12, 0.2, 1.0
# A reused run stands in for an extreme point if it goes this share of the way towards it.
_NEARLY_EXTREME = 0.75


class NextBatch:
    def __init__(self, assessment: EmulatorAssessment, need: Floats, costs: Floats) -> None:
        """`need` is by criterion, and `costs` are those of a run on each level in use."""
        self._assessment, self._need, self._costs = assessment, need, costs
        self._emulator, self._training = assessment.emulator, assessment.training
        self._space, self._seed = self._emulator.space, self._emulator.seed
        self.number = self._training.batches

    @cached_property
    def interests(self) -> list[Interest]:
        """The neediest first."""
        assessment, found = self._assessment, dict[object, Interest]()
        error, most = np.nan_to_num(assessment.error), self._need.max()
        for criterion in np.argsort(-self._need, kind="stable")[:_MOST_INTERESTS]:
            column = assessment.criteria.column(int(criterion), error)
            share, source = float(self._need[criterion]) + 1e-9, assessment.source_column(column)
            if found and share < _LEAST_SHARE * most:
                break
            if tail := assessment.tails.get(column):
                found[tail] = near_the_limit(tail, share)
            elif (key := id(self._emulator.block_of(source))) not in found:
                found[key] = everywhere(self._emulator, source, share)
        return list(found.values())

    def _candidates(self, count: int) -> Floats:
        own = [each.scores for each in self.interests if each.scores is not None]
        fresh = points.candidates(self._space, self._seed, self.number, count)
        return np.vstack([fresh[:: 2 if own and count < len(fresh) / 4 else 1], *own])

    def decays(self) -> Floats:
        offered = self._space.features_at(self._candidates(0))
        terms = range(len(self._emulator.levels))
        return np.array([points.decay(offered, self.interests[0], term) for term in terms])

    @cached_property
    def tests(self) -> list[Floats]:
        """For each of the first levels: the points that it lacks, though no error asks for them."""
        levels = self._emulator.levels[:LEVELS_OF_EXTREMES]
        tried = self._training.scores_at(self._emulator.runs.levels[levels[-1]].points)
        plain = normal_scores(self._seed, f"plain {self.number}", 256, self._space.dimension)
        listed = points.untried_values(self._space, tried, plain)
        wanted = np.vstack([listed, self._probes, self._extremes])
        return [self._untried(wanted, level) for level in levels]

    @cached_property
    def _extremes(self) -> Floats:
        """Once tried, they stay the same, and move up as levels are dropped."""
        if len(earlier := self._training.extremes):
            return earlier
        statistics, emulation = self._assessment.statistics, self._assessment.setting.emulation
        assert emulation is not None
        depth = min(LEVELS_OF_EXTREMES, len(self._costs))
        cost, spent = self._costs[:depth].sum(), statistics.worth
        chances = self._assessment.far_chances.values()
        count = min(
            max(3 * self._space.dimension, _EXTREMES_FOR_A_TAIL * bool(chances)),
            _MOST_EXTREMES,
            max(_EXTREMES_OF_SPENT * spent / cost, 2),
            _EXTREMES_OF_BUDGET * (spent + statistics.allowance) / cost,
            _EXTREMES_OF_BUDGET * emulation.most_runs / depth,
        )
        limit = -float(ndtri(max(min(chances, default=0.5), _RAREST_LIMIT)))
        extremes = points.extreme_points(self._space, self._seed, int(count), limit)
        reach = (extremes @ self._training.reused_scores.T).max(axis=1, initial=0)
        return np.asarray(extremes[reach < _NEARLY_EXTREME * (extremes**2).sum(axis=1)])

    @cached_property
    def _probes(self) -> Floats:
        """Runs inside each far tail, which could refute what the emulator only extrapolates."""
        emulator, found = self._emulator, [np.zeros((0, self._space.dimension))]
        level = emulator.runs.levels[emulator.levels[:LEVELS_OF_EXTREMES][-1]]
        for tail, matters in self._assessment.far_chances.items():
            cloud = tail.cloud(CLOUD_POINTS)
            values = tail.values(Draws(tail.block, self._space.features_at(cloud.scores)).best)
            edge = tail.edge(values, cloud.weights)
            inside = cloud.weights * (tail.sign * (values - edge) > 0)
            at_runs = tail.values(Draws(tail.block, emulator.features[level.points]).best)
            lacking = _RUNS_IN_A_TAIL - int((tail.sign * (at_runs - edge) > 0).sum())
            if lacking > 0 and inside.sum() > matters:
                found.append(cloud.scores[resampled(inside, lacking)])
        return np.vstack(found)

    def _untried(self, scores: Floats, level: int) -> Floats:
        earlier = self._training.scores_at(self._emulator.runs.levels[level].points)
        return self._space.without(scores, earlier)

    def test_counts(self) -> Ints:
        """By level. Events down to `tolerance.rarest` are looked for on all that could show one."""
        assessment, counts = self._assessment, np.zeros(len(self._emulator.levels), int)
        counts[: len(self.tests)] = list(map(len, self.tests))
        wanted = math.ceil(RULE_OF_THREE / (assessment.goal.rarest or math.inf))
        for position, level in enumerate(assessment.first_terms):
            counts[position] = max(counts[position], wanted - level.count)
        return counts

    def groups(self, levels: list[int], more: Ints, with_tests: bool) -> Counts:
        """So many `more` runs on each level, tests included."""
        setting, runs, found = self._assessment.setting, self._emulator.runs, Counts()
        offered, extremes = self._fresh(int(more[0])), self._extremes
        for position, level in enumerate(levels):
            fixed = (
                self.tests[position] if with_tests and position < len(self.tests) else offered[:0]
            )
            earlier = runs.levels[level].points if level in runs.levels else np.zeros(0, int)
            offered = self._space.without(
                offered, np.vstack([fixed, self._training.scores_at(earlier)])
            )
            tried = np.vstack([self._emulator.features[earlier], self._space.features_at(fixed)])
            term = position if position < len(self._emulator.levels) else None
            chosen, count = offered[:0], int(more[position]) - len(fixed)
            if count > 0 and len(offered):
                features = self._space.features_at(offered)
                chosen = offered[points.best_points(features, count, tried, self.interests, term)]
            new = np.vstack([chosen, fixed])
            ordinary = self._space.without(new, extremes)
            for serves, scores in (
                (Training.CHOSEN, ordinary),
                (Training.EXTREME, self._space.without(new, ordinary)),
            ):
                x = self._training.exact_inputs(scores)
                found |= training_group(setting, level, scores, self.number, serves, x)
            solved = runs.levels[level].solved.points if level in runs.levels else earlier
            offered = np.vstack([self._training.scores_at(self._training.possible(solved)), new])
        return found

    def _fresh(self, count: int) -> Floats:
        """Candidates for the first level, less those nearer to a failed run than to any other."""
        first = self._emulator.levels[0]
        scores = self._untried(self._candidates(count), first)
        level = self._emulator.runs.levels[first]
        if len(level.solved) == len(level) or not len(scores):
            return scores
        offsets = self._space.features_at(scores)[:, None] - self._emulator.features[level.points]
        nearest = (offsets**2).sum(axis=-1).argmin(axis=1)
        return np.asarray(scores[~np.isnan(level.values[nearest, 0])])
