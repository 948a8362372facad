"""The numerical error of a posterior on an emulator: what the true model's might differ by.

Each of the emulator's paths, moved by a draw of the doubts about the mesh, is a model that may be
the true one. The draws are reweighted to its posterior. To tell the causes apart, each is also
taken to first order: a change e of the values moves a mean by Cov(input, gradient . e).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.calibration.likelihood import (
    EmulatedLikelihood,
    Measured,
    exact_log_likelihood,
)
from mlqmc_cli.statistics.emulator.emulator import Draws
from mlqmc_cli.statistics.emulator.term import PATHS

# A rate that is misjudged for one output is likely misjudged for the others too.
_CORRELATION_OF_MESH_DOUBTS = 0.6
# What principal components leave out is taken from so many runs, the nearest to the posterior.
_RUNS_FOR_REST = 6


@dataclass(frozen=True)
class NumericalErrors:
    """The last axis is the calibrated input, or the unknown noise level."""

    weights: Floats  # (path, draw)
    of_mean: Floats
    of_std: Floats
    by_term: Floats  # (term, input): variances, to first order like the rest
    of_mesh: Floats
    of_mesh_ahead: Floats  # what enough runs on the present levels would leave of that
    of_rest: Floats  # of what an array's principal components leave out
    on_levels: Floats  # (level, input): how far the mean would lie from ours on that level


def numerical_errors(likelihood: EmulatedLikelihood, points: Floats) -> NumericalErrors:
    calibration, emulator = likelihood.calibration, likelihood.emulator
    features, predicted = likelihood.features(points), likelihood.predicted(points)
    noise, inputs = calibration.noise_at(points), calibration.values_at(points)
    centred, terms = inputs - inputs.mean(axis=0), len(emulator.levels)
    random = np.random.default_rng([emulator.seed, len(emulator.runs.x)])
    common = random.standard_normal((PATHS, 1))
    logs = np.tile(-predicted.log_likelihood, (PATHS, 1))
    # Changes of the log-likelihood: by each term, the mesh, the mesh ahead, and the rest.
    changes, on_levels = np.zeros((terms + 3, PATHS, len(points))), np.zeros((terms, len(points)))
    for each in likelihood.measured:
        own, draws, ladders = each.readings, Draws(each.block, features), each.block.ladders
        gradient, best = predicted.gradient[:, own], draws.best

        def values(components: Floats, each: Measured = each) -> Floats:
            return each.values(likelihood.by_experiment(components))

        def change(moved: Floats, gradient: Floats = gradient, each: Measured = each) -> Floats:
            parts = (each.parts(likelihood.by_experiment(one)).sum(axis=-1) for one in moved)
            return np.array([(gradient * one).sum(axis=1) for one in parts])

        doubts = (draws.with_mesh_doubts() - best) / likelihood.mesh_factor
        signs = np.concatenate([np.where(one.corrections[0][-1:] < 0, -1, 1) for one in ladders], 1)
        factors = (1 - _CORRELATION_OF_MESH_DOUBTS) ** 0.5 * random.standard_normal(
            (PATHS, len(doubts))
        ) + _CORRELATION_OF_MESH_DOUBTS**0.5 * common * (signs if terms > 1 else 0)
        ahead = np.concatenate([one.doubt_ahead[0] for one in ladders])
        rests = _rests(likelihood, each, features)
        rests = rests[np.arange(PATHS) % len(rests)] * random.standard_normal((PATHS, 1))
        for path, components in enumerate(draws.paths() + np.tensordot(factors, doubts, 1)):
            residuals = calibration.values[own] - values(components) - rests[path]
            logs[path] += exact_log_likelihood(residuals, noise[:, own])
        for term in range(terms):
            changes[term] += change(draws.paths(term) - best)
        changes[terms:-1] += np.array([factors, factors * ahead]) @ change(doubts)
        changes[-1] += rests @ gradient.T
        on_levels += change(draws.on_levels - best)
    weights = softmax(logs, axis=1)
    means = weights @ centred
    stds = np.sqrt(np.maximum(weights @ centred**2 - means**2, 0))
    variances = ((changes @ centred / len(points)) ** 2).mean(axis=1)
    return NumericalErrors(
        weights,
        np.sqrt((means**2).mean(axis=0)),
        np.sqrt(((stds - inputs.std(axis=0)) ** 2).mean(axis=0)),
        variances[:terms],
        of_mesh=variances[terms],
        of_mesh_ahead=variances[terms + 1],
        of_rest=variances[terms + 2],
        on_levels=on_levels @ centred / len(points),
    )


def _rests(likelihood: EmulatedLikelihood, measured: Measured, features: Floats) -> Floats:
    """What the block's components leave of some runs' values, as (run, reading)."""
    block, emulator = measured.block, likelihood.emulator
    if len(block.columns) == 1:
        return np.zeros((1, len(measured.readings)))
    runs = emulator.terms[-1][0]
    distances = (
        (emulator.features[runs.points, None] - features[:: len(features) // 61]) ** 2
    ).sum(-1)
    nearest = np.argsort(distances.min(axis=1))[: min(_RUNS_FOR_REST, max(len(runs) // 2, 1))]
    offsets = runs.values[nearest][:, block.columns] - block.centre
    left = offsets - np.linalg.lstsq(block.basis.T, offsets.T)[0].T @ block.basis
    return np.asarray(left[:, measured.columns])
