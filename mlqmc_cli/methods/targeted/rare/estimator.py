"""What the stages so far show: the estimate, where failures lie, and if the proposal is poor."""

from collections import Counter
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.wording import counted, listed, number
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.targeted.rare.refinement import FEWEST_PAIRS, Line, Stage, sign_of
from mlqmc_cli.methods.targeted.rare.tail import Tail
from mlqmc_cli.methods.targeted.target import State, values_of
from mlqmc_cli.statistics import failure_regions
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.directions import Samples
from mlqmc_cli.statistics.failure_regions import Regions
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics

MOST_STAGES = 10
# Learning starts on the first level that explains this share of the next one's variance.
LEAST_EXPLAINED = 0.8
# A new proposal costs a stage, so it must promise to divide the cost by this.
_WORTH_A_STAGE = 2.0
# Limits on time and memory.
_MOST_SAMPLES_LEARNT_FROM, _ROWS_AT_ONCE = 4096, 2**13


@dataclass(frozen=True)
class RareState(State):
    stages: tuple[Stage, ...] = ()
    tail: Tail | None = None
    regions: Regions | None = None
    needs_new_proposal: bool = False


class RareEstimator:
    def __init__(self, derived: Derived, setting: Setting) -> None:
        self.derived, self.name, self.setting = derived, derived.name, setting
        self._sign = sign_of(derived)
        self._weights: dict[Group, Floats] = {}
        self._points: dict[Group, Floats] = {}  # the first of each stage

    def assess(self, statistics: RunStatistics) -> RareState:
        if not (stages := self._stages(statistics)):
            return RareState()
        tail = Tail(self.derived, stages[-1], self.setting)
        samples = self._samples(stages, tail)
        if not len(samples[-1].margins) or not np.ptp(samples[-1].margins):
            return self._given_up(stages, "the output did not vary among the samples")
        regions, last = Regions.of(samples), len(stages) >= MOST_STAGES
        if not regions.is_reached or not tail.effective_failures:
            peaks = [np.quantile(each.margins, 0.9) for each in samples]
            if last or (len(stages) > 3 and peaks[-1] <= max(peaks[:-2])):
                return self._given_up(stages, "its samples came no nearer to the threshold")
            return RareState(True, stages=stages, regions=regions, needs_new_proposal=True)
        now, best = map(regions.log_second_moment, (samples[-1].proposal, regions.proposal()))
        # The first stage's weights are uneven in all directions, whichever of them matter.
        is_poor = not last and bool(len(stages) == 1 or now - best > np.log(_WORTH_A_STAGE))
        finding = tail.finding() if len(stages) > 1 else None
        details = self._details(statistics, tail, regions, samples) if finding else {}
        return RareState(True, finding, details, stages, tail, regions, is_poor)

    def _stages(self, statistics: RunStatistics) -> tuple[Stage, ...]:
        by_stream: dict[int, list[LevelStatistics]] = {}
        for level in statistics.auxiliary:
            design = level.group.design
            if design and design.serves == self.name and design.proposal:
                by_stream.setdefault(design.stream, []).append(level)
        stages: list[Stage] = []
        lines = {k: v for k, v in self.lines(statistics).items() if v.explained > LEAST_EXPLAINED}
        for groups in by_stream.values():
            weights = self._weights_of(groups[0])
            stages.append(Stage.of(groups, self.derived, weights, lines))
            lines = {**lines, **stages[-1].own_lines}
        # Later stages show better how the levels differ near the threshold.
        return tuple(replace(each, earlier_lines=lines) for each in stages)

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
            points = base.coordinates(span).normal.T
            known = self._points.get(group, points[:0])
            self._points[group] = np.vstack([known, points])[:_MOST_SAMPLES_LEARNT_FROM]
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
            kept = ~np.isnan(margins)
            found.append(Samples(stage.design.proposal, points[kept], margins[kept]))
        return found

    def _given_up(self, stages: tuple[Stage, ...], reason: str) -> RareState:
        words = (
            f"Importance sampling for {self.name} was given up after "
            f"{counted(len(stages), 'stage')}, since {reason}. It comes from plain sampling."
        )
        details = {"method": "plain", "words": "", "warnings": [words]}
        return RareState(False, details=details, stages=stages)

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
        words = (
            f"{self.name} comes from importance sampling, in {counted(len(samples), 'stage')}. "
            f"Its solver runs are {by_level}."
        )
        if index is not None and self.derived.threshold is not None:
            words += f" Its reliability index is {number(index)}."
        return {
            "method": "importance sampling",
            "reliability_index": index,
            "stages": len(samples),
            "evaluations": runs.total(),
            "levels": {level: int(each.sum()) for level, each in tail.stage.asked.items()},
            "effective_failures": tail.effective_failures,
            "points": [
                {"share": share, "distance": np.linalg.norm(point), "normal": point}
                for point, share in points
                if share >= 0.01
            ],
            "words": words,
        }
