"""What a run with fidelities adds to the summary and the reports."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from mlqmc_cli.core.summary import (
    Findings,
    GroupKeys,
    LevelEntry,
    Summary,
)
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.analysis_report import AnalysisReport, GroupName, Table
from mlqmc_cli.methods.fidelities.entry import Comparison

if TYPE_CHECKING:
    from mlqmc_cli.core.canvas import Plot
    from mlqmc_cli.core.groups import Group
    from mlqmc_cli.methods.assessment import Assessment
    from mlqmc_cli.methods.setting import Setting


class FidelitiesReport(AnalysisReport[Comparison]):
    def conclude_plan(self, summary: Summary, warm_up: Assessment) -> Iterable[Findings]:
        if found := warm_up.details().get(self.key):
            planned = summary["evaluations"][warm_up.setting.coarsest :]
            self.store(summary, found | {"evaluations": planned})
        return ()

    def group_keys(self, group: Group, setting: Setting) -> GroupKeys:
        if group.serves or not (group.key and setting.fidelity_names):
            return {}
        return {"models": [setting.fidelity_names[lv - setting.coarsest] for lv in group.levels]}

    def group_name(self, level: LevelEntry) -> GroupName | None:
        return GroupName("models", " + ".join(level["models"]), True) if "models" in level else None

    def tables(self, summary: Summary) -> Iterator[Table]:
        if not (found := self.entry(summary)):
            return
        columns = (found["names"], found["cost"], found["correlation"][-1], found["evaluations"])
        rows: list[list[object]] = [
            [name, number(cost), f"{correlation:.5f}", f"{runs:,.0f}"]
            for name, cost, correlation, runs in zip(*columns, strict=True)
        ]
        yield Table(["model", "cost", "correlation", "runs"], rows)

    def plots(self, summary: Summary) -> Mapping[str, Callable[[], Plot]]:
        from mlqmc_cli.methods.fidelities.plot import fidelities_plot

        return {"fidelities": lambda: fidelities_plot(self.entry(summary))}


FIDELITIES = FidelitiesReport("fidelities")
