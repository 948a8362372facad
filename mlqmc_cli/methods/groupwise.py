"""What the multifidelity and multi-index methods share: a term for each group, and no ladder."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from mlqmc_cli.core.groups import Counts
from mlqmc_cli.core.summary import BlindSpot
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.guarded import GuardedAssessment
from mlqmc_cli.methods.planner import CONVERGED, Decision, Planner, near_zero
from mlqmc_cli.statistics.constant_outputs import RULE_OF_THREE


def blind_spot(samples: int, of_what: str, advice: str = "") -> BlindSpot:
    """For the summary. `of_what` says which samples alone could show the event."""
    chance = min(RULE_OF_THREE / samples, 1.0)
    words = (
        f"Blind spot: an event that only the {samples:,} {of_what} could show may have been "
        f"missed if its chance is below {number(100 * chance, 2)}%. {advice}"
    )
    return {"level": None, "samples": samples, "probability": chance, "words": words.strip()}


class GroupwisePlanner(Planner):
    takes_trials = True

    def decide(self, assessment: Assessment) -> Decision:
        assert isinstance(assessment, GuardedAssessment)
        if self.goal.has_tolerance:
            met = assessment.within_tolerance
            if met.all():
                return CONVERGED
            if (met | (hopeless := assessment.indistinguishable_from_zero())).all():
                return near_zero(assessment, int(np.argmax(hopeless)))
        return self.advance(assessment)

    @abstractmethod
    def advance(self, assessment: GuardedAssessment) -> Decision: ...

    def go_to(self, counts: Counts | None, reason: str, assessment: Assessment) -> Decision:
        """`counts` are None if nothing more can be had."""
        if counts is None:
            return self.exhausted(assessment)
        decision = Decision(counts, reason=reason)
        return replace(decision, cost_to_go=self.price_of(counts, assessment.statistics))
