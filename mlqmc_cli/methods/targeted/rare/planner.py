"""Chooses the next stage, the samples to refine, or more points."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from mlqmc_cli.arrays import Flags
from mlqmc_cli.core.designs import Design, Order, Proposal
from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.methods.allocation import Allocator
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.growth import end_of_growth
from mlqmc_cli.methods.planner import Decision, Planner, unconverged
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.targeted.rare.estimator import (
    MOST_SAMPLES_LEARNT_FROM,
    MOST_STAGES,
    RareEstimator,
    RareState,
)
from mlqmc_cli.methods.targeted.rare.tail import Tail
from mlqmc_cli.methods.targeted.target import HOPELESS_BIAS, MOST_BIAS, Target
from mlqmc_cli.methods.terms import Term, fewest_points, noise_makes_bias
from mlqmc_cli.points.value_order import edges_of, rare_values_outermost
from mlqmc_cli.statistics import failure_regions, tuning
from mlqmc_cli.statistics.coordinates import MOST_COORDINATES
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.levels import RunStatistics

# An event is rare below this chance. Learning pays if plain sampling would take more than so many.
_RARE, _PLAIN_SAMPLES = 0.02, 4096
# A stage has at least the first number of samples, and the second for each input.
_STAGE_SAMPLES, _SAMPLES_PER_INPUT = 256, 4
# An exploration should hold each listed value of an input so many times.
_SAMPLES_OF_A_VALUE = 8
# About a tenth of an exploration, which is the part that a proposal is learnt from.
_PAIRS_EXPLORED = 24
# Learning needs a level that explains this share of the next one's variance, and whose samples
# near the threshold are misplaced by at most so many standard deviations of the inputs.
_LEAST_EXPLAINED, _MOST_MISPLACED = 0.95, 0.5
# With fewer failures of equal weight than this, their scatter is no guide to the error.
_EFFECTIVE_FAILURES = 80
# A CVaR's samples near the quantile are refined while they could add this share of the tolerance.
_MOST_SCATTER = 0.2
# Bounds move with each round, so refining goes this much further and saves a string of rounds.
_BEYOND_BOUND = 1.2
# Learning moves to a level that this share of the samples has to reach anyway.
_MOSTLY_REFINED = 0.5
# For a plan, before anything is learnt: the stages, the variance of a weighted sample over the
# square of its mean, and the relative error that an absolute tolerance is taken to stand for.
_USUAL_STAGES, _USUAL_VARIANCE, _USUAL_RELATIVE_ERROR = 3, 3.0, 0.1
# A stage's values and weights are held in memory.
_MOST_SAMPLES = 2**23


class RareEvent(Target):
    summary_key = "rare_events"

    def __init__(self, derived: Derived, planner: Planner) -> None:
        super().__init__(derived, planner)
        self._estimator = RareEstimator(derived, self.setting)

    @staticmethod
    def applies_to(derived: Derived, setting: Setting) -> bool:
        chance = derived.probability or 0.5
        is_far = chance >= 1 - _RARE or (chance <= _RARE and derived.statistic == "quantile")
        is_event = derived.threshold is not None or is_far
        return bool(setting.learns and setting.dimension and is_event)

    def assess(self, statistics: RunStatistics) -> RareState:
        return self._estimator.assess(statistics)

    def decide(self, state: RareState, assessment: Assessment) -> Decision | None:
        if not state.stages:
            return self._first_stage(assessment) if self._is_worth_it(assessment) else None
        if not state.tail:  # it was given up
            base = state.stages[-1].base
            return self._too_many_failures(base.level) if state.is_active else None
        stage, tail = state.stages[-1], state.tail
        size = self._stage_points(stage.base.level)
        whole = self._exploring_points(stage.base.level) if stage.explores else size
        if stage.base.points < whole:  # it was cut short
            return self._ask({stage.base.group: whole}, "learning where it happens", assessment)
        assert state.regions
        if stage.explores and (decision := self._test_level(state, tail, assessment)):
            return decision
        if state.needs_new_proposal:
            group = self._group(stage.base.level, state.taken, state.regions.proposal())
            return self._ask({group: size}, "learning where it happens", assessment)
        resolving = max(stage.base.level, end_of_growth(assessment, self.derived.of) - 1)
        fewest = min(self.setting.last, resolving + 2)
        wanted = self.setting.last if self.setting.exact_levels else max(fewest, stage.finest)
        if (level := stage.base.level + len(stage.own_lines) + 1) <= wanted:
            return self._more_pairs(tail, level, assessment)
        allocator = Allocator(assessment, own := assessment.criteria.of_output(self.name))
        if decision := self._for_bias(tail, allocator, assessment):
            return decision
        decision = (
            self._refine(tail, allocator, assessment)
            or self._on_a_finer_level(state, assessment)
            or self._for_variance(tail, allocator, assessment)
        )
        if decision or assessment.within_tolerance[own].all():
            return decision
        more = min(self.setting.allowed.up(1.1 * stage.base.points), self.setting.allowed.most)
        if more == stage.base.points or more * stage.base.replications > _MOST_SAMPLES:
            return self.planner.out_of_points(assessment)
        return self._ask({stage.base.group: more}, "finishing", assessment)

    def forecast(self, state: RareState, assessment: Assessment) -> Decision | None:
        if not (state.tail and state.finding) or state.needs_new_proposal:
            decision = self.decide(state, assessment)
            if not (decision and decision.counts):
                return decision
            own = assessment.criteria.of_output(self.name)
            relative = assessment.criteria.relative[own].max() or _USUAL_RELATIVE_ERROR
            samples = _USUAL_VARIANCE * (self.setting.goal.quantile() / relative) ** 2
            last = fewest_points(self.setting, float(samples))
            return Decision({g: _USUAL_STAGES * n + last for g, n in decision.counts.items()})
        allocator = Allocator(assessment, assessment.criteria.of_output(self.name))
        term = self._terms(state.tail, assessment)[:1]
        points = allocator.plan(term, allocator.room(np.zeros_like(assessment.bias))).points
        return Decision({state.tail.stage.base.group: points[0]})

    def _is_worth_it(self, assessment: Assessment) -> bool:
        """Judged by the ladder's samples so far."""
        statistics, own = assessment.statistics, assessment.criteria.of_output(self.name)
        columns, first = statistics.layout.columns, statistics.levels[0]
        if (source := columns[self.derived.of]).stop - source.start > 1:
            return False
        values = next(first.chunks()).values[0][: tuning.WARMUP_SAMPLES, source.start]
        if len(np.unique(values)) <= 2:  # a flag shows no way to the event
            return False
        if self.derived.threshold is None:
            return True
        column = columns[self.name].start
        chance = max(level.fine.mean[column] - 1 / level.count for level in statistics.levels)
        if chance > _RARE:
            return False
        if not self.setting.goal.has_tolerance:
            return statistics.allowance > _PLAIN_SAMPLES / 2 * first.cost
        chance, criteria = max(chance, 0) + 1 / first.count, assessment.criteria
        allowed = max(criteria.absolute[own].max(), criteria.relative[own].max() * chance / 2)
        return bool(chance * (self.setting.goal.quantile() / allowed) ** 2 > _PLAIN_SAMPLES)

    def _stage_points(self, level: int) -> int:
        assert self.setting.dimension is not None
        inputs = min(self.setting.dimension(level), MOST_COORDINATES)
        return fewest_points(self.setting, max(_STAGE_SAMPLES, _SAMPLES_PER_INPUT * inputs))

    def _orders(self, level: int) -> tuple[Order, ...]:
        assert self.setting.dimension is not None
        moved = min(self.setting.dimension(level), MOST_COORDINATES)
        return rare_values_outermost({j: p for j, p in self.setting.listed.items() if j < moved})

    def _exploring_points(self, level: int) -> int:
        """Those of a stage, or enough to meet the rarest listed value a few times."""
        wide = NormalDist(0, failure_regions.WIDE)
        chances = (np.diff([*map(wide.cdf, edges_of(each))]).min() for each in self._orders(level))
        samples = _SAMPLES_OF_A_VALUE / max(min(chances, default=1), 1 / MOST_SAMPLES_LEARNT_FROM)
        least = fewest_points(self.setting, min(samples, MOST_SAMPLES_LEARNT_FROM))
        return max(self._stage_points(level), least)

    def _group(self, level: int, stage: int, proposal: Proposal) -> Group:
        design = Design(self._estimator.stream(stage), self.name, proposal=proposal)
        return Group.of(level).designed(design)

    def _first_stage(self, assessment: Assessment) -> Decision:
        statistics, lines = assessment.statistics, self._estimator.lines(assessment.statistics)
        level = statistics.levels[0].level
        while level + 1 in lines and lines[level + 1].explained < _LEAST_EXPLAINED:
            level += 1
        return self._explore(min(level, self._last_to_learn_on), 0, assessment)

    @property
    def _last_to_learn_on(self) -> int:
        """The bias needs two corrections beyond it."""
        setting = self.setting
        return setting.last if setting.exact_levels else max(setting.last - 2, setting.coarsest)

    def _test_level(self, state: RareState, tail: Tail, assessment: Assessment) -> Decision | None:
        """The exploration's furthest samples show on the next level whether this one misleads."""
        stage, level = tail.stage, tail.stage.base.level + 1
        if level > self._last_to_learn_on or state.taken > MOST_STAGES / 2:
            return None
        if (
            level not in stage.asked
            and (ready := stage.ready_for(level)).sum() >= _STAGE_SAMPLES / 2
        ):
            count = self.setting.replications * -(-_PAIRS_EXPLORED // self.setting.replications)
            furthest = np.argsort(np.where(ready, -stage.predicted, np.inf), kind="stable")[:count]
            return self._on_level(
                tail, level, np.isin(np.arange(len(ready)), furthest), 0, assessment
            )
        if stage.misplacement > _MOST_MISPLACED:
            return self._explore(level, state.taken, assessment)
        return None

    def _explore(self, level: int, stage: int, assessment: Assessment) -> Decision:
        assert self.setting.dimension is not None
        dimension = self.setting.dimension(level)
        orders = tuple(each for each in self._orders(level) if list(each[2]) != sorted(each[2]))
        wide = failure_regions.wide_proposal(min(dimension, MOST_COORDINATES), dimension, orders)
        counts: Counts = {self._group(level, stage, wide): self._exploring_points(level)}
        return self._ask(counts, "learning where it happens", assessment)

    def _on_level(
        self, tail: Tail, level: int, chosen: Flags, fewest: int, assessment: Assessment
    ) -> Decision:
        """`chosen`, and those nearest the threshold up to `fewest` and to whole points."""
        stage, replications = tail.stage, self.setting.replications
        wanted = -(-max(fewest, chosen.sum()) // replications) * replications
        if (ready := stage.ready_for(level)).sum() < wanted:
            if level > stage.base.level + 1:
                short = wanted - int(ready.sum())
                return self._on_level(tail, level - 1, np.zeros_like(ready), short, assessment)
            if not (wanted := ready.sum() // replications * replications):
                more: Counts = {stage.base.group: self.setting.allowed.up(2 * stage.base.points)}
                return self._ask(more, "approaching", assessment)
        distance = np.abs(stage.predicted - tail.threshold)
        if self.derived.statistic == "cvar":  # its first failures are a fair sample of the tail
            distance = np.where(tail.fails, -1.0, distance)
        distance = np.where(ready, np.where(chosen, -2.0, distance), np.inf)
        ranked = np.argsort(distance, kind="stable")
        design = replace(stage.design, numbers=tuple(np.sort(ranked[:wanted]).tolist()))
        counts: Counts = {Group.of(level).designed(design): int(wanted // replications)}
        return self._ask(counts, "refining near the threshold", assessment)

    def _too_many_failures(self, level: int) -> Decision:
        return unconverged(
            f"On level {level}, the model fails for so many samples near the threshold that "
            f"{self.name} cannot be known. `mlqmc report failures` lists them. If a failed solve "
            "means that the event has happened, let the model return a value beyond the threshold. "
            "If finer levels do not fail there, raise levels.coarsest."
        )

    def _more_pairs(self, tail: Tail, level: int, assessment: Assessment) -> Decision:
        """As many again as the level has. Half are simply the next, which show the line's slope."""
        stage = tail.stage
        count = max(tuning.FEWEST_SAMPLES, int(np.sum(stage.asked.get(level, 0))))
        ready = stage.ready_for(level) & (tail.fails | (self.derived.statistic != "cvar"))
        next_ones = ready & (np.cumsum(ready) <= count // 2)
        return self._on_level(tail, level, next_ones, count, assessment)

    def _refine(self, tail: Tail, allocator: Allocator, assessment: Assessment) -> Decision | None:
        stage, scatter = tail.stage, sum(tail.scatter_biases.values())
        if self.derived.statistic == "cvar" and scatter < _MOST_SCATTER * self._allowed(
            tail, allocator
        ):
            return None
        for level in stage.lines:
            if (stage.undecided(tail.threshold) & (ready := stage.ready_for(level))).any():
                chosen = stage.undecided(tail.threshold, _BEYOND_BOUND) & ready
                # A line from few pairs has a wide bound, so more pairs come before all the rest.
                most = 4 * max(int(stage.asked[level].sum()), tuning.FEWEST_SAMPLES)
                if chosen.sum() > most:
                    return self._on_level(tail, level, np.zeros_like(chosen), most, assessment)
                return self._on_level(tail, level, chosen, 0, assessment)
        return None

    def _on_a_finer_level(self, state: RareState, assessment: Assessment) -> Decision | None:
        """A level that decides next to none of its samples is also a poor one to learn from."""
        assert state.regions and self.setting.dimension
        stage, own = state.stages[-1], assessment.criteria.of_output(self.name)
        last = stage.finest - (1 if self.setting.exact_levels else 2)
        shares = {level: asked.mean() for level, asked in stage.asked.items() if level <= last}
        level = max((lv for lv, share in shares.items() if share > _MOSTLY_REFINED), default=0)
        is_early = stage.base.points == self._stage_points(stage.base.level)
        if level <= stage.base.level or not is_early or state.taken >= MOST_STAGES:
            return None
        if self.setting.goal.has_tolerance and assessment.within_tolerance[own].all():
            return None
        if self.setting.dimension(level) != self.setting.dimension(stage.base.level):
            return None
        group = self._group(level, state.taken, state.regions.proposal())
        return self._ask({group: stage.base.points}, "learning where it happens", assessment)

    def _allowed(self, tail: Tail, allocator: Allocator) -> float:
        """The tolerance; with a budget alone, what the sampling error makes of it."""
        if self.setting.goal.has_tolerance:
            return float(allocator.tolerance.max())
        return float(np.sqrt(tail.sampling[0].error_variance[0])) / MOST_BIAS

    def _for_bias(
        self, tail: Tail, allocator: Allocator, assessment: Assessment
    ) -> Decision | None:
        setting, finest, allowed = self.setting, tail.stage.finest, self._allowed(tail, allocator)
        if tail.level_bias <= MOST_BIAS * allowed:
            bias = tail.level_bias + tail.unknown_bias(undecided=False)
            bias -= sum(tail.scatter_biases.values())
            if not (setting.goal.has_tolerance and bias > HOPELESS_BIAS * allowed):
                return None
            base = tail.stage.base
            more = min(setting.allowed.up(2 * base.points), setting.allowed.most)
            can_learn = base.points < more and base.samples < MOST_SAMPLES_LEARNT_FROM
            if tail.unsolved.is_rough and can_learn:
                return self._ask({base.group: more}, "locating the failed solves", assessment)
            return self._too_many_failures(base.level if tail.unsolved.chance else finest)
        can_sharpen = np.sum(tail.stage.asked[finest]) < tail.stage.base.samples / 4
        if can_sharpen and noise_makes_bias(*tail.changes, setting):
            return self._more_pairs(tail, finest, assessment)
        if finest < setting.last:
            return self._more_pairs(tail, finest + 1, assessment)
        if setting.goal.has_tolerance and not tail.level_bias < HOPELESS_BIAS * allowed:
            criterion = assessment.criteria.of_output(self.name).start
            return self.planner.out_of_levels(assessment, criterion)
        return None

    def _terms(self, tail: Tail, assessment: Assessment) -> list[Term]:
        """The first level's samples, and then the pairs behind each line that adds an error."""
        statistics, base = assessment.statistics, tail.stage.base
        own = np.zeros(statistics.layout.width)
        own[statistics.layout.columns[self.name]] = 1
        guarded = tail.sampling[0]
        of_base = own * guarded.error_variance
        terms = [Term(base.points, base.points, of_base, guarded.decay[0], base.cost)]
        for level, variance in tail.line_variances.items():
            points = self.setting.allowed.up(
                np.sum(tail.stage.asked[level]) / self.setting.replications
            )
            cost = self.planner.cost_of(Group.of(level), statistics)
            terms.append(Term(points, points, own * variance, 1.0, cost))
        return terms

    def _for_variance(
        self, tail: Tail, allocator: Allocator, assessment: Assessment
    ) -> Decision | None:
        base, terms = tail.stage.base, self._terms(tail, assessment)
        bias, own = np.zeros_like(assessment.bias), assessment.statistics.layout.columns[self.name]
        bias[own] = tail.level_bias + tail.unknown_bias(undecided=False)
        room = allocator.room(bias)
        is_met = (
            allocator.shares(np.sum([term.variance for term in terms], axis=0), room).max() <= 1
        )
        if is_met and self.setting.goal.has_tolerance:
            if tail.effective_failures >= _EFFECTIVE_FAILURES:
                return None
            points: list[float] | None = [self.setting.allowed.up(2 * base.points)]
        else:
            points = allocator.next_points(terms, room)
        if points is None:
            return self.planner.exhausted(assessment)
        if points[0] * base.replications > _MOST_SAMPLES:
            return unconverged(
                f"The weights of {self.name} are too uneven for its tolerance, even with "
                f"{base.samples:,} samples: {assessment.shortfall()}. Loosen the tolerance."
            )
        if points[0] > base.points:
            # A rule's error often falls far faster than its first sizes show.
            most = base.points * (2 if points[0] <= 8 * base.points and not base.iid else 4)
            return self._ask({base.group: min(points[0], most)}, "approaching", assessment)
        lines = zip(tail.line_variances, terms[1:], points[1:], strict=True)
        level = next(level for level, term, count in lines if count > term.have)
        return self._more_pairs(tail, level, assessment)
