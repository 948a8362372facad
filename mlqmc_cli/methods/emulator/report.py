"""What an emulator adds to the summary and the reports."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

from mlqmc_cli.core.summary import Findings, Summary
from mlqmc_cli.methods.analysis_report import AnalysisReport
from mlqmc_cli.methods.emulator.entry import EmulatorEntry

if TYPE_CHECKING:
    from mlqmc_cli.core.canvas import Plot
    from mlqmc_cli.methods.assessment import Assessment
    from mlqmc_cli.points.inputs import Inputs


class EmulatorReport(AnalysisReport[EmulatorEntry]):
    def conclude(
        self, summary: Summary, assessment: Assessment, inputs: Inputs
    ) -> Iterable[Findings]:
        if not assessment.statistics.is_emulated:
            return ()
        from mlqmc_cli.methods.emulator.estimator import EmulatorAssessment
        from mlqmc_cli.methods.emulator.explanation import blind_spot, entry_of

        assert isinstance(assessment, EmulatorAssessment)
        self.store(summary, entry := entry_of(assessment))
        setting, levels = assessment.setting, entry["levels"]
        summary["blind_spot"] = blind_spot(assessment)
        summary["estimator"] = {
            "name": "emulator",
            "control_variates": levels,
            "extrapolated": not setting.exact_levels and len(levels) > 1,
            "dropped_levels": [level for level in setting.ladder if level < levels[0]],
            "step": setting.step,
            "weights": [1.0] * len(levels),
            "plain_error": None,
            "plain_cost": None,
            "words": "",
        }
        return [entry]

    def plots(self, summary: Summary) -> Mapping[str, Callable[[], Plot]]:
        from mlqmc_cli.methods.emulator.plot import emulator_plot

        return {"emulator": lambda: emulator_plot(self.entry(summary))}


EMULATOR = EmulatorReport("emulator")
