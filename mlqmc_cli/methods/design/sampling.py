"""A sweep by sampling: every listed design at the same points, on the same levels.

The designs' outputs are laid side by side, as if one model returned them all. The ordinary method
on a ladder then serves them, and each group that it asks for is run once for each design.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.designs import Design
from mlqmc_cli.core.groups import Counts, Group, Role, SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.wording import counted
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.catalogue import on_one_ladder
from mlqmc_cli.methods.design.entry import OfDesigns
from mlqmc_cli.methods.design.estimator import goal_at_a_design
from mlqmc_cli.methods.design.problem import Problem, Response
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.method import Method
from mlqmc_cli.methods.planner import Decision, Forecast, Planner, unconverged
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.derived import Derived, extended_layout
from mlqmc_cli.statistics.goal import PerOutput
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics


@dataclass(frozen=True, kw_only=True)
class SampledSweep(Assessment, OfDesigns):
    """That of the outputs side by side, with the groups as they were run."""

    problem: Problem
    responses: list[Response]
    own_layout: Layout  # of one design, with the derived outputs
    side_by_side: Assessment
    method: Method
    failures: list[int]  # by design

    @property
    def estimate(self) -> Floats:
        return self.side_by_side.estimate

    @property
    def unextrapolated(self) -> Floats:
        return self.side_by_side.unextrapolated

    @property
    def ladder(self) -> Assessment:
        return self.side_by_side

    def name_at(self, output: str, design: int) -> str:
        return _named(output, self.problem, self.problem.swept[design])

    @cached_property
    def columns(self) -> list[list[int]]:
        """For each design, its own."""
        columns = self.statistics.layout.columns
        parts = (
            [columns[self.name_at(name, design)] for name in self.own_layout.names]
            for design in range(len(self.problem.swept))
        )
        return [[each for own in part for each in range(own.start, own.stop)] for part in parts]

    def error_of_difference(self, design: int) -> Floats:
        """From the first. Shared points cancel much of the sampling error."""
        first, own = self.columns[0], self.columns[design]
        variance = np.zeros(len(own))
        for level in self.side_by_side.statistics.levels:
            paired = level.transformed(lambda ys: tuple(y[:, own] - y[:, first] for y in ys))
            variance += paired.correction.error_variance
        bias = np.nan_to_num(np.hypot(self.bias[own], self.bias[first]))
        return self.goal.error(bias, np.sqrt(variance), np.asarray(np.max(self.quantile)))


def _named(output: str, problem: Problem, design: Floats) -> str:
    return f"{output} at {problem.in_words(design)}"


class _Copies:
    """Between a ladder's groups and those that hold the variables at each design."""

    def __init__(self, setting: Setting, problem: Problem, inputs: int) -> None:
        self.problem = problem
        self.designs = problem.swept if problem.is_listed_sweep else np.zeros((0, 1))
        first, cost = inputs - len(problem.variables), setting.cost
        rows = problem.scores_at(self.designs).tolist()
        self._fixed = [tuple(enumerate(row, first)) for row in rows]
        self.setting = replace(
            setting,
            estimator="extrapolated",  # a fit would take the variables for random inputs
            drop_coarse=False,
            cost=cost and (lambda group: len(self.designs) * cost(group)),
            listed_values=tuple(
                each for each in setting.listed_values if max(each.direction) < first
            ),
        )

    def of(self, group: Group) -> list[Group]:
        design = group.design or Design(group.stream)
        return [Group(group).designed(replace(design, fixed=each)) for each in self._fixed]

    def for_each(self, counts: Counts) -> Counts:
        copies = {group: self.of(group) for group in counts}
        return {own[k]: counts[g] for k in range(len(self.designs)) for g, own in copies.items()}

    def shared(self, counts: Counts) -> Counts:
        """The ladder's groups, each with the count that all designs have."""
        groups = (_original(group) for group in counts if group.role is not Role.TRAINING)
        found = {g: min(counts.get(copy, 0) for copy in self.of(g)) for g in dict.fromkeys(groups)}
        return {group: count for group, count in found.items() if count}

    def failing(self, failures: list[int]) -> str:
        design = self.problem.in_words(self.designs[np.argmax(failures)])
        return (
            f"The solver failed for {counted(max(failures), 'sample')} at {design}. Those are left "
            "out for every design, which may flatter the others. Remove that design, or mend the "
            "model."
        )

    def failures(self, measured: Iterable[LevelStatistics]) -> list[int]:
        """By design."""
        found = dict.fromkeys(self._fixed, 0)
        for level in measured:
            if level.group.design:
                found[level.group.design.fixed] += level.samples - level.count
        return list(found.values())

    def side_by_side(
        self, measured: Iterable[LevelStatistics], layout: Layout
    ) -> tuple[LevelStatistics, ...]:
        by_group = {each.group: each for each in measured}
        shared = self.shared({group: each.points for group, each in by_group.items()})
        joined = (
            _joined(group, points, [by_group[copy] for copy in self.of(group)], layout)
            for group, points in shared.items()
        )
        return tuple(filter(None, joined))


def _original(group: Group) -> Group:
    if not (group.design and group.design.serves):
        return Group(group)
    return Group(group).designed(replace(group.design, fixed=()))


def _joined(
    group: Group, points: float, copies: list[LevelStatistics], layout: Layout
) -> LevelStatistics | None:
    """A sample that failed at one design is left out for all. None if none is left."""
    first, samples = copies[0], round(points * copies[0].replications)
    members = [zip(*(chunk.values for chunk in each.chunks()), strict=True) for each in copies]
    values = [
        np.hstack([np.vstack(chunks)[:samples] for chunks in member])
        for member in zip(*members, strict=True)
    ]
    if (failed := np.isnan(values[0]).any(axis=1, keepdims=True)).all():
        return None
    kept = tuple(np.where(failed, np.nan, each) for each in values)
    chunk = Chunk(SampleRange(group, 0, samples), layout, kept)
    found = LevelStatistics.of_chunks(
        group, points, first.replications, first.iid, [chunk].__iter__
    )
    cost, fine_cost = np.sum([(each.cost, each.fine_cost) for each in copies], axis=0).tolist()
    return replace(found, cost=cost, fine_cost=fine_cost)


class _Estimator(Estimator):
    def __init__(self, setting: Setting, copies: _Copies) -> None:
        super().__init__(setting)
        self._copies = copies

    def assess(self, statistics: RunStatistics) -> SampledSweep:
        copies, problem, own = self._copies, self._copies.problem, statistics.layout
        extended = extended_layout(own, self.setting.derived)
        responses = problem.responses(extended, self.setting.derived)
        names = [(_named(n, problem, design), n) for design in copies.designs for n in own.names]
        layout = Layout(
            tuple((label, own.shapes[name]) for label, name in names),
            {label: own.weights[name] for label, name in names if name in own.weights},
        )
        failures = copies.failures(statistics.levels)
        if not (levels := copies.side_by_side(statistics.levels, layout)):
            if any(failures):
                raise MlqmcError(copies.failing(failures))
            raise MlqmcError("Some designs have no samples yet. Run the same command to continue.")
        method = on_one_ladder(self._for_all(extended, responses, statistics))
        joined = replace(
            statistics,
            layout=layout,
            levels=levels,
            refined=frozenset(label for label, name in names if name in statistics.refined),
            trials=copies.side_by_side(statistics.trials, layout),
            trial_counts=copies.shared(statistics.trial_counts),
            training={},
        )
        found = method.estimator.assess(joined)
        as_run = tuple(replace(lv, group=copies.of(lv.group)[0]) for lv in found.statistics.levels)
        parts = {each.name: getattr(found, each.name) for each in fields(Assessment)}
        parts["statistics"] = replace(
            found.statistics, levels=as_run, trials=(), trial_counts=statistics.counts
        )
        return SampledSweep(
            **parts,
            problem=problem,
            responses=responses,
            own_layout=extended,
            side_by_side=found,
            method=method,
            failures=failures,
        )

    def _for_all(
        self, layout: Layout, responses: list[Response], statistics: RunStatistics
    ) -> Setting:
        """With the tolerance and the derived outputs for each design's names."""
        copies, problem, goal = self._copies, self._copies.problem, self.goal

        def repeated(by_name: PerOutput) -> dict[str, float]:
            assert isinstance(by_name, Mapping)
            return {_named(n, problem, d): v for d in copies.designs for n, v in by_name.items()}

        spreads = np.sqrt(statistics.levels[0].fine.variance)
        bound = goal_at_a_design(goal, layout, responses, spreads)
        goal = replace(goal, outputs=tuple(absolute := repeated(bound.absolute)))
        if goal.has_tolerance:
            goal = replace(goal, absolute=absolute, relative=repeated(bound.relative))

        def renamed(each: Derived, design: Floats) -> Derived:
            names = {key: getattr(each, key) for key in ("name", "of", "over", "log_weight")}
            own: dict[str, Any] = {k: _named(n, problem, design) for k, n in names.items() if n}
            return replace(each, **own)

        derived = tuple(renamed(each, d) for d in copies.designs for each in self.setting.derived)
        return replace(copies.setting, goal=goal, derived=derived)


class _Planner(Planner):
    def __init__(self, setting: Setting, copies: _Copies) -> None:
        super().__init__(setting)
        self._copies, self._ladder = copies, on_one_ladder(copies.setting).planner

    def start(self, stored: Mapping[int, float]) -> Counts:
        return self._copies.for_each(self._ladder.start({}))

    def resume(self, stored: Counts) -> Counts:
        return self._copies.for_each(self._ladder.resume(self._copies.shared(stored)))

    def decide(self, assessment: Assessment) -> Decision:
        assert isinstance(assessment, SampledSweep)
        decision = assessment.method.decide(assessment.side_by_side)
        failures = assessment.failures
        if decision.counts is None and min(failures) < max(failures):
            return unconverged(self._copies.failing(failures))
        return replace(decision, counts=decision.counts and self._copies.for_each(decision.counts))

    def forecast(self, assessment: Assessment) -> Forecast:
        assert isinstance(assessment, SampledSweep)
        found = assessment.method.planner.forecast(assessment.side_by_side)
        return Forecast.of_groups(self._copies.for_each(found.counts), found.note)


@dataclass(frozen=True)
class _Method(Method):
    def decide(self, assessment: Assessment) -> Decision:
        """The ladder's own method examines its claim to have converged."""
        return self.planner.decide(assessment)


def sampled_sweep(setting: Setting, problem: Problem, inputs: int) -> Method:
    copies = _Copies(setting, problem, inputs)
    return _Method(_Estimator(setting, copies), _Planner(setting, copies))
