"""The weights of the groups' means. Over all groups, the reference's add up to 1, the others' to 0.

They come by group, with the members in the last axis. Any axes before it are kept.
"""

from collections.abc import Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.fidelities.optimum import Models, regularised, scale_of

# Each model is given this share of independent noise, so that duplicates can be inverted. And no
# group's mean is taken to be surer than this share of the first one's variance.
_RIDGE, _LEAST_VARIANCE = 1e-10, 1e-12


def blue_weights(
    groups: Sequence[Models], covariances: Sequence[Floats], scale: Floats, ridge: float = _RIDGE
) -> list[Floats]:
    """Generalised least squares, given the covariance of each group's mean."""
    lead, models = covariances[0].shape[:-2], scale.shape[-1]
    information, inverses = np.zeros((*lead, models, models)), []
    least = None
    for group, covariance in zip(groups, covariances, strict=True):
        own = np.array(group)
        scaled = regularised(covariance, scale[..., own], 0)
        size = np.einsum("...ii->...", scaled)[..., None, None] / len(own)
        least = size * _LEAST_VARIANCE if least is None else least
        floor = (ridge * size + np.where(least > 0, least, 1)) * np.eye(len(own))
        inverses.append(np.linalg.inv(scaled + floor))
        information[..., own[:, None], own] += inverses[-1]
    absent = [model for model in range(models) if not any(model in group for group in groups)]
    information[..., absent, absent] = 1
    dual = np.linalg.solve(information, np.eye(models)[:, -1:])
    weights = [
        (inverse @ dual[..., list(group), :])[..., 0] * scale[..., -1:] / scale[..., list(group)]
        for group, inverse in zip(groups, inverses, strict=True)
    ]
    return _balanced(groups, weights, models)


def _balanced(groups: Sequence[Models], weights: list[Floats], models: int) -> list[Floats]:
    """Rounding leaves their sums a little off, which would be a bias. One group makes up for it."""
    for model in range(models):
        places = [(w, g.index(model)) for g, w in zip(groups, weights, strict=True) if model in g]
        if places:
            first, member = places[0]
            first[..., member] += (model == models - 1) - sum(w[..., at] for w, at in places)
    return weights


def sampled_chain(groups: Sequence[Models], samples: Sequence[float], covariance: Floats) -> Models:
    """The chain of MFMC that suits these counts best: that of a group which has the reference.

    The best chain can change as the covariance is learnt, when the samples are for another one.
    """
    reference, scale = len(covariance) - 1, scale_of(covariance)
    closeness = np.abs(covariance[reference]) / scale

    def variance(chain: Models) -> float:
        parts = zip(groups, mfmc_weights(groups, samples, chain, covariance), samples, strict=True)
        return sum(float(b @ covariance[np.ix_(g, g)] @ b) / count for g, b, count in parts)

    others = (group[1:] for group in groups if group[0] == reference)
    chains = ((reference, *sorted(each, key=lambda model: -closeness[model])) for each in others)
    return min(chains, key=variance)


def mfmc_weights(
    groups: Sequence[Models], samples: Sequence[float], chain: Models, covariance: Floats
) -> list[Floats]:
    """Each model in `chain` adds alpha (its mean over its own samples - that over the last one's).

    alpha is the slope of the reference on that model. A model's samples are those of the groups
    that hold it and all models after it.
    """
    weights = [np.zeros((*covariance.shape[:-2], len(group))) for group in groups]
    before: list[int] = []
    for position, model in enumerate(chain):
        own = [g for g, group in enumerate(groups) if set(chain[position:]) <= set(group)]
        variance = covariance[..., model, model]
        slope = covariance[..., chain[0], model] / np.where(variance > 0, variance, np.inf)
        for sign, used in ((1, own), (-1, before)):
            for g in used:
                share = samples[g] / sum(samples[each] for each in used)
                weights[g][..., groups[g].index(model)] += sign * share * (slope if position else 1)
        before = own
    return weights
