"""What a design study adds to the summary and the reports."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from mlqmc_cli.core.summary import Findings, LevelEntry, Summary
from mlqmc_cli.core.wording import error_name, listed, number, rounded_to_error
from mlqmc_cli.methods.analysis_report import AnalysisReport, GroupName, Lead, Table
from mlqmc_cli.methods.analysis_report import Figure as Headline
from mlqmc_cli.methods.design.entry import (
    CandidateEntry,
    DesignEntry,
    Figure,
    OfDesigns,
    in_words,
    shown,
    titled,
)

if TYPE_CHECKING:
    from mlqmc_cli.core.canvas import Plot
    from mlqmc_cli.methods.assessment import Assessment
    from mlqmc_cli.points.inputs import Inputs

_BOUND_CONFIDENCE = 0.95  # of a constraint's bound, where the tolerance is a root mean square
_VERDICTS = {True: "yes", False: "no", None: "unsure"}


class DesignReport(AnalysisReport[DesignEntry]):
    def conclude(
        self, summary: Summary, assessment: Assessment, inputs: Inputs
    ) -> Iterable[Findings]:
        if not isinstance(assessment, OfDesigns):  # spares other runs the import of SciPy
            return ()
        from mlqmc_cli.methods.design import findings

        self.store(summary, entry := findings.concluded(summary, assessment))
        return [entry]

    def group_name(self, level: LevelEntry) -> GroupName | None:
        if "design" not in level:
            return None
        return GroupName("level and design", f"{level['level']}: {level['design']}", True)

    def lead(self, summary: Summary) -> Lead | None:
        if not (entry := self.entry(summary)):
            return None
        outputs = f"These are the outputs for {in_words(entry['variables'], entry['units'])}."
        if "objective" not in entry:
            names = listed([*entry["variables"]])
            return Lead(f"How do the outputs change with {names}?", [], "", outputs)
        name, aside = entry["objective"], "chosen" if entry["feasible"] else "not shown feasible"
        figures = [
            Headline(titled(variable, entry["units"]), shown(value), aside)
            for variable, value in entry["variables"].items()
        ]
        own = summary["outputs"][name]
        value, error = _cells({"estimate": own["estimate"], "error": own["error"]})
        objective = Headline(titled(name, {name: own.get("unit", "")}), value, f"± {error}")
        question = f"Which design has the {'least' if entry['sense'] == 'minimize' else 'largest'}"
        question += f" {name}{' within the limits' * bool(entry['limits'])}?"
        meaning = f"The ± is the {error_name(summary['tolerance']['confidence'])}."
        return Lead(question, [objective, *figures], meaning, outputs)

    def scope(self, summary: Summary) -> list[str]:
        """A note for any report on the outputs' distribution."""
        if not (entry := self.entry(summary)):
            return []
        return [f"These figures are for {in_words(entry['variables'], entry['units'])}."]

    def tables(self, summary: Summary) -> Iterator[Table]:
        if not (entry := self.entry(summary)):
            return
        if "objective" not in entry:
            yield from _sweep_tables(entry, summary)
            return
        variables = entry["variables"].items()
        rows: list[list[object]] = [[titled(n, entry["units"]), shown(v)] for n, v in variables]
        yield Table(["variable", "chosen" if entry["feasible"] else "nearest"], rows)
        if constraints := entry["constraints"]:
            rows = [
                [
                    each["output"],
                    f"{each['kind'].replace('_', ' ')} {each['limit']:g}",
                    number(each["estimate"], 4),
                    number(each["bound"], 4),
                    _VERDICTS[each["met"]],
                    f"{each['looser'][1][0]:g} would give {entry['objective']} = "
                    f"{number(each['looser'][1][1], 4)}"
                    if each["looser"]
                    else "-",
                ]
                for each in constraints
            ]
            bound = f"with {error_name(summary['tolerance']['confidence'] or _BOUND_CONFIDENCE)}"
            headings = ["constraint", "limit", "estimate", bound, "met", "a looser limit"]
            yield Table(headings, rows, (0, 1, 4, 5))

    def plots(self, summary: Summary) -> Mapping[str, Callable[[], Plot]]:
        if not (entry := self.entry(summary)):
            return {}
        from mlqmc_cli.methods.design import plot

        if "objective" not in entry:
            return {"design": lambda: plot.sweep_plot(entry, _swept_outputs(summary))}
        return {
            "design": lambda: plot.profiles_plot(entry),
            "feasible": lambda: plot.region_plot(entry),
            "limits": lambda: plot.limits_plot(entry),
        }


def _swept_outputs(summary: Summary) -> list[str]:
    """The single numbers. `--json` has the arrays too."""
    return [name for name, own in summary["outputs"].items() if np.size(own["estimate"]) == 1]


def _cells(figure: Figure | None) -> list[str]:
    if figure is None:
        return ["-", "-"]
    estimate, error = (
        np.array(each, float).item() for each in (figure["estimate"], figure["error"])
    )
    return [rounded_to_error(estimate, error), number(error, 2)]


def _sweep_tables(entry: DesignEntry, summary: Summary) -> Iterator[Table]:
    names = [titled(name, entry["units"]) for name in entry["variables"]]
    error = error_name(summary["tolerance"]["confidence"])

    def design(candidate: CandidateEntry) -> list[object]:
        return list(map(shown, candidate["variables"].values()))

    def change(candidate: CandidateEntry, name: str) -> Figure | None:
        is_first = candidate["variables"] == entry["variables"]
        return None if is_first else candidate.get("differences", {}).get(name)

    for name in _swept_outputs(summary):
        rows = [
            [*design(each), *_cells(each["outputs"].get(name)), *_cells(change(each, name))]
            for each in entry["candidates"]
        ]
        title = titled(name, {name: summary["outputs"][name].get("unit", "")})
        yield Table([*names, title, error, "change", error], rows, range(len(names)))
    if entry["limits"] or entry["avoided"]:
        rows = [
            [*design(each), _VERDICTS[each["feasible"]] if each["outputs"] else "the solver fails"]
            for each in entry["candidates"]
        ]
        yield Table([*names, "feasible"], rows, range(len(names) + 1))


DESIGN = DesignReport("design")
