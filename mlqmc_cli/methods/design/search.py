"""The best design on an emulator: a screening of the whole box, then SLSQP from its best points.

`caution` is the number of error bounds that are added to every response. At 1 a design is surely
feasible. At -1 the optimum bounds what any design could achieve.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.design.candidate import Candidate, Tried
from mlqmc_cli.methods.design.problem import Response
from mlqmc_cli.methods.design.screening import Screening
from mlqmc_cli.statistics.emulator.space import normal_scores
from mlqmc_cli.statistics.goal import Criteria

# So many designs are screened for each variable, and all if there are no more than so many.
_SCREENED, _MOST_LISTED = 32, 512
# SLSQP starts from so many designs, and one more for every two variables, this far apart.
_STARTS, _APART = 2, 0.3
# A violation costs so many times the objective, each in units of its spread over the box: little
# when starts are ranked, since one that just misses is a good one, and more than any gain after.
_MILD, _STRICT = 2.0, 100.0
# SLSQP works to this share of the objective's tolerance, but within these shares of its spread.
_PRECISION, _PRECISIONS = 0.02, (1e-7, 1e-3)
# Its differences take this share of a range. It stops this near to where another start ended.
_STEP, _MERGED = 1e-3, 0.03
# A full estimate corrects the quick ones within about this distance.
_REACH = 0.3
# A probability that lies so many normal scores from its limit needs no correction.
_FAR_FROM_LIMIT = 1.5
# The border of a region of failure is known to within the middle half of a gap between runs.
_DOUBT_ABOUT_FAILURE = 0.5


class Optimum(NamedTuple):
    violation: float  # 0 if it meets every constraint
    objective: float  # scaled
    design: Floats

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.objective


class Search:
    def __init__(
        self,
        screening: Screening,
        responses: Sequence[Response],
        tried: Tried,
        criteria: Criteria,
        seed: int,
    ) -> None:
        """The first response is the objective."""
        self._screening, self.responses, self.tried = screening, responses, tried
        self.problem = problem = tried.problem
        self._corrections: list[tuple[Floats, Floats]] = []
        if problem.is_range.any() or problem.count(1) > _MOST_LISTED:
            count = len(problem.variables)
            points = ndtr(normal_scores(seed, "designs", _SCREENED * count, count))
            # Stretched, since an optimum often lies on a face of the box.
            self._screened = problem.snapped(np.where(problem.is_range, 1.2 * points - 0.1, points))
        else:
            self._screened = problem.grid(1)
        if (objective := responses[0]).is_probability:
            least = objective.unscaled(screening.at(self._screened, objective)[0].min())
            screening.expected_chance = float(least.clip(1e-6, 1 - 1e-6))
        self._at_screened = self._quick(self._screened)
        self._limits = np.array([each.scaled(each.limit or 0.0) for each in responses[1:]])
        share = 1.0
        if not objective.is_probability:
            tolerances = criteria.tolerance(np.median(np.abs(self._at_screened[0, :, 0])))
            share = tolerances[criteria.of_output(objective.name)][0] / self._spreads[0]
        self._precision = float(np.clip(_PRECISION * share, *_PRECISIONS))

    def _quick(self, designs: Floats) -> Floats:
        """As (value or error, design, response)."""
        return np.stack([self._screening.at(designs, each) for each in self.responses], axis=-1)

    def correct_by(self, candidate: Candidate) -> None:
        """From now on the quick estimates agree with this full one, at its design."""
        values, errors = self._quick(candidate.design[None])[:, 0]
        changes = np.zeros((3, len(values)))
        for position, each in enumerate(self.responses):
            if np.isnan(bound := candidate.bound[each.column]):
                continue
            estimate, value, error = candidate.value(each), values[position], errors[position]
            full, edge = each.scaled(estimate), each.scaled(candidate.value(each, 1))
            if each.is_probability and min(estimate, 1 - estimate) <= bound:
                full = np.minimum(value, edge)  # one that is lost in its error has no useful score
            if each.is_probability and each.limit:
                low, high = each.scaled(each.limit) + np.array([-1, 1]) * _FAR_FROM_LIMIT
                if max(edge, value + error) < low or min(full, value) > high:
                    continue
            its_error = max(float(edge - full), 0.0)
            shrunk = np.log(max(its_error / error, 1e-3)) if its_error < error else 0.0
            changes[:, position] = full - value, shrunk, max(its_error - error, 0)
        self._corrections.append((candidate.design, changes))

    def estimates(self, designs: Floats, quick: Floats | None = None) -> tuple[Floats, Floats]:
        """The scaled values and their errors, as (design, response)."""
        values, errors = self._quick(designs) if quick is None else quick
        if not self._corrections:
            return values, errors
        places, changes = map(np.array, zip(*self._corrections, strict=True))
        # Shepard's interpolation, beside a weight for no correction at all.
        weights = (self.problem.distances(designs, places) / _REACH + 1e-9) ** -4.0
        weights /= 1 + weights.sum(axis=1, keepdims=True)
        shift, shrunk, added = np.einsum("dp,pkr->kdr", weights, changes)
        return values + shift, errors * np.exp(shrunk) + added

    @cached_property
    def _spreads(self) -> Floats:
        values = self._at_screened[0]
        spreads = np.subtract(*np.quantile(values, [0.75, 0.25], axis=0))
        spreads = np.where(spreads > 0, spreads, np.ptp(values, axis=0))
        spreads = np.maximum(spreads, 1e-9 * np.abs(values).max(axis=0))
        is_score = np.array([each.is_probability for each in self.responses])
        return np.where(is_score, spreads.clip(1, 10), np.where(spreads > 0, spreads, 1))

    def doubts(self, design: Floats) -> Floats:
        """The responses' errors at one design, in units that make them comparable."""
        return np.asarray(self.estimates(design[None])[1][0] / self._spreads)

    def _judged(
        self, designs: Floats, caution: float, slack: Floats | float, quick: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The objective, and each constraint's excess over its limit in units of its spread."""
        values, errors = self.estimates(designs, quick)
        values = values + caution * errors
        excess = (values[:, 1:] - self._limits - slack) / self._spreads[1:]
        if caution < 0 and self.problem.is_range.any():
            # SLSQP stops short of the limits and of the optimum, which a bound must make up for.
            excess -= 2 * self._precision
            values[:, 0] -= self._precision * self._spreads[0]
        failing = self.tried.nearness_to_failure(designs) + np.sign(caution) * _DOUBT_ABOUT_FAILURE
        if not self.tried.is_avoided.any():
            failing = -np.ones(len(designs))
        return values[:, 0], np.column_stack([excess, failing])

    def best(self, caution: float, starts: Sequence[Floats] = ()) -> Optimum:
        """In the whole box."""
        objective, excess = self._judged(self._screened, caution, 0.0, self._at_screened)
        violation = excess.max(axis=1).clip(0)
        if not self.problem.is_range.any():
            starts = [*starts, self._screened[np.lexsort((objective, violation))[0]]]
        merit = objective / self._spreads[0] + _MILD * violation
        starts, ranked = list(starts), self._screened[np.argsort(merit, kind="stable")]
        while len(starts) < _STARTS + ranked.shape[1] // 2 and len(ranked):
            if not starts or self.problem.distances(ranked[:1], np.array(starts)).min() > _APART:
                starts.append(ranked[0])
            ranked = ranked[1:]
        ends: list[Optimum] = []
        for start in starts:
            ends.append(self.near(start, caution, ends=[each.design for each in ends]))
        return self._with_other_values(min(ends, key=lambda each: each.rank), caution, 0.0)

    def best_beside(self, start: Floats, caution: float, slack: Floats) -> Optimum:
        """From one start alone, with the scaled limits loosened by `slack`."""
        return self._with_other_values(self.near(start, caution, slack), caution, slack)

    def surveyed(self, designs: Floats) -> tuple[Floats, Floats]:
        """The objective, and the largest excess at the cautions -1, 0 and 1."""
        quick = self._quick(designs)
        judged = [self._judged(designs, caution, 0.0, quick) for caution in (-1.0, 0.0, 1.0)]
        return judged[1][0], np.array([excess.max(axis=1) for _, excess in judged])

    def _with_other_values(self, found: Optimum, caution: float, slack: Floats | float) -> Optimum:
        """Changes one listed variable at a time, for as long as that gains."""
        seen = {self._listed_part(found.design)}
        while True:
            others = [d for d in self._neighbours(found.design) if self._listed_part(d) not in seen]
            seen.update(map(self._listed_part, others))
            before, moves = found, [self.near(other, caution, slack) for other in others]
            if (found := min([found, *moves], key=lambda each: each.rank)) is before:
                return found

    def _listed_part(self, design: Floats) -> bytes:
        return design[~self.problem.is_range].round(9).tobytes()

    def _neighbours(self, design: Floats) -> Iterator[Floats]:
        """With one listed variable changed: to any other text, or to the next number."""
        for position, variable in enumerate(self.problem.variables):
            for place in variable.steps(1) if variable.values else ():
                if variable.is_text or abs(place - design[position]) * len(variable.values) < 1.5:
                    yield np.where(np.arange(len(design)) == position, place, design)

    def near(
        self,
        start: Floats,
        caution: float,
        slack: Floats | float = 0.0,
        ends: Sequence[Floats] = (),
    ) -> Optimum:
        """Along the ranges alone. `slack` loosens the scaled limits. It stops at earlier `ends`.

        A further unknown s takes up the largest violation, so the problem always has a solution:
        minimise objective + penalty * s, with every excess at most s.
        """
        free, met = np.flatnonzero(self.problem.is_range), list[Optimum]()
        known: dict[bytes, tuple[Floats, Floats]] = {}

        def at(unknowns: Floats) -> tuple[Floats, Floats]:
            """The objective and the excesses, and their gradients, from one call."""
            if (key := unknowns[:-1].tobytes()) not in known:
                designs = np.tile(start, (1 + len(free), 1))
                designs[:, free] = unknowns[:-1].clip(0, 1)
                steps = np.where(designs[0, free] < 0.5, _STEP, -_STEP)
                designs[1:, free] += np.diag(steps)
                objective, excess = self._judged(designs, caution, slack)
                met.append(Optimum(max(excess[0].max(), 0.0), objective[0], designs[0]))
                rows = np.column_stack([(objective - met[0].objective) / self._spreads[0], excess])
                known[key] = rows[0], (rows[1:] - rows[0]).T / steps
            return known[key]

        def stop_at_an_end(_: Floats) -> None:
            if (
                ends
                and self.problem.distances(met[-1].design[None], np.array(ends)).min() < _MERGED
            ):
                raise StopIteration

        inside, first = self._precision, np.r_[start[free], 0.0]
        first[-1] = max(at(first)[0][1:].max() + inside, 0)
        if not free.size:
            return met[0]
        with contextlib.suppress(StopIteration):
            minimize(
                lambda u: at(u)[0][0] + _STRICT * u[-1],
                first,
                jac=lambda u: np.r_[at(u)[1][0], _STRICT],
                method="SLSQP",
                bounds=[*itertools.repeat((0, 1), len(free)), (0, None)],
                constraints={
                    "type": "ineq",
                    "fun": lambda u: u[-1] - inside - at(u)[0][1:],
                    "jac": lambda u: np.column_stack([-at(u)[1][1:], np.ones(len(at(u)[0]) - 1)]),
                },
                callback=stop_at_an_end,
                options={"ftol": inside / 2, "maxiter": 10 + 5 * len(free)},
            )
        return min(met, key=lambda each: each.rank)
