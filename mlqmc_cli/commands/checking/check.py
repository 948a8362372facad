"""`mlqmc check`: Giles' mlmc_test. Its samples stay in the run file, where a run reuses them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.commands.running.monitor import Monitor
from mlqmc_cli.commands.running.run_file_access import (
    mark_as_only_checked,
    scaled_tolerance,
    sealed_afterwards,
)
from mlqmc_cli.commands.running.session import Context, Session, open_session
from mlqmc_cli.commands.setting_up.setup import setup_for
from mlqmc_cli.commands.summarising import summary as summaries
from mlqmc_cli.core.groups import telescoping
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.catalogue import on_one_ladder
from mlqmc_cli.sampling.loop import Loop
from mlqmc_cli.statistics import diagnosis
from mlqmc_cli.statistics.consistency import inconsistency
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.statistics.rates import Rates, complexity, fit_rates
from mlqmc_cli.store.record import Json
from mlqmc_cli.study.loading import LoadedStudy

_CORRECTIONS = 4
_FIRST_SAMPLES, _MOST_SAMPLES = 8, 2**16
# Rates need about this many samples a level. To get them, a level may overrun its share of the
# time by this factor.
_USEFUL_SAMPLES, _MOST_OVERRUN = 64, 60


@dataclass(frozen=True)
class CheckOptions:
    samples: int | None = None  # on each level; default: what `seconds` allows
    finest: int | None = None
    seconds: float = 10.0
    factors: Sequence[float] = (16, 8, 4, 2)  # of the study's tolerance, for the runs


def check_study(loaded: LoadedStudy, context: Context, options: CheckOptions) -> Json:
    with open_session(loaded, context) as session:
        simulation = session.evaluator.simulation
        checked = session.setup.loaded.changed(budget={}, tolerance=_tolerance_or_stand_in(loaded))
        is_automatic = loaded.study.method.allocation == "auto"
        step = session.setup.setting.step if options.finest is None else 1
        unlimited = setup_for(checked, simulation, on_one_ladder if is_automatic else None, step)
        loop = session.loop(Monitor(session, f"{loaded.name}, check"), unlimited)
        with sealed_afterwards(session, loop):
            mark_as_only_checked(session)
            assessment = _sample_levels(loop, options)
            session.watch.round_finished(session.recheck(loop), always=True)
            report = _level_report(session, loop, assessment)
            if session.setup.setting.uses_indices:
                _add_mixed_differences(report, session, checked, options, assessment)
            weak = diagnosis.weak_coupling(assessment.statistics, assessment.criteria.columns)
            broken = (assessment.inconsistency or weak) and not loop.setting.fidelity_names
            if loaded.study.has_tolerance and not broken and not loaded.study.method.points:
                report["runs"] = [_run_at(session, factor) for factor in options.factors]
            session.store.note(diagnostics={"check": report})
    return dict(jsonable(report))


def _add_mixed_differences(
    report: Json, session: Session, checked: LoadedStudy, options: CheckOptions, ladder: Assessment
) -> None:
    from mlqmc_cli.commands.checking.check_axes import mixed_differences

    setup = setup_for(checked, session.evaluator.simulation)
    loop = session.loop(Monitor(session, f"{checked.name}, mixed differences"), setup)
    found = mixed_differences(loop, options.samples, summaries.column_for_tables(ladder))
    report["indices"] = found["indices"]
    report["findings"] += found["findings"]


def _tolerance_or_stand_in(loaded: LoadedStudy) -> Json:
    """The study's tolerance, or a stand-in, so that the study is valid without its budget."""
    table = dict(loaded.study.as_written().get("tolerance", {}))
    if loaded.study.has_tolerance or loaded.study.method.allocation in ("fixed", "apriori"):
        return table
    return {**table, "absolute" if "confidence" in table else "rmse": 1.0}


def _sample_levels(loop: Loop, options: CheckOptions) -> Assessment:
    """Samples each level, four times as much in each round, until its share of the time is used."""
    setting = loop.setting
    first, allowed = setting.coarsest, setting.allowed
    finest = options.finest
    if finest is None:
        finest = setting.last if setting.exact_levels else setting.ladder[: _CORRECTIONS + 1][-1]
    if not first <= finest <= setting.last:
        raise InputError(
            f"--finest {finest}: this study's levels run from {first} to {setting.last}."
        )

    def points_for(samples: float) -> int:
        return min(allowed.up(max(samples / setting.replications, 1)), allowed.most)

    samples = options.samples or _FIRST_SAMPLES
    counts = telescoping({lv: points_for(samples) for lv in setting.ladder if lv <= finest})
    share = options.seconds * loop.dispatcher.executor.capacity / len(counts)
    while True:
        assessment, more = loop.take(counts), dict(counts)
        for level in assessment.statistics.levels if options.samples is None else ():
            seconds = loop.costs.measured(level.group) or 0.0
            if level.samples < _USEFUL_SAMPLES:
                if _USEFUL_SAMPLES * seconds <= _MOST_OVERRUN * share:
                    more[level.group] = points_for(_USEFUL_SAMPLES)
            elif 4 * level.samples <= _MOST_SAMPLES and 4 * level.samples * seconds <= share:
                more[level.group] = points_for(4 * level.samples)
        if more == counts:
            return assessment
        counts = more


def _level_report(session: Session, loop: Loop, assessment: Assessment) -> Json:
    statistics, bound = assessment.statistics, assessment.criteria.columns
    columns = np.unique([summaries.informative_column(assessment, column) for column in bound])
    rates = fit_rates(statistics, column := summaries.column_for_tables(assessment))
    findings = diagnosis.high_kurtosis(statistics, columns)
    if loop.setting.fidelity_names:  # unlike models have no rates, and need not be alike
        rates = Rates()
    else:
        findings = diagnosis.weak_coupling(statistics, columns) + findings
        if failure := inconsistency(statistics, columns):
            findings.insert(0, failure.words)
        diverging = list(diagnosis.diverging(statistics, loop.setting.pooled).values())
        findings += diverging or _rate_findings(statistics, rates, column)
    findings += session.watch.warnings
    predicted = complexity(rates)
    single_level = None
    if predicted and rates.alpha and rates.gamma is not None:
        single_level = 2 + rates.gamma / rates.alpha
    return {
        "name": session.setup.loaded.name,
        **(summaries.level_diagnostics(assessment, loop.costs) or {}),
        "rates": rates.as_json(),
        "complexity": predicted
        and {"exponent": predicted[0], "log_power": predicted[1], "monte_carlo": single_level},
        "findings": findings,
        "warnings": findings,
        "runs": [],
    }


def _rate_findings(statistics: RunStatistics, rates: Rates, column: int) -> list[str]:
    quantities = [level.correction for level in statistics.corrections]
    unclear = sum(s.mean[column] ** 2 < 4 * s.error_variance[column] for s in quantities)
    is_flat = rates.alpha is not None and rates.alpha * statistics.step < 0.1
    if len(quantities) > 1 and unclear > len(quantities) / 2 - is_flat:
        return [
            "Too many corrections' means are within their noise, so alpha is unreliable. "
            "Take more with --samples."
        ]
    if is_flat:
        return ["The corrections' means do not decay: the model does not converge on these levels."]
    return []


def _run_at(session: Session, factor: float) -> Json:
    """The outcome of a run at `factor` times the tolerance, which reuses the stored samples."""
    loaded = scaled_tolerance(session.setup.loaded, factor)
    setup = setup_for(loaded, session.evaluator.simulation, seed=session.seed)
    loop = session.loop(Monitor(session, f"{loaded.name}, {factor:g} times the tolerance"), setup)
    try:
        step = loop.run()
    except BaseException:
        session.dispatcher.drain(loop.sampler.receiver, 0.0)
        raise
    answer, samples = summaries.answer(step.assessment), Counter[int]()
    for level in step.statistics.levels:
        samples[level.level] += level.samples
    return {
        **answer["worst"],
        "status": step.decision.status,
        "cost": step.statistics.spent,
        "single_level_cost": answer["monte_carlo_cost"],
        "samples": dict(sorted(samples.items())),
    }
