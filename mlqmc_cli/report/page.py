"""`mlqmc report html`: one page that needs no other file, no script and no network."""

import base64
import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup, escape

from mlqmc_cli.core.canvas import Plot, as_svg
from mlqmc_cli.core.summary import UNFINISHED, Summary, is_calibration
from mlqmc_cli.core.wording import counted, printable
from mlqmc_cli.methods.design.report import DESIGN
from mlqmc_cli.methods.fidelities.report import FIDELITIES
from mlqmc_cli.report import error_scope, page_answer, text
from mlqmc_cli.report.checks import check_text, verify_text
from mlqmc_cli.report.failures import FAILURES_SHOWN, failure_table
from mlqmc_cli.report.page_study import inputs_of, meshes_of
from mlqmc_cli.report.plots.catalogue import Gallery, gallery
from mlqmc_cli.report.stats import Json, Questions, statistics
from mlqmc_cli.report.stats_text import spread_table, statistic_tables
from mlqmc_cli.report.stored_study import study_of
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
# The section of each plot. Any other plot is an analysis's own result, and follows the answer.
_SECTIONS = {
    **dict.fromkeys(("distribution", "field"), "outputs"),
    "sensitivity": "drivers",
    "convergence": "error",
    **dict.fromkeys(("fidelities", "indices", "levels", "sampling", "history"), "details"),
    **dict.fromkeys(("emulator", "check", "verify", "workers"), "details"),
}
_AFTER_THE_DATA = "These figures are predictions under the posterior."
_MOST_FIGURES = 6
_TEXT_WIDTH = 100


def _with_code(sentence: str) -> Markup:
    """Escaped first, so that the only markup is ours."""
    escaped = str(escape(printable(sentence)))  # as Markup, it would escape our tags too
    return Markup(re.sub(r"`([^`\n]+)`", r"<code>\1</code>", escaped))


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


def _by_section(pictures: Gallery) -> dict[str, list[tuple[Plot, str]]]:
    sections = defaultdict(list)
    for kind, plot in pictures.plots.items():
        picture = base64.b64encode(as_svg(plot)).decode()
        sections[_SECTIONS.get(kind, "answer")].append((plot, picture))
    return sections


def _answer(summary: Summary) -> Json:
    status, lead = summary["status"], text.lead_of(summary)
    tone, headline = _HEADLINES.get(status, ("neutral", status))
    has_estimate = bool(summary["outputs"]) and status != "planned"
    figures, meaning = page_answer.figures(summary) if has_estimate else [], ""
    if lead:
        figures, meaning = list(lead.figures[:_MOST_FIGURES]), lead.meaning
    elif error_scope.has_error(summary):
        meaning = f"The ± is {error_scope.error_meaning(summary['tolerance'])}."
    sentences = [summary["reason"]] * (status in ("interrupted", "planned"))
    return {
        "question": text.question_of(summary),
        "tone": tone,
        "headline": headline,
        "figures": figures,
        "provisional": status in UNFINISHED,
        "sentences": [*sentences, meaning, text.verdict(summary) if has_estimate else ""],
        "mesh_error": found["words"] if (found := summary.get("mesh_error")) else "",
        "effort": list(page_answer.effort(summary)),
        "words": text.analysis_words(summary, leading=True),
        "tables": text.analysis_tables(summary, leading=True),
    }


def _error(summary: Summary) -> Json | None:
    if not error_scope.has_error(summary):
        return None
    return {
        "outputs": text.outputs_note(summary),
        "parts": page_answer.error_parts(summary),
        "notes": list(page_answer.error_notes(summary)),
        "not_covered": list(page_answer.not_covered(summary)),
    }


def _details(reader: RunReader, summary: Summary, stats: Json) -> Json:
    record = reader.record
    check, verify = (record.diagnostics.get(name) for name in ("check", "verify"))
    has_estimate = summary["outputs"] and summary["status"] != "planned"
    return {
        "explanations": text.explanations(summary),
        "outputs": text.output_table(summary) if has_estimate else None,
        "statistics": list(statistic_tables(stats)),
        "scope": stats["scope"],
        "notes": stats["notes"],
        "levels": text.level_table(summary) if summary["levels"] else None,
        "tuning": text.tuning_lines(summary),
        "checks": [
            f(done, _TEXT_WIDTH) for f, done in ((check_text, check), (verify_text, verify)) if done
        ],
        "failures": failure_table(record.failures[-FAILURES_SHOWN:]),
        "failure_count": len(record.failures),
        "provenance": list(_provenance(reader)),
        "study": record.study,
    }


def _warnings(reader: RunReader, summary: Summary) -> list[str]:
    check, verify = (reader.record.diagnostics.get(name) for name in ("check", "verify"))
    warnings = [*summary["warnings"], *(check["findings"] if check else ())]
    if verify and verify["missed"]:
        warnings.append("`mlqmc verify` found that this study misses its tolerance: see Details.")
    return list(dict.fromkeys(warnings))


def html_page(reader: RunReader, questions: Questions | None = None) -> str:
    stats, whole = statistics(reader, questions), current_summary(reader)
    summary = whole.copy()
    summary["outputs"] = {name: whole["outputs"][name] for name in stats["outputs"]}
    pictures = gallery(reader, lambda: stats, names=[*stats["outputs"]])
    models, study = list(FIDELITIES.tables(summary)), study_of(reader)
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
        answer=_answer(whole if text.lead_of(whole) else summary),
        warnings=_warnings(reader, summary),
        inputs=inputs_of(reader.record, study),
        models=models,
        meshes=(None, []) if models else meshes_of(summary, study),
        given=DESIGN.scope(summary) + [_AFTER_THE_DATA] * is_calibration(summary),
        spread=spread_table(stats),
        drivers=[each for each in text.analysis_tables(whole, leading=False) if each not in models],
        error=_error(summary),
        advice=summary["advice"],
        plots=_by_section(pictures),
        missing=pictures.missing,
        details=_details(reader, summary, stats),
        version=__version__,
    )
