"""What the multifidelity and multi-index methods share: a term for each group, and no ladder."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Counts
from mlqmc_cli.core.summary import BlindSpot
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.rare_events import RULE_OF_THREE
from mlqmc_cli.methods.planner import CONVERGED, Decision, Planner, near_zero
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.terms import guarded_term, pooled
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.goal import Criteria
from mlqmc_cli.statistics.guards import Guarded
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics


@dataclass(frozen=True)
class GroupwiseAssessment(Assessment):
    guarded: tuple[Guarded, ...] = ()


def measured(
    setting: Setting, statistics: RunStatistics, missed: Sequence[Floats] | None = None
) -> GroupwiseAssessment:
    """The sampling error, with no bias yet. `missed` is by group, as `guarded_term` takes it."""
    jump, terms = _squared_jump(statistics.levels[0]), []
    for position, level in enumerate(statistics.levels):
        weight = np.max(np.square(level.coefficients or 1.0))
        terms.append(guarded_term(level, setting, jump * weight, missed[position] if missed else 0))
    guarded, quantile = pooled(terms, setting.goal)
    variance = np.array([each.error_variance for each in guarded])
    criteria, no_bias = Criteria(setting.goal, statistics.layout), np.zeros(variance.shape[1])
    return GroupwiseAssessment(
        setting, statistics, criteria, variance, no_bias, quantile, guarded=tuple(guarded)
    )


def blind_spot(samples: int, of_what: str, advice: str = "") -> BlindSpot:
    """For the summary. `of_what` says which samples alone could show the event."""
    chance = min(RULE_OF_THREE / samples, 1.0)
    words = (
        f"Blind spot: an event that only the {samples:,} {of_what} could show may have been "
        f"missed if its chance is below {number(100 * chance, 2)}%. {advice}"
    )
    return {"level": None, "samples": samples, "probability": chance, "words": words.strip()}


def _squared_jump(first: LevelStatistics) -> Floats:
    """By column: of an output that takes a few values, on which models may agree by chance."""
    values = next(first.chunks()).values[0][: tuning.WARMUP_SAMPLES]
    values = np.sort(values[~np.isnan(values[:, 0])], axis=0)
    repeats = (values[1:] == values[:-1]).sum(axis=0) > len(values) / 2
    is_flag = (first.fine.variance == 0) & np.isin(first.fine.mean, (0, 1))
    # Among many entries, a constant 0 or 1 is a boundary value and not an event.
    step = repeats * np.diff(values, axis=0).max(axis=0, initial=0)
    return np.asarray(np.where(is_flag & (len(is_flag) <= 8), 1, step**2))


class GroupwisePlanner(Planner):
    def decide(self, assessment: Assessment) -> Decision:
        assert isinstance(assessment, GroupwiseAssessment)
        if self.goal.has_tolerance:
            met = assessment.within_tolerance
            if met.all():
                return CONVERGED
            if (met | (hopeless := assessment.indistinguishable_from_zero())).all():
                return near_zero(assessment, int(np.argmax(hopeless)))
        return self.advance(assessment)

    @abstractmethod
    def advance(self, assessment: GroupwiseAssessment) -> Decision: ...

    def go_to(self, counts: Counts | None, reason: str, assessment: Assessment) -> Decision:
        """`counts` are None if nothing more can be had."""
        if counts is None:
            return self.exhausted(assessment)
        decision = Decision(counts, reason=reason)
        return replace(decision, cost_to_go=self.price_of(counts, assessment.statistics))
