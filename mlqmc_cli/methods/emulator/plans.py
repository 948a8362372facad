"""The ways in which an emulator's run could go on, as counts of further runs on each level."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.methods.emulator import opening
from mlqmc_cli.methods.emulator.allocation import Limits, Outlook, nested
from mlqmc_cli.methods.emulator.batch import NextBatch
from mlqmc_cli.methods.emulator.estimator import EmulatorAssessment
from mlqmc_cli.methods.setting import ASSUMED_GROWTH, Setting
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.levels import RunStatistics

# The most runs on one level: on the way to a tolerance, where sampling can do the rest, and under
# a budget. Arithmetic grows with their cube.
_MOST_FOR_TOLERANCE, _MOST_FOR_BUDGET = 300, 1000
_MOST_FOR_NOISE = 150
# A plan aims at this share of the tolerance, which saves the rounds that a near miss would take.
_AIM = 0.85
# The share of the tolerance that the bias is taken to need, until its level has been run.
_LIKELY_BIAS = 0.5
# A new level begins with one run, which says enough if the levels below show that the corrections
# keep their shape. So each of those gets up to so many runs, for this share of the new run's cost.
_TO_LEARN_THE_SHAPE, _BESIDE_NEW_LEVEL = 5, 0.25
# In one round a level's runs grow by at most this factor, or by this many.
_GROWTH, _GROWTH_OF_FEW = 2.5, 6
# Each round shows anew where a far tail's limit lies, so those are smaller.
_GROWTH_NEAR_A_LIMIT = 1.3
# While the tolerance seems out of reach, the first level's runs grow by at least this factor.
_CLOSER_LOOK = 1.5
# A round has at least this share of the runs so far. Those test the fit before it.
_LEAST_ROUND = 0.12
# Further levels are taken at once while they cost at most so many times what has been spent.
_CHEAP_LEVELS = 4.0
# The plans consider so many further levels, and so many of the criteria that are furthest off.
_LEVELS_AHEAD, _CRITERIA = 12, 32
# A budget's round stops at this many times what has been spent, unless that leaves little.
_BUDGET_GROWTH = 1.5
# Beside a bias that no level removes, the emulator's error is brought down to this share of it.
_BESIDE_BIAS = 0.5
# Under a cap on runs alone, a finer level must promise to cut the error to this share.
_WORTH_A_LEVEL = 0.7


@dataclass(frozen=True)
class Plan:
    levels: list[int]
    more: Ints
    cost: float
    has_tests: bool


class Plans:
    def __init__(self, assessment: EmulatorAssessment) -> None:
        self.assessment, self._setting = assessment, assessment.setting
        self._statistics = statistics = assessment.statistics
        self.levels = assessment.emulator.levels
        self.have = np.array([level.count for level in statistics.levels])
        self.limits = Limits(statistics.allowance, statistics.runs_left)
        size = assessment.criteria.size
        self._scale = assessment.aim
        if not assessment.goal.has_tolerance:  # each output counts beside its own spread
            self._scale = np.maximum(size(assessment.spread), size(np.nan_to_num(assessment.error)))
        need = ratio(size(np.nan_to_num(assessment.error)), self._scale).clip(0, 1e6) ** 2
        self._criteria = np.argsort(-need, kind="stable")[:_CRITERIA]
        self._costs = np.array([self._cost(level) for level in self.levels])
        self.batch = NextBatch(assessment, need, self._costs)

    @staticmethod
    def run_cost(setting: Setting, statistics: RunStatistics, level: int) -> float:
        """Of one run. An untimed level's is extrapolated from the last two."""
        timed = statistics.run_costs
        if setting.cost or level in timed:
            return timed.get(level) or opening.run_cost(setting, level)
        *others, last = sorted(timed)
        growth = ASSUMED_GROWTH ** (1 / setting.step)
        if others:
            growth = max(timed[last] / timed[others[-1]], 1.5) ** (1 / (last - others[-1]))
        return float(timed[last] * growth ** (level - last))

    def _cost(self, level: int) -> float:
        return self.run_cost(self._setting, self._statistics, level)

    @property
    def is_tested(self) -> bool:
        """Whether a batch has been predicted, and no test is due that the budget could pay for."""
        is_due = self.batch.test_counts().any() or self.assessment.beyond_reused_runs
        return self.assessment.emulator.blocks[0].ladders[0].terms[0].is_tested and not is_due

    @property
    def has_room(self) -> bool:
        return self.limits.runs >= 1 and self.limits.cost >= self._costs[0]

    @property
    def is_saturated(self) -> bool:
        """Whether sampling would make more of a large budget than a rough emulator's runs."""
        return bool(self.have[0] >= _MOST_FOR_TOLERANCE and self._now.decay[0] < 2)

    def only_averages_noise(self, plan: Plan) -> bool:
        """With so many runs that sampling would do it for less."""
        is_noisy = [term.is_noisy for term in self.batch.interests[0].ladder.terms]
        return bool(plan.more[: len(is_noisy)] @ is_noisy > _MOST_FOR_NOISE)

    def is_affordable(self, plan: Plan) -> bool:
        return plan.cost <= self.limits.cost * (1 + 1e-12) and plan.more.sum() <= self.limits.runs

    def _scaled(self, by_column: Floats) -> Floats:
        """Errors along the last axis, for the criteria considered and in units of their aim."""
        sizes = self.assessment.criteria.size(np.nan_to_num(by_column))
        return ratio(sizes, self._scale)[..., self._criteria].clip(0, 1e30)

    @cached_property
    def _biases(self) -> Floats:
        """(more levels, criterion)."""
        return self._scaled(self.assessment.answer.bias_ahead)

    @cached_property
    def _quantile(self) -> Floats:
        return np.asarray(self.assessment.quantile.max())

    @cached_property
    def _own(self) -> Outlook:
        """Of the emulator's own error."""
        answer = self.assessment.answer
        shares = np.where(answer.shares.any(axis=0), answer.shares, 1 / len(self.levels))
        variance = self._scaled(np.sqrt(shares * answer.variance)) ** 2
        return Outlook(self.have, self.have, variance, self.have, self.batch.decays(), self._costs)

    @cached_property
    def _now(self) -> Outlook:
        """With the part of the doubt about the mesh that comes from the corrections' errors."""
        variance = self._own.variance.copy()
        now, least = self._scaled(self.assessment.answer.bias), self._biases[0]
        excess = np.maximum(now**2 - least**2, 0) / self._quantile**2
        parts = variance[1:] + 1e-30
        variance[1:] += excess * parts / parts.sum(axis=0)
        return replace(self._own, variance=variance)

    @cached_property
    def _has_tests(self) -> bool:
        """Unless the budget has no room for them."""
        counts = nested(self.have + self.batch.test_counts())
        return bool(self._own.is_within(counts, self.limits))

    def _with_tests(self, outlook: Outlook) -> Outlook:
        return outlook.with_at_least(self.have + self._has_tests * self.batch.test_counts())

    @cached_property
    def _first(self) -> Outlook:
        return self._with_tests(self._now)

    def _outlooks(self) -> Iterator[tuple[list[int], Outlook, Floats]]:
        """With no further level, then one, and so on: the levels, the outlook and the bias."""
        levels, outlook = self.levels, self._with_tests(self._own)
        finer = () if self._setting.exact_levels else self._setting.finer_than(levels[-1])
        yield levels, self._first, self._biases[0]
        for ahead, level in enumerate(finer[:_LEVELS_AHEAD], start=1):
            # With one level there is no forecast of the bias, and one row stands for all.
            before, bias = self._biases.take([ahead - 1, ahead], axis=0, mode="clip")
            fall = float(np.clip(ratio(bias.max(), before.max()), 0.1, 0.8))
            levels = [*levels, level]
            outlook = outlook.with_level(1, fall, self._cost(level))
            cheap = (1 + _BESIDE_NEW_LEVEL * outlook.costs[-1] / outlook.costs).astype(int)
            outlook = outlook.with_at_least(np.minimum(cheap, _TO_LEARN_THE_SHAPE))
            yield levels, outlook, bias

    def _plan(self, levels: list[int], outlook: Outlook, counts: Ints) -> Plan:
        return Plan(levels, counts - outlook.have, float(outlook.cost(counts)), self._has_tests)

    def _reaching(self, outlook: Outlook, room: Floats) -> Ints | None:
        """The cheapest counts whose standard errors are within `room`."""

        def loss(variance: Floats) -> Floats:
            return np.asarray(np.maximum(ratio(variance, room**2), 1).sum(axis=-1))

        most = np.full(len(outlook.have), _MOST_FOR_TOLERANCE)
        if (outlook.variance_with(np.maximum(most, outlook.fewest)) > room**2).any():
            return None
        steps = outlook.steps(loss, outlook.costs, most, Limits())
        return next((n for n in steps if (outlook.variance_with(n) <= room**2).all()), None)

    def _room(self, bias: Floats) -> Floats:
        aim = np.maximum(_AIM, np.minimum((1 + bias) / 2, 1))
        return self.assessment.goal.allowed_std_error(bias, aim, self._quantile)

    def to_tolerance(self, fewest_levels: int = 0) -> Plan | None:
        """The cheapest, or None if the emulator or the levels cannot reach it."""
        best: Plan | None = None
        fewest_levels = max(fewest_levels, self._lacking_levels)
        for levels, outlook, bias in itertools.islice(self._outlooks(), fewest_levels, None):
            if best and outlook.cost(outlook.fewest) > best.cost:
                break
            if (counts := self._reaching(outlook, self._room(bias))) is not None:
                plan = self._plan(levels, outlook, counts)
                best = plan if best is None or plan.cost < best.cost else best
        if best is None and len(self._biases) > _LEVELS_AHEAD + 1:
            *_, (levels, outlook, bias) = self._outlooks()
            counts = self._reaching(outlook, self._room(0 * bias))
            if (bias >= 1).any() and counts is not None:  # the levels needed lie further ahead
                return self._plan(levels, outlook, counts)
        return best

    @property
    def _lacking_levels(self) -> int:
        """Until there are two corrections, as after coarse levels have been dropped."""
        if self._setting.exact_levels:
            return 0
        return len(self._setting.lacking_to_extrapolate(self.levels))

    def beyond_the_levels(self) -> int | None:
        """The criterion whose bias leaves no room even on the last level, if there is one."""
        bias = self._biases[-1]
        if self._setting.exact_levels or bias.max() < 1:
            return None
        # A poor emulator's extrapolation says nothing.
        spread = self._scaled(self.assessment.spread)
        room = np.maximum(_BESIDE_BIAS * np.minimum(bias, spread), _AIM) / self._quantile
        if self._reaching(self._own, room) is None:
            return None
        return int(self._criteria[np.argmax(self._biases[-1])])

    def beside_the_bias(self) -> Plan | None:
        """What is still worth running where the levels will not suffice."""
        for levels, outlook, bias in itertools.islice(self._outlooks(), 2):
            room = np.maximum(_BESIDE_BIAS * bias, _AIM) / self._quantile
            counts = self._reaching(outlook, room)
            is_last = not self._setting.finer_than(levels[-1]) or len(levels) > len(self.levels)
            if is_last:
                plan = self._plan(levels, outlook, outlook.fewest if counts is None else counts)
                return plan if plan.more.any() else None
        return None

    def closer_look(self) -> Plan:
        """More runs where the error is, before a forecast that it stays too large is believed."""
        *_, (levels, outlook, _) = itertools.islice(self._outlooks(), self._lacking_levels + 1)
        most_cost = float(outlook.cost(outlook.fewest)) + self._statistics.worth
        limits = Limits(most_cost, (outlook.fewest - outlook.have).sum() + self.have[0])
        *_, counts = outlook.steps(_total, outlook.costs, self._most_in_a_round(outlook), limits)
        counts = np.r_[max(counts[0], math.ceil(_CLOSER_LOOK * self.have[0])), counts[1:]]
        return self._plan(levels, outlook, counts)

    def up_to_target(self) -> Plan:
        """For a run whose study has since named a finer level as its target."""
        last = self._setting.last
        outlook = self._now.with_level(opening.FEWEST_ON_A_LEVEL, 0.5, self._cost(last))
        return replace(self._plan([*self.levels, last], outlook, outlook.fewest), has_tests=False)

    def _most_in_a_round(self, outlook: Outlook) -> Ints:
        growth = _GROWTH_NEAR_A_LIMIT if self.assessment.far_chances else _GROWTH
        if self.assessment.beyond_reused_runs:  # a few runs there do more than all the old ones
            growth = 1.0
        grown = np.maximum(growth * outlook.have, outlook.have + _GROWTH_OF_FEW).astype(int)
        return nested(np.maximum(grown, outlook.fewest))

    def stage(self, plan: Plan) -> Plan:
        """The part of a plan that one round takes: as much as its forecast can be trusted for."""
        outlooks = list(itertools.islice(self._outlooks(), len(plan.levels) - len(self.levels) + 1))
        budget = _CHEAP_LEVELS * self._statistics.worth
        ahead = len(outlooks) - 1
        while ahead > max(self._lacking_levels, 1) and (
            outlooks[ahead][1].cost(outlooks[ahead][1].fewest) > budget
        ):
            ahead -= 1
        levels, outlook, _ = outlooks[ahead]
        wanted = outlook.have + plan.more[: len(levels)]
        if ahead:  # the new level will show what room the bias leaves
            present = self._with_tests(self._own)
            needed = self._reaching(present, self._room(np.full(len(self._criteria), _LIKELY_BIAS)))
            wanted = np.r_[present.fewest if needed is None else needed, np.zeros(ahead, int)]
        counts = np.maximum(np.minimum(wanted, self._most_in_a_round(outlook)), outlook.fewest)
        return self._filled(levels, outlook.with_at_least(counts))

    def _filled(self, levels: list[int], outlook: Outlook) -> Plan:
        """With enough runs for a round."""
        assert self._setting.emulation is not None
        is_untested = not self.assessment.emulator.blocks[0].ladders[0].terms[0].is_tested
        least = max(_LEAST_ROUND * self.have.sum(), self._setting.emulation.batch)
        if len(levels) > len(self.levels):
            least = self._setting.emulation.batch
        if is_untested:
            outlook = outlook.with_at_least(outlook.have + (np.arange(len(levels)) == 0) * 2)
        most = np.full(len(levels), _MOST_FOR_BUDGET)
        steps = outlook.steps(_total, outlook.costs, most, self.limits)
        enough = (n for n in steps if (n - outlook.have).sum() >= least)
        return self._plan(levels, outlook, next(enough, outlook.fewest))

    def within_budget(self, at_once: bool = False) -> Plan | None:
        """The least error for what the budget leaves. Unless `at_once`, a round's part of that."""
        goal, best, least = self.assessment.goal, None, math.inf
        for levels, outlook, bias in itertools.islice(self._outlooks(), self._levels_allowed + 1):
            if not outlook.is_within(outlook.fewest, self.limits):
                break

            def loss(variance: Floats, bias: Floats = bias) -> Floats:
                return np.asarray(
                    (goal.error(bias, np.sqrt(variance), self._quantile) ** 2).sum(-1)
                )

            most = np.full(len(levels), _MOST_FOR_BUDGET)
            steps = list(outlook.steps(_total, self._prices(outlook), most, self.limits))
            error = float(loss(outlook.variance_with(steps[-1])))
            is_needed = len(levels) <= len(self.levels) + self._lacking_levels
            if is_needed or error < least * (
                _WORTH_A_LEVEL**2 if self.limits.cost == math.inf else 1
            ):
                best, least = (levels, outlook, steps), error
        if best is None:
            return None
        levels, outlook, steps = best
        plan = self._plan(levels, outlook, steps[-1] if at_once else self._part(outlook, steps))
        return plan if plan.more.any() else None

    @property
    def _levels_allowed(self) -> int:
        """A cap on runs alone says nothing of what a finer level may cost."""
        assert self._setting.emulation is not None
        if self.limits.cost < math.inf:
            return _LEVELS_AHEAD
        if self._setting.emulation.has_listed_levels or self.assessment.goal.has_tolerance:
            return max(self._lacking_levels, 1)
        return max(self._lacking_levels, int(len(self.levels) < 2 * self._setting.pooled + 2))

    def _prices(self, outlook: Outlook) -> Floats:
        """A run's share of each limit. Under a cap on runs alone, a dear run counts as several."""
        limits = self.limits
        if limits.runs == math.inf:
            return outlook.costs
        usual_cost = self._statistics.worth / self.have.sum()
        if limits.cost < math.inf:
            usual_cost = max(limits.cost, 1e-300) / max(limits.runs, 1)
        return np.asarray(1 + outlook.costs / usual_cost)

    def _part(self, outlook: Outlook, steps: list[Ints]) -> Ints:
        """So far along `steps` that the next round can still act on what this one shows."""
        assert self._setting.emulation is not None
        runs = [int((counts - outlook.have).sum()) for counts in steps]
        most = max(_BUDGET_GROWTH * self.have.sum(), self._setting.emulation.batch)
        if self.batch.number == 1:
            most = min(most, max(runs[-1] * 0.6, self._setting.emulation.batch))
        elif runs[-1] <= 1.5 * most:
            return steps[-1]
        return next((n for n, own in zip(steps, runs, strict=True) if own >= most), steps[-1])


def _total(variance: Floats) -> Floats:
    return np.asarray(variance.sum(axis=-1))
