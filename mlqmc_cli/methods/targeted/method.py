"""The default method on the ladder of levels, with targets beside it.

The ladder keeps its ordinary points, so every other output and statistic is as it would be alone.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Counts
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.predictions import another_level
from mlqmc_cli.methods.auto.rare_events import search
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.growth import growing_corrections
from mlqmc_cli.methods.method import Method
from mlqmc_cli.methods.planner import CONVERGED, Decision, Forecast, Planner, unconverged
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.targeted.rare.planner import RareEvent
from mlqmc_cli.methods.targeted.sobol.planner import SobolIndices
from mlqmc_cli.methods.targeted.target import State, Target
from mlqmc_cli.statistics.derived import extended_layout
from mlqmc_cli.statistics.goal import Criteria, Goal, ratio
from mlqmc_cli.statistics.levels import RunStatistics


@dataclass(frozen=True)
class TargetedAssessment(Assessment):
    """That of the ladder, with each target's finding in its own columns."""

    of_ladder: Assessment | None = None
    ladder_method: Method | None = None  # None if the tolerance binds only targets
    states: Mapping[Target, State] = field(default_factory=dict)

    def _with_findings(self, values: Floats, part: str) -> Floats:
        return _replaced(values, part, self.states, self.statistics)

    @property
    def ladder(self) -> Assessment:
        assert self.of_ladder is not None
        return self.of_ladder

    @property
    def is_ladder_bound(self) -> bool:
        return self.ladder_method is not None

    @property
    def bound(self) -> dict[Target, State]:
        """The targets that the tolerance binds. The others get what the samples happen to show."""
        return {t: state for t, state in self.states.items() if t.name in self.criteria.names}

    @cached_property
    def estimate(self) -> Floats:
        return self._with_findings(self.ladder.estimate, "estimate")

    @property
    def plain_estimate(self) -> Floats:
        return self._with_findings(self.ladder.plain_estimate, "estimate")

    @property
    def unextrapolated(self) -> Floats:
        return self._with_findings(self.ladder.unextrapolated, "estimate")

    @cached_property
    def spread(self) -> Floats:
        return self._with_findings(self.ladder.spread, "spread")

    def plain_monte_carlo(self) -> tuple[Floats, float]:
        variance = self._with_findings(np.sqrt(self.statistics.finest_variance), "spread") ** 2
        levels = self.statistics.levels + self.statistics.auxiliary
        return variance, max(level.fine_cost for level in levels)

    def details(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for target, state in self.states.items():
            if state.details:
                found.setdefault(target.summary_key, {})[target.name] = state.details
        return found


def _replaced(
    values: Floats, part: str, states: Mapping[Target, State], statistics: RunStatistics
) -> Floats:
    values = np.array(np.broadcast_to(values, statistics.layout.width))
    for target, state in states.items():
        if state.finding:
            values[statistics.layout.columns[target.name]] = getattr(state.finding, part)
    return values


class TargetedEstimator(Estimator):
    def __init__(self, planner: "TargetedPlanner") -> None:
        super().__init__(planner.setting)
        self._targets, self._ladder = planner.targets, planner.ladder

    def assess(self, statistics: RunStatistics) -> TargetedAssessment:
        layout = extended_layout(statistics.layout, self.setting.derived)
        criteria = Criteria(self.goal, layout)
        states = {target: target.assess(statistics) for target in self._targets}
        served = {t.name for t, state in states.items() if state.is_active} & set(criteria.names)
        others = tuple(name for name in criteria.names if name not in served)
        method = self._ladder(others if served else None)
        ladder = method.estimator.assess(statistics)
        found = {each.name for each, state in states.items() if state.finding}
        variance = ladder.level_variance.copy()
        for name in found:
            variance[:, layout.columns[name]] = 0
        variance[0] = _replaced(variance[0], "variance", states, ladder.statistics)
        return TargetedAssessment(
            self.setting,
            ladder.statistics,
            criteria,
            variance,
            _replaced(ladder.bias, "bias", states, ladder.statistics),
            _replaced(ladder.quantile, "quantile", states, ladder.statistics),
            ladder.rates,
            tuple(each for each in ladder.constants if each.name not in found),
            ladder,
            method if others else None,
            states,
        )


class TargetedPlanner(Planner):
    def __init__(self, setting: Setting, on_ladder: Callable[[Setting], Method]) -> None:
        super().__init__(setting)
        self.targets: list[Target] = [
            (SobolIndices if each.statistic == "sobol" else RareEvent)(each, self)
            for each in setting.derived
            if each.statistic == "sobol" or RareEvent.applies_to(each, setting)
        ]

        @cache
        def ladder(outputs: tuple[str, ...] | None) -> Method:
            """For these outputs alone, or with None for all. With none it only estimates."""
            goal = self.goal if outputs is None else replace(self.goal, outputs=outputs)
            if outputs == ():
                sources = tuple(dict.fromkeys(each.derived.of for each in self.targets))
                goal = Goal(confidence=goal.confidence, outputs=sources)
            return on_ladder(replace(setting, goal=goal))

        self.ladder = ladder

    def start(self, stored: Mapping[int, float]) -> Counts:
        return self.ladder(None).planner.start(stored)

    def resume(self, stored: Counts) -> Counts:
        names = {target.name for target in self.targets}
        kept = {group: count for group, count in stored.items() if group.serves in names}
        return self.ladder(None).planner.resume(stored) | kept

    def decide(self, assessment: Assessment) -> Decision:
        """One part moves in a round: the targets first, from the furthest from its tolerance."""
        assert isinstance(assessment, TargetedAssessment)
        criteria, endings = assessment.criteria, list[Decision]()
        if finding := growing_corrections(assessment):
            if more := another_level(self.ladder(None).planner, assessment.ladder):
                return self._whole(more, assessment.statistics)
            endings.append(unconverged(finding))
        shortfall = ratio(criteria.size(np.nan_to_num(assessment.error)), assessment.error_scale)
        by_need = sorted(
            assessment.bound, key=lambda t: -shortfall[criteria.of_output(t.name)].max()
        )
        for target in by_need:
            if decision := target.decide(assessment.states[target], assessment):
                if decision.counts:
                    return self._whole(decision, assessment.statistics)
                endings.append(decision)
        decision = self._on_ladder(assessment)
        if decision.counts:
            counts = assessment.statistics.counts
            return decision.including({g: n for g, n in counts.items() if g.serves})
        return endings[0] if endings else decision

    def _on_ladder(self, assessment: TargetedAssessment) -> Decision:
        if assessment.ladder_method:
            return assessment.ladder_method.decide(assessment.ladder)
        if self.goal.rarest:
            return search(self.ladder(None).planner, assessment.ladder) or CONVERGED
        return CONVERGED

    def _whole(self, decision: Decision, statistics: RunStatistics) -> Decision:
        assert decision.counts is not None
        counts = statistics.counts | decision.counts
        counts = dict(sorted(counts.items(), key=lambda item: bool(item[0].serves)))
        return replace(decision, counts=counts, cost_to_go=self.price_of(counts, statistics))

    def forecast(self, assessment: Assessment) -> Forecast:
        assert isinstance(assessment, TargetedAssessment)
        statistics, method = assessment.statistics, assessment.ladder_method
        ahead = [target.forecast(state, assessment) for target, state in assessment.bound.items()]
        if method and not any(ahead) and not statistics.auxiliary:
            return method.planner.forecast(assessment.ladder)
        counts = statistics.counts
        if method and all(state.is_active for state in assessment.bound.values()):
            counts |= method.planner.forecast(assessment.ladder).counts
        for each in filter(None, ahead):
            counts |= {g: max(n, counts.get(g, 0)) for g, n in (each.counts or {}).items()}
        counts = dict(sorted(counts.items(), key=lambda item: bool(item[0].serves)))
        note = "The samples for [derived] outputs are chosen as the run learns, so more may follow."
        return replace(Forecast.of_groups(counts, note), is_firm=False)


@dataclass(frozen=True)
class TargetedMethod(Method):
    def decide(self, assessment: Assessment) -> Decision:
        """The ladder's own method examines its claim to have converged."""
        return self.planner.decide(assessment)


def with_targets(setting: Setting, on_ladder: Callable[[Setting], Method]) -> Method:
    if any(each.statistic == "sobol" for each in setting.derived):
        setting = replace(setting, drop_coarse=False)  # each level has further groups beside it
    planner = TargetedPlanner(setting, on_ladder)
    if not planner.targets:
        return on_ladder(setting)
    return TargetedMethod(TargetedEstimator(planner), planner)
