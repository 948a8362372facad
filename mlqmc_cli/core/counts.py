"""Which numbers of points a level may have."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

_CALLS_PER_OCTAVE = 256
_LARGEST_CALL = 4096
# The first point of half of the replications, for a level whose every sample is dear.
HALF_A_POINT = 0.5


def points_in(samples: float, replications: int) -> float:
    """Whole, where it can be: counts are shown and stored."""
    return int(samples // replications) if samples % replications == 0 else samples / replications


def shape_of(samples: int, replications: int) -> tuple[int, int]:
    """The points and replications that hold so many samples."""
    return (1, samples) if 0 < samples < replications else (samples // replications, replications)


def call_size(index: int) -> int:
    """Samples in the aligned call around `index`, for a model that draws its own numbers.

    It depends on the index alone, so that a sample is still an address: single samples at
    first, which spread over many workers, and large calls once samples prove cheap.
    """
    return min(max((1 << index.bit_length()) // (2 * _CALLS_PER_OCTAVE), 1), _LARGEST_CALL)


def fixed_size(most: int) -> int:
    """The largest power of eight up to `most`, or 1. A compiled model gets only these sizes."""
    return 1 << max(most.bit_length() - 1, 0) // 3 * 3


def in_fixed_sizes(start: int, stop: int, most: int) -> Iterator[tuple[int, int]]:
    """Splits a range into parts of the size `most`, and the rest into fixed sizes."""
    while start < stop:
        size = most if stop - start >= most else fixed_size(stop - start)
        yield start, (start := start + size)


def ceiling(value: float) -> int:
    """Rounds up, but not for rounding noise."""
    return math.ceil(min(value, 1e30) * (1 - 1e-12))


@dataclass(frozen=True)
class AllowedCounts:
    most: int
    powers_of_two: bool = False
    extensible: bool = True
    fewest: int = 1
    whole_calls: bool = False

    def up(self, points: float) -> int:
        """The next allowed count, which may be above `most`."""
        count = max(ceiling(points), self.fewest)
        if self.powers_of_two:
            return 1 << (count - 1).bit_length()
        return count + -count % call_size(count) if self.whole_calls else count

    def down(self, points: float) -> int:
        count = int(min(points, self.most))
        if count < self.fewest:
            return 0
        if self.powers_of_two:
            return 1 << count.bit_length() - 1
        return count - count % call_size(count) if self.whole_calls else count

    def first_index(self, points: float) -> int:
        """Where the rule of this size begins among a level's addresses."""
        return 0 if self.extensible else int(points)

    def new_points(self, have: float, wanted: float) -> float:
        if wanted <= have:
            return 0
        return wanted - have if self.extensible else wanted
