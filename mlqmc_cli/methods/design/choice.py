"""The design to recommend, and how much better another could be.

The search works on quick estimates. Each design that it proposes gets a full estimate, which
corrects the quick ones nearby. Only a full estimate can call a design feasible.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.design.candidate import SAME, Candidate
from mlqmc_cli.methods.design.search import Optimum, Search

# A design is chosen with so many error bounds to spare, so that it stays feasible when the runs
# that confirm it move the estimates.
CAUTION = 1.4
# The search and the full estimates take turns at most so often.
_TURNS = 4
# Another turn must promise this share of the objective's tolerance, or of its error.
_WORTH_A_TURN = 0.3
# Designs this near along the ranges have much the same errors.
_NEAR = 0.08
# A rival that is known to this share of the tolerance, and of the limit, is too close to call.
_TOO_CLOSE = (0.25, 0.02)


@dataclass(frozen=True)
class Choice:
    search: Search
    chosen: Candidate
    rival: Optimum  # the best design that may be feasible, for all that is known
    at_rival: Candidate | None  # unless it is near the chosen one
    is_confirmed: bool = False  # by runs at the chosen design itself

    @cached_property
    def _may_solve(self) -> bool:
        return bool(self.search.tried.nearness_to_failure(self.chosen.design[None])[0] < 0)

    @cached_property
    def is_feasible(self) -> bool:
        return self._may_solve and self.chosen.is_feasible(self.search.responses)

    @property
    def is_hopeless(self) -> bool:
        """Whether no design can be feasible."""
        return self.rival.violation > 0 and not self.is_feasible

    @property
    def may_be_feasible(self) -> bool:
        return self._may_solve and all(
            self.chosen.meets(each, -1.0) for each in self.search.responses
        )

    @property
    def is_a_tie(self) -> bool:
        """Whether the rival lies so near a limit that no runs would settle it."""
        if (rival := self.at_rival) is None or self.search.problem.is_range.any():
            return False
        unsure = [each for each in self.search.responses if not rival.meets(each)]
        return bool(unsure) and all(
            rival.shortfall[each.column] <= _TOO_CLOSE[0]
            and rival.bound[each.column] <= _TOO_CLOSE[1] * abs(each.limit or 0)
            for each in unsure
        )

    @property
    def gap(self) -> float:
        """How much better than the chosen design's estimate any feasible design could be."""
        objective = self.search.responses[0]
        best = float(objective.unscaled(self.rival.objective))
        gap = objective.sign * (self.chosen.value(objective) - best) * (self.rival.violation == 0)
        return max(gap, 0.0)

    @property
    def gap_share(self) -> float:
        """Of the objective's tolerance."""
        tolerance = self.chosen.tolerance[self.search.responses[0].column]
        return min(self.gap / max(float(tolerance), 1e-300), 1e3)


class Chooser:
    def __init__(self, search: Search, estimate: Callable[[Floats], Candidate]) -> None:
        self._search, self._estimate, self._tried = search, estimate, search.tried
        self._problem, self._objective = search.problem, search.responses[0]
        self._known: list[Candidate] = []

    def choice(self, confirmed: Floats, can_confirm: bool) -> Choice:
        """The latest `confirmed` design stays the choice for as long as it is good enough."""
        if len(confirmed) and not self._tried.avoids(confirmed[0]):
            kept = replace(self._with_rival(self._full(confirmed[0])), is_confirmed=True)
            is_nearest = kept.is_hopeless and kept.at_rival is None
            if is_nearest or (kept.is_feasible and (kept.gap_share <= 1 or not can_confirm)):
                return kept
        found = self._with_rival(self._safest_best())
        is_confirmed = self._problem.distances(found.chosen.design[None], confirmed) < SAME
        return replace(found, is_confirmed=bool(is_confirmed.any()))

    def _within(self, design: Floats, reach: float) -> Candidate | None:
        """The nearest full estimate that has the same listed values, if it is so near."""
        offsets = [np.abs(each.design - design) for each in self._known]
        reaches = np.where(self._problem.is_range, reach, SAME)
        distances = [float(np.linalg.norm(each / reaches)) for each in offsets]
        return self._known[int(np.argmin(distances))] if min(distances, default=1) < 1 else None

    def _full(self, design: Floats) -> Candidate:
        if (found := self._within(design, SAME)) is None:
            self._known.append(found := self._estimate(design))
            self._search.correct_by(found)
        return found

    def _safest_best(self) -> Candidate:
        """The best design that is surely feasible, or else the one that comes nearest."""
        search, objective = self._search, self._objective
        found = search.best(CAUTION)
        if found.violation > 0 and (likely := search.best(-1.0)).violation > 0:
            return self._full(likely.design)
        for _ in range(_TURNS):
            chosen = self._full(found.design)
            is_feasible = chosen.is_feasible(search.responses)
            if self._problem.is_range.all():
                found = search.near(found.design, CAUTION)
            else:
                found = search.best(CAUTION, [found.design])
            gain = abs(chosen.value(objective, CAUTION) - objective.unscaled(found.objective))
            scale = max(chosen.tolerance[objective.column], chosen.bound[objective.column])
            if found.violation > 0 or (is_feasible and gain <= _WORTH_A_TURN * scale):
                break
        feasible = (each for each in self._known if each.is_feasible(search.responses))
        usable = [each for each in feasible if not self._tried.avoids(each.design)]
        if is_feasible or not usable:
            return chosen
        return min(usable, key=lambda each: objective.sign * each.value(objective))

    def _with_rival(self, chosen: Candidate) -> Choice:
        search = self._search
        for _ in range(_TURNS):
            rival = search.best(-1.0, [chosen.design])
            if (beside := self._within(rival.design, _NEAR)) is None:
                beside = self._full(rival.design)
                found = Choice(search, chosen, search.near(rival.design, -1.0), beside)
                if found.gap_share <= 1:  # another region may now be the rival
                    continue
                return found
            break
        offsets = np.abs(rival.design - chosen.design)
        is_near = np.linalg.norm(offsets / np.where(self._problem.is_range, _NEAR, SAME)) < 1
        return Choice(search, chosen, rival, None if is_near else beside)
