"""Learns where an event happens, as a mixture of normal densities to sample from.

This is the cross-entropy method (Rubinstein and Kroese, 2004), within the few directions that the
margin depends on (Uribe et al., SIAM/ASA J. Uncertain. Quantif. 9, 2021): weights in all of a
hundred dimensions would be too uneven to learn from. Points are in standard normal coordinates, and
the event is a positive margin.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.designs import Proposal

# The first samples, and this share of all later ones, are spread so much wider than the inputs are.
# They meet regions that the margin gives no hint of.
WIDE, _WIDE_SHARE = 2.0, 1 / 8
# A failure lies close beyond the limit, so components are narrow across it. At 0.71 or less the
# weights would have no variance.
_NARROW = 0.8
# Until so many fail, this share of the samples with the largest margins stands in for them.
_ELITE = 0.1
_MOST_DIRECTIONS, _MOST_COMPONENTS, _FEW_INPUTS = 8, 10, 4
# Uneven weights are flattened until they are worth this share of as many equal ones.
_LEAST_EFFECTIVE = 0.15
# A component covers the points at least this share of its way out.
_COVERS = 0.75
# Components share the samples by their probability, but this part evenly. One with less than the
# second number of the probability is dropped.
_EVEN_SHARE, _NEGLIGIBLE = 0.2, 1e-3
# A slope, or one input's effect, counts from so many standard errors.
_SIGNIFICANT = 4.0
# Centres are rounded, so that an address does not depend on the last bits of a fit.
_DECIMALS = 3


class Samples(NamedTuple):
    proposal: Proposal
    points: Floats  # (sample, coordinate)
    margins: Floats


def wide_proposal(coordinates: int, dimension: int) -> Proposal:
    return Proposal(((0.0,) * coordinates,), (1.0,), (WIDE,), (WIDE,), dimension)


def log_ratio(proposal: Proposal, points: Floats, basis: Floats | None = None) -> Floats:
    """Of the proposal's density to the inputs' own. With `basis`, of those within its span."""
    points = points if basis is None else points @ basis
    logs = []
    for centre, share, along, across in zip(
        map(np.array, proposal.centres),
        proposal.shares,
        proposal.along,
        proposal.across,
        strict=True,
    ):
        direction = centre / (np.linalg.norm(centre) or 1)
        if basis is not None:
            centre, direction = centre @ basis, direction @ basis
        # The covariance is across^2 (I + excess d d'), inverted by Sherman and Morrison's formula.
        excess, offsets = (along / across) ** 2 - 1, (points - centre) / across
        stretch = 1 + excess * (direction @ direction)
        squares = (
            np.einsum("sc,sc->s", offsets, offsets) - excess / stretch * (offsets @ direction) ** 2
        )
        volume = len(centre) * np.log(across) + np.log(stretch) / 2
        logs.append(np.log(share / sum(proposal.shares)) - squares / 2 - volume)
    return np.asarray(np.logaddexp.reduce(logs, axis=0) + np.einsum("sc,sc->s", points, points) / 2)


@dataclass(frozen=True)
class Regions:
    """What all samples so far say of the event, or of the way to it."""

    is_reached: bool  # whether the latest samples fail often enough to learn from failures alone
    basis: Floats  # (coordinate, direction)
    points: Floats  # that fail, or stand in for failures
    log_weights: Floats
    dimension: int

    @classmethod
    def of(cls, stages: Sequence[Samples]) -> "Regions":
        level = min(float(np.quantile(stages[-1].margins, 1 - _ELITE)), 0.0)
        points, margins = (np.concatenate([each[part] for each in stages]) for part in (1, 2))
        # Where most margins are equal, only those that differ show the way.
        elite = margins > level if (margins > level).any() else margins >= level
        basis = _directions(stages, points, margins, elite)
        # The balance heuristic of Veach and Guibas: all stages together are one mixture.
        ratios = [
            log_ratio(s.proposal, points[elite], basis) + np.log(len(s.margins)) for s in stages
        ]
        log_weights = -np.logaddexp.reduce(ratios, axis=0)
        is_reached = bool(np.mean(stages[-1].margins > 0) >= _ELITE)
        return cls(is_reached, basis, points[elite], log_weights, stages[-1].proposal.dimension)

    def log_second_moment(self, proposal: Proposal) -> float:
        """Of one weighted sample from `proposal`, which the cost is about proportional to."""
        terms = self.log_weights - log_ratio(proposal, self.points, self.basis)
        return float(np.logaddexp.reduce(terms))

    def clusters(self) -> list[tuple[Floats, float]]:
        """Each one's centre within the basis, and its share of the probability."""
        points, weights = self.points @ self.basis, _flattened(self.log_weights)
        exact = np.exp(self.log_weights - np.logaddexp.reduce(self.log_weights))
        left, found = np.ones(len(points), bool), list[tuple[Floats, float]]()
        while left.any() and len(found) < _MOST_COMPONENTS:
            centre = points[seed := int(np.argmax(np.where(left, weights, -1)))]
            for _ in range(4):
                own = left & (points @ centre >= _COVERS * centre @ centre)
                own[seed] = True
                centre = weights[own] @ points[own] / weights[own].sum()
            found.append((centre, float(exact[own].sum())))
            left &= ~own
        return [each for each in found if each[1] > _NEGLIGIBLE or not self.is_reached] or found[:1]

    def proposal(self) -> Proposal:
        centres, masses = zip(*self.clusters(), strict=True)
        shares = (1 - _EVEN_SHARE) * np.array(masses) / (sum(masses) or 1) + _EVEN_SHARE / len(
            masses
        )
        full = np.vstack([np.array(centres) @ self.basis.T, np.zeros(len(self.basis))])
        return Proposal(
            tuple(map(tuple, (full.round(_DECIMALS) + 0.0).tolist())),
            (*((1 - _WIDE_SHARE) * shares).round(_DECIMALS).tolist(), _WIDE_SHARE),
            (*[_NARROW if self.is_reached else 1.0] * len(centres), WIDE),
            (*[1.0] * len(centres), WIDE),
            self.dimension,
        )


def _flattened(log_weights: Floats) -> Floats:
    for power in 0.8 ** np.arange(24):
        weights = np.exp(power * (log_weights - log_weights.max()))
        if weights.sum() ** 2 >= _LEAST_EFFECTIVE * len(weights) * (weights @ weights):
            break
    return np.asarray(weights + 1e-300)


def _directions(stages: Sequence[Samples], points: Floats, margins: Floats, elite: Flags) -> Floats:
    """Orthonormal columns. Too many cost little, and too few lose a region."""
    if (size := points.shape[1]) <= _FEW_INPUTS:
        return np.eye(size)
    found = np.empty((size, 0))
    for candidate in (*_candidates(stages), points[elite].mean(axis=0)):
        new = candidate - found @ (found.T @ candidate)
        is_new = np.linalg.norm(new) > 0.3 * np.linalg.norm(candidate)
        if is_new and found.shape[1] < _MOST_DIRECTIONS:
            found = np.column_stack([found, new / np.linalg.norm(new)])
    return found


def _candidates(stages: Sequence[Samples]) -> Iterator[Floats]:
    proposal, points, margins = stages[-1]
    centres = np.array([each for each in proposal.centres if any(each)])
    if len(centres):  # the slope around each present component, which is the sharpest
        distances = ((points[:, None] - centres) ** 2).sum(axis=2)
        for component, centre in enumerate(centres):
            own = (distances.argmin(axis=1) == component) & (points @ centre > centre @ centre / 3)
            slope = _slope(points[own], _scores(margins[own]))
            yield centre if slope is None else slope
    _, points, margins = stages[0]
    scores = _scores(margins)
    if (slope := _slope(points, scores)) is not None:
        yield slope
        along = points @ slope
        scores = scores - along * (along @ scores) / (along @ along)
    if (fold := _fold(points, scores)) is not None:
        yield fold
    for stage in (stages[0], stages[-1]):
        yield from _single_inputs(stage)


def _scores(margins: Floats) -> Floats:
    """Normal scores of the ranks, in which a monotonic function of a sum is linear again."""
    _, position, counts = np.unique(margins, return_inverse=True, return_counts=True)
    chances = (np.cumsum(counts) - counts / 2) / max(len(margins), 1)
    return np.array(list(map(NormalDist().inv_cdf, chances)))[position]


def _slope(points: Floats, values: Floats) -> Floats | None:
    """Of a linear fit, with each entry shrunk by its noise. None if it explains nothing."""
    count, size = points.shape
    if (freedom := count - size - 1) < 10:
        return None
    points, values = points - points.mean(axis=0), values - values.mean()
    inverse = np.linalg.inv(points.T @ points)
    slope = inverse @ (points.T @ values)
    noise = ((values - points @ slope) ** 2).sum() / freedom + 1e-300
    scatter = np.sqrt(2 * size * (1 + size / freedom))
    if ((points @ slope) ** 2).sum() / noise < size + _SIGNIFICANT * scatter:
        return None
    shrunk = slope * np.maximum(1 - 2 * noise * np.diag(inverse) / (slope**2 + 1e-300), 0)
    return np.asarray(shrunk if shrunk.any() else slope)


def _fold(points: Floats, values: Floats) -> Floats | None:
    """The a in values ~ |a . point|, as two regions leave beside their common slope.

    It starts from the principal Hessian direction, and alternates between signs and slope.
    """
    values = values - values.min()
    weights = values - values.mean()
    direction = np.linalg.eigh((points.T * weights) @ points)[1][:, -1]
    inverse = np.linalg.pinv(points)
    for _ in range(20):
        direction = inverse @ (np.sign(points @ direction) * values)
    explained = np.corrcoef(np.abs(points @ direction), values)[0, 1] ** 2 if values.any() else 0
    return np.asarray(direction) if explained > 0.25 + points.shape[1] / len(points) else None


def _single_inputs(stage: Samples) -> Iterator[Floats]:
    """Those that lie unusually far out where the margin is largest, or where it alone fails."""
    proposal, points, margins = stage
    level = min(np.quantile(margins, 1 - _ELITE), 0)
    centres = np.array([each for each in proposal.centres if any(each)]).reshape(
        -1, points.shape[1]
    )
    far = (points @ centres.T < (centres**2).sum(axis=1) / 2).all(axis=1)
    elite, rest = points[far & (margins > level)], points[far]
    if not 0 < len(elite) < len(rest):
        return
    scores = [
        np.abs(f(elite).mean(axis=0) - f(rest).mean(axis=0))
        * len(elite) ** 0.5
        / f(rest).std(axis=0)
        for f in (np.positive, np.square)
    ]
    largest = np.max(scores, axis=0)
    for coordinate in np.argsort(-largest)[:3]:
        if largest[coordinate] > _SIGNIFICANT:
            yield np.eye(points.shape[1])[coordinate]


def likeliest_points(regions: Regions, stage: Samples) -> list[tuple[Floats, float]]:
    """Each region's point of the limit surface that is nearest the origin, and its share.

    As in Hasofer and Lind's iteration, with planes that are fitted to the nearest samples.
    """
    basis, found = regions.basis, list[tuple[Floats, float]]()
    points = stage.points @ basis
    for point, share in regions.clusters():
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
