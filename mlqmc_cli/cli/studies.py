"""The commands around a study file: init, validate, models and schema."""

import inspect
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import typer

from mlqmc_cli.cli import terminal
from mlqmc_cli.cli.sampling import AsJson, Settings, StudyFile
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError


def _examples_folder() -> Path:
    """Beside the package in a wheel, and at the top of a source checkout."""
    top = Path(__file__).parents[2]
    return (
        top / "mlqmc_studies"
        if (top / "mlqmc_studies" / "darcy.toml").exists()
        else top / "studies"
    )


def bundled_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_examples_folder().glob("*.toml"))}


def _example_files(name: str) -> dict[str, bytes]:
    """The study, and the files and folders named after it that it needs."""
    studies = bundled_studies()
    if (plain := name.lower().removesuffix(".toml")) not in studies:
        raise InputError(
            f"There is no example called '{name}'. {suggest(name, studies)} To write the starter "
            f"study into a folder, use --folder."
        )
    folder, prefix = _examples_folder(), plain.replace("-", "_")
    paths = [studies[plain], *folder.glob(f"{prefix}_*"), *folder.glob(f"{prefix}_*/**/*")]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths if path.is_file()}


def init(
    example: Annotated[
        str | None,
        typer.Argument(metavar="[EXAMPLE]", help="A bundled study; `mlqmc models` lists them."),
    ] = None,
    folder: Annotated[Path, typer.Option("--folder", "-o", help="Where to write.")] = Path(),
) -> None:
    """Write a starter study and model, or a bundled example."""
    if example:
        files = _example_files(example)
    else:
        starter = resources.files("mlqmc_cli.cli") / "starter"
        files = {name: (starter / name).read_bytes() for name in ("study.toml", "model.py")}
    tops = [folder / top for top in dict.fromkeys(Path(name).parts[0] for name in files)]
    if taken := [str(top) for top in tops if top.exists()]:
        raise InputError(f"Already there: {', '.join(taken)}. Nothing was written; use --folder.")
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    import shlex

    *others, last = map(str, tops)
    written = f"{', '.join(others)} and {last}" if others else last
    terminal.put(f"Wrote {written}. Next: mlqmc run {shlex.quote(str(tops[0]))}")


def validate(
    study: StudyFile,
    settings: Settings = None,
    model: Annotated[
        bool, typer.Option("--model/--no-model", help="Also import and construct the model.")
    ] = True,
    as_json: AsJson = False,
) -> None:
    """Check a study without evaluating its model."""
    from mlqmc_cli.study.loading import load_study

    terminal.reserve_stdout()
    loaded, notes, inputs = load_study(study, settings or []), [], []
    if model:
        from mlqmc_cli.commands.setting_up.setup import load_model, setup_for, with_default_sampler
        from mlqmc_cli.points.inputs import NamedInputs

        table = loaded.study.model
        offline = table is not None and not (table.entry or table.command or table.url)
        simulation = load_model(loaded, offline=offline) if table else None
        setup = setup_for(
            with_default_sampler(loaded, simulation) if simulation else loaded, simulation
        )
        if simulation:
            setup.refuse_unaffordable_opening()
        notes = list(setup.notes)
        notes += ["The study names no solver, so it is for `mlqmc ask` and `mlqmc tell`."] * offline
        if simulation and isinstance(simulation.inputs, NamedInputs):
            inputs = [each.summary() for each in simulation.inputs.variables]
    written = loaded.study.as_written()
    if as_json:
        terminal.put_json({"valid": True, "study": written, "inputs": inputs, "warnings": notes})
    else:
        shown = f"\n\n{_input_table(inputs, written)}" if inputs else ""
        terminal.put(f"{study} is valid.{shown}")
    for note in notes:
        terminal.warn(note)


def _input_table(inputs: list[dict[str, Any]], study: dict[str, Any]) -> str:
    from mlqmc_cli.report.input_table import input_table
    from mlqmc_cli.report.tables import table

    return table(*input_table(inputs, study))


def _describe(entry: Any) -> dict[str, Any]:
    from mlqmc_cli.model.parameters import defaults_of

    try:
        target = entry.load()
    except Exception as error:  # one broken plug-in must not hide the rest
        return {"description": f"(cannot be imported: {error})", "parameters": {}}
    parameters = {name: repr(default) for name, default in defaults_of(target).items()}
    return {
        "description": (inspect.getdoc(target) or "").partition("\n")[0],
        "parameters": parameters,
    }


def models(as_json: AsJson = False) -> None:
    """List the installed models and the bundled studies."""
    import textwrap

    from mlqmc_cli.model.source import registered_models

    terminal.reserve_stdout()
    found = {name: _describe(entry) for name, entry in sorted(registered_models().items())}
    if as_json:
        terminal.put_json({"models": found, "studies": list(bundled_studies())})
        return

    def indented(text: str) -> str:
        return textwrap.fill(
            text,
            terminal.width(),
            initial_indent="    ",
            subsequent_indent="    ",
            break_on_hyphens=False,
        )

    for name, model in found.items():
        defaults = ", ".join(f"{key}={value}" for key, value in model["parameters"].items())
        terminal.put(
            "\n".join([name, *map(indented, filter(None, (model["description"], defaults)))])
        )
    terminal.put(f"\nStudies for `mlqmc init NAME`:\n{indented(', '.join(bundled_studies()))}")


def schema(
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: print it.")
    ] = None,
) -> None:
    """Print the study file's JSON Schema, for editors."""
    from mlqmc_cli.core.jsonable import to_json
    from mlqmc_cli.study.writing import json_schema

    if output:
        output.write_text(to_json(json_schema(), indent=2) + "\n", encoding="utf-8")
    else:
        terminal.put_json(json_schema())
