"""The ladder's part of the summary: its estimator, blind spot, warnings and advice."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from mlqmc_cli.core.summary import (
    EstimatorEntry,
    Findings,
    Remarks,
    Summary,
)
from mlqmc_cli.methods.analysis_report import AnalysisReport

if TYPE_CHECKING:
    from mlqmc_cli.methods.assessment import Assessment
    from mlqmc_cli.points.inputs import Inputs


class LadderReport(AnalysisReport[EstimatorEntry]):
    def conclude(
        self, summary: Summary, assessment: Assessment, inputs: Inputs
    ) -> Iterator[Findings]:
        from mlqmc_cli.methods.ladder import explanation
        from mlqmc_cli.methods.ladder.findings import findings

        if not (ladder := assessment.ladder):
            return
        self.store(summary, used := explanation.estimator_used(ladder))
        if not assessment.is_ladder_bound:
            used["words"] = ""  # they would be about other outputs
        if assessment.is_ladder_bound or ladder.goal.rarest:
            summary["blind_spot"] = explanation.blind_spot(ladder)
        yield findings(ladder)

    def conclude_plan(self, summary: Summary, warm_up: Assessment) -> Iterator[Findings]:
        from mlqmc_cli.methods.ladder.findings import findings

        # The warm-up says little about outputs that will get samples of their own.
        if warm_up.ladder and not any("serves" in level for level in summary["levels"]):
            yield findings(warm_up.ladder)

    def remarks(self, summary: Summary) -> Iterable[Remarks]:
        """None, since the words on the estimator come last in every report."""
        return ()


LADDER = LadderReport("estimator")
