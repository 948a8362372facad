"""Linear maps from each level's output to the finest level's, for the distribution function.

Discretisation mostly shifts and stretches an output. A fine level's few samples show that well,
but their indicators at a far quantile do not: none of them lies there. So each level's values are
mapped before their indicators are taken. The sum over levels telescopes for any maps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats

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


def alignments(leading: Sequence[Sequence[Floats]], telescopes: bool) -> list[Alignment]:
    """`leading` has each group's first samples, by member. Only the plain sum gets maps."""
    width = leading[0][0].shape[1]
    # A value with a probability of its own, such as a payoff of 0, must stay where it is.
    ordered = np.sort(leading[0][0], axis=0)
    continuous = telescopes & ~(ordered[1:] == ordered[:-1]).any(axis=0)
    shift, stretch, found = np.zeros(width), np.ones(width), []
    for members in reversed(leading[1:]):
        fine, coarse = members[0], members[-1]
        intercept, slope = _line(coarse, fine, continuous)
        residual = stretch * np.sqrt(np.mean((fine - intercept - slope * coarse) ** 2, axis=0))
        found.append(Alignment(shift, stretch, residual * continuous))
        shift, stretch = shift + stretch * intercept, stretch * slope
    return [Alignment(shift, stretch, np.zeros(width)), *reversed(found)]


def _line(coarse: Floats, fine: Floats, allowed: Floats) -> tuple[Floats, Floats]:
    """The intercept and slope that give `coarse` the mean and spread of `fine`; or 0 and 1."""
    c, f = coarse - coarse.mean(axis=0), fine - fine.mean(axis=0)
    with np.errstate(all="ignore"):
        spreads = np.linalg.norm(f, axis=0), np.linalg.norm(c, axis=0)
        correlation = (c * f).sum(axis=0) / (spreads[0] * spreads[1])
        fits = allowed & (correlation > _LEAST_EXPLAINED**0.5) & (len(fine) >= _FEWEST_SAMPLES)
        slope = np.where(fits, spreads[0] / spreads[1], 1.0)
    return np.where(fits, fine.mean(axis=0) - slope * coarse.mean(axis=0), 0.0), slope
