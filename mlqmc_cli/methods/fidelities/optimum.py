"""The best groups and weights for one output, given the models' covariance and costs.

Models are numbered from 0, and the last is the reference. A choice of groups comes as each group's
`spread`: the standard deviation of one sample of its term. With iid points the counts are then
proportional to spread / sqrt(cost), and variance times budget is (sum of spread sqrt(cost))^2.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from mlqmc_cli.arrays import Floats

Models = tuple[int, ...]  # from the last to the first, as in a Group
Spreads = dict[Models, float]

# Added to each correlation matrix, so that duplicates and nearly collinear models can be inverted.
RIDGE = 1e-13
# The barrier method ends at this relative gap between its lower and upper bound.
_GAP = 1e-7
_BARRIER_STEP, _MOST_NEWTON_STEPS = 20.0, 50
# A group with less than this share of the budget is what the barrier leaves of an unused one.
_UNUSED = 1e-5


def all_groups(models: int) -> list[Models]:
    ranked = range(models - 1, -1, -1)
    return [each for size in range(1, models + 1) for each in itertools.combinations(ranked, size)]


def regularised(covariance: Floats, scale: Floats, ridge: float = RIDGE) -> Floats:
    """In units of `scale`, with the models in the last axes."""
    scaled = covariance / (scale[..., :, None] * scale[..., None, :])
    size = np.maximum(np.einsum("...ii->...i", scaled), 1)
    return np.asarray(scaled + ridge * size[..., None] * np.eye(scale.shape[-1]))


def scale_of(covariance: Floats) -> Floats:
    """The standard deviations; for a constant model, that of the most variable one."""
    deviations = np.sqrt(np.einsum("...ii->...i", covariance))
    largest = deviations.max(axis=-1, keepdims=True)
    return np.asarray(np.where(deviations > 0, deviations, np.where(largest > 0, largest, 1.0)))


def variance_times_budget(spreads: Spreads, costs: Floats) -> float:
    return float(sum(each * costs[list(g)].sum() ** 0.5 for g, each in spreads.items()) ** 2)


def blue_groups(
    groups: Sequence[Models], covariances: Sequence[Floats], whole: Floats, costs: Floats
) -> Spreads:
    """Schaden and Ullmann's optimum (SIAM/ASA J. Uncertain. Quantif. 8, 2020), among `groups`.

    `covariances` and `costs` are by group, and `whole` is the covariance of all models. It solves
    the dual: the largest y[reference] with y' inverse(C) y <= cost on every group.
    """
    scale = scale_of(whole)
    # In coordinates that make all models uncorrelated, every constraint is well scaled.
    values, vectors = np.linalg.eigh(regularised(whole, scale))
    root = vectors * np.sqrt(np.maximum(values, RIDGE))
    forms = np.empty((len(groups), len(root), len(root)))
    for size in set(map(len, groups)):
        own = [position for position, group in enumerate(groups) if len(group) == size]
        members = np.array([groups[position] for position in own])
        blocks = regularised(np.array([covariances[position] for position in own]), scale[members])
        forms[own] = root[members].swapaxes(1, 2) @ np.linalg.solve(blocks, root[members])
    forms = (forms + forms.swapaxes(1, 2)) / (2 * costs[:, None, None])
    shares, bound = _barrier(root[-1], forms)
    spreads = scale[-1] * bound * shares / np.sqrt(costs)
    has_reference = np.array([group[0] == len(root) - 1 for group in groups])
    used = (shares > _UNUSED) | (np.arange(len(groups)) == np.argmax(shares * has_reference))
    return {
        groups[position]: float(spreads[position]) for position in np.flatnonzero(used).tolist()
    }


def _barrier(aim: Floats, forms: Floats) -> tuple[Floats, float]:
    """The largest aim . y with y' form y <= 1 for all forms, and the constraints' shares in it."""
    y, count = np.zeros_like(aim), len(forms)
    flat = forms.reshape(count, -1)
    weight = 1 / np.sqrt(aim @ np.linalg.solve(forms.sum(axis=0), aim))
    while True:
        for _ in range(_MOST_NEWTON_STEPS):
            images = forms @ y
            inverse_slack = 1 / (1 - images @ y)
            pulls = 2 * images * inverse_slack[:, None]
            gradient = weight * aim - pulls.sum(axis=0)
            hessian = 2 * (inverse_slack @ flat).reshape(forms.shape[1:]) + pulls.T @ pulls
            step = np.linalg.lstsq(hessian, gradient, rcond=1e-15)[0]  # duplicates make it singular
            if (decrement := gradient @ step) < 1e-6:
                break
            linear, square, gain = images @ step, forms @ step @ step, float(weight * aim @ step)
            y = y + step * _step_length(1 / inverse_slack, linear, square, gain, decrement)
        if count < _GAP * weight * (aim @ y):
            return inverse_slack / inverse_slack.sum(), float(aim @ y)
        weight *= _BARRIER_STEP


def _step_length(
    slack: Floats, linear: Floats, square: Floats, gain: float, decrement: float
) -> float:
    """By backtracking, so that every constraint keeps some slack and the barrier function rises."""
    length = 1.0
    while length > 1e-12:
        left = 1 - (2 * length * linear + length**2 * square) / slack
        if (left > 0).all() and length * gain + np.log(left).sum() >= 0.1 * length * decrement:
            return length
        length /= 2
    return 0.0


def mfmc_groups(covariance: Floats, costs: Floats) -> Spreads:
    """Peherstorfer, Willcox and Gunzburger's (SIAM J. Sci. Comput. 38, 2016) nested groups.

    Of all models if they meet its conditions, and otherwise the best subset that does.
    """
    reference, scale = len(costs) - 1, scale_of(covariance)
    squared = np.minimum((covariance[reference] / (scale * scale[reference])) ** 2, 1)
    squared[reference] = 1
    others = sorted(range(reference), key=lambda model: -squared[model])
    found: list[Spreads] = []
    for size in range(reference, -1, -1):
        for chosen in itertools.combinations(others, size):
            chain = [reference, *chosen]
            gains = -np.diff([*squared[chain], 0]) * covariance[reference, reference]
            runs = np.sqrt(np.maximum(gains, 0) / costs[chain])
            if not (np.diff(runs) > 0).all():
                continue
            # The samples that model j has beyond model j - 1 evaluate it and all after it.
            groups = [tuple(sorted(chain[j:], reverse=True)) for j in range(len(chain))]
            counts = np.diff([0, *runs])
            spreads = {
                group: float(count * costs[list(group)].sum() ** 0.5)
                for group, count in zip(groups, counts, strict=True)
            }
            if size == reference:
                return spreads
            found.append(spreads)
    return min(found, key=lambda each: variance_times_budget(each, costs))


def telescoping_groups(covariance: Floats) -> Spreads:
    """Of multilevel Monte Carlo, with the models in their given order."""
    spreads: Spreads = {(0,): float(np.sqrt(covariance[0, 0]))}
    for fine in range(1, len(covariance)):
        pair = covariance[fine - 1 : fine + 1, fine - 1 : fine + 1]
        spreads[fine, fine - 1] = float(np.sqrt(max(np.trace(pair) - 2 * pair[0, 1], 0)))
    return spreads


def optima(covariance: Floats, costs: Floats) -> dict[str, Spreads]:
    """Of each estimator, from the simplest on."""
    groups, reference = all_groups(len(costs)), len(costs) - 1
    blocks = [covariance[np.ix_(group, group)] for group in groups]
    group_costs = np.array([costs[list(group)].sum() for group in groups])
    return {
        "monte_carlo": {(reference,): float(np.sqrt(covariance[reference, reference]))},
        "mlmc": telescoping_groups(covariance),
        "mfmc": mfmc_groups(covariance, costs),
        "blue": blue_groups(groups, blocks, covariance, group_costs),
    }
