"""The page's answer: the figures in large type, what they took, and the parts of their error."""

from collections.abc import Iterator

import numpy as np

from mlqmc_cli.core.summary import OutputEntry, Summary
from mlqmc_cli.core.wording import counted, duration, error_name, number, rounded_to_error
from mlqmc_cli.methods.analysis_report import Figure, Table
from mlqmc_cli.report import error_scope, text
from mlqmc_cli.report.page_study import runs_by_level
from mlqmc_cli.report.question import bound_outputs, meaning_of

_IN_LARGE_TYPE = 4
_SAVING_TO_STATE = 1.5


def figures(summary: Summary) -> list[Figure]:
    """Of the outputs that the tolerance binds, the worst first."""
    worst = summary["worst"]["output"].partition("[")[0] if "worst" in summary else ""
    names = sorted(bound_outputs(summary), key=lambda name: name != worst)
    return [each for name in names for each in _figures_of(summary, name)][:_IN_LARGE_TYPE]


def _figures_of(summary: Summary, name: str) -> Iterator[Figure]:
    parts, meaning = summary["outputs"][name], meaning_of(summary, name).removeprefix("the ")
    estimate, error = (np.ravel(np.array(each, float)) for each in text.figures_of(parts)[:2])
    label, unit = meaning[0].upper() + meaning[1:], parts.get("unit", "")
    label += f" ({name})" * (name in summary.get("derived", ()))

    def figure(label: str, entry: int) -> Figure:
        doubt = f"± {number(error[entry], 2)}" if np.isfinite(error[entry]) else ""
        value = rounded_to_error(estimate[entry], error[entry])
        return Figure(label, value, f"{doubt} {unit}".strip())

    if "labels" in parts:  # Sobol' indices: the largest of the total ones, which come second
        labels, totals = np.ravel(parts["labels"]), np.arange(len(estimate) // 2, len(estimate))
        for entry in totals[np.argsort(-estimate[totals])]:
            yield figure(f"Total share of {labels[entry].partition(', ')[2]}", entry)
    elif len(estimate) == 1:
        yield figure(label, 0)
    elif (known := estimate[np.isfinite(estimate)]).size:
        largest = float(np.nan_to_num(error).max())
        ends = (rounded_to_error(end, largest or None) for end in (known.min(), known.max()))
        doubt = f"± {number(largest, 2)}" if largest else ""
        label += f", from the least to the largest of {len(estimate):,} entries"
        yield Figure(label, " to ".join(ends), f"{doubt} {unit}".strip())


def effort(summary: Summary) -> Iterator[tuple[str, str]]:
    """Pairs of a figure and what it is."""
    if not summary["levels"]:
        return
    planned, levels = summary["status"] == "planned", summary["levels"]
    reused = summary.get("reused_runs")
    if runs := round(sum(summary.get("evaluations", ()))):
        yield counted(runs, "solver run"), "planned" if planned else "new" if reused else "in all"
    elif not reused:
        samples = counted(sum(level["samples"] for level in levels), "sample")
        yield samples, f"{'planned ' * planned}on {counted(len(levels), 'level')}"
    if reused:
        yield counted(reused, "earlier run"), "reused"
    cost = f"at a cost of {text.cost_in_words(summary)}"
    if not planned:
        yield duration(summary["seconds"]), cost
    elif seconds := summary.get("predicted_seconds"):
        yield duration(seconds), f"predicted, {cost}"
    if not planned and (factor := text.saving(summary)) and factor >= _SAVING_TO_STATE:
        yield f"{text.factor_in_words(factor)} times", "cheaper than plain Monte Carlo"


def error_parts(summary: Summary) -> Table:
    """The parts of a bound add up, and those of a root mean square add in squares."""
    confidence, has_bias = summary["tolerance"]["confidence"], error_scope.has_bias(summary)

    def random_part(parts: OutputEntry) -> OutputEntry:
        error, bias = np.array(parts["error"], float), np.nan_to_num(np.array(parts["bias"], float))
        rest = error - bias if confidence else np.sqrt(np.maximum(error**2 - bias**2, 0))
        return {**parts, "std_error": rest}

    rows = text.output_rows({name: random_part(each) for name, each in summary["outputs"].items()})
    sources = [error_scope.random_part(summary), *[error_scope.MESH] * has_bias]
    headings = ["output", "estimate", error_name(confidence), *(f"from {s}" for s in sources)]
    return Table(headings, [[*row[: len(headings)]] for row in rows])


def error_notes(summary: Summary) -> Iterator[str]:
    """They explain the table of `error_parts`."""
    confidence, has_bias = summary["tolerance"]["confidence"], error_scope.has_bias(summary)
    words = error_scope.definition(summary["tolerance"])
    yield words + f" The parts add {'up' if confidence else 'in squares'}." * has_bias
    if error_scope.is_emulated(summary):
        yield (
            "The emulator is a smooth function that is fitted to the solver's runs, and more "
            "runs would shrink its part."
        )
    else:
        yield f"More runs would shrink the part from {error_scope.random_part(summary)}."
    if has_bias:
        yield "The last part is what a finer mesh or step could still change."


def not_covered(summary: Summary) -> Iterator[str]:
    yield f"{error_scope.MODEL_ERRORS.capitalize()}."
    levels = len(runs_by_level(summary) or summary["levels"])
    if "fidelities" in summary:
        yield "The reference model's own error: the answer is that of the reference."
    elif levels == 1 and not summary.get("mesh_error") and not error_scope.has_bias(summary):
        yield "The error of the model's mesh or step size, which one level cannot show."
    yield from error_scope.limits(summary)
