"""What Sobol' indices that were sampled to a tolerance add to the summary."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from mlqmc_cli.core.summary import (
    Findings,
    Remarks,
    Summary,
)
from mlqmc_cli.methods.analysis_report import AnalysisReport

if TYPE_CHECKING:
    from mlqmc_cli.methods.assessment import Assessment
    from mlqmc_cli.points.inputs import Inputs


class SobolEntry(Remarks):
    of: str
    inputs: list[str]
    explained: float  # the share of the variance that the fit explains
    evaluations: int  # pick-freeze runs


class SobolReport(AnalysisReport[dict[str, SobolEntry]]):
    """The entry is by derived output."""

    def conclude(
        self, summary: Summary, assessment: Assessment, inputs: Inputs
    ) -> Iterable[Findings]:
        from mlqmc_cli.methods.ladder.explanation import blind_spot

        if self.entry(summary) and assessment.ladder:  # the fit is made to the ladder's samples
            summary["blind_spot"] = blind_spot(assessment.ladder)
        return self.remarks(summary)

    def entry_labels(self, assessment: Assessment) -> Iterator[tuple[str, list[Any]]]:
        shapes, inputs = dict(assessment.statistics.layout), list(assessment.setting.inputs or ())
        for each in (each for each in assessment.setting.derived if each.statistic == "sobol"):
            labels = [
                f"{('first order', 'total')[kind]}, {inputs[j]}" + f", {each.of}{at}" * bool(at)
                for kind, j, *at in np.ndindex(shapes[each.name])
            ]
            yield each.name, np.reshape(labels, shapes[each.name]).tolist()

    def remarks(self, summary: Summary) -> Iterable[Remarks]:
        return (self.entry(summary) or {}).values()


SOBOL = SobolReport("sobol")
