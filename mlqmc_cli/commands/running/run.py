"""`mlqmc run`: starts or continues a study's run, and records how it went."""

import json
import operator
import shlex
from dataclasses import replace
from typing import NotRequired, TypedDict

from mlqmc_cli.commands.running import ignored_level
from mlqmc_cli.commands.running.monitor import Monitor
from mlqmc_cli.commands.running.session import (
    Context,
    Session,
    given_levels,
    open_session,
    without_solver_if_unneeded,
)
from mlqmc_cli.commands.summarising import summary as summaries
from mlqmc_cli.core.chunk import Timing
from mlqmc_cli.core.designs import Trial
from mlqmc_cli.core.groups import Role, SampleRange
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.core.summary import FINISHED, PoolEntry, Status, Summary
from mlqmc_cli.core.wording import counted
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.execute.stopping import Interrupted
from mlqmc_cli.execute.topology import DEFAULT_POOL
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.ladder.explanation import mesh_error
from mlqmc_cli.methods.planner import Decision
from mlqmc_cli.points.capacity import limits
from mlqmc_cli.report.failures import replay_command
from mlqmc_cli.result import Result
from mlqmc_cli.sampling.budget import OutOfTime
from mlqmc_cli.sampling.loop import Loop, Step
from mlqmc_cli.sampling.receiver import SampleFailed, most_failures_by_chance, too_many_failures
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.store.format import counts_of, round_entry
from mlqmc_cli.store.record import Json, rounds_with
from mlqmc_cli.store.writing import StorageError
from mlqmc_cli.study.loading import LoadedStudy

# How long samples that are about to finish are waited for, once a run has to stop.
DRAIN_SECONDS = 1.5
_NO_POOLS = {"name": DEFAULT_POOL, "parameters": {}}
_PLANNER_TABLES = ("tolerance", "budget", "method", "levels", "rates", "derived")


class _Change(TypedDict):
    """A change to the run's record."""

    summary: Summary
    progress: NotRequired[Json]
    diagnostics: NotRequired[Json]
    rounds: NotRequired[list[Json]]


class RunFailed(MlqmcError):
    def __init__(self, message: str, exit_code: int, result: Result) -> None:
        super().__init__(message)
        self.exit_code, self.result = exit_code, result


class RunRefused(RunFailed, InputError):
    """The study proved invalid only once there were samples."""


def run_study(loaded: LoadedStudy, context: Context) -> Result:
    with open_session(loaded, without_solver_if_unneeded(loaded, context)) as session:
        return Run(session).complete()


def planner_inputs(loaded: LoadedStudy) -> str:
    """All that a planner's decisions depend on, besides the samples."""
    tables = {name: loaded.study.model_dump()[name] for name in _PLANNER_TABLES}
    # A key that is newer than a run file leaves its aim the same while it changes nothing.
    if loaded.study.estimator == "plain":
        del tables["method"]["estimator"]
        tables["levels"]["coarsest"] = loaded.study.levels.coarsest or 0
    if loaded.study.levels.step == "auto":
        del tables["levels"]["step"]
    if loaded.study.levels.size is None:
        del tables["levels"]["size"], tables["levels"]["order"]
    if loaded.study.tolerance.rarest is None:
        del tables["tolerance"]["rarest"]
    for table, key in (("budget", "runs"), ("method", "batch"), ("tolerance", "posterior")):
        if tables[table][key] is None:
            del tables[table][key]
    if loaded.study.calibration:
        tables["calibration"] = loaded.study.calibration.as_written()
    if design := loaded.study.design:
        tables["design"] = design.as_written()
    model = loaded.study.model
    return json.dumps([tables, model and (model.cost, model.max_level)], sort_keys=True)


class Run(Monitor):
    def __init__(self, session: Session) -> None:
        super().__init__(session, session.setup.loaded.name)
        self._setup, self._store, self._loop = session.setup, session.store, session.loop(self)
        self._earlier_seconds = self._store.record.progress.get("seconds", 0.0)

    def complete(self) -> Result:
        opening = self._first_round()
        try:
            opening = self._unless_level_is_ignored(opening)
            step = self._loop.run(opening)
            self._refuse_too_many_failures(step.statistics)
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
        return self._finish(
            self._change(step.decision.status, step.decision.reason, step.assessment)
        )

    def _first_round(self) -> Decision:
        """The round to begin with: the one that was under way, or else the planner's."""
        record, aim, loop = self._store.record, planner_inputs(self._setup.loaded), self._loop
        latest = record.latest_round if record.progress.get("aim") == aim else None
        if latest and all(g.level <= loop.setting.last for g in counts_of(latest)):
            opening = Decision(record.counts_of(latest), reason=latest["reason"])
        else:
            stored = self.session.stored_counts(loop)
            counts = self._setup.planner.resume(stored)
            opening = Decision(
                counts, reason="the samples of an earlier run" if stored else "warm-up"
            )
            if (cost := loop.spent(counts)) > loop.spent(stored):
                self._setup.refuse_unaffordable(
                    cost, sum(loop.evaluations(counts)) + record.repeated_runs
                )
        if (kept := len(self._store.index)) and (record.latest_round or not record.reused):
            self._observer.tell(
                f"Continuing {self._store.shown}, which holds {counted(kept, 'sample')}."
            )
        self._store.note_designs(opening.counts or ())
        self._store.note(
            study=self.session.study_as_run(),
            summary={**record.summary, "status": "running", "reason": ""},
            progress={"aim": aim, "open_round": self._round_entry(opening), "only_checked": False},
        )
        return opening

    def _unless_level_is_ignored(self, opening: Decision) -> Decision:
        """`opening`, or only its coarsest level if a program proves to ignore the level."""
        assert opening.counts is not None
        if not (first := ignored_level.first_samples(self.session, opening.counts)):
            return opening
        self._loop.take_first(first, opening.counts)
        if not ignored_level.is_ignored(self.session, self._loop.sampler.spans(first)):
            return opening
        self._setup = self.session.setup = ignored_level.on_coarsest_level(self.session, first)
        self._observer.warn(self._setup.notes[-1])
        self._loop = self.session.loop(self)
        self._loop.sampler.rounds.insert(0, first)  # so that their cost is counted
        last = self._setup.setting.last
        # An emulator passes over the finer levels' runs, and they show the next launch the same.
        kept = (g for g in opening.counts if g.level <= last or g.role is Role.TRAINING)
        return replace(opening, counts={group: opening.counts[group] for group in kept})

    def checkpoint_made(self, loop: Loop) -> None:
        self._store.note(**self._snapshot("running", ""))

    def round_finished(self, loop: Loop, step: Step) -> None:
        change = self._change("running", "", step.assessment)
        rounds = rounds_with(given_levels(self._setup.loaded), self._store.record.rounds)
        if not rounds or counts_of(rounds[-1]) != step.statistics.counts:
            summary = change["summary"]
            entry = self._round_entry(replace(step.asked, counts=step.statistics.counts)) or {}
            totals = {"cost": summary["total_cost"], "seconds": summary["seconds"]}
            change["rounds"] = [{**entry, **summary["worst"], **totals}]
        change["progress"]["open_round"] = self._round_entry(step.decision)
        if step.decision.notice:
            change["progress"]["notice"] = step.decision.notice
            self._observer.tell(step.decision.notice)
        self._store.note_designs(step.decision.counts or ())
        self._store.note(**change)
        super().round_finished(loop, step)
        self.session.watch.round_finished(self.session.recheck(loop))

    def _round_entry(self, decision: Decision) -> Json | None:
        """The decision as the run file holds it, or None if it ends the run."""
        if not decision.counts:
            return None
        given = given_levels(self._setup.loaded)
        return round_entry(decision.counts) | {"reason": decision.reason, "given": given}

    def _refuse_too_many_failures(self, statistics: RunStatistics) -> None:
        """A rare event counts its own samples' failures in its error, where they could matter."""
        drawn = [lv for lv in statistics.levels + statistics.auxiliary if not lv.group.has_proposal]
        samples = sum(level.samples for level in drawn)
        skipped = samples - sum(level.count for level in drawn)
        allowed = self._setup.loaded.study.failures.max_fraction
        # A few dozen runs, which reach far into the tails, show the share only roughly.
        most = most_failures_by_chance if statistics.is_emulated else operator.mul
        if allowed and skipped > most(allowed, samples):
            raise MlqmcError(too_many_failures(skipped, samples, allowed))

    def _snapshot(self, status: Status, reason: str) -> _Change:
        """The change that stores the summary as it stands in the middle of a round."""
        if not self._loop.sampler.receiver.expected:  # still reading the earlier samples
            return {"summary": self._store.record.summary | {"status": status, "reason": reason}}
        try:
            assessment = self._loop.assess()
        except MlqmcError:  # the run is ending for that very reason
            assessment = None
        return self._change(status, reason, assessment)

    def _change(self, status: Status, reason: str, assessment: Assessment | None) -> _Change:
        loop, summary = self._loop, self._summary(status, reason, assessment)
        times = {"seconds": summary["seconds"], "sampling_seconds": loop.budget.seconds}
        change = _Change(summary=summary, progress=summaries.used_samples(loop, assessment) | times)
        if assessment:
            change["diagnostics"] = {"run": summaries.level_diagnostics(assessment, loop.costs)}
        if assessment and status in FINISHED:
            change["diagnostics"] |= summaries.kept_by_analyses(assessment)
        return change

    def _summary(self, status: Status, reason: str, assessment: Assessment | None) -> Summary:
        loop, record, present = self._loop, self._store.record, self._loop.sampler.present_counts()
        summary = summaries.blank_summary(self._setup, self.session.seed, status, reason)
        summaries.add_levels(summary, summaries.sampled_levels(loop))
        summary["total_cost"] = assessment.statistics.spent if assessment else loop.spent(present)
        summary["evaluations"] = loop.evaluations(present)
        if reused := loop.sampler.spans(record.reused):
            summary["reused_runs"] = sum(span.size for span in reused)
        if record.repeated_runs:
            summary["repeated_runs"] = record.repeated_runs
        summary["seconds"] = self._earlier_seconds + self.session.seconds
        summary["stored_samples"] = len(self._store.index)
        if (pools := record.identity["pools"]) != [_NO_POOLS]:
            spans = sorted(loop.sampler.spans(present), key=lambda span: span.level)
            if any(group.is_sampled for group in present):
                spans = [span for span in loop.sampler.spans(present) if not span.group.serves]
            summary["pools"] = _samples_by_pool(pools, record.timings, spans)
        findings: list[str] = []
        if assessment:
            summary = {**summary, **summaries.answer(assessment)}
            summaries.add_level_statistics(summary["levels"], assessment)
        if assessment and status in FINISHED:
            inputs = self.session.evaluator.simulation.inputs
            findings = summaries.conclude(summary, assessment, inputs)
            if (used := summary["estimator"]) and not assessment.statistics.is_emulated:
                used["words"] = f"{record.progress.get('notice', '')} {used['words']}".strip()
            if self._aims_at_one_mesh:
                summary["mesh_error"] = mesh_error(assessment, record.units)
        if status != "running":
            summary["warnings"] += self._warnings(summary, findings)
        return summary

    @property
    def _aims_at_one_mesh(self) -> bool:
        study, simulation = self._setup.loaded.study, self.session.evaluator.simulation
        has_meshes = simulation.has_levels and not study.fidelity_names
        return has_meshes and study.levels.finest is not None

    def _warnings(self, summary: Summary, findings: list[str]) -> list[str]:
        found = [summary["reason"]] if summary["status"] in ("unconverged", "failed") else []
        found += findings
        expected = self._loop.sampler.receiver.expected
        groups = [each for group, each in expected.items() if not group.may_fail]
        found += [
            f"The model failed at {each.skipped} of {each.samples} "
            f"{Trial.EXTREME_INPUTS if group.role is Role.TRAINING else group.serves}, which only "
            "test the error. The estimate takes it to behave there as it does nearby. "
            "`mlqmc report failures` lists them."
            for group, each in expected.items()
            if group.may_fail and group.serves != Trial.FAILED_POINTS and each.skipped
        ]
        if skipped := sum(each.skipped for each in groups):
            share = skipped / sum(each.samples for each in groups)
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
        receiver = self._loop.sampler.receiver
        if receiver.lost_batches and not receiver.failures_seen:
            found.append(
                f"{receiver.lost_batches[0]} Its samples were evaluated again, without fault."
            )
        found += self._store.record.diagnostics.get("pools", {}).values()
        found += self._padding_note() + self.session.watch.warnings + self.warnings
        return list(dict.fromkeys(found))

    def _padding_note(self) -> list[str]:
        spec, simulation = self.session.evaluator.job.points, self.session.evaluator.simulation
        if not spec.padding:
            return []
        most = limits(spec).dimension
        used = (group.resolution for group in self._loop.sampler.asked if not group.serves)
        padded = [each for each in used if simulation.dimension(each) > most]
        if not padded:
            return []
        return [
            f"From level {padded[0]} on, inputs beyond the {most:,} dimensions of the {spec.kind} "
            "points were padded with iid numbers."
        ]

    def _stop(self, status: Status, reason: str) -> Result:
        self._loop.dispatcher.drain(self._loop.sampler.receiver, DRAIN_SECONDS)
        return self._finish(self._snapshot(status, reason))

    def _finish(self, change: _Change) -> Result:
        try:
            self._store.note(**change)
            self._store.seal()
        except StorageError as error:
            summary = change["summary"] | {"status": "failed", "reason": str(error)}
            raise RunFailed(str(error), 1, self._unsaved(summary)) from None
        return Result(self._store.record.summary, self._store.shown)

    def _unsaved(self, summary: Summary) -> Result:
        return Result(jsonable(summary), self._store.shown)

    def _failure(self, error: MlqmcError) -> RunFailed:
        message = str(error)
        if isinstance(error, StorageError):
            return RunFailed(
                message, 1, self._unsaved(self._snapshot("failed", message)["summary"])
            )
        if isinstance(error, SampleFailed):
            message += f"\n{replay_advice(self.session, error.address)}"
        try:
            result = self._stop("failed", message)
        except MlqmcError as further:
            summary = self._snapshot("failed", message)["summary"]
            message, result = f"{message}\n{further}", self._unsaved(summary)
        kind = RunRefused if isinstance(error, InputError) else RunFailed
        return kind(message, error.exit_code, result)


def _samples_by_pool(
    pools: list[Json], timings: list[Timing], spans: list[SampleRange]
) -> list[PoolEntry]:
    """How many of each group's samples in use each pool evaluated. An emulator's go by level."""

    def entry(span: SampleRange) -> int:
        return span.level if span.group.role is Role.TRAINING else span.group.stream

    used_on = {span.group.fine_alone: span for span in spans}
    counts = {pool["name"]: dict.fromkeys(map(entry, spans), 0) for pool in pools}
    for timing in timings:
        span = used_on.get(timing.group.fine_alone)
        if span and timing.start >= 0 and timing.group.contains(span.group):
            used = span.overlap(span.part(timing.start, timing.start + timing.samples))
            counts[pools[timing.pool]["name"]][entry(span)] += max(used.size, 0)
    return [{"name": name, "samples": list(each.values())} for name, each in counts.items()]


def replay_advice(session: Session, failure: Json) -> str:
    if session.setup.loaded.model_object is not None:  # `mlqmc replay` has no file to load it from
        path = str(session.store.shown)
        return (
            "To debug it, call the model yourself with its level and inputs, which this lists in "
            f"full:\n    mlqmc report failures {shlex.quote(path)} --json\n"
            "All finished samples are kept. An edited model counts as another design: to go on "
            f'with these samples, give the study "output": {{"path": {path!r}}} and pass '
            "accept_model_change=True. Or choose a [failures] policy."
        )
    return (
        f"Replay it alone with:\n    {replay_command(session.store.shown, failure)}\n"
        "All finished samples are kept. Run again once the cause is fixed (with "
        "--accept-model-change after editing the model), or choose a [failures] policy."
    )
