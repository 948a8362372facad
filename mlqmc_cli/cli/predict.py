"""`mlqmc predict`: a run's outputs at given inputs."""

from pathlib import Path
from typing import Annotated

import typer

from mlqmc_cli.cli import terminal
from mlqmc_cli.cli.report import Outputs, opened
from mlqmc_cli.cli.solvers import DecimalMark, checked_mark
from mlqmc_cli.errors import InputError
from mlqmc_cli.report.tables import paragraph


def predict(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run file.")],
    points: Annotated[
        Path, typer.Argument(metavar="POINTS", help="A table with a column for each input.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A CSV file. Default: print it.")
    ] = None,
    outputs: Outputs = None,
    decimal_mark: DecimalMark = None,
) -> None:
    """Each output at given inputs, with a standard deviation, without running the model."""
    from mlqmc_cli.report.destination import format_of, writing
    from mlqmc_cli.report.prediction.points_table import write_predictions
    from mlqmc_cli.report.prediction.surrogate import surrogate_of

    mark = checked_mark(decimal_mark)
    format_of(output, None, ["csv"])
    if output and output.resolve() == points.resolve():
        raise InputError(f"-o {output}: that is the table of points. Name another file.")
    with opened(run) as reader:
        surrogate = surrogate_of(reader, outputs or ())
    with writing(output) as file:
        cautions = write_predictions(surrogate, points, mark, file)
    written = f"Wrote {output}. " if output else ""
    terminal.say(paragraph(written + surrogate.data["target"], terminal.width()))
    for caution in cautions:
        terminal.say(paragraph(f"Warning: {caution}", terminal.width(), indent="  "))
