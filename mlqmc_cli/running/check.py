"""`mlqmc check`: Giles' mlmc_test. Its samples stay in the run file, where a run reuses them."""

from collections.abc import Sequence
from dataclasses import dataclass

from mlqmc_cli.driver import drive
from mlqmc_cli.errors import InputError
from mlqmc_cli.estimate import diagnosis
from mlqmc_cli.estimate.evidence import Evidence
from mlqmc_cli.estimate.rates import Rates, complexity, fit_rates
from mlqmc_cli.jsonable import jsonable
from mlqmc_cli.running import summary as summaries
from mlqmc_cli.running.method import method_for
from mlqmc_cli.running.monitor import Monitor
from mlqmc_cli.running.rehearsal import mark_as_only_checked, scaled_tolerance, sealed_afterwards
from mlqmc_cli.running.session import Context, Session, open_session
from mlqmc_cli.store.record import Json
from mlqmc_cli.study.loading import LoadedStudy

_CORRECTIONS = 4
_FIRST_SAMPLES, _MOST_SAMPLES = 64, 2**16


@dataclass(frozen=True)
class CheckOptions:
    samples: int | None = None  # on each level; default: what `seconds` allows
    finest: int | None = None
    seconds: float = 10.0
    factors: Sequence[float] = (16, 8, 4, 2)  # of the study's tolerance, for the runs


def check_study(loaded: LoadedStudy, context: Context, options: CheckOptions) -> Json:
    with open_session(loaded, context) as session:
        simulation = session.evaluator.simulation
        unlimited = method_for(
            session.method.loaded.changed(budget={}, tolerance=_aim(loaded)), simulation
        )
        monitor = Monitor(session, unlimited, f"{loaded.name}, check")
        with sealed_afterwards(session, monitor.sampling):
            mark_as_only_checked(session)
            evidence = _sample_levels(monitor, session, options)
            session.watch.round_finished(
                lambda: session.recheck(monitor.sampling.intake), always=True
            )
            report = _level_report(session, monitor, evidence)
            broken = any("coupling" in finding for finding in report["findings"])
            if loaded.study.has_tolerance and not broken and not loaded.study.method.points:
                report["runs"] = [_run_at(session, factor) for factor in options.factors]
            session.store.note(diagnostics={"check": report})
    return dict(jsonable(report))


def _aim(loaded: LoadedStudy) -> Json:
    """The study's tolerance, or a stand-in, so that the study is valid without its budget."""
    table = dict(loaded.study.as_written().get("tolerance", {}))
    if loaded.study.has_tolerance or loaded.study.method.allocation in ("fixed", "apriori"):
        return table
    return {**table, "absolute" if "confidence" in table else "rmse": 1.0}


def _sample_levels(monitor: Monitor, session: Session, options: CheckOptions) -> Evidence:
    setting, sampling = session.method.setting, monitor.sampling
    first, counts = setting.coarsest, setting.counts
    finest = options.finest
    if finest is None:
        finest = setting.last if setting.exact_levels else min(first + _CORRECTIONS, setting.last)
    if not first <= finest <= setting.last:
        raise InputError(
            f"--finest {finest}: this study's levels run from {first} to {setting.last}."
        )

    def points_for(samples: float) -> int:
        return min(counts.up(max(samples / setting.replications, 1)), counts.most)

    points = dict.fromkeys(range(first, finest + 1), points_for(options.samples or _FIRST_SAMPLES))
    evidence = sampling.take(points)
    share = options.seconds * session.dispatcher.pool.capacity / len(points)
    while options.samples is None:
        more = dict(points)
        for level in evidence.levels:
            seconds = sampling.measured_seconds(level.level, level.level > first) or 0.0
            if 4 * level.samples <= _MOST_SAMPLES and 4 * level.samples * seconds <= share:
                more[level.level] = points_for(4 * level.samples)
        if more == points:
            break
        evidence = sampling.take(points := more)
    return evidence


def _level_report(session: Session, monitor: Monitor, evidence: Evidence) -> Json:
    method, sampling = session.method, monitor.sampling
    assessment = method.planner.assess(evidence)
    column, columns = summaries.shown_column(evidence, assessment), assessment.criteria.columns
    rates = fit_rates(evidence, column, method.setting.iid)
    seconds = {w.level: sampling.measured_seconds(*w[:2]) for w in sampling.present_windows()}
    findings = diagnosis.broken_couplings(evidence, columns) + diagnosis.high_kurtosis(
        evidence, columns
    )
    findings += _rate_findings(evidence, rates, column) + session.watch.warnings
    predicted = complexity(rates)
    single_level = None
    if predicted and rates.alpha and rates.gamma is not None:
        single_level = 2 + rates.gamma / rates.alpha
    return {
        "name": method.loaded.name,
        **summaries.level_diagnostics(evidence, column, seconds),
        "rates": rates.as_json(),
        "complexity": predicted
        and {"exponent": predicted[0], "log_power": predicted[1], "monte_carlo": single_level},
        "findings": findings,
        "warnings": findings,
        "runs": [],
    }


def _rate_findings(evidence: Evidence, rates: Rates, column: int) -> list[str]:
    series = [level.correction for level in evidence.corrections]
    unclear = sum(s.mean[column] ** 2 < 4 * s.error_variance[column] for s in series)
    if len(series) > 1 and unclear > len(series) / 2:
        return [
            "Most corrections' means are within their noise, so alpha is unreliable. "
            "Take more with --samples."
        ]
    if rates.alpha is not None and rates.alpha < 0.1:
        return ["The corrections' means do not decay: the model does not converge on these levels."]
    return []


def _run_at(session: Session, factor: float) -> Json:
    loaded = scaled_tolerance(session.method.loaded, factor)
    method = method_for(loaded, session.evaluator.simulation)
    monitor = Monitor(session, method, f"{loaded.name}, {factor:g} times the tolerance")
    try:
        step = drive(method.planner, monitor.sampling, method.planner.start({}))
    except BaseException:
        session.dispatcher.drain(monitor.sampling.intake, 0.0)
        raise
    answer = summaries.answer(step.evidence, step.assessment)
    return {
        **answer["worst"],
        "status": step.decision.status,
        "cost": step.evidence.spent,
        "single_level_cost": answer["monte_carlo_cost"],
        "samples": {level.level: level.samples for level in step.evidence.levels},
    }
