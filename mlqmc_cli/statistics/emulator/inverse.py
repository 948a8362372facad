"""From given inputs back to standard normal scores, for runs that the study did not choose."""

from collections.abc import Callable

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.points.inputs import NamedInputs
from mlqmc_cli.statistics.emulator.space import InputSpace

# Beyond this score a uniform coordinate rounds to 1. So many halvings reach about 1e-9.
_FARTHEST, _HALVINGS = 8.0, 34
# Points with the same nearest scores are set so far apart, since scores identify a point.
_APART = 1e-10
_ROUNDING = 1e-6  # in units of a feature's spread


def nearest_scores(space: InputSpace, x: Floats) -> Floats:
    """Those that give `x` if the distributions can, and a listed value from the middle of its slab.

    Each input rises with its own score, and depends besides only on the scores before that.
    """
    inputs, scores = space.inputs, np.zeros_like(x)
    is_correlated = inputs.correlated_blocks or (
        isinstance(inputs, NamedInputs) and inputs.correlations
    )
    for own in [[j] for j in range(x.shape[1])] if is_correlated else [list(range(x.shape[1]))]:
        edges = [_edge(space, scores, own, x, below) for below in (np.less, np.less_equal)]
        scores[:, own] = np.mean(edges, axis=0)
    scores[:, 0] += _APART * np.lexsort(x.T).argsort() / len(x)
    return scores


def _edge(
    space: InputSpace,
    scores: Floats,
    own: list[int],
    x: Floats,
    is_below: Callable[[Floats, Floats], Flags],
) -> Floats:
    """By bisection in the coordinates `own`: where their inputs cease to be below those of `x`."""
    scores, step = scores.copy(), _FARTHEST / 2
    scores[:, own] = 0
    for _ in range(_HALVINGS):
        scores[:, own] += np.where(is_below(space.at(scores)[:, own], x[:, own]), step, -step)
        step /= 2
    return scores[:, own]


def are_possible(space: InputSpace, scores: Floats, x: Floats) -> Flags:
    """By point: whether these scores give `x`, which is then within the inputs' support."""
    offsets = space.features_of(space.at(scores)) - space.features_of(x)
    return np.asarray((np.abs(offsets) <= _ROUNDING).all(axis=1))
