"""A stored run as its estimator saw it, one output at a time, and that estimator."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.counts import AllowedCounts, points_in
from mlqmc_cli.core.groups import SampleRange, difference
from mlqmc_cli.core.interpolation import interpolated
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.resolutions import as_index
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.auto.estimator import AutoEstimator
from mlqmc_cli.methods.auto.guarded import GuardedEstimator
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.points.inputs.recorded import RecordedInputs
from mlqmc_cli.report.stored_study import sizes_and_order, study_of
from mlqmc_cli.statistics.coordinates import CoordinateSource
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.rates import Rates
from mlqmc_cli.statistics.refinement import Meshes
from mlqmc_cli.store.reading import RunReader

# Each statistic reads an output's samples again, so up to so many values are kept in memory.
_VALUES_HELD = 2**22
_VALUES_AT_ONCE = 2**19


class StoredRun:
    def __init__(self, reader: RunReader, outputs: Sequence[str]) -> None:
        """`outputs` are those that will be asked for, in that order."""
        self._reader, self._record, self._outputs = reader, reader.record, list(outputs)
        record = reader.record
        self.spans, self.iid = record.spans, record.identity["sampler"]["kind"] == "iid"
        self.finest = max(self.spans, key=lambda span: (span.level, span.size))
        self._dropped, self._trials = (
            record.spans_of(record.progress.get(key, [])) for key in ("dropped", "trials")
        )
        self._held: dict[str, dict[SampleRange, list[Chunk]]] = {}

    def has_one_grid(self, name: str) -> bool:
        return len({self._shape(name, span) for span in self.spans}) == 1

    def statistics(self, name: str, to_finest: Mapping[int, Any]) -> RunStatistics:
        """`to_finest` has a matrix for each level, if the output is a field on several meshes."""

        def levels(spans: Sequence[SampleRange]) -> tuple[LevelStatistics, ...]:
            usable = (
                span.level in to_finest or self._shape(name, span) == self._shape(name, self.finest)
                for span in spans
            )
            if not all(usable):
                return ()
            return tuple(self._level(name, span, to_finest.get(span.level)) for span in spans)

        terms = (
            level if tuple(signs) == difference(level.group) else level.combined(signs)
            for level, signs in zip(levels(self.spans), self._record.coefficients, strict=True)
        )
        return replace(
            self._of_levels(name, tuple(terms)),
            dropped=levels(self._dropped),
            trials=levels(self._trials),
            refined=frozenset([name] if to_finest else []),
        )

    def finest_alone(self, name: str) -> RunStatistics:
        level = self._level(name, self.finest, None)
        alone = level.transformed(lambda members: members[:1])
        return self._of_levels(name, (replace(alone, group=level.group.fine_alone),))

    def estimator(self, statistics: RunStatistics, derived: Sequence[Derived]) -> Estimator:
        """The run's own, or one that is given its coefficients if a report cannot know that."""
        setting, first = replace(self.setting, derived=tuple(derived)), statistics.levels[0].group
        if first.key:
            from mlqmc_cli.methods.fidelities.estimator import FidelityEstimator

            return FidelityEstimator(setting)
        if first.has_indices:
            from mlqmc_cli.methods.multi_index.estimator import IndexEstimator

            reached = np.max([level.group.resolution for level in statistics.levels], axis=0)
            axes = zip(as_index(first.resolution), reached, strict=True)
            ends = tuple(None if end > start else start for start, end in axes)
            return IndexEstimator(replace(setting, axis_ends=ends))
        is_independent = self.iid or setting.replications > 1
        if is_independent and setting.estimator in ("auto", "extrapolated"):
            return AutoEstimator(setting)
        plain = replace(setting, exact_levels=True)  # which spares it the bias
        if any(level.coefficients for level in statistics.levels):
            return _WithCoefficients(plain, self._record.coefficients)
        is_guarded = is_independent and self._record.summary["allocation"] == "auto"
        return (GuardedEstimator if is_guarded else Estimator)(plain)

    @functools.cached_property
    def setting(self) -> Setting:
        """As far as the run file tells it, and as far as an estimate depends on it."""
        record, summary = self._record, self._record.summary
        study, used = study_of(self._reader), summary.get("estimator")
        tolerance, rates = summary.get("tolerance", {}), study.get("rates", {})
        biases = (each["bias"] for each in summary["outputs"].values())
        name = used["name"] if used else "plain"
        return Setting(
            Goal(confidence=tolerance.get("confidence"), l2=tolerance.get("norm") == "l2"),
            AllowedCounts(most=0, extensible=not any(span.start for span in self.spans)),
            record.replications,
            self.iid,
            coarsest=[*self._dropped, *self.spans][0].group.levels[-1],
            last=self.finest.level,
            exact_levels=all(np.all(np.equal(each, 0)) for each in biases),
            step=used.get("step", 1) if used else 1,
            pooled=record.progress.get("pooled", 1),
            positions=tuple(record.progress.get("positions", ())),
            meshes=Meshes.of(*sizes_and_order(study)),
            estimator="mfmc" if study.get("method", {}).get("estimator") == "mfmc" else name,
            rates=Rates(*(rates.get(key) for key in ("alpha", "beta", "gamma", "lambda"))),
            interlacing=record.inputs.get("points", {}).get("interlacing", 1),
            # Only whether costs are declared matters to an estimate.
            cost=None if summary["cost_unit"] == "seconds" else len,
        )

    def _of_levels(self, name: str, levels: tuple[LevelStatistics, ...]) -> RunStatistics:
        layout, summary = Layout(((name, self._shape(name, self.finest)),)), self._record.summary
        return RunStatistics(layout, levels, spent=summary["total_cost"], seed=summary["seed"] or 0)

    def _shape(self, name: str, span: SampleRange) -> tuple[int, ...]:
        return self._reader.index.layouts[span.level].shapes[name]

    def _level(self, name: str, span: SampleRange, matrix: Any) -> LevelStatistics:
        def chunks() -> Iterator[Chunk]:
            for chunk in self._chunks(name, span):
                yield from [chunk] if matrix is None else _interpolated(chunk, matrix)

        replications = self._record.replications
        points = points_in(span.size, replications)
        level = LevelStatistics.of_chunks(span.group, points, replications, self.iid, chunks)
        if self._inputs is None:
            return level
        recorded, source = self._inputs
        try:
            dimension = recorded.dimension(span.resolution)
        except InputError:
            return level
        return replace(level, coordinates=functools.partial(source.of, dimension))

    @functools.cached_property
    def _inputs(self) -> tuple[RecordedInputs, CoordinateSource] | None:
        try:
            recorded = RecordedInputs(self._record.inputs)
        except InputError:
            return None
        return recorded, CoordinateSource(recorded.points)

    def _chunks(self, name: str, span: SampleRange) -> Iterator[Chunk]:
        if name not in self._held:
            self._hold_from(name)
        if name in self._held:
            return iter(self._held[name][span])
        index = self._reader.index.of_outputs([name])
        return (_of_output(chunk, name) for chunk in index.values(span))

    def _hold_from(self, name: str) -> None:
        """Reads this output and as many of the next as fit, so that many outputs take one pass."""
        spans, room, names = [*self.spans, *self._dropped, *self._trials], _VALUES_HELD, []
        for each in self._outputs[self._outputs.index(name) :]:
            room -= sum(s.size * len(s.group) * math.prod(self._shape(each, s)) for s in spans)
            if room < 0:
                break
            names.append(each)
        self._held = {each: {span: [] for span in spans} for each in names}
        index = self._reader.index.of_outputs(names)
        for span in spans if names else ():
            for chunk in index.values(span):
                for each in names:
                    self._held[each][span].append(_of_output(chunk, each))


def adds_up(mean: Floats, spread: Floats, estimate: Floats) -> bool:
    """Whether the stored levels sum to the estimate; a prolong may act on one grid too."""
    size = np.abs(estimate.ravel()) + np.nan_to_num(spread)
    return not (np.abs(mean - estimate.ravel()) > 1e-6 * np.nanmax(size, initial=0)).any()


def _of_output(chunk: Chunk, name: str) -> Chunk:
    assert chunk.layout is not None
    own = chunk.layout.columns[name]
    return Chunk(chunk.span, values=tuple(np.ascontiguousarray(y[:, own]) for y in chunk.values))


def _interpolated(chunk: Chunk, matrix: Any) -> Iterator[Chunk]:
    """In parts, since the finest mesh may be far larger. Skipped samples stay rows of NaN."""
    _, first, stop = chunk.span
    for start in range(first, stop, rows := max(_VALUES_AT_ONCE // matrix.shape[0], 1)):
        part = chunk.part(start, min(start + rows, stop))
        values = (
            np.where(np.isnan(y[:, :1]), np.nan, interpolated(matrix, y)) for y in part.values
        )
        yield Chunk(part.span, values=tuple(values))


class _WithCoefficients(Estimator):
    def __init__(self, setting: Setting, coefficients: Sequence[Sequence[float]]) -> None:
        super().__init__(setting)
        self._coefficients = coefficients

    def anew(self) -> Estimator:
        return self

    def combine(self, statistics: RunStatistics) -> RunStatistics:
        combined = map(LevelStatistics.combined, statistics.levels, self._coefficients)
        return replace(statistics, levels=tuple(combined))
