"""Moves the rare values of a listed input to the ends of its coordinate.

Importance sampling looks for an event in the inputs' tails. It would pass over a rare value in the
middle of a list, whose interval is a thin slice near the median. Exchanging the values' intervals
keeps their lengths, so it changes no probability and no weight.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.designs import Order

# Values that are likelier than this keep their order, since a few hundred samples meet them.
_RARE_VALUE = 0.05
# A point keeps this share of an interval from its ends, so that rounding cannot change its value.
_INSIDE = 1e-7


def rare_values_outermost(listed: Mapping[int, Sequence[float]]) -> tuple[Order, ...]:
    """For each coordinate's probabilities: an order in which they fall from the likeliest on."""
    orders = []
    for coordinate, chances in listed.items():
        rarity, mode = np.minimum(chances, _RARE_VALUE), int(np.argmax(chances))
        left = np.argsort(rarity[:mode], kind="stable")
        right = mode + np.argsort(-rarity[mode:], kind="stable")
        orders.append((coordinate, tuple(chances), tuple(np.append(left, right).tolist())))
    return tuple(orders)


def edges_of(order: Order) -> Floats:
    """Of the values' intervals in the new order, as standard normal scores from -inf to inf."""
    from scipy.special import ndtri

    _, chances, values = order
    return np.asarray(ndtri([0, *np.cumsum(np.take(chances, values))[:-1], 1]))


def reordered(normal: Floats, orders: Sequence[Order], back: bool = False) -> Floats:
    """The model's points (sample, coordinate) from a proposal's, or with `back` the reverse."""
    from scipy.special import ndtr, ndtri

    normal = normal.copy() if orders else normal
    for coordinate, listed, values in orders:
        chances, own, new = np.array(listed), np.arange(len(values)), np.array(values)
        source, target = (own, new) if back else (new, own)
        starts = np.empty((2, len(values)))  # by value
        for row, each in zip(starts, (source, target), strict=True):
            row[each] = np.cumsum(chances[each]) - chances[each]
        uniform = ndtr(normal[:, coordinate])
        value = source[np.searchsorted(starts[0, source], uniform, side="right") - 1]
        within = np.clip((uniform - starts[0, value]) / chances[value], _INSIDE, 1 - _INSIDE)
        moved = starts[1, value] + within * chances[value]
        normal[:, coordinate] = ndtri(np.minimum(moved, np.nextafter(1, 0)))
    return normal
