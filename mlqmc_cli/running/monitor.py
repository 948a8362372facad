"""Watches over a session's sampling: stop requests, checkpoints, progress and disk space."""

import shutil
import time
from collections.abc import Callable

from mlqmc_cli.chunk import Window
from mlqmc_cli.driver import Step
from mlqmc_cli.estimate.derived import Derived, extended_layout
from mlqmc_cli.estimate.goal import Criteria
from mlqmc_cli.estimate.planners.base import Points
from mlqmc_cli.layout import Layout
from mlqmc_cli.running.method import Method
from mlqmc_cli.running.progress import Progress
from mlqmc_cli.running.session import Session
from mlqmc_cli.store.sealing import sealed_bytes
from mlqmc_cli.wording import byte_size

_PROGRESS_SECONDS = 0.25
_WARMUPS_AHEAD = 8


class Monitor:
    def __init__(self, session: Session, method: Method, activity: str) -> None:
        self._session, self._method, self.activity = session, method, activity
        self.sampling = session.sampling(method)
        self.sampling.tick = self._tick
        self.sampling.intake.on_new_layout = self._inspect_layout
        self.sampling.intake.on_doubt = session.context.observer.warn
        self.sampling.intake.on_sample = session.watch.sample_arrived
        self.on_checkpoint: Callable[[], None] = lambda: None
        self.warnings: list[str] = []
        self._step: Step | None = None
        self._last_shown = time.monotonic()
        self._disk_checked_for: object = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._session.context.stop.started

    def _tick(self) -> None:
        self._session.context.stop.check()
        if self._session.checkpoint_if_due():
            self.on_checkpoint()
        if self._disk_checked_for is not self.sampling.asked:
            self._check_disk()
        if time.monotonic() - self._last_shown > _PROGRESS_SECONDS:
            self._show(milestone=False)

    def round_finished(self, step: Step) -> None:
        self._step = step
        self._show(milestone=True)

    def outlook(self) -> Points:
        """Counts that later rounds will probably reach: half the forecast, or a longer warm-up."""
        method, step, counts = self._method, self._step, self._method.setting.counts
        if method.loaded.study.method.allocation in ("fixed", "apriori"):
            return {}
        if step is None:
            return {lv: counts.down(_WARMUPS_AHEAD * n) for lv, n in self.sampling.asked.items()}
        forecast = method.planner.forecast(step.evidence, step.assessment)
        return {level: counts.down(count / 2) for level, count in forecast.points.items()}

    def _show(self, milestone: bool) -> None:
        self._last_shown = time.monotonic()
        sampling, step = self.sampling, self._step
        ledgers = sampling.intake.ledgers
        levels = [
            (window.level, ledgers[window.level].samples if ledgers else 0, window.size)
            for window in sampling.windows(sampling.asked)
        ]
        progress = Progress(self.activity, levels, self.seconds, self._seconds_left(milestone))
        if step:
            assessment = step.assessment
            worst, has_tolerance = assessment.worst, assessment.goal.has_tolerance
            progress = Progress(
                f"{self.activity}, round {len(sampling.rounds) + (not milestone)}",
                levels,
                self.seconds,
                progress.seconds_left,
                assessment.criteria.label(worst),
                float(assessment.estimate[assessment.worst_column]),
                float(assessment.criteria.size(assessment.error)[worst]),
                float(assessment.yardstick[worst]) if has_tolerance else None,
            )
        self._session.context.observer.show(progress, milestone)

    def _seconds_left(self, between_rounds: bool) -> float | None:
        sampling, step = self.sampling, self._step
        seconds = sampling.dispatcher.backlog()
        if step and step.decision.points and step.decision.cost_to_go:
            later = step.decision.cost_to_go
            if not between_rounds:
                later -= self._method.planner.price(step.decision.points, step.evidence)
            seconds += max(later, 0) * sampling.seconds_per_cost(step.evidence)
        return seconds / sampling.dispatcher.pool.capacity or None

    def _inspect_layout(self, layout: Layout) -> None:
        """A misspelt output name is refused at the first sample, not after the warm-up."""
        derived = self._method.loaded.study.derived
        full = extended_layout(layout, [Derived(name, **vars(d)) for name, d in derived.items()])
        Criteria(self._method.setting.goal, full)
        self._check_disk()

    def _check_disk(self) -> None:
        sampling, step, growth = self.sampling, self._step, 1.0
        self._disk_checked_for = sampling.asked
        if self.warnings:
            return
        if step and step.decision.points and step.decision.cost_to_go:
            asked = self._method.planner.price(step.decision.points, step.evidence)
            growth = (step.evidence.spent + step.decision.cost_to_go) / (
                step.evidence.spent + asked
            )
        self.warnings = disk_warning(self._session, sampling.windows(sampling.asked), growth)
        for warning in self.warnings:
            self._session.context.observer.warn(warning)


def disk_warning(session: Session, windows: list[Window], growth: float = 1.0) -> list[str]:
    """If `growth` times these samples will not fit."""
    store, output = session.store, session.method.loaded.study.output
    if not output.samples:
        return []
    width, wanted = 1, 0.0
    for window in windows:
        if layout := store.stock.layouts.get(window.level):
            width = layout.width
        inputs = session.evaluator.simulation.dimension(window.level) if output.inputs else 0
        wanted += 8 * window.size * (width * (1 + window.paired) + inputs)
    # Sealing copies the journal into the run file before it frees the journal.
    needed = 2 * growth * wanted - sealed_bytes(store.stock)
    if needed <= (free := shutil.disk_usage(store.path.parent).free):
        return []
    return [
        f"The samples will need about {byte_size(needed)} of disk space, but {byte_size(free)} "
        "is free. Choose a larger disk with -o, or set output.samples = false to keep moments only."
    ]
