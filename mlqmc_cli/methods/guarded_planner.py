"""When a default method's run ends. Each method says how it advances until then."""

from abc import abstractmethod

import numpy as np

from mlqmc_cli.arrays import Flags
from mlqmc_cli.methods.allocation import Allocator
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.planner import CONVERGED, Decision, Planner, near_zero


class GuardedPlanner(Planner):
    takes_trials = True

    def decide(self, assessment: Assessment) -> Decision:
        if self.goal.has_tolerance:
            met, hopeless = self._is_met(assessment), assessment.indistinguishable_from_zero()
            if met.all():
                return self.before_ending(assessment) or CONVERGED
            if (met | hopeless).all():
                return near_zero(assessment, int(np.argmax(hopeless)))
        return self.advance(assessment)

    @abstractmethod
    def advance(self, assessment: Assessment) -> Decision:
        """The next round towards the tolerance or through the budget, or why there is none."""

    @abstractmethod
    def before_ending(self, assessment: Assessment) -> Decision | None:
        """A round that the error does not ask for, but that it cannot be trusted without."""

    def _is_met(self, assessment: Assessment) -> Flags:
        """By criterion, with `theta` too if the study gives it."""
        size = assessment.criteria.size
        bias = size(assessment.bias)
        room = Allocator(assessment, tolerance=assessment.tolerance).room_beside(bias)
        met = assessment.within_tolerance & (size(assessment.std_error) <= room) & ~np.isnan(bias)
        if self.goal.theta is not None:
            met &= bias <= self.goal.shares(self.goal.theta)[0] * assessment.tolerance
        return np.asarray(met)
