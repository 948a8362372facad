"""The default method: plan for the whole tolerance, and take only the part that is surely needed.

docs/methods.md explains each step and why it is there.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlqmc_cli.core.groups import Counts, telescoping
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.budget import spend
from mlqmc_cli.methods.auto.giving_up import at_dead_end, corrections_do_not_decay
from mlqmc_cli.methods.auto.guarded import GuardedAssessment
from mlqmc_cli.methods.auto.policy import Policy
from mlqmc_cli.methods.auto.predictions import Candidate, Predictions, warmup_points
from mlqmc_cli.methods.auto.rare_events import extremes_on_next_level, search
from mlqmc_cli.methods.auto.stages import (
    cheap_levels_first,
    fits_first,
    part_of,
    starting_at,
    take,
    until_rate_shows,
    whole_warm_ups,
)
from mlqmc_cli.methods.planner import CONVERGED, Decision, Forecast, Planner, Points, near_zero
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.guards import left_to_search


class AutoPlanner(Planner):
    def start(self, stored: Mapping[int, float]) -> Counts:
        groups = telescoping(dict.fromkeys(self.first_levels(stored, corrections=2), 0))
        cost = self.setting.cost or (lambda group: 2.0**group.level)
        counts: Counts = {
            group: warmup_points(self, cost(group) / cost(min(groups))) for group in groups
        }
        last, few = max(groups), Policy.of(self.setting).points_of_dearest
        if stored.get(last.level) == few or self._is_dear_target(counts):
            counts[last] = min(counts[last], few)
        return {group: max(stored.get(group.level, 0), count) for group, count in counts.items()}

    def _is_dear_target(self, warm_up: Counts) -> bool:
        """Whether a given finest level is dear, and lies above corrections that may predict it."""
        *others, last = warm_up
        cost = self.setting.cost
        if not (cost and self.setting.exact_levels and self.goal.has_tolerance and len(others) > 2):
            return False
        so_far = sum(warm_up[group] * cost(group) for group in others)
        return warm_up[last] * cost(last) > tuning.DEAR_LEVEL * so_far

    def resume(self, stored: Counts) -> Counts:
        """Unfinished extreme inputs are left to the search, which asks again for those it needs."""
        extremes = {
            group: count
            for group, count in stored.items()
            if group.design
            and group.is_extreme
            and count * self.setting.replications == len(group.design.numbers)
        }
        return super().resume(stored) | (extremes if self.setting.fits else {})

    def predictions(self, assessment: Assessment) -> Predictions:
        assert isinstance(assessment, GuardedAssessment)
        tolerance = assessment.error_scale
        if self.goal.has_tolerance:
            given_up = assessment.indistinguishable_from_zero()
            no_limit = 1e3 * assessment.criteria.size(assessment.error)
            tolerance = np.where(given_up, no_limit, assessment.next_tolerance)
        return Predictions(
            self, assessment, tolerance, assessment.statistics.levels, assessment.guarded
        )

    def decide(self, assessment: Assessment) -> Decision:
        predictions, size = self.predictions(assessment), assessment.criteria.size
        if not self.goal.has_tolerance:
            return spend(predictions)
        bias = size(assessment.bias)
        allowed = self.goal.allowed_std_error(bias, assessment.tolerance, predictions.quantile)
        met = (
            assessment.within_tolerance & (size(assessment.std_error) <= allowed) & ~np.isnan(bias)
        )
        if self.goal.theta is not None:
            met &= bias <= self.goal.shares(self.goal.theta)[0] * assessment.tolerance
        if met.all():
            more = until_rate_shows(None, predictions) or search(self, assessment)
            return more or whole_warm_ups(None, predictions) or CONVERGED
        hopeless = assessment.indistinguishable_from_zero()
        if (met | hopeless).all():
            return near_zero(assessment, int(np.argmax(hopeless)))
        flat = corrections_do_not_decay(predictions)
        blocked = flat or np.isnan(bias).any()
        if not blocked and (dropped := self._drop_blown_up(predictions)):
            return dropped
        decision = at_dead_end(predictions, flat) if blocked else self._advance(predictions)
        decision = cheap_levels_first(decision, predictions) or decision
        decision = whole_warm_ups(decision, predictions) or decision
        decision = fits_first(decision, predictions) or decision
        decision = until_rate_shows(decision, predictions) or decision
        if decision.points and (decision.cost_to_go or 0) > assessment.statistics.allowance:
            return spend(predictions)
        decision = extremes_on_next_level(self, assessment, decision) or decision
        return self._search_first(assessment, decision) or decision

    def _search_first(self, assessment: Assessment, decision: Decision) -> Decision | None:
        """Rules out jumps on a cheap level, where the round would look for them on costly ones."""
        statistics = assessment.statistics
        if not (planned := decision.points) or len(statistics.levels) < 2:
            return None
        level = statistics.levels[1]
        missing = left_to_search(statistics, assessment.criteria.columns, max(planned))
        if not missing:
            return None
        points = self.allowed.up(level.points + missing / level.replications)
        more = {**statistics.points, level.level: min(points, self.allowed.most)}
        if not 0 < self.price(more, statistics) < self.price(planned, statistics):
            return None
        return replace(decision, counts=telescoping(more), reason="looking for rare events")

    def _advance(self, predictions: Predictions) -> Decision:
        assessment = predictions.assessment
        for deviations, share in tuning.STAGES:
            if candidate := predictions.cheapest(assessment.biases(deviations)):
                chosen = self._drop_coarse_levels(predictions, candidate)
                if chosen := chosen or part_of(candidate, share, predictions):
                    return chosen
        candidates = [
            predictions.cheapest(assessment.biases(), tuning.MARGIN),
            self._sharpened(predictions),
        ]
        if not any(candidates):
            return at_dead_end(predictions)
        best = min(filter(None, candidates), key=lambda candidate: candidate.allocation.cost)
        return part_of(best, tuning.LAST_STAGE, predictions) or take(
            best.allocation.points, predictions, "finishing", best.allocation.cost
        )

    def _drop_coarse_levels(
        self, predictions: Predictions, candidate: Candidate
    ) -> Decision | None:
        if not self.setting.drop_coarse or candidate.allocation.cost < predictions.statistics.spent:
            return None
        return starting_at(
            *predictions.best_coarsest(predictions.assessment.biases(0.0)), predictions
        )

    def _drop_blown_up(self, predictions: Predictions) -> Decision | None:
        """At once, since it can leave no plan to compare with, by its variance or its bias."""
        if not (self.setting.drop_coarse and predictions.first_level_blows_up):
            return None
        return starting_at(*predictions.best_coarsest_from_scratch(), predictions)

    def _sharpened(self, predictions: Predictions) -> Candidate | None:
        """More samples on the finest levels, where their noise is what keeps the bias large."""
        statistics, assessment = predictions.statistics, predictions.assessment
        at_least: Points = {
            lv.level: self.allowed.up(4 * lv.points) for lv in statistics.levels[1:][-2:]
        }
        if assessment.noise is None or not at_least or max(at_least.values()) > self.allowed.most:
            return None
        noise = assessment.noise.copy()
        noise[-len(at_least) :] /= 2
        tail = assessment.weigh_bias(noise)
        bias = assessment.criteria.size(assessment.counted_bias(tail)[:1])
        if (
            bias[0, assessment.worst]
            > tuning.SHARPENED_BIAS * assessment.biases()[0, assessment.worst]
        ):
            return None
        return replace(predictions, at_least=at_least).cheapest(bias, tuning.MARGIN)

    def forecast(self, assessment: Assessment) -> Forecast:
        predictions = self.predictions(assessment)
        guess = predictions.assessment
        if guess.noise is not None:
            guess = replace(guess, tail=guess.weigh_bias(guess.noise, wary=False))
        biases = guess.biases(0.0)
        candidate, note = None, ""
        if self.goal.has_tolerance:
            candidate = predictions.cheapest(biases)
            if candidate is None:
                note = "The warm-up suggests that the levels or points will run out first."
                candidate = predictions.cheapest(np.zeros_like(biases[:1]))
            if candidate and candidate.allocation.cost > assessment.statistics.allowance:
                candidate, note = None, "The budget is predicted to run out before the tolerance."
        candidate = candidate or predictions.most_accurate(biases, assessment.statistics.allowance)
        theta = self.goal.theta
        if theta is None and self.goal.has_tolerance:
            theta = self.goal.theta_for(min(ratio(candidate.bias, predictions.tolerance).max(), 1))
        points = candidate.allocation.points
        return Forecast(points, {level: float(n) for level, n in points.items()}, theta, note)
