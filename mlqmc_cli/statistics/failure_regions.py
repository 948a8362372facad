"""Learns where an event happens, as a mixture of normal densities to sample from.

This is the cross-entropy method (Rubinstein and Kroese, 2004), within the few directions that the
margin depends on (Uribe et al., SIAM/ASA J. Uncertain. Quantif. 9, 2021): weights in all of a
hundred dimensions would be too uneven to learn from. The distance from those directions counts as
one more, where the margin depends on it, as on a sum of many squares. Points are in standard normal
coordinates, and the event is a positive margin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.designs import Order, Proposal
from mlqmc_cli.statistics.directions import (
    ELITE,
    Samples,
    cosine,
    directions,
    elite_of,
    joined,
    plane_towards,
)
from mlqmc_cli.statistics.radius import Radius

# The first samples, and this share of all later ones, are spread so much wider than the inputs are.
# They meet regions that the margin gives no hint of.
WIDE, _WIDE_SHARE = 2.0, 1 / 8
# A failure lies close beyond the limit, so components are narrow across it. At 0.71 or less the
# weights would have no variance.
_NARROW = 0.8
_MOST_COMPONENTS = 10
# A margin is a plane where one explains this share of it. Two centres are one above this cosine.
_PLANAR, _SAME = 0.95, 0.98
# Uneven weights are flattened until they are worth this share of as many equal ones.
_LEAST_EFFECTIVE = 0.15
# A component covers the points at least this share of its way out.
_COVERS = 0.75
# Components share the samples by their probability, but this part evenly. One with less than the
# second number of the probability is dropped.
_EVEN_SHARE, _NEGLIGIBLE = 0.2, 1e-3
# Centres are rounded, so that an address does not depend on the last bits of a fit.
_DECIMALS = 3


def wide_proposal(coordinates: int, dimension: int, orders: tuple[Order, ...]) -> Proposal:
    return Proposal(((0.0,) * coordinates,), (1.0,), (WIDE,), (WIDE,), dimension, orders)


def log_ratio(proposal: Proposal, points: Floats, basis: Floats | None = None) -> Floats:
    """Of the proposal's density to the inputs' own. With `basis`, of those within its span.

    That marginal density leaves out `spreads`.
    """
    points = points if basis is None else points @ basis
    logs = []
    for component, centre in enumerate(map(np.array, proposal.centres)):
        share, along = proposal.shares[component], proposal.along[component]
        across = proposal.across[component]
        direction = centre / (np.linalg.norm(centre) or 1)
        if basis is not None:
            centre, direction = centre @ basis, direction @ basis
        # The covariance is across^2 (I + excess d d'), inverted by Sherman and Morrison's formula.
        spreads = proposal.spreads_of(component) if basis is None else 1.0
        scale = np.broadcast_to(across * np.array(spreads), len(centre))
        excess, offsets = (along / across) ** 2 - 1, (points - centre) / scale
        stretch = 1 + excess * (direction @ direction)
        squares = (
            np.einsum("sc,sc->s", offsets, offsets) - excess / stretch * (offsets @ direction) ** 2
        )
        volume = np.log(scale).sum() + np.log(stretch) / 2
        logs.append(np.log(share / sum(proposal.shares)) - squares / 2 - volume)
    return np.asarray(np.logaddexp.reduce(logs, axis=0) + np.einsum("sc,sc->s", points, points) / 2)


def log_weights(stages: Sequence[Samples], points: Floats, basis: Floats | None) -> Floats:
    """By the balance heuristic of Veach and Guibas: all stages together are one mixture."""
    ratios = [log_ratio(s.proposal, points, basis) + np.log(len(s.margins)) for s in stages]
    return np.asarray(-np.logaddexp.reduce(ratios, axis=0))


@dataclass(frozen=True)
class Regions:
    """What all samples so far say of the event, or of the way to it."""

    is_reached: bool  # whether the latest samples fail often enough to learn from failures alone
    basis: Floats  # (coordinate, direction)
    points: Floats  # that fail, or stand in for failures
    log_weights: Floats
    sources: tuple[Samples, Samples]  # the latest stage, and all stages together
    radius: Radius | None  # if the margin depends on one

    @classmethod
    def of(cls, stages: Sequence[Samples]) -> "Regions":
        basis, near, planar = directions(stages), stages, stages
        if radius := Radius.of(stages[0], basis):
            near = radius.within_reach(stages)
            planar = radius.without_trend(near)
            basis = directions(planar)
        points = joined(near).points[elite_of(near)]
        # An exploration's radii are all far beyond the inputs' own, and so tell no point's weight.
        radius = None if stages[-1].proposal.explores else radius
        weights = log_weights(stages, points, None if radius else basis)
        is_reached = bool(np.mean(near[-1].margins > 0) >= ELITE)
        return cls(is_reached, basis, points, weights, (planar[-1], joined(planar)), radius)

    @property
    def weighed_within(self) -> Floats | None:
        return None if self.radius else self.basis

    def places(self, points: Floats) -> Floats:
        """(sample, direction) within `basis`, and then any radius in its standard deviations."""
        if not self.radius:
            return np.asarray(points @ self.basis)
        radii = np.sqrt(2 * self.radius.squared(points)) / np.linalg.norm(self.radius.shares)
        return np.column_stack([points @ self.basis, radii])

    def log_second_moment(self, proposal: Proposal) -> float:
        """Of one weighted sample from `proposal`, which the cost is about proportional to."""
        terms = self.log_weights - log_ratio(proposal, self.points, self.weighed_within)
        return float(np.logaddexp.reduce(terms))

    @cached_property
    def clusters(self) -> list[tuple[Floats, float]]:
        """Each one's centre, and its share of the probability.

        Where the margin is a plane, its slope shows the direction far better than a mean does.
        """
        means = self._means()
        found: list[tuple[Floats, float]] = []
        for centre, mass in means:
            plane = plane_towards(centre, [each for each, _ in means], self.sources)
            if plane and plane.explained > _PLANAR and cosine(plane.slope, centre) > 0.5:
                centre = plane.slope * (plane.slope @ centre) / (plane.slope @ plane.slope)
            same = [k for k, (other, _) in enumerate(found) if cosine(other, centre) > _SAME]
            if same:
                found[same[0]] = (found[same[0]][0], found[same[0]][1] + mass)
            else:
                found.append((centre, mass))
        return [each for each in found if each[1] > _NEGLIGIBLE or not self.is_reached] or found[:1]

    def _means(self) -> list[tuple[Floats, float]]:
        """Of the points that each covers, starting from the likeliest that is left."""
        points, weights = self.points @ self.basis, _flattened(self.log_weights)
        exact = np.exp(self.log_weights - np.logaddexp.reduce(self.log_weights))
        left, found = np.ones(len(points), bool), list[tuple[Floats, float]]()
        while left.any() and len(found) < _MOST_COMPONENTS:
            centre = points[seed := int(np.argmax(np.where(left, weights, -1)))]
            for _ in range(4):
                own = left & (points @ centre >= _COVERS * centre @ centre)
                own[seed] = True
                centre = weights[own] @ points[own] / weights[own].sum()
            found.append((self.basis @ centre, float(exact[own].sum())))
            left &= ~own
        return found

    def _spreads(self) -> tuple[float, ...]:
        if not self.radius:
            return ()
        weights = _flattened(self.log_weights)
        mean = np.average(self.points, axis=0, weights=weights) @ self.basis @ self.basis.T
        squared = np.average(self.radius.squared(self.points - mean), weights=weights)
        return tuple(self.radius.spreads(float(squared)).round(_DECIMALS).tolist())

    def proposal(self) -> Proposal:
        centres, masses = zip(*self.clusters, strict=True)
        by_mass = np.array(masses) / (sum(masses) or 1)
        shares = (1 - _EVEN_SHARE) * by_mass + _EVEN_SHARE / len(masses)
        full = np.vstack([*centres, np.zeros(len(self.basis))])
        return replace(
            self.sources[0].proposal,
            centres=tuple(map(tuple, (full.round(_DECIMALS) + 0.0).tolist())),
            shares=(*((1 - _WIDE_SHARE) * shares).round(_DECIMALS).tolist(), _WIDE_SHARE),
            along=(*[_NARROW if self.is_reached else 1.0] * len(centres), WIDE),
            across=(*[1.0] * len(centres), WIDE),
            spreads=self._spreads(),
        )


def _flattened(log_weights: Floats) -> Floats:
    for power in 0.8 ** np.arange(24):
        weights = np.exp(power * (log_weights - log_weights.max()))
        if weights.sum() ** 2 >= _LEAST_EFFECTIVE * len(weights) * (weights @ weights):
            break
    return np.asarray(weights + 1e-300)


def likeliest_points(regions: Regions, stage: Samples) -> list[tuple[Floats, float]]:
    """Each region's point of the limit surface that is nearest the origin, and its share.

    As in Hasofer and Lind's iteration, with planes that are fitted to the nearest samples.
    A radial event has no such points: its probability is spread over a shell.
    """
    if regions.radius:
        return []
    basis, found = regions.basis, list[tuple[Floats, float]]()
    points = stage.points @ basis
    for centre, share in regions.clusters:
        point = centre @ basis
        for _ in range(4):
            near = np.argsort(((points - point) ** 2).sum(axis=1))[: 8 * (basis.shape[1] + 2)]
            design = np.column_stack([np.ones(len(near)), points[near]])
            intercept, *slope = np.linalg.lstsq(design, stage.margins[near], rcond=None)[0]
            nearest = -intercept * np.array(slope) / (np.dot(slope, slope) + 1e-300)
            if np.linalg.norm(nearest - point) < 2:  # a plane says nothing of places far away
                point = (point + 3 * nearest) / 4
        same = [
            k for k, (other, _) in enumerate(found) if np.linalg.norm(other - basis @ point) < 1
        ]
        if same:
            found[same[0]] = (found[same[0]][0], found[same[0]][1] + share)
        else:
            found.append((basis @ point, share))
    return sorted(found, key=lambda each: -each[1])
