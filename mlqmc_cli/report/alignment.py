"""Linear maps from each level's output to the finest level's, for the distribution function.

Discretisation mostly shifts and stretches an output. A fine level's few samples show that well,
but their indicators at a far quantile do not: none of them lies there. So each level's values are
mapped before their indicators are taken. The sum over levels telescopes for any maps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Flags, Floats

# A line is used only where it explains this share of the fine values' variance.
_LEAST_EXPLAINED = 0.9
_FEWEST_SAMPLES = 4


@dataclass(frozen=True)
class Alignment:
    """By column: shift + stretch * value."""

    shift: Floats
    stretch: Floats
    # The spread of the correction to this level that the maps leave, in the finest level's units.
    residual: Floats

    def __call__(self, values: Floats) -> Floats:
        return self.shift + self.stretch * values


def alignments(leading: Sequence[Sequence[Floats]], movable: Flags) -> list[Alignment]:
    """`leading` has each group's first samples, by member. Only `movable` columns get maps."""
    width = len(movable)
    shift, stretch, found = np.zeros(width), np.ones(width), []
    for members in reversed(leading[1:]):
        fine, coarse = members[0], members[-1]
        intercept, slope = _line(coarse, fine, movable)
        residual = stretch * np.sqrt(np.mean((fine - intercept - slope * coarse) ** 2, axis=0))
        found.append(Alignment(shift, stretch, residual * movable))
        shift, stretch = shift + stretch * intercept, stretch * slope
    return [Alignment(shift, stretch, np.zeros(width)), *reversed(found)]


def _line(coarse: Floats, fine: Floats, allowed: Flags) -> tuple[Floats, Floats]:
    """The intercept and slope that give `coarse` the mean and spread of `fine`; or 0 and 1."""
    c, f = coarse - coarse.mean(axis=0), fine - fine.mean(axis=0)
    with np.errstate(all="ignore"):
        spreads = np.linalg.norm(f, axis=0), np.linalg.norm(c, axis=0)
        correlation = (c * f).sum(axis=0) / (spreads[0] * spreads[1])
        fits = allowed & (correlation > _LEAST_EXPLAINED**0.5) & (len(fine) >= _FEWEST_SAMPLES)
        slope = np.where(fits, spreads[0] / spreads[1], 1.0)
    return np.where(fits, fine.mean(axis=0) - slope * coarse.mean(axis=0), 0.0), slope
