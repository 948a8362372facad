"""Grows the set of indices and their counts, or leaves it for the diagonal if that is cheaper."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlqmc_cli.core.groups import Counts, Group, is_ladder
from mlqmc_cli.core.resolutions import Index, Resolution
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.estimator import AutoEstimator
from mlqmc_cli.methods.auto.planner import AutoPlanner
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.growth import growth_in
from mlqmc_cli.methods.guarded_planner import GuardedPlanner
from mlqmc_cli.methods.multi_index.diagonal import cost_on_ladder
from mlqmc_cli.methods.multi_index.estimator import IndexAssessment, IndexEstimator, remainder
from mlqmc_cli.methods.multi_index.grid import Grid, step
from mlqmc_cli.methods.multi_index.outlook import Growth, Outlook
from mlqmc_cli.methods.planner import Decision, Forecast, cheap_model_fails, unconverged
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.terms import fewest_points
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.levels import RunStatistics

# The first round has the indices whose levels add up to at most this.
_FIRST_TOTAL = 2
# The outer means are sampled further if without their noise this share of the bias would be left.
_MOSTLY_NOISE = 0.6
# A forecast may be wild or infinite, and is believed only up to so many times the cost so far.
_MOST_AHEAD = 100


class AxesEstimator(Estimator):
    """That of the indices, or the default one once the run has moved to the diagonal."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._of_indices = IndexEstimator(setting)
        self._of_ladder = AutoEstimator(replace(setting, estimator="auto"))

    def assess(self, statistics: RunStatistics) -> Assessment:
        return (self._of_ladder if statistics.is_ladder else self._of_indices).assess(statistics)


class IndexPlanner(GuardedPlanner):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._grid, self._ladder = Grid.of(setting), AutoPlanner(replace(setting, estimator="auto"))

    def start(self, stored: Mapping[int, float]) -> Counts:
        indices, setting = self._grid.whole(self._grid.long.up_to(_FIRST_TOTAL)), self.setting
        samples = (
            max(tuning.WARMUP_SAMPLES >> 2 * sum(each), tuning.FEWEST_SAMPLES) for each in indices
        )
        return {
            self._grid.group(index): setting.warmup or fewest_points(setting, each)
            for index, each in zip(indices, samples, strict=True)
        }

    def resume_terms(self, stored: Counts) -> Counts:
        if stored and is_ladder(stored) and self.setting.estimator == "auto":
            return self._ladder.resume_terms(stored)
        counts, grid = self.start({}), self._grid
        for group, points in stored.items():
            index = grid.index(group.resolution) if group.has_indices else None
            if index and all(0 <= a <= end for a, end in zip(index, grid.ends, strict=True)):
                have = {grid.index(each.resolution) for each in counts}
                for each in grid.whole(grid.missing_below(grid.on_long_axes(index), have)):
                    counts.setdefault(grid.group(each), fewest_points(self.setting))
                counts[grid.group(index)] = max(counts[grid.group(index)], points)
        return counts

    def beyond_failures(self, statistics: RunStatistics) -> Resolution:
        if statistics.is_ladder:
            return super().beyond_failures(statistics)
        return self._grid.group(tuple(min(end, 1) for end in self._grid.ends)).resolution

    def avoid_failures(
        self, failing: Group, finer: Resolution, statistics: RunStatistics
    ) -> Decision:
        if statistics.is_ladder:
            return super().avoid_failures(failing, finer, statistics)
        cheap, remedy = f"The index {failing[-1]}", "Raise levels.coarsest"
        return cheap_model_fails(cheap, str(finer), remedy)

    def decide(self, assessment: Assessment) -> Decision:
        if assessment.statistics.is_ladder:
            return self._ladder.decide(assessment)
        assert isinstance(assessment, IndexAssessment)
        if not (self.goal.has_tolerance and assessment.is_led_by_the_diagonal):
            return super().decide(assessment)
        if self.setting.estimator == "auto":
            return Decision(self._ladder.start({}), reason="refining all axes together")
        return unconverged(
            "A mixed difference is far larger than those below it, so the axes' errors are no "
            "product and the bias cannot be predicted. Remove method.estimator, to refine all axes "
            "together."
        )

    def before_ending(self, assessment: Assessment) -> Decision | None:
        """A further index on an axis whose differences still grow."""
        assert isinstance(assessment, IndexAssessment)
        grid, levels, statistics = self._grid, assessment.by_index, assessment.statistics
        for axis in (axis for axis in grid.axes if not grid.short[axis]):
            along = sorted(index for index in levels if index[axis] == sum(index) > 0)
            if not (finding := growth_in([levels[index] for index in along], assessment)):
                continue
            if along[-1][axis] < grid.ends[axis]:
                new = map(grid.group, grid.whole([step(along[-1], axis)]))
                counts = dict.fromkeys(new, fewest_points(self.setting))
                if more := self.if_affordable(counts, "the bias needs more levels", statistics):
                    return more
            elif self.setting.axis_ends[axis] is not None:
                continue  # its end is taken as exact
            return unconverged(f"{finding} Allow more levels along axis {axis}.")
        return None

    def advance(self, assessment: Assessment) -> Decision:
        assert isinstance(assessment, IndexAssessment)
        if stuck := self._not_decaying(assessment):
            return stuck
        outlook, spent = Outlook(assessment), assessment.statistics.spent
        allocator, growth = outlook.allocator, self._best(assessment, outlook)
        if growth.cost > spent and self._prefers_ladder(assessment, growth):
            counts = self._ladder.start({})
            if self.price_of(counts, assessment.statistics) <= assessment.statistics.allowance:
                return Decision(counts, reason="refining all axes together is cheaper")
        is_far = self.goal.has_tolerance and growth.cost > _MOST_AHEAD * spent
        if is_far and self.setting.estimator != "auto" and assessment.has_mixed_jumps:
            return unconverged(
                f"{assessment.criteria.label(assessment.worst)} jumps, so its mixed differences do "
                "not fall as a product, and the tolerance is far out of their reach. Remove "
                "method.estimator, to refine all axes together."
            )
        room = allocator.room(growth.bias)
        if not (room > 0).all():
            if not growth.added:
                return self.out_of_levels(assessment, int(np.argmin(room)))
            room = np.where(room > 0, room, allocator.tolerance / 2)
        added = self._next_indices(growth, outlook, spent)
        if added and (sharper := self._sharpened(assessment, outlook, added)):
            return sharper
        for new in dict.fromkeys((added, ())):  # they may be more than the budget leaves
            groups = outlook.terms_with(new)
            if points := allocator.next_points(list(groups.values()), room):
                counts = dict(zip(groups, points, strict=True))
                most = _MOST_AHEAD * (spent + allocator.price(list(groups.values()), points))
                to_go, is_believed = min(growth.cost, most), growth.cost <= most
                return Decision(counts, "running", "approaching", to_go, is_forecast=is_believed)
            if self.goal.has_tolerance:
                break
        return self.exhausted(assessment)

    def _prefers_ladder(self, assessment: IndexAssessment, growth: Growth) -> bool:
        """Not with a short axis: the diagonal would never use its cheap levels."""
        if self.setting.estimator != "auto" or any(self._grid.short):
            return False
        if assessment.favours_the_diagonal or assessment.has_mixed_jumps:
            return True
        return self.goal.has_tolerance and cost_on_ladder(assessment, self._ladder) < growth.cost

    def _best(self, assessment: IndexAssessment, outlook: Outlook) -> Growth:
        """The cheapest way to finish. With a budget alone, the set grows while its bias matters."""
        if self.goal.has_tolerance:
            growths = list(outlook.growths())
            best = min(growths, key=lambda each: each.cost)
            return best if best.cost < np.inf else growths[-1]
        size = assessment.criteria.size
        bias, noise = size(assessment.bias).max(), size(assessment.std_error).max()
        return list(outlook.growths((bias / 2,) if bias > noise / 2 else ()))[-1]

    def _next_indices(self, growth: Growth, outlook: Outlook, spent: float) -> tuple[Index, ...]:
        """They rest on trends, so a round takes no more of them than would double the cost."""
        terms = (outlook.terms_of([index]) for index in growth.added)
        prices = np.cumsum([outlook.allocator.price(own, [t.points for t in own]) for own in terms])
        return growth.added[: max(int(np.searchsorted(prices, spent)), 1)]

    def _sharpened(
        self, assessment: IndexAssessment, outlook: Outlook, added: tuple[Index, ...]
    ) -> Decision | None:
        """More samples of the noisiest outer differences, if that is cheaper than new ones."""
        grid, column, statistics = self._grid.long, outlook.column, assessment.statistics
        quiet, noisy = assessment.sizes(noise=0.0), assessment.sizes()
        without_noise = remainder(quiet, assessment.trend, grid)[column]
        if without_noise > _MOSTLY_NOISE * assessment.bias[column]:
            return None
        noise = {at: (noisy[at] - quiet[at])[column] for at, _ in grid.steps_out(noisy)}
        counts = statistics.counts
        noisiest = (index for index, each in noise.items() if each >= max(noise.values()) / 4)
        for group in filter(counts.get, map(grid.group, self._grid.whole(noisiest))):
            counts[group] = min(self.allowed.up(4 * counts[group]), self.allowed.most)
        new = outlook.terms_of(added)
        limit = 2 * outlook.allocator.price(new, [term.points for term in new])
        is_cheaper = self.price_of(counts, statistics) < limit
        return self.if_affordable(counts, "measuring the bias", statistics) if is_cheaper else None

    def _not_decaying(self, assessment: IndexAssessment) -> Decision | None:
        depth, column = np.max(list(assessment.by_index), axis=0), assessment.worst_column
        ratios = assessment.spread_trend(tuning.FLAT_CORRECTIONS).later[:, column]
        endless = np.array([end is None for end in self.setting.axis_ends])
        stuck = (ratios > 2**-tuning.FLAT_RATE) & endless & (depth >= tuning.FLAT_CORRECTIONS)
        last, of_two = (assessment.spread_trend(span).later[:, column] for span in (1, 2))
        stuck &= last > np.maximum(tuning.SLOWING_GROWTH * of_two, 2**-tuning.FLAT_RATE)
        bias_share = ratio(assessment.criteria.size(assessment.bias), assessment.error_scale)
        if not (stuck.any() and bias_share.max() > 1):
            return None
        return unconverged(
            f"The differences along axis {np.argmax(stuck)} do not decay, so the bias cannot be "
            "bounded. Check the model with `mlqmc check`, or end that axis with max_level."
        )

    def forecast(self, assessment: Assessment) -> Forecast:
        if not isinstance(assessment, IndexAssessment):
            return self._ladder.forecast(assessment)
        outlook = Outlook(assessment)
        growth, allocator = self._best(assessment, outlook), outlook.allocator
        room = np.maximum(allocator.room(growth.bias), allocator.tolerance / 10)
        groups = outlook.terms_with(growth.added)
        points = allocator.plan(list(groups.values()), room).points
        note = "Refining all axes together looks cheaper, and a run may move to that."
        counts = dict(zip(groups, points, strict=True))
        return Forecast.of_groups(counts, note if self._prefers_ladder(assessment, growth) else "")
