"""One design with every output's estimate and error, and whether it meets the constraints."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.methods.design.problem import Problem, Response
from mlqmc_cli.methods.emulator.estimator import EmulatorAssessment
from mlqmc_cli.statistics.emulator.runs import Runs
from mlqmc_cli.statistics.goal import Goal, ratio

# Where errors are root mean squares, a constraint must hold with so many: 95% for Student's t.
RMS_IN_A_BOUND = 2.2
# Designs this close are the same, but for rounding.
SAME = 1e-7


def bound_of(error: Floats, goal: Goal) -> Floats:
    """What a constraint must leave room for."""
    return error * (RMS_IN_A_BOUND if goal.confidence is None else 1)


@dataclass(frozen=True)
class Candidate:
    design: Floats
    assessment: EmulatorAssessment

    @cached_property
    def bound(self) -> Floats:
        """By column. NaN where the error, or the mesh's part of it, is not known."""
        found = self.assessment
        return np.where(np.isnan(found.bias), np.nan, bound_of(found.error, found.goal))

    def value(self, response: Response, errors: float = 0.0) -> float:
        """Moved by so many bounds to the worse side."""
        move = response.sign * errors * self.bound[response.column] if errors else 0.0
        return float(self.assessment.estimate[response.column] + move)

    def meets(self, response: Response, errors: float = 1.0) -> bool:
        if response.limit is None:
            return True
        return response.sign * (self.value(response, errors) - response.limit) <= 0

    def is_feasible(self, responses: Sequence[Response]) -> bool:
        return all(map(self.meets, responses))

    @cached_property
    def tolerance(self) -> Floats:
        """By column. Infinite for one that none binds."""
        found, criteria = np.full(len(self.bound), np.inf), self.assessment.criteria
        found[criteria.columns] = criteria.by_column(self.assessment.error_scale)
        return found

    @cached_property
    def shortfall(self) -> Floats:
        """By column: its criterion's error over the tolerance."""
        found, criteria = np.zeros(len(self.bound)), self.assessment.criteria
        shares = ratio(criteria.size(self.assessment.error), self.assessment.error_scale)
        found[criteria.columns] = criteria.by_column(np.nan_to_num(shares, nan=1e3).clip(0, 1e3))
        return found


@dataclass(frozen=True)
class Tried:
    """The distinct designs at which the solver has run, and how often it failed there."""

    problem: Problem
    designs: Floats
    runs: Floats
    failures: Floats
    is_avoided: Flags
    rejected_for_inputs: int  # the strict designs at which some runs failed and others solved

    @classmethod
    def of(cls, problem: Problem, runs: Runs, levels: list[int], strict: Floats) -> "Tried":
        """A design is avoided if most of its runs failed, or any if it is among the `strict`."""
        own = [runs.levels[level] for level in runs.levels if level >= levels[0]]
        points = np.unique(np.concatenate([level.points for level in own]))
        failed = np.concatenate([level.points[np.isnan(level.values[:, 0])] for level in own])
        places = problem.designs_of(runs.x[points]).round(9) + 0.0
        designs, groups, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)
        failures = np.bincount(groups.ravel(), np.isin(points, failed), len(designs))
        is_strict = (problem.distances(designs, strict) < SAME).any(axis=1)
        is_avoided = (failures > counts / 2) | (is_strict & (failures > 0))
        rejected = int((is_strict & (failures > 0) & (failures < counts)).sum())
        return cls(
            problem, designs, counts.astype(float), failures.astype(float), is_avoided, rejected
        )

    def nearness_to_failure(self, designs: Floats) -> Floats:
        """From -1 at a design that solved, through 0 half-way, to 1 at one that is avoided."""
        distances = self.problem.distances(designs, self.designs)
        to_solved, to_avoided = (
            distances[:, own].min(axis=1, initial=1e3)
            for own in (~self.is_avoided, self.is_avoided)
        )
        return np.asarray((to_solved - to_avoided) / (to_solved + to_avoided))

    def row_of(self, design: Floats) -> int | None:
        rows = np.flatnonzero(self.problem.distances(design[None], self.designs)[0] < SAME)
        return int(rows[0]) if rows.size else None

    def failures_at(self, design: Floats) -> int:
        return 0 if (row := self.row_of(design)) is None else int(self.failures[row])

    def avoids(self, design: Floats) -> bool:
        return (row := self.row_of(design)) is not None and bool(self.is_avoided[row])
