"""From an emulator over designs and inputs to the chosen design, or to each one of a sweep."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.designs import Training
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.methods.design.candidate import RMS_IN_A_BOUND, SAME, Candidate, Tried
from mlqmc_cli.methods.design.choice import Choice, Chooser
from mlqmc_cli.methods.design.entry import OfDesigns
from mlqmc_cli.methods.design.problem import Problem, Response
from mlqmc_cli.methods.design.screening import Screening
from mlqmc_cli.methods.design.search import Search
from mlqmc_cli.methods.emulator.estimator import Emulating, EmulatorAssessment, assessed
from mlqmc_cli.methods.emulator.explanation import why_it_cannot_serve
from mlqmc_cli.methods.emulator.training import TrainingSet, scores_of
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.derived import extended_layout
from mlqmc_cli.statistics.emulator.space import ConditionalSpace
from mlqmc_cli.statistics.functionals import Moment
from mlqmc_cli.statistics.goal import Criteria, Goal
from mlqmc_cli.statistics.levels import RunStatistics

# Without a tolerance, runs are chosen as if it were this share of each value.
_NOMINAL_TOLERANCE = 0.01
# Values at one design are equal within this share of their range. An output has steps if this
# share of the runs repeat a value from a design that differs along every range.
_ROUNDING, _REPEATED = 1e-5, 0.4


@dataclass(frozen=True, kw_only=True)
class DesignAssessment(EmulatorAssessment, OfDesigns):
    """Its outputs are those of the chosen design, or of a sweep's first."""

    problem: Problem
    responses: list[Response]
    tried: Tried
    candidates: list[Candidate]  # the designs that have full estimates
    choice: Choice | None  # None for a sweep

    @property
    def _confirming_batches(self) -> list[int]:
        groups = (each for each in self.training.groups if each.serves == Training.CONFIRMING)
        return [each.design.batch for each in groups if each.design]

    @property
    def has_random_inputs(self) -> bool:
        return self.training.space.dimension > len(self.problem.variables)

    @property
    def has_confirming_runs(self) -> bool:
        return bool(self._confirming_batches)

    @property
    def has_just_confirmed(self) -> bool:
        return self.training.batches - 1 in self._confirming_batches

    @cached_property
    def stepping_outputs(self) -> list[str]:
        """An output that the design decides, such as a mass, repeats without having steps."""
        runs, columns = self.emulator.terms[0][0], self.emulator.layout.columns
        designs = self.problem.designs_of(self.emulator.runs.x[runs.points])
        is_shared = np.abs(designs[:, None] - designs) < SAME  # (run, run, variable)
        same_design = is_shared.all(axis=-1)
        same_listed = is_shared[..., ~self.problem.is_range].all(axis=-1)
        are_apart = ~is_shared[..., self.problem.is_range].any(axis=-1)

        def has_steps(values: Floats) -> bool:
            offsets = np.abs(values[:, None] - values)
            are_equal = offsets <= _ROUNDING * np.ptp(values)
            if np.isin(values, (0, 1)).all() or not are_equal[same_design].all():
                return True
            repeats = ((offsets == 0) & are_apart).any(axis=1)
            return not are_equal[same_listed].all() and bool(repeats.mean() > _REPEATED)

        stepping = self.candidates[0].assessment.stepping_outputs
        return [name for name in stepping if any(map(has_steps, runs.values[:, columns[name]].T))]

    @cached_property
    def obstacle(self) -> str | None:
        """Why no number of runs would let the emulator serve, as a clause."""
        sources = [
            name
            for name, own in self.emulator.layout.columns.items()
            if name in self.sources
            or any(own.start <= each.source < own.stop for each in self.responses)
        ]
        for name in (name for name in self.stepping_outputs if name in sources):
            return f"{name} takes only a few separate values"
        for each in self.constants:
            if each.name in sources and each.is_flag and each.is_whole:
                return f"{each.name} has not varied, and may be an event too rare to have shown"
        for own in (each.assessment for each in self.candidates):
            if own.has_too_wide_a_tail:
                return why_it_cannot_serve(own)
        return None

    @property
    def is_feasible(self) -> bool:
        """Of the choice. An emulator that cannot serve shows nothing."""
        return bool(self.choice and self.choice.is_feasible and not self.obstacle)


class Designing(Emulating):
    def __init__(self, setting: Setting, problem: Problem) -> None:
        super().__init__(setting)
        self._problem = problem

    def _assess_anew(self, statistics: RunStatistics) -> DesignAssessment:
        problem, setting = self._problem, self._setting
        layout = extended_layout(statistics.layout, setting.derived)
        responses = problem.responses(layout, setting.derived)
        training, emulator = self._fit(statistics)
        spreads = emulator.terms[0][0].values.std(axis=0)
        setting = replace(setting, goal=goal_at_a_design(setting.goal, layout, responses, spreads))
        confirmed = confirmed_designs(training, problem, emulator.levels[-1])
        # A failed run may be the very event that a tail is about, so such a choice must have none.
        has_tails = not all(isinstance(each.functional, Moment) for each in responses)
        strict = confirmed if has_tails else confirmed[:0]
        tried = Tried.of(problem, emulator.runs, emulator.levels, strict)
        if emulator.space.dimension == len(problem.variables) and not problem.is_range.any():
            # Without random inputs, any run on the finest level confirms its design.
            points = training.possible(emulator.terms[-1][0].points)
            confirmed = problem.designs_of(emulator.runs.x[points])
        candidates: list[Candidate] = []

        def estimate(design: Floats) -> Candidate:
            part = emulator.within(ConditionalSpace(emulator.space, problem.scores_at(design)))
            candidates.append(Candidate(design, assessed(setting, statistics, training, part)))
            return candidates[-1]

        choice = None
        if problem.objective:
            goal = setting.goal
            deviations = float(goal.quantile()) if goal.confidence else RMS_IN_A_BOUND
            screening = Screening(emulator, problem, deviations)
            search = Search(screening, responses, tried, Criteria(goal, layout), emulator.seed)
            can_confirm = _can_confirm(statistics, emulator.levels)
            choice = Chooser(search, estimate).choice(confirmed, can_confirm)
        for design in () if choice else problem.swept:
            if not tried.avoids(design):
                estimate(design)
        if not candidates:
            raise MlqmcError(
                "The solver fails at every design. `mlqmc report failures` lists the runs."
            )
        shown = (choice.chosen if choice else candidates[0]).assessment
        if not self._setting.goal.has_tolerance:
            shown = replace(shown, setting=self._setting)
        return DesignAssessment(
            **{each.name: getattr(shown, each.name) for each in fields(shown)},
            problem=problem,
            responses=responses,
            tried=tried,
            candidates=candidates,
            choice=choice,
        )


def goal_at_a_design(
    goal: Goal, layout: Layout, responses: list[Response], spreads: Floats
) -> Goal:
    """With a constraint's relative tolerance as a share of its limit, where that is larger.

    A limit of 0 gives way to the output's standard deviation over all runs, its entry in `spreads`.
    """
    if not goal.has_tolerance:
        goal = replace(goal, relative=_NOMINAL_TOLERANCE)
    criteria = Criteria(goal, layout)
    absolute, relative = (
        {name: float(kind[criteria.of_output(name)][0]) for name in criteria.names}
        for kind in (criteria.absolute, criteria.relative)
    )
    for each in (each for each in responses if each.limit is not None and each.name in absolute):
        size = abs(each.limit or spreads[each.source])
        absolute[each.name] = max(absolute[each.name], relative[each.name] * size)
    return replace(goal, absolute=absolute, relative=relative, outputs=None)


def _can_confirm(statistics: RunStatistics, levels: list[int]) -> bool:
    """Whether the budget leaves a run on each level."""
    cost = sum(statistics.run_costs[level] for level in levels)
    return statistics.runs_left >= len(levels) and statistics.allowance >= cost


def confirmed_designs(training: TrainingSet, problem: Problem, level: int) -> Floats:
    """Those at which confirming runs were made on this level, the latest first."""
    own = {
        group.design.batch: scores_of(group)[0, -len(problem.variables) :]
        for group in training.groups
        if group.design and group.serves == Training.CONFIRMING and group.level == level
    }
    scores = np.reshape([own[batch] for batch in sorted(own)[::-1]], (-1, len(problem.variables)))
    return problem.snapped(ndtr(scores))
