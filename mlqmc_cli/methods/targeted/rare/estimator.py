"""What the stages so far show: the estimate, where failures lie, and if the proposal is poor."""

from collections import Counter
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.designs import key_of
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.wording import counted, listed, number
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.targeted.rare.refinement import FEWEST_PAIRS, Line, Stage, sign_of
from mlqmc_cli.methods.targeted.rare.tail import Tail
from mlqmc_cli.methods.targeted.rare.unsolved import unsolved
from mlqmc_cli.methods.targeted.target import State, values_of
from mlqmc_cli.points.value_order import reordered
from mlqmc_cli.statistics import failure_regions
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.directions import Samples
from mlqmc_cli.statistics.failure_regions import Regions
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

MOST_STAGES = 12
# A line from the ladder's samples is used if it explains this share of the finer level's variance.
_LEAST_EXPLAINED = 0.8
# Pairs near the threshold may all be of one way to fail. So a line's bound is at least so many of
# the ladder's standard deviations, and this share of the exploration's bound.
_LADDER_DEVIATIONS, _SHARE_OF_EXPLORED = 2.0, 0.5
# The proposal is given up if so many ordinary samples fail, and so many times what it predicts.
_CONTRADICTING, _CONTRADICTING_FACTOR = 3, 10.0
# A new proposal costs a stage, so it must promise to divide the cost by this.
_WORTH_A_STAGE = 2.0
# Limits on time and memory.
MOST_SAMPLES_LEARNT_FROM, _ROWS_AT_ONCE = 4096, 2**13


@dataclass(frozen=True)
class RareState(State):
    stages: tuple[Stage, ...] = ()  # from the latest exploration on
    taken: int = 0  # all stages
    tail: Tail | None = None
    regions: Regions | None = None
    needs_new_proposal: bool = False


class RareEstimator:
    def __init__(self, derived: Derived, setting: Setting) -> None:
        self.derived, self.name, self.setting = derived, derived.name, setting
        self._sign = sign_of(derived)
        self._weights: dict[Group, Floats] = {}
        self._points: dict[Group, Floats] = {}  # the first of each stage

    def stream(self, stage: int) -> int:
        """Stages serve any threshold in the same tail of the same output."""
        return key_of("stage", self.name, self.derived.of, self._sign, stage)

    def assess(self, statistics: RunStatistics) -> RareState:
        if not (taken := self._stages(statistics)):
            return RareState()
        stages = taken[max(k for k, each in enumerate(taken) if each.explores) :]
        state, last = RareState(True, stages=stages, taken=len(taken)), len(taken) >= MOST_STAGES
        tail = Tail(self.derived, stages[-1], self.setting)
        tried = self._samples(stages, tail)
        samples = [each.where(~np.isnan(each.margins)) for each in tried]
        if not len(samples[-1].margins) or not np.ptp(samples[-1].margins):
            return self._given_up(state, "the output did not vary among the samples")
        regions = Regions.of(samples)
        state = replace(state, tail=tail, regions=regions, needs_new_proposal=True)
        if not regions.is_reached or not tail.effective_failures:
            return self._given_up(state, "its samples did not reach the event") if last else state
        if stages[-1].explores:  # its weights are uneven in all directions, whichever matter
            return state
        if self._is_contradicted(tail, statistics):
            return self._given_up(state, "the ordinary samples show a way to fail that it missed")
        tail = tail.allowing_for(unsolved(tried, regions))
        now, best = map(regions.log_second_moment, (samples[-1].proposal, regions.proposal()))
        return replace(
            state,
            finding=tail.finding(),
            details=self._details(statistics, tail, regions, samples) | {"stages": len(taken)},
            tail=tail,
            needs_new_proposal=not last and bool(now - best > np.log(_WORTH_A_STAGE)),
        )

    def _stages(self, statistics: RunStatistics) -> tuple[Stage, ...]:
        by_stream: dict[int, list[LevelStatistics]] = {
            self.stream(stage): [] for stage in range(2 * MOST_STAGES)
        }
        for level in statistics.auxiliary:
            if (design := level.group.design) and design.stream in by_stream:
                by_stream[design.stream].append(level)
        stages, of_ladder = list[Stage](), self.lines(statistics)
        lines = {lv: line for lv, line in of_ladder.items() if line.explained > _LEAST_EXPLAINED}
        least = {lv: _LADDER_DEVIATIONS * line.deviation for lv, line in of_ladder.items()}
        for groups in filter(None, by_stream.values()):
            stage = Stage.of(groups, self.derived, self._weights_of(groups[0]), lines, least)
            stages.append(stage)
            lines = lines | stage.own_lines
            for finer, line in stage.own_lines.items() if stage.explores else ():
                least = least | {finer: max(least.get(finer, 0), _SHARE_OF_EXPLORED * line.bound)}
        # Later stages show better how the levels differ near the threshold.
        return tuple(replace(each, earlier_lines=lines) for each in stages)

    def _is_contradicted(self, tail: Tail, statistics: RunStatistics) -> bool:
        """Whether the ladder's samples, taken up to the finest level, fail far too often."""
        stage, failed, count = tail.stage, 0, 0
        for level in statistics.levels:
            if level.level >= stage.base.level:
                least = self._sign * values_of(level, self.derived.of)
                for line in (line for finer, line in stage.lines.items() if finer > level.level):
                    least = line(least) - line.bound
                failed, count = failed + int(np.sum(least > tail.threshold)), count + level.count
        return failed >= max(_CONTRADICTING, _CONTRADICTING_FACTOR * count * tail.probability)

    def lines(self, statistics: RunStatistics) -> dict[int, Line]:
        """From the ladder's own samples, which lie around the inputs' medians."""
        lines = {}
        for level in statistics.corrections:
            coarse, fine = (self._sign * values_of(level, self.derived.of, k) for k in (-1, 0))
            if level.group.is_neighbouring and (kept := ~np.isnan(fine)).sum() >= FEWEST_PAIRS:
                lines[level.level] = Line.of(coarse[kept], fine[kept])
        return lines

    def _weights_of(self, base: LevelStatistics) -> Floats:
        group, design = base.group, base.group.design
        assert base.coordinates and design and design.proposal
        weights = self._weights.get(group, np.empty(0))
        for start in range(len(weights), base.samples, _ROWS_AT_ONCE):
            span = SampleRange(group, start, min(start + _ROWS_AT_ONCE, base.samples))
            points = reordered(base.coordinates(span).normal.T, design.proposal.orders, back=True)
            known = self._points.get(group, points[:0])
            self._points[group] = np.vstack([known, points])[:MOST_SAMPLES_LEARNT_FROM]
            log_ratio = failure_regions.log_ratio(design.proposal, points)
            weights = np.append(weights, np.exp(-log_ratio))
        self._weights[group] = weights
        return weights[: base.samples]

    def _samples(self, stages: tuple[Stage, ...], tail: Tail) -> list[Samples]:
        threshold = tail.threshold
        if self.derived.threshold is None and len(stages) == 1:  # its weights cannot be trusted
            threshold = np.nanmax(stages[0].predicted)
        found = []
        for stage in stages:
            points = self._points[stage.base.group][: stage.base.samples]
            margins = stage.predicted[: len(points)] - threshold
            assert stage.design.proposal is not None
            found.append(Samples(stage.design.proposal, points, margins))
        return found

    def _given_up(self, state: RareState, reason: str) -> RareState:
        if (base := state.stages[-1].base).count < base.samples:
            # Plain sampling would leave the failed samples out, and they may be the event itself.
            return RareState(True, stages=state.stages)
        words = (
            f"Importance sampling for {self.name} was given up after "
            f"{counted(state.taken, 'stage')}, since {reason}. It comes from plain sampling."
        )
        details = {"method": "plain", "words": "", "warnings": [words]}
        return RareState(False, details=details, stages=state.stages)

    def _details(
        self, statistics: RunStatistics, tail: Tail, regions: Regions, samples: list[Samples]
    ) -> dict[str, Any]:
        runs: Counter[int] = Counter()
        for each in statistics.auxiliary:
            if each.group.serves == self.name:
                runs[each.level] += each.samples
        by_level = listed([f"{count:,} on level {lv}" for lv, count in sorted(runs.items())])
        chance = tail.probability
        index = -NormalDist().inv_cdf(chance) if 0 < chance < 1 else None
        points = failure_regions.likeliest_points(regions, samples[-1])
        words = f"{self.name} comes from importance sampling. Its solver runs are {by_level}."
        if index is not None and self.derived.threshold is not None:
            words += f" Its reliability index is {number(index)}."
        return {
            "method": "importance sampling",
            "reliability_index": index,
            "evaluations": runs.total(),
            "levels": {level: int(each.sum()) for level, each in tail.stage.asked.items()},
            "effective_failures": tail.effective_failures,
            "points": [
                {
                    "share": share,
                    "distance": np.linalg.norm(point),
                    "normal": reordered(point[None], samples[-1].proposal.orders)[0],
                }
                for point, share in points
                if share >= 0.01
            ],
            "words": words,
        }
