"""The emulator as a method, with sampling behind it for what it cannot serve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import ThreadpoolController

from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.designs import Design, Trial, key_of
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.emulator.estimator import Emulating, EmulatorAssessment
from mlqmc_cli.methods.emulator.planner import EmulatorPlanner
from mlqmc_cli.methods.emulator.training import TrainingSet
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.method import Method
from mlqmc_cli.methods.planner import Decision
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.surrogate import Coordinates

# Sums in another order would round otherwise, and a run would then choose other points.
_on_one_thread = ThreadpoolController().wrap(limits=1, user_api="blas")


class EmulatorEstimator(Estimator):
    def __init__(
        self, setting: Setting, sampling: Estimator, emulating: Emulating | None = None
    ) -> None:
        super().__init__(setting)
        self._emulating, self._sampling = emulating or Emulating(setting), sampling

    def assess(self, statistics: RunStatistics) -> Assessment:
        if statistics.is_emulated:
            found: Assessment = _on_one_thread(self._emulating.assess)(statistics)
            return found
        trials = (*statistics.trials, *self._as_trials(statistics))
        return self._sampling.assess(replace(statistics, trials=trials))

    def _as_trials(self, statistics: RunStatistics) -> Iterator[LevelStatistics]:
        """The emulator's runs test the error of sampling, which must not miss a jump they met."""
        from scipy.special import ndtr

        assert self.setting.emulation is not None
        # Runs at reused points may say nothing of these inputs.
        own = {g: v for g, v in statistics.training.items() if g.design and not g.design.inputs}
        if not own or not statistics.is_ladder:
            return
        training = TrainingSet(own, self.setting.emulation.space)
        for level in statistics.levels:
            if not set(level.group) <= set(training.runs.levels):
                continue
            runs, coarse = training.runs.terms(list(reversed(level.group.levels)))[-1]
            if len(runs) > 1:
                values = (runs.values,) if coarse is None else (runs.values, coarse)
                group = Group(level.group).designed(Design(key_of("emulated"), Trial.EMULATED))
                chunk = Chunk(SampleRange(group, 0, len(runs)), statistics.layout, values)
                scores = training.scores_at(runs.points).T
                found = LevelStatistics.of_chunks(group, len(runs), 1, True, [chunk].__iter__)
                points = Coordinates(np.asarray(ndtr(scores)), scores)
                yield replace(found, coordinates={chunk.span: points}.__getitem__)


@dataclass(frozen=True)
class EmulatorMethod(Method):
    sampling: Method

    def decide(self, assessment: Assessment) -> Decision:
        if isinstance(assessment, EmulatorAssessment):
            decision: Decision = _on_one_thread(self.planner.decide)(assessment)
            return decision
        return self.sampling.decide(assessment).including(assessment.statistics.trial_counts)


def with_emulator(setting: Setting, sampling: Method) -> Method:
    estimator = EmulatorEstimator(setting, sampling.estimator)
    return EmulatorMethod(estimator, EmulatorPlanner(setting, sampling.planner), sampling)
