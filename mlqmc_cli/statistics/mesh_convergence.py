"""The observed order and the grid convergence index of three meshes, after Celik et al. (2008).

If the error is C h^p, two corrections d1 and d2, over refinements by r1 and then r2, satisfy

    |d1 / d2| = r2^p (r1^p - s) / (r2^p - s),    s = sign(d1 / d2).

The right side rises with p, and p is negative where the corrections do not fall fast enough.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlqmc_cli.arrays import Floats

# Roache's factor of safety for three meshes or more, and for two with an assumed order.
SAFETY_OF_THREE, SAFETY_OF_TWO = 1.25, 3.0
# A correction counts as seen, and an order as ruled out, at so many standard errors.
CLEAR = 2.0
# Orders are sought between minus this and this, by so many bisections.
_HIGHEST_ORDER, _BISECTIONS = 64.0, 56
# The next term of the error's expansion commonly moves the observed order by up to this share.
_ORDER_AGREES = 0.25


class Observed(NamedTuple):
    """By column. `low` and `high` are the orders that the noise allows; NaN if it hides them."""

    order: Floats
    low: Floats
    high: Floats
    behaviour: NDArray[np.str_]  # monotonic, oscillating, diverging, unresolved or unchanged

    def contradicts(self, formal: float) -> NDArray[np.bool_]:
        is_off = self.high < (1 - _ORDER_AGREES) * formal
        is_off |= self.low > (1 + _ORDER_AGREES) * formal
        return np.asarray(is_off | np.isin(self.behaviour, ("oscillating", "diverging")))


def observed(means: Floats, noise: Floats, ratios: Floats) -> Observed:
    """From two corrections and their standard errors, as (correction, column), coarse first."""
    sizes, margins = np.abs(means), CLEAR * np.nan_to_num(noise)
    sign, is_clear = np.sign(means[0]) * np.sign(means[1]), (sizes > margins).all(axis=0)
    with np.errstate(all="ignore"):
        fall, margin = np.log(sizes[0] / sizes[1]), np.hypot(*(margins / sizes))
        order, low, high = (
            np.where(is_clear, _order(fall + shift, sign, ratios), np.nan)
            for shift in (0, -margin, margin)
        )
    behaviour = np.select(
        [sizes[1] + margins[1] == 0, high <= 0, ~(low > 0), sign < 0],
        ["unchanged", "diverging", "unresolved", "oscillating"],
        "monotonic",
    )
    return Observed(order, low, high, behaviour)


def _order(fall: Floats, sign: Floats, ratios: Floats) -> Floats:
    """Solves the module's equation, whose left side is exp(fall)."""
    # Lopsided, so that no midpoint is 0, where the right side is 0 / 0.
    low, high = np.full_like(fall, -_HIGHEST_ORDER / np.pi), np.full_like(fall, _HIGHEST_ORDER)
    first, second = np.log(ratios)
    with np.errstate(all="ignore"):
        for _ in range(_BISECTIONS):
            p = (low + high) / 2
            side = (np.expm1(p * first) + (1 - sign)) / ((1 - sign) - sign * np.expm1(-p * second))
            is_above = np.log(side) > fall
            low, high = np.where(is_above, low, p), np.where(is_above, p, high)
    return np.round(low, 12)


def richardson_tail(last: Floats, ratio: float, order: Floats | float) -> Floats:
    """What finer meshes would add after the correction `last`, made over this ratio of sizes."""
    with np.errstate(all="ignore"):
        return np.asarray(last / np.expm1(order * np.log(ratio)))
