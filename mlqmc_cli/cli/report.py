"""`mlqmc report`: what a run file holds."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mlqmc_cli.cli import terminal
from mlqmc_cli.cli.sampling import AsJson
from mlqmc_cli.core.wording import nearest, suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.report.tables import paragraph

if TYPE_CHECKING:
    from mlqmc_cli.report.stats import Questions
    from mlqmc_cli.store.reading import RunReader

app = typer.Typer(help="Show a stored run; by default its summary.", rich_markup_mode=None)

RunFile = Annotated[
    Path | None, typer.Argument(metavar="[RUN]", help="A run file. Default: the newest in runs/.")
]
Outputs = Annotated[
    list[str] | None,
    typer.Option("--of", metavar="OUTPUT", help="Only this output; repeatable. Default: all."),
]
Quantiles = Annotated[
    list[str] | None,
    typer.Option(
        "--quantiles", "--quantile", "-q", metavar="P,...", help="Default: 0.05,0.5,0.95."
    ),
]
Thresholds = Annotated[
    list[str] | None,
    typer.Option(
        "--exceed", "--threshold", metavar="X,...", help="The probability of a value above each X."
    ),
]


def with_default_subcommand(arguments: list[str]) -> list[str]:
    """`report RUN` means `report summary RUN`."""
    names = {
        each.name or getattr(each.callback, "__name__", "") for each in app.registered_commands
    }
    if arguments[:1] == ["report"] and not set(arguments[1:2]) & {*names, "-h", "--help"}:
        word = "".join(arguments[1:2])
        if word.isalpha() and not Path(word).exists() and nearest(word, names):
            raise InputError(f"There is no report or run file '{word}'. {suggest(word, names)}")
        return ["report", "summary", *arguments[1:]]
    return arguments


def _stored_runs() -> list[Path]:
    runs = sorted(path for path in Path("runs").glob("*.h5") if path.is_file())
    if not runs:
        raise InputError(
            "There is no run in runs/. Name a run file, or start with `mlqmc run STUDY`."
        )
    return runs


def newest_run() -> Path:
    from mlqmc_cli.store.journal import journal_path

    def last_written(path: Path) -> float:
        with contextlib.suppress(OSError):
            return journal_path(path).stat().st_mtime
        return path.stat().st_mtime

    return max(_stored_runs(), key=last_written)


@contextlib.contextmanager
def opened(run: Path | None) -> Iterator[RunReader]:
    from mlqmc_cli.store.reading import RunReader

    with RunReader(run or newest_run()) as reader:
        yield reader


@app.command()
def summary(run: RunFile = None, as_json: AsJson = False) -> None:
    """The answer, its error and the samples behind it."""
    from mlqmc_cli.report.text import summary_text, warnings_text
    from mlqmc_cli.result import current_summary

    with opened(run) as reader:
        document = current_summary(reader)
    if as_json:
        terminal.put_json(document)
    else:
        text = summary_text(document, reader.path, terminal.width())
        terminal.put(text + warnings_text(document["warnings"], terminal.width()))


@app.command()
def levels(run: RunFile = None, as_json: AsJson = False) -> None:
    """Each level's statistics, and the rounds that led to them."""
    from mlqmc_cli.report.text import levels_text

    with opened(run) as reader:
        record = reader.record
    if as_json:
        document = {"levels": record.summary["levels"], "rates": record.summary["rates"]}
        stored = {"diagnostics": record.diagnostics.get("run"), "rounds": record.rounds}
        terminal.put_json(document | stored)
    else:
        terminal.put(levels_text(record, terminal.width()))


@app.command()
def checks(run: RunFile = None, as_json: AsJson = False) -> None:
    """The stored results of `mlqmc check` and `mlqmc verify`."""
    from mlqmc_cli.report.checks import checks_text

    with opened(run) as reader:
        stored = {name: reader.record.diagnostics.get(name) for name in ("run", "check", "verify")}
    if as_json:
        terminal.put_json(stored)
    else:
        terminal.put(checks_text(stored, terminal.width()))


@app.command()
def failures(run: RunFile = None, as_json: AsJson = False) -> None:
    """The samples that failed, and how to replay them."""
    from mlqmc_cli.core.objects import OBJECT_SOURCE
    from mlqmc_cli.report.failures import failures_text

    with opened(run) as reader:
        failed = reader.record.failures
        in_a_file = OBJECT_SOURCE not in reader.record.identity["model"].get("sources", {})
    if as_json:
        terminal.put_json({"failures": failed})
    else:
        terminal.put(failures_text(failed, reader.path, terminal.width(), in_a_file))


def _numbers(option: str, given: list[str] | None) -> list[float]:
    from mlqmc_cli.study.values import as_number

    def parse(word: str) -> float:
        value = float(as_number(word.removesuffix("%")))
        if not math.isfinite(value):
            raise ValueError(f"{word} is too large")
        return float(f"{value / 100:.15g}") if word.endswith("%") else value

    try:
        numbers = [parse(word.strip()) for item in given or () for word in item.split(",")]
    except (ValueError, OverflowError) as error:
        raise InputError(f"{option}: {error}.") from None
    return list(dict.fromkeys(numbers))


def _questions(outputs: Outputs, quantiles: Quantiles, thresholds: Thresholds) -> Questions:
    from mlqmc_cli.report.stats import QUANTILES, Questions

    probabilities = _numbers("--quantiles", quantiles) or list(QUANTILES)
    if outside := [p for p in probabilities if not 0 < p < 1]:
        raise InputError(f"--quantiles: {outside[0]:g} is not between 0 and 1. Write 0.95 or 95%.")
    return Questions(outputs or (), probabilities, _numbers("--exceed", thresholds))


@app.command()
def stats(
    run: RunFile = None,
    outputs: Outputs = None,
    quantiles: Quantiles = None,
    thresholds: Thresholds = None,
    as_json: AsJson = False,
) -> None:
    """Variance, quantiles and probabilities, from the stored samples."""
    from mlqmc_cli.report.stats import statistics
    from mlqmc_cli.report.stats_text import stats_text

    questions = _questions(outputs, quantiles, thresholds)
    with opened(run) as reader:
        document = statistics(reader, questions)
    if as_json:
        terminal.put_json(document)
    else:
        terminal.put(stats_text(document, terminal.width()))


@app.command()
def sensitivity(
    run: RunFile = None,
    outputs: Outputs = None,
    groups: Annotated[
        list[str] | None,
        typer.Option("--group", metavar="NAME=A,B", help="Treat these inputs as one; repeatable."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Which inputs matter: Sobol' indices from the stored samples."""
    from mlqmc_cli.report.sensitivity import sensitivity, sensitivity_text

    named = {}
    for group in groups or ():
        label, _, names = (part.strip() for part in group.partition("="))
        if not (label and names):
            raise InputError(
                f"--group {group}: give a name and its inputs, as in shape=width,depth."
            )
        named[label] = [name.strip() for name in names.split(",")]
    with opened(run) as reader:
        document = sensitivity(reader, outputs or (), named)
    if as_json:
        terminal.put_json(document)
    else:
        terminal.put(sensitivity_text(document, terminal.width()))


@app.command()
def convergence(run: RunFile = None, outputs: Outputs = None, as_json: AsJson = False) -> None:
    """The mesh study: observed order, limit and grid convergence index."""
    from mlqmc_cli.report.convergence import convergence, convergence_text

    with opened(run) as reader:
        document = convergence(reader, outputs or ())
    if as_json:
        terminal.put_json(document)
    else:
        terminal.put(convergence_text(document, terminal.width()))


@app.command()
def posterior(
    run: RunFile = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="Also write the draws, as .csv or .nc; or plots, as .png, .svg or .pdf.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """A calibration's posterior, its predictions and its fit to the data."""
    from mlqmc_cli.report.posterior import posterior_document, posterior_text, write_draws
    from mlqmc_cli.result import current_summary

    with opened(run) as reader:
        record, document = reader.record, current_summary(reader)
    if output and output.suffix.lower() in (".png", ".svg", ".pdf"):
        from mlqmc_cli.report.plots.posterior import write_plots

        write_plots(record, output)
    elif output:
        write_draws(record, output)
    if as_json:
        terminal.put_json(posterior_document(record, document))
    else:
        terminal.put(posterior_text(record, document, terminal.width()))
    if output:
        terminal.say(f"Wrote {output}")


@app.command()
def plot(
    run: RunFile = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="A .png, .svg or .pdf file for all plots, or a folder for one file each. "
            "Default: a folder beside the run file.",
        ),
    ] = None,
    kinds: Annotated[
        list[str] | None,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="posterior, pairs, fit, "
            "distribution, field, sensitivity, convergence, levels, sampling, history, check, "
            "verify or workers; repeatable. Default: all that the run can show.",
        ),
    ] = None,
    form: Annotated[
        str | None, typer.Option("--format", metavar="FORMAT", help="png (default), svg or pdf.")
    ] = None,
    outputs: Outputs = None,
    quantiles: Quantiles = None,
) -> None:
    """Plots of the outputs, the levels and the run's course."""
    from mlqmc_cli.core.canvas import FORMATS, save
    from mlqmc_cli.report.destination import format_of, writing
    from mlqmc_cli.report.plots.catalogue import gallery
    from mlqmc_cli.report.stats import statistics

    one_file = output if output and output.suffix and not output.is_dir() else None
    form, questions = format_of(one_file, form, FORMATS), _questions(outputs, quantiles, None)
    with opened(run) as reader:
        found = gallery(
            reader, lambda: statistics(reader, questions), kinds or (), questions.outputs
        )
    if not found.plots or (kinds and found.missing):
        raise found.refusal(reader.path)
    folder = output or reader.path.with_name(f"{reader.path.stem}-plots")
    files = {folder / f"{kind}.{form}": [each] for kind, each in found.plots.items()}
    for path, plots in ({one_file: list(found.plots.values())} if one_file else files).items():
        with writing(path) as file:
            save(plots, reader.record.summary["name"], file, form)
        terminal.put(f"Wrote {path}")
    for kind, why in found.missing.items():
        terminal.say(paragraph(f"No {kind} plot. {why}", terminal.width(), indent="  "))


@app.command()
def html(
    run: RunFile = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: beside the run file.")
    ] = None,
    outputs: Outputs = None,
    quantiles: Quantiles = None,
    thresholds: Thresholds = None,
) -> None:
    """One self-contained page with the answer, warnings, plots and tables."""
    from mlqmc_cli.report.destination import writing
    from mlqmc_cli.report.page import html_page

    questions = _questions(outputs, quantiles, thresholds)
    with opened(run) as reader:
        path = output or reader.path.with_suffix(".html")
        if path.is_dir():
            path /= f"{reader.path.stem}.html"
        with writing(path) as file:
            file.write(html_page(reader, questions).encode())
    terminal.put(f"Wrote {path}")


@app.command()
def compare(
    runs: Annotated[
        list[Path] | None, typer.Argument(metavar="[RUN]...", help="Default: all in runs/.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Also plot cost against accuracy: .png, .svg or .pdf."),
    ] = None,
    name: Annotated[
        str | None, typer.Option("--of", metavar="OUTPUT", help="Default: each run's first.")
    ] = None,
    reference: Annotated[
        float | None, typer.Option(metavar="VALUE", help="The true mean, to measure errors by.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Runs side by side, with the exponent of their cost against accuracy."""
    from mlqmc_cli.report.compare import comparison, comparison_text

    if reference is not None and not math.isfinite(reference):
        raise InputError(f"--reference {reference}: give a finite number.")
    document = comparison(runs or _stored_runs(), name, reference)
    if output:
        from mlqmc_cli.report.plots.comparison import write_comparison

        write_comparison(document, output)
        terminal.say(f"Wrote {output}")
    if as_json:
        terminal.put_json(document)
    else:
        terminal.put(comparison_text(document, terminal.width()))


@app.command()
def export(
    run: RunFile = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Its ending sets the format. Default: print it."),
    ] = None,
    what: Annotated[
        str | None,
        typer.Option(
            metavar="PART",
            help="samples (default), inputs (with their samples), chosen (an emulator's runs), "
            "levels, study (for .toml), fields (for .vtu), or surrogate (for .py).",
        ),
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(
            "--format", metavar="FORMAT", help="csv (default), json, npz, toml, vtu or py."
        ),
    ] = None,
    outputs: Outputs = None,
    level: Annotated[int | None, typer.Option(metavar="N", help="Only this level.")] = None,
    fixed: Annotated[
        bool | None,
        typer.Option(
            "--fixed/--adaptive",
            help="Write the run's counts into the study. Default: if they rest on timings.",
        ),
    ] = None,
) -> None:
    """Samples, levels or fields as data, the study that repeats the run, or a surrogate."""
    from mlqmc_cli.report.export import Request, export_run

    with opened(run) as reader:
        notes = export_run(reader, Request(output, what, form, outputs or (), level, fixed))
    for note in notes:
        terminal.say(paragraph(note, terminal.width()))
    if output:
        terminal.say(f"Wrote {output}")
