"""Chooses between samples for the fit, pick-freeze samples and a further level."""

from collections.abc import Sequence

import numpy as np

from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.methods.allocation import Allocator
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.planner import Decision, Planner, unconverged
from mlqmc_cli.methods.targeted.sobol.estimator import SobolEstimator, SobolState
from mlqmc_cli.methods.targeted.sobol.indices import Indices
from mlqmc_cli.methods.targeted.target import HOPELESS_BIAS, MOST_BIAS, Target
from mlqmc_cli.methods.terms import Term, fewest_points, noise_makes_bias
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

# A better fit is cheaper than pick-freeze samples up to so many on the first level, and on others.
_WORTH_FITTING = (1024, 64)
# The first pick-freeze samples of the first level, and of others.
_FIRST_MIXED = (64, 16)
# What the fit leaves is sampled while it could add this share of the tolerance.
_MOST_UNRESOLVED = 0.3
# While the sampling error is so many times the tolerance, the bias is mostly noise and can wait.
_MOST_NOISE = 3.0
# A run does not end on fewer samples: a fit to those could miss an effect that is seldom seen.
_FEWEST_SAMPLES = 256


class SobolIndices(Target):
    summary_key = "sobol"

    def __init__(self, derived: Derived, planner: Planner) -> None:
        super().__init__(derived, planner)
        self._estimator = SobolEstimator(derived, self.setting)

    def assess(self, statistics: RunStatistics) -> SobolState:
        return self._estimator.assess(statistics)

    def decide(self, state: SobolState, assessment: Assessment) -> Decision | None:
        statistics, decision = assessment.statistics, self._next(state, assessment)
        if not (decision and decision.counts):
            return decision
        counts = {group: min(n, self.setting.allowed.most) for group, n in decision.counts.items()}
        if not self.planner.price_of(statistics.counts | counts, statistics):
            return self.planner.exhausted(assessment)
        return self._ask(counts, decision.reason, assessment)

    def _next(self, state: SobolState, assessment: Assessment) -> Decision | None:
        setting, levels = self.setting, assessment.statistics.levels
        first, has_tolerance = levels[0], setting.goal.has_tolerance
        fewest = _FEWEST_SAMPLES if state.indices else _WORTH_FITTING[0]
        if first.samples < fewest or state.has_unmet_value:
            points = fewest_points(setting, max(_FEWEST_SAMPLES, 2 * first.samples))
            reason = "meeting each listed value" if state.has_unmet_value else "fitting"
            return Decision({first.group: points}, reason=reason)
        if not (indices := state.indices):
            return unconverged(
                f"{self.derived.of} is constant: it does not vary among {first.count:,} samples, "
                "so it has no Sobol' indices."
            )
        own = assessment.criteria.of_output(self.name)
        if has_tolerance and assessment.within_tolerance[own].all():
            return None
        assert state.finding is not None
        allocator = Allocator(assessment, own)
        allowed = (
            allocator.tolerance.min() if has_tolerance else state.finding.variance.max() ** 0.5
        )
        if indices.unresolved.max() > _MOST_UNRESOLVED * allowed:
            counts = self._resolving(levels, len(indices.terms) - len(levels))
            return Decision(counts, reason="sampling what the fit leaves")
        terms = self._terms(indices, assessment)
        if has_tolerance and state.finding.variance.max() > (_MOST_NOISE * allowed) ** 2:
            room = allocator.room(np.zeros_like(assessment.bias))
            if more := allocator.next_points(terms, _MOST_NOISE / 2 * room):
                return Decision(self._counts(levels, more), reason="approaching")
        if not state.level_bias.max() <= MOST_BIAS * allowed:
            if decision := self._for_bias(state, levels, terms):
                return decision
            if has_tolerance and not state.finding.bias.max() < HOPELESS_BIAS * allowed:
                return self.planner.out_of_levels(assessment, own.start)
        if (more := allocator.next_points(terms, allocator.room())) is None:
            return self.planner.exhausted(assessment)
        return Decision(self._counts(levels, more), reason="approaching")

    def _for_bias(
        self, state: SobolState, levels: Sequence[LevelStatistics], terms: Sequence[Term]
    ) -> Decision | None:
        """Twice the samples on the last two levels, or a further level if there is one."""
        assert state.changes is not None
        setting, finest = self.setting, levels[-1].level
        if len(levels) > 1 and noise_makes_bias(*state.changes, setting):
            points = [term.have for term in terms]
            for position in range(max(len(levels) - 2, 1), len(levels)):
                for at in range(position, len(terms), len(levels)):
                    points[at] = setting.allowed.up(2 * points[at])
            return Decision(self._counts(levels, points), reason="measuring the bias")
        if finest < setting.last:
            counts: Counts = {Group.of(finest + 1, finest): fewest_points(setting, _FIRST_MIXED[1])}
            return Decision(counts, reason="the bias needs more levels")
        return None

    def forecast(self, state: SobolState, assessment: Assessment) -> Decision | None:
        if not state.indices:
            return self.decide(state, assessment)
        allocator = Allocator(assessment, assessment.criteria.of_output(self.name))
        room = allocator.room(np.zeros_like(assessment.bias))
        points = allocator.plan(self._terms(state.indices, assessment), room).points
        return Decision(self._counts(assessment.statistics.levels, points))

    def _resolving(self, levels: Sequence[LevelStatistics], resolved: int) -> Counts:
        """More samples for the fits while those are cheap, and then the next level's mixtures."""
        level, kind = levels[resolved], bool(resolved)
        if level.samples < _WORTH_FITTING[kind]:
            return {level.group: self.setting.allowed.up(2 * level.points)}
        points = min(fewest_points(self.setting, _FIRST_MIXED[kind]), level.points)
        return dict.fromkeys(self._estimator.mixtures(level.group), points)

    def _terms(self, indices: Indices, assessment: Assessment) -> list[Term]:
        """Each level's own samples, and then each level's mixtures."""
        statistics, terms = assessment.statistics, []
        groups = len(self._estimator.mixtures(statistics.levels[0].group))
        costs = [runs * level.cost for runs in (1, groups) for level in statistics.levels]
        for term, guarded, cost in zip(indices.terms, indices.guarded, costs, strict=False):
            variance = np.zeros(statistics.layout.width)
            variance[statistics.layout.columns[self.name]] = guarded.error_variance
            decay = guarded.decay[np.argmax(guarded.error_variance)]
            terms.append(Term(term.points, term.points, variance, decay, cost))
        return terms

    def _counts(self, levels: Sequence[LevelStatistics], points: Sequence[float]) -> Counts:
        """For `_terms`. A mixture needs the level's own sample of the same number."""
        counts = {level.group: count for level, count in zip(levels, points, strict=False)}
        for level, count in zip(levels, points[len(levels) :], strict=False):
            counts[level.group] = max(counts[level.group], count)
            counts |= dict.fromkeys(self._estimator.mixtures(level.group), count)
        return counts
