"""What further indices would cost and remove, and what the diagonal ladder would cost instead."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.indices import Index
from mlqmc_cli.methods.multi_index.estimator import IndexAssessment, remainder
from mlqmc_cli.methods.multi_index.grid import Trend, step
from mlqmc_cli.methods.terms import QMC_DECAY, Counting, Term, fewest_points
from mlqmc_cli.statistics.goal import ratio

# The bias, as a share of the tolerance, at which each way to finish is priced.
_BIAS_SHARES = (0.9, 0.75, 0.55, 0.3)
_MOST_PREDICTED = 400
# Extrapolation lets a ladder end where its bias is so many tolerances, and leaves this share.
_LADDER_BIAS, _LADDER_LEFT = 3.0, 0.5


@dataclass(frozen=True)
class Growth:
    added: tuple[Index, ...]  # in an order that keeps the set closed downwards
    bias: Floats
    cost: float  # to finish with them


class Outlook:
    def __init__(self, assessment: IndexAssessment) -> None:
        self._assessment, self._grid, setting = assessment, assessment.grid, assessment.setting
        self.counting, self._fewest = Counting(assessment), fewest_points(setting)
        criteria = assessment.criteria
        self._criterion = int(
            np.argmax(ratio(criteria.size(assessment.bias), self.counting.tolerance))
        )
        self.column = column = criteria.column(self._criterion, assessment.bias)
        self.terms = {
            index: Term.of(level, guarded, assessment.worst_column)
            for (index, level), guarded in zip(
                assessment.by_index.items(), assessment.guarded, strict=True
            )
        }
        self._present = tuple(self.terms)
        self._trend = Trend(assessment.trend.first[:, column], assessment.trend.later[:, column])
        self._sizes = {index: each[column] for index, each in assessment.sizes().items()}
        self._costs = {index: np.array(term.sample_cost) for index, term in self.terms.items()}
        self._cost_trend = Trend.of(self._costs, self._grid, with_origin=True)
        # The standard error of each difference with the fewest points, before any fit.
        self._errors = {
            index: np.sqrt(level.correction.variance / (self._fewest * setting.replications))
            for index, level in assessment.by_index.items()
        }

    def term(self, index: Index) -> Term:
        """Of any index. Those below it are predicted first."""
        setting, spreads = self._assessment.setting, self._assessment.spread_trend
        for each in self._grid.missing_below(index, self.terms) if index not in self.terms else ():
            self._sizes[each] = self._trend.predict(each, self._sizes)
            capped = Trend(spreads.first, np.minimum(spreads.later, 1))
            self._errors[each] = capped.predict(each, self._errors)
            self._costs[each] = self._cost_trend.predict(each, self._costs)
            cost = setting.cost(self._grid.group(each)) if setting.cost else self._costs[each]
            decay = 1.0 if setting.iid else QMC_DECAY
            self.terms[each] = Term(0, self._fewest, self._errors[each] ** 2, decay, float(cost))
        return self.terms[index]

    def terms_with(self, added: tuple[Index, ...]) -> list[Term]:
        return [self.term(index) for index in (*self._present, *added)]

    def growths(self, bias_shares: tuple[float, ...] = _BIAS_SHARES) -> Iterator[Growth]:
        """The set as it is, and grown by the best profits until its bias is below each share."""
        assessment, counting = self._assessment, self.counting
        sizes = {index: self._sizes[index] for index in self._present}
        at_first = float(remainder(sizes, self._trend, self._grid)) or 1.0
        share_now = ratio(assessment.criteria.size(assessment.bias), counting.tolerance).max()

        def growth() -> Growth:
            added = tuple(sizes)[len(self._present) :]
            bias = assessment.bias * remainder(sizes, self._trend, self._grid) / at_first
            return Growth(
                added, bias, counting.cost_to_finish(self.terms_with(added), counting.room(bias))
            )

        yield growth()
        for share in bias_shares:
            count = len(sizes)
            while share_now * remainder(sizes, self._trend, self._grid) > share * at_first:
                if not (best := self._most_profitable(sizes)) or len(sizes) > _MOST_PREDICTED:
                    yield growth()
                    return
                sizes |= {index: self._sizes[index] for index in best}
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
        tolerance = self.counting.tolerance[self._criterion]

        def root_work(index: Index) -> float:
            term = self.term(index)
            return float(np.sqrt(term.variance[self.column] * term.points * term.sample_cost))

        per_root = sum(map(root_work, sizes)) / tolerance**2 if tolerance else 0.0

        def profit(indices: list[Index]) -> float:
            terms = map(self.term, indices)
            least = (self._fewest * term.sample_cost for term in terms)
            price = sum(
                max(a, per_root * root_work(i)) for a, i in zip(least, indices, strict=True)
            )
            return float(sum(self._sizes[index] for index in indices) / price)

        best = max(choices, key=profit, default=[])
        return best if best and profit(best) > 0 else []

    def diagonal_cost(self) -> float:
        """Of the default method on the plain levels, judged by the differences along the axes."""
        grid, setting, assessment = self._grid, self._assessment.setting, self._assessment
        origin, tolerance = self._present[0], self.counting.tolerance[self._criterion]
        if not assessment.goal.has_tolerance:
            return np.inf

        def along_axes(level: int) -> list[Index]:
            indices = [step(origin, axis, level) for axis in grid.axes if level <= grid.ends[axis]]
            list(map(self.term, indices))
            return indices

        first = self.terms[origin]
        terms = [Term(0, first.points, first.variance, first.decay, first.sample_cost)]
        for level in range(1, grid.most + 1):
            own = [self.terms[index] for index in along_axes(level)]
            error = sum(np.sqrt(t.variance * (t.points / self._fewest) ** t.decay) for t in own)
            plain = setting.coarsest + level
            if setting.cost:
                cost = setting.cost(Group.of(plain, plain - 1))
            else:  # a difference of one axis is a pair too
                cost = first.sample_cost * math.prod(t.sample_cost / first.sample_cost for t in own)
                cost /= 1.5 ** (len(own) - 1)
            terms.append(Term(0, self._fewest, np.square(error), first.decay, float(cost)))
            left = sum(self._sizes[each] for each in along_axes(level + 1))
            left /= 1 - self._trend.later.max()
            if left <= tolerance * (_LADDER_BIAS if level > 2 else _LADDER_LEFT):
                bias = np.zeros_like(assessment.bias)
                return self.counting.cost_to_finish(terms, self.counting.room(bias) * 0.8)
        return np.inf
