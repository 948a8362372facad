"""The one loop: a planner asks for counts, the samples are taken, an estimator assesses them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.core.groups import Counts, SampleRange
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.execute.topology import WorkerPool
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.method import Method
from mlqmc_cli.methods.planner import Decision, Forecast
from mlqmc_cli.sampling.budget import Budget, OutOfTime
from mlqmc_cli.sampling.costs import Costs, distinct_samples, runs_by_level
from mlqmc_cli.sampling.receiver import SampleReceiver
from mlqmc_cli.sampling.sampler import SampleCollector
from mlqmc_cli.sampling.summariser import Summariser
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.store.writing import MemoryStore
from mlqmc_cli.study.schema import Study

# One value whose square overflows lifts the mean of any number of samples above this.
_HUGE = 1e140
# An allowance is halved at most so often for budget.runs, since each try assesses the run anew.
_CUTS_FOR_RUNS = 6


@dataclass(frozen=True)
class Step:
    """A finished round, and what the method made of it."""

    asked: Decision
    assessment: Assessment
    decision: Decision

    @property
    def statistics(self) -> RunStatistics:
        return self.assessment.statistics


class Listener:
    """Is told how a loop is going, and may end it by raising. This base class does nothing."""

    def tick(self, loop: "Loop") -> None:
        """Called often while samples are taken."""

    def samples_taken(self, loop: "Loop") -> None:
        """Called when a round has its samples, before they are assessed."""

    def round_finished(self, loop: "Loop", step: Step) -> None:
        pass


class Loop:
    def __init__(
        self,
        study: Study,
        method: Method,
        store: MemoryStore,
        dispatcher: Dispatcher,
        listener: Listener,
        pools: Sequence[WorkerPool] = (),
        rounds: Sequence[Counts] = (),
        seconds: float = 0.0,
    ) -> None:
        """`rounds` and `seconds` are those of earlier launches."""
        self.method, self.dispatcher, self._listener = method, dispatcher, listener
        self.setting = setting = method.planner.setting
        simulation = dispatcher.evaluator.simulation
        receiver = SampleReceiver(
            store,
            setting.replications,
            simulation.prolongs,
            study.failures.max_fraction,
            counts_repeats=study.budget.runs is not None,
        )
        self.sampler = SampleCollector(setting, dispatcher, receiver, rounds)
        self.costs = Costs(setting, dispatcher, pools)
        self.budget = Budget(study.budget, dispatcher, seconds, store.record)
        self.summariser = Summariser(setting, simulation, dispatcher.job.points, self.sampler)
        self.step: Step | None = None
        self._forecast: tuple[Step, Forecast] | None = None

    def run(self, opening: Decision | None = None) -> Step:
        """Raises OutOfTime if a budget in seconds ends before the first round does."""
        planner = self.method.planner
        asked = opening or Decision(planner.start({}), reason="warm-up")
        while asked.counts:
            try:
                assessment, out_of_time = self.take(asked.counts, work_ahead=True), False
            except OutOfTime:
                counts = self.sampler.settle()
                if not self.sampler.rounds and len(counts) < len(asked.counts):
                    raise
                assessment, out_of_time = self.take(counts, on_budget=False), True
            decision = self._decided(assessment)
            if out_of_time and decision.counts:
                decision = planner.out_of_budget(assessment)
            self.step, asked = Step(asked, assessment, decision), decision
            self._listener.round_finished(self, self.step)
        assert self.step is not None
        return self.step

    def _decided(self, assessment: Assessment) -> Decision:
        """Sampling plans by cost, so its allowance is cut until its round keeps to budget.runs."""
        decision, statistics = self.method.decide(assessment), assessment.statistics
        for cut in range(1, _CUTS_FOR_RUNS + 1):
            if not decision.counts or sum(self.evaluations(decision.counts)) <= self.budget.runs:
                return decision
            lower = self._with_costs(self.summariser.statistics() or statistics)
            lower = replace(lower, allowance=lower.allowance / 2**cut)
            decision = self.method.decide(self.method.estimator.assess(lower))
        return self.method.planner.out_of_budget(assessment)

    def take(self, counts: Counts, work_ahead: bool = False, on_budget: bool = True) -> Assessment:
        """Brings the groups to `counts`, and assesses them.

        With `work_ahead`, idle workers begin the samples that later rounds are likely to need.
        """
        tick = functools.partial(self._tick, on_budget)
        self.sampler.take(counts, tick, self._counts_ahead if work_ahead else list)
        self._listener.samples_taken(self)
        if (assessment := self.assess()) is None:
            failures = self.sampler.receiver.store.record.failures
            assert failures
            raise MlqmcError(
                "Every run failed and was skipped, which leaves none to go on with. The first "
                f"failed with:\n{failures[0]['message']}\nMend the model, and run with --fresh."
            )
        return assessment

    def take_first(self, part: Counts, whole: Counts) -> None:
        """Takes `part` of a round first. Only idle workers begin on the rest of `whole`."""
        self.sampler.fetch(part, functools.partial(self._tick, True), lambda: [whole])

    def take_part(self, part: list[SampleRange], whole: Counts) -> None:
        """Takes these samples of the round `whole`, and no others."""
        self.sampler.expect(whole, tick := functools.partial(self._tick, True))
        gaps = [gap for span in part for gap in self.sampler.index.gaps(span)]
        self.dispatcher.run(gaps, self.sampler.receiver, tick)

    def _tick(self, on_budget: bool) -> None:
        self._listener.tick(self)
        if on_budget and self.sampler.receiver.expected:  # reading stored samples is free
            self.budget.check()

    def assess(self) -> Assessment | None:
        """The assessment of the whole points so far, or None while an early group has none."""
        if (statistics := self.summariser.statistics()) is None:
            return None
        overflows = self._overflows(statistics)
        with np.errstate(all="ignore" if overflows else None):
            if self.costs.has_pools and statistics.levels:  # their prices depend on the variances
                self.costs.rebalance(self.method.estimator.assess(self._with_costs(statistics)))
            return self.method.estimator.assess(self._with_costs(statistics))

    def _overflows(self, statistics: RunStatistics) -> bool:
        """Whether some variance has overflowed. Raises if counts would be planned from it."""
        goal, columns, found = self.setting.goal, statistics.layout.columns, False
        for level in statistics.levels:
            mean, variance = level.fine.mean, level.fine.variance
            is_lost = (np.abs(mean) > _HUGE) & ((variance == 0) | np.isinf(variance))
            for name in (name for name, own in columns.items() if is_lost[own].any()):
                if self.method.planner.adapts and (goal.for_all_outputs or goal.names(name)):
                    raise MlqmcError(
                        f"Some values of {name} on level {level.group.resolution} are so large "
                        "that their squares overflow. If the solver diverges there, raise "
                        "levels.coarsest or make it report a failure; otherwise rescale the "
                        "output. All samples are kept."
                    )
                found = True
        return found

    def _with_costs(self, statistics: RunStatistics) -> RunStatistics:
        def with_cost(level: LevelStatistics) -> LevelStatistics:
            of = self.costs.of
            return replace(level, cost=of(level.group), fine_cost=of(level.group.fine_alone))

        statistics = replace(
            statistics.with_levels(map(with_cost, statistics.all_levels)),
            auxiliary=tuple(map(with_cost, statistics.auxiliary)),
        )
        present = self.sampler.present_counts() if self.setting.allowed.extensible else {}
        spent, runs = self.spent(present), sum(self.evaluations(present))
        allowance = self.budget.allowance(spent, self.costs.seconds_per_cost(statistics))
        runs_left = max(self.budget.runs - runs, 0)
        if runs and not statistics.is_emulated:
            allowance = min(allowance, runs_left * spent / runs)
        return replace(
            statistics,
            spent=spent,
            allowance=allowance,
            runs_left=runs_left,
            run_costs={group.level: self.costs.of(group) for group in statistics.training},
        )

    def spent(self, further: Counts) -> float:
        """The cost of the finished rounds and of the counts `further`, with each sample once."""
        return self.costs.total(self._spans(further))

    def evaluations(self, further: Counts) -> list[int]:
        """The solver runs behind `spent`, for each level from 0 on."""
        return runs_by_level(distinct_samples(self._spans(further)))

    def _spans(self, further: Counts) -> list[SampleRange]:
        rounds = (*self.sampler.rounds, further)
        spans = (span for counts in rounds for span in self.sampler.spans(counts))
        return [span for span in spans if not span.group.is_reused]

    def forecast(self) -> Forecast | None:
        """That of the last round. Made on first use, since a quick run needs none."""
        if self.step and not (self._forecast and self._forecast[0] is self.step):
            self._forecast = (self.step, self.method.planner.forecast(self.step.assessment))
        return self._forecast[1] if self._forecast else None

    def _counts_ahead(self) -> list[Counts]:
        """None under a budget of work, since the planner may yet want all of it for others."""
        planner, limits = self.method.planner, self.budget.limits
        if not planner.adapts or limits.cost or limits.runs is not None:
            return []
        return planner.likely_next(self.sampler.asked, self.forecast)
