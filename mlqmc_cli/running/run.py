"""`mlqmc run`: starts or continues a study's run, and records how it went."""

import json

from mlqmc_cli import points as point_sets
from mlqmc_cli.chunk import Timing, Window
from mlqmc_cli.driver import Step, drive
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.estimate.evidence import Evidence
from mlqmc_cli.estimate.planners.base import Assessment, Points
from mlqmc_cli.execute.crew import DEFAULT_POOL
from mlqmc_cli.execute.stopping import Interrupted
from mlqmc_cli.jsonable import jsonable
from mlqmc_cli.report.text import replay_command
from mlqmc_cli.result import Result
from mlqmc_cli.running import summary as summaries
from mlqmc_cli.running.intake import SampleFailed, too_many_failures
from mlqmc_cli.running.monitor import Monitor
from mlqmc_cli.running.sampling import OutOfTime, Sampling
from mlqmc_cli.running.session import Context, Session, open_session
from mlqmc_cli.store.record import Json, Record
from mlqmc_cli.store.writing import StorageError
from mlqmc_cli.study.loading import LoadedStudy
from mlqmc_cli.wording import counted

# How long samples that are about to finish are waited for, once a run has to stop.
DRAIN_SECONDS = 1.5
_NO_POOLS = {"name": DEFAULT_POOL, "parameters": {}}
_DECIDING_TABLES = ("tolerance", "budget", "method", "levels", "rates", "derived")


class RunFailed(MlqmcError):
    def __init__(self, message: str, exit_code: int, result: Result) -> None:
        super().__init__(message)
        self.exit_code, self.result = exit_code, result


class RunRefused(RunFailed, InputError):
    """The study proved invalid only once there were samples."""


def run_study(loaded: LoadedStudy, context: Context) -> Result:
    with open_session(loaded, context) as session:
        return Run(session).complete()


def aim_of(loaded: LoadedStudy) -> str:
    """All that a planner's decisions depend on, besides the samples."""
    tables = {name: loaded.study.model_dump()[name] for name in _DECIDING_TABLES}
    model = loaded.study.model
    return json.dumps([tables, model and (model.cost, model.max_level)], sort_keys=True)


def points_of(entry: Json, last: int | None = None) -> Points:
    points = {int(level): count for level, count in entry["points"].items()}
    return {level: count for level, count in points.items() if last is None or level <= last}


def earlier_stock(record: Record, sampling: Sampling) -> Points:
    """Gives `sampling` the finished rounds, and returns the counts that they left."""
    last = sampling.simulation.max_level  # the model may have had more levels
    sampling.rounds = [points_of(entry, last) for entry in record.rounds]
    latest = record.progress.get("open_round") or (record.rounds[-1] if record.rounds else None)
    return sampling.stock_points(points_of(latest, last)) if latest else {}


class Run:
    def __init__(self, session: Session) -> None:
        self._session, self._method, self._store = session, session.method, session.store
        self._monitor = Monitor(session, session.method, session.method.loaded.name)
        self._monitor.on_checkpoint = lambda: self._store.note(**self._snapshot("running", ""))
        self._sampling = self._monitor.sampling
        self._sampling.outlook = self._monitor.outlook
        progress = self._store.record.progress
        self._earlier_seconds = progress.get("seconds", 0.0)
        self._sampling.earlier_seconds = progress.get("sampling_seconds", 0.0)

    def complete(self) -> Result:
        opening, reason = self._opening()
        try:
            step = drive(self._method.planner, self._sampling, opening, reason, self._record_round)
            self._refuse_too_many_failures(step.evidence)
        except Interrupted as cause:
            return self._stop(
                "interrupted", f"Stopped by {cause}. Run the same command to continue."
            )
        except OutOfTime:
            return self._stop(
                "unconverged",
                "budget.seconds ran out during the warm-up. Raise it and run again: every "
                "sample is reused.",
            )
        except MlqmcError as error:
            raise self._failure(error) from None
        decision = step.decision
        return self._finish(
            self._change(decision.status, decision.reason, step.evidence, step.assessment)
        )

    def _opening(self) -> tuple[Points, str]:
        record, aim = self._store.record, aim_of(self._method.loaded)
        stock = earlier_stock(record, self._sampling)
        latest = record.progress.get("open_round") or (record.rounds[-1] if record.rounds else None)
        same_aim = record.progress.get("aim") == aim
        if latest and same_aim and max(points_of(latest)) <= self._method.setting.last:
            opening, reason = points_of(latest), latest["reason"]
        else:
            opening = self._method.planner.start(stock)
            reason = "the samples of an earlier run" if stock else "warm-up"
            if (cost := self._sampling.spent(opening)) > self._sampling.spent(stock):
                self._method.refuse_unaffordable(cost)
        if kept := sum(self._store.stock.samples_on(level) for level in self._store.stock.layouts):
            self._session.context.observer.tell(
                f"Continuing {self._store.shown}, which holds {counted(kept, 'sample')}."
            )
        self._store.note(
            study=self._session.study_as_run(),
            summary={**record.summary, "status": "running", "reason": ""},
            progress={
                "aim": aim,
                "open_round": {"points": opening, "reason": reason},
                "only_checked": False,
            },
        )
        return opening, reason

    def _record_round(self, step: Step) -> None:
        change = self._change("running", "", step.evidence, step.assessment)
        rounds, decision = self._store.record.rounds, step.decision
        if not rounds or points_of(rounds[-1]) != step.evidence.points:
            summary = change["summary"]
            entry = {
                "points": step.evidence.points,
                "reason": step.asked.reason,
                **summary["worst"],
            }
            change["rounds"] = [
                {**entry, "cost": summary["total_cost"], "seconds": summary["seconds"]}
            ]
        asked = {"points": decision.points, "reason": decision.reason} if decision.points else None
        change["progress"]["open_round"] = asked
        self._store.note(**change)
        self._monitor.round_finished(step)
        self._session.watch.round_finished(lambda: self._session.recheck(self._sampling.intake))

    def _refuse_too_many_failures(self, evidence: Evidence) -> None:
        samples = sum(level.samples for level in evidence.levels)
        skipped = samples - sum(level.count for level in evidence.levels)
        allowed = self._method.loaded.study.failures.max_fraction
        if allowed and skipped > allowed * samples:
            raise MlqmcError(too_many_failures(skipped, samples, allowed))

    def _snapshot(self, status: str, reason: str) -> Json:
        """The summary in the middle of a round."""
        sampling = self._sampling
        if not sampling.intake.ledgers:  # still reading the earlier samples
            return {"summary": {**self._store.record.summary, "status": status, "reason": reason}}
        tick, sampling.tick = sampling.tick, lambda: None
        try:
            evidence = sampling.evidence()
            assessment = self._method.planner.assess(evidence) if evidence else None
        except MlqmcError:  # the run is ending for that very reason
            evidence = assessment = None
        finally:
            sampling.tick = tick
        return self._change(status, reason, evidence, assessment)

    def _change(
        self, status: str, reason: str, evidence: Evidence | None, assessment: Assessment | None
    ) -> Json:
        sampling, stock = self._sampling, self._store.stock
        summary = summaries.blank_summary(self._method, self._session.seed, status, reason)
        levels = []
        for position, (level, points) in enumerate(sampling.present_points().items()):
            known = self._method.setting.cost or sampling.measured_seconds(level, position > 0)
            cost = sampling.cost(level, position > 0) if known else None
            entry = summaries.level_entry(level, points, self._method.setting.replications, cost)
            tally = sampling.intake.ledgers[level].tally
            entry["failures"] = entry["samples"] - (tally.count if tally else 0)
            if evidence and assessment and position < len(evidence.levels):
                entry |= summaries.level_statistics(position, evidence, assessment)
            levels.append(entry)
        summary = summaries.with_levels(summary, levels)
        if (pools := self._store.record.identity["pools"]) != [_NO_POOLS]:
            windows = sampling.windows(sampling.present_points())
            summary["pools"] = _samples_by_pool(pools, self._store.record.timings, windows)
        summary["total_cost"] = (
            evidence.spent if evidence else sampling.spent(sampling.present_points())
        )
        summary["seconds"] = self._earlier_seconds + self._monitor.seconds
        summary["stored_samples"] = sum(stock.samples_on(level) for level in stock.layouts)
        change: Json = {"summary": summary}
        if evidence and assessment:
            summary |= summaries.answer(evidence, assessment)
            seconds = {
                w.level: sampling.measured_seconds(*w[:2]) for w in sampling.present_windows()
            }
            by_level = summaries.level_diagnostics(
                evidence, summaries.shown_column(evidence, assessment), seconds
            )
            change["diagnostics"] = {"run": by_level}
        findings: list[str] = []
        if evidence and assessment and status in ("converged", "complete", "unconverged"):
            findings, advice = summaries.remarks(self._method, evidence, assessment)
            if status != "unconverged":
                summary["advice"] = advice
        if status != "running":
            summary["warnings"] += self._warnings(summary, findings)
        change["progress"] = {
            "windows": sampling.present_windows(),
            "seconds": summary["seconds"],
            "sampling_seconds": sampling.seconds,
        }
        return change

    def _warnings(self, summary: Json, findings: list[str]) -> list[str]:
        found = [summary["reason"]] if summary["status"] in ("unconverged", "failed") else []
        found += findings
        if skipped := sum(level["failures"] for level in summary["levels"]):
            share = skipped / sum(level["samples"] for level in summary["levels"])
            found.append(
                f"{counted(skipped, 'sample')} ({share:.2%}) failed and were left out. This can "
                "bias the estimate, by an amount that the error does not include. "
                "`mlqmc report failures` lists them."
            )
        if retried := sum(each["outcome"] == "retried" for each in self._store.record.failures):
            found.append(
                f"{counted(retried, 'failed evaluation')} had to be retried. "
                "`mlqmc report failures` lists them."
            )
        intake = self._sampling.intake
        if intake.setbacks and not intake.failures_seen:
            found.append(f"{intake.setbacks[0]} Its samples were evaluated again, without fault.")
        found += self._store.record.diagnostics.get("pools", {}).values()
        found += self._padding_note(summary) + self._session.watch.warnings + self._monitor.warnings
        return list(dict.fromkeys(found))

    def _padding_note(self, summary: Json) -> list[str]:
        spec, simulation = self._session.evaluator.job.points, self._session.evaluator.simulation
        if not spec.padding:
            return []
        most = point_sets.limits(spec).dimension
        padded = [
            lv["level"] for lv in summary["levels"] if simulation.dimension(lv["level"]) > most
        ]
        if not padded:
            return []
        return [
            f"From level {padded[0]} on, inputs beyond the {most:,} dimensions of the {spec.kind} "
            "points were padded with iid numbers."
        ]

    def _stop(self, status: str, reason: str) -> Result:
        self._sampling.dispatcher.drain(self._sampling.intake, DRAIN_SECONDS)
        return self._finish(self._snapshot(status, reason))

    def _finish(self, change: Json) -> Result:
        try:
            self._store.note(**change)
            self._store.seal()
        except StorageError as error:
            summary = {**change["summary"], "status": "failed", "reason": str(error)}
            raise RunFailed(str(error), 1, self._unsaved(summary)) from None
        return Result(self._store.record.summary, self._store.shown)

    def _unsaved(self, summary: Json) -> Result:
        return Result(jsonable(summary), self._store.shown)

    def _failure(self, error: MlqmcError) -> RunFailed:
        message = str(error)
        if isinstance(error, StorageError):
            return RunFailed(
                message, 1, self._unsaved(self._snapshot("failed", message)["summary"])
            )
        if isinstance(error, SampleFailed):
            message += f"\n{replay_advice(self._session, error.address)}"
        try:
            result = self._stop("failed", message)
        except MlqmcError as further:
            summary = self._snapshot("failed", message)["summary"]
            message, result = f"{message}\n{further}", self._unsaved(summary)
        kind = RunRefused if isinstance(error, InputError) else RunFailed
        return kind(message, error.exit_code, result)


def _samples_by_pool(pools: list[Json], timings: list[Timing], windows: list[Window]) -> list[Json]:
    by_level = {window.level: window for window in windows}
    counts = {pool["name"]: dict.fromkeys(by_level, 0) for pool in pools}
    for timing in timings:
        window = by_level.get(timing.level)
        if window and timing.start >= 0 and timing.paired >= window.paired:
            used = window.overlap(window.part(timing.start, timing.start + timing.samples))
            counts[pools[timing.pool]["name"]][timing.level] += max(used.size, 0)
    return [{"name": name, "samples": list(each.values())} for name, each in counts.items()]


def replay_advice(session: Session, failure: Json) -> str:
    return (
        f"Replay it alone with:\n    {replay_command(session.store.shown, failure)}\n"
        "All finished samples are kept. Run again once the cause is fixed (with "
        "--accept-model-change after editing the model), or choose a [failures] policy."
    )
