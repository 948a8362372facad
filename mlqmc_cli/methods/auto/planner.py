"""The default method: plan for the whole tolerance, and take only the part that is surely needed.

docs/methods.md explains the rounds, and statistics/tuning.py their constants.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlqmc_cli.core.groups import Counts, telescoping
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.coarse_levels import start_above_instability, start_where_cheaper
from mlqmc_cli.methods.auto.giving_up import at_dead_end, corrections_do_not_decay
from mlqmc_cli.methods.auto.guarded import GuardedAssessment
from mlqmc_cli.methods.auto.predictions import (
    Predictions,
    another_level,
    is_predicted,
    points_of_dearest,
    shows_rate,
    warmup_points,
)
from mlqmc_cli.methods.auto.rare_events import look_for_variance, search
from mlqmc_cli.methods.guarded_planner import GuardedPlanner
from mlqmc_cli.methods.planner import Decision, Forecast
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.goal import ratio


class AutoPlanner(GuardedPlanner):
    def start(self, stored: Mapping[int, float]) -> Counts:
        groups = telescoping(dict.fromkeys(self.first_levels(stored, corrections=2), 0))
        cost = self.setting.cost or (lambda group: 2.0**group.level)
        counts: Counts = {
            group: warmup_points(self, cost(group) / cost(min(groups))) for group in groups
        }
        last, few = max(groups), points_of_dearest(self.setting)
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

    def advance(self, assessment: Assessment) -> Decision:
        assert isinstance(assessment, GuardedAssessment)
        predictions = Predictions(self, assessment)
        if self.setting.drop_coarse and (higher := start_above_instability(predictions)):
            return higher
        if not self.goal.has_tolerance:
            return self._spend(predictions)
        flat = corrections_do_not_decay(predictions)
        if flat or np.isnan(assessment.criteria.size(assessment.bias)).any():
            return at_dead_end(predictions, flat)
        return self._towards_tolerance(predictions)

    def _towards_tolerance(self, predictions: Predictions) -> Decision:
        """The counted bias shrinks as samples sharpen the means, so early stages expect less."""
        assessment, statistics = predictions.assessment, predictions.statistics
        for deviations, share in ((1.0, tuning.HOPEFUL_STAGE), (0.0, tuning.STAGE)):
            if not (plan := predictions.cheapest(assessment.biases(deviations))):
                continue
            if predictions.exceeds_budget(plan):
                return self._spend(predictions)
            if self.setting.drop_coarse and plan.cost >= statistics.spent:
                expected = predictions.cheapest(assessment.biases(0.0))
                if expected and (higher := start_where_cheaper(predictions, expected)):
                    return higher
            points = predictions.allocator.stage(plan, share, predictions.new_levels(plan))
            if points and predictions.allocator.price(plan.terms, points) <= statistics.allowance:
                return predictions.decision(points, "approaching", plan)
        plans = (predictions.cheapest(assessment.biases()), predictions.sharpened())
        if not (best := min(filter(None, plans), key=lambda plan: plan.cost, default=None)):
            return at_dead_end(predictions)
        if predictions.exceeds_budget(best):
            return self._spend(predictions)
        return predictions.round_of(
            best, "approaching" if best.cost > statistics.spent else "finishing"
        )

    def _spend(self, predictions: Predictions) -> Decision:
        """The least error for what the budget leaves."""
        assessment, statistics = predictions.assessment, predictions.statistics
        may_drop = self.setting.drop_coarse and statistics.allowance > statistics.spent
        if may_drop and (higher := start_where_cheaper(predictions, None)):
            return higher
        decision = predictions.spend_budget()
        if decision.counts or assessment.std_error.any():
            return decision
        return look_for_variance(self, statistics) or decision

    def before_ending(self, assessment: Assessment) -> Decision | None:
        assert isinstance(assessment, GuardedAssessment)
        return (
            self._for_rate(assessment) or search(self, assessment) or self._for_warm_ups(assessment)
        )

    def _for_rate(self, assessment: GuardedAssessment) -> Decision | None:
        """Another level, if it is cheap, where corrections too few for a rate barely fall."""
        statistics = assessment.statistics
        if shows_rate(self.setting, statistics) or not _barely_fall(assessment):
            return None
        more = another_level(self, assessment)
        is_cheap = more and (more.cost_to_go or 0) <= statistics.spent * self.setting.step
        return replace(more, reason="measuring the bias") if more and is_cheap else None

    def _for_warm_ups(self, assessment: Assessment) -> Decision | None:
        """The rest of a short warm-up, unless fits predict that level and the one below."""
        fewest = warmup_points(self, math.inf)
        more: Counts = {
            level.group: fewest
            for below, level in itertools.pairwise(assessment.statistics.levels)
            if level.points < fewest
            and not (is_predicted(level, assessment) and is_predicted(below, assessment))
        }
        return self.if_affordable(more, "completing the warm-up", assessment.statistics)

    def forecast(self, assessment: Assessment) -> Forecast:
        assert isinstance(assessment, GuardedAssessment)
        predictions, guess = Predictions(self, assessment), assessment
        if guess.noise is not None:
            guess = replace(guess, tail=guess.weigh_bias(guess.noise, wary=False))
        biases, allowance = guess.biases(0.0), assessment.statistics.allowance
        plan, note = None, ""
        if self.goal.has_tolerance:
            if (plan := predictions.cheapest(biases)) is None:
                note = "The warm-up suggests that the levels or points will run out first."
                plan = predictions.cheapest(biases := np.zeros_like(biases[:1]))
            if plan and plan.cost > allowance:
                plan, note = None, "The budget is predicted to run out before the tolerance."
        plan = plan or predictions.most_accurate(biases, allowance)
        theta = self.goal.theta
        if theta is None and self.goal.has_tolerance:
            bias = biases[len(plan.terms) - len(predictions.present)]
            theta = self.goal.theta_for(min(ratio(bias, assessment.aim).max(), 1))
        points = predictions.by_level(plan.points)
        optimal = {level: float(n) for level, n in points.items()}
        return Forecast(points, optimal, theta, note, is_firm=not predictions.has_rare_jumps)


def _barely_fall(assessment: GuardedAssessment) -> bool:
    """The last two corrections of the worst output, or of any other where noise cannot do that."""
    corrections = assessment.statistics.corrections
    if len(corrections) < 2 or assessment.noise is None:
        return False
    means = np.abs([level.term.mean for level in corrections[-2:]])
    if means[1, assessment.worst_column] > tuning.SLOW_RATIO * means[0, assessment.worst_column]:
        return True
    before, last = assessment.criteria.size(means)
    margins = tuning.CLEAR_GROWTH * assessment.criteria.size(assessment.noise[-2:])
    return bool((last - margins[1] > tuning.SLOW_RATIO * (before + margins[0])).any())
