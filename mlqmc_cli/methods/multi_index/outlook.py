"""What further indices would cost and remove."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.resolutions import Index
from mlqmc_cli.methods.allocation import Allocator
from mlqmc_cli.methods.multi_index.estimator import IndexAssessment, remainder
from mlqmc_cli.methods.multi_index.grid import Trend, step
from mlqmc_cli.methods.terms import QMC_DECAY, Term, fewest_points
from mlqmc_cli.statistics.goal import ratio

# The bias, as a share of the tolerance, at which each way to finish is priced.
_BIAS_SHARES = (0.9, 0.75, 0.55, 0.3)
_MOST_PREDICTED = 400


@dataclass(frozen=True)
class Growth:
    added: tuple[Index, ...]  # in an order that keeps the set closed downwards
    bias: Floats
    cost: float  # to finish with them


class Outlook:
    def __init__(self, assessment: IndexAssessment) -> None:
        self._assessment, self._grid = assessment, assessment.grid.long
        self.allocator, self._fewest = Allocator(assessment), fewest_points(assessment.setting)
        criteria = assessment.criteria
        bias_shares = ratio(criteria.size(assessment.bias), self.allocator.tolerance)
        self._criterion = int(np.argmax(bias_shares))
        self.column = column = criteria.column(self._criterion, assessment.bias)
        self._trend = Trend(assessment.trend.first[:, column], assessment.trend.later[:, column])
        self._sizes = {index: each[column] for index, each in assessment.sizes().items()}
        self._present, levels = tuple(self._sizes), assessment.by_index
        self._terms = {
            index: Term.of(level, guarded, assessment)
            for (index, level), guarded in zip(levels.items(), assessment.guarded, strict=True)
        }
        self._costs = {index: np.array(level.cost) for index, level in levels.items()}
        # Measured times can fall by chance, and would then make distant indices look free.
        costs = Trend.of(self._costs, assessment.grid, with_origin=True)
        self._cost_trend = Trend(np.maximum(costs.first, 1), np.maximum(costs.later, 1))
        # The standard error of each difference with the fewest points, before any fit.
        samples = self._fewest * assessment.setting.replications
        self._errors = {at: np.sqrt(lv.correction.variance / samples) for at, lv in levels.items()}
        errors = Trend.of(self._errors, assessment.grid, span=2)
        self._error_trend = Trend(errors.first, np.minimum(errors.later, 1))

    def _size(self, index: Index) -> float:
        """Of any long index. Those below it are predicted first."""
        for each in () if index in self._sizes else self._grid.missing_below(index, self._sizes):
            self._sizes[each] = self._trend.predict(each, self._sizes)
        return float(self._sizes[index])

    def _term(self, index: Index) -> Term:
        setting, grid = self._assessment.setting, self._assessment.grid
        for each in () if index in self._terms else grid.missing_below(index, self._terms):
            self._errors[each] = self._error_trend.predict(each, self._errors)
            self._costs[each] = self._cost_trend.predict(each, self._costs)
            cost = setting.cost(grid.group(each)) if setting.cost else self._costs[each]
            decay = 1.0 if setting.iid else QMC_DECAY
            self._terms[each] = Term(0, self._fewest, self._errors[each] ** 2, decay, float(cost))
        return self._terms[index]

    def terms_of(self, indices: Iterable[Index]) -> list[Term]:
        """Of these long indices."""
        return list(map(self._term, self._assessment.grid.whole(indices)))

    def terms_with(self, added: tuple[Index, ...]) -> dict[Group, Term]:
        grid = self._assessment.grid
        indices = dict.fromkeys([*self._assessment.by_index, *grid.whole((*self._present, *added))])
        return {grid.group(index): self._term(index) for index in indices}

    def growths(self, bias_shares: tuple[float, ...] = _BIAS_SHARES) -> Iterator[Growth]:
        """The set as it is, and grown by the best profits until its bias is below each share."""
        assessment, allocator = self._assessment, self.allocator
        sizes = {index: self._sizes[index] for index in self._present}
        at_first = float(remainder(sizes, self._trend, self._grid)) or 1.0
        share_now = ratio(assessment.criteria.size(assessment.bias), allocator.tolerance).max()

        def growth() -> Growth:
            added, bias = tuple(sizes)[len(self._present) :], assessment.bias * left
            terms = list(self.terms_with(added).values())
            room = allocator.room(bias)
            plan = allocator.to_finish(terms, room) if (room > 0).all() else None
            return Growth(added, bias, plan.cost if plan else np.inf)

        left = 1.0  # the share of the present bias
        yield growth()
        for share in bias_shares:
            count = len(sizes)
            while share_now * left > share and len(sizes) < _MOST_PREDICTED:
                if not (best := self._most_profitable(sizes)):
                    break
                sizes |= {index: self._sizes[index] for index in best}
                left = float(remainder(sizes, self._trend, self._grid)) / at_first
            if len(sizes) > count:
                yield growth()

    def _most_profitable(self, sizes: dict[Index, Floats]) -> list[Index]:
        """Bias removed for the cost: |E| / sqrt(V W), unless the fewest samples are enough."""
        layer = {step(index, axis) for index, axis in self._grid.steps_out(sizes)}
        choices = [
            self._grid.missing_below(index, sizes)
            for index in sorted(layer)
            if max(index) <= self._grid.most
        ]
        tolerance = self.allocator.tolerance[self._criterion]

        def root_work(term: Term) -> float:
            return float(np.sqrt(term.variance[self.column] * term.points * term.sample_cost))

        per_root = sum(map(root_work, self.terms_of(sizes))) / tolerance**2 if tolerance else 0.0

        def profit(indices: list[Index]) -> float:
            terms = self.terms_of(indices)
            prices = (max(self._fewest * t.sample_cost, per_root * root_work(t)) for t in terms)
            return sum(map(self._size, indices)) / sum(prices)

        best = max(choices, key=profit, default=[])
        return best if best and profit(best) > 0 else []
