"""`mlqmc import`: earlier independent runs as a run file, and how many more the tolerance needs."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.commands.progress import Observer
from mlqmc_cli.commands.running.run import Run, run_study
from mlqmc_cli.commands.running.session import Context, Session, open_session
from mlqmc_cli.commands.setting_up.setup import setup_for
from mlqmc_cli.core import limits
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange, telescoping
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.result_rows import ResultColumns
from mlqmc_cli.core.summary import Status, Summary
from mlqmc_cli.core.tabular import (
    Row,
    Table,
    TableError,
    locate,
    positions_of,
    read_lines,
    read_table,
)
from mlqmc_cli.core.wording import counted
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec
from mlqmc_cli.points.inputs import are_named, inputs_from
from mlqmc_cli.result import Result
from mlqmc_cli.sampling.loop import Listener
from mlqmc_cli.sampling.receiver import too_many_failures
from mlqmc_cli.study.loading import LoadedStudy
from mlqmc_cli.study.schema import LevelsTable

Samples = dict[str, dict[int, Floats]]  # the outputs by sample and level
_COST_COLUMNS = ("cost", "seconds")
_ROUNDED = 0.05  # the share by which a value with two digits may be off
_UNLIKE = 1e-4  # the chance of a false warning about an input


class _ImportedRun(Run):
    def _summary(self, status: Status, reason: str, assessment: Assessment | None) -> Summary:
        if status == "unconverged" and assessment and not assessment.within_tolerance.all():
            reason = f"With these samples {assessment.shortfall()}."
        return super()._summary(status, reason, assessment)


def import_runs(
    loaded: LoadedStudy, context: Context, path: Path, decimal_mark: str | None
) -> tuple[Result, dict[int, int] | None]:
    """With the further samples that each level is predicted to need; None if that is unknown."""
    model = loaded.study.as_written().get("model", {})
    output = context.output or loaded.output_path.with_stem(f"{loaded.output_path.stem}-imported")
    if ("inputs" in model or "dimension" in model) and not _has_samples(path):
        return _emulated(
            loaded, replace(context, output=output, fresh=True), path, decimal_mark
        ), None
    try:
        table = read_table(path, ["sample", "level"], decimal_mark or model.get("decimal_mark"))
        inputs = model["inputs"] if are_named(model.get("inputs")) else ()
        outputs = list(model.get("outputs", ()))
        costs = [name for name in _COST_COLUMNS if not positions_of(name, outputs)]
        others = ["sample", "level", *costs, *inputs, *model.get("per_level", ())]
        columns = ResultColumns(table, outputs, others)
        columns.units({name: model["outputs"][name].get("unit") for name in outputs}, {})
        samples, failed = _samples(table, columns)
        _check_level_values(table, loaded)
        groups, unused = _groups(samples, loaded.study.levels)
        cost = model.get("cost") or _measured_cost(table, costs, [g.level for g in groups])
    except TableError as error:
        raise InputError(f"{path}: {error}{'.' * (str(error)[-1] not in '.?')}") from None
    _enforce_failure_policy(loaded, path, failed, len(samples) + failed)
    notes = [
        f"{counted(failed, 'sample')} in {path.name} failed and were left out. This can bias the "
        "estimate, by an amount that the error does not include."
    ] * bool(failed)
    notes += [
        f"{counted(unused, 'sample')} in {path.name} could not be used: above the coarsest level, "
        "a sample needs a result on the level below too."
    ] * bool(unused)
    notes += _unlike_inputs(table, loaded, path.name) if inputs else []
    fixed = _as_fixed_study(loaded, {g.level: len(names) for g, names in groups.items()}, cost)
    offline = replace(context, output=output, fresh=True, offline=True)
    with open_session(fixed, offline) as session:
        session.setup = replace(session.setup, notes=(*session.setup.notes, *notes))
        _store(session, samples, groups, columns.layout)
        further = _further_samples(session) if loaded.study.has_tolerance else None
        session.context = replace(offline, observer=Observer())  # no run is being continued
        return _ImportedRun(session).complete(), further


def _has_samples(path: Path) -> bool:
    """Whether the table says that its rows are independent samples on levels."""
    try:
        locate(read_lines(path), ["sample", "level"], None)
    except TableError:
        return False
    return True


def _emulated(
    loaded: LoadedStudy, context: Context, path: Path, decimal_mark: str | None
) -> Result:
    """For a table of any points, such as a Latin hypercube: the study with `reuse` and no run."""
    reusing = loaded.changed(reuse=[str(path.absolute())], budget={"runs": 0})
    return run_study(reusing, replace(context, decimal_mark=decimal_mark))


def _samples(table: Table, columns: ResultColumns) -> tuple[Samples, int]:
    """The samples with all their results, and how many others failed on some level."""
    names, levels = table.position("sample"), table.position("level")
    samples: Samples = {}
    failed, lines = set(), dict[tuple[str, float], int]()
    for row in table.rows:
        name, level = row.cells[names], table.number(row, levels)
        if not (name and level.is_integer() and 0 <= level <= limits.LEVEL):
            raise TableError(
                f"line {row.line} needs a sample, and a level from 0 to {limits.LEVEL}"
            )
        if (first := lines.setdefault((name, level), row.line)) != row.line:
            raise TableError(
                f"line {row.line}: sample {name[:40]} has level {level:g} in line {first} too. "
                "Rows share a sample only if they share their random inputs, so number the "
                "samples of all levels together"
            )
        if columns.is_blank(row) or (values := columns.values(row)) is None:
            failed.add(name)
        else:
            samples.setdefault(name, {})[int(level)] = values
    if not (sound := {name: each for name, each in samples.items() if name not in failed}):
        raise TableError("no sample has all its results")
    return sound, len(failed)


def _enforce_failure_policy(loaded: LoadedStudy, path: Path, failed: int, samples: int) -> None:
    """Raises if the study has [failures] and the table breaks it. Otherwise failures only warn."""
    failures = loaded.study.failures
    if not failed or "failures" not in loaded.study.model_fields_set:
        return
    if failures.policy != "skip":
        raise MlqmcError(
            f"{path}: {failed:,} of {samples:,} samples failed, and failures.policy is "
            f'"{failures.policy}". Fill in their results, or leave them out with policy = "skip" '
            "and a max_fraction."
        )
    if failed > (failures.max_fraction or 0) * samples:
        raise MlqmcError(f"{path}: {too_many_failures(failed, samples, failures.max_fraction)}")


def _numbers(table: Table, name: str) -> Iterator[tuple[Row, float]]:
    """The rows and numbers of the column `name`, if the table has it."""
    for position in positions_of(name, table.names)[:1]:
        for row in table.rows:
            with contextlib.suppress(TableError):
                yield row, table.number(row, position)


def _check_level_values(table: Table, loaded: LoadedStudy) -> None:
    model = loaded.study.model
    if not model or not model.per_level or model.axes:
        return
    spec = ModelSpec(entry=None, folder=loaded.folder, per_level=model.per_level)
    for name in model.per_level:
        for row, value in _numbers(table, name):
            level = int(table.number(row, table.position("level")))
            if level >= min(spec.listed_levels, default=level + 1):
                continue
            expected = spec.values_on(level)[name]
            if isinstance(expected, int | float) and not np.isclose(value, expected, _ROUNDED, 0):
                raise TableError(
                    f"line {row.line} has {name} = {value:g} on level {level}, but the study has "
                    f"{expected:g} there. Number the levels as the study does, from the coarsest"
                )


def _unlike_inputs(table: Table, loaded: LoadedStudy, shown: str) -> Iterator[str]:
    """Warnings of columns that were not drawn from the study's distributions."""
    assert loaded.study.model is not None
    with contextlib.suppress(ModelKeyError):  # the outputs can be assessed without the inputs
        inputs = inputs_from(loaded.study.model.inputs, folder=loaded.folder)
        for name, drawn in inputs.by_name(inputs.typical(inputs.dimension or 1)).items():
            drawn, samples = np.asarray(drawn), table.position("sample")
            given = list({row.cells[samples]: x for row, x in _numbers(table, name)}.values())
            if not (given and drawn.ndim == 1 and drawn.dtype.kind == "f"):
                continue
            from scipy.stats import ks_2samp  # slow to import

            # A value that was rounded for the table must not count as another.
            step = _ROUNDED * np.std(drawn) or _ROUNDED * abs(drawn[0]) or 1.0
            if ks_2samp(np.round(np.divide(given, step)), np.round(drawn / step)).pvalue < _UNLIKE:
                yield (
                    f"The values of {name} in {shown} do not follow the study's distribution: "
                    f"their mean is {np.mean(given):.3g} and their standard deviation "
                    f"{np.std(given):.2g}, against about {drawn.mean():.3g} and {drawn.std():.2g}. "
                    "The estimate is for the table's inputs."
                )


def _groups(samples: Samples, given: LevelsTable) -> tuple[dict[Group, list[str]], int]:
    """The samples' names by group, and how many fit no group.

    Each sample is in one group only, so that the groups are independent.
    """
    levels = {level for each in samples.values() for level in each}
    first, step = min(levels), given.given_step
    if given.step == "auto":
        step = math.gcd(*(level - first for level in levels)) or 1
    ladder = dict.fromkeys(range(first, max(levels) + 1, step), 0)
    groups: dict[Group, list[str]] = {group: [] for group in telescoping(ladder)}
    able = {n: [g for g in groups if set(g) <= set(each)] for n, each in samples.items()}
    # One that could serve several goes where samples are fewest, whatever its values are.
    for name in sorted(filter(able.get, able), key=lambda name: len(able[name])):
        groups[min(reversed(able[name]), key=lambda group: len(groups[group]))].append(name)
    for group, names in groups.items():
        if len(names) < 2:
            where = " and ".join(map(str, group))
            raise TableError(
                f"{counted(len(names), 'sample')} can be used with results on level {where}, and "
                "a variance needs 2. Add samples that have the same inputs on these levels"
            )
    return groups, sum(not each for each in able.values())


def _measured_cost(table: Table, columns: list[str], levels: list[int]) -> list[float] | None:
    found = next(filter(None, (positions_of(name, table.names) for name in columns)), None)
    if not found:
        return None
    costs: dict[int, list[float]] = {}
    for row in (row for row in table.rows if row.cells[found[0]]):
        if not 0 < (cost := table.number(row, found[0])) < np.inf:
            raise TableError(f"line {row.line}: a cost must be above 0")
        costs.setdefault(int(table.number(row, table.position("level"))), []).append(cost)
    if set(levels) - set(costs):
        raise TableError("its column of costs needs an entry for each level")
    # A level that the table skips takes the cost of the next one.
    nearest = (min(each for each in levels if each >= level) for level in range(levels[-1] + 1))
    return [float(np.mean(costs[level])) for level in nearest]


def _as_fixed_study(
    loaded: LoadedStudy, counts: dict[int, int], cost: list[float] | None
) -> LoadedStudy:
    """The study's tolerance and outputs, for independent samples of an unknown model."""
    written, first, last = loaded.study.as_written(), min(counts), max(counts)
    if cost is None and last > first:
        raise loaded.error(
            "model.cost", "is missing. Give one for each level, or add a column `seconds`"
        )
    cost = list(cost or [1.0] * (last + 1))
    if len(cost) <= last:
        raise loaded.error("model.cost", f"needs an entry for each level up to {last}")
    if (finest := loaded.study.levels.finest) not in (None, last):
        raise loaded.error("levels.finest", f"is {finest}, but the table's last level is {last}")
    # Levels beyond those given are taken to grow in cost as the last did.
    step = (last - first) // max(len(counts) - 1, 1) or 1
    growth = max(cost[-1] / cost[-1 - step], 2.0) if len(cost) > step else 2.0
    further = range(1, max(loaded.study.levels.max, last + step) + 2 - len(cost))
    cost += [cost[-1] * growth ** (n / step) for n in further]
    outputs = written.get("model", {}).get("outputs", {})
    units = {name: {"unit": each["unit"]} for name, each in outputs.items() if "unit" in each}
    empty: dict[str, Any] = {key: {} for key in ("budget", "resources", "output", "failures")}
    empty |= {"reuse": []} if loaded.study.reuse else {}
    return loaded.changed(
        model={"dimension": 1, "cost": cost, "outputs": units},
        sampler={"kind": "iid"},
        levels={"coarsest": first, "step": step} | ({} if finest is None else {"finest": finest}),
        method={"allocation": "fixed", "points": list(counts.values())},
        tolerance={k: v for k, v in written.get("tolerance", {}).items() if k != "rarest"},
        **empty,
    )


def _store(
    session: Session, samples: Samples, groups: dict[Group, list[str]], layout: Layout
) -> None:
    # The samples have no addresses, so no input may be made for them.
    identity = session.store.record.identity
    model = identity["model"] | {"name": "a table of earlier runs"}
    session.store.note(diagnostics={"inputs": None}, identity=identity | {"model": model})
    for group, names in groups.items():
        values = tuple(np.array([samples[name][level] for name in names]) for level in group.levels)
        session.store.keep(Chunk(SampleRange(group, 0, len(names)), layout, values))


def _further_samples(session: Session) -> dict[int, int] | None:
    """By level, how many more the automatic planner would take, or None if it cannot say."""
    fixed = session.setup.loaded
    adaptive = fixed.changed(method={"estimator": "plain"})
    setup = setup_for(adaptive, session.evaluator.simulation)
    assessment = session.loop(Listener(), setup).take(session.setup.planner.start({}))
    forecast, have = setup.planner.forecast(assessment), assessment.statistics.points
    if forecast.note:
        return None
    # The forecast is hopeful about the bias, while the next round also tests it.
    plans = (forecast.points, setup.planner.decide(assessment).points)
    levels = sorted({level for plan in plans for level in plan})
    more = {lv: max(plan.get(lv, 0) for plan in plans) - have.get(lv, 0) for lv in levels}
    return {level: math.ceil(count) for level, count in more.items() if count > 0}
