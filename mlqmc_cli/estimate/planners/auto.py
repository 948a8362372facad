"""The default method: plan for the whole tolerance, take only the part that is surely needed.

docs/methods.md explains each step and why it is there.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.estimate.bias import BiasEstimate
from mlqmc_cli.estimate.diagnosis import constant_outputs
from mlqmc_cli.estimate.evidence import Evidence, LevelEvidence
from mlqmc_cli.estimate.goal import Criteria, ratio
from mlqmc_cli.estimate.guards import Guarded, guard, guard_corrections, widening
from mlqmc_cli.estimate.planners.base import (
    CONVERGED,
    Assessment,
    Decision,
    Forecast,
    Planner,
    Points,
    near_zero,
    unconverged,
)
from mlqmc_cli.estimate.planners.prospects import (
    GuardedAssessment,
    Option,
    Prospects,
    warmup_points,
)
from mlqmc_cli.estimate.rates import decay
from mlqmc_cli.wording import number

# (standard deviations taken off the bias, the share of the predicted total cost to reach)
_STAGES = ((1.0, 0.25), (0.0, 0.75))
_MOST_GROWTH = 16.0
_MOST_LEVELS_A_ROUND = 3
# Aiming a little below the tolerance saves a string of tiny last rounds.
_MARGIN = 1.01
_DROP_BELOW = 0.85
_FLAT_CORRECTIONS = 6
_SURE_OF_DECAY = 2**20


class AutoPlanner(Planner):
    def start(self, stock: Mapping[int, int]) -> Points:
        levels = self.first_levels(stock, corrections=2)
        first, cost = levels[0], self.setting.cost
        return {
            level: max(
                stock.get(level, 0),
                warmup_points(
                    self,
                    cost(level, level > first) / cost(first, False)
                    if cost
                    else 2 ** (level - first),
                ),
            )
            for level in levels
        }

    def _guard_as_coarsest(self, level: LevelEvidence) -> Guarded:
        return guard(level.as_coarsest(), 0.0, self._steepest, self.setting.rates.lambda_)

    @property
    def _steepest(self) -> float:
        """The fastest that a rule's variance is taken to fall with its points."""
        return 2 * self.setting.interlacing + 0.25

    def assess(self, evidence: Evidence) -> GuardedAssessment:
        corrections = guard_corrections(
            evidence.corrections, self._steepest, self.setting.rates.lambda_
        )
        guarded = (
            self._guard_as_coarsest(evidence.levels[0]),
            *corrections[len(evidence.retired) :],
        )
        variance = np.array([level.error_variance for level in guarded])
        freedom = _pooled_freedom(variance, guarded)
        if self.goal.confidence is None:  # so that twice the error is a 95% interval
            factor = widening(freedom) ** 2
            variance = variance * factor
            guarded = tuple(replace(g, error_variance=g.error_variance * factor) for g in guarded)
        spread = np.sqrt(evidence.levels[0].fine.variance)
        assessment = GuardedAssessment(
            self.goal,
            Criteria(self.goal, evidence.layout),
            evidence.estimate,
            variance,
            bias=np.zeros_like(spread),
            quantile=self.goal.quantile(freedom),
            spread=spread,
            guarded=guarded,
        )
        rates = self.rates(evidence, assessment.worst_column)
        assessment = replace(assessment, rates=rates)
        if self.setting.exact_levels:
            return assessment
        if not corrections:
            return replace(assessment, bias=np.full_like(spread, np.nan))
        noise = np.sqrt([level.error_variance for level in corrections])
        tail = self.weigh_bias(evidence, noise, assessment)
        assessment = replace(assessment, bias=self._cautious(tail)[0], noise=noise, tail=tail)
        if len(corrections) > 1 and tail.rms[0, assessment.worst_column] > 0:
            rates = replace(rates, alpha=float(tail.alpha[assessment.worst_column]))
        return replace(assessment, rates=self.setting.rates.or_else(rates))

    def _cautious(self, tail: BiasEstimate) -> Floats:
        """The bias to count. Above its root mean square, since a run stops when it looks small."""
        # The slower the rate, the more an error in it is magnified, and always one way.
        raised = np.interp(tail.alpha, (0.7, 1.1), (1.2, 0.5)) * tail.spread
        if self.goal.confidence is None:
            return np.hypot(tail.centre + raised, 0.8 * tail.spread)
        return np.asarray(tail.centre + np.maximum(raised, tail.spread))

    def _biases(self, assessment: GuardedAssessment, doubt: float | None = None) -> Floats:
        """(more levels, criterion): as counted, or lowered by `doubt` standard deviations."""
        if (tail := assessment.tail) is None:
            return assessment.criteria.size(np.zeros((1, len(assessment.bias))))
        if doubt is None:
            return assessment.criteria.size(self._cautious(tail))
        return assessment.criteria.size(np.maximum(tail.centre - doubt * tail.spread, 0))

    def _prospects(self, evidence: Evidence, assessment: GuardedAssessment) -> Prospects:
        criteria, tolerance = assessment.criteria, assessment.yardstick
        if self.goal.has_tolerance:
            mean, error = criteria.size(assessment.estimate), criteria.size(assessment.error)
            relative = criteria.relative * mean / (1 + criteria.relative)
            # While the mean may be zero, a relative tolerance is a moving target: close in on it.
            relative = np.where(mean > 4 * error, relative, np.maximum(relative, error / 4))
            tolerance = np.maximum(criteria.absolute, np.where(criteria.relative > 0, relative, 0))
            settled = self.indistinguishable_from_zero(evidence, assessment)
            tolerance = np.where(settled, 1e3 * error, tolerance)
        return Prospects(self, evidence, assessment, tolerance, evidence.levels, assessment.guarded)

    def decide(self, evidence: Evidence, assessment: Assessment) -> Decision:
        assert isinstance(assessment, GuardedAssessment)
        prospects = self._prospects(evidence, assessment)
        if not self.goal.has_tolerance:
            return self._spend(prospects)
        criteria = assessment.criteria
        bias = criteria.size(assessment.bias)
        allowed = self.goal.allowed_std_error(bias, assessment.tolerance, prospects.quantile)
        met = assessment.within_tolerance & (criteria.size(assessment.std_error) <= allowed)
        if met.all():
            return self._rule_out_rare_events(evidence, assessment)
        hopeless = self.indistinguishable_from_zero(evidence, assessment)
        if (met | hopeless).all():
            return near_zero(assessment, int(np.argmax(hopeless)))
        decision = self._advance(prospects)
        if decision.points and (decision.cost_to_go or 0) > evidence.allowance:
            return self._spend(prospects)
        return decision

    def _advance(self, prospects: Prospects) -> Decision:
        assessment = prospects.assessment
        for doubt, share in _STAGES:
            if option := prospects.cheapest(self._biases(assessment, doubt)):
                if dropped := self._drop_coarse_levels(prospects, option):
                    return dropped
                if stage := self._part_of(option, share, prospects):
                    return stage
        options = [
            prospects.cheapest(self._biases(assessment), _MARGIN),
            self._sharpened(prospects),
        ]
        if not any(options):
            return self._without_a_way_to_finish(prospects)
        best = min(filter(None, options), key=lambda option: option.purchase.cost)
        return self._part_of(best, _STAGES[0][1], prospects) or self._take(
            best.purchase.points, prospects, "finishing", best.purchase.cost
        )

    def _part_of(self, option: Option, share: float, prospects: Prospects) -> Decision | None:
        """A round that reaches `share` of the option's total cost, unless that is near."""
        spent = prospects.evidence.spent
        stage = min(share * (spent + option.purchase.cost), _MOST_GROWTH * spent) - spent
        if stage < 0.25 * spent:
            return None
        points = option.frontier.best_within(stage).points
        points = {level: min(n, option.purchase.points[level]) for level, n in points.items()}
        decision = self._take(points, prospects, "approaching", option.purchase.cost)
        return decision if decision.points and self._grows(decision, prospects) else None

    def _grows(self, decision: Decision, prospects: Prospects) -> bool:
        """Whether a round is worth its wait: it adds a level or a fair share of samples."""
        assert decision.points is not None
        evidence = prospects.evidence
        return len(decision.points) > len(evidence.levels) or (
            self.price(decision.points, evidence) >= 0.1 * evidence.spent
        )

    def _take(self, wanted: Points, prospects: Prospects, reason: str, to_go: float) -> Decision:
        """`wanted`, held back where it rests on a long extrapolation."""
        have = prospects.evidence.points
        finest = max(have)
        more_levels = min((max(wanted) - finest + 1) // 2, _MOST_LEVELS_A_ROUND)
        points = {}
        for level, guarded in zip(prospects.levels, prospects.guarded, strict=True):
            suspected = guarded.suspected[prospects.assessment.worst_column] > 0.5
            most = self.counts.up(level.points * (4 if suspected else 4 * _MOST_GROWTH))
            points[level.level] = min(wanted[level.level], most)
        for level_number in range(finest + 1, finest + 1 + more_levels):
            points[level_number] = min(wanted[level_number], points[level_number - 1])
        if points == have:  # the prediction says enough, the test does not: they differ by rounding
            level_number = self._noisiest_level(prospects)
            step = 2 if self.counts.powers_of_two else 1.05
            points[level_number] = min(self.counts.up(have[level_number] * step), self.counts.most)
            if points == have:
                return self.out_of_points(prospects.assessment)
        to_go = max(to_go, self.price(points, prospects.evidence))
        return Decision(points, reason=reason, cost_to_go=to_go)

    @staticmethod
    def _noisiest_level(prospects: Prospects) -> int:
        assessment = prospects.assessment
        parts = assessment.level_variance[:, assessment.worst_column]
        costs = [level.samples * level.cost for level in prospects.levels]
        return prospects.levels[int(np.argmax(parts / costs))].level

    def _sharpened(self, prospects: Prospects) -> Option | None:
        """More samples on the finest levels, where their noise is what keeps the bias large."""
        evidence, assessment = prospects.evidence, prospects.assessment
        finest = evidence.levels[1:][-2:]
        if assessment.noise is None or any(4 * lv.points > self.counts.most for lv in finest):
            return None
        if not finest:
            return None
        noise = assessment.noise.copy()
        noise[-len(finest) :] /= 2
        bias = assessment.criteria.size(
            self._cautious(self.weigh_bias(evidence, noise, assessment))[:1]
        )
        if bias[0, assessment.worst] > 0.9 * self._biases(assessment)[0, assessment.worst]:
            return None
        at_least = {level.level: self.counts.up(4 * level.points) for level in finest}
        return replace(prospects, at_least=at_least).cheapest(bias, _MARGIN)

    def _drop_coarse_levels(self, prospects: Prospects, option: Option) -> Decision | None:
        if not self.setting.drop_coarse or option.purchase.cost < prospects.evidence.spent:
            return None
        position, cost = self._best_coarsest(prospects, self._biases(prospects.assessment, 0.0))
        if position == 0 or cost > _DROP_BELOW:
            return None
        points = {level.level: level.points for level in prospects.levels[position:]}
        reason = f"starting at level {min(points)} saves {1 - cost:.0%} of the remaining cost"
        return Decision(points, reason=reason, cost_to_go=cost * option.purchase.cost)

    def _best_coarsest(self, prospects: Prospects, biases: Floats) -> tuple[int, float]:
        """The position of the best first level, and its cost beside that of the present one."""
        present = prospects.cheapest(biases)
        if present is None or present.purchase.cost == 0:
            return 0, 1.0
        costs = [present.purchase.cost]
        for position, level in enumerate(prospects.levels[1:], start=1):
            if level.count < 64:
                break
            option = prospects.starting_at(position, self._guard_as_coarsest(level)).cheapest(
                biases
            )
            costs.append(option.purchase.cost if option else np.inf)
        return int(np.argmin(costs)), min(costs) / costs[0]

    def better_coarsest(self, evidence: Evidence, assessment: Assessment) -> tuple[int, float]:
        """The first level that would have been cheapest for this error, and its relative cost."""
        assert isinstance(assessment, GuardedAssessment)
        # Each level is priced by going on to a much smaller error, so that sunk cost drops out.
        tighter = assessment.criteria.size(assessment.std_error * assessment.quantile) / 4
        prospects = Prospects(
            self, evidence, assessment, tighter, evidence.levels, assessment.guarded
        )
        position, cost = self._best_coarsest(prospects, np.zeros((1, len(tighter))))
        return evidence.levels[position].level, cost

    def _without_a_way_to_finish(self, prospects: Prospects) -> Decision:
        """No allowed level or count is predicted to meet the tolerance."""
        evidence, assessment = prospects.evidence, prospects.assessment
        least_bias = self._biases(assessment)[-1]
        stuck = (
            self.goal.allowed_std_error(least_bias, prospects.tolerance, prospects.quantile) <= 0
        )
        stuck = (stuck & (least_bias > 0)) | np.isnan(assessment.criteria.size(assessment.bias))
        if not stuck.any():
            most = max(evidence.points.values())
            if most >= min(_SURE_OF_DECAY, self.counts.most):
                return self.out_of_points(assessment)
            further = prospects.most_accurate(self._biases(assessment, 1.0), 7 * evidence.spent)
            return self._take(further.purchase.points, prospects, "approaching", 0.0)

        criterion = int(np.argmax(np.where(stuck, ratio(least_bias, prospects.tolerance), -1)))
        flat = self._corrections_do_not_decay(prospects, criterion)
        finest = evidence.levels[-1]
        if finest.level < self.setting.last and not flat:
            cost = self.sample_cost(finest.level + 1, evidence) / evidence.levels[0].cost
            points = {**evidence.points, finest.level + 1: warmup_points(self, cost)}
            return self._take(points, prospects, "the bias needs more levels", 0.0)
        if more := self._resolve_bias(prospects, criterion):
            return more
        # The sampling error is still brought down, as far as it matters beside the bias.
        bias = self._biases(assessment)[0]
        tolerance = np.where(
            stuck, np.maximum(prospects.tolerance * 0.7, bias / 8), prospects.tolerance
        )
        option = replace(prospects, tolerance=tolerance).cheapest(np.where(stuck, 0, bias)[None])
        if option and option.purchase.cost > 0:
            return self._take(option.purchase.points, prospects, "finishing", option.purchase.cost)
        return flat or self.out_of_levels(assessment, criterion)

    def _resolve_bias(self, prospects: Prospects, criterion: int) -> Decision | None:
        """Samples for the finest levels, while the bias may only look large for their noise."""
        assessment = prospects.assessment
        finest = prospects.levels[1:][-3:]
        if assessment.noise is None or not finest:
            return None
        tolerance = prospects.tolerance[criterion]
        noise = assessment.criteria.size(assessment.noise[-len(finest) :])[:, criterion]
        noisy = [level for level, s in zip(finest, noise, strict=True) if s > tolerance / 10]
        if self._biases(assessment, 1.0)[0, criterion] > tolerance or not noisy:
            return None
        more = {lv.level: min(self.counts.up(4 * lv.points), self.counts.most) for lv in noisy}
        points = {**prospects.evidence.points, **more}
        return self._take(points, prospects, "measuring the bias", 0.0)

    def _corrections_do_not_decay(self, prospects: Prospects, criterion: int) -> Decision | None:
        corrections, criteria = prospects.evidence.corrections, prospects.assessment.criteria
        at_last_level = prospects.levels[-1].level == self.setting.last
        if len(corrections) < (3 if at_last_level else _FLAT_CORRECTIONS):
            return None
        sizes = [
            criteria.size(np.hypot(lv.correction.mean, np.sqrt(lv.correction.variance)))[criterion]
            for lv in corrections[-4:]
        ]
        means = [criteria.size(lv.correction.mean)[criterion] for lv in corrections[-4:]]
        assert prospects.assessment.noise is not None
        noise = criteria.size(prospects.assessment.noise[-4:])[:, criterion]
        measured = means if (np.array(means) > 3 * noise).all() else sizes
        if (rate := decay(range(len(measured)), measured)) is None or rate > 0.1:
            return None
        if measured is sizes and self._biases(prospects.assessment, 1.0)[0, criterion] == 0:
            return None
        return unconverged(
            f"The corrections of {criteria.label(criterion)} do not decay (the last are "
            f"{', '.join(number(size) for size in measured)}), so the bias cannot be bounded. "
            "Check the model's convergence with `mlqmc check`; if it sets in later, raise "
            "levels.coarsest; or set levels.finest to aim at one level's mean."
        )

    def _rule_out_rare_events(self, evidence: Evidence, assessment: Assessment) -> Decision:
        """An output that has never varied may be a rare event: look for it before stopping."""
        base, constant = evidence.levels[0], constant_outputs(evidence, assessment.criteria.names)
        if not constant:
            return CONVERGED
        # No event in n samples bounds its chance by 3 / n.
        fewest, most = (1024, 2**16) if constant == assessment.criteria.names else (256, 1024)
        smallest = assessment.tolerance.min()
        wanted = np.clip(3 / smallest if smallest > 0 else most, fewest, most) / base.replications
        points = min(self.counts.up(min(wanted, _MOST_GROWTH * base.points)), self.counts.most)
        more = {**evidence.points, base.level: points}
        if points <= base.points or self.price(more, evidence) > evidence.allowance:
            return CONVERGED
        return Decision(more, reason="looking for rare events")

    def _spend(self, prospects: Prospects) -> Decision:
        """The least error for what the budget leaves, in stages."""
        evidence, assessment = prospects.evidence, prospects.assessment
        spent, allowance = evidence.spent, evidence.allowance
        option = prospects.most_accurate(self._biases(assessment, 0.0), allowance)
        if self.setting.drop_coarse and allowance > spent:
            level, cost = self.better_coarsest(evidence, assessment)
            if cost < _DROP_BELOW:
                points = {lv: n for lv, n in evidence.points.items() if lv >= level}
                return Decision(points, reason=f"starting at level {level} is cheaper")
        for _, share in _STAGES:
            stage = self._part_of(option, share, prospects)
            if stage and stage.points and self.price(stage.points, evidence) <= allowance:
                return replace(stage, cost_to_go=allowance)
        purchase = prospects.most_accurate(self._biases(assessment), allowance).purchase
        if purchase.cost > 0.01 * spent:
            last = self._take(purchase.points, prospects, "spending the rest", purchase.cost)
            if last.points and self.price(last.points, evidence) <= allowance:
                return last
        if not self.goal.has_tolerance and not assessment.std_error.any():
            return self._look_further(evidence) or self.out_of_budget(assessment)
        if max(evidence.points.values()) >= self.counts.most:
            return self.out_of_points(assessment)
        return self.out_of_budget(assessment)

    def _look_further(self, evidence: Evidence) -> Decision | None:
        """With a budget and no variance seen yet, the samples go to the coarsest level."""
        base = evidence.levels[0]
        affordable = evidence.allowance / (base.cost * base.replications)
        affordable += base.points * self.counts.extensible
        points = self.counts.down(min(affordable, _MOST_GROWTH * base.points, _SURE_OF_DECAY))
        if points <= base.points:
            return None
        return Decision({**evidence.points, base.level: points}, reason="looking for rare events")

    def forecast(self, evidence: Evidence, assessment: Assessment) -> Forecast:
        assert isinstance(assessment, GuardedAssessment)
        prospects = self._prospects(evidence, assessment)
        biases = self._biases(assessment, 0.0)
        option, note = None, ""
        if self.goal.has_tolerance:
            option = prospects.cheapest(biases)
            if option is None:
                note = "The warm-up suggests that the levels or points will run out first."
                unbiased = np.zeros_like(biases[:1])
                option = prospects.cheapest(unbiased)
            elif option.purchase.cost > evidence.allowance:
                option, note = None, "The budget is predicted to run out before the tolerance."
        option = option or prospects.most_accurate(biases, evidence.allowance)
        theta = self.goal.theta
        if theta is None and self.goal.has_tolerance:
            theta = self.goal.theta_for(min(ratio(option.bias, prospects.tolerance).max(), 1))
        points = option.purchase.points
        return Forecast(points, {level: float(n) for level, n in points.items()}, theta, note)


def _pooled_freedom(variance: Floats, guarded: tuple[Guarded, ...]) -> Floats:
    """Welch and Satterthwaite's degrees of freedom for a sum of variances."""
    shares = ratio(variance, variance.sum(axis=0))
    inverse = (shares**2 / np.array([level.degrees_of_freedom for level in guarded])).sum(axis=0)
    return np.asarray(1 / np.maximum(inverse, 1e-6))
