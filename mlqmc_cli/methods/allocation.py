"""The one allocation: how many points each term of a sum gets, and how many in the next round.

A method offers ways to finish, each a set of terms and the bias that it leaves. For each, steps
are bought in the order of the error that they remove per cost (frontier.py), and the cheapest way
becomes the plan. Early plans are poor, so a round takes only the plan's leading steps.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.frontier import Frontier, VarianceModel
from mlqmc_cli.methods.terms import Term
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.goal import ratio


@dataclass(frozen=True)
class Option:
    """A way to finish."""

    terms: Sequence[Term]
    bias: Floats  # by criterion


@dataclass(frozen=True)
class Plan:
    terms: Sequence[Term]
    room: Floats  # by criterion: the standard error that the plan aims at
    points: Sequence[float]  # of each term, at the end
    cost: float  # of the samples still to take
    shares: Floats  # of the variance that `room` allows, by term


class Allocator:
    """Chooses counts for terms, against the tolerance of all criteria or of some."""

    def __init__(
        self,
        assessment: Assessment,
        criteria: slice = slice(None),
        tolerance: Floats | None = None,
        most_growth: float = tuning.CAUTIOUS_GROWTH,
    ) -> None:
        """`most_growth` is of the cost in a round, once the noisiest term is well sampled."""
        self._most_growth = most_growth
        self._setting, self._assessment, self._own = assessment.setting, assessment, criteria
        self._statistics, self._goal = assessment.statistics, assessment.goal
        self.tolerance = assessment.aim[criteria] if tolerance is None else tolerance
        quantile = np.broadcast_to(assessment.quantile, assessment.estimate.shape)
        self._quantile = assessment.criteria.size(quantile)[criteria]

    def room(self, bias: Floats | None = None) -> Floats:
        """By criterion, the standard error that a bias by column leaves. 0 if it leaves none."""
        left = np.nan_to_num(self._assessment.bias if bias is None else bias)
        return self.room_beside(self._assessment.criteria.size(left)[self._own])

    def room_beside(self, bias: Floats) -> Floats:
        """The same for a bias by criterion."""
        if not self._goal.has_tolerance:
            return self.tolerance
        return self._goal.allowed_std_error(bias, self.tolerance, self._quantile)

    def shares(self, variance: Floats, room: Floats) -> Floats:
        """Variances by column, as shares of what `room` allows each criterion."""
        return ratio(self._assessment.criteria.variance(variance)[..., self._own], room**2)

    def price(self, terms: Sequence[Term], points: Sequence[float]) -> float:
        return sum(self._prices(terms, points))

    def _prices(self, terms: Sequence[Term], points: Sequence[float]) -> list[float]:
        new, replications = self._setting.allowed.new_points, self._setting.replications
        pairs = zip(terms, points, strict=True)
        return [replications * term.sample_cost * new(term.have, count) for term, count in pairs]

    def _frontier(self, terms: Sequence[Term], room: Floats) -> Frontier:
        """Each term is planned for the criterion that needs most of it."""
        parts = self.shares(np.array([term.variance for term in terms]), room)
        worst, total = parts.max(axis=1), parts.sum(axis=0).max()
        if total > 0:  # terms that different outputs drive would otherwise be counted in full
            worst = worst * (total / worst.sum())
        criteria, first, models = self._assessment.criteria, self._own.start or 0, []
        for term, share, row in zip(terms, worst, parts, strict=True):
            column = criteria.column(first + int(np.argmax(row)), term.variance)
            decay = float(np.broadcast_to(term.decay, term.variance.shape)[column])
            point_cost = term.sample_cost * self._setting.replications
            models.append(VarianceModel(term.have, term.points, share, decay, point_cost))
        return Frontier(models, self._setting.allowed)

    def to_finish(self, terms: Sequence[Term], room: Floats, share: float = 1.0) -> Plan | None:
        """The cheapest counts for this share of the variance allowed. None if none are enough."""
        if not np.isfinite(self.shares(np.array([t.variance for t in terms]), room)).all():
            return None
        found = self._frontier(terms, room).cheapest(share / tuning.MARGIN)
        return Plan(terms, room, found.points, found.cost, found.parts) if found else None

    def within(self, cost: float, terms: Sequence[Term], room: Floats) -> Plan:
        found = self._frontier(terms, room).best_within(cost, fill=True)
        return Plan(terms, room, found.points, found.cost, found.parts)

    def plan(self, terms: Sequence[Term], room: Floats) -> Plan:
        """The counts that meet the tolerance, or else the best that the budget buys."""
        found = self.to_finish(terms, room) if self._goal.has_tolerance else None
        allowance = self._statistics.allowance
        return found if found and found.cost <= allowance else self.within(allowance, terms, room)

    def cheapest(self, options: Iterable[Option]) -> Plan | None:
        """`options` have ever more terms, so the search ends once their cost rises."""
        best = None
        for option in options:
            room = self.room_beside(option.bias)
            if ((room <= 0) & (option.bias > 0)).any():
                continue
            if (found := self.to_finish(option.terms, room)) is None:
                continue
            if best and found.cost >= best.cost:
                break
            best = found
        return best

    def most_accurate(self, options: Iterable[Option], cost: float) -> Plan:
        """The plan with the least predicted error at this cost."""
        scored: list[tuple[float, Plan]] = []
        for option in options:
            found = self.within(cost, option.terms, self.tolerance / self._quantile)
            if scored and found.cost > cost:
                break
            bias = ratio(option.bias, self.tolerance).max()
            error = self._goal.error(bias, np.sqrt(found.shares.sum()), np.ones(()))
            scored.append((float(error), found))
        return min(scored, key=lambda pair: pair[0])[1]

    def stage(self, plan: Plan, share: float, new_terms: int | None = None) -> list[float] | None:
        """A round that brings the run to `share` of the plan's whole cost, with the best steps.

        None if that is too near to be worth a round. Only the first `new_terms` of the plan's new
        terms are begun; the others get 0 points.
        """
        spent = self._statistics.spent
        variances = np.array([term.variance for term in plan.terms])
        noisiest = plan.terms[int(np.argmax(self.shares(variances, plan.room).max(axis=1)))]
        growth = tuning.CAUTIOUS_GROWTH if self._has_few(noisiest) else self._most_growth
        budget = min(share * (spent + plan.cost), growth * spent) - spent
        if budget < min(tuning.LEAST_ROUND * (spent + plan.cost), spent):
            return None
        points = self._round(plan, budget, new_terms)
        begins_term = any(n and not term.have for term, n in zip(plan.terms, points, strict=True))
        is_worthwhile = self.price(plan.terms, points) >= tuning.LEAST_ROUND * spent
        return self._cheap_steps_first(plan, points) if begins_term or is_worthwhile else None

    def next_round(self, plan: Plan, new_terms: int | None = None) -> list[float] | None:
        """A stage of the plan, or all of it. None if the budget or the points are used up."""
        spent, allowance = self._statistics.spent, self._statistics.allowance
        points = self.stage(plan, tuning.STAGE, new_terms)
        if points is None:
            points = self._round(plan, np.inf, new_terms)
            if (
                plan.cost > spent
            ):  # its best steps are too dear for a stage, but no term should leap
                up, growth = self._setting.allowed.up, tuning.CAUTIOUS_GROWTH
                points = [
                    min(n, up(growth * t.points)) for t, n in zip(plan.terms, points, strict=True)
                ]
            points = self._cheap_steps_first(plan, points)
        if self._goal.has_tolerance and not self.price(plan.terms, points):
            points = self._smallest_step(plan)
        least = 0 if self._goal.has_tolerance else tuning.LEAST_WORTH_SPENDING * spent
        is_possible = 0 < self.price(plan.terms, points) <= allowance and allowance >= least
        return points if is_possible else None

    def next_points(self, terms: Sequence[Term], room: Floats) -> list[float] | None:
        """The next round for a method that has only one way to finish."""
        return self.next_round(self.plan(terms, room))

    def _has_few(self, term: Term) -> bool:
        return term.have * self._setting.replications < tuning.FEW_SAMPLES

    def _round(self, plan: Plan, budget: float, new_terms: int | None = None) -> list[float]:
        """The plan's best steps within `budget`, as far as each term's variance can be trusted."""
        wanted = plan.points
        if budget < np.inf:
            best = self._frontier(plan.terms, plan.room).best_within(budget).points
            wanted = list(map(min, best, wanted))
        new = [position for position, term in enumerate(plan.terms) if not term.have]
        waiting, up = new[len(new) if new_terms is None else new_terms :], self._setting.allowed.up
        return [
            0 if position in waiting else min(count, max(term.points, up(term.most_in_a_round)))
            for position, (term, count) in enumerate(zip(plan.terms, wanted, strict=True))
        ]

    def _cheap_steps_first(self, plan: Plan, points: list[float]) -> list[float]:
        """In place of a round that is mostly a few dear samples, the cheap steps beside them.

        Better fits and sharper means often show that the dear samples are not needed.
        """
        # A term's first step is its warm-up, or a doubling.
        steps = [min(n, max(t.points, 2 * t.have)) for t, n in zip(plan.terms, points, strict=True)]
        prices = zip(plan.terms, self._prices(plan.terms, steps), strict=True)
        of_few = [price * self._has_few(term) for term, price in prices]
        dearest, price = int(np.argmax(of_few)), max(of_few)
        others = [k for k, term in enumerate(plan.terms) if term.have and k != dearest]
        if price < tuning.DEAR_LEVEL * self._statistics.spent or not others:
            return points
        sharp_room = tuning.SHARP_MEANS * self.tolerance / self._quantile
        sharp = self.plan([plan.terms[k] for k in others], sharp_room)
        wanted = [max(plan.points[k], count) for k, count in zip(others, sharp.points, strict=True)]
        cheap = self._round(replace(sharp, points=wanted), tuning.SHARE_OF_DEAR_STEP * price)
        changed = dict(zip(others, cheap, strict=True))
        first = [changed.get(k, term.have) for k, term in enumerate(plan.terms)]
        return first if self.price(plan.terms, first) else points

    def _smallest_step(self, plan: Plan) -> list[float]:
        """For when the prediction says enough and the test does not, by a hair."""
        allowed, points = self._setting.allowed, [term.have for term in plan.terms]
        costs = [term.points * term.sample_cost for term in plan.terms]
        best = int(np.argmax(plan.shares / costs))
        points[best] = min(allowed.up(tuning.SMALLEST_STEP * points[best]), allowed.most)
        return points
