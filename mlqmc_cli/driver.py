"""The one loop: a planner asks for a round, the samples are taken, and the planner is told."""

from collections.abc import Callable
from dataclasses import dataclass

from mlqmc_cli.estimate.evidence import Evidence
from mlqmc_cli.estimate.planners.base import Assessment, Decision, Planner, Points
from mlqmc_cli.estimate.planners.verdict import with_verdict
from mlqmc_cli.running.sampling import OutOfTime, Sampling


@dataclass(frozen=True)
class Step:
    """A finished round, and what the planner made of it."""

    asked: Decision
    evidence: Evidence
    assessment: Assessment
    decision: Decision


def drive(
    planner: Planner,
    sampling: Sampling,
    opening: Points,
    reason: str = "warm-up",
    report: Callable[[Step], None] = lambda step: None,
) -> Step:
    """Raises OutOfTime if a budget in seconds ends before the first round does."""
    asked = Decision(opening, reason=reason)
    while True:
        assert asked.points is not None
        try:
            evidence, out_of_time = sampling.take(asked.points), False
        except OutOfTime:
            evidence, out_of_time = sampling.take(sampling.settle()), True
        assessment = planner.assess(evidence)
        decision = with_verdict(planner, evidence, assessment)
        if out_of_time and decision.points:
            decision = planner.out_of_budget(assessment)
        step = Step(asked, evidence, assessment, decision)
        report(step)
        if decision.points is None:
            return step
        asked = decision
