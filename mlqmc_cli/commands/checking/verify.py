"""`mlqmc verify`: Giles' mlmc_test_100. Many independent runs, their errors against a reference."""

import hashlib
import json
import math
import time
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.commands.checking.in_memory import Trial
from mlqmc_cli.commands.progress import Progress
from mlqmc_cli.commands.running.run import planner_inputs
from mlqmc_cli.commands.running.run_file_access import (
    mark_as_only_checked,
    scaled_tolerance,
    sealed_afterwards,
)
from mlqmc_cli.commands.running.session import Context, Session, open_session
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.core.mesh import Mesh
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.execute.messages import Fatal, Lost
from mlqmc_cli.execute.topology import WorkerPool
from mlqmc_cli.model.files import file_hash
from mlqmc_cli.model.source import model_traceback
from mlqmc_cli.sampling.loop import Listener
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.store.record import Json
from mlqmc_cli.study.loading import LoadedStudy

# A computed reference this much tighter adds 2% to the measured root-mean-square error.
_REFERENCE_TIGHTER = 5
# The time left is given once so many runs have ended. Its range is for 90%.
_RUNS_FOR_A_PACE, _Z_90 = 4, 1.645
_Z_95 = 1.959963984540054
_MOST_ERRORS_STORED = 2000


@dataclass(frozen=True)
class VerifyOptions:
    runs: int = 100
    reference: Mapping[str | None, float] = field(default_factory=dict)  # None: the only output


def verify_study(loaded: LoadedStudy, context: Context, options: VerifyOptions) -> Json:
    if loaded.study.calibration:
        raise loaded.error(
            "calibration", "`mlqmc verify` does not test a posterior. Compare runs with other seeds"
        )
    if loaded.study.reuse:
        raise loaded.error(
            "reuse", "does not apply to verify, whose runs are independent. Remove it"
        )
    if loaded.study.design:
        raise loaded.error(
            "design",
            "`mlqmc verify` needs one design for all its runs. Remove this table, and give each "
            "variable's value as a parameter",
        )
    with open_session(loaded, context) as session, sealed_afterwards(session):
        mark_as_only_checked(session)
        loaded = session.setup.loaded
        seeds = (
            np.random.SeedSequence(session.seed).generate_state(options.runs + 1, np.uint64) >> 1
        )
        trials = [Trial(loaded, int(seed)) for seed in seeds[1:]]
        reference, source = _known_reference(session, options)
        if reference is None:
            if not loaded.study.has_tolerance:
                raise InputError(
                    "Without a tolerance no reference can be computed. Give --reference."
                )
            trials.insert(0, Trial(scaled_tolerance(loaded, 1 / _REFERENCE_TIGHTER), int(seeds[0])))
        results, warnings = _run_trials(session, trials), []
        finest = max(result["finest"] for result in results)
        tables = [_on_common_grid(session, result, finest) for result in results]
        if reference is None:
            if results.pop(0)["status"] != "converged":
                warnings.append("The reference run missed its own tolerance: give --reference.")
            reference = {name: part["estimate"] for name, part in tables.pop(0).items()}
        report = _report(session, results, tables, _by_name(reference, tables[0]), warnings, finest)
        report["reference_source"] = source
        session.store.note(diagnostics={"verify": report})
    return dict(jsonable(report))


def _known_reference(
    session: Session, options: VerifyOptions
) -> tuple[Mapping[Any, Any] | None, str]:
    """The given or exact values, or None if a run must find them; and their source in words."""
    if options.reference:
        return options.reference, "given"
    simulation, study = session.evaluator.simulation, session.setup.loaded.study
    # A model's exact value is that of its limit, which fixed levels do not aim at.
    if not study.derived and (not session.setup.setting.exact_levels or simulation.max_level == 0):
        try:
            exact = getattr(simulation.model, "exact", None)
        except Exception as error:
            raise MlqmcError(f"The model's exact failed:\n{model_traceback(error)}") from None
        if exact is not None and not callable(exact):
            return exact if isinstance(exact, Mapping) else {None: exact}, "the model's exact value"
    return None, f"a run at 1/{_REFERENCE_TIGHTER} of the tolerance"


def _by_name(reference: Mapping[Any, Any], outputs: Json) -> dict[str, Floats]:
    if None in reference and len(outputs) > 1:
        raise InputError(
            f"Name the output: --reference {next(iter(outputs))}=VALUE. The runs are kept."
        )
    named = {name or next(iter(outputs)): np.asarray(v, float) for name, v in reference.items()}
    if not set(named) & set(outputs):
        name = next(iter(named))
        raise InputError(f"--reference: no tolerance is set on '{name}'. {suggest(name, outputs)}")
    return {name: value for name, value in named.items() if name in outputs}


def _pools_for_whole_runs(session: Session) -> Sequence[WorkerPool]:
    """The pools that may take every level, since one worker makes a whole run."""
    setting, pools = session.setup.setting, session.dispatcher.topology.pools
    levels = range(setting.coarsest, setting.last + 1)
    if unbarred := [pool for pool in pools if all(map(pool.allows, levels))]:
        return unbarred
    session.context.observer.warn(
        f"No pool takes all of levels {levels[0]} to {levels[-1]}, but verify makes each run on "
        "one worker. It sets the pools' levels aside."
    )
    return pools


def _source_digest() -> str:
    """A hash of mlqmc's own source, since another version's runs say nothing about this one."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(" ".join(map(file_hash, files)).encode()).hexdigest()


def _result_fingerprint(session: Session) -> str:
    """The model's first result, which shows a change that no file does."""
    setting, simulation = session.setup.setting, session.evaluator.simulation
    if not simulation.spec.repeatable:
        return ""
    first = setting.allowed.first_index(setting.allowed.up(1)) * setting.replications
    pool = next(pool for pool in session.dispatcher.topology.pools if pool.allows(setting.coarsest))
    found = session.dispatcher.evaluate_again(
        SampleRange(Group.of(setting.coarsest), first, first + 1),
        pool,
        session.loop(Listener()).sampler.receiver,
        session.context.stop.check,
    )
    moments = None if isinstance(found, str) else found.summarised(setting.replications)
    return f"{np.abs(moments.central[0, 0]).sum():.5e}" if moments else ""


def _run_trials(session: Session, trials: list[Trial]) -> list[Json]:
    """Each trial's result. They are stored as they arrive, so that an interruption loses none."""
    store, executor, context = session.store, session.dispatcher.executor, session.context
    identity = json.dumps(
        [
            store.record.identity,
            _source_digest(),
            _result_fingerprint(session),
            str(session.setup.loaded.study.failures),
        ],
        sort_keys=True,
    )

    def key(trial: Trial) -> str:
        digest = hashlib.sha256((identity + planner_inputs(trial.loaded)).encode()).hexdigest()
        return f"trial {digest[:12]} {trial.seed}"

    done = store.record.diagnostics
    waiting = deque(trial for trial in trials if key(trial) not in done)
    began, to_do, pools = time.monotonic(), len(waiting), _pools_for_whole_runs(session)
    while waiting or executor.busy:
        context.stop.check()
        session.checkpoint_if_due()
        executor.expect(10.0 * len(waiting))
        for pool in pools:
            while waiting and (worker := executor.find(pool.workers)):
                executor.submit(waiting.popleft(), worker)
        for reply in executor.collect(0.1):
            if isinstance(reply.outcome, Fatal):
                raise reply.outcome.error
            if isinstance(reply.outcome, Lost):
                raise MlqmcError(
                    f"{reply.outcome.message} `mlqmc run --set seed={reply.task.seed}` with "
                    "another -o finds the sample."
                )
            store.note(diagnostics={key(reply.task): reply.outcome})
        left, seconds = len(waiting) + executor.busy, time.monotonic() - began
        eta = _seconds_left(seconds, to_do - left, left, executor.capacity)
        activity = f"verify, {len(trials) - left} of {len(trials)} runs"
        context.observer.show(Progress(activity, [], seconds, eta), milestone=False)
    return [done[key(trial)] for trial in trials]


def _seconds_left(seconds: float, done: int, left: int, workers: int) -> tuple[float, float] | None:
    """A run's time is taken to vary by as much as its mean. Each worker is partway through one."""
    if done < _RUNS_FOR_A_PACE or not left:
        return None
    factor = math.exp(_Z_90 * math.sqrt(1 / done + 1 / left))
    least, most = max(left - workers, 0) / (done + workers), max(left, workers) / done
    return seconds * least / factor, seconds * most * factor


def _on_common_grid(session: Session, result: Json, finest: int) -> dict[str, dict[str, Floats]]:
    """A run's estimates and errors on the grid of `finest`, since runs end on different levels."""
    simulation = session.evaluator.simulation
    outputs = {
        name: np.array([part["estimate"], part["error"]], float)
        for name, part in result["outputs"].items()
    }
    if simulation.prolongs and any(both.ndim > 1 for both in outputs.values()):
        try:
            outputs = simulation.prolong(result["finest"], finest, outputs)
        except Exception as error:
            raise MlqmcError(
                "To compare runs on different grids, prolong must accept the outputs that have a "
                f"tolerance. Or set levels.finest.\n{model_traceback(error)}"
            ) from None
    return {name: {"estimate": both[0], "error": np.abs(both[1])} for name, both in outputs.items()}


def _tolerance_of(goal: Goal, name: str, size: Floats) -> Floats:
    absolute, relative = (
        given.get(name, 0.0) if isinstance(given, Mapping) else given or 0.0
        for given in (goal.absolute, goal.relative)
    )
    return np.asarray(np.maximum(absolute, relative * size))


def _compare(
    goal: Goal, name: str, tables: list[Json], reference: Floats, mesh: Mesh | None
) -> Json:
    """The runs' true errors in one output: for an array, in its worst entry or its norm."""
    estimates, errors = (
        np.array([table[name][key] for table in tables]).reshape(len(tables), -1)
        for key in ("estimate", "error")
    )
    if reference.size not in (1, estimates.shape[1]):
        raise InputError(
            f"The reference for {name} has {reference.size} values, not {estimates.shape[1]}."
        )
    reference = np.broadcast_to(reference.ravel(), estimates.shape[1])
    misses, size = estimates - reference, np.abs(reference)
    if goal.l2 and misses.shape[1] > 1:
        weights = mesh.norm_weights(tables[0][name]["estimate"].shape) if mesh else 1
        misses, errors, size = (
            np.sqrt((weights * a**2).mean(axis=-1, keepdims=True)) for a in (misses, errors, size)
        )
    tolerance, rmse = _tolerance_of(goal, name, size), np.sqrt((misses**2).mean(axis=0))
    worst = int(np.argmax(rmse / np.where(tolerance > 0, tolerance, 1.0)))
    misses, errors, limit = misses[:, worst], errors[:, worst], tolerance[worst] or None
    half_width = errors * (_Z_95 if goal.confidence is None else 1)
    squares = misses**2
    return {
        "reference": reference[worst],
        "rmse": rmse[worst],
        "rmse_std_error": squares.std() / np.sqrt(len(squares)) / (2 * rmse[worst] or 1),
        "mean_error": misses.mean(),
        "tolerance": limit,
        "ratio": rmse[worst] / limit if limit else None,
        "within_tolerance": np.mean(np.abs(misses) <= limit) if limit else None,
        "coverage": None if np.isnan(errors).any() else np.mean(np.abs(misses) <= half_width),
        "errors": misses[:_MOST_ERRORS_STORED],
        "half_widths": half_width[:_MOST_ERRORS_STORED],
    }


def _misses_tolerance(goal: Goal, comparison: Json, runs: int) -> bool:
    """Whether the runs miss the tolerance by more than chance explains."""
    if comparison["tolerance"] is None:
        return False
    if goal.confidence is None:
        lowest = comparison["rmse"] - 2.5 * comparison["rmse_std_error"]
        return bool(lowest > comparison["tolerance"] * (1 + 1 / runs**0.5))
    chance = np.sqrt(goal.confidence * (1 - goal.confidence) / runs)
    return bool(comparison["within_tolerance"] < goal.confidence - 2.5 * chance - 1 / runs)


def _report(
    session: Session,
    results: list[Json],
    tables: list[Json],
    reference: dict[str, Floats],
    warnings: list[str],
    finest: int,
) -> Json:
    goal = session.setup.setting.goal
    meshes = dict(session.evaluator.simulation.meshes.on(finest))
    derived = session.setup.loaded.study.derived
    meshes |= {name: meshes[each.of] for name, each in derived.items() if each.of in meshes}
    outputs = {
        name: _compare(goal, name, tables, value, meshes.get(name))
        for name, value in reference.items()
    }
    statuses = Counter(result["status"] for result in results)
    if statuses["unconverged"]:
        warnings.append(f"{statuses['unconverged']} of the runs ended unconverged.")
    return {
        "name": session.setup.loaded.name,
        "runs": len(results),
        "confidence": goal.confidence,
        "outputs": outputs,
        "missed": [n for n, each in outputs.items() if _misses_tolerance(goal, each, len(results))],
        "statuses": dict(statuses),
        "median_cost": np.median([result["cost"] for result in results]),
        "median_rounds": np.median([result["rounds"] for result in results]),
        "warnings": warnings,
    }
