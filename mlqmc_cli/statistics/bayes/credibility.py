"""What a Gaussian process describes badly, found in the sorted samples: jumps and heavy tails."""

import math
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Flags, Floats

_NEIGHBOURS = 8
_WIDER_THAN_NEIGHBOURS = 10.0
# A tail's index is negative if it ends, 0 if it is exponential, and 0.5 for infinite variance.
_HEAVY_INDEX, _WILD_INDEX, _LARGEST_INDEX = 0.1, 1 / 3, 0.7
_POINTS_TO_JUDGE_A_TAIL = 256


@dataclass(frozen=True)
class Hazards:
    """By column. Sizes are zero where nothing is found."""

    points: int
    jump: Floats
    tail: Floats  # the mean excess to expect of the most extreme sample
    tail_index: Floats

    @property
    def wild_tail(self) -> Flags:
        noise = 1 / math.sqrt(_tail_count(self.points))
        return (self.tail_index - noise > _WILD_INDEX) & (self.points >= _POINTS_TO_JUDGE_A_TAIL)

    def least_variance(self, sizes: Floats) -> Floats:
        """(size, column): however even the points, one cell holds the jump and one the tail.

        The samples can hide both. A step that falls on a coarse dyadic boundary looks perfectly
        integrated, and a sample that missed the tail looks tamer just when its mean is too low.
        """
        sizes = sizes[:, None]
        extreme = self.tail * (sizes / self.points) ** self.tail_index
        return np.asarray(np.maximum(self.jump / 2, extreme) ** 2 / sizes**2)


def hazards(values: Floats) -> Hazards:
    """`values` has a row for each column of the output, centred on its mean."""
    ordered = np.sort(values, axis=1)
    return Hazards(values.shape[1], _jump(ordered), *_tail(ordered))


def _jump(ordered: Floats) -> Floats:
    """The widest gap between values that is far wider than those on one side of it."""
    points = ordered.shape[1]
    gaps = np.diff(ordered, axis=1)
    slices = ordered[:, _NEIGHBOURS - 1 :] - ordered[:, : 1 - _NEIGHBOURS]
    beside = np.full_like(gaps, np.inf)
    beside[:, _NEIGHBOURS - 1 :] = slices[:, :-1]
    beside[:, : 1 - _NEIGHBOURS] = np.minimum(beside[:, : 1 - _NEIGHBOURS], slices[:, 1:])
    # Next to a repeated value, such as a payoff of zero, chance leaves gaps of a few std / points.
    least = ordered.std(axis=1, keepdims=True) * max(0.25, 24 / points)
    found = (gaps > _WIDER_THAN_NEIGHBOURS * beside) & (gaps > least)
    return np.asarray(np.where(found, gaps, 0.0).max(axis=1))


def _tail(ordered: Floats) -> tuple[Floats, Floats]:
    """A generalised Pareto law for the furthest samples on each side, fitted by L-moments."""
    count = _tail_count(ordered.shape[1])
    sides = np.stack([ordered[:, -count - 1 :], -ordered[:, count::-1]])
    excess = sides[..., 1:] - sides[..., :1]
    mean, dispersion = excess.mean(axis=-1), excess @ np.linspace(-1, 1, count) / count
    # Beyond a repeated value lies a jump or a kink, which is no tail.
    usable = (excess[..., 0] > 0) & (dispersion > 0)
    index = np.clip(2 - mean / np.where(usable, dispersion, np.inf), 0, _LARGEST_INDEX) * usable
    spread = np.where(index > _HEAVY_INDEX, mean * count**index, 0.0)
    worse = spread.argmax(axis=0), np.arange(len(ordered))
    return spread[worse], np.where(spread[worse] > 0, index[worse], 0.0)


def _tail_count(points: int) -> int:
    return min(2 * math.isqrt(points), points // 4)
