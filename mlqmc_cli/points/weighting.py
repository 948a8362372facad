"""Weighted sums over sets of coordinates, updated one coordinate at a time.

Every figure of merit here is the mean over the points of the sum, over non-empty sets u, of
gamma_u times the product of one kernel value per coordinate in u. With terms t_j(nu), nu >= 1,

    gamma_u = sum over nu in {1, 2, ...}^u of (|nu|!)^power * product over j in u of t_j(nu_j).

Power 0 gives product weights, one term a coordinate gives POD weights, and more give SPOD.
"""

from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.errors import InputError
from mlqmc_cli.points.spec import Weights

_NEGLIGIBLE = 1e-18
_OVERFLOW = 1e140  # squares are still finite


@dataclass(frozen=True)
class SetWeights:
    terms: Floats  # [j, nu - 1]
    power: float = 0.0


def _beta(weights: Weights, dimension: int) -> Floats:
    if weights.values is None:
        return weights.scale * np.arange(1.0, dimension + 1) ** -weights.decay
    if len(weights.values) < dimension:
        raise InputError(
            f"{len(weights.values)} weights are listed for {dimension} coordinates: list one each."
        )
    return np.array(weights.values[:dimension], np.float64)


def lattice_weights(weights: Weights, dimension: int) -> SetWeights:
    """gamma_u = (|u|! prod beta_j)^(4/3), without the factorial for product weights.

    The power 4/3 minimises the error bound that has a rate close to 1/N.
    """
    terms = _beta(weights, dimension)[:, None] ** (4 / 3)
    return SetWeights(terms, 0.0 if weights.kind == "product" else 4 / 3)


def interlaced_weights(weights: Weights, dimension: int, interlacing: int) -> SetWeights:
    """Bounds on Walsh coefficients, given derivatives below nu! beta^nu or |nu|! beta^nu."""
    orders = np.arange(1, interlacing + 1)
    terms = (_beta(weights, dimension)[:, None] / 2) ** orders
    terms[:, -1] *= 2
    if weights.kind == "product":
        return SetWeights(terms * np.cumprod(orders))
    return SetWeights(terms, 1.0)


class SetSums:
    """The sum at each point over the coordinates added so far, kept apart by order |nu|."""

    def __init__(self, weights: SetWeights, points: int) -> None:
        self._weights = weights
        self._added = 0
        self._by_order = [np.ones(points)]
        self.total = np.zeros(points)

    def slope(self) -> Floats:
        """What the next coordinate's kernel value is multiplied by in `total`."""
        if self._weights.power == 0:
            return float(self._weights.terms[self._added].sum()) * (1.0 + self.total)
        slope = np.zeros_like(self.total)
        for order, sums in enumerate(self._by_order):
            slope += self._factors(order).sum() * sums
        return slope

    def add(self, kernel_values: Floats, slope: Floats) -> None:
        """Takes in the next coordinate, given the result of `slope`."""
        self.total += kernel_values * slope
        if not np.abs(self.total).max() < _OVERFLOW:
            raise InputError(
                f"The weights are so large that the error bound overflows at coordinate "
                f"{self._added + 1}. Use a smaller scale or a faster decay."
            )
        if self._weights.power != 0:
            self._raise_orders(kernel_values)
        self._added += 1

    def _factors(self, order: int) -> Floats:
        terms = self._weights.terms[self._added]
        rising = np.cumprod(order + np.arange(1.0, len(terms) + 1))
        return np.asarray(terms * rising**self._weights.power)

    def _raise_orders(self, kernel_values: Floats) -> None:
        by_order = self._by_order
        known = len(by_order)
        by_order += [np.zeros_like(self.total) for _ in range(self._weights.terms.shape[1])]
        for order in reversed(range(known)):
            product = kernel_values * by_order[order]
            for rise, factor in enumerate(self._factors(order), start=1):
                by_order[order + rise] += factor * product
        # High orders fade like a factorial; dropping them makes the cost linear in the dimension.
        floor = _NEGLIGIBLE * np.abs(self.total).max()
        while len(by_order) > 1 and np.abs(by_order[-1]).max() <= floor:
            by_order.pop()
