"""From addresses to samples: what every worker runs."""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from mlqmc_cli.arrays import Floats, keep_freed_memory
from mlqmc_cli.core.chunk import Chunk, Failure, joined
from mlqmc_cli.core.counts import call_size, fixed_size, in_fixed_sizes
from mlqmc_cli.core.groups import Group, Role, SampleRange
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.resolutions import Resolution, encoded
from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.execute.messages import Evaluated, Fatal, Job, Ready
from mlqmc_cli.model.labels import ShapeError
from mlqmc_cli.model.outputs import Named, shapes
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.model.source import model_traceback
from mlqmc_cli.on_demand import steady_clock
from mlqmc_cli.points import PointStream, limits
from mlqmc_cli.points.designed import stream_of
from mlqmc_cli.points.iid import prepare_to_draw

_CACHE_VALUES = 2**16
_MOST_BLOCK_VALUES = 2**22
_MOST_FAILURES_DESCRIBED = 100
_OPEN_STREAMS = 256
_LONGEST_INPUT_STORED = 2**16
# The moments of a few wide samples outweigh the samples, so they are taken where they arrive.
_WIDE, _FEW = 1024, 16
# A probe longer than this is its own timing; a shorter one is repeated for at least so long.
_LONG_PROBE, _TIMING_RUN_SECONDS = 10.0, 0.03
_LARGEST_TIMING_RUN = 2**14
_THREAD_HINT = (
    "On MPI rank 0, mlqmc runs the model in a thread. To avoid that, start one more rank and set "
    "resources.dedicated_coordinator = true.\n"
)


class _Stopped(Exception):
    """A failure that the policy does not carry on from."""


@dataclass
class _BlockSize:
    """Rows in one call: what fits the cache, or more while that proves much faster.

    A model that loops over time steps in Python costs the same for 4 rows as for 400.
    """

    rows: int
    most: int
    _previous: tuple[int, float] | None = None
    _warm: bool = False

    def observe(self, rows: int, seconds: float) -> None:
        if rows < self.rows or self.rows > self.most:
            return
        if not self._warm:  # a first call may load or compile, and make any next one look fast
            self._warm = True
        elif self._previous and seconds / rows > 0.7 * self._previous[1]:
            self.rows, self.most = self._previous[0], 0
        elif self.rows < self.most:
            self._previous, self.rows = (rows, seconds / rows), min(4 * rows, self.most)


@dataclass
class _Level:
    dimension: int  # 0 if the model draws its own numbers
    block: _BlockSize
    layout: Layout | None = None
    warm: bool = False
    drawn: tuple[SampleRange, Floats] | None = None
    compiled: set[tuple[int, int]] = field(default_factory=set)  # members and rows of calls so far


class Evaluator:
    def __init__(self, job: Job, simulation: Simulation | None = None) -> None:
        keep_freed_memory()
        self.job = job
        self.simulation = simulation or Simulation(job.model)
        self._levels: dict[Resolution, _Level] = {}
        self._stream = functools.lru_cache(_OPEN_STREAMS)(self._open_stream)
        # Told which samples are in the model (or an empty range), so a crash has an address.
        self.announce: Callable[[int, int], None] = lambda start, stop: None
        # Around each call of the model: brings in the other ranks that share the sample.
        self.around_model: Callable[[SampleRange], contextlib.AbstractContextManager[object]]
        self.around_model = contextlib.nullcontext

    def ready(self) -> Ready:
        return Ready(self.simulation.max_level, self.simulation.fixed_batch_sizes)

    def _level(self, level: Resolution) -> _Level:
        if level not in self._levels:
            dimension = self.simulation.dimension(level)
            rows, most = (
                max(size // max(dimension, 4), 1) for size in (_CACHE_VALUES, _MOST_BLOCK_VALUES)
            )
            if self.simulation.fixed_batch_sizes:
                rows = most = fixed_size(most)
            if self.job.model.batch_size:
                rows = most = self.job.model.batch_size
            self._levels[level] = _Level(dimension, _BlockSize(rows, most))
        return self._levels[level]

    def _open_stream(self, group: Group) -> PointStream:
        return stream_of(self.job.points, group, self._level(group.resolution).dimension)

    def inputs(self, span: SampleRange) -> Floats | None:
        state = self._level(span.resolution)
        if not state.dimension:
            return None
        if state.drawn:
            block, drawn = state.drawn
            if block.group == span.group and block.start <= span.start <= span.stop <= block.stop:
                return drawn[span.start - block.start : span.stop - block.start].copy()
        stream = self._stream(span.group.fine_alone)
        return self.simulation.inputs.of_samples(stream, span)

    def evaluate(self, span: SampleRange, most_seconds: float = math.inf) -> Evaluated:
        state = self._level(span.resolution)
        if state.dimension:
            self._stream(span.group.fine_alone)  # opening it is no part of a sample's time
        if self.job.points.kind == "iid":
            prepare_to_draw(span.size * state.dimension)
        try:
            self.simulation.set_up(span.group)
        except ModelUnavailable as error:
            return Evaluated(unfinished=span, fatal=Fatal.of(error))
        result = Evaluated(began=time.time(), cold=not state.warm)
        state.warm, started = True, steady_clock()
        pieces: list[Chunk] = []
        compiled = len(state.compiled)
        try:
            for block in self._blocks(span, state):
                self._evaluate_block(block, pieces, result.failures)
                if block.stop < span.stop and steady_clock() - started > most_seconds:
                    result.unfinished = span.part(block.stop, span.stop)
                    break
        except _Stopped:
            pass
        except ModelUnavailable as error:
            result.fatal = Fatal.of(error)
            reached = pieces[-1].span.stop if pieces else span.start
            result.unfinished = span.part(reached, span.stop)
        result.seconds = steady_clock() - started
        result.cold |= len(state.compiled) > compiled
        result.chunks = [self._finished(run, state.layout) for run in _adjacent(pieces)]
        return result

    def probe(self, sample: SampleRange) -> Evaluated:
        """The sample, and the time per sample after set-up, in calls of a useful size."""
        result, size, capacity = self.evaluate(sample), 1, limits(self.job.points)
        if sample.group.role is Role.TRAINING:  # an emulator's few runs are never batched
            return result
        chosen = sample.group.design and sample.group.design.size
        room = (chosen or capacity.points * self.job.points.replications) - sample.start
        most = min(room, _LARGEST_TIMING_RUN) if capacity.extensible else 1
        quickest = math.inf
        while result.seconds < _LONG_PROBE and not (result.failures or result.fatal):
            again = self.evaluate(sample.part(sample.start, sample.start + size))
            if again.failures or again.fatal:
                break
            # A slow call is made twice, since a new size can set off compiling or allocating.
            confirmed = quickest < math.inf or again.seconds > _LONG_PROBE / 10
            quickest = min(quickest, again.seconds)
            result.timing_run = (size, quickest)
            if quickest < _TIMING_RUN_SECONDS and 4 * size <= most:
                size, quickest = 4 * size, math.inf
            elif confirmed:
                break
        return result

    def _blocks(self, span: SampleRange, state: _Level) -> Iterator[SampleRange]:
        if self.simulation.fixed_batch_sizes and state.dimension:
            yield from self._fixed_blocks(span, state)
            return
        start = span.start
        while start < span.stop:
            if not state.dimension:
                stop = min(start - start % call_size(start) + call_size(start), span.stop)
                yield span.part(start, stop)
            elif self.simulation.vectorized:
                stop, began = min(start + state.block.rows, span.stop), steady_clock()
                yield span.part(start, stop)
                state.block.observe(stop - start, steady_clock() - began)
            else:
                stop = min(start + state.block.rows, span.stop)
                block, stream = span.part(start, stop), self._stream(span.group.fine_alone)
                state.drawn = (block, self.simulation.inputs.of_samples(stream, block))
                yield from (span.part(number, number + 1) for number in range(start, stop))
            start = stop

    def _fixed_blocks(self, span: SampleRange, state: _Level) -> Iterator[SampleRange]:
        """A thread makes the next block's points, so that a device need not wait for them."""
        from concurrent.futures import ThreadPoolExecutor

        draw = functools.partial(self.simulation.inputs.draw, self._stream(span.group.fine_alone))
        first, *others = in_fixed_sizes(span.start, span.stop, state.block.rows)
        x = draw(*first)
        with ThreadPoolExecutor(1) as thread:
            for rows, following in zip([first, *others], [*others, None], strict=True):
                coming = thread.submit(draw, *following) if following else None
                state.drawn = (block := span.part(*rows), x)
                state.compiled.add((len(span.group), block.size))
                yield block
                x = coming.result() if coming else x

    def _own_call(self, span: SampleRange) -> tuple[SampleRange, "np.random.Generator"]:
        """The call around `span`, for a model that draws its own numbers."""
        size = call_size(span.start)
        first = span.start - span.start % size
        # The last key keeps these streams apart from those of the point sets.
        seeds = np.random.SeedSequence(self.job.points.seed, spawn_key=(span.level, first, 0, 1))
        return span.part(first, first + size), np.random.default_rng(seeds)

    def call_model(self, span: SampleRange, x: Floats | None) -> list[Named]:
        if x is not None:
            index, replication = divmod(span.start, self.job.points.replications)
            address = f"level{encoded(span.resolution)}-index{index}-replication{replication}"
            address += f"-design{span.group.key}" * bool(span.group.key)
            self.simulation.name_sample(f"seed{self.job.points.seed}/{address}")
            return self.simulation.evaluate(span.group, x)
        call, rng = self._own_call(span)
        rows = slice(span.start - call.start, span.stop - call.start)
        members = self.simulation.sample(span.group, call.size, rng)
        return [{name: array[rows] for name, array in outputs.items()} for outputs in members]

    def assist(self, span: SampleRange) -> None:
        """The same calls on the other ranks of a group, whose outputs do not count."""
        x = self.inputs(span)
        with blaming_the_sample():
            if x is not None:
                self.simulation.assist(span.group, x)
            else:
                call, rng = self._own_call(span)
                self.simulation.assist_sample(span.level, call.size, rng)

    def _compute(self, span: SampleRange) -> Chunk:
        state = self._level(span.resolution)
        x = self.inputs(span)
        kept = x.copy() if x is not None and self.job.keep_inputs else None
        self.announce(span.start, span.stop)
        try:
            with self.around_model(span), blaming_the_sample():
                fine, *coarser = self.call_model(span, x)
                layout = state.layout = state.layout or Layout.of(fine)
                if shapes(fine) != dict(layout):
                    raise ShapeError(f"the outputs were {layout} and are now {Layout.of(fine)}")
        finally:
            self.announce(0, 0)
        return Chunk(span, layout, tuple(map(layout.pack, (fine, *coarser))), kept)

    def _attempt(self, span: SampleRange) -> Chunk | SampleError:
        try:
            return self._compute(span)
        except SampleError as error:
            return error

    def _evaluate_block(
        self, span: SampleRange, pieces: list[Chunk], failures: list[Failure]
    ) -> None:
        # Outside an `except` block, or each failure would be chained to those before it.
        if isinstance(chunk := self._attempt(span), SampleError):
            self._narrow_down(span, chunk, pieces, failures)
            return
        bad = _not_finite(chunk)
        start, stopped = span.start, False
        for row in bad:
            number = span.start + int(row)
            if number > start:
                pieces.append(chunk.part(start, number))
            start = number + 1
            try:
                sample = chunk.part(number, number + 1)
                self._settle(sample.span, _describe_not_finite(sample), pieces, failures)
            except _Stopped:
                stopped = True  # but the block's other samples are finished, so keep them
                if len(failures) >= _MOST_FAILURES_DESCRIBED:
                    raise
        if start < span.stop:
            pieces.append(chunk.part(start, span.stop) if len(bad) else chunk)
        if stopped:
            raise _Stopped

    def _narrow_down(
        self, span: SampleRange, error: SampleError, pieces: list[Chunk], failures: list[Failure]
    ) -> None:
        if span.size == 1:
            self._settle(span, error, pieces, failures)
            return
        known, middle = len(failures), (span.start + span.stop) // 2
        for half in (span.part(span.start, middle), span.part(middle, span.stop)):
            self._evaluate_block(half, pieces, failures)
        if len(failures) == known and known < _MOST_FAILURES_DESCRIBED:
            carries_on = bool(self.job.retries or self.job.skips(span.group))
            error.message += (
                f"\nThis happened in a call with {span.size} samples, and not again with each "
                "half of them. If the size of the call matters, set model.batch_size."
            )
            failures.append(self._failure(span, error, "retried" if carries_on else "stopped"))
            if not carries_on:
                raise _Stopped

    def _settle(
        self, sample: SampleRange, error: SampleError, pieces: list[Chunk], failures: list[Failure]
    ) -> None:
        """Applies the policy to one failed sample."""
        outcome, chunk = "skipped" if self.job.skips(sample.group) else "stopped", Chunk(sample)
        for _ in range(self.job.retries):
            if isinstance(again := self._attempt(sample), SampleError):
                error = again
            elif not len(_not_finite(again)):
                outcome, chunk = "retried", again
                break
        if len(failures) < _MOST_FAILURES_DESCRIBED or outcome == "stopped":
            failures.append(self._failure(sample, error, outcome))
        if outcome == "stopped":
            raise _Stopped
        pieces.append(chunk)

    def _failure(self, span: SampleRange, error: SampleError, outcome: str) -> Failure:
        return describe_failure(self, span, error.kind, error.message, outcome)

    def _finished(self, run: list[Chunk], layout: Layout | None) -> Chunk:
        span = run[0].span.part(run[0].span.start, run[-1].span.stop)
        if layout is None or not any(piece.values for piece in run):
            return Chunk(span)
        chunk = replace(joined(run, layout), labels=self.simulation.labels() or None)
        if self.job.keeps_values(span.group) and layout.width > _WIDE and span.size < _FEW:
            return chunk
        moments = chunk.summarised(self.job.points.replications)
        return (
            replace(chunk, moments=moments)
            if self.job.keeps_values(span.group)
            else Chunk(span, layout, moments=moments, labels=chunk.labels)
        )


@contextlib.contextmanager
def blaming_the_sample() -> Iterator[None]:
    try:
        yield
    except (SampleError, ModelUnavailable):
        raise
    except ShapeError as error:
        raise SampleError("shape", f"Wrong output: {error}.") from None
    except SystemExit as error:
        message = f"The model called sys.exit({error.code!r}).\n{model_traceback(error)}"
        raise SampleError("exit", message) from None
    except Exception as error:
        in_thread = threading.current_thread() is not threading.main_thread()
        hint = _THREAD_HINT if in_thread and "main thread" in str(error) else ""
        raise SampleError("exception", hint + model_traceback(error)) from None


def describe_failure(
    evaluator: Evaluator, span: SampleRange, kind: str, message: str, outcome: str
) -> Failure:
    x = evaluator.inputs(span.part(span.start, span.start + 1))
    values = None if x is None or x.size > _LONGEST_INPUT_STORED else x[0].tolist()
    message, named, inputs = message[-8000:], None, evaluator.simulation.inputs
    if x is not None and values and (named := jsonable(inputs.by_name(x[0])) or None):
        message = f"Inputs: {inputs.in_words(x[0])[:2000]}\n{message}"
    return Failure(span.group, span.start, kind, message, outcome, values, inputs=named)


def _not_finite(chunk: Chunk) -> Floats:
    """The rows that hold NaN or infinity."""
    finite = [np.isfinite(side) for side in chunk.values]
    if all(side.all() for side in finite):
        return np.empty(0)
    return np.flatnonzero(~functools.reduce(np.logical_and, finite).all(axis=1)).astype(float)


def _describe_not_finite(sample: Chunk) -> SampleError:
    assert sample.layout is not None
    values = np.concatenate(sample.values)
    member, column = np.argwhere(~np.isfinite(values))[0]
    return SampleError(
        "nan",
        f"The model returned {'NaN' if np.isnan(values[member, column]) else 'infinity'} for "
        f"{sample.layout.label(column)} on level {sample.span.group[member]}; outputs must be "
        "finite.",
    )


def _adjacent(pieces: list[Chunk]) -> Iterator[list[Chunk]]:
    first = 0
    for i in range(1, len(pieces) + 1):
        if i == len(pieces) or pieces[i].span.start != pieces[i - 1].span.stop:
            yield pieces[first:i]
            first = i
