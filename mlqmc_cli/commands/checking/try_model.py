"""`mlqmc try`: one evaluation at the median inputs, with all that went in and came out."""

import shutil

from mlqmc_cli.commands.setting_up.setup import load_model, setup_for
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.errors import InputError, MlqmcError, SampleError
from mlqmc_cli.execute.evaluator import blaming_the_sample
from mlqmc_cli.model.fidelities import Fidelities, Part
from mlqmc_cli.model.program.adapter import Program
from mlqmc_cli.model.program.folders import STDIN
from mlqmc_cli.store.record import Json
from mlqmc_cli.study.loading import LoadedStudy

# Of a longer deck, only the lines that were filled in are shown, and no more than so many.
_LINES_SHOWN = 60


def try_study(loaded: LoadedStudy, level: int | None) -> Json:
    workspace = loaded.output_path.absolute().with_suffix(".try")
    simulation = load_model(loaded, workspace)
    if simulation.draws_own_numbers:
        raise InputError("The model draws its own random numbers, so it has no median inputs.")
    setup = setup_for(loaded, simulation)
    level, last = loaded.study.first_level if level is None else level, simulation.max_level
    if last is not None and level > last:
        raise InputError(f"--level {level}: the model's levels end at {last}.")
    inputs = simulation.inputs
    x = inputs.median(simulation.dimension(level))
    document: Json = {
        "level": level,
        "inputs": inputs.by_name(x[0]) or {"x": x[0].copy()},
        "per_level": simulation.spec.values_on(level),
        "units": inputs.units | simulation.spec.units,
        "folder": None,
        "steps": [],
        "decks": {},
        "warnings": list(setup.notes),
    }
    solver: Part = simulation
    own_level = level
    if isinstance(fidelities := simulation.model, Fidelities):
        solver, own_level = fidelities.parts[level], fidelities.levels[level]
        document |= {"fidelities": fidelities.names, "per_level": solver.spec.values_on(own_level)}
    try:
        with blaming_the_sample():
            if isinstance(program := solver.model, Program):
                shutil.rmtree(workspace, ignore_errors=True)
                folder = workspace / f"level{level}"
                trial = program.attempt(
                    own_level, x[0, : solver.dimension(own_level)], keep_as=folder
                )
                decks = _decks(program, own_level, trial.decks)
                document |= {"folder": str(folder), "steps": trial.steps, "decks": decks}
                outputs = trial.outputs
            else:
                (found,) = simulation.evaluate(Group.of(level), x)
                outputs = {name: values[0] for name, values in found.items()}
    except SampleError as error:
        given = inputs.in_words(inputs.median(x.shape[1])[0])
        shown = given and f"Inputs: {given}\n"
        raise MlqmcError(f"The sample failed.\n{shown}{error}") from None
    for name, values in outputs.items():
        if not (abs(values) < float("inf")).all():
            raise MlqmcError(f"The model returned NaN or infinity for {name}.")
    return dict(jsonable(document | {"outputs": outputs}))


def _decks(program: Program, level: int, filled: dict[str | None, str]) -> Json:
    """By file, the numbers and the text of the lines worth showing."""
    shown, templates = {}, program.decks_of(level).unfilled
    for name, text in filled.items():
        lines = list(enumerate(text.splitlines(), start=1))
        if len(lines) > _LINES_SHOWN:
            unchanged = set(templates.get(name or "", "").splitlines())
            lines = [each for each in lines if each[1] not in unchanged][:_LINES_SHOWN]
        shown[name or STDIN] = lines
    return shown
