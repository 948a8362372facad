"""The distance from the origin as one more thing that a margin can depend on.

A margin that sums many inputs' squares has no direction towards failure. Its event lies on a shell,
and a proposal reaches that by its spread, not by its centre.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.directions import SIGNIFICANT, Samples, joined, normal_scores

# A stage with fewer samples within reach is left out.
_FEWEST_KEPT = 20
# An input with this share of a radius, and so many times the mean share, can cause the event alone.
# It is then a direction, with a region on either side, and no part of the radius.
_LEADING_SHARE, _LEADING_FACTOR = 0.1, 3.0
# The standard deviations that a proposal may give the input that counts most.
_SPREADS = np.geomspace(0.2, 5, 1001)


@dataclass(frozen=True)
class Radius:
    """The squared radius is sum_j shares_j x_j^2, whose mean is 1 for the inputs themselves."""

    shares: Floats

    @classmethod
    def of(cls, exploration: Samples, basis: Floats) -> "Radius | None":
        """None unless the margin's rank depends on the distance from the span of `basis`."""
        _, points, margins = exploration
        if len(basis) == basis.shape[1] or not np.ptp(margins):
            return None
        outside = (points**2).sum(axis=1) - ((points @ basis) ** 2).sum(axis=1)
        correlation = np.corrcoef(normal_scores(outside), scores := normal_scores(margins))[0, 1]
        if not abs(correlation) * len(margins) ** 0.5 > SIGNIFICANT:
            return None
        design = np.column_stack([points**2, points, np.ones(len(points))])
        curvatures = np.linalg.lstsq(design, scores, rcond=None)[0][: len(basis)]
        shares = np.maximum(np.sign(correlation) * curvatures, 0)
        if correlation > 0:
            shares[shares > max(_LEADING_SHARE, _LEADING_FACTOR / len(shares)) * shares.sum()] = 0
        return cls(shares / shares.sum()) if shares.any() else None

    def squared(self, points: Floats) -> Floats:
        return np.asarray(points**2 @ self.shares)

    def spreads(self, squared: float) -> Floats:
        """By input: the standard deviations that give this mean square, by exponential tilting."""
        tilts = (1 - _SPREADS[:, None] ** -2) * self.shares / self.shares.max()
        variances = 1 / (1 - tilts)
        return np.asarray(np.sqrt(variances[np.argmin(np.abs(variances @ self.shares - squared))]))

    def within_reach(self, stages: Sequence[Samples]) -> Sequence[Samples]:
        """Without the samples far beyond the shell of the inputs, and that of the latest proposal.

        With many inputs all wide samples lie there, and may all fail at no probability.
        """
        if (latest := stages[-1].proposal).explores:
            return stages
        parts = self.shares * np.maximum(latest.spreads or 1, 1) ** 2
        shift = self.squared(np.array(latest.centres)).max()
        most = shift + parts.sum() + SIGNIFICANT * np.sqrt(2 * parts @ parts)
        kept = [each.where(self.squared(each.points) <= most) for each in stages]
        return [each for each in kept if len(each.margins) >= _FEWEST_KEPT] or stages

    def without_trend(self, stages: Sequence[Samples]) -> list[Samples]:
        """Less the margins' quadratic trend in the radius, which would drown their slope."""

        def powers(points: Floats) -> Floats:
            return np.asarray(np.vander(np.sqrt(self.squared(points)), 3))

        _, points, margins = joined(stages)
        trend = np.linalg.lstsq(np.hstack([powers(points), points]), margins, rcond=None)[0][:3]
        return [s._replace(margins=s.margins - powers(s.points) @ trend) for s in stages]
