"""Where a calibration runs the solver: over the prior at first, and then where the data may fit."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from mlqmc_cli.arrays import Flags, Floats, Ints
from mlqmc_cli.core.groups import Counts
from mlqmc_cli.methods.calibration import spaces
from mlqmc_cli.methods.calibration.estimator import CalibratedAssessment
from mlqmc_cli.methods.calibration.findings import misfit
from mlqmc_cli.methods.emulator import points
from mlqmc_cli.methods.emulator.interests import Interest, everywhere
from mlqmc_cli.methods.emulator.opening import first_levels, levels_and_counts
from mlqmc_cli.methods.emulator.training import training_group
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.emulator.ladder import Ladder
from mlqmc_cli.statistics.emulator.space import normal_scores

# The points are chosen for so many ladders, those whose errors matter most.
_MOST_INTERESTS = 3
# One point in so many of the first batch has its conditions from their distributions.
_FOR_PREDICTIONS = 4
# So many points of the prior are searched for regions that may fit, with the emulator's standard
# deviations taken so many times.
_SEARCH_POINTS, _CAUTION = 2**12, 2.0
# A point fits if its chi-square is below this quantile of the posterior's. It seems not to if
# the root of its chi-square is larger by this.
_FITS, _CLEARLY_WORSE = 0.95, 2.0
# The search ends once the points in doubt are this share of the prior, or of those that fit.
_OPEN_SHARE_OF_PRIOR, _OPEN_SHARE_OF_FITTING = 0.002, 0.03
# The emulator cannot doubt a feature that no run has touched. So the prior is cut into cells, and
# each gets a run: so many for each calibrated input and so many more, up to a limit. There are
# twice as many before a model is said not to fit.
_CELLS_AN_INPUT, _MORE_CELLS, _MOST_CELLS = 8, 4, 32
# A round chooses its runs among so many candidates for each purpose.
_CANDIDATES = 192


def first_runs(setting: Setting) -> Counts:
    """On the two coarsest levels at most. The finer ones wait until the posterior is located."""
    calibration, emulation = setting.calibration, setting.emulation
    assert calibration is not None and emulation is not None
    space, coarse = emulation.space, (first_levels(setting)[:-1] or first_levels(setting))[:2]
    levels, counts = levels_and_counts(setting, coarse)
    size = points.CANDIDATES + 2 * int(counts[0])
    prior = spaces.prior_points(calibration, emulation.seed, "first", 2 * size)
    offered, reference = np.split(calibration.in_turn(prior), 2)
    for each, purpose in ((offered, "first offered"), (reference, "first reference")):
        in_use = normal_scores(emulation.seed, purpose, size, space.dimension)
        each[-size // _FOR_PREDICTIONS :] = in_use[-size // _FOR_PREDICTIONS :]
    offered[:, calibration.free] = (space.wider * offered[:, calibration.free]).clip(-3, 3)
    offered = offered[np.sort(np.unique(space.at(offered), axis=0, return_index=True)[1])]
    at_reference, found = space.features_of(space.at(reference)), Counts()
    for level, count in zip(levels, counts.tolist(), strict=True):
        features = space.features_of(space.at(offered))
        offered = offered[points.first_points(features, count, at_reference, np.ones(size) / size)]
        found |= training_group(setting, level, offered, 0)
    return found


class NextRuns:
    def __init__(self, assessment: CalibratedAssessment) -> None:
        self._assessment, self._calibration = assessment, assessment.calibration
        self._emulator, self._training = assessment.likelihood.emulator, assessment.training
        self._posterior, self._number = assessment.posterior, assessment.training.batches

    def _features(self, scores: Floats) -> Floats:
        space = self._emulator.space
        return space.features_of(space.at(scores)) if len(scores) else self._emulator.features[:0]

    @property
    def last_was_a_test(self) -> bool:
        """A test's design has the data's key, so that other data needs a test of its own."""
        designs = (group.design for group in self._training.groups if group.design)
        last = (each for each in designs if each.batch == self._number - 1)
        return any(each.stream == self._calibration.key for each in last)

    @cached_property
    def gains(self) -> dict[Ladder, float]:
        """For each measured ladder: by how many standard deviations a unit moves the readings."""
        posterior, found = self._posterior, {}
        noise, values = np.median(posterior.noise, axis=0), np.median(posterior.predicted, axis=0)
        for each in self._assessment.likelihood.measured:
            for ladder, row in zip(each.block.ladders, each.block.basis, strict=True):
                slopes = values[each.readings] if ladder.transform.sign else row[each.columns]
                found[ladder] = float(np.linalg.norm(slopes / noise[each.readings]))
        return found

    @cached_property
    def unmet_predictions(self) -> Ints:
        """The columns of outputs that a tolerance of the study's own binds, and that miss it."""
        assessment, criteria = self._assessment, self._assessment.criteria
        is_unmet = criteria.by_column(assessment.within_tolerance.astype(float)) == 0
        is_output = criteria.columns < len(assessment.estimate) - len(self._posterior.labels)
        return np.asarray(criteria.columns[is_unmet & is_output])

    @cached_property
    def _prior(self) -> Floats:
        count = max(_SEARCH_POINTS // len(self._calibration.conditions), _SEARCH_POINTS // 4)
        return spaces.prior_points(self._calibration, self._emulator.seed, "search", count)

    @cached_property
    def empty_cells(self) -> Floats:
        """The scores of the centres to which no run on the first level is nearest."""
        calibration, emulator = self._calibration, self._emulator
        count = min(_CELLS_AN_INPUT * len(calibration.free) + _MORE_CELLS, _MOST_CELLS)
        count *= 2 if misfit(calibration, self._posterior) else 1
        centres = calibration.in_turn(self._prior[:count])
        runs = emulator.features[emulator.runs.levels[emulator.levels[0]].points]
        nearest = ((runs[:, None] - self._features(centres)) ** 2).sum(axis=-1).argmin(axis=1)
        empty = self._untried(np.delete(centres, nearest, axis=0))
        return np.asarray(empty[~self._is_near_a_failure(empty)])

    @property
    def worth_of_a_sample(self) -> float:
        """The effective sample size of prior samples under the likelihood, as a share of them."""
        weights = softmax(self._assessment.overall(self._prior))
        return float(1 / (weights @ weights) / len(weights))

    @cached_property
    def open_points(self) -> Floats:
        """Points of the prior that seem not to fit, but that the emulator cannot rule out.

        Empty if they are too few to matter.
        """
        posterior, values, prior = self._posterior, self._calibration.values, self._prior
        noise = np.median(posterior.noise, axis=0)
        squares = (values - posterior.predicted) ** 2 / (noise**2 + posterior.doubts**2)
        limit = np.quantile(squares.sum(axis=1), _FITS)
        found = self._assessment.overall.predicted(prior, _CAUTION, mesh=False)
        # An error that all regions share with the posterior is no reason to prefer it.
        shared = noise**2 + np.median(posterior.doubts, axis=0) ** 2
        plain = ((values - found.values) ** 2 / shared).sum(axis=1)
        cautious = ((values - found.values) ** 2 / (noise**2 + found.doubts**2)).sum(axis=1)
        is_open = (cautious <= limit) & (plain**0.5 > limit**0.5 + _CLEARLY_WORSE)
        is_open &= ~self._is_near_a_failure(self._calibration.in_turn(prior))
        least = max(_OPEN_SHARE_OF_PRIOR, _OPEN_SHARE_OF_FITTING * (plain <= limit).mean())
        return np.asarray(prior[is_open & (is_open.mean() > least)])

    def to_search(self, step: Ints) -> Ints:
        """Runs by level, on that whose term is least sure at the open points."""
        if not len(self.open_points):
            return 0 * step
        features, variances = self._features(self._calibration.in_turn(self.open_points)), []
        for ladder, gain in self.gains.items():
            pairs = zip(ladder.terms, ladder.belows(ladder.term_means(features)), strict=True)
            variances.append([gain**2 * t.mean_and_variance(features, b)[1] for t, b in pairs])
        least_sure = np.bincount(np.sum(variances, axis=0).argmax(axis=0)).argmax()
        return np.asarray(step * (np.arange(len(step)) == least_sure))

    def _is_near_a_failure(self, scores: Floats) -> Flags:
        level = self._emulator.runs.levels[self._emulator.levels[0]]
        if len(level.solved) == len(level) or not len(scores):
            return np.zeros(len(scores), bool)
        offsets = self._features(scores)[:, None] - self._emulator.features[level.points]
        return np.asarray(np.isnan(level.values[(offsets**2).sum(axis=-1).argmin(axis=1), 0]))

    def _spread_over(self, drawn: Floats) -> Floats:
        """The scores of so many candidates, each in one experiment."""
        random = np.random.default_rng([self._emulator.seed, self._number])
        drawn = drawn[random.choice(len(drawn), _CANDIDATES, replace=len(drawn) < _CANDIDATES)]
        conditions = self._calibration.conditions
        turns = random.permutation(max(len(conditions), len(drawn)))[: len(drawn)]
        return self._calibration.scores_of(drawn, conditions[turns % len(conditions)])

    def _interests(self, scores: Floats) -> list[Interest]:
        features, needs = self._features(scores), {}
        for ladder, gain in self.gains.items():
            variance = ladder.variance(features, ladder.term_means(features))
            needs[ladder] = gain**2 * float(variance.mean()) + 1e-30
        weights = np.full(len(scores), 1 / len(scores))
        neediest = sorted(needs, key=needs.__getitem__, reverse=True)[:_MOST_INTERESTS]
        return [Interest(each, features, weights, needs[each]) for each in neediest]

    def _purposes(self, is_test: bool) -> list[tuple[Floats, list[Interest]]]:
        """Candidates with their interests. They share a round's runs, and the first is the main."""
        scores = self._spread_over(self._posterior.scores)
        found = [(scores, self._interests(scores))]
        if is_test:
            return found
        if len(self.open_points):
            scores = self._spread_over(self.open_points)
            found.append((scores, self._interests(scores)))
        if len(unmet := self.unmet_predictions):
            assessment = self._assessment
            worst = assessment.worst_column if assessment.worst_column in unmet else unmet[0]
            interest = everywhere(assessment.emulator, assessment.source_column(int(worst)), 1.0)
            scores = assessment.emulator.space.cloud(0, "offered", _CANDIDATES).scores
            found.append((scores, [interest]))
        return found

    def groups(self, levels: list[int], more: Ints, is_test: bool, cells: int) -> Counts:
        """So many `more` runs on each level, nested and new, and runs in so many empty `cells`."""
        setting, runs, found = self._assessment.setting, self._emulator.runs, Counts()
        purposes = self._purposes(is_test)
        offered = [self._worth_trying(scores) for scores, _ in purposes]
        for position, (level, count) in enumerate(zip(levels, more.tolist(), strict=True)):
            earlier = runs.levels[level].points if level in runs.levels else np.zeros(0, int)
            tried = self._emulator.features[earlier]
            term = position if position < len(self._emulator.levels) else None
            for k, share in enumerate(self._shares(count, list(map(len, offered)), position)):
                features = self._features(offered[k])
                if share:
                    chosen = points.best_points(features, share, tried, purposes[k][1], term)
                else:
                    chosen = np.zeros(0, int)
                offered[k], tried = offered[k][chosen], np.vstack([tried, features[chosen]])
            scores = np.vstack(offered if position else [*offered, self.empty_cells[:cells]])
            found |= training_group(setting, level, self._untried(scores), self._number)
        if not is_test:
            return found
        key = self._calibration.key
        return {g.designed(replace(g.design, stream=key)): n for g, n in found.items() if g.design}

    def _shares(self, count: int, offered: list[int], position: int) -> list[int]:
        """Equal ones, as far as each purpose has points. A new level serves the posterior alone."""
        shares = [0] * len(offered)
        purposes = range(len(offered) if position < len(self._emulator.levels) else 1)
        for _ in range(count):
            if open_ones := [k for k in purposes if shares[k] < offered[k]]:
                shares[min(open_ones, key=lambda k: (shares[k], (k + self._number) % 2))] += 1
        return shares

    def _untried(self, scores: Floats) -> Floats:
        """Without points that repeat or have been run, as those of listed values may."""
        if not len(scores):
            return scores
        runs = self._emulator.runs
        earlier = runs.x[runs.levels[self._emulator.levels[0]].points]
        x = np.vstack([earlier, self._emulator.space.at(scores)])
        first = np.unique(x, axis=0, return_index=True)[1]
        return np.asarray(scores[np.sort(first[first >= len(earlier)]) - len(earlier)])

    def _worth_trying(self, scores: Floats) -> Floats:
        """Also without those that may well fail, unless all may."""
        may_solve = ~self._is_near_a_failure(scores := self._untried(scores))
        return np.asarray(scores[may_solve] if may_solve.any() else scores)
