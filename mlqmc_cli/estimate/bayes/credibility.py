"""What a Gaussian process describes badly, found in the sorted samples: jumps and heavy tails."""

import math
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Flags, Floats

_NEIGHBOURS = 8
_WIDER_THAN_NEIGHBOURS = 10.0
# A normal tail shows a Hill index of up to about 0.3. From 0.5 on, the variance is infinite.
_HEAVY_INDEX, _WILD_INDEX, _LARGEST_INDEX = 0.3, 0.5, 0.8
_POINTS_TO_JUDGE_A_TAIL = 256


@dataclass(frozen=True)
class Hazards:
    """By column. Sizes are zero where nothing is found."""

    points: int
    jump: Floats
    tail: Floats  # the spread to expect of the most extreme sample
    tail_index: Floats

    @property
    def wild_tail(self) -> Flags:
        return (self.tail_index > _WILD_INDEX) & (self.points >= _POINTS_TO_JUDGE_A_TAIL)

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
    spans = ordered[:, _NEIGHBOURS - 1 :] - ordered[:, : 1 - _NEIGHBOURS]
    beside = np.full_like(gaps, np.inf)
    beside[:, _NEIGHBOURS - 1 :] = spans[:, :-1]
    beside[:, : 1 - _NEIGHBOURS] = np.minimum(beside[:, : 1 - _NEIGHBOURS], spans[:, 1:])
    # Next to a repeated value, such as a payoff of zero, chance leaves gaps of a few std / points.
    least = ordered.std(axis=1, keepdims=True) * max(0.25, 24 / points)
    found = (gaps > _WIDER_THAN_NEIGHBOURS * beside) & (gaps > least)
    return np.asarray(np.where(found, gaps, 0.0).max(axis=1))


def _tail(ordered: Floats) -> tuple[Floats, Floats]:
    """Hill's estimate on each side, from the sqrt(n) samples furthest from the median."""
    points = ordered.shape[1]
    count = math.isqrt(points)
    median = ordered[:, points // 2, None]
    sides = np.stack([ordered[:, : -count - 2 : -1] - median, median - ordered[:, : count + 1]])
    threshold = sides[..., -1]
    # Ratios to a threshold inside the bulk of the samples say nothing about a tail.
    usable = threshold > 0.5 * np.abs(ordered - median).mean(axis=1)
    ratios = sides[..., :-1] / np.where(usable, threshold, np.inf)[..., None]
    index = np.minimum(np.log(np.maximum(ratios, 1)).mean(axis=-1), _LARGEST_INDEX)
    spread = np.where(index > _HEAVY_INDEX, threshold * count**index * index / (1 - index), 0.0)
    worse = spread.argmax(axis=0), np.arange(len(ordered))
    return spread[worse], np.where(spread[worse] > 0, index[worse], 0.0)
