"""How long a level's samples take, and so how many belong in one batch."""

import math
from dataclasses import dataclass

from mlqmc_cli.chunk import Timing

# Long enough to hide a message, short enough to balance the load and to stop promptly.
BATCH_SECONDS = 0.1
_MOST_GROWTH = 32


@dataclass
class Pace:
    samples: int = 0
    seconds: float = 0.0
    warm: bool = False
    latest: float | None = None  # seconds a sample
    largest: int = 0
    quickest: float = math.inf  # the shortest batch: at most what a call costs by itself
    gains_from_batching: bool | None = None

    def observe(self, timing: Timing) -> None:
        if timing.cold and self.warm:
            return
        if not timing.cold and not self.warm:
            self.samples, self.seconds, self.warm = 0, 0.0, True
        seconds = max(timing.seconds, 1e-7)
        self.samples += timing.samples
        self.seconds += seconds
        if self.latest is None or timing.samples >= self.largest / 4 or seconds > BATCH_SECONDS:
            self.latest = seconds / timing.samples
        if timing.samples > 1 and self.warm and self.quickest < math.inf:
            self.gains_from_batching = seconds < 0.7 * timing.samples * self.quickest
        self.largest = max(self.largest, timing.samples)
        self.quickest = min(self.quickest, seconds)

    @property
    def per_sample(self) -> float | None:
        return self.seconds / self.samples if self.samples else None

    def batch_size(self, longest: float, fair_share: float, vectorized: bool) -> int:
        if self.latest is None:
            return 1
        seconds = BATCH_SECONDS
        if vectorized and self.warm and self.gains_from_batching is not False:
            # A model with a high cost per call needs large batches; a pair of samples finds out.
            seconds = max(seconds, self.quickest * (8 if self.gains_from_batching else 2.5))
        size = min(seconds, longest, fair_share) / self.latest
        return int(max(min(size, _MOST_GROWTH * self.largest), 1))
