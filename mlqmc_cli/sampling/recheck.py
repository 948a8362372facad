"""Evaluating stored samples again, to learn whether the model still gives the same results.

Hashes of files cannot see a library, a server, an environment variable or a notebook's state.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk, Timing
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.execute.scheduling.replies import Receiver
from mlqmc_cli.execute.topology import WorkerPool
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.sampling.pool_comparison import NOTICEABLE_SHARE
from mlqmc_cli.store.writing import MemoryStore

# The sample to repeat is chosen among a level's first ones, which also show the outputs' spread.
# They are limited in number, and in their values in all.
_CANDIDATES, _CANDIDATE_VALUES = 256, 2**20
# The cheapest level is always compared; dearer ones within this share of the run's cost, and time.
_MOST_SHARE_OF_COST, _MOST_SECONDS = 0.05, 10.0
# A change may spare a typical sample, so suspect ones are repeated singly for up to this long.
_SINGLES_SECONDS = 0.5
# To find suspects, a level's first samples are repeated for this long, or this share of their time.
_SEARCH_SECONDS, _SEARCH_SHARE = 0.02, 0.02
# A change by this share of an output's spread matters, however large the output's mean.
_NOTICEABLE_OF_SPREAD = 0.01
_ROUNDING, _TINY = 1e-11, np.finfo(float).tiny
# A model that does not repeat itself has changed if it moves by this many times its scatter. The
# range of four values is below a twentieth of a typical gap about once in 10,000 times.
_SCATTERS_TO_A_CHANGE, _MOST_REPEATS = 20.0, 4


@dataclass
class RecheckResult:
    """What evaluating stored samples again has shown."""

    differences: list[str] = field(default_factory=list)  # from what is stored
    scatter: dict[str, float] = field(default_factory=dict)  # of outputs that do not repeat
    failure: str | None = None  # why a sample could not be compared
    runs: int = 0  # of the solver, which count against `budget.runs`


@dataclass(frozen=True)
class _Reference:
    """Stored samples to evaluate again: one, or the fewest that stored moments allow."""

    chunk: Chunk
    size: Floats  # by column, the largest magnitude in the column's output
    spread: Floats  # the same for the standard deviation; infinite if unknown

    def allowed(self, lenient: bool) -> Floats:
        """By column, the largest difference that is no change."""
        by_size, by_spread = NOTICEABLE_SHARE * self.size, _NOTICEABLE_OF_SPREAD * self.spread
        if lenient:
            return np.maximum(by_size, np.where(np.isfinite(by_spread), by_spread, 0))
        return np.maximum(np.minimum(by_size, by_spread), _ROUNDING * self.size)


class Recheck:
    def __init__(
        self,
        store: MemoryStore,
        setting: Setting,
        dispatcher: Dispatcher,
        receiver: Receiver,
        tick: Callable[[], None],
        most_runs: float = np.inf,
    ) -> None:
        """`most_runs` is what `budget.runs` leaves. Only a result that differs may take more."""
        self.is_capped, self._most_runs, self._runs = most_runs < np.inf, most_runs, 0
        self._store, self._setting, self._dispatcher = store, setting, dispatcher
        self._receiver, self._tick = receiver, tick

    def compare(
        self, every_cheap_level: bool, lenient: bool = False, oldest: bool = False
    ) -> RecheckResult:
        """Repeats a sample of the cheapest level, or one of every level that is cheap enough.

        `lenient` allows any difference that is small beside the outputs' spread. `oldest` takes
        each level's first sample, which is the likeliest to precede a change.
        """
        findings = RecheckResult(scatter=dict(self._store.record.diagnostics.get("scatter", {})))
        for reference in self._affordable_references(oldest):
            span = reference.chunk.span
            if self._runs + span.size * len(span.group) > self._most_runs:
                break
            self._compare(reference, findings, lenient)
            if findings.differences or not (every_cheap_level or findings.failure):
                break
        findings.runs = self._runs * self.is_capped
        return findings

    def search_for_change(self, findings: RecheckResult, lenient: bool) -> None:
        """Adds to `findings` any change in a tail or on a fine level that cheap samples show."""
        if self.is_capped or not self._store.record.identity["output"]["samples"]:
            return
        seconds = {span: self._seconds(span.group) for span in self._sample_costs()}
        left = max(_SINGLES_SECONDS, min(_SEARCH_SHARE * self._stored_cost(seconds), _MOST_SECONDS))
        for held in sorted(seconds, key=seconds.__getitem__):
            # Among many samples of a noisy model, some would pass for a change.
            if findings.differences or findings.failure or findings.scatter or seconds[held] > left:
                return
            if not (reference := self._reference(held, oldest=False)):
                continue
            for number in self._suspect_samples(held, reference, lenient):
                if findings.differences or (left := left - seconds[held]) < 0:
                    return
                chunk = next(self._store.index.chunks(held.part(number, number + 1)))
                if self._pool_for(chunk.span):
                    self._compare(replace(reference, chunk=chunk), findings, lenient)

    def _suspect_samples(
        self, held: SampleRange, reference: _Reference, lenient: bool
    ) -> Iterator[int]:
        """The numbers of the samples that are likeliest to show a change.

        They are the one that moved most when the first samples were repeated together, and the
        largest and smallest of the rest.
        """
        count = min(max(_CANDIDATE_VALUES // len(reference.size), 1), held.size)
        values, numbers = self._stored_values(held.part(held.start, held.start + count))
        seconds = self._seconds(held.group)
        allowance = max(_SEARCH_SECONDS, min(_SEARCH_SHARE * held.size * seconds, _SINGLES_SECONDS))
        unbroken = int(np.sum(numbers - numbers[0] == np.arange(len(numbers))))
        count = min(int(allowance / seconds), unbroken)
        span = held.part(int(numbers[0]), int(numbers[0]) + count)
        if count and (again := self._values_again(span)) is not None:
            gaps, allowed = np.abs(again - values[:count]), reference.allowed(lenient)
            moved = np.where(
                gaps > allowed, gaps / np.where(reference.size > 0, reference.size, 1), 0
            )
            if moved.any() and np.array_equal(again, self._values_again(span)):
                yield int(numbers[moved.max(axis=1).argmax()])
        else:
            count = 0
        scores = (values - np.median(values, axis=0)) / np.maximum(np.ptp(values, axis=0), _TINY)
        for row in dict.fromkeys([scores.max(axis=1).argmax(), scores.min(axis=1).argmin()]):
            if row >= count:
                yield int(numbers[row])

    def _values_again(self, span: SampleRange) -> Any:
        """The outputs on the finest level, or None if they cannot be compared."""
        layout, pool = self._store.index.layouts[span.level], self._pool_for(span)
        if pool is None or isinstance(again := self._evaluate_again(span, pool), str):
            return None
        again = again.matched_to(layout)
        return again.values[0] if again.values and again.layout == layout else None

    def _stored_values(self, span: SampleRange) -> tuple[Floats, Any]:
        """The outputs on the finest level and the samples' numbers, without skipped ones."""
        parts = [part for c in self._store.index.chunks(span) for part in c.without_skipped()]
        if not parts:
            return np.empty(0), np.empty(0)
        numbers = [np.arange(part.span.start, part.span.stop) for part in parts]
        return np.concatenate([part.values[0] for part in parts]), np.concatenate(numbers)

    def relative_cost(self) -> float:
        """The cost of one comparison, during which the other workers wait, over the run's cost."""
        costs = self._sample_costs()
        cheapest = min(costs.values(), default=np.inf) * self._dispatcher.executor.capacity
        return cheapest / (self._stored_cost(costs) or 1.0)

    def _sample_costs(self) -> dict[SampleRange, float]:
        """The cost of one sample, keyed by the first stored range of each usable group."""
        setting, index = self._setting, self._store.index
        reused = self._store.record.reused  # a table may have rounded their values
        return {
            index.held(group)[0]: (setting.cost or self._seconds)(group)
            for group in index.groups
            if group.level in index.layouts and group.level <= setting.last
            if group not in reused
        }

    def _stored_cost(self, costs: dict[SampleRange, float]) -> float:
        held = self._store.index.held
        return sum(cost * each.size for w, cost in costs.items() for each in held(w.group))

    def _seconds(self, group: Group) -> float:
        pools = range(len(self._store.record.identity["pools"]))
        timed = (self._dispatcher.throughputs.seconds(pool, group) for pool in pools)
        return min(filter(None, timed), default=_MOST_SECONDS)

    def _affordable_references(self, oldest: bool) -> Iterator[_Reference]:
        """One for each group of levels, the cheapest first, while cost and time allow."""
        costs = self._sample_costs()
        cost_left, seconds_left = _MOST_SHARE_OF_COST * self._stored_cost(costs), _MOST_SECONDS
        is_first = True
        levels_seen: set[Group] = set()
        for span in sorted(costs, key=lambda span: (costs[span], span.group.key)):
            if Group(span.group) in levels_seen:  # with other points
                continue
            levels_seen.add(Group(span.group))
            if not (
                (reference := self._reference(span, oldest))
                and self._pool_for(reference.chunk.span)
            ):
                continue
            cost_left -= reference.chunk.span.size * costs[span]
            seconds_left -= reference.chunk.span.size * self._seconds(span.group)
            if not is_first and min(cost_left, seconds_left) < 0:
                return
            is_first = False
            yield reference

    def _reference(self, held: SampleRange, oldest: bool) -> _Reference | None:
        index = self._store.index
        layout = index.layouts[held.level]
        count = min(_CANDIDATES, max(_CANDIDATE_VALUES // layout.width, 1), held.size)
        leading = held.part(held.start, held.start + count)
        if not self._store.record.identity["output"]["samples"]:
            chunk = next((part for c in index.chunks(held) for part in c.without_skipped()), None)
            if chunk is None:
                return None
            size = _output_maxima(layout, np.abs(self._means(chunk)).max(axis=0))
            return _Reference(chunk, size, np.full_like(size, np.inf))
        values, numbers = self._stored_values(leading)
        if not len(numbers):
            return None
        number = int(numbers[0 if oldest else _most_sensitive_row(values)])
        spread = _output_maxima(layout, values.std(axis=0))
        return _Reference(
            next(index.chunks(held.part(number, number + 1))),
            _output_maxima(layout, np.abs(values).max(axis=0)),
            np.where(spread > 0, spread, np.inf),
        )

    def _batches_of(self, span: SampleRange) -> list[Timing]:
        return [
            timing
            for timing in self._store.record.timings
            if timing.group.fine_alone == span.group.fine_alone
            and 0 <= timing.start <= span.start < timing.start + timing.samples
        ]

    def _in_original_batch(self, chunk: Chunk, pool: WorkerPool) -> Floats | None:
        """The sample's values when its whole batch is evaluated again, if it had one.

        An adaptive solver shares its steps within a batch, so a sample alone may differ.
        """
        span, simulation = chunk.span, self._dispatcher.evaluator.simulation
        batch = next((t for t in self._batches_of(span) if t.group.contains(span.group)), None)
        if not (simulation.vectorized and chunk.values and batch and batch.samples > span.size):
            return None
        whole = SampleRange(batch.group, batch.start, batch.start + batch.samples)
        again = self._evaluate_again(whole, pool)
        if isinstance(again, str):
            return None
        assert chunk.layout is not None
        part = again.matched_to(chunk.layout).part(span.start, span.stop)
        return self._means(part.narrowed(span.group))

    def _evaluate_again(self, span: SampleRange, pool: WorkerPool) -> Chunk | str:
        span = span._replace(group=self._store.record.with_design(span.group))
        self._runs += span.size * len(span.group)
        return self._dispatcher.evaluate_again(span, pool, self._receiver, self._tick)

    def _pool_for(self, span: SampleRange) -> WorkerPool | None:
        """A pool to repeat the sample on, preferably the one that first evaluated it.

        None if it would now get another number of cores, which may change its result.
        """
        topology, cores = self._dispatcher.topology, self._dispatcher.topology.cores(span.level)
        batches = self._batches_of(span)
        if any(timing.cores != cores for timing in batches):
            return None
        able = [t for t in topology.pools if t.allows(span.level) and cores <= len(t.workers)]
        return max(
            able, key=lambda pool: pool.number in {each.pool for each in batches}, default=None
        )

    def _means(self, chunk: Chunk) -> Floats:
        """The mean of each member's outputs, as (member, column)."""
        moments = chunk.summarised(self._setting.replications)
        assert moments is not None
        return moments.of_members[:, 0]

    def _compare(self, reference: _Reference, findings: RecheckResult, lenient: bool) -> None:
        """Repeats `reference`, and adds a difference, a scatter or a failure to `findings`."""
        span, layout, pool = (
            reference.chunk.span,
            reference.chunk.layout,
            self._pool_for(reference.chunk.span),
        )
        assert layout is not None and pool is not None
        allowed, by_spread = reference.allowed(lenient), _NOTICEABLE_OF_SPREAD * reference.spread
        stored, repeats = self._means(reference.chunk), []
        while True:
            again = self._evaluate_again(span, pool)
            if isinstance(again, str):
                findings.failure = again.strip().rpartition("\n")[2]
                return
            if (again := again.matched_to(layout)).layout != layout:
                findings.differences.append(f"its outputs were {layout} and are now {again.layout}")
                return
            repeats.append(self._means(again))
            ranges = _output_maxima(layout, np.ptp(repeats, axis=0).max(axis=0))
            for name, columns in layout.columns.items():
                if ranges[columns.start] > max(
                    allowed[columns.start], findings.scatter.get(name, 0)
                ):
                    findings.scatter[name] = float(ranges[columns.start])
            scatter = np.concatenate(
                [
                    np.full(c.stop - c.start, findings.scatter.get(n, 0.0))
                    for n, c in layout.columns.items()
                ]
            )
            moved = np.abs(repeats[-1] - stored) > allowed + _SCATTERS_TO_A_CHANGE * scatter
            if not moved.any():
                return
            if len(repeats) >= (_MOST_REPEATS if (moved & (scatter > 0)).any() else 2):
                break
        if (in_batch := self._in_original_batch(reference.chunk, pool)) is not None:
            effect = _output_maxima(layout, np.abs(in_batch - repeats[-1]).max(axis=0))
            # A long batch may be cut into other calls than before, which has a like effect.
            slack = np.minimum(_SCATTERS_TO_A_CHANGE * effect, by_spread)
            if not (moved & (np.abs(in_batch - stored) > allowed + slack)).any():
                findings.scatter |= {
                    name: float(effect[columns.start])
                    for name, columns in layout.columns.items()
                    if effect[columns.start] > by_spread[columns.start]
                }
                return
        side, column = np.argwhere(moved)[0]
        findings.differences.append(
            f"on level {span.group[-side]}, an input that gave {layout.label(column)} = "
            f"{stored[side, column]:.9g} now gives {repeats[-1][side, column]:.9g}"
        )


def _most_sensitive_row(values: Floats) -> int:
    """The row that is likeliest to show a change.

    A flag's usual 0 shows none, and nor does an extreme input, whose output is often close to 0. So
    this row differs from the median in the most columns, and lies near their upper quartile.
    """
    median, quartile = np.quantile(values, [0.5, 0.75], axis=0)
    distance = np.abs(values - quartile) / np.maximum(np.ptp(values, axis=0), _TINY)
    return int(np.argmax((values != median).sum(axis=1) - distance.mean(axis=1) / 2))


def _output_maxima(layout: Layout, values: Floats) -> Floats:
    """By column, the largest of `values` over all columns of the same output."""
    slices = layout.columns.values()
    return np.concatenate([np.full(own.stop - own.start, values[own].max()) for own in slices])


def scatter_warning(names: list[str]) -> str:
    return (
        f"One input gave two different values of {', '.join(names)}. The model has randomness or "
        "state of its own, which workers and restarts may repeat, so the error may be too small. "
        "Take all randomness from x; if it is meant, and independent, set model.repeatable = false."
    )
