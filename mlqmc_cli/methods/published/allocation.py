"""The papers' closed formulas for the points on each level."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.counts import ceiling


def optimal_points(
    variance: Floats, cost: Floats, std_error: float, replications: int, lambda_: float
) -> Floats:
    """Robbe et al.'s (20), corrected; their (12) at lambda = 1/2 with one replication.

    With p = 2 lambda and K replications,

        N_l^p = (V_l / C_l)^(p/(p+1)) sum_m (V_m C_m^p)^(1/(p+1)) / (K std_error^2).

    In print, the error has the exponent -1 for -2, and the sum has l for m. This form meets their
    constraint (19) exactly.
    """
    power = 2 * lambda_
    variance = variance / std_error / std_error  # first, so that extreme scales cancel
    total = np.sum((variance * cost**power) ** (1 / (power + 1)))
    share = (variance / cost) ** (power / (power + 1))
    return np.asarray((share * total / replications) ** (1 / power))


def apriori_points(
    coarsest: int, finest: int, order: float, gamma: float, lambda_: float
) -> list[int]:
    """Gantner's (18) for a pathwise `order`; on one level, the rule of his section 2.3."""
    steps = np.arange(finest - coarsest + 1)
    total = np.sum(2.0 ** ((gamma * lambda_ - order) * steps / (lambda_ + 1)))
    with np.errstate(over="ignore"):
        first = ceiling(total ** (1 / lambda_) * np.exp2(order * finest / lambda_))
    shares = 2.0 ** (-(gamma + order) * steps / (lambda_ + 1))
    return [max(ceiling(first * share), 1) for share in shares]
