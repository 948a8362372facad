"""How long a level's samples take, and so how many belong in one batch."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mlqmc_cli.core.groups import Group

if TYPE_CHECKING:  # workers are started before NumPy is loaded
    from mlqmc_cli.core.chunk import Timing

# Long enough to hide a message, short enough to balance the load and to stop promptly.
BATCH_SECONDS = 0.1
_MOST_GROWTH = 32
# The standard deviation of the logarithm of a sample's time, before any is seen: as one batch.
_USUAL_SPREAD = 0.3


@dataclass
class Throughput:
    samples: int = 0
    seconds: float = 0.0  # summed over the workers that share a sample
    warm: bool = False
    latest: float | None = None  # wall seconds a sample
    largest: int = 0
    quickest: float = math.inf  # the shortest batch: at most what a call costs by itself
    gains_from_batching: bool | None = None
    # Of the logarithms of the batches' seconds a sample: their number, mean and squared deviations.
    batches: int = 0
    _log_mean: float = 0.0
    _log_squares: float = 0.0

    def observe(self, timing: Timing) -> None:
        if timing.cold and self.warm:
            return
        if not timing.cold and not self.warm:
            self.samples, self.seconds, self.warm = 0, 0.0, True
            self.batches, self._log_squares = 0, 0.0
        seconds = max(timing.seconds, 1e-7)
        self.samples += timing.samples
        self.seconds += seconds * timing.cores
        # A small batch may be all overhead, so it can only show that samples are quicker.
        each = seconds / timing.samples
        telling = timing.samples >= self.largest / 4 or seconds > BATCH_SECONDS
        self.latest = each if self.latest is None or telling else min(each, self.latest)
        if telling:
            self.batches += 1
            deviation = math.log(each) - self._log_mean
            self._log_mean += deviation / self.batches
            self._log_squares += deviation**2 * (1 - 1 / self.batches)
        if timing.samples > 1 and self.warm and self.quickest < math.inf:
            self.gains_from_batching = seconds < 0.7 * timing.samples * self.quickest
        self.largest = max(self.largest, timing.samples)
        self.quickest = min(self.quickest, seconds)

    @property
    def per_sample(self) -> float | None:
        return self.seconds / self.samples if self.samples else None

    @property
    def spread(self) -> float:
        """The standard deviation of the logarithm of a sample's time."""
        return math.sqrt((_USUAL_SPREAD**2 + self._log_squares) / max(self.batches, 1))

    def batch_size(self, usual: float, longest: float, vectorized: bool) -> int:
        if self.latest is None:
            return 1
        if vectorized and self.warm and self.gains_from_batching is not False:
            # A model with a high cost per call needs large batches; a pair of samples finds out.
            usual = max(usual, self.quickest * (8 if self.gains_from_batching else 2.5))
        size = min(usual, longest) / self.latest
        return int(max(min(size, _MOST_GROWTH * self.largest), 1))


class Throughputs:
    """By pool and levels. A design changes the points, and not the time that a sample takes."""

    def __init__(self, history: Iterable[Timing] = ()) -> None:
        self._throughputs: dict[tuple[int, Group], Throughput] = defaultdict(Throughput)
        for timing in history:
            self.observe(timing)

    def of(self, pool: int, group: Group) -> Throughput:
        return self._throughputs[pool, Group(group) if group.key else group]

    def observe(self, timing: Timing) -> None:
        self.of(timing.pool, timing.group).observe(timing)

    def seconds(self, pool: int, group: Group) -> float | None:
        """Worker-seconds of one sample."""
        return known_or_inferred(group, lambda each: self.of(pool, each).per_sample)

    @property
    def timed(self) -> list[Group]:
        return [group for (_, group), each in self._throughputs.items() if each.samples]

    def best_known(self, group: Group) -> Throughput | None:
        """That of the pool which has timed the most batches of it."""
        own = [self.of(pool, group) for pool in {pool for pool, _ in self._throughputs}]
        return max((each for each in own if each.batches), key=lambda t: t.batches, default=None)

    def seconds_on_any_pool(self, group: Group) -> float | None:
        """The least, also among the pools of earlier launches."""
        pools = {pool for pool, _ in self._throughputs}
        return min(filter(None, (self.seconds(pool, group) for pool in pools)), default=None)


def known_or_inferred(group: Group, known: Callable[[Group], float | None]) -> float | None:
    """The cost of a level that was never evaluated alone is its pair's, less the level below."""
    if (cost := known(group)) or len(group) > 1 or group.has_indices:
        return cost
    pair = known(Group.of(group.level, group.level - 1))
    return pair and max(pair - (known_or_inferred(Group.of(group.level - 1), known) or 0), pair / 2)
