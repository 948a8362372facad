"""What a model with axes adds to the summary and the reports."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, NotRequired

from mlqmc_cli.core.summary import (
    Findings,
    GroupKeys,
    LevelEntry,
    Numbers,
    Remarks,
    Summary,
)
from mlqmc_cli.methods.analysis_report import AnalysisReport, GroupName

if TYPE_CHECKING:
    from mlqmc_cli.core.canvas import Plot
    from mlqmc_cli.core.groups import Group
    from mlqmc_cli.methods.assessment import Assessment
    from mlqmc_cli.methods.setting import Setting
    from mlqmc_cli.points.inputs import Inputs


class IndexSet(Remarks):
    output: NotRequired[str]
    alpha: NotRequired[Numbers]  # by axis, the rate at which that output's differences fall


class AxesReport(AnalysisReport[IndexSet]):
    def conclude(
        self, summary: Summary, assessment: Assessment, inputs: Inputs
    ) -> Iterable[Findings]:
        if assessment.ladder and assessment.setting.uses_indices:
            self.store(summary, {"words": "All axes are refined together, which is cheaper here."})
        return self.remarks(summary)

    def group_keys(self, group: Group, setting: Setting) -> GroupKeys:
        return {"index": list(index)} if isinstance(index := group.resolution, tuple) else {}

    def group_name(self, level: LevelEntry) -> GroupName | None:
        return GroupName("index", ", ".join(map(str, level["index"]))) if "index" in level else None

    def plots(self, summary: Summary) -> Mapping[str, Callable[[], Plot]]:
        from mlqmc_cli.methods.multi_index.plot import index_plot

        return {"indices": lambda: index_plot(summary)}


AXES = AxesReport("index_set")
