"""The commands that evaluate a model: run, plan, check, verify and replay."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mlqmc_cli.cli import terminal
from mlqmc_cli.core import limits
from mlqmc_cli.errors import InputError, MlqmcError

if TYPE_CHECKING:
    from mlqmc_cli.cli.launching import Outcome
    from mlqmc_cli.commands.context import Context
    from mlqmc_cli.result import Result
    from mlqmc_cli.study.loading import LoadedStudy

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study's TOML file.")]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="The run file. Default: runs/<name>.h5.")
]
Workers = Annotated[
    int | None,
    typer.Option("--workers", "-j", min=1, metavar="N", help="Local worker processes."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, such as tolerance.rmse=1e-3."),
]
Fresh = Annotated[bool, typer.Option("--fresh", help="Set the old run file aside and start over.")]
Accept = Annotated[
    bool,
    typer.Option(
        "--accept-model-change", help="Continue after an edit of the model that changes no result."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of text.")]


def _outcome_of(result: Result, loaded: LoadedStudy) -> Outcome:
    from mlqmc_cli.cli.launching import Outcome
    from mlqmc_cli.report.text import summary_text
    from mlqmc_cli.result import EXIT_CODES, with_units

    summary = with_units(result, loaded.study.units)
    return Outcome(
        summary,
        lambda: summary_text(summary, result.path, terminal.width()),
        EXIT_CODES.get(result.status, 0),
    )


def run(
    study: StudyFile,
    output: Output = None,
    workers: Workers = None,
    settings: Settings = None,
    fresh: Fresh = False,
    accept: Accept = False,
    as_json: AsJson = False,
) -> None:
    """Run a study, or continue its run.

    Under MPI: mpiexec -n N mlqmc run STUDY.
    """
    from mlqmc_cli.cli.launching import Invocation, launch

    def work(loaded: LoadedStudy, context: Context) -> Outcome:
        from mlqmc_cli.commands.running.run import run_study

        return _outcome_of(run_study(loaded, context), loaded)

    launch(Invocation(study, output, workers, settings, fresh, accept, as_json), work)


def plan(
    study: StudyFile,
    output: Output = None,
    workers: Workers = None,
    settings: Settings = None,
    fresh: Fresh = False,
    accept: Accept = False,
    ranks: Annotated[
        int | None,
        typer.Option(min=1, max=limits.RANKS, metavar="N", help="Predict for this many MPI ranks."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Predict a run's samples, cost and time.

    A later run reuses the warm-up.
    """
    from mlqmc_cli.cli.launching import Invocation, launch

    def work(loaded: LoadedStudy, context: Context) -> Outcome:
        from mlqmc_cli.commands.planning.plan import plan_study

        return _outcome_of(plan_study(loaded, context, ranks), loaded)

    launch(Invocation(study, output, workers, settings, fresh, accept, as_json), work)


def check(
    study: StudyFile,
    samples: Annotated[
        int | None,
        typer.Option(
            min=8,
            metavar="N",
            help="On each level. Default: 8, and 64 or more if that takes under ten minutes.",
        ),
    ] = None,
    finest: Annotated[
        int | None, typer.Option(min=0, metavar="LEVEL", help="Default: four above the coarsest.")
    ] = None,
    runs: Annotated[
        bool, typer.Option("--runs/--no-runs", help="Also run at 16 to 2 times the tolerance.")
    ] = True,
    output: Output = None,
    workers: Workers = None,
    settings: Settings = None,
    fresh: Fresh = False,
    accept: Accept = False,
    as_json: AsJson = False,
) -> None:
    """Test a model's convergence, coupling and kurtosis."""
    from mlqmc_cli.cli.launching import Invocation, Outcome, launch

    def work(loaded: LoadedStudy, context: Context) -> Outcome:
        from mlqmc_cli.commands.checking.check import CheckOptions, check_study
        from mlqmc_cli.report.checks import check_text

        options = CheckOptions(samples, finest, factors=CheckOptions.factors if runs else ())
        report = check_study(loaded, context, options)
        return Outcome(report, lambda: check_text(report, terminal.width()))

    launch(Invocation(study, output, workers, settings, fresh, accept, as_json), work)


def _references(given: list[str]) -> dict[str | None, float]:
    from mlqmc_cli.study.values import as_number

    references: dict[str | None, float] = {}
    for item in given:
        name, _, value = item.rpartition("=")
        try:
            references[name or None] = as_number(value)
        except ValueError as error:
            raise InputError(f"--reference {item}: {error}.") from None
    return references


def verify(
    study: StudyFile,
    runs: Annotated[
        int, typer.Option(min=2, max=10**6, metavar="N", help="Independent runs.")
    ] = 100,
    reference: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[OUTPUT=]VALUE",
            help="The true mean. Default: the model's exact value, or a much tighter run.",
        ),
    ] = None,
    output: Output = None,
    workers: Workers = None,
    settings: Settings = None,
    fresh: Fresh = False,
    accept: Accept = False,
    as_json: AsJson = False,
) -> None:
    """Measure the error that many independent runs achieve."""
    from mlqmc_cli.cli.launching import Invocation, Outcome, launch

    def work(loaded: LoadedStudy, context: Context) -> Outcome:
        from mlqmc_cli.commands.checking.verify import VerifyOptions, verify_study
        from mlqmc_cli.report.checks import verify_text

        report = verify_study(loaded, context, VerifyOptions(runs, _references(reference or [])))
        exit_code = 3 if report["missed"] else 0
        return Outcome(report, lambda: verify_text(report, terminal.width()), exit_code)

    launch(Invocation(study, output, workers, settings, fresh, accept, as_json), work)


def replay(
    run_file: Annotated[Path, typer.Argument(metavar="RUN", help="The run file.")],
    level: Annotated[int, typer.Option(min=0, metavar="N")],
    index: Annotated[int, typer.Option(min=0, metavar="N", help="The point's index.")],
    replication: Annotated[int, typer.Option(min=0, metavar="N")] = 0,
    design: Annotated[
        int | None,
        typer.Option(min=1, metavar="KEY", help="Of a failed sample that has points of its own."),
    ] = None,
    folder: Annotated[
        Path | None, typer.Option(help="The study's folder, if it has moved.")
    ] = None,
    debug: Annotated[
        bool, typer.Option("--pdb", help="Enter the debugger on an exception.")
    ] = False,
) -> None:
    """Evaluate one sample of a run again, for debugging.

    This imports the model that the run file names, so use it only on files that you trust.
    """
    import faulthandler

    import numpy as np

    from mlqmc_cli.commands.checking import replay as replaying

    faulthandler.enable()
    if not debug:
        terminal.reserve_stdout()
    document = replaying.replay(
        run_file, replaying.Address(level, replication, index), folder, debug, design
    )
    terminal.put_json(document)
    for side in ("fine", "coarse"):
        for name, values in (document[side] or {}).items():
            if not np.isfinite(values).all():
                raise MlqmcError(f"The {side} output {name} holds NaN or infinity.")
