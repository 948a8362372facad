"""`mlqmc report html`: one page that needs no other file, no script and no network."""

import base64
import hashlib
import re
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup, escape

from mlqmc_cli.core.canvas import as_svg
from mlqmc_cli.core.summary import UNFINISHED, Summary
from mlqmc_cli.core.wording import counted, duration, printable
from mlqmc_cli.report import text
from mlqmc_cli.report.checks import check_text, verify_text
from mlqmc_cli.report.plots.catalogue import gallery
from mlqmc_cli.report.stats import Questions, statistics
from mlqmc_cli.report.stats_text import statistic_tables
from mlqmc_cli.result import current_summary
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.version import __version__

_HEADLINES = {
    "converged": ("good", "The tolerance is met"),
    "complete": ("neutral", "Complete; no tolerance was set"),
    "unconverged": ("bad", "The tolerance is not met"),
    "failed": ("bad", "The run failed"),
    "interrupted": ("unsure", "The run was interrupted"),
    "running": ("unsure", "The run is still going"),
    "planned": ("neutral", "Planned, not yet run"),
}
_ANSWERS_IN_LARGE_TYPE = 4
_FAILURES_SHOWN = 20
_TEXT_WIDTH = 100


def _with_code(sentence: str) -> Markup:
    """Escaped first, so that the only markup is ours."""
    return Markup(re.sub(r"`([^`\n]+)`", r"<code>\1</code>", escape(printable(sentence))))


def _answers(summary: Summary) -> list[list[str]]:
    """Of the outputs that the tolerance binds, the worst first."""
    outputs, worst = summary["outputs"], summary["worst"]["output"] if "worst" in summary else ""
    driving = {
        name: outputs[name] for name in summary.get("driving_outputs", ()) if name in outputs
    }
    rows = text.output_rows(driving or outputs)
    ranked = sorted(rows, key=lambda row: not f"{row[0]} (".startswith(f"{worst} ("))
    return ranked[:_ANSWERS_IN_LARGE_TYPE]


def _facts(summary: Summary) -> Iterator[tuple[str, str]]:
    """Pairs of a figure and what it is."""
    if not summary["levels"]:
        return
    planned, levels = summary["status"] == "planned", summary["levels"]
    if not planned and (factor := text.saving(summary)):
        if factor >= 1.5:
            yield f"{text.factor_in_words(factor)} times", "cheaper than plain Monte Carlo"
        else:
            yield "No saving", "over plain Monte Carlo"
    if text.analysis_remarks(summary) and (runs := summary.get("evaluations")):
        yield counted(sum(runs), "solver run"), "planned" if planned else "in all"
    else:
        samples = counted(sum(level["samples"] for level in levels), "sample")
        yield samples, f"{'planned ' * planned}on {counted(len(levels), 'level')}"
    cost = f"at a cost of {text.cost_in_words(summary)}"
    if not planned:
        yield duration(summary["seconds"]), cost
    elif seconds := summary.get("predicted_seconds"):
        yield duration(seconds), f"predicted, {cost}"


def _provenance(reader: RunReader) -> Iterator[tuple[str, Any]]:
    record = reader.record
    model, sampler = record.identity["model"], record.identity["sampler"]
    yield "Run file", reader.path.name
    yield "Seed", record.identity["seed"]
    yield "Model", model.get("name", "see the study")
    if sources := model.get("sources"):
        digest = hashlib.sha256(" ".join(sorted(sources.values())).encode()).hexdigest()
        yield "Model source", f"{counted(len(sources), 'file')}, digest {digest[:16]}"
    yield "Points", f"{sampler['kind']}, {counted(record.replications, 'replication')}"
    for position, launch in enumerate(record.launches, start=1):
        workers = counted(launch["workers"], "worker") + " under MPI" * bool(launch["mpi_ranks"])
        yield f"Launch {position}", f"{launch['began']}, up to {workers}"
    for launch in record.launches[-1:]:
        yield "Versions", ", ".join(f"{name} {at}" for name, at in launch["versions"].items())


def html_page(reader: RunReader, questions: Questions | None = None) -> str:
    stats, record = statistics(reader, questions), reader.record
    summary = current_summary(reader)
    summary["outputs"] = {name: summary["outputs"][name] for name in stats["outputs"]}
    status, pictures = summary["status"], gallery(reader, lambda: stats, names=[*stats["outputs"]])
    tone, headline = _HEADLINES.get(status, ("neutral", status))
    outputs = list(text.output_rows(summary["outputs"])) if status != "planned" else []
    check, verify = (record.diagnostics.get(name) for name in ("check", "verify"))
    warnings = [*summary["warnings"], *(check["findings"] if check else ())]
    if verify and verify["missed"]:
        warnings.append("`mlqmc verify` found that this study misses its tolerance; see below.")
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters["with_code"] = _with_code
    template = (resources.files("mlqmc_cli.report") / "page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        name=summary["name"],
        tone=tone,
        headline=headline,
        reason=summary["reason"] if status in ("interrupted", "planned") else "",
        verdict=text.verdict(summary) if outputs else "",
        provisional=status in UNFINISHED,
        answers=_answers(summary) if outputs else [],
        meaning=text.error_meaning(summary["tolerance"]),
        mesh_error=text.mesh_error_line(summary),
        facts=list(_facts(summary)),
        warnings=list(dict.fromkeys(warnings)),
        advice=summary["advice"],
        plots=[(p, base64.b64encode(as_svg(p)).decode()) for p in pictures.plots.values()],
        missing=pictures.missing,
        outputs=(text.OUTPUT_HEADINGS, outputs),
        statistics=list(statistic_tables(stats)),
        scope=stats["scope"],
        notes=stats["notes"],
        levels=text.level_table(summary) if summary["levels"] else None,
        rates=text.rates_line(summary["rates"]),
        split=summary["split"],
        details=text.analysis_tables(summary),
        explanations=text.explanations(summary),
        checks=[
            f(done, _TEXT_WIDTH) for f, done in ((check_text, check), (verify_text, verify)) if done
        ],
        failures=text.failure_table(record.failures[-_FAILURES_SHOWN:]),
        failure_count=len(record.failures),
        provenance=list(_provenance(reader)),
        study=record.study,
        version=__version__,
    )
