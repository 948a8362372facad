"""The results of `mlqmc check` and `mlqmc verify` as text."""

from mlqmc_cli.core.wording import number, rounded_to_error
from mlqmc_cli.report.tables import paragraph, sections, table
from mlqmc_cli.report.text import (
    Json,
    diagnostics_table,
    factor_in_words,
    is_ambiguous,
    rates_line,
    warnings_text,
)


def _complexity_line(complexity: Json | None) -> str:
    if not complexity:
        return ""
    logarithm = f" |log eps|^{complexity['log_power']:.2g}" if complexity["log_power"] else ""
    return (
        f"Predicted cost for a tolerance eps: eps^-{complexity['exponent']:.2f}{logarithm}, "
        f"against eps^-{complexity['monte_carlo']:.2f} for single-level Monte Carlo."
    )


def _mixed_differences(indices: list[Json] | None, width: int) -> str | None:
    keys = ("mean", "variance", "cost")
    rows = [
        [", ".join(map(str, each["index"])), each["samples"], *(number(each[k]) for k in keys)]
        for each in indices or ()
    ]
    return table(["mixed difference", "samples", *keys], rows, width=width) if rows else None


def check_text(report: Json, width: int) -> str:
    runs = [
        [
            number(run["tolerance"]),
            rounded_to_error(run["estimate"], run["error"]),
            len(run["samples"]),
            number(run["cost"]),
            number(run["single_level_cost"] or None),
            factor_in_words(plain / run["cost"]) if (plain := run["single_level_cost"]) else "-",
            run["status"],
        ]
        for run in report["runs"]
    ]
    headings = ["tolerance", "estimate", "levels", "cost", "plain MC", "saving", "status"]
    words = [6]
    if is_ambiguous(labels := [run["output"] for run in report["runs"]], [report["output"]]):
        headings, words = ["output", *headings], [0, 7]
        runs = [[label, *row] for label, row in zip(labels, runs, strict=True)]
    lines = filter(None, (rates_line(report["rates"]), _complexity_line(report["complexity"])))
    return sections(
        f"{report['name']}: check",
        diagnostics_table(report, width),
        paragraph("\n".join(lines), width, indent="  "),
        _mixed_differences(report.get("indices"), width),
        table(headings, runs, words, width) if runs else None,
        None if report["findings"] else "No problem was found.",
    )


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def verify_text(report: Json, width: int) -> str:
    rows = [
        [
            name,
            number(each["reference"], 9),
            number(each["tolerance"]),
            number(each["rmse"]),
            number(each["ratio"], 2),
            _percent(each["within_tolerance"]),
            _percent(each["coverage"]),
        ]
        for name, each in report["outputs"].items()
    ]
    headings = ["output", "reference", "tolerance", "RMSE", "ratio", "within", "coverage"]
    verdict = "The tolerance is kept, as far as this many runs can tell."
    if report["missed"]:
        verdict = (
            f"The tolerance is missed for {', '.join(report['missed'])}, by more than chance "
            "explains. Check the reference, then the model with `mlqmc check`."
        )
    elif all(each["tolerance"] is None for each in report["outputs"].values()):
        verdict = ""
    return sections(
        paragraph(
            f"{report['name']}: {report['runs']} independent runs; the reference is "
            f"{report['reference_source']}.",
            width,
        ),
        table(headings, rows, [0], width),
        paragraph(
            "ratio: achieved RMSE over the tolerance. within: runs whose error is within the "
            f"tolerance. coverage: runs whose own {100 * (report['confidence'] or 0.95):g}% "
            "interval holds the reference.\n"
            f"Median cost of a run: {number(report['median_cost'])}.\n{verdict}",
            width,
        ).rstrip(),
    )


def checks_text(stored: Json, width: int) -> str:
    check, verify = stored["check"], stored["verify"]
    if check:
        first = check_text(check, width) + warnings_text(check["findings"], width)
    else:
        own = stored["run"] and sections(
            "From the run's own samples:", diagnostics_table(stored["run"], width)
        )
        first = sections(own, "`mlqmc check STUDY` has not been run for this file.")
    if verify:
        return sections(
            first, verify_text(verify, width) + warnings_text(verify["warnings"], width)
        )
    return sections(first, "`mlqmc verify STUDY` has not been run for this file.")
