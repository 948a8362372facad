"""Watches over a loop: stop requests, checkpoints, progress, disk space and the model's files."""

import shutil
from collections import Counter
from dataclasses import replace

from mlqmc_cli.commands.progress import Progress
from mlqmc_cli.commands.running.session import Session
from mlqmc_cli.core.groups import Counts, SampleRange
from mlqmc_cli.core.wording import byte_size
from mlqmc_cli.methods.runaway import Forecasts
from mlqmc_cli.sampling.loop import Listener, Loop, Step
from mlqmc_cli.sampling.time_left import TimeLeft, round_left
from mlqmc_cli.statistics.derived import extended_layout
from mlqmc_cli.statistics.goal import Criteria

# The time left takes a look at every worker's batch, so large jobs show it less often.
_PROGRESS_SECONDS, _SECONDS_PER_WORKER = 0.25, 1e-3


class Monitor(Listener):
    def __init__(self, session: Session, activity: str) -> None:
        self.session, self._activity, self._observer = session, activity, session.context.observer
        self.warnings: list[str] = []
        self._forecasts, self._time_left = Forecasts(), TimeLeft()
        self._last_shown, self._round_shown = session.dispatcher.clock(), Counts()
        self._chunks_seen, self._inspected = 0, (0, 0)

    def tick(self, loop: Loop) -> None:
        self.samples_taken(loop)
        self.session.context.stop.check()
        if self.session.checkpoint_if_due():
            self.checkpoint_made(loop)
        pause = max(_PROGRESS_SECONDS, _SECONDS_PER_WORKER * loop.dispatcher.executor.capacity)
        # A sample that is evaluated in this very process may keep the next tick away for hours.
        is_new_round = (
            loop.sampler.asked is not self._round_shown and loop.sampler.receiver.expected
        )
        if is_new_round or loop.dispatcher.clock() - self._last_shown > pause:
            self._show(loop, milestone=False)

    def checkpoint_made(self, loop: Loop) -> None:
        pass

    def samples_taken(self, loop: Loop) -> None:
        store, sampler = self.session.store, loop.sampler
        if sampler.receiver.chunks > self._chunks_seen:
            self._chunks_seen = sampler.receiver.chunks
            self.session.watch.sample_arrived()
        for warning in store.record.diagnostics.get("pools", {}).values():
            self._observer.warn(warning)
        if self._inspected != (state := (len(store.index.layouts), len(sampler.rounds) + 1)):
            self._inspected = state
            # A misspelt output name is refused at the first sample, not after the warm-up.
            for layout in store.index.layouts.values():
                Criteria(loop.setting.goal, extended_layout(layout, loop.setting.derived))
                if loop.setting.calibration:
                    loop.setting.calibration.columns_in(layout)
            self._check_disk(loop)

    def round_finished(self, loop: Loop, step: Step) -> None:
        self._show(loop, milestone=True)
        if warning := self._forecasts.warning(step.assessment, step.decision):
            self._observer.warn(warning)

    def _show(self, loop: Loop, milestone: bool) -> None:
        self._last_shown, self._round_shown = loop.dispatcher.clock(), loop.sampler.asked
        sampler, expected = loop.sampler, loop.sampler.receiver.expected
        done, wanted = Counter[int](), Counter[int]()
        for span in sampler.spans(sampler.asked):
            done[span.level] += expected[span.group].samples if expected else 0
            wanted[span.level] += span.size
        levels = [(level, done[level], wanted[level]) for level in sorted(wanted)]
        of_round = round_left(loop, between_rounds=milestone)
        left = of_round and self._time_left.of(loop, of_round)
        progress = Progress(self._activity, levels, self.session.seconds, left, of_round)
        if loop.step:
            found = loop.step.assessment
            progress = replace(
                progress,
                activity=f"{self._activity}, round {len(sampler.rounds) + (not milestone)}",
                output=found.criteria.label(found.worst),
                estimate=float(found.estimate[found.worst_column]),
                error=float(found.criteria.size(found.error)[found.worst]),
                confidence=found.goal.confidence,
                tolerance=float(found.error_scale[found.worst])
                if found.goal.has_tolerance
                else None,
                going_on_for=_why_it_goes_on(loop.step),
            )
        self.session.status.show(progress)
        self._observer.show(progress, milestone)

    def _check_disk(self, loop: Loop) -> None:
        step, growth = loop.step, 1.0
        if step and step.decision.counts and step.decision.cost_to_go:
            asked = loop.method.planner.price_of(step.decision.counts, step.statistics)
            growth = (step.statistics.spent + step.decision.cost_to_go) / (
                step.statistics.spent + asked
            )
        spans = loop.sampler.spans(loop.sampler.asked)
        self.warnings = self.warnings or disk_warning(self.session, spans, growth)
        for warning in self.warnings:
            self._observer.warn(warning)


def _why_it_goes_on(step: Step) -> str:
    """Empty unless the error that is shown lies within the tolerance that is shown."""
    found = step.assessment
    seems_met = (found.criteria.size(found.error) <= found.error_scale).all()
    if not (found.goal.has_tolerance and step.decision.counts and seems_met):
        return ""
    if not found.within_tolerance.all():
        return "the tolerance is relative to the smallest mean that the error allows"
    return "tolerance.theta is not met yet" if step.decision.is_forecast else step.decision.reason


def disk_warning(session: Session, spans: list[SampleRange], growth: float = 1.0) -> list[str]:
    """A warning, in a list, if `growth` times these samples will not fit on the disk."""
    store, output = session.store, session.setup.loaded.study.output
    if not output.samples:
        return []
    width, wanted = 1, 0.0
    for span in spans:
        if layout := store.index.layouts.get(span.level):
            width = layout.width
        inputs = session.evaluator.simulation.dimension(span.resolution) if output.inputs else 0
        wanted += 8 * span.size * (width * len(span.group) + inputs)
    # Sealing copies the journal into the run file before it frees the journal.
    needed = 2 * growth * wanted - store.index.value_bytes
    if needed <= (free := shutil.disk_usage(store.path.parent).free):
        return []
    return [
        f"The samples will need about {byte_size(needed)} of disk space, but {byte_size(free)} "
        "is free. Choose a larger disk with -o, or set output.samples = false to keep moments only."
    ]
