"""Where to run the solver next: at the points that most reduce the emulator's variance."""

from collections.abc import Sequence

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.methods.emulator.interests import Interest
from mlqmc_cli.statistics.emulator.kernel import Kernel, Sites
from mlqmc_cli.statistics.emulator.ladder import Ladder
from mlqmc_cli.statistics.emulator.process import Process
from mlqmc_cli.statistics.emulator.space import InputSpace, has_value, with_value
from mlqmc_cli.statistics.emulator.term import RUNS_OF_A_VALUE, usual_lengths

# Candidates go up to this normal score.
_FARTHEST = 3.0
CANDIDATES = 256
# The weight of a process that knows nothing of the outputs. It fills gaps that a fit is sure of.
_EXPLORING = 0.25
# The hyperparameters' draws whose covariances are pooled.
_KERNELS_POOLED = 4
# An extreme point is as far out as one in so many, and no input of it beyond this normal score.
_RAREST_RADIUS, _FARTHEST_EXTREME = 2000, 3.5
_TURNS, _REPULSIONS = 64, 200
# At so many times a limit's distance, a point meets any limit that faces it within 37 degrees.
_BEYOND_A_LIMIT = 1.25
# The fastest and slowest that a term's variance is expected to fall, as powers of its runs.
_DECAYS = (1.0, 6.0)
_MOST_RUNS_FOR_DECAY = 48


def candidates(space: InputSpace, seed: int, batch: int, count: int) -> Floats:
    """Their scores. Points that the inputs cannot tell apart are given once."""
    points = CANDIDATES << max((2 * count - 1) // CANDIDATES, 0).bit_length()
    scores = space.cloud(seed, f"candidates {batch}", points, space.wider).scores
    scores[0] = 0  # a single run on a fine level says most about the mean here
    is_rare = np.any([has_value(scores, value) for value in space.rare_values], axis=0)
    scores = np.where(np.reshape(is_rare, (-1, 1)), scores, scores.clip(-_FARTHEST, _FARTHEST))
    return np.asarray(scores[np.sort(np.unique(space.at(scores), axis=0, return_index=True)[1])])


def best_points(
    offered: Floats, count: int, tried: Floats, interests: Sequence[Interest], term: int | None
) -> Ints:
    """The rows of `offered` to run, beside those `tried`. Both are features.

    `term` is the position of the term that they are for; None if it has no fit yet.
    """
    parts = []
    for each in interests:
        points = np.vstack([offered, each.features])
        parts.append((_exploring(points, tried), each.weights, _EXPLORING * each.share))
        if term is not None and each.ladder.terms[term].scale:
            parts.append((_fitted(each.ladder, term, points), each.weights, each.share))
    return _greedy(parts, len(offered), count)[0]


def first_points(offered: Floats, count: int, reference: Floats, weights: Floats) -> Ints:
    """The same before any run, for the inputs' distribution on `reference`."""
    covariance = _exploring(np.vstack([offered, reference]), offered[:0])
    return _greedy([(covariance, weights, 1.0)], len(offered), count)[0]


def decay(offered: Floats, interest: Interest, term: int) -> float:
    """p, such that the term's variance falls as runs^-p, if the process is right."""
    if not interest.ladder.terms[term].scale:
        return _DECAYS[1]
    runs = len(interest.ladder.terms[term].values)
    more = min(max(runs, 3), _MOST_RUNS_FOR_DECAY, len(offered))
    covariance = _fitted(interest.ladder, term, np.vstack([offered, interest.features]))
    left = _greedy([(covariance, interest.weights, 1.0)], len(offered), more)[1]
    return float(np.clip(-np.log(max(left, 1e-9)) / np.log1p(more / runs), *_DECAYS))


_Covariance = tuple[Floats, float]  # and the variance of a run's noise


def _exploring(points: Floats, tried: Floats) -> _Covariance:
    kernel = Kernel(np.r_[usual_lengths(points.shape[1]), np.log([0.5, 1.0, 0.2, 0.1, 1e-3])])
    sites, known = Sites(points, np.zeros(len(points))), Sites(tried, np.zeros(len(tried)))
    process = Process(kernel, known, np.zeros(len(tried)))
    covariance = process.covariance(sites) if len(tried) else process.prior_covariance(sites, sites)
    return covariance, kernel.noise_variance


def _fitted(ladder: Ladder, position: int, points: Floats) -> _Covariance:
    term = ladder.terms[position]
    sites = term.sites(points, ladder.belows(ladder.term_means(points))[position])
    processes = term.processes[:: len(term.processes) // _KERNELS_POOLED]
    covariance = np.mean([each.covariance(sites) for each in processes], axis=0)
    return covariance, float(np.mean([each.noise_variance for each in processes]))


def _greedy(
    parts: Sequence[tuple[_Covariance, Floats, float]], offered: int, count: int
) -> tuple[Ints, float]:
    """The points chosen one by one, and the share of the variance that they leave.

    Each part is a covariance of the offered points and then the reference points, the weights of
    the latter, and its own weight. The variance of the mean counts as much as that at each point,
    whose best points would all lie far out.
    """
    states = [_Variances(covariance, offered, weights) for covariance, weights, _ in parts]
    shares = np.array([share for *_, share in parts])
    chosen, left = list[int](), 1.0
    for _ in range(min(count, offered)):
        gains = shares @ np.array([each.gains() for each in states]) / shares.sum()
        gains[chosen] = -1
        chosen.append(best := int(np.argmax(gains)))
        left -= gains[best]
        for each in states:
            each.observe(best)
    return np.array(chosen, int), left


class _Variances:
    def __init__(self, covariance: _Covariance, offered: int, weights: Floats) -> None:
        matrix, noise = covariance
        self._rows, self._weights = np.array(matrix[:offered]), weights
        reference = matrix[offered:, offered:]
        self._at_points = max(float(reference.diagonal() @ weights), 1e-3 * noise)
        self._of_mean = max(float(weights @ reference @ weights), 1e-3 * self._at_points)
        self._noise = noise + 1e-6 * self._at_points  # rounding may leave a variance below 0

    def gains(self) -> Floats:
        cross = self._rows[:, len(self._rows) :]
        removed = cross**2 @ self._weights / self._at_points
        removed += (cross @ self._weights) ** 2 / self._of_mean
        return np.asarray(removed / 2 / (self._rows.diagonal().clip(0) + self._noise))

    def observe(self, point: int) -> None:
        rows = self._rows
        rows -= np.outer(rows[:, point], rows[point] / (max(rows[point, point], 0) + self._noise))


def extreme_points(space: InputSpace, seed: int, count: int, limit: float = 0.0) -> Floats:
    """Scores far out, in directions that are as far as can be from each other.

    They reach beyond a region of failure whose nearest point lies at the distance `limit`.
    """
    from scipy.special import chdtri

    dimension, random = space.dimension, np.random.default_rng([seed, space.dimension])
    if dimension == 1 or count < 2:
        directions = np.outer([1.0, -1.0], np.ones(dimension) / dimension**0.5)
    else:
        directions = _spread_over_sphere(random.standard_normal((count, dimension)))
        # Of a few turns, the one whose directions lean least on single inputs.
        turned = (
            directions @ np.linalg.qr(random.standard_normal((_TURNS, dimension, dimension)))[0]
        )
        directions = turned[np.argmin((turned**8).sum(axis=(1, 2)))]
    radius = max(np.sqrt(chdtri(dimension, 1 / _RAREST_RADIUS)), _BEYOND_A_LIMIT * limit)
    farthest_score = max(_FARTHEST_EXTREME, limit + 0.5)
    return np.asarray((radius * directions[:count]).clip(-farthest_score, farthest_score))


def _spread_over_sphere(points: Floats) -> Floats:
    """Unit vectors, moved by ever smaller steps away from their nearest neighbours."""
    for step in np.geomspace(0.3, 0.01, _REPULSIONS):
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        nearness = np.exp(6 * (points @ points.T - 1)) - np.eye(len(points))
        points -= step * nearness @ points / nearness.sum(axis=1, keepdims=True)
    return np.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))


def untried_values(space: InputSpace, tried: Floats, offered: Floats) -> Floats:
    """Points for the listed values that the scores `tried` lack, or have too seldom."""
    found = tried[:0]
    own = {each.coordinate for each in space.features if each.kind == "is"}
    for value in (each for each in space.inputs.listed_values if each.chance):
        wanted = RUNS_OF_A_VALUE if own & set(value.direction) else 1
        for _ in range(wanted - has_value(np.vstack([tried, found]), value).sum()):
            start = offered[len(found) % len(offered)][None]
            found = np.vstack([found, with_value(start, value, np.array([0.5]))])
    return found
