"""The commands for attaching a solver: try, ask, tell and import."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mlqmc_cli.cli import terminal
from mlqmc_cli.cli.sampling import Accept, AsJson, Fresh, Settings, StudyFile
from mlqmc_cli.core import limits
from mlqmc_cli.core.wording import counted
from mlqmc_cli.errors import InputError

if TYPE_CHECKING:
    from mlqmc_cli.commands.context import Context
    from mlqmc_cli.result import Result

_LONGEST_VALUE = 200


def try_sample(
    study: StudyFile,
    level: Annotated[
        int | None,
        typer.Option(min=0, max=limits.LEVEL, metavar="N", help="Default: the coarsest."),
    ] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Evaluate the model once, at the median inputs, and show what went in and came out."""
    from mlqmc_cli.commands.checking.try_model import try_study
    from mlqmc_cli.study.loading import load_study

    terminal.reserve_stdout()
    document = try_study(load_study(study, settings or []), level)
    if as_json:
        terminal.put_json(document)
    else:
        terminal.put(_trial_text(document))
    for warning in document["warnings"]:
        terminal.warn(warning)


def _trial_text(document: dict[str, Any]) -> str:
    import numpy as np

    from mlqmc_cli.report.tables import sections

    def shown(value: Any) -> str:
        if not isinstance(value, list):
            return f"{value:.9g}" if isinstance(value, float) else str(value)
        array = np.array(value)
        text = np.array2string(array, threshold=12, separator=", ", max_line_width=10**6)
        return f"{' '.join(text.split())[:_LONGEST_VALUE]}, of shape {array.shape}"

    def listed(title: str, values: dict[str, Any]) -> str:
        units = document["units"]
        lines = (f"  {n} = {shown(v)} {units.get(n, '')}".rstrip() for n, v in values.items())
        return "\n".join([title, *lines])

    decks = (
        "\n".join([f"{name}:", *(f"{number:5}  {line[:200]}" for number, line in lines)])
        for name, lines in document["decks"].items()
    )
    given = document["inputs"] | document["per_level"]
    level, names = document["level"], document.get("fidelities")
    title = f"The fidelity {names[level]}" if names else f"Level {level}"
    return sections(
        listed(f"{title}, at the median inputs:", given),
        *decks,
        "\n".join(document["steps"]),
        listed("Outputs:", document["outputs"]),
        document["folder"] and f"Its folder is kept until the next try: {document['folder']}",
        names and "--level chooses: " + ", ".join(f"{k} for {n}" for k, n in enumerate(names)),
    )


RunFile = Annotated[
    Path | None, typer.Option("--run", help="The run file. Default: runs/<name>.h5.")
]
DecimalMark = Annotated[
    str | None,
    typer.Option(metavar="MARK", help='"." or ",". Needed only where the table leaves a doubt.'),
]


def _context(**options: Any) -> Context:
    from mlqmc_cli.commands.context import Context
    from mlqmc_cli.commands.progress import Observer

    class Messages(Observer):
        """Nothing is evaluated, so there is no progress to show."""

        def tell(self, message: str) -> None:
            terminal.say(message)

    return Context(observer=Messages(), **options)


def checked_mark(mark: str | None) -> str | None:
    if mark not in (None, ".", ","):
        raise InputError(f'--decimal-mark is {mark!r}. Give "." or ",".')
    return mark


def _by_level(counts: dict[int, int]) -> str:
    return ", ".join(f"{count:,} on level {level}" for level, count in counts.items())


def _conclude(
    result: Result, further: dict[str, Any], text: str, as_json: bool, to_stderr: bool = False
) -> None:
    """The summary is shown unless the run waits for results."""
    from mlqmc_cli.report.tables import sections
    from mlqmc_cli.report.text import summary_text
    from mlqmc_cli.result import EXIT_CODES, with_units
    from mlqmc_cli.store.reading import RunReader

    units, waits = {}, result.status == "interrupted"
    if result.path:
        with RunReader(result.path) as reader:
            units = reader.record.units
    summary = with_units(result, units)
    if as_json:
        terminal.put_json(dict(summary) | further | ({"status": "waiting"} if waits else {}))
    else:
        shown = None if waits else summary_text(summary, result.path, terminal.width())
        (terminal.say if to_stderr else terminal.put)(sections(shown, text))
    for warning in () if waits else summary["warnings"]:
        terminal.warn(warning)
    raise typer.Exit(0 if waits else EXIT_CODES.get(result.status, 0))


def ask(
    study: StudyFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The CSV file. Default: print it.")
    ] = None,
    most: Annotated[
        int, typer.Option(min=1, max=limits.ASKED, metavar="N", help="Write at most so many rows.")
    ] = limits.ASKED,
    run_file: RunFile = None,
    settings: Settings = None,
    fresh: Fresh = False,
    accept: Accept = False,
    as_json: AsJson = False,
) -> None:
    """Write the evaluations that the run needs next, for a solver that mlqmc cannot start."""
    from mlqmc_cli.commands.exchanging import ask_tell
    from mlqmc_cli.study.loading import load_study

    if as_json and not output:
        raise InputError("--json and the CSV cannot both be printed. Name a file with -o.")
    context = _context(output=run_file, fresh=fresh, accept_model_change=accept)
    if output:
        terminal.reserve_stdout()
    found = ask_tell.ask(load_study(study, settings or []), context, output, most)
    text = "No more evaluations are needed."
    if total := sum(found.needed.values()):
        written = "them" if total <= most else f"the first {most:,}"
        text = (
            f"The run needs {counted(total, 'evaluation')}: {_by_level(found.needed)}.\n"
            f"Wrote {written} to {output or 'standard output'}. Fill in a column for each output, "
            "and give the table to `mlqmc tell`."
        )
    _conclude(found.result, {"needed": found.needed}, text, as_json, to_stderr=not output)


def tell(
    study: StudyFile,
    tables: Annotated[list[Path], typer.Argument(metavar="TABLE...", help="Ids and outputs.")],
    run_file: RunFile = None,
    decimal_mark: DecimalMark = None,
    settings: Settings = None,
    accept: Accept = False,
    as_json: AsJson = False,
) -> None:
    """Take the results of evaluations that `mlqmc ask` wrote."""
    from mlqmc_cli.commands.exchanging import ask_tell
    from mlqmc_cli.study.loading import load_study

    terminal.reserve_stdout()
    context = _context(output=run_file, accept_model_change=accept)
    loaded = load_study(study, settings or [])
    found = ask_tell.tell(loaded, context, tables, checked_mark(decimal_mark))
    assert found.told is not None
    new, failed, repeated = len(found.told.results), len(found.told.failed), found.told.repeated
    fates = {"left out": found.told.left_out, "to be asked for again": failed - found.told.left_out}
    text = f"Took {counted(new, 'new result')}"
    text += f"; {repeated:,} known already" * bool(repeated)
    text += "".join(f"; {n:,} failed, {fate}" for fate, n in fates.items() if n) + "."
    if total := sum(found.needed.values()):
        text += f" The run needs {total:,} more: `mlqmc ask` writes them."
    counts = {"new": new, "failed": failed, "repeated": repeated}
    _conclude(found.result, {"needed": found.needed, "told": counts}, text, as_json)


def import_table(
    study: StudyFile,
    table: Annotated[
        Path,
        typer.Argument(
            metavar="TABLE", help="With the outputs, and sample and level or the inputs."
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The run file. Default: runs/<name>-imported.h5."),
    ] = None,
    decimal_mark: DecimalMark = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Assess earlier runs, and say how many more the tolerance needs."""
    from mlqmc_cli.commands.exchanging.importing import import_runs
    from mlqmc_cli.study.loading import load_study

    loaded = load_study(study, settings or [])
    result, more = import_runs(loaded, _context(output=output), table, checked_mark(decimal_mark))
    text = ""
    if result.status == "unconverged":
        text = "These samples are too few to predict how many the tolerance needs."
        if result.summary().get("reused_runs"):
            text = f"To add only the runs that are needed, list {table.name} in the study's reuse."
        elif more:
            text = (
                f"The tolerance is predicted to need more samples: {_by_level(more)}. Above the "
                "coarsest level, each is also run on the level below. Add them to the table, and "
                "import it again."
            )
    _conclude(result, {"needed": more if result.status == "unconverged" else {}}, text, as_json)
