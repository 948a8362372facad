"""Each output's mean on each mesh of a stored run, from differences at shared points."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.counts import points_in
from mlqmc_cli.core.groups import SampleRange, is_ladder
from mlqmc_cli.core.moments import merged
from mlqmc_cli.core.summary import Summary, is_calibration
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.auto.guarded import GuardedAssessment
from mlqmc_cli.methods.targeted.rare.report import RARE_EVENTS
from mlqmc_cli.report.fields import maps_to_finest
from mlqmc_cli.report.stored_statistics import StoredRun, adds_up
from mlqmc_cli.report.stored_study import study_of
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.store.reading import RunReader

_NEEDS_THE_MODEL = "only the model's prolong can compare its levels"


class LevelMeans(NamedTuple):
    """Arrays are (level, entry)."""

    means: Floats
    step_errors: Floats  # of the first mean, and then of each difference from the level before


class NotByLevel(Exception):
    """An output's means cannot be given level by level. The message says why."""


class MeansByLevel:
    def __init__(self, reader: RunReader, summary: Summary) -> None:
        """Raises InputError unless the run has a ladder of two levels or more."""
        self._reader, self._summary, study = reader, summary, study_of(reader)
        self._emulated = cast(dict[str, Any], summary).get("emulator") or {}
        self._derived = {
            name: Derived(name, **{"of": "q"} | table)
            for name, table in study.get("derived", {}).items()
        }
        spans = reader.record.spans
        if not summary["outputs"]:
            raise InputError("Some levels have no samples yet. Run the study.")
        if "level_means" in self._emulated:
            self.levels, on_ladder = list(self._emulated["levels"]), True
        elif is_calibration(summary):
            raise InputError("A mesh study of a calibration needs a finished run on the emulator.")
        else:
            self.levels = [span.level for span in spans]
            on_ladder = is_ladder(span.group for span in spans)
        if not on_ladder or study.get("model", {}).get("fidelities"):
            raise InputError("A mesh study needs a ladder of meshes, which this run's are not.")
        if len(self.levels) < 2:
            raise InputError("A mesh study compares meshes, and this run has one level only.")

    def of(self, name: str) -> LevelMeans:
        derived = self._derived.get(name)
        if given := self._emulated.get("level_means", {}).get(name):
            arrays = (np.array(given[key], float) for key in ("mean", "step_error"))
            return LevelMeans(*(each.reshape(len(self.levels), -1) for each in arrays))
        if derived and derived.over:
            return _ratio(self.of(derived.of), self.of(derived.over))
        if "level_means" in self._emulated or (derived and derived.functional is None):
            raise NotByLevel("it is not estimated level by level")
        is_rare = "evaluations" in (RARE_EVENTS.entry(self._summary) or {}).get(name, ())
        if is_rare or any(level.get("serves") == name for level in self._summary["levels"]):
            raise NotByLevel("it is estimated from samples of its own")
        if not self._reader.record.identity["output"]["samples"]:
            return self._from_moments(name)
        return self._from_samples(derived.of if derived else name, derived)

    @functools.cached_property
    def _run(self) -> StoredRun:
        layout = self._reader.index.layouts[self.levels[0]]
        return StoredRun(self._reader, list(layout.columns))

    def _from_samples(self, name: str, derived: Derived | None) -> LevelMeans:
        """By the run's own estimator, whose control variates sharpen the differences."""
        shape = np.shape(self._summary["outputs"][name]["estimate"])
        to_finest = maps_to_finest(self._reader.record, name, math.prod(shape[1:]))
        if not (to_finest or self._run.has_one_grid(name)):
            raise NotByLevel(_NEEDS_THE_MODEL)
        stored = self._run.statistics(name, to_finest)
        self._require_plain_sum(name, stored.plain_estimate, stored.levels[0].fine.variance)
        if derived:
            assessment, _ = next(self._run.estimator(stored, [derived]).assess_derived(stored))
            found = _summed(assessment.statistics.levels)
            if isinstance(assessment, GuardedAssessment) and assessment.noise is not None:
                # A statistic's influences have long tails, which the plain errors understate.
                found.step_errors[1:] = assessment.noise[1 - len(self.levels) :]
            return found
        return _summed(self._run.estimator(stored, []).combine(stored).levels)

    def _from_moments(self, name: str) -> LevelMeans:
        record, index = self._reader.record, self._reader.index

        def level(span: SampleRange) -> LevelStatistics:
            moments = functools.reduce(merged, (each.moments for each in index.chunks(span)), None)
            assert moments is not None
            points = points_in(span.size, record.replications)
            return LevelStatistics.of(span.group, moments, points, self._run.iid, lambda: iter(()))

        if not self._run.has_one_grid(name):
            raise NotByLevel(_NEEDS_THE_MODEL)
        levels = list(map(level, record.spans))
        owns = [index.layouts[span.level].columns[name] for span in record.spans]
        terms = [(each.correction, own) for each, own in zip(levels, owns, strict=True)]
        means = np.cumsum([term.mean[own] for term, own in terms], axis=0)
        self._require_plain_sum(name, means[-1], levels[0].fine.variance[owns[0]])
        return LevelMeans(means, np.sqrt([term.error_variance[own] for term, own in terms]))

    def _require_plain_sum(self, name: str, total: Floats, variance: Floats) -> None:
        parts = self._summary["outputs"][name]
        estimate = np.array(parts.get("plain_estimate", parts["estimate"]), float)
        if not adds_up(total, np.sqrt(variance), estimate):
            raise NotByLevel(_NEEDS_THE_MODEL)


def _summed(levels: Sequence[LevelStatistics]) -> LevelMeans:
    means = np.cumsum([level.term.mean for level in levels], axis=0)
    return LevelMeans(means, np.sqrt([level.term.error_variance for level in levels]))


def _ratio(above: LevelMeans, below: LevelMeans) -> LevelMeans:
    """The two errors are added, since their correlation is not known."""
    with np.errstate(all="ignore"):
        means = above.means / below.means
        errors = (above.step_errors + np.abs(means) * below.step_errors) / np.abs(below.means)
    return LevelMeans(means, errors)
