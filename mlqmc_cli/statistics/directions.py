"""The few directions, among many inputs, in which a margin grows towards failure."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.designs import Proposal

# Until so many fail, this share of the samples with the largest margins stands in for them.
ELITE = 0.1
_MOST_DIRECTIONS, _FEW_INPUTS = 8, 4
# A slope, or one input's effect, counts from so many standard errors.
SIGNIFICANT = 4.0
# Centres within this cosine of each other share one plane.
_ONE_PLANE = 0.6


class Samples(NamedTuple):
    proposal: Proposal
    points: Floats  # (sample, coordinate), in standard normal form
    margins: Floats

    def where(self, kept: Flags) -> "Samples":
        return Samples(self.proposal, self.points[kept], self.margins[kept])

    @property
    def centres(self) -> Floats:
        """Of the proposal, without its wide component."""
        found = np.array([each for each in self.proposal.centres if any(each)])
        return found.reshape(-1, self.points.shape[1])


class Plane(NamedTuple):
    slope: Floats
    explained: float  # the share of the variance
    angle: float  # about the error of the slope's direction


def cosine(a: Floats, b: Floats) -> float:
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))


def joined(stages: Sequence[Samples]) -> Samples:
    """All their samples, with the latest proposal."""
    points, margins = (np.concatenate([each[part] for each in stages]) for part in (1, 2))
    return Samples(stages[-1].proposal, points, margins)


def elite_of(stages: Sequence[Samples]) -> Flags:
    """By sample of all stages: whether it fails, or is as near to that as the latest's best are."""
    level = min(float(np.quantile(stages[-1].margins, 1 - ELITE)), 0.0)
    margins = np.concatenate([each.margins for each in stages])
    # Where most margins are equal, only those that differ show the way.
    return np.asarray(margins > level if (margins > level).any() else margins >= level)


def directions(stages: Sequence[Samples]) -> Floats:
    """Orthonormal columns. Too many cost little, and too few lose a region."""
    everything = joined(stages)
    if (size := everything.points.shape[1]) <= _FEW_INPUTS:
        return np.eye(size)
    found = np.empty((size, 0))
    for candidate in _candidates(stages, everything):
        new = candidate - found @ (found.T @ candidate)
        is_new = np.linalg.norm(new) > 0.3 * np.linalg.norm(candidate)
        if is_new and found.shape[1] < _MOST_DIRECTIONS:
            found = np.column_stack([found, new / np.linalg.norm(new)])
    if not found.size:
        mean = everything.points[elite_of(stages)].mean(axis=0)
        return np.asarray(mean[:, None] / np.linalg.norm(mean))
    return found


def _candidates(stages: Sequence[Samples], everything: Samples) -> Iterator[Floats]:
    """The sharpest first."""
    for centre in (centres := list(everything.centres)):
        plane = plane_towards(centre, centres, [stages[-1], everything])
        yield plane.slope if plane else centre
    _, points, margins = stages[0]
    # A steep region can rule the margins, while a gentle one rules their ranks.
    yield from (each.slope for each in sorted(_planes(points, margins), key=lambda p: p.angle))
    if (fold := _fold(everything.points, everything.margins)) is not None:
        sides = (plane_towards(sign * fold, [fold, -fold], [everything]) for sign in (1, -1))
        yield from (each.slope for each in sides if each)
    for stage in (stages[0], stages[-1]):
        yield from _single_inputs(stage)


def plane_towards(
    centre: Floats, centres: Sequence[Floats], sources: Sequence[Samples]
) -> Plane | None:
    """Of the margin on this centre's side, and away from other centres. The surest source wins."""
    rivals = [each for each in centres if cosine(each, centre) < _ONE_PLANE]
    direction, found = centre, None
    for _ in range(3):
        axes = np.array([each / (np.linalg.norm(each) + 1e-300) for each in (direction, *rivals)])
        chosen = []
        for _, points, margins in sources:
            along = points @ axes.T
            own = (along.argmax(axis=1) == 0) & (along[:, 0] > 0.5)
            chosen.append((points[own], margins[own]))
        if (plane := _best_plane(chosen)) is None:
            break
        found, has_settled, direction = plane, cosine(plane.slope, direction) > 0.99, plane.slope
        if has_settled:
            break
    return found


def _best_plane(choices: Sequence[tuple[Floats, Floats]]) -> Plane | None:
    planes = (plane for points, margins in choices for plane in _planes(points, margins))
    return min(planes, key=lambda each: each.angle, default=None)


def normal_scores(margins: Floats) -> Floats:
    """Normal scores of the ranks, in which a monotonic function of a sum is about linear again."""
    _, position, counts = np.unique(margins, return_inverse=True, return_counts=True)
    chances = (np.cumsum(counts) - counts / 2) / len(margins)
    return np.array(list(map(NormalDist().inv_cdf, chances)))[position]


def _planes(points: Floats, margins: Floats) -> Iterator[Plane]:
    """Through the margins and through their scores, if they explain anything."""
    count, size = points.shape
    if (freedom := count - size - 1) < 10:
        return
    points = points - points.mean(axis=0)
    inverse = np.linalg.inv(points.T @ points)
    for values in (margins, normal_scores(margins)):
        values = values - values.mean()
        slope = inverse @ (points.T @ values)
        noise = ((values - points @ slope) ** 2).sum() / freedom + 1e-300
        scatter = np.sqrt(2 * size * (1 + size / freedom))
        if ((points @ slope) ** 2).sum() > noise * (size + SIGNIFICANT * scatter):
            # Entries that are mostly noise are shrunk, which helps where few inputs matter.
            errors = noise * np.diag(inverse)
            shrunk = slope * np.maximum(1 - 2 * errors / (slope**2 + 1e-300), 0)
            angle = float(np.sqrt(errors.sum() / (slope @ slope)))
            yield Plane(shrunk if shrunk.any() else slope, float(1 - noise / values.var()), angle)


def _fold(points: Floats, margins: Floats) -> Floats | None:
    """The a in margin ~ plane + |a . point|, which two regions give.

    It starts from the principal Hessian direction, and alternates between sides and slope.
    """
    design = np.column_stack([np.ones(len(points)), points])
    inverse = np.linalg.pinv(design)
    values = margins - design @ (inverse @ margins)
    if values.var() <= 1e-12 * margins.var():
        return None
    # Each point counts by its direction, since the stages differ in spread.
    units = points / np.linalg.norm(points, axis=1, keepdims=True)
    direction = np.linalg.eigh((units.T * normal_scores(values)) @ units)[1][:, -1]
    values = values - np.quantile(values, 0.02)
    for _ in range(30):
        direction = (inverse @ (np.sign(points @ direction) * values))[1:]
    explained = np.corrcoef(np.abs(points @ direction), values)[0, 1] ** 2
    return np.asarray(direction) if explained > 0.25 + points.shape[1] / len(points) else None


def _single_inputs(stage: Samples) -> Iterator[Floats]:
    """Those that lie unusually far out where the margin is large, though no centre is near."""
    points, margins, centres = stage.points, stage.margins, stage.centres
    level = min(np.quantile(margins, 1 - ELITE), 0)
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
        if largest[coordinate] > SIGNIFICANT:
            yield np.eye(points.shape[1])[coordinate]
