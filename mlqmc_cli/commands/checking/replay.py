"""`mlqmc replay`: one sample again, in this process, with nothing between it and a debugger."""

import os
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

from mlqmc_cli.commands.setting_up.setup import job_for, load_model, setup_for, with_default_sampler
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.resolutions import decoded, plain_level
from mlqmc_cli.core.wording import counted
from mlqmc_cli.errors import InputError, MlqmcError, ModelUnavailable, SampleError
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.model.labels import ShapeError
from mlqmc_cli.model.source import model_traceback
from mlqmc_cli.store.format import group_of
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.store.record import Json, Record
from mlqmc_cli.study.loading import LoadedStudy, Origin, load_study


@dataclass(frozen=True)
class Address:
    level: int
    replication: int
    index: int


def stored_study(reader: RunReader, folder: Path | None = None) -> LoadedStudy:
    try:
        loaded = load_study(tomllib.loads(reader.record.study))
    except tomllib.TOMLDecodeError:
        raise InputError(f"{reader.path} is damaged: its study cannot be read.") from None
    recorded = Path(reader.record.launches[-1]["study_folder"])
    if folder is None:  # after a move, the study is most likely here, or beside runs/
        candidates = (recorded, Path.cwd(), reader.path.absolute().parent.parent)
        files = list(reader.record.identity["model"]["sources"])
        if loaded.study.model and loaded.study.model.entry:
            files = [loaded.study.model.entry.rpartition(":")[0]]
        found = (each for each in candidates if all((each / file).is_file() for file in files))
        folder = next(found, recorded)
    return replace(loaded, folder=folder, origin=Origin(f"the study in {reader.path}"))


def _as_in_pool(loaded: LoadedStudy, name: str | None) -> LoadedStudy:
    """With the parameters of the pool that failed, and its first worker's environment."""
    pool = next((pool for pool in loaded.study.resources.pools if pool.name == name), None)
    if pool is None:
        return loaded
    os.environ.update({variable: values[0] for variable, values in pool.env.items()})
    model = loaded.study.as_written()["model"]
    return loaded.changed(
        model=model | {"parameters": model.get("parameters", {}) | pool.parameters}
    )


def _emulated_run(record: Record, address: Address) -> SampleRange:
    """An emulator's runs on a level are numbered in one sequence, without replications."""
    runs = [
        span.part(number, number + 1)
        for span in record.training
        if span.level == address.level
        for number in range(span.start, span.stop)
    ]
    if address.replication or address.index >= len(runs):
        raise InputError(
            f"The emulator has {counted(len(runs), 'run')} on level {address.level}. Choose one "
            "with --index, from 0, and leave out --replication."
        )
    return runs[address.index]


def replay(
    run_file: Path, address: Address, folder: Path | None, debug: bool, design: int | None = None
) -> Json:
    """`design` is the key of a failed sample's points, if they are not its level's own."""
    with RunReader(run_file) as reader:
        loaded, record = stored_study(reader, folder), reader.record
    at_address = (f for f in reversed(record.failures) if vars(address).items() <= f.items())
    failure = next((each for each in at_address if each.get("design") == design), None)
    if design and not failure:
        raise InputError("--design: no such sample has failed. `mlqmc report failures` lists them.")
    loaded = _as_in_pool(loaded, failure["pool"] if failure else None)
    simulation = load_model(loaded)
    loaded = with_default_sampler(loaded, simulation)
    setting = setup_for(loaded, simulation).setting
    if address.replication >= setting.replications:
        raise InputError(f"--replication: this run has 0 to {setting.replications - 1}.")
    resolution = decoded(address.level)
    if not setting.coarsest <= plain_level(resolution) <= setting.last:
        raise InputError(f"--level: this run has {setting.coarsest} to {setting.last}.")
    used = (span.group for span in record.spans if span.resolution == resolution)
    below = [
        level for level in setting.ladder if isinstance(resolution, int) and level < resolution
    ]
    group = next(used, Group.of(resolution, *below[-1:]))
    if failure:
        group = record.with_design(
            group_of(address.level, failure["paired"], failure.get("group"), failure.get("design"))
        )
    number = address.index * setting.replications + address.replication
    sample = SampleRange(group, number, number + 1)
    if record.training and not record.spans and not failure:
        sample = _emulated_run(record, address)
    evaluator = Evaluator(job_for(loaded, simulation, record.identity["seed"]), simulation)
    x = evaluator.inputs(sample)
    document: Json = {**vars(address), "input": None if x is None else x[0].copy()}
    if x is not None and (named := simulation.inputs.by_name(x[0])):
        document |= {"inputs": named, "units": simulation.inputs.units | record.units}
    try:
        members = evaluator.call_model(sample, x)
    except (SampleError, ModelUnavailable) as error:
        raise MlqmcError(f"The sample failed.\n{error}") from None
    except ShapeError as error:
        raise MlqmcError(f"Wrong output: {error}.") from None
    except (Exception, SystemExit) as error:
        if debug:
            import pdb

            pdb.post_mortem(error.__traceback__)
        given = document["input"]
        words = "" if x is None else simulation.inputs.in_words(given) or str(given.tolist())
        shown = words and f"Input: {words[:2000]}\n"
        raise MlqmcError(f"The sample failed.\n{shown}{model_traceback(error)}") from None
    document["coarse"] = None
    for side, outputs in zip(sample.group.member_names, members, strict=True):
        document[side] = {name: values[0] for name, values in outputs.items()}
    return document
