"""The default method: plan for the whole tolerance, and take only the part that is surely needed.

docs/methods.md explains each step and why it is there.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.estimate.evidence import Evidence
from mlqmc_cli.estimate.goal import Criteria, ratio, student_over_normal
from mlqmc_cli.estimate.guards import Guarded, guard_levels, left_to_search
from mlqmc_cli.estimate.planners.base import (
    CONVERGED,
    Assessment,
    Decision,
    Forecast,
    Planner,
    Points,
    near_zero,
)
from mlqmc_cli.estimate.planners.dead_ends import at_dead_end, corrections_do_not_decay
from mlqmc_cli.estimate.planners.prospects import (
    GuardedAssessment,
    Option,
    Prospects,
    warmup_points,
)
from mlqmc_cli.estimate.planners.spending import spend
from mlqmc_cli.estimate.planners.stages import STAGES, part_of, starting_at, take

# Aiming a little below the tolerance saves a string of tiny last rounds.
_MARGIN = 1.01


class AutoPlanner(Planner):
    def start(self, stock: Mapping[int, int]) -> Points:
        levels = self.first_levels(stock, corrections=2)
        first, cost = levels[0], self.setting.cost

        def beside_coarsest(level: int) -> float:
            return (
                cost(level, level > first) / cost(first, False) if cost else 2.0 ** (level - first)
            )

        return {
            level: max(stock.get(level, 0), warmup_points(self, beside_coarsest(level)))
            for level in levels
        }

    def measure(self, evidence: Evidence) -> GuardedAssessment:
        given = self.setting.rates
        coarsest, corrections = guard_levels(evidence, self.setting.steepest, given.lambda_)
        guarded = (coarsest, *corrections[len(evidence.retired) :])
        freedom = _pooled_freedom(guarded)
        if self.goal.confidence is None:  # so that twice the error is a 95% interval
            factor = student_over_normal(1.96, np.maximum(freedom, 2)) ** 2
            guarded = tuple(replace(g, error_variance=g.error_variance * factor) for g in guarded)
        spread = np.sqrt(evidence.levels[0].fine.variance)
        assessment = GuardedAssessment(
            self.goal,
            Criteria(self.goal, evidence.layout),
            evidence.estimate,
            np.array([level.error_variance for level in guarded]),
            bias=np.zeros_like(spread),
            quantile=self.goal.quantile(freedom),
            spread=spread,
            guarded=guarded,
        )
        if not self.setting.exact_levels:
            assessment = self._with_bias(evidence, assessment, corrections)
        rates, tail = self.rates(evidence, column := assessment.worst_column), assessment.tail
        if tail and len(corrections) > 1 and rates.alpha is not None and tail.rms[0, column] > 0:
            rates = replace(rates, alpha=given.alpha or float(tail.alpha[column]))
        return replace(assessment, rates=rates)

    def _with_bias(
        self, evidence: Evidence, assessment: GuardedAssessment, corrections: list[Guarded]
    ) -> GuardedAssessment:
        noise = np.sqrt([level.error_variance for level in corrections])
        if not corrections or np.isnan(noise).any():
            return replace(assessment, bias=np.full_like(assessment.bias, np.nan))
        tail = self.weigh_bias(evidence, noise, assessment)
        return replace(assessment, bias=assessment.counted_bias(tail)[0], noise=noise, tail=tail)

    def prospects(self, evidence: Evidence, assessment: Assessment) -> Prospects:
        assert isinstance(assessment, GuardedAssessment)
        tolerance = assessment.yardstick
        if self.goal.has_tolerance:
            given_up = self.indistinguishable_from_zero(evidence, assessment)
            no_limit = 1e3 * assessment.criteria.size(assessment.error)
            tolerance = np.where(given_up, no_limit, assessment.next_tolerance)
        return Prospects(self, evidence, assessment, tolerance, evidence.levels, assessment.guarded)

    def decide(self, evidence: Evidence, assessment: Assessment) -> Decision:
        prospects, size = self.prospects(evidence, assessment), assessment.criteria.size
        if not self.goal.has_tolerance:
            return spend(prospects)
        bias = size(assessment.bias)
        allowed = self.goal.allowed_std_error(bias, assessment.tolerance, prospects.quantile)
        met = (
            assessment.within_tolerance & (size(assessment.std_error) <= allowed) & ~np.isnan(bias)
        )
        if self.goal.theta is not None:
            met &= bias <= self.goal.shares(self.goal.theta)[0] * assessment.tolerance
        if met.all():
            return CONVERGED
        hopeless = self.indistinguishable_from_zero(evidence, assessment)
        if (met | hopeless).all():
            return near_zero(assessment, int(np.argmax(hopeless)))
        blocked = np.isnan(bias).any() or corrections_do_not_decay(prospects)
        decision = at_dead_end(prospects) if blocked else self._advance(prospects)
        if decision.points and (decision.cost_to_go or 0) > evidence.allowance:
            return spend(prospects)
        return self._search_first(evidence, assessment, decision) or decision

    def _search_first(
        self, evidence: Evidence, assessment: Assessment, decision: Decision
    ) -> Decision | None:
        """Rules out jumps on a cheap level, where the round would look for them on dear ones."""
        if not (planned := decision.points) or len(evidence.levels) < 2:
            return None
        level = evidence.levels[1]
        missing = left_to_search(evidence, assessment.criteria.columns, max(planned))
        points = min(self.counts.up(level.points + missing / level.replications), self.counts.most)
        more = {**evidence.points, level.level: points}
        if not (missing and 0 < self.price(more, evidence) < self.price(planned, evidence)):
            return None
        return replace(decision, points=more, reason="looking for rare events")

    def _advance(self, prospects: Prospects) -> Decision:
        assessment = prospects.assessment
        for doubt, share in STAGES:
            if option := prospects.cheapest(assessment.biases(doubt)):
                next_round = self._drop_coarse_levels(prospects, option)
                if next_round := next_round or part_of(option, share, prospects):
                    return next_round
        options = [prospects.cheapest(assessment.biases(), _MARGIN), self._sharpened(prospects)]
        if not any(options):
            return at_dead_end(prospects)
        best = min(filter(None, options), key=lambda option: option.purchase.cost)
        return part_of(best, STAGES[0][1], prospects) or take(
            best.purchase.points, prospects, "finishing", best.purchase.cost
        )

    def _drop_coarse_levels(self, prospects: Prospects, option: Option) -> Decision | None:
        if not self.setting.drop_coarse or option.purchase.cost < prospects.evidence.spent:
            return None
        return starting_at(*prospects.best_coarsest(prospects.assessment.biases(0.0)), prospects)

    def _sharpened(self, prospects: Prospects) -> Option | None:
        """More samples on the finest levels, where their noise is what keeps the bias large."""
        evidence, assessment = prospects.evidence, prospects.assessment
        at_least = {lv.level: self.counts.up(4 * lv.points) for lv in evidence.levels[1:][-2:]}
        if assessment.noise is None or not at_least or max(at_least.values()) > self.counts.most:
            return None
        noise = assessment.noise.copy()
        noise[-len(at_least) :] /= 2
        tail = self.weigh_bias(evidence, noise, assessment)
        bias = assessment.criteria.size(assessment.counted_bias(tail)[:1])
        if bias[0, assessment.worst] > 0.9 * assessment.biases()[0, assessment.worst]:
            return None
        return replace(prospects, at_least=at_least).cheapest(bias, _MARGIN)

    def forecast(self, evidence: Evidence, assessment: Assessment) -> Forecast:
        prospects = self.prospects(evidence, assessment)
        guess = prospects.assessment
        if guess.noise is not None:
            guess = replace(guess, tail=self.weigh_bias(evidence, guess.noise, guess, wary=False))
        biases = guess.biases(0.0)
        option, note = None, ""
        if self.goal.has_tolerance:
            option = prospects.cheapest(biases)
            if option is None:
                note = "The warm-up suggests that the levels or points will run out first."
                option = prospects.cheapest(np.zeros_like(biases[:1]))
            if option and option.purchase.cost > evidence.allowance:
                option, note = None, "The budget is predicted to run out before the tolerance."
        option = option or prospects.most_accurate(biases, evidence.allowance)
        theta = self.goal.theta
        if theta is None and self.goal.has_tolerance:
            theta = self.goal.theta_for(min(ratio(option.bias, prospects.tolerance).max(), 1))
        points = option.purchase.points
        return Forecast(points, {level: float(n) for level, n in points.items()}, theta, note)


def _pooled_freedom(guarded: tuple[Guarded, ...]) -> Floats:
    """Welch and Satterthwaite's degrees of freedom for a sum of variances."""
    variance = np.array([level.error_variance for level in guarded])
    shares = ratio(variance, variance.sum(axis=0))
    inverse = (shares**2 / np.array([level.degrees_of_freedom for level in guarded])).sum(axis=0)
    return np.asarray(1 / np.maximum(inverse, 1e-6))
