"""What a calibration adds to the summary and the reports."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from mlqmc_cli.core.summary import Findings, Summary, is_calibration
from mlqmc_cli.core.wording import listed, number, rounded_to_error
from mlqmc_cli.methods.analysis_report import AnalysisReport, Figure, Lead, Table
from mlqmc_cli.methods.calibration.entry import DRAWS_KEY, CalibrationEntry, Parameter, Spread

if TYPE_CHECKING:
    from mlqmc_cli.methods.assessment import Assessment
    from mlqmc_cli.methods.calibration.results import Results
    from mlqmc_cli.points.inputs import Inputs

# A table shows so many entries of one input or output.
_ENTRIES_SHOWN = 12
_INPUTS_NAMED = 5
_HEADINGS = ["mean", "std", "5%", "95%"]


def _results(assessment: Assessment) -> Results:
    from mlqmc_cli.methods.calibration.method import posterior_of
    from mlqmc_cli.methods.calibration.results import Results

    assert assessment.setting.calibration is not None
    return Results(assessment.setting.calibration, posterior_of(assessment))


def parameters_of(summary: Summary) -> dict[str, Parameter]:
    return cast("Mapping[str, dict[str, Parameter]]", summary).get("posterior", {})


class CalibrationReport(AnalysisReport[CalibrationEntry]):
    def conclude(
        self, summary: Summary, assessment: Assessment, inputs: Inputs
    ) -> Iterable[Findings]:
        if assessment.setting.calibration is None:
            return ()
        results = _results(assessment)
        cast("dict[str, Any]", summary)["posterior"] = results.parameters()
        self.store(summary, entry := results.entry())
        if assessment.statistics.is_emulated:
            entry["words"] += (
                " Blind spot: a further mode is missed if it lies on a jump or a narrow peak of "
                "the model, between the runs."
            )
        # Those figures are about the means under the prior.
        summary["monte_carlo_cost"] = summary["blind_spot"] = summary["split"] = None
        return [entry]

    def diagnostics(self, assessment: Assessment) -> Mapping[str, Any]:
        return {DRAWS_KEY: _results(assessment).draws()} if assessment.setting.calibration else {}

    def lead(self, summary: Summary) -> Lead | None:
        if not is_calibration(summary):
            return None
        parameters = parameters_of(summary)
        named = listed([*parameters]) if 0 < len(parameters) <= _INPUTS_NAMED else "the inputs"
        return Lead(
            f"What do the measurements say about {named}?",
            [figure for name, each in parameters.items() for figure in _figures(name, each)],
            "Each is the posterior mean ± one standard deviation: the doubt that the data leaves.",
            "These are the outputs' means under the posterior. Their error is numerical: it does "
            "not include their spread, which `mlqmc report posterior` gives.",
        )

    def tables(self, summary: Summary) -> Iterable[Table]:
        if not (entry := self.entry(summary)):
            return ()
        noise = {f"noise of {name}": each for name, each in entry["noise"].items()}
        rows: list[list[object]] = []
        for name, each in (parameters_of(summary) | noise).items():
            if "chances" in each and not np.ndim(each["mean"]):
                rows += [
                    [f"{name}: {word}", f"{chance:.1%}", *[""] * 5]
                    for word, chance in each["chances"].items()
                ]
                continue
            further = (
                np.ravel(np.array(figure, float)) for figure in (each["error"], each["prior_std"])
            )
            for row, error, prior in zip(spread_rows(name, each), *further, strict=False):
                rows.append([*row, number(error, 2), "-" if name in noise else number(prior, 2)])
        return [Table(["posterior", *_HEADINGS, "RMS error", "prior std"], rows)]


def _figures(name: str, parameter: Parameter) -> Iterator[Figure]:
    """Of a single number or word. The table has the entries of an array."""
    if np.ndim(parameter["mean"]):
        return
    if chances := parameter.get("chances"):
        word = max(chances, key=chances.__getitem__)
        yield Figure(name, word, f"with a chance of {chances[word]:.0%}")
    else:
        mean, std = float(parameter["mean"]), float(parameter["std"])
        aside = f"± {number(std, 2)} {parameter.get('unit', '')}".rstrip()
        yield Figure(name, rounded_to_error(mean, std), aside)


def spread_rows(name: str, spread: Spread) -> Iterator[list[object]]:
    """With the digits that two digits of the standard deviation support."""
    figures = (spread["mean"], spread["std"], *(spread["quantiles"][p] for p in ("0.05", "0.95")))
    mean, std, low, high = (np.array(each, float) for each in figures)
    for index in list(np.ndindex(mean.shape))[:_ENTRIES_SHOWN]:
        label = f"{name}[{', '.join(map(str, index))}]" if index else name
        label += f" ({spread['unit']})" if "unit" in spread else ""
        label += f" of {mean.size}" * (mean.size > _ENTRIES_SHOWN)
        centre, *ends = (
            rounded_to_error(each.item(index), std.item(index)) for each in (mean, low, high)
        )
        yield [label, centre, number(std.item(index), 2), *ends]


def prediction_table(summary: Summary, entry: CalibrationEntry) -> Table:
    rows: list[list[object]] = []
    for name, each in entry["predictions"].items():
        spread: Spread = {**each, "mean": summary["outputs"][name]["estimate"]}
        if unit := summary["outputs"][name].get("unit"):
            spread["unit"] = unit
        rows += spread_rows(name, spread)
    return Table(["prediction", *_HEADINGS], rows)


CALIBRATION = CalibrationReport("calibration")
