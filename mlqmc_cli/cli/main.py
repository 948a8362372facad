"""The `mlqmc` program."""

import contextlib
import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from mlqmc_cli.cli import doctor, points, predict, report, sampling, solvers, status, studies
from mlqmc_cli.cli.terminal import complain, prepare_streams
from mlqmc_cli.core.environment import default_to_one_thread
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.version import __version__

_LONGEST_HELP = 200  # a summary wraps, and is not cut short
_TASKS = {
    "Set up a study": ("init", "validate", "try", "check"),
    "Run it": ("plan", "run", "status"),
    "Read the results": ("report", "predict"),
    "Run the solver yourself": ("ask", "tell", "import"),
    "Look into a problem": ("replay", "verify", "doctor"),
    "Reference and tools": ("models", "schema", "points"),
}


class _ByTask(TyperGroup):
    """Lists the commands in groups. Typer's own panels would need Rich, which is slow to load."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        column = max(map(len, self.commands))
        for task, names in _TASKS.items():
            rows = [
                (name.ljust(column), self.commands[name].get_short_help_str(_LONGEST_HELP))
                for name in names
                if name in self.commands
            ]
            with formatter.section(task):
                formatter.write_dl(rows)


app = typer.Typer(
    name="mlqmc",
    cls=_ByTask,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done; 1 the model or the machine failed; 2 invalid input; "
    "3 the tolerance was not met; 75 interrupted, run again to continue.",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mlqmc {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Expected outputs of a simulation, to a stated tolerance, by multilevel (quasi-)Monte Carlo.

    Start with `mlqmc init`, then `mlqmc run study.toml`.
    """


for command in (
    *(sampling.run, sampling.plan, sampling.check, sampling.verify, sampling.replay),
    *(studies.init, studies.validate, studies.models, studies.schema, doctor.doctor),
):
    app.command()(command)
app.command()(status.status)
app.command()(predict.predict)
app.command("try")(solvers.try_sample)
app.command()(solvers.ask)
app.command()(solvers.tell)
app.command("import")(solvers.import_table)
app.add_typer(report.app, name="report")
app.add_typer(points.app, name="points")


def main() -> None:
    prepare_streams()
    default_to_one_thread()
    try:
        app(args=report.with_default_subcommand(sys.argv[1:]), prog_name="mlqmc")
    except MlqmcError as error:
        complain(error)
        sys.exit(error.exit_code)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        with contextlib.suppress(OSError):
            complain(MlqmcError(f"{place}{error.strerror or error}."))
        os._exit(1)  # stdout may be what failed, and must not be flushed again
