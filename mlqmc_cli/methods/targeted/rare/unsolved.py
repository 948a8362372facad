"""What the samples for which the solver failed could add to a rare event.

Failures that are as frequent on the safe side as near the event are taken to be random, and the
solved samples stand in for them. Any other counts as error if the event could reach it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.directions import Samples, joined
from mlqmc_cli.statistics.failure_regions import Regions, log_weights

# A failed sample is judged by so many of its nearest ones.
_NEIGHBOURS = 6
# An effective number of samples.
_FEW_SAMPLES = 4
# A failure lies in a cluster if so many of its neighbours would fail with less than this chance.
_BY_CHANCE = 1e-4
# A difference counts from so many standard errors.
_SIGNIFICANT = 3.0


class Unsolved(NamedTuple):
    rate: float = 0.0  # of random failures
    rate_error: float = 0.0
    chance: float = 0.0  # of the other failures that may belong to the event
    is_rough: bool = False  # whether `chance` rests on a few samples, so that more could lower it


def unsolved(stages: Sequence[Samples], regions: Regions) -> Unsolved:
    """Margins are NaN where the solver failed. Only the directions that matter make a distance."""
    _, points, margins = joined(stages)
    if not (is_lost := np.isnan(margins)).any():
        return Unsolved()
    from scipy.spatial import KDTree
    from scipy.special import bdtrc

    places, solved = regions.places(points), margins[~is_lost]
    together = is_lost[KDTree(places).query(places[is_lost], _NEIGHBOURS + 1)[1][:, 1:]].sum(axis=1)
    ranks = range(1, min(_NEIGHBOURS + 2 * places.shape[1], len(solved)) + 1)
    nearest = KDTree(places[~is_lost]).query(places[is_lost], ranks)[1]

    # A sample is near if it has come half the way from the exploration's median to the event.
    half_way = min(np.nanmedian(stages[0].margins) / 2, 0)
    is_near = solved[nearest[:, 0]] > half_way
    scattered = np.sum(~is_near & (together < _NEIGHBOURS / 2))
    safe, near = scattered + np.sum(solved <= half_way), is_near.sum() + np.sum(solved > half_way)
    usual, rate = scattered / max(safe, 1), is_near.sum() / max(near, 1)
    noise = np.sqrt(usual * (1 / max(safe, 1) + 1 / max(near, 1)))
    is_random = rate <= usual + _SIGNIFICANT * noise
    is_clustered = bdtrc(together - 1, _NEIGHBOURS, max(usual, rate * is_random)) < _BY_CHANCE

    offsets = places[~is_lost][nearest] - places[is_lost, None]
    may_be_event = is_near & (_highest_margin(offsets, solved[nearest]) >= 0)
    doubtful = points[is_lost][may_be_event & (is_clustered | ~is_random)]
    weights = np.exp(log_weights(stages, doubtful, regions.weighed_within))
    chance = float(weights.sum())
    is_rough = bool(chance**2 < _FEW_SAMPLES * (weights @ weights))
    if not is_random:
        return Unsolved(chance=chance, is_rough=is_rough)
    return Unsolved(float(rate), float(np.sqrt(rate / max(near, 1))), chance, is_rough)


def _highest_margin(offsets: Floats, margins: Floats) -> Floats:
    """By failed sample: an upper estimate, from a plane through its solved neighbours.

    `offsets` are (sample, neighbour, direction), nearest first. The margin may curve upwards, so
    the plane's rise from the nearest counts twice.
    """
    design = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=2)
    plane = np.linalg.pinv(design) @ margins[..., None]
    scatter = (margins - (design @ plane)[..., 0]).std(axis=1)
    rise = np.maximum(plane[:, 0, 0] - margins[:, 0], 0)
    return np.asarray(margins[:, 0] + 2 * rise + _SIGNIFICANT * scatter)
