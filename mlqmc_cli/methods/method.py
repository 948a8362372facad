"""A method is an estimator and a planner."""

from collections.abc import Callable
from dataclasses import dataclass

from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.planner import CONVERGED, Decision, Planner
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.thresholds import threshold_ahead
from mlqmc_cli.methods.trials import trial_first
from mlqmc_cli.methods.verdict import with_verdict


@dataclass(frozen=True)
class Method:
    estimator: Estimator
    planner: Planner

    def decide(self, assessment: Assessment) -> Decision:
        decision = with_verdict(self.planner, assessment)
        if decision is CONVERGED:
            decision = threshold_ahead(self.planner, assessment) or decision
        decision = trial_first(self.planner, assessment, decision) or decision
        return decision.including(assessment.statistics.trial_counts)


MethodFactory = Callable[[Setting], Method]
